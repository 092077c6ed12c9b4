"""What each quantity of a Pyomo.DAE model stands for: a symbol, or a number that the model holds."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from amle.errors import ModelError
from amle.interop.clock import DaeModel, Series, has_rule
from amle.interop.translation import Translator

# A Param's rule may differ between the times of the set, so it is tried at this many others.
TRIAL_TIMES = 257


class Reader(Translator):
    """Translates with `meaning(series, time)` for each quantity, and `now` for the clock."""

    def __init__(self, dae: DaeModel, meaning: Callable[[Series, Any], ca.SX], now: ca.SX) -> None:
        super().__init__()
        self.dae = dae
        self.meaning = meaning
        self.now = now
        self.rules: dict[Series, ca.SX] = {}  # the named Expressions met at the clock

    def leaf(self, node: Any) -> ca.SX:
        if node is self.dae.clock:
            return self.now
        series, time = self.dae.locate(node)
        if series.component.ctype is pyo.Expression:
            if series not in self.rules:
                self.rules[series] = self(self.dae.general(series))
            return self.rules[series]
        if not isinstance(series.component, pyo.Var | pyo.Param):
            raise ModelError(f"{series.component.name} is not a Var, a Param or an Expression.")
        return self.meaning(series, time)


class Symbols:
    """`listed` are the parameters and the inputs. `of` has a symbol for each quantity with no value."""

    def __init__(self, dae: DaeModel, listed: Iterable[Series]) -> None:
        self.dae = dae
        self.listed = set(listed)
        self.time = ca.SX.sym("t")
        self.of: dict[Series, ca.SX] = {}
        self.at_start: dict[Series, ca.SX] = {}  # for C[0] in an equation that holds at all times
        self._numbers: dict[Series, float | None] = {}

    def symbol(self, series: Series) -> ca.SX:
        return self.of.setdefault(series, ca.SX.sym(self.dae.name(series)))

    def number(self, series: Series) -> float | None:
        """The value of a quantity that is constant and known."""
        if series not in self._numbers:
            self._numbers[series] = None if series in self.listed else self._constant(series)
        return self._numbers[series]

    def current(self, series: Series) -> ca.SX:
        """The quantity's number if it has one, and otherwise its symbol."""
        number = self.number(series)
        return self.symbol(series) if number is None else ca.SX(number)

    def general(self, series: Series, time: Any) -> ca.SX:
        """The meaning of a quantity in an equation that holds at all times."""
        if time is None or time is self.dae.clock or self.number(series) is not None:
            return self.current(series)
        if time != self.dae.start:
            raise ModelError(
                f"It uses {self.dae.name(series)} at time {time:g}, but only the current time and the "
                "first can be converted."
            )
        return self.at_start.setdefault(series, ca.SX.sym(f"{self.dae.name(series)}({time:g})"))

    def used(self, expression: ca.SX) -> list[Series]:
        """The quantities whose symbols are in an expression."""
        hashes = {symbol.element_hash() for symbol in ca.symvar(expression)}
        return [series for series, symbol in self.of.items() if symbol.element_hash() in hashes]

    def _constant(self, series: Series) -> float | None:
        """The one value of a Param, or of a Var that is fixed at all times."""
        dae = self.dae
        name = dae.name(series)
        if isinstance(series.component, pyo.Param):
            values = [param_value(series, time) for time in dae.times]
            if series.varies and len(set(values)) == 1:
                values += _between(series, dae)
        else:
            members = [series.stored(time) for time in dae.times]
            if not all(member is not None and member.fixed for member in members):
                return None
            values = [member.value for member in members]
        if len(set(values)) > 1:
            raise ModelError(f"{name} changes with time. List it in inputs=, and give it a column in the data.")
        if not isinstance(values[0], float | int | np.number) or math.isnan(values[0]):
            raise ModelError(f"{name} has no value. Give it one, or list it in inputs=.")
        return float(values[0])


def param_value(series: Series, time: Any) -> Any:
    """What a Param holds or would hold at `time`, or None, found without storing anything in it."""
    value = series.stored(time)
    if value is None:
        value = _by_rule(series.component, series.index_at(time))
    if value is None or value is pyo.Param.NoValue:
        return None
    number = pyo.value(value, exception=False)
    return None if number is pyo.Param.NoValue else number


def _by_rule(param: Any, index: Any) -> Any:
    """What a Param's `initialize=` gives at an index, or else its `default=`."""
    if has_rule(param):
        return param._rule(param.parent_block(), index)
    default = param.default()
    if isinstance(default, dict):
        return default.get(index)
    # NoValue and Pyomo's expressions can be called too, but are not rules.
    if callable(default) and default is not pyo.Param.NoValue and not hasattr(default, "is_expression_type"):
        keys = index if isinstance(index, tuple) else (index,)
        return default(param.parent_block(), *keys)
    return default


def _between(series: Series, dae: DaeModel) -> list[Any]:
    """The values that a discretisation would give a Param at new times, where it would give any."""
    values = []
    for time in np.linspace(dae.start, dae.times.last(), TRIAL_TIMES)[1:-1].tolist():
        try:
            values.append(param_value(series, time))
        except LookupError:  # the rule reads a table of the set's own times
            continue
    return [value for value in values if value is not None]
