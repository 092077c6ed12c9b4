"""Smoothed states at any times, and the disturbances that they imply."""

from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import DataError
from amle.estimators.solution import Solution
from amle.inference.tables import over_time, paired_columns, state_table
from amle.statespace.timeline import after

ROUNDING = 1e-9  # of an experiment's span: a time this far outside it counts as its end


@np.errstate(all="ignore")
def states(solution: Solution, times: Any) -> pd.DataFrame:
    paths = solution.states if times is None else solution.engine.states_at(_by_experiment(solution, times))
    return state_table(solution.problem, paths)


def _by_experiment(solution: Solution, times: Any) -> list[Floats]:
    """For each experiment, those of `times` that it spans."""
    try:
        times = np.asarray(times, dtype=float).ravel()
    except (TypeError, ValueError):
        raise DataError("times= must be numbers, in the model's unit of time.") from None
    starts, ends = np.array([run.timeline.times[[0, -1]] for run in solution.problem.runs]).T
    slack = ROUNDING * (ends - starts)
    inside = (times >= (starts - slack)[:, None]) & (times <= (ends + slack)[:, None])
    outside = times[~inside.any(axis=0)]
    if len(outside):
        raise DataError(
            f"Time {outside[0]:g} is outside the data, which run from {starts.min():g} to {ends.max():g}. "
            "Use predict() to go beyond them."
        )
    # An effect in an initial value acts just after the start.
    opened = after(starts, int(solution.problem.system.events.has_opening))
    return [np.where(times[own] == start, first, times[own]) for own, start, first in zip(inside, starts, opened)]


@np.errstate(all="ignore")
def disturbances(solution: Solution) -> pd.DataFrame:
    """Columns `x` and `x_z` for each state. The z-score has a meaning even where the intensity is zero."""
    problem = solution.problem
    names = problem.system.shown_names
    problem.system.require_states("disturbances")
    columns = [paired_columns(names, found.rate, found.z, "_z") for found in solution.engine.disturbances()]
    return over_time(problem, [run.timeline.times[:-1] for run in problem.runs], columns)
