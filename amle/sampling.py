"""Drawing data from a problem: what a simulation and a parametric bootstrap share.

Each of a run's parts draws its own share: the initial state, then the path, then the measurements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.data import Table
from amle.errors import ModelError
from amle.problem.problem import Problem
from amle.problem.substeps import resolved
from amle.statespace import consistency
from amle.statespace.run import Run


class Sample(NamedTuple):
    table: Table  # the run's own, with new values in the cells that held a measurement
    states: Floats  # (the timeline's times, n)


@np.errstate(all="ignore")
def draw(problem: Problem, values: Floats, starts: Sequence[Floats], seed: np.random.SeedSequence) -> list[Sample]:
    """One sample of each run. `starts` (n,) gives each initial state, or NaN to draw it from its prior."""
    problem = problem.placed(values)
    problem.require_possible_times()
    samples = []
    for k, run_seed in enumerate(seed.spawn(len(problem.runs))):
        # Each part has its own stream, so that a finer path leaves the measurement errors as they were.
        initial_seed, path_seed, sensor_seed = run_seed.spawn(3)
        settings = problem.settings(values, k)
        if settings.has_negative_variance:
            raise ModelError("At these values a variance is negative. Correct the parameters that it is tied to.")
        consistency.require_start(problem.runs[k], settings, "At these values")
        drawn = problem.runs[k].initial.draw(settings, np.random.default_rng(initial_seed))[:, 0]
        x0 = np.where(np.isnan(starts[k]), drawn, starts[k])
        problem, states = _accurate_path(problem, values, k, x0, path_seed)
        run = problem.runs[k]
        _require_finite(run, states)
        consistency.require_path(run, states, settings.theta)
        samples.append(Sample(run.observation.draw(states, settings, np.random.default_rng(sensor_seed)), states))
    return samples


def _accurate_path(
    problem: Problem, values: Floats, run: int, x0: Floats, seed: np.random.SeedSequence
) -> tuple[Problem, Floats]:
    """One run's states; and the problem, with more Runge-Kutta steps if it is discretised and that path needs them."""
    settings = problem.settings(values, run)
    while True:
        states = problem.runs[run].transition.draw(settings, x0, seed)
        if problem.system.parts.substeps is None:
            return problem, states
        finer = resolved(problem, values, {run: states})
        if finer is problem:
            return problem, states
        problem = finer


def _require_finite(run: Run, states: Floats) -> None:
    times = run.timeline.times
    broken = np.flatnonzero(~np.isfinite(states).all(axis=1))
    if len(broken):
        names = ", ".join(map(repr, run.system.algebraic_names))
        roots = f" The equations for {names} may have no root there." if names else ""
        raise ModelError(
            f"The simulation became NaN or infinite between times {times[max(broken[0] - 1, 0)]:g} and "
            f"{times[broken[0]]:g}.{roots} Check the values, lower the intensities, or guard roots and logarithms "
            "with amle.fmax."
        )
