"""The bounds of a Pyomo model's variables and Params."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from amle.errors import ModelError
from amle.interop.clock import Series
from amle.interop.constraints import Constraints
from amle.interop.symbols import Symbols


def throughout(constraints: Constraints, series: Series) -> tuple[float, float]:
    """The bounds that hold at all times, from the variable, its domain and any constraints."""
    symbols = constraints.symbols
    times = symbols.dae.later_times if series.varies else [None]
    if isinstance(series.component, pyo.Var):  # one time is enough of those whose members are declared alike
        members = symbols.dae.members(series)
        times = list({_declaration(members.get(time)): time for time in times}.values())
    pairs = {at(symbols, series, time) for time in times}
    if len(pairs) > 1:
        raise ModelError(f"The bounds of {symbols.dae.name(series)} change with time. Give it one pair.")
    lower, upper = pairs.pop()
    for bound in constraints.bounds:
        if bound.series == series:
            lower = max(lower, bound.lower)
            upper = min(upper, bound.upper)
    return lower, upper


def _declaration(member: Any) -> tuple[int, ...]:
    return () if member is None else (id(member._lb), id(member._ub), id(member._domain))


def at(symbols: Symbols, series: Series, time: Any) -> tuple[float, float]:
    component = series.component
    member = series.stored(time)
    if isinstance(component, pyo.Param):
        if component.domain.dimen != 1:  # as for the default domain, Any
            return -math.inf, math.inf
        lower, upper, step = component.domain.get_interval()
        is_integer = bool(step)
    elif member is None:
        return -math.inf, math.inf
    else:
        lower, upper = member.bounds
        is_integer = not member.is_continuous()
        _check_constant(symbols, series, member)
    if is_integer:
        name = symbols.dae.name(series)
        raise ModelError(f"{name} takes whole numbers only, which amle cannot estimate. Make it real.")
    if lower is None:
        lower = -math.inf
    if upper is None:
        upper = math.inf
    return lower, upper


def _check_constant(symbols: Symbols, series: Series, member: Any) -> None:
    for limit in (member._lb, member._ub):
        if not hasattr(limit, "is_expression_type"):
            continue
        parts = [*identify_mutable_parameters(limit), *identify_variables(limit)]
        if any(symbols.dae.series_of(part) in symbols.listed for part in parts):
            name = symbols.dae.name(series)
            raise ModelError(f"A bound of {name} depends on a parameter or an input. Make it a number.")
