"""The course that one planned experiment is predicted to take: its path without disturbances, on enough knots."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import Table
from amle.filters import kalman
from amle.filters.batched import mixed, product
from amle.planning.noise import stand_in_variances
from amle.problem.placement import Layout, Placement
from amle.problem.problem import Problem
from amle.splines.integration import free_path
from amle.splines.iterate import scale_of
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh, knot_states
from amle.splines.mesh_errors import estimate_errors
from amle.splines.refinement import ROUNDS, SEEN
from amle.statespace.run import Run
from amle.statespace.settings import Settings

MOST_KNOTS = 5000  # beyond the rows' own
# Beyond the last row, where a sample may move to, each interval is this much longer than the one before.
WIDENING = 1.25


class NoCourse(Exception):
    """The equations cannot be followed through this plan."""


class Scenario(NamedTuple):
    """What is taken to be true: a problem's values, and each experiment's start (NaN where the model gives it)."""

    values: Floats
    starts: list[Floats]


class Trial:
    """Experiment number `index` of a problem, run by another `table` in one scenario."""

    def __init__(self, problem: Problem, index: int, table: Table, scenario: Scenario) -> None:
        usual = problem.runs[index]
        run = Run(problem.system, table, usual.initial, usual.transition.is_disturbed)
        self.placement = Placement(
            Layout(problem.system), problem.quantities, run, np.flatnonzero(problem.acts_on(index))
        )
        self.values = scenario.values
        self.settings = self.placement.settings(self.values)
        self.run = run.placed(self.settings.theta)
        self.given_start = scenario.starts[index]
        self.free: Ints = problem.free

    def start(self, mean: Floats) -> Floats:
        return np.where(np.isnan(self.given_start), mean, self.given_start)

    def course(self, like: "Course | None" = None) -> "Course":
        """On the knots of `like`, so that the two differ smoothly; failing that, on the integrator's own."""
        x0 = self.start(self.settings.mean)
        if not np.isfinite(x0).all():
            raise NoCourse
        if like is not None:
            mesh = Mesh(self.run, self._knots_among(like.lasting_knots))
            is_alike = mesh.K == like.mesh.K
            shape = like.path if is_alike else np.zeros((mesh.K, *like.path.shape[1:]))
            path = mesh.undisturbed_path(self.settings.theta, x0, shape, like.scale)
            if path is not None:
                return Course(self, mesh, path, like.scale)
        size = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
        found = free_path(self.run, self.settings.theta, x0, size)
        if found is None:
            raise NoCourse
        return Course(self, *found, scale_of([found[1]], size))

    def _knots_among(self, knots: Floats) -> Floats:
        breaks = self.run.timeline.breaks
        return self.run.timeline.with_times(knots[(knots > breaks[0]) & (knots < breaks[-1])])


