"""The E-step: filter and smooth every experiment.

Each pass leaves a smoothed path, by which the next one places its nodes and aims its first particles.
"""

import copy

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.particles import proposal
from amle.estimators.particles.balances import Balances, balances_of
from amle.estimators.particles.densities import Densities, censored_outputs, densities_of, flattened, with_noises
from amle.estimators.particles.expectation import ALONE, Expectation, from_diagonal, from_pairs, from_paths, terms_of
from amle.estimators.particles.grid import SLACK, Grid, Path
from amle.estimators.particles.observability import Unobserved
from amle.estimators.particles.requirements import require_density, require_memory, require_noise
from amle.filters.particle import Filtered, bootstrap, moments
from amle.filters.particle_smoothing import backward, pairwise
from amle.problem.problem import Problem
from amle.statespace.run import Run
from amle.statespace.settings import Settings

# The backward smoother's paths: about where more paths and more filters buy the same precision.
FEWEST_PATHS = 120
PARTICLES_A_PATH = 4
ADAPTS_BY = 2.0  # the most that one pass may change the proposal's scale by, since its own sd is noisy
PILOTS = 4  # passes that aim the proposal for a flat initial state, before anything is judged


class SampledRun:
    """Run number `index`: its nodes, its latest smoothed `states` on them, and the scale of its first particles."""

    def __init__(self, run: Run, index: int, rough: Path, scale: Floats) -> None:
        self.run = run
        self.index = index
        self.grid = Grid(run)
        self.states = rough.at(self.grid.times)
        self.proposal_scale = scale.copy()
        self.unobserved = Unobserved.nothing(run)

    def points(self) -> Floats:
        """The model's point at each node, with no noise."""
        n = self.run.system.n - self.run.system.noises
        points = self.run.timeline.points(self.grid.times)
        points[:, :n] = self.states[:, :n]
        return points

    def regrid(self, densities: Densities, settings: Settings, afresh: bool) -> None:
        """Unless `afresh`, the nodes are kept as long as they nearly do."""
        path = Path(self.grid.times, self.states)
        parameters = densities.parameters(settings)
        if afresh:
            grid = Grid(self.run).refined(densities, parameters, path)
        else:
            grid = self.grid.refined(densities, parameters, path, SLACK)
        if not np.array_equal(grid.times, path.times):
            self.grid = grid
            self.states = path.at(grid.times)

    def adapt(self, mean: Floats, variance: Floats) -> None:
        """Take these smoothed moments (nodes, n) as the latest. While the start moves, its proposal stays wide."""
        shift = mean[0] - self.states[0]
        wanted = proposal.WIDER * np.sqrt(variance[0] + shift**2 / 2)
        self.proposal_scale = wanted.clip(self.proposal_scale / ADAPTS_BY, self.proposal_scale * ADAPTS_BY)
        self.states = mean


