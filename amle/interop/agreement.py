"""Whether the members that a model holds are what their rule gives at a general time.

This catches what a rule does with `t` that a Clock cannot see, and changes made to single members. Both are
worked out at arbitrary values of the quantities.
"""

import math
import random
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import Expr_ifExpression, native_numeric_types, native_types

from amle.arrays import Floats
from amle.interop.clock import DaeModel, Series
from amle.interop.profiles import param_value
from amle.interop.symbols import Reader

NOW = object()  # for the clock, which cannot be a key
ROUNDING = 1e-9  # relative, between two ways of working out one expression


class Trial:
    """An arbitrary value for each variable and mutable Param of a model."""

    def __init__(self, dae: DaeModel) -> None:
        self.dae = dae
        self._random = random.Random(0)
        self._values: dict[int, float] = {}  # by the member's id
        self._columns: dict[tuple[Series, Any], list[float]] = {}

    def disagreeing(self, general: list[Any], stored: dict[float, list[Any]], *, any_order: bool) -> list[float]:
        """The times at which the `stored` expressions are not the `general` ones."""
        expected = self._over_time(general)
        row_of = {time: row for row, time in enumerate(self.dae.grid)}
        times = [time for time, sides in stored.items() if len(sides) == len(general)]
        expected = expected[[row_of[time] for time in times]]
        found = np.array([[self._or_nan(side) for side in stored[time]] for time in times]).reshape(expected.shape)
        agrees = _close(expected, found)
        if any_order:
            agrees |= _close(expected, found[:, ::-1])
        agreeing = {time for time, is_so in zip(times, agrees) if is_so}
        return [time for time in stored if time not in agreeing]

    def _over_time(self, general: list[Any]) -> Floats:
        """(times, expressions)"""
        symbols: dict[tuple[Series, Any], ca.SX] = {}
        now = ca.SX.sym("t")

        def meaning(series: Series, time: Any) -> ca.SX:
            return symbols.setdefault((series, NOW if time is self.dae.clock else time), ca.SX.sym("v"))

        read = Reader(self.dae, meaning, now)
        expressions = ca.vertcat(*map(read, general))
        function = ca.Function("general", [ca.vertcat(now, *symbols.values())], [expressions])
        return function(np.array([self.dae.grid, *(self._column(*key) for key in symbols)], dtype=float)).full().T

    def _column(self, series: Series, when: Any) -> list[float]:
        if (series, when) not in self._columns:
            grid = self.dae.grid
            if when is NOW:
                self._columns[series, when] = [self._quantity(series, time) for time in grid]
            else:
                self._columns[series, when] = [self._quantity(series, when)] * len(grid)
        return self._columns[series, when]

    def _quantity(self, series: Series, time: Any) -> float:
        component = series.component
        if isinstance(component, pyo.Param) and not component.mutable:  # the stored form holds its number
            value = param_value(series, time)
            return math.nan if value is None else value
        member = series.stored(time)
        return 1.0 if member is None else self._value(member)

    def _or_nan(self, expression: Any) -> float:
        try:
            return float(self._value(expression))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    def _value(self, node: Any) -> Any:
        if type(node) in native_types:
            return node
        if id(node) in self._values:
            return self._values[id(node)]
        if type(node) is Expr_ifExpression:  # the branch that is not taken may be undefined
            test, first, second = node.args
            return self._value(first if self._value(test) else second)
        if node.is_expression_type():
            return node._apply_operation([self._value(part) for part in node.args])
        if not hasattr(node, "parent_component") or node.is_constant():
            return pyo.value(node)
        # Near the model's own value, logarithms and roots are likely to be defined. A zero would hide its factors.
        own = node(exception=False)
        typical = own if type(own) in native_numeric_types and own else 1.0
        self._values[id(node)] = float(typical) * self._random.uniform(0.9, 1.1)
        return self._values[id(node)]


def _close(expected: Floats, found: Floats) -> np.ndarray:
    are_undefined = ~np.isfinite(expected) & ~np.isfinite(found)
    return np.asarray((np.isclose(expected, found, rtol=ROUNDING, atol=0) | are_undefined).all(axis=1))
