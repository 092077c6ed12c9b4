"""How many Runge-Kutta steps a discretised model needs: doubled until doubling changes nothing."""

from collections.abc import Mapping

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError
from amle.problem.problem import Problem
from amle.statespace.step_control import Tolerance, halve_until_accurate, step_error

MOST_SUBSTEPS = 512
STATE_TOLERANCE = Tolerance(of_scale=1e-6, of_sd=1e-3)  # against the state's range, and the step's noise
SLOPE_TOLERANCE = Tolerance(of_scale=1e-3, of_sd=0.0)  # the slope only carries the variances on
SAMPLES = 2000  # rows at which the steps are compared


def resolved(problem: Problem, values: Floats, states: Mapping[int, Floats]) -> Problem:
    """`problem` itself if its steps are accurate along `states` (by run), or else a finer one."""

    def too_long(candidate: Problem) -> bool | None:
        return None if all(_accurate(candidate, values, run, x) for run, x in states.items()) else True

    return halve_until_accurate(problem, too_long, lambda candidate, _: _halved(candidate))


def _halved(problem: Problem) -> Problem:
    parts = problem.system.parts
    if (parts.substeps or 1) >= MOST_SUBSTEPS:
        raise ModelError(
            f"The equations are too stiff to step over dt = {parts.dt:g}, even in "
            f"{MOST_SUBSTEPS} parts. Use the continuous model, which every method takes, or a shorter dt."
        )
    return problem.with_system(problem.system.finer)


def _accurate(problem: Problem, values: Floats, run: int, states: Floats) -> bool:
    system = problem.system
    settings = problem.settings(values, run)
    timeline = problem.runs[run].timeline
    rows = np.flatnonzero(np.isfinite(states[:-1]).all(axis=1))
    rows = rows[:: 1 + len(rows) // SAMPLES]
    points = timeline.points(timeline.times[rows])
    points[:, : system.n] = states[rows]
    coarse, coarse_slopes = system.dynamics.slopes(points, settings.theta)
    fine, fine_slopes = system.finer.dynamics.slopes(points, settings.theta)
    reached = np.vstack([states[rows], fine])
    scale = np.maximum(np.ptp(reached, axis=0), 1e-3 * np.abs(reached).max(axis=0))
    in_states = step_error(coarse - fine, scale, np.sqrt(settings.Q.diagonal()), STATE_TOLERANCE)
    in_slopes = step_error(np.abs(coarse_slopes - fine_slopes) @ scale, scale, 0.0, SLOPE_TOLERANCE)
    return bool(np.all(in_states <= 1) and np.all(in_slopes <= 1))
