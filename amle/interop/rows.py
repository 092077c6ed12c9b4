"""Many Pyomo expressions as one CasADi vector, with its derivatives.

A program repeats a few forms at every knot. So each form is translated and differentiated once, and CasADi applies
it to all the rows that have it. Doing so row by row would take ten times as long as solving the program.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import InequalityExpression, RangedExpression, UnaryFunctionExpression, native_types

from amle.arrays import Ints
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


def _is_free(leaf: Any) -> bool:
    return type(leaf) not in native_types and leaf.is_variable_type() and not leaf.fixed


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
            form.append(None if is_number else "variable" if _is_free(node) else "constant")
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


class _Entries(NamedTuple):
    """Terms of a sparse matrix. Those in the same place add up."""

    rows: Ints
    columns: Ints
    values: ca.MX


class Derivatives(NamedTuple):
    values: ca.MX
    jacobian: ca.MX
    hessian: ca.MX  # the upper triangle of that of the values' weighted sum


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
        self.variables = [member for member in members if _is_free(member)]
        self.constants = [member for member in members if not _is_free(member)]

    def at(self, variables: ca.MX, constants: ca.MX, weights: ca.MX) -> Derivatives:
        """The expressions and their derivatives, with these in place of their variables and constants."""
        pool = ca.vertcat(variables, constants, ca.DM(self._numbers))
        member_at = {id(member): place for place, member in enumerate([*self.variables, *self.constants])}
        number_at = {number: place for place, number in enumerate(self._numbers, len(member_at))}

        def place(leaf: Any) -> int:
            return number_at[float(leaf)] if type(leaf) in native_types else member_at[id(leaf)]

        parts = []
        for form, rows in self._rows_of.items():
            places = np.array([[place(leaf) for leaf in self._leaves[row]] for row in rows])
            slots = pool[places.ravel().tolist()].reshape((-1, len(rows)))
            parts.append(self._of_form(self._examples[form], np.array(rows), places, slots, weights[rows].T))
        values, slopes, curvatures = zip(*parts)
        height = len(self._leaves)
        width = len(self.variables)
        return Derivatives(
            ca.densify(_matrix(values, height, 1)), _matrix(slopes, height, width), _matrix(curvatures, width, width)
        )

    def _of_form(self, example: Any, rows: Ints, places: Ints, slots: ca.MX, weights: ca.MX) -> list[_Entries]:
        """`places` (rows, slots) says where each slot is in the pool, which begins with the variables."""
        template = _Template()
        body = template(example)
        symbols = ca.vertcat(*template.slots)
        free = np.flatnonzero(places[0] < len(self.variables))
        variables = symbols[free.tolist(), 0]
        slope = ca.jacobian(body, variables)
        curvature = ca.triu(ca.jacobian(slope.T, variables))

        def applied(expression: ca.SX) -> ca.MX:
            nonzeros = ca.sparsity_cast(expression, ca.Sparsity.dense(expression.nnz(), 1))
            return ca.Function("form", [symbols], [nonzeros]).map(len(rows))(slots)

        columns = places[:, free]
        first, second = (columns[:, index] for index in curvature.sparsity().get_triplet())
        weighted = applied(curvature) * ca.repmat(weights, curvature.nnz(), 1)
        return [
            _Entries(rows, np.zeros_like(rows), applied(ca.densify(body))),
            _Entries(rows.repeat(slope.nnz()), columns[:, slope.sparsity().get_col()], applied(slope)),
            _Entries(np.minimum(first, second), np.maximum(first, second), weighted),
        ]


def _matrix(parts: Iterable[_Entries], height: int, width: int) -> ca.MX:
    parts = [part for part in parts if part.rows.size]
    if not parts:
        return ca.MX(height, width)
    # CasADi keeps the nonzeros column by column.
    positions = np.concatenate([part.columns.ravel() * height + part.rows.ravel() for part in parts])
    distinct, targets = np.unique(positions, return_inverse=True)
    sparsity = ca.Sparsity.triplet(height, width, (distinct % height).tolist(), (distinct // height).tolist())
    adding = ca.Sparsity.triplet(len(distinct), len(targets), targets.tolist(), list(range(len(targets))))
    return ca.MX(sparsity, ca.DM(adding, 1.0) @ ca.vertcat(*(ca.vec(part.values) for part in parts)))
