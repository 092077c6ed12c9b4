"""A particle fit on any data: filtered states, forecasts and one-step residuals."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from amle.arrays import Floats
from amle.errors import FitWarning, ModelError
from amle.estimators.particles import grid
from amle.estimators.particles.densities import densities_of, packed
from amle.estimators.particles.expectation import ALONE, WIDER, outputs_at, proposed
from amle.filters.particle import Cloud, Course, bootstrap, moments
from amle.estimators.forecast import Forecast, Prior
from amle.problem.problem import Problem

LEAST_PARTICLES = 2000  # one pass is cheap, and this many put a mean within a few hundredths of its sd
HELD = 500_000  # particles times nodes in memory at once
AIMS, NARROWS_BY = 8, 4.0  # passes that aim the first particles, and the most that each narrows them by
REGRIDS = 6
SEED = 0  # one fit on one table always gives the same figures
SUREST = 1e-15  # a chance nearer to 0 or 1 than this is lost to rounding


class _Filter:
    """One experiment at fixed values. Unless `measured`, only the first time's measurements are used."""

    def __init__(
        self, problem: Problem, values: Floats, run: int, prior: Prior, options: Mapping[str, Any],
        measured: bool,
    ) -> None:  # fmt: skip
        self.run, self.prior, self.measured = problem.runs[run], prior, measured
        self.settings, self.densities = problem.settings(values, run), densities_of(problem.system)
        self.particles = max(options.get("particles", 0), LEAST_PARTICLES)
        self.packed, self.rng = packed(self.settings), np.random.default_rng(SEED)
        self.times = grid.coarsest(self.run)
        self._lay(self.times, np.tile(prior.mean, (len(self.times), 1)), 1.0)
        for _ in range(0 if problem.system.discrete else REGRIDS):
            path, before = np.full((len(self.times), len(prior.mean)), np.nan), self.times
            for start, cloud, _ in self.stretches():
                path[start + np.flatnonzero(cloud.size)] = moments(cloud.x, cloud.weights)[0][cloud.size > 0]
            alive = ~np.isnan(path[:, 0])
            if alive.any():
                self._lay(before[alive], path[alive], 1.5)
            if len(self.times) == len(before):
                break

    def _lay(self, known: Floats, path: Floats, slack: float) -> None:
        self.times = grid.refined(self.run, self.densities, self.packed, self.times, known, path, slack)
        self.course, self.rows = (grid.course_of(self.run, self.times), np.searchsorted(self.times, self.run.timeline.times))
        if not self.measured:
            self.course = self.course._replace(first=np.minimum(self.course.first, self.course.first[1]))

    def sweep(self, start: int, end: int, x: Floats, logs: Floats, counted: slice) -> Cloud:
        """From node `start` to node `end`, with the measurements in `counted` only."""
        first = self.course.first[start : end + 2].clip(counted.start, counted.stop)
        course: Course = self.course._replace(steps=self.course.steps[start:end], first=first)
        R, dof = self.settings.R.diagonal().copy(), self.settings.shape.copy()
        tapes = self.densities.law, self.densities.output
        return bootstrap(course, *tapes, self.packed, R, dof, x, logs, np.zeros(len(logs)), False, self.rng)

    def first_particles(self) -> tuple[Floats, Floats]:
        """Half from the prior, and half about where the first time's measurements put the states."""
        mean, sd, N = self.prior.mean[:, None], np.sqrt(self.prior.variance)[:, None], self.particles
        drawn = mean + sd * self.rng.standard_normal((len(mean), N))
        x, logs, centre, spread, live = drawn, np.full(N, -np.log(N)), mean, sd, sd[:, 0] > 0
        for _ in range(AIMS if live.any() else 0):
            cloud = self.sweep(0, 0, x, logs, slice(0, len(self.run.observation.y)))
            if not 0 < cloud.size[0] < N / 10:
                break
            centre, variance = (part.T for part in moments(cloud.x, cloud.weights))
            spread, x = np.maximum(WIDER * np.sqrt(variance), spread / NARROWS_BY), drawn.copy()
            for i in np.flatnonzero(live):
                x[i, N // 2 :] = centre[i] + spread[i] * proposed(self.rng, N - N // 2)[0]
            prior = -(((x - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2))[live].sum(axis=0) / 2
            aimed = -(1.5 * np.log(2 + ((x - centre) / spread) ** 2) + np.log(spread))[live].sum(axis=0)
            logs = prior - np.logaddexp(prior, aimed) + np.log(2 / N)
        return x, logs

    def stretches(self) -> Iterator[tuple[int, Cloud, Floats]]:
        """The filter in pieces that share their end nodes: the first node, cloud and first log weights."""
        self.rng = np.random.default_rng(SEED)
        (x, logs), last, length = self.first_particles(), len(self.times) - 1, max(HELD // self.particles, 1)
        for start in range(0, max(last, 1), length):
            used = self.course.first[start + 1] if start else 0
            cloud = self.sweep(start, min(start + length, last), x, logs, slice(used, len(self.run.observation.y)))
            yield start, cloud, logs
            if not cloud.size[-1]:
                return
            x, logs = cloud.x[-1], np.log(cloud.weights[-1])

    def watched(self) -> Iterator[tuple[int, Cloud, Floats]]:
        """`stretches`, with an error if the particles are all lost and a warning if they collapse."""
        alone: list[float] = []
        for start, cloud, logs in self.stretches():
            if not cloud.size[-1]:
                raise ModelError(
                    f"At time {self.times[start + cloud.size.argmin()]:.6g} of {self.run.name} every "
                    "particle was out of bounds, or the model was not finite. Check the inputs and initial=."
                )
            alone.extend(self.times[start + np.flatnonzero(cloud.size < ALONE)])
            yield start, cloud, logs
        if alone:
            warnings.warn(
                f"The particle filter collapsed at {len(set(alone))} of the times of {self.run.name}, first "
                f"at {alone[0]:.6g}: the measurement was far from every particle, so the figures there and "
                "just after are unreliable. Look for a spike or a wrong initial state, or fit with over "
                f"{self.particles:,} particles.",
                FitWarning,
                stacklevel=2,
            )

    def describe(self, rows: Floats, x: Floats, weights: Floats, into: Forecast) -> None:
        """Store the moments of particles `x` (rows, n, N) for these of the run's times."""
        points = np.column_stack([self.run.timeline.points(self.run.timeline.times[rows]), np.zeros(len(rows))])
        outputs = outputs_at(self.densities, self.packed, points, x.transpose(0, 2, 1)).transpose(0, 2, 1)
        outputs = np.where(weights[:, None] > 0, outputs, 0.0)
        lost = np.where(weights.any(axis=1), 0.0, np.nan)[:, None]
        for part, found in zip(into, (*moments(x, weights), *moments(outputs, weights))):
            part[rows] = found + lost


@np.errstate(all="ignore")
def forecast(
    problem: Problem, values: Floats, run: int, prior: Prior, steps: int | None, options: Mapping[str, Any]
) -> Forecast:
    """From the measurements up to `steps` of the run's times earlier; with None, from the first only."""
    own, system = _Filter(problem, values, run, prior, options, steps is not None), problem.system
    rows, nothing = own.rows, slice(0, 0)
    found = Forecast(*(np.full((len(rows), width), np.nan) for width in (system.n, system.n, system.m, system.m)))

    def onward(origin: int, target: int, x: Floats, weights: Floats) -> tuple[Floats, Floats]:
        cloud = own.sweep(rows[origin], rows[target], x, np.log(weights), nothing)
        own.describe(np.array([target]), cloud.x[-1:], cloud.weights[-1:], found)
        return cloud.x[-1], cloud.weights[-1]

    for start, cloud, _ in own.watched():
        inside = np.flatnonzero((rows >= start) & (rows < start + len(cloud.size)))
        if not steps and len(inside):
            own.describe(inside, cloud.x[rows[inside] - start], cloud.weights[rows[inside] - start], found)
        for row in inside[inside + steps < len(rows)] if steps else ():
            onward(row, row + (steps or 0), cloud.x[rows[row] - start], cloud.weights[rows[row] - start])
    x = prior.mean[:, None] + np.sqrt(prior.variance)[:, None] * own.rng.standard_normal((system.n, own.particles))
    weights = np.full(own.particles, 1 / own.particles)
    for row in range(min(steps or 0, len(rows))):  # too early for any measurement to count
        x, weights = onward(max(row - 1, 0), row, x, weights)
    return found


@np.errstate(all="ignore")
def innovations(problem: Problem, values: Floats, run: int, prior: Prior, options: Mapping[str, Any]) -> Floats:
    """The normal quantile of each measurement in its predictive law, given every measurement before it."""
    own = _Filter(problem, values, run, prior, options, True)
    course, found = own.course, np.full(len(own.run.observation.y), np.nan)
    for start, cloud, first_logs in own.watched():
        which = np.arange(course.first[start + bool(start)], course.first[start + len(cloud.size)])
        if not len(which):
            continue
        node, output = np.searchsorted(course.first, which, side="right") - 1 - start, course.output[which]
        every = outputs_at(own.densities, own.packed, course.points[which], cloud.x[node].transpose(0, 2, 1))
        dof, R = own.settings.shape[output, None], own.settings.R.diagonal()[output, None]
        z = np.nan_to_num((course.y[which, None] - every[np.arange(len(which)), :, output]) / np.sqrt(R))
        fits = -np.where(dof > 0, (dof + 1) * np.log1p(z**2 / dof), z**2) / 2
        logs = np.vstack([first_logs, np.where(cloud.resampled[:, None], 0.0, np.log(cloud.weights[:-1]))])[node]
        rank = which - course.first[node + start]
        for later in (np.flatnonzero(rank == r) for r in range(1, rank.max() + 1)):
            logs[later] = logs[later - 1] + fits[later - 1]
        logs[(cloud.weights[node] == 0) & ~cloud.x[node].any(axis=1)] = -np.inf  # those that the filter dropped
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances = ndtr(z)
        heavy = dof[:, 0] > 0
        chances[heavy] = stdtr(dof[heavy], z[heavy])
        found[which] = ndtri(((weights * chances).sum(axis=1) / weights.sum(axis=1)).clip(SUREST, 1 - SUREST))
    return found
