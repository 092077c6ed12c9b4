"""The engines of the methods that linearise the model about a path, and so work with one Kalman chain."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np

from amle import solvers
from amle.arrays import Floats, Ints
from amle.errors import AmleError
from amle.estimators.engine import NO_PROFILES, Disturbances, Engine, nearest
from amle.estimators.forecast import Forecast, NewData
from amle.estimators.gaussian import batches
from amle.estimators.gaussian.forecast import forecasts
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace, Likelihood
from amle.estimators.gaussian.profiles import Profiler
from amle.estimators.gaussian.regression import Regression
from amle.estimators.gaussian.states import smoothed_states
from amle.estimators.solution import Solution, StatePath
from amle.splines.causal import quantile_residuals
from amle.splines.integration import path_through
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh
from amle.splines.propagation import with_first_variances
from amle.splines.refinement import with_knots
from amle.splines.start import begin, settle
from amle.statespace.run import Run

# A path that is found again is the fitted one if its log-likelihood is this close; a new mesh explains as much.
SAME_LOGLIK = 0.05
# On new data, the sd of an unknown initial state that the first row measures, over its range in the fit. It is so
# wide that the measurement decides.
MEASURED_START_SPREAD = 100.0
# A parabola falls by a half over one standard error. Within this factor of that, the error is right to a factor of two.
PARABOLIC = 4.0


class GaussianEngine(Engine):
    estimates_are_the_maximum = True  # of `likelihood`

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The one that the fit reports."""

    def point(self, wanted: str) -> Iterate:
        """The solved inner problem at the estimates. A loaded fit has to find it again, and then keeps it."""
        self.solution.require_convergence(wanted)
        if self.solution.point is None:
            self.solution.point = self._found_again(wanted)
        return self.solution.point

    def _found_again(self, wanted: str) -> Iterate:
        likelihood = self.likelihood()
        candidates = []
        for start in (path_of, _path_from_the_data):
            point = solved(likelihood, start(self.solution))
            if point.failure:
                continue
            if self._is_the_fitted(point):
                return point
            candidates.append(point)
        if not candidates:
            raise AmleError(f"The fitted path could not be found again, so there are no {wanted}. Fit afresh.")
        return min(candidates, key=self._loglik_gap)

    def _is_the_fitted(self, point: Iterate) -> bool:
        return self._loglik_gap(point) < SAME_LOGLIK

    def _loglik_gap(self, point: Iterate) -> float:
        return abs(self.likelihood().loglik(point) - self.solution.loglik)

    def states_at(self, times: list[Floats]) -> list[StatePath]:
        """The new times become knots, since a spline alone understates the variance between its knots."""
        if not self.has_states_between_rows:
            return super().states_at(times)
        point = self.point("states")
        knots = [_snapped(mesh.knots, own) for mesh, own in zip(point.meshes, times)]
        point = solved(self.likelihood(), with_knots(point, knots))
        if point.failure:
            raise AmleError(f"The states could not be found at those times. {point.failure}")
        return [self._states_on_knots(point, run, knots[run], times[run]) for run in range(len(times))]

    def _states_on_knots(self, point: Iterate, run: int, knots: Floats, times: Floats) -> StatePath:
        no_flat_directions = np.zeros((len(self.solution.problem.names), 0))
        at_knots, _ = smoothed_states(point, run, self.solution.value_root(), no_flat_directions)
        path = at_knots.picked(np.searchsorted(point.meshes[run].knots, knots), times)
        # A state that the fit found to be undetermined at the next row is so here too.
        fitted = self.solution.states[run]
        following = fitted.picked(np.searchsorted(fitted.times, knots))
        for sd, fitted_sd in ((path.sd, following.sd), (path.algebraic_sd, following.algebraic_sd)):
            if sd is not None and fitted_sd is not None:
                sd[np.isinf(fitted_sd)] = np.inf
        return path

    def innovations(self) -> list[Floats]:
        rng = np.random.default_rng(self.solution.seed)
        return [quantile_residuals(linear, rng) for linear in self.point("residuals").linear]

    def disturbances(self) -> list[Disturbances]:
        return [_disturbances(linear) for linear in self.point("disturbances").linear]

    def variation(self) -> list[Floats]:
        return [batches.variation(linear) for linear in self.point("division of the variation").linear]

    def parameter_information(self, parameters: Ints) -> Floats:
        return self.point("estimability").information(parameters, variances=False)[0]

    def forecasts(self, new: NewData, steps: int | None, directions: Floats) -> list[Forecast]:
        return forecasts(new, self.solution.state_scale(), steps, directions)

    def _start_spread(self, run: Run, centre: Floats) -> Floats:
        spread = super()._start_spread(run, centre)
        measured_first = run.observation.output[run.observation.node == 0]
        for output, state in run.system.direct_outputs:
            if output in measured_first:
                spread[state] = MEASURED_START_SPREAD
        return spread

    def profiler(self, initial_state: str | None = None) -> Profiler:
        solution = self.solution
        if solution.problem.has_covariances:  # a straight line would leave the positive definite matrices
            raise AmleError(NO_PROFILES)
        point = self.point("profiles")
        if initial_state is not None:
            problem = solution.problem.with_initial_as_value(initial_state)
            values = np.append(point.values, solution.estimates[solution.place_of(initial_state)])
            meshes = [Mesh(run, mesh.knots) for run, mesh in zip(problem.runs, point.meshes)]
            point = point.changed(problem=problem, values=values, meshes=meshes)
        return Profiler(solution, self.likelihood(), point, self.estimates_are_the_maximum)

    def regression(self, parameters: Ints, pressure: Floats) -> Regression:
        point = self.point("calibrated intervals")
        return Regression(point if self.likelihood().smooths else point.smoothed(), parameters, pressure)

    def is_parabolic_along(self, direction: Floats) -> bool:
        likelihood = self.likelihood()
        point = self.point("standard errors")
        # It goes as far as the bounds allow.
        room = np.where(direction > 0, point.problem.upper, point.problem.lower) - point.values
        share = np.min(room[direction != 0] / direction[direction != 0], initial=1.0)
        step = share * direction
        moved = likelihood.at(point.values + step, point)
        fall = (likelihood.gradient(point) @ step - likelihood.gain(point, moved)) / share**2
        return bool(0.5 / PARABOLIC < fall < 0.5 * PARABOLIC)

    def highest_loglik(self) -> float:
        if self.estimates_are_the_maximum:
            return self.solution.loglik
        return self.likelihood().loglik(self.profiler().best)


