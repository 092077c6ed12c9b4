"""The nodes at which particles are kept: a run's times, and for a continuous model as many more as it needs.

A step is halved while it is too long for the Runge-Kutta rule, or so long that the equations bend within the
spread of its noise, which a normal law would miss.
"""

import numpy as np

from amle.arrays import Floats, Mask
from amle.errors import ModelError
from amle.estimators.particles.densities import STAGES, Densities
from amle.filters.particle import Course
from amle.statespace.run import Run
from amle.symbolic.tape import evaluate

FASTEST = 0.6  # rate times length of one Runge-Kutta step, at which a step's variance is 1% out
DRIFT = 0.03  # the error of a step's mean, in its own standard deviations
MOST_PER_ROW, SPARE_NODES = 32, 4000


def _steps(run: Run, times: Floats) -> Floats:
    if run.system.discrete:
        points = run.timeline.points(times[:-1])
    else:
        ends = run.timeline.ends(times)
        points = np.hstack([ends[:, 0], ends[:, 1, run.system.n :]])
    return np.column_stack([points, np.arange(len(points)) == 0])


def coarsest(run: Run) -> Floats:
    return np.unique(run.timeline.breaks)


def course_of(run: Run, times: Floats) -> Course:
    node, states = np.searchsorted(times, run.timeline.times)[run.observation.node], run.system.parts.states
    lower, upper = (np.array([getattr(x, side) for x in states], dtype=float) for side in ("lower", "upper"))
    points = np.ascontiguousarray(np.column_stack([run.observation.points, node == 0]))
    first = np.searchsorted(node, np.arange(len(times) + 1))
    return Course(np.ascontiguousarray(_steps(run, times)), points, first, run.observation.output, run.observation.y, lower, upper)


def along(times: Floats, known: Floats, path: Floats) -> Floats:
    """`path` (known, n) at other times."""
    return np.stack([np.interp(times, known, x) for x in path.T], axis=1)


def refined(
    run: Run, densities: Densities, settings: Floats, times: Floats, known: Floats, path: Floats,
    slack: float = 1.0,
) -> Floats:  # fmt: skip
    """`times`, with the nodes that the states `path` at times `known` call for; `slack` widens the limits."""
    while not run.system.discrete and len(times) > 1:
        long = _too_long(run, densities, settings, times, along(times[:-1], known, path), slack)
        if not long.any():
            break
        if len(times) + long.sum() > MOST_PER_ROW * len(run.timeline.times) + SPARE_NODES:
            raise ModelError(
                f"Near time {times[:-1][long][0]:g} of {run.name} the equations are too stiff, or their "
                "noise too small, for explicit steps. Check the guesses, or use method='laplace'."
            )
        times = np.union1d(times, (times[:-1] + times[1:])[long] / 2)
    return times


def _too_long(run: Run, densities: Densities, settings: Floats, times: Floats, x: Floats, slack: float) -> Mask:
    system, n = run.system, run.system.n

    def law(steps: Floats, states: Floats) -> Floats:
        return evaluate(densities.law, np.ascontiguousarray(np.hstack([states, steps[:, n:]])), settings)

    whole = _steps(run, times)
    halves = _steps(run, np.sort(np.append(times, (times[:-1] + times[1:]) / 2)))
    found, L = law(whole, x), np.zeros((len(x), n, n))
    mean, (rows, columns) = found[:, :n], np.tril_indices(n)
    L[:, rows, columns] = found[:, n : n + len(rows)]
    bend = sum(law(whole, x + L[..., a])[:, :n] + law(whole, x - L[..., a])[:, :n] - 2 * mean for a in range(n))
    # The noise builds up through the step, so it feels half the bend that it would if it came at the start.
    error = np.fmax(np.abs(bend) / 4, np.abs(law(halves[1::2], law(halves[::2], x)[:, :n])[:, :n] - mean))
    points = run.timeline.points(times[:-1])
    points[:, :n] = x
    slopes = np.nan_to_num(system.equations.slopes(points, settings[: system.p])[1], posinf=0, neginf=0)
    fast = np.abs(np.linalg.eigvals(slopes)).max(axis=1) * np.diff(times) > slack * FASTEST * STAGES
    return fast | (error > slack * DRIFT * np.linalg.norm(L, axis=2)).any(axis=1)
