"""What the parameters and the initial states would have been, had the variances been known to have other values.

The linearised model is a regression, so each set of variances gives a normal law for its coefficients. Two things
tie those laws to the fit itself. At the estimated variances the law is centred on the estimates. And where there are
disturbances, it has the likelihood's own curvature there, since a regression cannot see what the parameters do to the
size of the fluctuations. Without disturbances it keeps the regression's, as nonlinear least squares does.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.regression import Solved, triangle_of
from amle.estimators.solution import Solution
from amle.estimators.uncertainty import SINGULAR
from amle.inference.variances import Variances, parameter_roles

STEP = 0.01  # standard errors, for the slope of the coefficients in the variances


class Laws(NamedTuple):
    """The normal laws of c coefficients, at N sets of variances."""

    shift: Floats  # (N, c) of the mean, from the estimates
    root: Floats  # (N, c, c) a factor of the covariance
    restricted: Floats  # (N,) the log-likelihood with all the coefficients integrated out
    peak: Floats  # (N,) the fit's own log-likelihood, at its best parameters
    innovation_variances: Floats  # (N, m)


class Conditional:
    """The coefficients are `names`, of which the first `initials` are initial states."""

    def __init__(self, solution: Solution, variances: Variances) -> None:
        problem = solution.problem
        self._solution = solution
        self._variances = variances
        in_means, in_variances = parameter_roles(problem)
        parameters = problem.free[in_means[problem.free]]
        pressure = np.array([max(solution.edges.get(problem.names[i], (0.0, 0.0))[0], 0.0) for i in parameters])
        self.regression = solution.engine.regression(parameters, pressure)
        self._kept = self._independent_columns()
        self.names = [self.regression.names[k] for k in self._kept]
        self.initials = int(np.sum(self._kept < self.regression.initials))
        integrates_all = solution.engine.integrates_initial_states
        self._integrated = self.initials if integrates_all else self.regression.normal_initials
        self.is_shown = np.array([x not in solution.notes or x in solution.edges for x in self.names], dtype=bool)

        self.fitted = self._solved(solution.values)
        self._centre_on_the_estimates()
        self._turn: Floats | None = None
        settings = (problem.settings(solution.values, run) for run in range(len(problem.runs)))
        is_disturbed = len(problem.system.effects) or any(each.Q.any() for each in settings)
        is_least_squares = problem.has_gaussian_noise and not (is_disturbed or in_variances[parameters].any())
        if not (is_least_squares and len(variances.indices)):
            self._take_the_fits_curvature()

    def _solved(self, values: Floats) -> Solved:
        return self.regression.at(values[None])

    def _independent_columns(self) -> Ints:
        """All the regression's, less one for each combination that the data cannot see."""
        if not any(name in self._solution.notes for name in self.regression.names):
            return np.arange(len(self.regression.names))
        columns = self._solved(self._variances.central_values).triangle[0]
        kept: list[int] = []
        for k, name in enumerate(self.regression.names):
            if name in self._solution.notes:
                left = triangle_of(columns[:, [*kept, k]])[-1, -1]
                if not left**2 > SINGULAR * np.sum(columns[:, k] ** 2):
                    continue
            kept.append(k)
        return np.array(kept, dtype=np.int64)

    def _triangles(self, solved: Solved) -> Floats:
        if len(self._kept) == len(self.regression.names):
            return solved.triangle
        return triangle_of(solved.triangle[:, :, np.append(self._kept, -1)])

    def _centre_on_the_estimates(self) -> None:
        """A regression's optimum is not quite the fit's, which also feels a determinant, and any bounds."""
        triangle = self._triangles(self.fitted)[0]
        self._offset = -np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])

    def laws(self, solved: Solved) -> Laws:
        triangles = self._triangles(solved)
        k = self.initials
        R = triangles[:, :-1, :-1]
        explained = triangles[:, :-1, -1]
        recentred = explained + R @ self._offset
        root = np.linalg.inv(R)
        shift = -(root @ recentred[:, :, None])[:, :, 0]
        # The initial states follow the parameters, so they are turned with them.
        if self._turn is not None:
            root[:, :, k:] = root[:, :, k:] @ R[:, k:, k:] @ self._turn @ root[:, k:, k:]
        # Moving the parameters from their estimates gains what `recentred` says, but no more than there is to gain.
        forgone = np.maximum((explained[:, k:] ** 2 - recentred[:, k:] ** 2).sum(axis=1), 0)
        best = solved.log_scale - (triangles[:, -1, -1] ** 2 + forgone) / 2
        log_sizes = np.log(np.abs(np.einsum("nii->ni", R)))
        restricted = best - log_sizes.sum(axis=1)
        peak = best - log_sizes[:, : self._integrated].sum(axis=1)
        return Laws(shift, root, restricted, peak, solved.innovation_variances)

    def _take_the_fits_curvature(self) -> None:
        """Turn and stretch the parameters' laws, so that with many data their average is the Wald law."""
        shown = np.flatnonzero(self.is_shown[self.initials :])
        if not len(shown):
            return
        rows = self.initials + shown
        own = self.laws(self.fitted).root[0][rows]
        frame = triangle_of(own.T).T  # in which the regression's covariance is the identity
        names = [self.names[k] for k in rows]
        places = np.array([self._solution.names.index(name) for name in names])
        covariance = np.nan_to_num(self._solution.covariance)
        variance_root = self._variances.wald_root()

        def framed(array: Floats) -> Floats:
            return np.linalg.solve(frame, array)

        wald = framed(framed(covariance[np.ix_(places, places)]).T)
        # Wald's covariance holds a parameter on its bound. Setting it free adds the regression's share for it.
        freed = np.linalg.qr(frame[[name in self._solution.edges for name in names]].T)[0]
        wald += freed @ freed.T
        # The part of Wald's covariance that comes from the variances' errors, and what averaging will give for it.
        inherited = framed(_per_standard_error(covariance[np.ix_(places, self._variances.places)], variance_root))
        averaged = framed(self._shifts_along(variance_root)[:, rows].T)
        missed = _matrix_power(inherited @ inherited.T - averaged @ averaged.T, 1.0)
        target = wald - inherited @ inherited.T + missed
        self._turn = np.eye(len(self.names) - self.initials)
        self._turn[np.ix_(shown, shown)] = np.linalg.solve(frame.T, (frame @ _matrix_power(target, 0.5)).T).T

    def _shifts_along(self, directions: Floats) -> Floats:
        """The slopes (r, c) of the coefficients along `directions` (d, r) in the variances."""
        estimates = self._solution.values[self._variances.indices]
        slopes = np.zeros((directions.shape[1], len(self.names)))
        for k, direction in enumerate(directions.T):
            if direction.any():
                step = STEP * np.nanmin([1.0, *np.abs(estimates / direction)[estimates * direction != 0]])
                moved = self._solved(self._variances.values_with(estimates + step * direction))
                slopes[k] = self.laws(moved).shift[0] / step
        return slopes


def _per_standard_error(cross_covariance: Floats, root: Floats) -> Floats:
    """How far some estimates move with each column of `root`, which is a factor of the covariance of some others."""
    size = np.linalg.norm(root, axis=1)
    size[size == 0] = 1.0
    return cross_covariance / size @ np.linalg.pinv(root / size[:, None], rcond=1e-6).T


def _matrix_power(symmetric: Floats, power: float) -> Floats:
    """With its negative eigenvalues taken as zero."""
    eigenvalues, axes = np.linalg.eigh(symmetric)
    return axes * eigenvalues.clip(0) ** power @ axes.T
