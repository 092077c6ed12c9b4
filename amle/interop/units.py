"""Pyomo's units: the labels that they give, and a check that a model does not mix them.

Pyomo converts nothing by itself, so litres added to cubic metres give a wrong number. Models are often only
partly annotated, so a term with a bare number or an unannotated component may have any dimension. Two terms
of one dimension must still have one scale.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes

from amle.errors import ModelError
from amle.interop import rules
from amle.interop.clock import MENTIONS, DaeModel, Series
from amle.interop.translation import is_unit

# Tried in turn where a DerivativeVar has no units: pint's names, and ours.
TIME_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "millisecond": "ms", "week": None, "year": None}


class _Unit(NamedTuple):
    unit: Any  # pint's; None where nothing is annotated
    partial: bool  # whether some factor of unknown dimension is in it


_UNKNOWN = _Unit(None, partial=True)
_ONE = _Unit(None, partial=False)


class _Mixed(Exception):
    """Two units that should have been one."""


def label(series: Series) -> str:
    unit = _declared(series)
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def time_unit(dae: DaeModel, written: Sequence[tuple[str, Any]]) -> str | None:
    """Check the named expressions, and return the unit of time if they settle it."""
    states = dae.state_of
    components = dae.block.model().component_objects((pyo.Var, pyo.Param))
    if all(component.get_units() is None for component in components):
        return None
    if conflict := _conflict(_Walk(dae, states, None), written):
        raise ModelError(f"{conflict} Convert one of them with pyomo.environ.units.convert.")
    candidates = _candidate_time_units(dae, states)
    conflicts = [_conflict(_Walk(dae, states, unit), written) for unit in candidates]
    if all(conflicts):
        raise ModelError(
            f"{conflicts[0]} This takes time in {candidates[0]:~}. Convert the rates to one unit, "
            "and give each DerivativeVar units=."
        )
    # A bare factor may be a conversion by hand, so only fully annotated terms settle the unit of time.
    possible = [unit for unit in candidates if not _conflict(_Cautious(dae, states, unit), written)]
    if len(possible) != 1:
        return None
    for pint_name, our_name in TIME_UNITS.items():
        if _ratio(pyo.units.pint_registry.Unit(pint_name), possible[0]) == 1:
            return our_name
    return None


def _candidate_time_units(dae: DaeModel, states: dict[Series, Series]) -> list[Any]:
    """The one unit of time that the derivatives declare, or all the usual ones if they declare none."""
    declared = {
        dae.name(rate): _pint(state) / _pint(rate)
        for rate, state in states.items()
        if _declared(rate) is not None and _declared(state) is not None
    }
    if not declared:
        return [pyo.units.pint_registry.Unit(name) for name in TIME_UNITS]
    first_name, first_unit = next(iter(declared.items()))
    for name, unit in declared.items():
        if _ratio(unit, first_unit) != 1:
            raise ModelError(
                f"{name} is per {unit:~}, but {first_name} is per {first_unit:~}. "
                "Give every derivative the unit of its state over one unit of time."
            )
    return [first_unit]


def _conflict(walk: "_Walk", written: Sequence[tuple[str, Any]]) -> str | None:
    """A sentence on the first expression that mixes units, if any does."""
    for name, expression in written:
        try:
            walk(expression)
        except _Mixed as error:
            return f"{name} mixes the units {error}, which Pyomo does not convert."
    return None


def _declared(series: Series) -> Any:
    return series.component.get_units()


def _pint(series: Series) -> Any:
    unit = _declared(series)
    return None if unit is None else pyo.units.get_units(unit)._get_pint_unit()


def _ratio(first: Any, second: Any) -> float | None:
    """How many of `second` make one of `first`, exactly 1 if they are the same; None if dimensions differ."""
    registry = pyo.units.pint_registry
    if first is None:
        first = registry.dimensionless
    if second is None:
        second = registry.dimensionless
    if first.dimensionality != second.dimensionality:
        return None
    if len({registry.Quantity(0.0, unit).to_base_units().magnitude for unit in (first, second)}) > 1:
        return math.nan  # their zeros differ, as for degrees Celsius and kelvins
    ratio = registry.get_base_units(first)[0] / registry.get_base_units(second)[0]
    return 1 if math.isclose(ratio, 1) else ratio


def _product(first: _Unit, second: _Unit, power: float = 1) -> _Unit:
    """The unit of `first * second**power`."""
    partial = first.partial or second.partial
    if second.unit is None:
        return _Unit(first.unit, partial)
    if first.unit is None:
        return _Unit(second.unit**power, partial)
    return _Unit(first.unit * second.unit**power, partial)


def _common(terms: Sequence[_Unit]) -> _Unit:
    """The unit of terms that are added or compared: that of a fully annotated one, if there is any."""
    telling = [term for term in terms if term.unit is not None or not term.partial]
    telling.sort(key=lambda term: term.partial)
    for first, second in combinations(telling, 2):
        if _clash(first, second):
            raise _Mixed(" and ".join(f"{term.unit:~}" if term.unit else "1" for term in (first, second)))
    return telling[0] if telling else _UNKNOWN


def _clash(first: _Unit, second: _Unit) -> bool:
    ratio = _ratio(first.unit, second.unit)
    if ratio is None:  # the dimensions differ, which a factor without units could make up for
        return not (first.partial or second.partial)
    return ratio != 1


class _Walk:
    """The unit of an expression. A derivative with none of its own has its state's over `time`."""

    def __init__(self, dae: DaeModel, states: dict[Series, Series], time: Any) -> None:
        self.dae = dae
        self.states = states
        self.time = time

    def __call__(self, node: Any) -> _Unit:
        if isinstance(node, tuple):
            return _common([self(side) for side in node if side is not None])
        if isinstance(node, Real) or node is self.dae.clock:
            return _UNKNOWN
        if is_unit(node):
            return _Unit(node._get_pint_unit(), partial=False)
        if isinstance(node, MENTIONS) or not node.is_expression_type():
            return self._quantity(node)
        if isinstance(node, nodes.ProductExpression):
            first, second = node.args
            return _product(self._factor(first), self._factor(second))
        if isinstance(node, nodes.DivisionExpression):
            top, bottom = node.args
            return _product(self._factor(top), self(bottom), -1)
        parts = [self(child) for child in node.args]
        if isinstance(node, nodes.PowExpression):
            return _product(_ONE, parts[0], float(node.args[1])) if isinstance(node.args[1], Real) else _UNKNOWN
        if isinstance(node, nodes.Expr_ifExpression):
            return _common(parts[1:])
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function(node.getname(), parts[0])
        return _common(parts)

    def _factor(self, node: Any) -> _Unit:
        """A bare number may stand for any unit, but 1 and -1 only come from a reciprocal or a sign."""
        return _ONE if isinstance(node, Real) and abs(node) == 1 else self(node)

    def _function(self, name: str, argument: _Unit) -> _Unit:
        if name in ("abs", "ceil", "floor"):
            return argument
        if name == "sqrt":
            return _product(_ONE, argument, 0.5)
        if name in ("log", "log10"):  # correlations take the logarithm of a number in stated units
            return _UNKNOWN
        _common([argument, _ONE])  # any other function needs a pure number
        return _ONE

    def _quantity(self, node: Any) -> _Unit:
        if not isinstance(node, MENTIONS) and not hasattr(node, "parent_component"):
            return _UNKNOWN
        series = self.dae.series_of(node)
        if series.component.ctype is pyo.Expression:
            return self(rules.general(self.dae, series))
        if (unit := _pint(series)) is not None:
            return _Unit(unit, partial=False)
        state = _pint(self.states[series]) if series in self.states else None
        return _UNKNOWN if state is None or self.time is None else _Unit(state / self.time, partial=False)


class _Cautious(_Walk):
    """Knows nothing of a term that is only partly annotated."""

    def __call__(self, node: Any) -> _Unit:
        found = super().__call__(node)
        return _UNKNOWN if found.partial else found
