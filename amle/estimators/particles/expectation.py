"""The E-step: filter and smooth every experiment, and keep the weighted points of each density.

An initial state with a flat or a wide prior is drawn from a heavy-tailed proposal about its latest smoothed
value, and weighted by prior / proposal. So a flat prior has density 1, as in the other methods.
"""

import copy
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError
from amle.estimators.particles import grid
from amle.estimators.particles.densities import Densities, Density, densities_of, flattened, packed
from amle.filters import particle_smoothing as smoothing
from amle.filters.particle import Cloud, bootstrap, floats_a_particle, moments
from amle.problem.problem import Problem
from amle.statespace.settings import Settings
from amle.symbolic.quantities import count
from amle.symbolic.system import System
from amle.symbolic.tape import evaluate

FEWEST_PARTICLES, MOST_PARTICLES = 10, 100_000
MOST_FOR_PAIRS = 5_000  # for the smoothers whose time grows as the square
MOST_BYTES = 2e9  # of one experiment's particles
FEWEST_PATHS, PARTICLES_A_PATH = 120, 4  # about where more paths and more filters buy the same precision
SLIGHT = 1e-7  # a smoothed weight that is left out of the M-step
ALONE = 2.0  # an effective size below this leaves one particle to stand for the whole law
WIDER = 1.3  # the proposal's scale over the smoothed sd
ADAPTS_BY = 2.0  # the most that one pass may change that scale by, since its own sd is noisy


class Term(NamedTuple):
    """Weighted points of one density. From whole paths, they are in the order (nodes, paths)."""

    run: int
    density: Density
    points: Floats
    weights: Floats
    nodes: Ints


class Expectation(NamedTuple):
    """One pass over the experiments. If a filter lost every particle, `loglik` is minus infinity."""

    loglik: float
    terms: list[Term]
    paths: list[Floats]  # (nodes, paths, n) for each experiment, from the backward smoother
    moments: list[tuple[Floats, Floats]]  # the smoothed mean and variance (nodes, n)
    gains: list[Floats]  # of each node, as in a Cloud
    sizes: list[Floats]
    strayed: list[Floats]


def checked_particles(particles: int, quadratic: str = "") -> int:
    """`quadratic` names a smoother that visits every pair of particles."""
    particles = count(particles, "particles", FEWEST_PARTICLES, MOST_PARTICLES)
    if quadratic and particles > MOST_FOR_PAIRS:
        raise ModelError(
            f"The {quadratic} smoother visits every pair of particles, so its limit is {MOST_FOR_PAIRS:,} of "
            f"them, not {particles:,}. Use fewer, or smoother='backward'."
        )
    return particles


def proposed(rng: np.random.Generator, particles: int) -> tuple[Floats, Floats]:
    """Stratified draws of Student's t with 2 degrees of freedom, and their log density."""
    u = (rng.permutation(particles) + rng.uniform(1e-9, 1 - 1e-9, particles)) / particles
    t = (2 * u - 1) / np.sqrt(2 * u * (1 - u))
    return t, -1.5 * np.log(2 + t**2)


