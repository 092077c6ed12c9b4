"""Intervals for functions of the estimates, by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.inference import calibrated
from amle.inference.intervals import intervals
from amle.inference.levels import check_level, half_width, pooled_freedom
from amle.inference.wald import ends_about

STEP = 1e-4  # standard errors, for central differences

Function = Callable[[Mapping[str, float]], float]


class _Values(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise ModelError(f"The expression uses {name!r}, which is not a value of this fit. {suggest(name, self)}")


@np.errstate(all="ignore")
def derived(solution: Solution, expression: Any, level: float, log: bool) -> pd.Series:
    level = check_level(level)
    function = as_function(expression)
    values = _Values([*zip(solution.problem.names, solution.values), *zip(solution.names, solution.estimates)])
    value = evaluated(function, values)
    if not np.isfinite(value) or (log and value <= 0):
        wanted = "log-scale interval" if log else "interval"
        raise ModelError(f"The expression is {value:g} at the estimates, so it has no {wanted}.")
    slopes = _slopes(function, values, solution)
    used = np.flatnonzero(slopes)  # so that a missing standard error matters only if the expression needs it
    covariance = calibrated.covariance(solution)[np.ix_(used, used)]
    error = float(np.sqrt(np.maximum(slopes[used] @ covariance @ slopes[used], 0)))
    shares = slopes[used] ** 2 * covariance.diagonal()
    allowance = calibrated.allowance(solution)
    reach = half_width(level, pooled_freedom(allowance.freedom[used], shares)) * error
    lower, upper = ends_about(value, reach, float(slopes[used] @ allowance.offset[used]), in_logarithm=log)
    notes = [f"{solution.names[k]} has no standard error" for k in used if np.isnan(solution.stderr[k])]
    notes += [f"no slope in {solution.names[k]}" for k in used if np.isnan(slopes[k]) and solution.stderr[k] > 0]
    if len(used) == 1 and (ends := _carried_over(function, values, solution, solution.names[used[0]], level)):
        lower, upper = ends
        notes.append(f"from the interval of {solution.names[used[0]]}")
    return pd.Series({"estimate": value, "stderr": error, "lower": lower, "upper": upper, "note": "; ".join(notes)})


def evaluated(function: Function, values: Mapping[str, float]) -> float:
    """NaN outside the function's domain, where `math` raises an error and a power turns complex."""
    try:
        result = function(values)
    except ModelError:
        raise
    except (ValueError, ArithmeticError):
        return np.nan
    if isinstance(result, complex):
        return np.nan
    try:
        return float(result)
    except (TypeError, ValueError):
        raise ModelError(f"The expression must give one number, not {result!r}.") from None


def _carried_over(
    function: Function, values: _Values, solution: Solution, name: str, level: float
) -> tuple[float, float] | None:
    """The range of a function of one estimate over that one's interval, if the delta method would miss its skew."""
    if solution.default_kind == "wald":
        return None
    row = intervals(solution, level, names=[name]).loc[name]
    is_symmetric = np.isclose(row["upper"] - row["estimate"], row["estimate"] - row["lower"], rtol=1e-3, atol=0)
    if is_symmetric or np.isnan([row["lower"], row["upper"]]).any():
        return None
    # The ends, and places between them in case the function turns.
    between = np.linspace(row["lower"], row["upper"], 41)
    places = [row["lower"], row["upper"], row["estimate"], *between[np.isfinite(between)]]
    found = np.array([evaluated(function, _Values(values | {name: np.float64(place)})) for place in places])
    return None if np.isnan(found).any() else (found.min(), found.max())


def as_function(expression: Any) -> Function:
    if isinstance(expression, ca.SX):
        symbols = ca.symvar(expression)
        compiled = ca.Function("derived", [ca.vertcat(ca.SX(0, 1), *symbols)], [expression])
        return lambda values: float(compiled([values[symbol.name()] for symbol in symbols]))
    if not callable(expression):
        raise ModelError("derived() takes an expression of the parameters, or a function of a dict of values.")
    return expression


def _slopes(function: Function, values: _Values, solution: Solution) -> Floats:
    """In each of the estimates."""
    slopes = []
    for item, error in zip(solution.quantities, solution.stderr):
        value = values[item.name]
        step = STEP * ((error if error > 0 else abs(value)) or 1.0)
        low = max(value - step, item.lower)
        high = min(value + step, item.upper)
        at_low, at_high = (evaluated(function, _Values(values | {item.name: place})) for place in (low, high))
        slopes.append(np.divide(at_high - at_low, high - low))
    return np.array(slopes, dtype=float)
