"""Many Pyomo expressions as one CasADi vector.

Each call to CasADi from Python is slow, and a program repeats a few forms at every knot. So each form is translated
once, and CasADi applies it to all the rows that have it.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import InequalityExpression, RangedExpression, UnaryFunctionExpression, native_types

from amle.interop.translation import Translator, is_unit


class _Template(Translator):
    """Has a symbol in `slots` for each number and each leaf, in the order in which `_outline` meets them."""

    def __init__(self) -> None:
        super().__init__()
        self.slots: list[ca.SX] = []
        self._leaves: list[ca.SX] = []

    def number(self, value: float) -> ca.SX:
        self.slots.append(ca.SX.sym("slot"))
        return self.slots[-1]

    def leaf(self, node: Any) -> ca.SX:
        self._leaves.append(self.number(0.0))
        return self._leaves[-1]

    def choice(self, test: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
        return ca.if_else(test, self._gated(first, test), self._gated(second, ca.logic_not(test)))

    def _gated(self, branch: ca.SX, taken: ca.SX) -> ca.SX:
        """Reverse differentiation would let a NaN in a branch that is not taken reach the variables."""
        if branch.is_leaf() or not self._leaves:
            return branch
        symbols = ca.vertcat(*self._leaves)
        return ca.substitute(branch, symbols, ca.if_else(taken, symbols, 0))


def _outline(expression: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """The form of an expression, and its numbers and leaves. A part that comes again is listed once."""
    form: list[Any] = []
    leaves = []
    seen: dict[int, int] = {}
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        kind = type(node)
        if kind in native_types:
            form.append(None)
            leaves.append(node)
        elif id(node) in seen:
            form.append(seen[id(node)])
        elif not node.is_expression_type():
            seen[id(node)] = len(form)
            is_number = not node.is_variable_type() and (is_unit(node) or node.is_constant())
            form.append(None if is_number else "leaf")
            leaves.append(pyo.value(node) if is_number else node)
        else:
            seen[id(node)] = len(form)
            operands = node.args
            form.append((kind, len(operands)))
            if isinstance(node, UnaryFunctionExpression):
                form.append(node.getname())
            elif isinstance(node, InequalityExpression | RangedExpression):
                form.append((node.strict,))
            waiting.extend(reversed(operands))
    return tuple(form), leaves


class Rows:
    """`variables` are the free ones in the expressions, and `constants` their mutable Params and fixed variables."""

    def __init__(self, expressions: Iterable[Any]) -> None:
        self._examples: dict[tuple[Any, ...], Any] = {}
        self._rows_of: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        self._leaves: list[list[Any]] = []
        for row, expression in enumerate(expressions):
            form, leaves = _outline(expression)
            self._examples.setdefault(form, expression)
            self._rows_of[form].append(row)
            self._leaves.append(leaves)
        everything = [leaf for leaves in self._leaves for leaf in leaves]
        self._numbers = list({float(leaf): None for leaf in everything if type(leaf) in native_types})
        members = {id(leaf): leaf for leaf in everything if type(leaf) not in native_types}.values()
        self.variables = [member for member in members if member.is_variable_type() and not member.fixed]
        self.constants = [member for member in members if not member.is_variable_type() or member.fixed]

    def at(self, variables: ca.SX, constants: ca.SX) -> ca.SX:
        """The expressions, with these in place of their variables and constants."""
        pool = ca.vertcat(variables, constants, ca.SX(ca.DM(self._numbers)))
        member_at = {id(member): place for place, member in enumerate([*self.variables, *self.constants])}
        number_at = {number: place for place, number in enumerate(self._numbers, len(member_at))}
        values = []
        for form, rows in self._rows_of.items():
            template = _Template()
            body = template(self._examples[form])
            function = ca.Function("form", [ca.vertcat(*template.slots)], [body])
            places = [
                number_at[float(leaf)] if type(leaf) in native_types else member_at[id(leaf)]
                for row in rows
                for leaf in self._leaves[row]
            ]
            values.append(function.map(len(rows))(pool[places].reshape((-1, len(rows)))).T)
        order = np.argsort([row for rows in self._rows_of.values() for row in rows])
        return ca.vertcat(*values)[order.tolist()]
