"""The estimated variances as variables to average over: which they are, their coordinates and their prior.

Where an intensity is estimated, the prior is flat in the square root of every variance, so that one estimated at zero
may well be larger. Otherwise it is also divided by the sd of each output's innovations. With no disturbances that is
the usual 1 / sd, which gives Student's t with n - p degrees of freedom. With known ones it stays finite at zero.
"""

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.estimators.solution import Solution
from amle.problem.problem import Problem
from amle.statespace.settings import root_of

FARTHEST = 25.0  # in a coordinate, from the first centre. It ends the integral where the data set no limit.
WIDEST_START = 1.5  # the sd of a coordinate in the first round


def parameter_roles(problem: Problem) -> tuple[Mask, Mask]:
    """Which of the values are parameters that move the predictions, and which are parameters that move a variance."""
    in_means, in_variances = problem.system.parameter_roles

    def among_values(marked: Mask) -> Mask:
        return np.array([x.kind == "parameter" and marked[x.place[0]] for x in problem.quantities], dtype=bool)

    return among_values(in_means), among_values(in_variances)


def estimated_variances(solution: Solution) -> Ints:
    """The free variances, and the parameters that only set variances, except those that the data cannot see."""
    problem = solution.problem
    in_means, in_variances = parameter_roles(problem)
    found = []
    for i in problem.free:
        item = problem.quantities[i]
        is_seen = item.name not in solution.notes or item.name in solution.edges
        if is_seen and (item.is_variance or (in_variances[i] and not in_means[i])):
            found.append(i)
    return np.array(found, dtype=np.int64)


class Variances:
    """The values at `indices`. A coordinate is the logarithm of the distance from the lower bound.

    Between two bounds it is the log of the odds. With no lower bound it is an inverse hyperbolic sine.
    """

    def __init__(self, solution: Solution, indices: Ints) -> None:
        problem = solution.problem
        self._problem = problem
        self.fitted = solution.values
        self.indices = indices
        self.names = [problem.names[i] for i in indices]
        self.places = np.array([solution.names.index(name) for name in self.names], dtype=np.int64)
        self._estimates = solution.values[indices]
        self._lower = problem.lower[indices]
        self._upper = problem.upper[indices]
        self.is_logarithmic = np.isfinite(self._lower)
        self._spread = solution.stderr[self.places]
        for k, name in enumerate(self.names):
            if name in solution.edges:
                slope, curvature = solution.edges[name]
                self._spread[k] = 1 / (abs(slope) + np.sqrt(curvature))
        self._wald = np.nan_to_num(solution.covariance[np.ix_(self.places, self.places)])
        self.centre = self._first_centre()
        self.central_values = self.values_with(self.variances_at(self.centre))
        self._are_tied = any(problem.quantities[i].kind == "parameter" for i in indices)
        self._levels = [_Levels(solution, run, indices) for run in range(len(problem.runs))]
        self._typical_variances = self.levels(self.central_values[None])
        self._typical_slopes = [levels.slopes(self.central_values) for levels in self._levels]
        m, n = problem.system.m, problem.system.n
        of_paths = [*range(m, m + n), *(m + n + problem.system.effects)]
        self._has_intensity = any(slopes[of_paths].any() for slopes in self._typical_slopes)

    def _first_centre(self) -> Floats:
        """The estimates, kept clear of their bounds."""
        span = self._upper - self._lower
        margin = np.minimum(self._spread, span / 4)
        above = np.clip(self._estimates - self._lower, margin, span - margin)
        return np.where(self.is_logarithmic, -np.log(1 / above - 1 / span), 0.0)

    def first_covariance(self) -> Floats:
        """Of the coordinates, by the curvature at the estimates."""
        sd = np.minimum(self._spread / self._rates(self.centre), WIDEST_START)
        sd[self._wald.diagonal() == 0] = WIDEST_START
        correlation = self._wald / self._spread / self._spread[:, None]
        correlation = 0.9 * correlation  # so that it is never singular
        np.fill_diagonal(correlation, 1.0)
        return correlation * sd * sd[:, None]

    def wald_root(self) -> Floats:
        """A factor of their Wald covariance, with zeros for those on a bound."""
        return root_of(self._wald)

    def variances_at(self, points: Floats) -> Floats:
        above = 1 / (np.exp(-points) + 1 / (self._upper - self._lower))
        return np.where(self.is_logarithmic, self._lower + above, self._estimates + 2 * self._spread * np.sinh(points))

    def _rates(self, point: Floats) -> Floats:
        """The slope of each value in its coordinate."""
        rate = np.exp(-point) / (np.exp(-point) + 1 / (self._upper - self._lower)) ** 2
        return np.where(self.is_logarithmic, rate, 2 * self._spread * np.cosh(point))

    def values_with(self, variances: Floats) -> Floats:
        """All the fit's values, with these variances. Estimated covariances keep their correlations."""
        values = self.fitted.copy()
        values[self.indices] = variances
        if self._problem.has_covariances:
            quantities = self._problem.quantities
            growth = {(x.kind, x.place): new / old for x, new, old in zip(quantities, values, self.fitted) if old}
            for i, item in enumerate(quantities):
                if item.is_covariance:
                    values[i] *= np.sqrt(np.prod([growth.get((item.kind, (k, k)), 1.0) for k in item.place]))
        return values

    def levels(self, values: Floats) -> list[Floats]:
        """All of each run's variances (N, .), at N sets of `values`."""
        return [levels.of(values) for levels in self._levels]

    def are_possible(self, points: Floats, levels: list[Floats]) -> Mask:
        """Which of N `points`, with their `levels`."""
        is_within = (np.abs(points - self.centre) < FARTHEST) & (self.variances_at(points) <= self._upper)
        every = np.hstack(levels)
        return is_within.all(axis=1) & np.all((every >= 0) & (every < np.inf), axis=1)

    def log_prior(self, points: Floats, values: Floats, of_runs: list[Floats], innovation_variances: Floats) -> Floats:
        """(N,) the density in the coordinates: the volume that they sweep out among the standard deviations.

        `values` are those at the `points`, and `of_runs` their `levels`.
        """
        rates = self._rates(points)[:, None, :]
        count, m = innovation_variances.shape
        gram = np.zeros((count, len(self.indices), len(self.indices)))
        is_mirrored = np.zeros(count, dtype=bool)  # as a negative sd mirrors a positive one
        for run, (levels, variances) in enumerate(zip(self._levels, of_runs)):
            slopes = self._typical_slopes[run]
            if self._are_tied:
                slopes = np.array([levels.slopes(each) for each in values])
                is_mirrored |= np.any(slopes * self._typical_slopes[run] < 0, axis=(1, 2))
            units = np.tile(self._typical_variances[run], (count, 1))
            if not self._has_intensity:
                units[:, :m] = innovation_variances
                for j, rows in levels.moving.items():  # known disturbances inflate all of an output's alike
                    typical = np.exp(np.log(variances[:, rows]).mean(axis=1))
                    units[:, rows] = variances[:, rows] * np.fmax(innovation_variances[:, j] / typical, 1)[:, None]
            size = np.sqrt(variances * units)
            sweep = slopes * rates / np.where(size > 0, size, np.inf)[:, :, None]
            gram += sweep.transpose(0, 2, 1) @ sweep
        misses = self.variances_at(points) - self._problem.prior_mean[self.indices]
        stated = -(misses**2) @ self._problem.prior_precision[self.indices] / 2
        return np.where(is_mirrored, -np.inf, np.linalg.slogdet(gram)[1] / 2 + stated)


