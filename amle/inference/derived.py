"""Intervals for functions of the estimates, by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy.special import ndtri

from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.inference.resuming import check_level
from amle.inference.tables import stderr

STEP = 1e-4  # standard errors

Function = Callable[[Mapping[str, float]], float]


class _Values(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise ModelError(f"The expression uses {name!r}, which is not a value of this fit. {suggest(name, self)}")


def _function(expression: Any) -> Function:
    if not isinstance(expression, ca.SX):
        if not callable(expression):
            raise ModelError("derived() takes an expression of the parameters, or a function of a dict of values.")
        return expression
    symbols = ca.symvar(expression)
    compiled = ca.Function("derived", [ca.vertcat(ca.SX(0, 1), *symbols)], [expression])
    return lambda values: float(compiled([values[symbol.name()] for symbol in symbols]))


@np.errstate(all="ignore")
def derived(solution: Solution, expression: Any, level: float, log: bool) -> pd.Series:
    z, function, errors = ndtri((1 + check_level(level)) / 2), _function(expression), stderr(solution)
    values = _Values([*zip(solution.problem.names, solution.values), *zip(solution.names, solution.estimates)])
    value, slopes = float(function(values)), np.zeros(len(errors))
    if not np.isfinite(value) or (log and value <= 0):
        raise ModelError(f"The expression is {value:g} at the estimates, so it has no {'log-scale ' * log}interval.")
    for k, name in enumerate(solution.names):
        step = STEP * (errors[k] if errors[k] > 0 else abs(values[name]) or 1.0)
        low, high = (function(_Values(values, **{name: values[name] + sign * step})) for sign in (-1, 1))
        slopes[k] = (high - low) / (2 * step)
    used = np.flatnonzero(slopes)
    error = float(np.sqrt(np.maximum(slopes[used] @ solution.covariance[used[:, None], used] @ slopes[used], 0)))
    lacking = [f"{solution.names[k]} has no standard error" for k in used if np.isnan(errors[k])]
    lower, upper = value * np.exp(np.array([-z, z]) * error / value) if log else (value - z * error, value + z * error)
    return pd.Series({"estimate": value, "stderr": error, "lower": lower, "upper": upper, "note": "; ".join(lacking)})
