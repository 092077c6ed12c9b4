"""Pyomo's units: the labels that they give, and a check that a model does not mix them.

Pyomo converts nothing by itself, so litres added to cubic metres give a wrong number. Models are often only
partly annotated, so a term with a bare number or an unannotated component may have any dimension. Two terms
of one dimension must still have one scale.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes

from amle.errors import ModelError
from amle.interop.clock import Series, Timeline
from amle.interop.translation import is_unit

# Tried in turn where a DerivativeVar has no units: pint's names, and ours.
TIME_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "millisecond": "ms", "week": None, "year": None}


class _Unit(NamedTuple):
    unit: Any  # pint's; None where nothing is annotated
    partial: bool  # whether some factor of unknown dimension is in it


_UNKNOWN, _ONE = _Unit(None, True), _Unit(None, False)


class _Mixed(Exception):
    """Two units that should have been one."""


def label(series: Series) -> str:
    unit = _declared(series)
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def time_unit(line: Timeline, written: Sequence[tuple[str, Any]], states: dict[Series, Series]) -> str | None:
    """Check the named expressions, and return the unit of time if they settle it.

    `states` maps each derivative to its state.
    """
    components = line.block.model().component_objects((pyo.Var, pyo.Param))
    if all(component.get_units() is None for component in components):
        return None
    if conflict := _conflict(_Walk(line, states, None), written):
        raise ModelError(f"{conflict} Convert one of them with pyomo.environ.units.convert.")
    registry = pyo.units.pint_registry
    declared = {
        line.name(rate): _pint(state) / _pint(rate)
        for rate, state in states.items()
        if _declared(rate) is not None and _declared(state) is not None
    }
    candidates = list(declared.values())[:1] or [registry.Unit(name) for name in TIME_UNITS]
    for name, unit in declared.items():
        if _ratio(unit, candidates[0]) != 1:
            raise ModelError(
                f"{name} is per {unit:~}, but {next(iter(declared))} is per {candidates[0]:~}. "
                "Give every derivative the unit of its state over one unit of time."
            )
    walks = [_Walk(line, states, unit) for unit in candidates]
    conflicts = [_conflict(walk, written) for walk in walks]
    if all(conflicts):
        raise ModelError(
            f"{conflicts[0]} This takes time in {candidates[0]:~}. Convert the rates to one unit, "
            "and give each DerivativeVar units=."
        )
    # A bare factor may be a conversion by hand, so only fully annotated terms settle the unit of time.
    possible = [unit for unit in candidates if not _conflict(_Cautious(line, states, unit), written)]
    names = [ours for name, ours in TIME_UNITS.items() if _ratio(registry.Unit(name), possible[0]) == 1]
    return names[0] if len(possible) == 1 and names else None


def _conflict(walk: "_Walk", written: Sequence[tuple[str, Any]]) -> str:
    for name, expression in written:
        try:
            walk(expression)
        except _Mixed as error:
            return f"{name} mixes the units {error}, which Pyomo does not convert."
    return ""


def _declared(series: Series) -> Any:
    return series.component.get_units()


def _pint(series: Series) -> Any:
    unit = _declared(series)
    return None if unit is None else pyo.units.get_units(unit)._get_pint_unit()


def _ratio(first: Any, second: Any) -> float | None:
    """How many of `second` make one of `first`, exactly 1 if they are the same; None if dimensions differ."""
    registry = pyo.units.pint_registry
    first, second = (registry.dimensionless if unit is None else unit for unit in (first, second))
    if first.dimensionality != second.dimensionality:
        return None
    if len({registry.Quantity(0.0, unit).to_base_units().magnitude for unit in (first, second)}) > 1:
        return math.nan  # their zeros differ, as for degrees Celsius and kelvins
    ratio = registry.get_base_units(first)[0] / registry.get_base_units(second)[0]
    return 1 if math.isclose(ratio, 1) else ratio


def _product(first: _Unit, second: _Unit, power: float = 1) -> _Unit:
    other = None if second.unit is None else second.unit**power
    unit = other if first.unit is None else first.unit if other is None else first.unit * other
    return _Unit(unit, first.partial or second.partial)


def _common(terms: Sequence[_Unit]) -> _Unit:
    """The unit of terms that are added or compared."""
    terms = sorted((x for x in terms if x.unit is not None or not x.partial), key=lambda x: x.partial)
    for k, first in enumerate(terms):
        for second in terms[k + 1 :]:
            ratio = _ratio(first.unit, second.unit)
            if ratio != 1 and (ratio is not None or not (first.partial or second.partial)):
                raise _Mixed(" and ".join(f"{x.unit:~}" if x.unit else "1" for x in (first, second)))
    return terms[0] if terms else _UNKNOWN


class _Walk:
    """The unit of an expression. A derivative with none of its own has its state's over `time`."""

    def __init__(self, line: Timeline, states: dict[Series, Series], time: Any) -> None:
        self.line, self.states, self.time = line, states, time

    def __call__(self, node: Any) -> _Unit:
        if isinstance(node, tuple):
            return _common([self(side) for side in node if side is not None])
        if isinstance(node, Real) or node is self.line.clock:
            return _UNKNOWN
        if is_unit(node):
            return _Unit(node._get_pint_unit(), False)
        if isinstance(node, nodes.GetItemExpression) or not node.is_expression_type():
            return self._quantity(node)
        if isinstance(node, nodes.ProductExpression):
            first, second = (_ONE if isinstance(x, Real) and abs(x) == 1 else self(x) for x in node.args)
            return _product(first, second)
        if isinstance(node, nodes.DivisionExpression):
            top, bottom = node.args
            return _product(_ONE if isinstance(top, Real) and abs(top) == 1 else self(top), self(bottom), -1)
        parts = [self(child) for child in node.args]
        if isinstance(node, nodes.PowExpression):
            return _product(_ONE, parts[0], float(node.args[1])) if isinstance(node.args[1], Real) else _UNKNOWN
        if isinstance(node, nodes.Expr_ifExpression):
            return _common(parts[1:])
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function(node.getname(), parts[0])
        return _common(parts)

    def _function(self, name: str, argument: _Unit) -> _Unit:
        if name in ("abs", "ceil", "floor", "sqrt"):
            return _product(_ONE, argument, 0.5 if name == "sqrt" else 1)
        if not name.startswith("log"):  # correlations take the logarithm of a number in stated units
            _common([argument, _ONE])
        return _UNKNOWN if name.startswith("log") else _ONE

    def _quantity(self, node: Any) -> _Unit:
        if not isinstance(node, nodes.GetItemExpression) and not hasattr(node, "parent_component"):
            return _UNKNOWN
        series = self.line.locate(node)[0]
        if series.component.ctype is pyo.Expression:
            return self(self.line.general(series))
        if (unit := _pint(series)) is not None:
            return _Unit(unit, False)
        state = _pint(self.states[series]) if series in self.states else None
        return _UNKNOWN if state is None or self.time is None else _Unit(state / self.time, False)


class _Cautious(_Walk):
    """Knows nothing of a term that is only partly annotated."""

    def __call__(self, node: Any) -> _Unit:
        found = super().__call__(node)
        return _UNKNOWN if found.partial else found
