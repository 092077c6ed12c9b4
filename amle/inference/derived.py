"""Intervals for functions of the estimates, by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.inference.levels import check_level, half_width
from amle.inference.wald import symmetric_ends

STEP = 1e-4  # standard errors, for central differences

Function = Callable[[Mapping[str, float]], float]


class _Values(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise ModelError(f"The expression uses {name!r}, which is not a value of this fit. {suggest(name, self)}")


@np.errstate(all="ignore")
def derived(solution: Solution, expression: Any, level: float, log: bool) -> pd.Series:
    level = check_level(level)
    function = _as_function(expression)
    values = _Values([*zip(solution.problem.names, solution.values), *zip(solution.names, solution.estimates)])
    value = float(function(values))
    if not np.isfinite(value) or (log and value <= 0):
        wanted = "log-scale interval" if log else "interval"
        raise ModelError(f"The expression is {value:g} at the estimates, so it has no {wanted}.")
    slopes = _slopes(function, values, solution)
    used = np.flatnonzero(slopes)  # so that a missing standard error matters only if the expression needs it
    variance = slopes[used] @ solution.covariance[np.ix_(used, used)] @ slopes[used]
    error = float(np.sqrt(np.maximum(variance, 0)))
    lower, upper = symmetric_ends(value, half_width(level) * error, in_logarithm=log)
    lacking = [f"{solution.names[k]} has no standard error" for k in used if np.isnan(solution.stderr[k])]
    return pd.Series({"estimate": value, "stderr": error, "lower": lower, "upper": upper, "note": "; ".join(lacking)})


def _as_function(expression: Any) -> Function:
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
    for name, error in zip(solution.names, solution.stderr):
        size = error if error > 0 else abs(values[name])
        step = STEP * (size or 1.0)
        low = function(_Values(values | {name: values[name] - step}))
        high = function(_Values(values | {name: values[name] + step}))
        slopes.append((high - low) / (2 * step))
    return np.array(slopes, dtype=float)
