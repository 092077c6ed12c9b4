"""Whether the members that a model holds are what their general form gives.

This catches what a rule does with `t` that a Clock cannot see, and changes made to the members afterwards.

Where the general form has the same numbers at two times, the two members must be written alike, term for term. One
of them is then worked out beside the general form, at arbitrary values of the quantities. Such values alone would
prove too little: at T = 1, `exp(-E / T)` is zero and hides its factor, and `sqrt(T - 273)` hides a whole equation.
"""

import math
import random
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr import native_numeric_types, native_types

from amle.interop import rules
from amle.interop.clock import MENTIONS, DaeModel, Series
from amle.interop.profiles import param_value
from amle.interop.translation import is_unit, require_scalar

ROUNDING = 1e-9  # relative, between two ways of working out one expression


class _Contents:
    """What a general form is made of."""

    def __init__(self, dae: DaeModel, general: list[Any]) -> None:
        self.dae = dae
        self.series_of: dict[int, Series] = {}  # of each mention at the clock, by its id
        self.has_clock = False  # as a number
        self.members: set[int] = set()  # the ids of those that it holds whatever the time, as C[0]
        for side in general:
            self._add(side)
        mentioned = [x for x in dict.fromkeys(self.series_of.values()) if x.component.ctype is not pyo.Expression]
        self._tables = [series for series in mentioned if _is_immutable(series)]
        self._columns = [dae.members(series) for series in mentioned if not _is_immutable(series)]

    def groups(self, times: Iterable[float]) -> list[list[float]]:
        """The times at which it has the same numbers. Where `C[0]` is also `C[t]`, the time stands alone."""
        apart = {time for column in self._columns for time, member in column.items() if id(member) in self.members}
        groups = defaultdict(list)
        for time in times:
            is_apart = self.has_clock or time in apart
            groups[time if is_apart else tuple([param_value(series, time) for series in self._tables])].append(time)
        return list(groups.values())

    def are_alike(self, stored: dict[float, list[Any]], times: list[float]) -> bool:
        """Whether the members at these times have the same operations and numbers, on the same quantities."""
        if len(times) == 1:
            return True
        allowed = {tuple(map(id, map(column.get, times))) for column in self._columns}
        allowed |= {(member,) * len(times) for member in self.members}
        return _have_like_operands([stored[time] for time in times], allowed)

    def _add(self, node: Any) -> None:
        if type(node) in native_types:
            return
        if node is self.dae.clock:
            self.has_clock = True
        elif isinstance(node, MENTIONS):
            series = self.series_of[id(node)] = self.dae.series_of(node)
            if series.component.ctype is pyo.Expression:
                self._add(rules.general(self.dae, series))
        else:
            require_scalar(node)
            if node.is_expression_type():
                for operand in node.args:
                    self._add(operand)
            else:
                self.members.add(id(node))


def _have_like_operands(operands: list[Any], allowed: set[tuple[int, ...]]) -> bool:
    """`operands` has those of one node at each time. All the times go down the expression together, for speed."""
    return len(set(map(len, operands))) == 1 and all(_are_alike(parts, allowed) for parts in zip(*operands))


def _are_alike(parts: tuple[Any, ...], allowed: set[tuple[int, ...]]) -> bool:
    """`allowed` has, for each quantity of the general form, the ids of its members at these times."""
    kinds = set(map(type, parts))
    if kinds <= native_types:
        return len(set(parts)) == 1
    if len(kinds) > 1:
        return False
    if parts[0].is_expression_type():
        if isinstance(parts[0], nodes.UnaryFunctionExpression) and len({part.getname() for part in parts}) > 1:
            return False
        return _have_like_operands([part.args for part in parts], allowed)
    if is_unit(parts[0]) or parts[0].is_constant():
        return len(set(map(pyo.value, parts))) == 1
    return tuple(map(id, parts)) in allowed


class _Value(NamedTuple):
    number: float
    is_written: bool  # whether Pyomo has worked it out already, so that the member holds only the number


