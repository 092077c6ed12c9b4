"""A particle fit on any data: filtered states, forecasts and one-step residuals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.estimators.emitting import emit
from amle.estimators.forecast import Forecast, Prior
from amle.estimators.particles import proposal
from amle.estimators.particles.densities import censored_outputs, densities_of, with_noises
from amle.estimators.particles.expectation import ALONE
from amle.estimators.particles.grid import SLACK, Grid, Path
from amle.filters.particle import Filtered, bootstrap, moments
from amle.findings import Caution, finding
from amle.problem.problem import Problem

LEAST_PARTICLES = 2000  # one pass is cheap, and this many put a mean within a few hundredths of its sd
HELD = 500_000  # particles times nodes in memory at once
# The first particles are aimed until this share of them count. Each pass narrows them by at most NARROWS_BY, since
# a few survivors understate the spread.
WELL_AIMED = 0.1
AIMS = 8
NARROWS_BY = 4.0
REGRIDS = 6  # the nodes depend on the path, and the path a little on the nodes
SEED = 0  # one fit on one table always gives the same figures
SUREST = 1e-15  # a chance nearer to 0 or 1 than this is lost to rounding


class Stretch(NamedTuple):
    """A piece of the filter. It shares its first node with the piece before, which used the measurements there."""

    start: int  # its first node
    filtered: Filtered
    first_log_weights: Floats  # (N,) with which the particles entered it

    @property
    def end(self) -> int:
        """One past its last node."""
        return self.start + len(self.filtered.ess)


class _Filter:
    """One experiment at fixed values. Unless `measured`, only the first time's measurements are used."""

    def __init__(
        self, problem: Problem, values: Floats, run: int, prior: Prior, options: Mapping[str, Any], measured: bool
    ) -> None:
        self.run = problem.runs[run]
        self.settings = problem.settings(values, run)._replace(mean=prior.mean, variance=prior.variance)
        # `prior` replaces the declared start, with its bounds. The filter still enforces those of the states.
        unbounded = np.full(len(prior.mean), np.inf)
        self.initial = replace(self.run.initial, lower=-unbounded, upper=unbounded)
        self.measured = measured
        self.particles = max(options.get("particles", 0), LEAST_PARTICLES)
        self.densities = densities_of(problem.system, censored=censored_outputs(problem.runs))
        self.parameters = self.densities.parameters(self.settings)
        self.rng = np.random.default_rng(SEED)
        self.grid = Grid(self.run)
        if not self.run.transition.is_discrete:
            self._place_nodes()

    def _place_nodes(self) -> None:
        """First for a state that stays at the prior's mean, and then for the filtered path, until it needs no more."""
        standing = Path(self.grid.times[:1], self.settings.mean[None])
        self.grid = self.grid.refined(self.densities, self.parameters, standing)
        for _ in range(REGRIDS):
            path = self._filtered_path()
            if not len(path.times):
                return
            finer = self.grid.refined(self.densities, self.parameters, path, SLACK)
            if len(finer.times) == len(self.grid.times):
                return
            self.grid = finer

    def _filtered_path(self) -> Path:
        """The filtered mean, as far as any particle gets."""
        states = np.full((len(self.grid.times), self.run.system.n), np.nan)
        for start, filtered, _ in self._stretches():
            alive = np.flatnonzero(filtered.ess)
            mean, _ = moments(filtered.x, filtered.weights)
            states[start + alive] = mean[alive]
        reached = ~np.isnan(states[:, 0])
        return Path(self.grid.times[reached], states[reached])

    def measurements_at(self, start: int, end: int) -> slice:
        """Those that the stretch from node `start` up to node `end` uses."""
        first = self.grid.schedule.first
        begin = first[start + 1] if start > 0 else 0
        stop = first[end] if self.measured else first[1]
        return slice(begin, max(begin, stop))

    def advance(self, start: int, last: int, x: Floats, log_weights: Floats, used: slice) -> Filtered:
        """Filter from node `start` to node `last`, with only the measurements that are `used`."""
        whole = self.grid.schedule
        first = whole.first[start : last + 2].clip(used.start, used.stop)
        filtered = bootstrap(
            whole._replace(steps=whole.steps[start:last], first=first),
            self.densities.transition_tape,
            self.densities.measurement_tape,
            self.parameters,
            x[: self.densities.n],
            log_weights,
            tilt=np.zeros(len(log_weights)),
            residual=False,
            rng=self.rng,
        )
        return filtered._replace(x=with_noises(filtered.x, self.run.system, axis=1))

    def _first_particles(self) -> tuple[Floats, Floats]:
        """From the prior; or if few of those meet the first time's measurements, half about where they point."""
        N = self.particles
        from_prior = self.initial.draw(self.settings, self.rng, N)
        x = from_prior
        log_weights = np.full(N, -np.log(N))
        uncertain = self.settings.variance > 0
        if not uncertain.any():
            return x, log_weights
        scale = np.sqrt(self.settings.variance)[:, None]
        for _ in range(AIMS):
            weighed = self.advance(0, 0, x, log_weights, self.measurements_at(0, 1))
            if weighed.is_lost or weighed.ess[0] >= WELL_AIMED * N:
                break
            mean, variance = moments(weighed.x, weighed.weights)
            centre = mean.T
            scale = np.maximum(proposal.WIDER * np.sqrt(variance.T), scale / NARROWS_BY)
            x = from_prior.copy()
            for i in np.flatnonzero(uncertain):
                x[i, N // 2 :] = centre[i] + scale[i] * proposal.draw_standard(self.rng, N - N // 2)
            # Every particle counts as a draw from the even mixture of the two, so no weight can be large.
            log_prior = self.initial.log_density(self.settings, x).sum(axis=0)
            log_aimed = proposal.log_proposal((x - centre) / scale, scale)[uncertain].sum(axis=0)
            log_weights = log_prior - np.logaddexp(log_prior, log_aimed) + np.log(2 / N)
        return x, log_weights

    def _stretches(self) -> Iterator[Stretch]:
        """The whole filter, in pieces that fit in memory. It ends early if every particle is lost."""
        self.rng = np.random.default_rng(SEED)
        x, log_weights = self._first_particles()
        steps = len(self.grid.times) - 1
        length = max(HELD // self.particles, 1)
        for start in range(0, max(steps, 1), length):
            last = min(start + length, steps)
            filtered = self.advance(start, last, x, log_weights, self.measurements_at(start, last + 1))
            yield Stretch(start, filtered, log_weights)
            if filtered.is_lost:
                return
            x = filtered.x[-1]
            log_weights = np.log(filtered.weights[-1])

    def checked_stretches(self) -> Iterator[Stretch]:
        """The same, with an error if the particles are all lost and a warning if they collapse."""
        collapses: set[float] = set()
        for stretch in self._stretches():
            times = self.grid.times[stretch.start : stretch.end]
            ess = stretch.filtered.ess
            if stretch.filtered.is_lost:
                raise ModelError(
                    f"At time {times[ess.argmin()]:.6g} of {self.run.name} every particle was out of bounds, or the "
                    "model was not finite. Check the inputs and initial=."
                )
            collapses.update(times[ess < ALONE])
            yield stretch
        if collapses:
            collapsed = finding(
                Caution.FORECAST_COLLAPSED,
                times=len(collapses),
                experiment=self.run.name,
                time=min(collapses),
                particles=self.particles,
            )
            emit([collapsed])

    def store(self, rows: Ints, x: Floats, weights: Floats, into: Forecast) -> None:
        """Store the moments of particles `x` (rows, n, N) for these of the timeline's times."""
        timeline = self.run.timeline
        # No state is pinned in these densities, so it does not matter which point is the first.
        points = np.column_stack([timeline.points(timeline.times[rows]), np.zeros(len(rows))])
        outputs = self.densities.outputs(self.parameters, points, x.transpose(0, 2, 1)).transpose(0, 2, 1)
        outputs = np.where(weights[:, None] > 0, outputs, 0.0)  # a dropped particle's may be NaN
        alive = weights.any(axis=1, keepdims=True)
        parts = into.states, into.state_variances, into.outputs, into.output_variances
        for part, found in zip(parts, (*moments(x, weights), *moments(outputs, weights))):
            part[rows] = np.where(alive, found, np.nan)

    def predict(self, origin: int, target: int, x: Floats, weights: Floats, into: Forecast) -> tuple[Floats, Floats]:
        """Carry particles from one of the timeline's times to another, with no measurement, and store them there."""
        ahead = self.advance(self.grid.rows[origin], self.grid.rows[target], x, np.log(weights), slice(0, 0))
        self.store(np.array([target]), ahead.x[-1:], ahead.weights[-1:], into)
        return ahead.x[-1], ahead.weights[-1]


@np.errstate(all="ignore")
def forecast(
    problem: Problem, values: Floats, run: int, prior: Prior, steps: int | None, options: Mapping[str, Any]
) -> Forecast:
    """From the measurements up to `steps` of the run's times earlier; with None, from the first only."""
    own = _Filter(problem, values, run, prior, options, measured=steps is not None)
    node_of = own.grid.rows
    count = len(node_of)
    found = Forecast(
        states=np.full((count, problem.system.n), np.nan),
        state_variances=np.full((count, problem.system.n), np.nan),
        outputs=np.full((count, problem.system.m), np.nan),
        output_variances=np.full((count, problem.system.m), np.nan),
    )
    for stretch in own.checked_stretches():
        rows = np.flatnonzero((node_of >= stretch.start) & (node_of < stretch.end))
        nodes = node_of[rows] - stretch.start
        filtered = stretch.filtered
        if steps:
            for row, node in zip(rows.tolist(), nodes):
                if row + steps < count:
                    own.predict(row, row + steps, filtered.x[node], filtered.weights[node], found)
        elif len(rows):
            own.store(rows, filtered.x[nodes], filtered.weights[nodes], found)
    if steps:
        # The first times are too early for any measurement to count, so they come from the prior alone.
        x = own.initial.draw(own.settings, own.rng, own.particles)
        weights = np.full(own.particles, 1 / own.particles)
        for row in range(min(steps, count)):
            x, weights = own.predict(max(row - 1, 0), row, x, weights, found)
    return found


@np.errstate(all="ignore")
def innovations(
    problem: Problem, values: Floats, run: int, prior: Prior, options: Mapping[str, Any], rng: np.random.Generator
) -> Floats:
    """The normal quantile of each measurement in its predictive law, given every measurement before it.

    A censored one gets a random place among those beyond its limit, so that all are standard normal under the model.
    """
    own = _Filter(problem, values, run, prior, options, measured=True)
    observation = own.run.observation
    chances = np.full(len(observation), np.nan)
    for stretch in own.checked_stretches():
        which = np.arange(len(observation))[own.measurements_at(stretch.start, stretch.end)]
        if not len(which):
            continue
        x = stretch.filtered.x[own.grid.nodes[which] - stretch.start].transpose(0, 2, 1)
        weights = _weights_before(own, stretch, which, x)
        # Only a dropped particle gives NaN. It has no weight, but would spoil the sums.
        each = np.nan_to_num(observation.chances(x, own.settings, which))
        chances[which] = (weights * each).sum(axis=1) / weights.sum(axis=1)
    censored = observation.side != 0
    ends = observation.side[censored] > 0  # 0 below a lower limit, and 1 above an upper one
    chances[censored] += (ends - chances[censored]) * rng.random(len(ends))
    return ndtri(chances.clip(SUREST, 1 - SUREST))


def _weights_before(own: _Filter, stretch: Stretch, which: Ints, x: Floats) -> Floats:
    """The particles' weights (measurements, N), up to a factor, just before each of the measurements `which`."""
    filtered = stretch.filtered
    nodes = own.grid.nodes[which] - stretch.start
    carried = np.where(filtered.resampled[:, None], 0.0, np.log(filtered.weights[:-1]))
    log_weights = np.vstack([stretch.first_log_weights, carried])[nodes]
    # Several measurements at one node are taken in turn.
    followers = np.flatnonzero(nodes[1:] == nodes[:-1]) + 1
    log_densities = own.run.observation.log_densities(x[followers - 1], own.settings, which[followers - 1])
    for follower, log_density in zip(followers, log_densities):
        log_weights[follower] = log_weights[follower - 1] + log_density
    dropped = (filtered.weights[nodes] == 0) & ~filtered.x[nodes].any(axis=1)  # the filter sets those to zero
    log_weights[dropped] = -np.inf
    return np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