class Course:
    """`scale` (n,) is how far each state moves."""

    def __init__(self, trial: Trial, mesh: Mesh, path: Floats, scale: Floats) -> None:
        self.trial = trial
        self.mesh = mesh
        self.path = path
        self.scale = scale

    @cached_property
    def linear(self) -> Linearised:
        """The chain about this path, with a Gaussian error in place of each measurement's own."""
        run = self.trial.run
        settings = self.trial.settings
        observation = run.observation
        weights = np.ones(len(observation))
        if observation.has_any_site:
            points = self.mesh.measured_points(knot_states(self.path))
            predicted = observation.predicted(points[:, : run.system.n], settings.theta)
            variances = stand_in_variances(observation, points, settings)
            if np.any(observation.is_logarithmic & (predicted < 0)):
                raise NoCourse
            # The logarithm of a zero, such as a product's at the start, is no measurement at all.
            on_own_scale = variances * np.where(observation.is_logarithmic, predicted**2, 1.0)
            on_own_scale[observation.is_logarithmic & (predicted == 0)] = 1e200
            weights = np.where(variances > 0, observation.variances(settings) / on_own_scale, 1.0)
        start = run.initial.about(self.path[0, 0], self.scale)
        return Linearised(self.mesh, settings, self.path, self.scale, start, weights)

    @property
    def is_random(self) -> bool:
        """Whether a disturbance, an uncertain start or a random effect would make the true path differ."""
        settings = self.trial.settings
        return bool(settings.Q.any() or settings.variance.any())

    def path_slopes(self, slopes: Settings) -> Floats:
        """How the path (K, d+1, n, q) moves along q directions in the settings."""
        steps = self.linear.steps
        defects = mixed(self.linear.sensitivities[0], slopes.theta)
        start = np.where(np.isnan(self.trial.given_start)[:, None], slopes.mean, 0.0)
        at_knots = steps.forward(np.concatenate([start[None], -steps.at_ends(defects)]))[:-1]
        later = steps.inside(-defects, at_knots)
        return np.concatenate([at_knots[:, None], later], axis=1)

    def scatter(self) -> dict[str, Floats]:
        """To first order, the sd (K+1,) at each knot of the true states, algebraic variables and outputs."""
        system = self.mesh.system
        n = len(self.scale)
        first = np.zeros(self.mesh.K + 2, dtype=np.int64)
        P0 = self.start_covariance(self.trial.settings)
        chain = self.linear.kalman
        P = kalman.factor(chain.A, chain.W, P0, first, np.zeros((0, n)), np.zeros(0))[0]
        points = self.mesh.run.timeline.points(self.mesh.knots)
        points[:, :n] = knot_states(self.path)
        variances: dict[str, Floats] = {}
        for names, field in ((system.output_names, system.output), (system.algebraic_names, system.algebraic)):
            if names:
                slopes = field.slopes(points, self.trial.settings.theta)[1]
                variances |= dict(zip(names, (product(slopes, P) * slopes).sum(axis=2).T))
        variances |= dict(zip(system.shown_names, np.einsum("kaa->ak", P)))
        return {name: np.sqrt(variance.clip(0)) for name, variance in variances.items()}

    def start_covariance(self, settings: Settings) -> Floats:
        """A state with a flat prior has none: it is an unknown number, like a parameter."""
        return self.trial.run.initial.about(self.path[0, 0], np.zeros(len(self.scale))).covariance(settings)

    @cached_property
    def lasting_knots(self) -> Floats:
        """The knots, and more beyond them for a plan that lasts longer."""
        first_step = self.mesh.h[-3:].max()
        return np.append(self.mesh.knots, self.mesh.knots[-1] + first_step * np.cumsum(WIDENING ** np.arange(60)))

    def halved(self, which: np.ndarray | bool = True) -> "Course":
        """With the intervals `which` cut in two; the course itself if there is no room for that."""
        mesh = self.mesh
        is_cut = which & (mesh.h > 1e3 * np.spacing(np.abs(mesh.knots[1:])))
        is_crowded = mesh.K + is_cut.sum() > MOST_KNOTS + 16 * len(mesh.run.timeline.breaks)
        if mesh.system.discrete or is_crowded or not is_cut.any():
            return self
        finer = Mesh(mesh.run, np.union1d(mesh.knots, (mesh.knots[:-1] + mesh.h / 2)[is_cut]))
        shape = mesh.carry_over(self.path, finer)
        x0 = self.trial.start(self.trial.settings.mean)
        path = finer.undisturbed_path(self.trial.settings.theta, x0, shape, self.scale)
        if path is None:
            raise NoCourse
        return Course(self.trial, finer, path, scale_of([path], self.scale))

    def refined(self, looseness: float = 1.0) -> "Course":
        """On knots whose errors are within `looseness` times those that a fit allows."""
        course = self
        for _ in range(0 if self.mesh.system.discrete else ROUNDS):
            errors = estimate_errors(course.linear, smoothing=False)
            finer = course.halved((errors.own > looseness) | (errors.seen > looseness * SEEN))
            if finer is course:
                break
            course = finer
        return course

    def traced(self, per_interval: int) -> tuple[Floats, dict[str, Floats]]:
        """The times (K, per_interval) across each interval, and every named variable at those."""
        mesh = self.mesh
        system = mesh.system
        theta = self.trial.settings.theta
        # A discrete model has nothing between its steps.
        along = np.linspace(0, 1, per_interval).round(0 if system.discrete else 15)
        times = (mesh.knots[:-1, None] + np.diff(mesh.knots)[:, None] * along).clip(max=mesh.knots[1:, None])
        states = mesh.values(self.path, times.ravel(), np.arange(mesh.K).repeat(per_interval))
        states = states.reshape(mesh.K, per_interval, -1)
        states[mesh.is_jump] = self.path[mesh.is_jump, :1]
        states[:, -1] = self.path[:, -1]
        inside = times.copy()  # an interval's end is seen before the inputs step there, but for the very last
        inside[:-1] = np.maximum(np.minimum(times, np.nextafter(mesh.knots[1:, None], -np.inf)), times[:, :1])[:-1]
        points = mesh.run.timeline.points(inside.ravel())
        points[:, : system.n] = states.reshape(-1, system.n)
        found = dict(zip(system.input_names, points[:, system.n :].T))
        found |= dict(zip(system.output_names, system.output(points, theta).T))
        if system.algebraic_names:
            found |= dict(zip(system.algebraic_names, system.algebraic(points, theta).T))
        found |= dict(zip(system.shown_names, points.T))
        return times, {name: values.reshape(times.shape) for name, values in found.items()}
