"""The nodes at which particles are kept: a run's times, and for a continuous model as many more as it needs.

A step is halved while it is too long for the Runge-Kutta rule, or so long that the equations bend within the
spread of its noise, which a normal law would miss. So it would a noise whose own size changes within that spread.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.errors import ModelError
from amle.estimators.particles.densities import Densities
from amle.estimators.particles.steps import SUBSTEPS
from amle.filters.particle import Schedule, triangle
from amle.statespace.run import Run
from amle.statespace.step_control import Tolerance, halve_until_accurate, step_error
from amle.symbolic.tape import evaluate

FASTEST = 0.6  # rate times length of one Runge-Kutta step, at which a step's variance is 1% out
DRIFT = 0.03  # the error of a step's mean, in its own standard deviations
# The relative change in a step's sd, over one sd of its noise. A step's variance is then under 1% out, and it lacks a
# skewness of three times this. Near a state's zero no step is short enough, so this alone makes at most MOST_PIECES.
SWELL = 0.1
MOST_PIECES = 16  # of the time between two rows
SLACK = 1.5  # on these limits, for nodes that are in use already: a noisy path should not keep moving them
# The most nodes: so many for each row, and some to spare for a short record. Beyond that, splines are the better tool.
MOST_PER_ROW = 32
SPARE_NODES = 4000


class Path(NamedTuple):
    times: Floats
    states: Floats  # (times, n)

    def at(self, times: Floats) -> Floats:
        """The states at other `times`, by straight lines."""
        return np.stack([np.interp(times, self.times, x) for x in self.states.T], axis=1)


class Grid:
    """One run on the nodes at `times`; by default, on the fewest that it can have."""

    def __init__(self, run: Run, times: Floats | None = None) -> None:
        self.run = run
        self.times = np.unique(run.timeline.breaks) if times is None else times
        self.rows = np.searchsorted(self.times, run.timeline.times)  # the node of each of the timeline's times
        self.nodes = self.rows[run.observation.node]  # and of each measurement

    @cached_property
    def points(self) -> Floats:
        """Each measurement's point (M, .), as `Densities` takes it."""
        return np.ascontiguousarray(np.column_stack([self.run.observation.points, self.nodes == 0]))

    @cached_property
    def schedule(self) -> Schedule:
        observation = self.run.observation
        states = self.run.system.parts.states
        cells = np.zeros((len(self.run.table.time), self.run.system.m, observation.cells.shape[1]))
        cells[observation.row, observation.output] = observation.cells
        return Schedule(
            steps=_step_points(self.run, self.times),
            readings=np.hstack([self.points, cells.reshape(len(cells), -1)[observation.row]]),
            first=np.searchsorted(self.nodes, np.arange(len(self.times) + 1)),
            output=observation.output,
            row=observation.row,
            lower=np.array([state.lower for state in states], dtype=float),
            upper=np.array([state.upper for state in states], dtype=float),
        )

    def refined(self, densities: Densities, parameters: Floats, path: Path, slack: float = 1.0) -> "Grid":
        """This grid, with any further nodes that the states along `path` call for. `slack` widens the limits."""
        run = self.run
        if run.transition.is_discrete or len(self.times) == 1:
            return self

        def too_long(times: Floats) -> Mask | None:
            x = path.at(times[:-1])[:, : densities.n]
            lengths = np.diff(times)
            unstable = _fastest_rates(run, densities, parameters, times[:-1], x) * lengths > slack * FASTEST * SUBSTEPS
            error, sd, swell = _errors_of_steps(run, densities, parameters, times, x)
            inaccurate = step_error(error, 0.0, sd, Tolerance(of_scale=0.0, of_sd=slack * DRIFT)) > 1
            marks = unstable | inaccurate.any(axis=1)
            if swell.any():
                rows = run.timeline.times
                between_rows = np.diff(rows)[np.searchsorted(rows, times[:-1], side="right") - 1]
                can_be_halved = lengths > 1.5 * between_rows / MOST_PIECES
                marks |= can_be_halved & (swell > slack * SWELL).any(axis=1)
            marks &= ~run.timeline.jumps_among(times)[0]
            return marks if marks.any() else None

        def halved(times: Floats, marks: Mask) -> Floats:
            if len(times) + marks.sum() > MOST_PER_ROW * len(run.timeline.times) + SPARE_NODES:
                raise ModelError(
                    f"Near time {times[:-1][marks][0]:g} of {run.name} the equations are too stiff, or their "
                    "noise too small, for explicit steps. Check the guesses, or use method='laplace'."
                )
            return np.union1d(times, _middles(times)[marks])

        times = halve_until_accurate(self.times, too_long, halved)
        return self if times is self.times else Grid(run, times)


def _middles(times: Floats) -> Floats:
    return (times[:-1] + times[1:]) / 2


def _step_points(run: Run, times: Floats) -> Floats:
    """The point of each step between `times`, as `Densities` takes it."""
    if run.transition.is_discrete:
        points = run.timeline.points(times[:-1])
        is_jump, of_jumps = run.timeline.jumps_among(times)
        points[is_jump] = of_jumps
    else:
        ends = run.timeline.ends(times)
        points = np.hstack([ends[:, 0], ends[:, 1, run.system.n :]])
    is_first = np.arange(len(points)) == 0
    return np.ascontiguousarray(np.column_stack([points, is_first]))


def _fastest_rates(run: Run, densities: Densities, parameters: Floats, times: Floats, x: Floats) -> Floats:
    """The largest eigenvalue, in size, of df/dx at each of the states `x`."""
    points = run.timeline.points(times)
    points[:, : densities.n] = x
    _, slopes = densities.motion.f.slopes(points, parameters[: run.system.p])
    return np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)


class StepLaws(NamedTuple):
    mean: Floats  # (K, n)
    L: Floats  # (K, n, n)
    U: Floats

    @property
    def sd(self) -> Floats:
        return np.linalg.norm(self.L, axis=2)


def step_laws(densities: Densities, parameters: Floats, steps: Floats, x: Floats) -> StepLaws:
    """Those of the `steps`, from the states `x` (K, n)."""
    n = densities.n
    found = evaluate(densities.transition_tape, np.ascontiguousarray(np.hstack([x, steps[:, n:]])), parameters)
    factors = np.zeros((len(x), 2, n, n))
    factors[:, :, np.tri(n, dtype=bool)] = found[:, n:-1].reshape(len(x), 2, triangle(n))
    return StepLaws(found[:, :n], factors[:, 0], factors[:, 1])


def _errors_of_steps(
    run: Run, densities: Densities, parameters: Floats, times: Floats, x: Floats
) -> tuple[Floats, Floats, Floats]:
    """For the steps (K, n) that start at `x`: how far out their means may be, their noise's sds, and their SWELL."""
    law = partial(step_laws, densities, parameters)
    whole = _step_points(run, times)
    here = law(whole, x)
    sd = here.sd

    halves = _step_points(run, np.sort(np.append(times, _middles(times))))
    disagreement = law(halves[1::2], law(halves[::2], x).mean).mean - here.mean
    bend = np.zeros(x.shape)
    swell = np.zeros(x.shape)
    for a in range(densities.n):
        above = law(whole, x + here.L[..., a])
        below = law(whole, x - here.L[..., a])
        bend += above.mean + below.mean - 2 * here.mean
        if densities.motion.g.state_pattern.any():
            swell = np.hypot(swell, (above.sd - below.sd) / (2 * sd))
    # Noise at the start would shift the mean by half of `bend`. It builds up through the step instead, and so shifts
    # it by half of that.
    return np.fmax(np.abs(bend) / 4, np.abs(disagreement)), sd, swell