class LaplaceEngine(GaussianEngine):
    """Linearises about the most likely path."""

    def likelihood(self) -> Likelihood:
        if self.solution.problem.has_state_bounds:
            return Laplace(solvers.load("gauss-newton"))  # this back end honours them
        return Laplace()

    @property
    def approximation(self) -> Hashable:
        return Laplace

    def refit_options(self) -> dict[str, Any]:
        return super().refit_options() | {"solver": "gauss-newton"}  # the same answers as IPOPT's, sooner


class AmleEngine(LaplaceEngine):
    """The amle method reports the Laplace likelihood, but maximises it without its determinant."""

    estimates_are_the_maximum = False


class KalmanEngine(GaussianEngine):
    """Linearises about the extended Kalman filter's own path."""

    @property
    def integrates_initial_states(self) -> bool:
        return self.solution.options.get("initial", "flat") == "flat"

    def likelihood(self) -> Likelihood:
        return ExtendedKalman(self.integrates_initial_states)

    @property
    def approximation(self) -> Hashable:
        return ExtendedKalman, self.integrates_initial_states


def solved(likelihood: Likelihood, start: Iterate) -> Iterate:
    """The point at the values of `start`, on meshes that are fine enough; or else its failure."""
    point = likelihood.solve(start)
    return point if point.failure else likelihood.adapt(point)


def path_of(solution: Solution) -> Iterate:
    """A path through the fitted states, from which a likelihood can solve."""
    problem = solution.problem
    scale = solution.state_scale()
    meshes = []
    paths = []
    for k, (run, fitted) in enumerate(zip(problem.runs, solution.states)):
        anchors = np.stack([np.interp(run.timeline.breaks, fitted.times, state) for state in fitted.mean.T], axis=1)
        mesh, path = path_through(run, problem.settings(solution.values, k).theta, anchors[0], anchors, scale)
        meshes.append(mesh)
        paths.append(path)
    return with_first_variances(Iterate(problem, solution.values, meshes, paths, solution.weights, scale))


def _path_from_the_data(solution: Solution) -> Iterate:
    """The path with which a fit would begin if its guesses were the estimates."""
    no_parameters = solution.problem.free[:0]
    point = settle(begin(solution.problem_at_estimates()), no_parameters)
    return with_first_variances(point.changed(problem=solution.problem, weights=solution.weights))


def _snapped(knots: Floats, times: Floats) -> Floats:
    """A time within rounding of a knot is that knot, since an interval of no length cannot be solved."""
    closest = knots[nearest(knots, times)]
    is_that_knot = (np.abs(times - closest) <= 1e-12 * np.abs(knots).max()) & ~np.isin(times, knots)
    return np.where(is_that_knot, closest, times).clip(knots[0], knots[-1])


def _disturbances(linear: Linearised) -> Disturbances:
    mesh = linear.mesh
    chain = linear.kalman
    added = mesh.scheme.weights @ linear.disturbance(linear.correction.multipliers)
    system = linear.system
    if system.noises:  # what a state gains from them is its own disturbance too
        stages = mesh.at_stages(linear.path + linear.correction.path)[..., -system.noises :]
        factors = system.noise_factors(linear.steps.points, linear.settings.theta).reshape(mesh.K, mesh.d, linear.n, -1)
        added += np.einsum("k,j,kjac,kjc->ka", mesh.h, mesh.scheme.weights, factors, stages)
    elapsed = np.add.reduceat(mesh.h, mesh.rows[:-1])
    rate = np.add.reduceat(added, mesh.rows[:-1]) / np.where(elapsed > 0, elapsed, np.inf)[:, None]
    # The smoother's r is the score for a jump in the state, and N its variance (de Jong and Penzer's test). Flat
    # initial states explain a part of that variance; where they explain it all, there is no test.
    whole = np.einsum("kaa->ka", chain.N)
    variance = whole - (chain.shifts.r**2).sum(axis=2)
    z = chain.smoothed.r / np.sqrt(np.where(variance > 1e-9 * whole, variance, np.nan))
    return Disturbances(rate, z[mesh.rows[1:], : linear.n])
