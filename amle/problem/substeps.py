"""How many Runge-Kutta steps a discretised model needs: doubled until doubling changes nothing."""

from collections.abc import Mapping

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError
from amle.problem.problem import Problem

MOST_SUBSTEPS = 512
OF_RANGE, OF_NOISE = 1e-6, 1e-3  # the error of one step, against the state's range and the step's noise
OF_SLOPE = 1e-3
SAMPLES = 2000


def resolved(problem: Problem, values: Floats, states: Mapping[int, Floats]) -> Problem:
    """`problem` itself if its steps are accurate along `states` (by run), or else a finer one."""
    while not all(_accurate(problem, values, run, x) for run, x in states.items()):
        if (problem.system.parts.substeps or 1) >= MOST_SUBSTEPS:
            raise ModelError(
                f"The equations are too stiff to step over dt = {problem.system.parts.dt:g}, even in "
                f"{MOST_SUBSTEPS} parts. Use the continuous model, which every method takes, or a shorter dt."
            )
        problem = problem.with_system(problem.system.finer)
    return problem


def _accurate(problem: Problem, values: Floats, run: int, states: Floats) -> bool:
    system, settings = problem.system, problem.settings(values, run)
    rows = np.flatnonzero(np.isfinite(states[:-1]).all(axis=1))
    rows = rows[:: 1 + len(rows) // SAMPLES]
    points = problem.runs[run].timeline.points(problem.runs[run].timeline.times[rows])
    points[:, : system.n] = states[rows]
    (coarse, F), (fine, G) = (x.dynamics.slopes(points, settings.theta) for x in (system, system.finer))
    both = np.vstack([states[rows], fine])
    scale = np.maximum(np.ptp(both, axis=0), 1e-3 * np.abs(both).max(axis=0))
    allowed = OF_RANGE * scale + OF_NOISE * np.sqrt(settings.Q.diagonal())
    return bool(np.all(np.abs(coarse - fine) <= allowed) and np.all(np.abs(F - G) @ scale <= OF_SLOPE * scale))