class Trial:
    """An arbitrary value for each variable and mutable Param of a model."""

    def __init__(self, dae: DaeModel) -> None:
        self.dae = dae
        self._random = random.Random(0)
        self._values: dict[int, float] = {}  # by the member's id

    def disagreeing(self, general: list[Any], stored: dict[float, list[Any]], *, any_order: bool) -> list[float]:
        """The times at which the `stored` expressions are not the `general` ones."""
        contents = _Contents(self.dae, general)
        odd = set()
        for times in contents.groups(stored):
            last = times[-1]  # the first member is the likeliest to be the odd one
            if not self._agrees(contents, general, stored[last], last, any_order):
                odd.update(times)
            elif not contents.are_alike(stored, times):
                odd.update(time for time in times if not contents.are_alike(stored, [time, last]))
        return [time for time in stored if time in odd]

    def _agrees(self, contents: _Contents, general: list[Any], sides: list[Any], time: float, any_order: bool) -> bool:
        if len(sides) != len(general):
            return False
        for is_tamed in (False, True):
            expected = [self._value(side, contents, time, is_tamed).number for side in general]
            found = [self._value(side, contents, time, is_tamed).number for side in sides]
            if not (all(map(_close, expected, found)) or (any_order and all(map(_close, expected, found[::-1])))):
                return False
        return True

    def _value(self, node: Any, contents: _Contents, time: float, is_tamed: bool) -> _Value:
        if type(node) in native_types:
            return _Value(math.nan if node is None else node, is_written=True)
        if node is self.dae.clock:
            return _Value(time, is_written=True)
        if (series := contents.series_of.get(id(node))) is not None:
            if series.component.ctype is pyo.Expression:
                return self._value(rules.general(self.dae, series), contents, time, is_tamed)
            member = param_value(series, time) if _is_immutable(series) else series.stored(time)
            return self._value(1.0 if member is None else member, contents, time, is_tamed)
        if node.is_expression_type():
            return _applied(node, [self._value(operand, contents, time, is_tamed) for operand in node.args], is_tamed)
        if node.is_constant() or is_unit(node):
            return _Value(pyo.value(node), is_written=node.is_constant())
        if id(node) not in self._values:
            # Near the model's own value, logarithms and roots are likely to be defined. A zero would hide its factors.
            own = node(exception=False)
            typical = own if type(own) in native_numeric_types and own else 1.0
            self._values[id(node)] = float(typical) * self._random.uniform(0.9, 1.1)
        return _Value(self._values[id(node)], is_written=False)


def _applied(node: Any, operands: list[_Value], is_tamed: bool) -> _Value:
    """When tamed, a function of the variables is one that never vanishes or fails, and both branches count."""
    numbers = [operand.number for operand in operands]
    is_written = all(operand.is_written for operand in operands)
    if isinstance(node, nodes.Expr_ifExpression):
        test, first, second = operands
        taken = first if test.number else second
        if test.is_written:
            return taken
        return _Value(first.number + second.number / 3 if is_tamed else taken.number, is_written=False)
    if isinstance(node, nodes.ExternalFunctionExpression):  # it is refused later, and must not be called
        return _Value(math.nan, is_written=False)
    if is_tamed and not is_written and isinstance(node, nodes.UnaryFunctionExpression):
        return _Value(2 + math.tanh(math.asinh(numbers[0]) / 10 + len(node.getname()) / 10), is_written=False)
    if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression) and _Value(0, True) in operands:
        return _Value(0, is_written=True)  # Pyomo leaves out the other operand
    try:
        number = node._apply_operation(numbers)
    except (ArithmeticError, TypeError, ValueError):
        number = math.nan
    return _Value(abs(number) if isinstance(number, complex) else number, is_written)


def _is_immutable(series: Series) -> bool:
    """A member of a Constraint holds such a Param's number."""
    return isinstance(series.component, pyo.Param) and not series.component.mutable


def _close(expected: float, found: float) -> bool:
    return math.isclose(expected, found, rel_tol=ROUNDING) or not (math.isfinite(expected) or math.isfinite(found))