class _Levels:
    """One run's variances as a vector: those of the outputs, of the disturbances and of the initial states.

    After them come those of the measurements whose variances move; `moving` has their places, for each output.
    """

    def __init__(self, solution: Solution, run: int, indices: Ints) -> None:
        self._problem = solution.problem
        self._indices = indices
        self._run = run
        system = self._problem.system
        self._observation = observation = self._problem.runs[run].observation
        self._points = observation.points_at(solution.states[run].mean[observation.node])
        moves = system.moving_variances[observation.output] & (observation.side == 0)
        self._moves = np.flatnonzero(moves)
        first = system.m + 2 * system.n
        self.moving = {
            j: first + np.flatnonzero(observation.output[moves] == j) for j in set(observation.output[moves])
        }

    def of(self, values: Floats) -> Floats:
        """(N, .) at N sets of `values`."""
        settings = self._problem.many_settings(values, self._run)
        intensities = np.einsum("kaa->ka", settings.Q)
        if self._problem.system.noises:
            intensities = intensities * np.array([self._sizes(theta) for theta in settings.theta])
        found = [np.einsum("kaa->ka", settings.R), intensities, settings.variance]
        if self.moving:
            moving = [self._observation.variances_at(self._points, each)[self._moves] for each in settings.each()]
            found.append(np.array(moving))
        return np.hstack(found)

    def slopes(self, values: Floats) -> Floats:
        """In the values at `indices`."""
        system = self._problem.system
        settings = self._problem.settings(values, self._run)
        slopes = self._problem.slopes(settings, self._run, self._indices)
        intensities = slopes.Q.diagonal().T * self._sizes(settings.theta)[:, None]
        if system.noises:
            factors = system.noise_factors
            terms = (
                2
                * factors(self._points, settings.theta)[..., None]
                * factors.sensitivities(self._points, settings.theta)
            )
            in_theta = terms.mean(axis=0).reshape(system.n, system.noises, -1).sum(axis=0)
            intensities[-system.noises :] += settings.Q.diagonal()[-system.noises :, None] * in_theta @ slopes.theta
        found = [slopes.R.diagonal().T, intensities, slopes.variance]
        if self.moving:
            in_theta = system.variance_factors.sensitivities(self._points, settings.theta)[self._observation.own]
            found.append(in_theta[self._moves] @ slopes.theta)
        return np.vstack(found)

    def _sizes(self, theta: Floats) -> Floats:
        """What each intensity is multiplied by on its way into the equations."""
        system = self._problem.system
        if not system.noises:
            return np.ones(system.n)
        return np.append(np.ones(system.n - system.noises), system.noise_sizes(self._points, theta))