class Track:
    """One experiment's nodes, its latest smoothed path on them, and the proposal for its initial state."""

    def __init__(self, problem: Problem, index: int, known: Floats, path: Floats, spread: Floats) -> None:
        self.problem, self.index, self.run = problem, index, problem.runs[index]
        self.times = grid.coarsest(self.run)
        self.course = grid.course_of(self.run, self.times)
        self.path, self.spread = grid.along(self.times, known, path), spread.copy()

    @property
    def nodes(self) -> Ints:
        """The node of each measurement."""
        return np.repeat(np.arange(len(self.times)), np.diff(self.course.first))

    def regrid(self, densities: Densities, settings: Settings, afresh: bool) -> None:
        """Unless `afresh`, the nodes are kept as long as they nearly do."""
        start, slack = (grid.coarsest(self.run), 1.0) if afresh else (self.times, 1.5)
        times = grid.refined(self.run, densities, packed(settings), start, self.times, self.path, slack)
        if not np.array_equal(times, self.times):
            self.path = grid.along(times, self.times, self.path)
            self.times, self.course = times, grid.course_of(self.run, times)

    def follow(self, mean: Floats, variance: Floats) -> None:
        wanted = WIDER * np.sqrt(variance[0] + (mean[0] - self.path[0]) ** 2 / 2)
        self.path, self.spread = mean, wanted.clip(self.spread / ADAPTS_BY, self.spread * ADAPTS_BY)

    def log_prior(self, settings: Settings, x: Floats) -> Floats:
        """Of each initial state in `x` (n, N): (n, N)."""
        logs = np.zeros(x.shape)
        for i, item in enumerate(self.problem.initials_of(self.index)):
            if (variance := settings.variance[i]) > 0:
                logs[i] = -((x[i] - settings.mean[i]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
            logs[i, (x[i] < item.lower) | (x[i] > item.upper)] = -np.inf
        return logs

    def start(self, settings: Settings, particles: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """The first particles (n, N), their log weights, and the tilt that would make those equal."""
        sd = np.sqrt(settings.variance)
        x = settings.mean[:, None] + sd[:, None] * rng.standard_normal((len(sd), particles))
        steered = self.problem.runs[self.index].initial.flat | (2 * self.spread < sd)
        proposal = np.nan_to_num(self.log_prior(settings, x), neginf=0.0)  # outside the bounds it is not used
        for i in np.flatnonzero(steered):
            t, logs = proposed(rng, particles)
            x[i], proposal[i] = self.path[0, i] + self.spread[i] * t, logs - np.log(self.spread[i])
        ratio = (self.log_prior(settings, x) - proposal).sum(axis=0)
        return x, ratio - np.log(particles), np.nan_to_num(-ratio, posinf=0.0)


class Swarm:
    """The particles of a whole problem. `starts` has, for each run, times and rough states at them."""

    def __init__(
        self, problem: Problem, values: Floats, starts: list[tuple[Floats, Floats]], spread: Floats,
        particles: int, seed: int, residual: bool = False,
    ) -> None:  # fmt: skip
        self.problem, self.particles, self.residual = problem, particles, residual
        self.rng, self.densities = np.random.default_rng(seed), _densities(problem, values)
        self.n_paths = max(FEWEST_PATHS, particles // PARTICLES_A_PATH)
        self.tracks = [Track(problem, k, *start, spread) for k, start in enumerate(starts)]
        for k in range(len(starts)):
            _require_noise(problem.system, problem.settings(values, k))
        self.regrid(values)

    def branch(self) -> "Swarm":
        """A swarm that goes on from here by itself, drawing from the same stream of random numbers."""
        other = copy.copy(self)
        other.tracks = [copy.copy(track) for track in self.tracks]
        return other

    def regrid(self, values: Floats, afresh: bool = True) -> None:
        for track in self.tracks:
            track.regrid(self.densities, self.problem.settings(values, track.index), afresh)
            each = 8 * len(track.times) * floats_a_particle(self.problem.system.n)
            if each * self.particles > MOST_BYTES:
                raise ModelError(
                    f"{self.particles:,} particles at {len(track.times):,} times are over the limit of "
                    f"{MOST_BYTES / 1e9:g} GB. Use at most {int(MOST_BYTES / each):,} particles."
                )

    def follow(self, found: list[tuple[Floats, Floats]]) -> None:
        for track, (mean, variance) in zip(self.tracks, found):
            track.follow(mean, variance)

    def filter(self, track: Track, settings: Settings) -> Cloud:
        R, dof = settings.R.diagonal().copy(), settings.shape.copy()
        tapes = self.densities.law, self.densities.output
        start = track.start(settings, self.particles, self.rng)
        return bootstrap(track.course, *tapes, packed(settings), R, dof, *start, self.residual, self.rng)

    def expect(self, values: Floats, smoother: str) -> Expectation:
        found = Expectation(0.0, [], [], [], [], [], [])
        for track in self.tracks:
            settings = self.problem.settings(values, track.index)
            cloud = self.filter(track, settings)
            if not self.absorb(found, track, settings, cloud, smoother):
                break
        return found._replace(loglik=float(sum(gains.sum() for gains in found.gains)))

    def pilot(self, values: Floats, passes: int) -> tuple[float, float]:
        """Aim the proposals. Gives the log-likelihood, and the share of measured nodes with one particle."""
        flat = any(self.problem.runs[track.index].initial.flat.any() for track in self.tracks)
        for _ in range(passes if flat else 1):
            found = self.expect(values, "backward")._replace(terms=[])
            if not np.isfinite(found.loglik):
                return -np.inf, 1.0
            for track, (mean, variance) in zip(self.tracks, found.moments):
                path = track.path
                track.follow(mean, variance)
                track.path = np.vstack([mean[:1], path[1:]])
        sizes = [size[np.diff(track.course.first) > 0] for track, size in zip(self.tracks, found.sizes)]
        return found.loglik, float(np.mean(np.concatenate(sizes) < ALONE))

    def absorb(self, found: Expectation, track: Track, settings: Settings, cloud: Cloud, smoother: str) -> bool:
        """Smooth `cloud` into `found`, unless its particles were all lost."""
        found.gains.append(cloud.gains)
        found.sizes.append(cloud.size)
        found.strayed.append(cloud.strayed)
        if not cloud.size[-1]:
            return False
        if smoother == "backward":
            paths = smoothing.backward(cloud, self.n_paths, self.rng)
            found.paths.append(paths)
            found.moments.append((paths.mean(axis=1), paths.var(axis=1)))
            found.terms.extend(self.terms_of(track, settings, paths))
            return True
        # The paper's resampling shuffles the particles, so its pairs (i, i) are pairs at random.
        shifts = self.rng.integers(self.particles, size=len(cloud.laws)) if smoother == "diagonal" else None
        pairs, x = smoothing.pairwise(cloud, shifts), cloud.x.transpose(0, 2, 1)
        steps = x[:-1], pairs.following.transpose(0, 2, 1), pairs.weights[:-1]
        if shifts is not None:
            partners = (np.arange(self.particles) + shifts[:, None]) % self.particles
            chances = np.nan_to_num(pairs.diagonal / pairs.diagonal.sum(axis=1, keepdims=True))
            steps = np.take_along_axis(x[:-1], partners[..., None], axis=1), x[1:], chances
        found.moments.append(moments(cloud.x, pairs.weights))
        found.terms.extend(self._terms(track, settings, x, pairs.weights, *steps))
        return True

    def terms_of(self, track: Track, settings: Settings, paths: Floats) -> list[Term]:
        even = np.full(paths.shape[:2], 1 / paths.shape[1])
        return self._terms(track, settings, paths, even, paths[:-1], paths[1:], even[1:])

    def outputs(self, track: Track, settings: Settings, x: Floats) -> Floats:
        """What each measurement would be without noise (M, P), for states `x` (nodes, P, n)."""
        every = outputs_at(self.densities, packed(settings), track.course.points, x[track.nodes])
        return every[np.arange(len(every)), :, track.course.output]

    def precisions(self, track: Track, settings: Settings, x: Floats) -> Floats:
        """E[lam] of each measurement (M, P) given the states `x`; it is 1 for Gaussian noise."""
        dof, R = (part[track.course.output, None] for part in (settings.shape, settings.R.diagonal()))
        if not dof.any():
            return np.ones((len(dof), x.shape[1]))
        squares = (track.course.y[:, None] - self.outputs(track, settings, x)) ** 2 / R
        return np.where(dof > 0, (dof + 1) / (dof + squares), 1.0)

    def _terms(
        self, track: Track, settings: Settings, x: Floats, weights: Floats, before: Floats, after: Floats,
        chances: Floats,
    ) -> list[Term]:  # fmt: skip
        """`x` (nodes, P, n) has `weights`; each step from `before` to `after` has one of `chances`."""
        course, nodes, n = track.course, track.nodes, x.shape[2]
        terms = []

        def add(density: Density, rows: Floats, states: Floats, shares: Floats, where: Ints) -> Mask:
            """Each of `rows` with each of its `states` that has any weight to speak of."""
            kept = shares >= SLIGHT
            points = rows.repeat(kept.sum(axis=1), axis=0)
            _put(points[:, : states.shape[2]], states, kept)
            terms.append(Term(track.index, density, points, shares[kept], where))
            return kept

        steps = np.hstack([course.steps, np.zeros((len(before), n + n * (n + 1) // 2))])
        kept = add(self.densities.step, steps, before, chances, np.arange(len(steps)))
        _put(terms[0].points[:, course.steps.shape[1] :], after, kept)
        for j, density in enumerate(self.densities.measurements):
            own = course.output == j
            rows = np.column_stack([course.points, course.y])[own]
            add(density, rows, x[nodes[own]], weights[nodes[own]], nodes[own])
        for i in np.flatnonzero(settings.variance > 0):
            start = x[:1, :, i : i + 1]
            add(self.densities.initials[i], np.zeros((1, 1)), start, weights[:1], np.zeros(1, dtype=int))
        return [term for term in terms if len(term.density.columns) and len(term.nodes)]


def _put(columns: Floats, parts: Floats, kept: Mask) -> None:
    """Copy the `kept` rows of `parts` (K, P, .), one column at a time to save memory."""
    for a in range(parts.shape[2]):
        columns[:, a] = parts[..., a][kept]


def _require_noise(system: System, settings: Settings) -> None:
    """Within a step of a continuous model, noise spreads to the states that a noisy one drives."""
    reached = settings.Q.diagonal() > 0
    for _ in range(0 if system.discrete else system.n):
        reached = reached | system.equations.state_pattern[:, reached].any(axis=1)
    for i in np.flatnonzero(~reached):
        raise ModelError(
            f"No disturbance reaches state {system.state_names[i]!r}, and a particle smoother needs one on "
            "every state. Give its noise a positive value or guess, or use method='laplace', which takes "
            "exact equations."
        )
    for j in np.flatnonzero(settings.R.diagonal() == 0):
        raise ModelError(
            f"The variance of {system.output_names[j]!r} is zero, and no particle can hit an exact "
            "measurement. Give it a positive value or guess, or use method='laplace'."
        )


def outputs_at(densities: Densities, settings: Floats, points: Floats, x: Floats) -> Floats:
    """Every output (K, P, m) at each of `points` (K, .), for each of its states in `x` (K, P, n)."""
    every = points.repeat(x.shape[1], axis=0)
    every[:, : x.shape[2]] = x.reshape(-1, x.shape[2])
    return evaluate(densities.output, every, settings).reshape(*x.shape[:2], densities.system.m)


def _densities(problem: Problem, values: Floats) -> Densities:
    """What the unknowns move is read from the model's structure, since a slope may vanish at the guesses."""
    system = problem.system
    slopes = [problem.slopes(problem.settings(values, k), k) for k in range(len(problem.runs))]
    moved = np.any([flattened(own)[:, problem.free] != 0 for own in slopes], axis=(0, 2))
    p, n, m = system.p, system.n, system.m
    moved[p : p + 3 * n + m] |= system.setup.theta_pattern[:, moved[:p]].any(axis=1)
    pinned = moved[p + n + m :][:n] & [item.fixed and item.prior is None for item in problem.initials_of(0)]
    return densities_of(system, tuple(np.flatnonzero(moved).tolist()), tuple(np.flatnonzero(pinned).tolist()))