class Sampler:
    """The particles of a whole problem. It starts from a `rough` path for each run, whose states have this `scale`."""

    def __init__(
        self,
        problem: Problem,
        values: Floats,
        rough: list[Path],
        scale: Floats,
        particles: int,
        seed: int,
        residual: bool = False,
    ) -> None:
        self.problem = problem
        self.particles = particles
        self.n_paths = max(FEWEST_PATHS, particles // PARTICLES_A_PATH)
        self.residual = residual
        self.rng = np.random.default_rng(seed)
        self.experiments = [SampledRun(problem.runs[k], k, path, scale) for k, path in enumerate(rough)]
        for experiment in self.experiments:
            require_noise(experiment.run, problem.settings(values, experiment.index))
        balances = balances_of(problem, values, [own.points() for own in self.experiments], scale)
        if balances.dependent and problem.system.parts.jumps:
            raise ModelError("Particles cannot follow a conserved total through a jump. Use method='laplace'.")
        self.densities = _densities(problem, values, balances)
        if problem.system.noises:
            for own in self.experiments:
                # A noise may vanish where a rough path touches zero, and yet be there for nearly every particle.
                x = (np.maximum(own.states, 0) + scale)[:, : self.densities.n]
                require_density(own.grid, self.densities, problem.settings(values, own.index), x)
        self.regrid(values)

    def branch(self) -> "Sampler":
        """A sampler that goes on from here by itself, drawing from the same stream of random numbers."""
        other = copy.copy(self)
        other.experiments = [copy.copy(experiment) for experiment in self.experiments]
        return other

    def regrid(self, values: Floats, afresh: bool = True) -> None:
        for experiment in self.experiments:
            experiment.regrid(self.densities, self.problem.settings(values, experiment.index), afresh)
            require_memory(self.particles, len(experiment.grid.times), self.densities.n)

    def adapt(self, smoothed: list[tuple[Floats, Floats]]) -> None:
        for experiment, (mean, variance) in zip(self.experiments, smoothed):
            experiment.adapt(mean, variance)

    def expect(self, values: Floats, smoother: str) -> Expectation:
        """One pass over the experiments."""
        found = Expectation()
        for experiment in self.experiments:
            settings = self.problem.settings(values, experiment.index)
            filtered = self.filter(experiment, settings)
            self.smooth_into(found, experiment, settings, filtered, smoother)
            if filtered.is_lost:
                break
        return found

    def passes(self, values: Floats, wanted: int) -> list[Expectation]:
        """Passes of the backward smoother, without their terms. There are fewer if time runs out, but at least one."""
        found: list[Expectation] = []
        while len(found) < wanted and not (found and watch.time_is_up()):
            found.append(self.expect(values, "backward"))
            found[-1].drop_terms()
        return found

    def filter(self, experiment: SampledRun, settings: Settings) -> Filtered:
        watch.still_working()
        first = proposal.first_particles(
            experiment.run.initial,
            settings,
            experiment.states[0],
            experiment.proposal_scale,
            experiment.unobserved.held,
            self.particles,
            self.rng,
        )
        return bootstrap(
            experiment.grid.schedule,
            self.densities.transition_tape,
            self.densities.measurement_tape,
            self.densities.parameters(settings),
            first.x[: self.densities.n],
            first.log_weights,
            first.tilt,
            self.residual,
            self.rng,
        )

    def smooth_into(
        self, found: Expectation, experiment: SampledRun, settings: Settings, filtered: Filtered, smoother: str
    ) -> None:
        """Add one experiment to `found`. If its particles were all lost, there is only the filter's record to add."""
        found.logliks.append(filtered.logliks)
        found.ess.append(filtered.ess)
        found.strayed.append(filtered.strayed)
        if filtered.is_lost:
            return
        system = self.problem.system
        if smoother == "backward":
            paths = backward(filtered, self.n_paths, self.rng)
            smoothed = from_paths(paths)
            found.paths.append(with_noises(paths, system))
            mean = paths.mean(axis=1)
            variance = paths.var(axis=1)
        else:
            if smoother == "diagonal":
                # The paper's resampling shuffles the particles, so its pairs (i, i) are pairs at random.
                shifts = self.rng.integers(self.particles, size=len(filtered.transitions))
                smoothed = from_diagonal(filtered.x, pairwise(filtered, shifts), shifts)
            else:
                smoothed = from_pairs(filtered.x, pairwise(filtered))
            mean, variance = moments(filtered.x, smoothed.weights)
        found.moments.append((with_noises(mean, system), with_noises(variance, system)))
        found.terms += terms_of(experiment.index, experiment.grid, self.densities, settings, smoothed)

    def pilot(self, values: Floats) -> tuple[float, float]:
        """Aim the proposals. Gives the log-likelihood, and the share of measured nodes with one particle left."""
        any_flat = any(run.initial.flat.any() for run in self.problem.runs)
        passes = PILOTS if any_flat else 1
        for _ in range(passes):
            found = self.expect(values, "backward")
            found.drop_terms()
            if not np.isfinite(found.loglik):
                return -np.inf, 1.0
            for experiment, (mean, variance) in zip(self.experiments, found.moments):
                # Only the start moves. These particles may have lost the data, which the rough path follows.
                rough = experiment.states
                experiment.adapt(mean, variance)
                experiment.states = np.vstack([mean[:1], rough[1:]])
            if watch.time_is_up():
                break
        measured = [ess[np.unique(own.grid.nodes)] for own, ess in zip(self.experiments, found.ess)]
        return found.loglik, float(np.mean(np.concatenate(measured) < ALONE))

    def precisions(self, experiment: SampledRun, settings: Settings, x: Floats) -> Floats:
        """The weight that each measurement deserves (M, P), given the states `x` (nodes, P, n)."""
        observation = experiment.run.observation
        if not observation.heavy_tailed.any():  # no weight depends on the states, so spare the predictions
            return np.ones((len(observation), x.shape[1]))
        return observation.precisions(x[experiment.grid.nodes], settings)


def _densities(problem: Problem, values: Floats, balances: Balances) -> Densities:
    """The model's densities, with slopes in just those settings that the unknowns move."""
    system = problem.system
    slopes = [problem.slopes(problem.settings(values, k), k) for k in range(len(problem.runs))]
    moved = np.any([flattened(own)[:, problem.free] != 0 for own in slopes], axis=(0, 2))
    # What is tied to a parameter is read from the model's structure, since a slope may vanish at the guesses.
    theta_moved = moved[: system.p]
    setup_moved = moved[system.p : system.p + system.setup.size]  # a view, in the order of `system.setup`
    setup_moved |= system.setup.theta_pattern[:, theta_moved].any(axis=1)
    initial = problem.runs[0].initial
    pinned = setup_moved[system.setup_rows.mean] & initial.known & ~initial.is_held  # as declared, so in every run
    active = tuple(np.flatnonzero(moved).tolist())
    return densities_of(
        system, active, tuple(np.flatnonzero(pinned).tolist()), censored_outputs(problem.runs), balances
    )
