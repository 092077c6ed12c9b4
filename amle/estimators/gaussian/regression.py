"""A fitted model as a linear regression, which can be solved again cheaply for any variances.

Linearised about the fitted path, the innovations are linear in the parameters and the unknown initial states, which
are here called the coefficients. One pass of the chain whitens the data and each coefficient's column. A QR
factorisation of those gives generalised least squares: the coefficients, their covariance and the likelihood.

The coefficients that belong to one experiment go first. So each experiment's own rows of the factor are final, and
only what is left for the shared coefficients has to be factorised again.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.whitening import Whitening
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.statespace.initial import Start
from amle.statespace.settings import Settings

# An exact measurement of an initial state would have infinite weight. It gets this sd, over the output's size.
LEAST_NOISE = 1e-7
AT_ONCE = 300_000  # numbers, for the sets of variances that are solved together


class Solved(NamedTuple):
    """The regression at N sets of variances, for c coefficients."""

    triangle: Floats  # (N, c+1, c+1): R of the QR factorisation of the columns, with the residuals last
    log_scale: Floats  # (N,) minus half the log determinant of the data's covariance
    innovation_variances: Floats  # (N, m) each output's geometric mean


class _Run(NamedTuple):
    whitening: Whitening
    columns: Ints  # the coefficients that act on this run, and then that of the residuals
    starts: Ints  # the states whose initial values are not known
    normal: Ints  # those of them that have a normal prior
    normal_rows: Floats  # (normal, columns): their distances from that prior's mean, and the slopes of those
    prior_rows: Floats  # (., columns) of the run's own parameters
    by_output: Floats  # (M, m): it sums over the measurements that are not censored


class Regression:
    """The coefficients are `names`: the unknown initial states, and then the free values at `parameters`.

    `point` must hold smoothed paths. `pressure` has, for each parameter, the slope with which the likelihood holds
    it against a bound, or zero. That leaves it about one over the slope to move in, so it counts as a prior.
    """

    def __init__(self, point: Iterate, parameters: Ints, pressure: Floats) -> None:
        problem = point.problem
        self._problem = problem
        self._values = point.values
        self._pressure = np.zeros(len(point.values))
        self._pressure[parameters] = pressure
        # Those with a prior go first, since every likelihood integrates them out.
        initials = sorted((item for item in problem.initials if not item.fixed), key=lambda item: item.prior is None)
        self.initials = len(initials)
        self.normal_initials = sum(item.prior is not None for item in initials)
        is_shared = np.array([problem.quantities[i].run is None for i in parameters], dtype=bool)
        self._shared = parameters[is_shared]
        self.names = [item.name for item in initials] + [problem.names[i] for i in parameters[~is_shared]]
        self.names += [problem.names[i] for i in self._shared]
        self._places = {name: k for k, name in enumerate(self.names)}
        self._runs = [self._run(point, run, parameters[~is_shared]) for run in range(len(problem.runs))]
        self._counts = np.maximum(np.sum([run.by_output.sum(axis=0) for run in self._runs], axis=0), 1)
        sizes = np.zeros(problem.system.m)
        for run in self._runs:
            linear = run.whitening.linear
            sizes += (np.abs(linear.H) @ point.scale + np.abs(linear.observation.y)) @ run.by_output
        self._least_variances = (LEAST_NOISE * sizes / self._counts) ** 2

    def _run(self, point: Iterate, run: int, unshared: Ints) -> _Run:
        problem = self._problem
        settings = point.settings[run]
        path = point.paths[run]
        n = problem.system.n
        initial = problem.runs[run].initial
        normal = np.flatnonzero(initial.estimated & ~initial.flat)
        starts = np.append(normal, np.flatnonzero(initial.estimated & initial.flat))
        # The chain takes the initial state as known, apart from random effects, since the rest has columns of its own.
        start = Start(flat=np.zeros(n, dtype=bool), origin=path[0, 0], spread=np.zeros(n))
        known = settings._replace(mean=np.where(initial.estimated, start.origin, settings.mean))
        noise = point.weights[run], problem.correlated_errors, point.shifts_of(run)
        linear = Linearised(point.meshes[run], known, path, point.scale, start, *noise)

        own = unshared[problem.acts_on(run)[unshared]]
        acting = np.append(own, self._shared)
        names = [problem.initials_of(run)[i].name for i in starts] + [problem.names[i] for i in acting]
        slopes = Settings(*(_after_zeros(part, len(starts)) for part in problem.slopes(settings, run, acting)))
        in_prior_means = slopes.mean[normal]
        slopes.mean[starts] = np.eye(len(starts), len(names))
        normal_rows = np.column_stack([slopes.mean[normal] - in_prior_means, (start.origin - settings.mean)[normal]])
        prior_rows = _after_zeros(self._prior_rows(own, acting), len(starts))
        columns = np.array([*(self._places[name] for name in names), len(self.names)])
        observation = linear.observation
        by_output = np.eye(problem.system.m)[observation.output] * (observation.side == 0)[:, None]
        return _Run(Whitening(linear, slopes), columns, starts, normal, normal_rows, prior_rows, by_output)

    def _prior_rows(self, parameters: Ints, among: Ints) -> Floats:
        """Those of the values at `parameters`, in the columns of the values at `among` and of the residuals."""
        problem = self._problem
        unit = parameters[:, None] == among
        prior_weight = np.sqrt(problem.prior_precision[parameters])[:, None]
        stated = prior_weight * np.column_stack([unit, (self._values - problem.prior_mean)[parameters]])
        from_bounds = self._pressure[parameters, None] * np.column_stack([unit, np.zeros(len(parameters))])
        rows = np.vstack([stated, from_bounds])
        return rows[rows.any(axis=1)]

    def at(self, values: Floats) -> Solved:
        """With the variances among each of N sets of `values` (N, .)."""
        count = len(values)
        shared = len(self._shared) + 1
        triangle = np.zeros((count, len(self.names) + 1, len(self.names) + 1))
        log_scale = np.zeros(count)
        log_variances = np.zeros((count, self._problem.system.m))
        priors = self._prior_rows(self._shared, self._shared)
        left = [np.broadcast_to(priors, (count, *priors.shape))]
        for k, run in enumerate(self._runs):
            together = max(1, AT_ONCE // run.whitening.numbers)
            parts = [self._solved(k, values[first : first + together]) for first in range(0, count, together)]
            own = Solved(*map(np.concatenate, zip(*parts)))
            triangle[:, run.columns[:-shared, None], run.columns] = own.triangle[:, :-shared]
            left.append(own.triangle[:, -shared:, -shared:])
            log_scale += own.log_scale
            log_variances += own.innovation_variances
        triangle[:, -shared:, -shared:] = triangle_of(np.concatenate(left, axis=1))
        return Solved(triangle, log_scale, np.exp(log_variances / self._counts))

    def _solved(self, k: int, values: Floats) -> Solved:
        """Run number k alone. For each output it has the sum of the logarithms of the innovations' variances."""
        run = self._runs[k]
        settings = self._problem.many_settings(values, k)
        rows, F = run.whitening.at(self._with_known_start(run, settings))
        log_variances = np.log(np.where(F == 0, 1.0, F))
        log_scale = -log_variances.sum(axis=1) / 2
        if len(run.normal) or len(run.prior_rows):
            sd = np.maximum(np.sqrt(settings.variance), LEAST_NOISE * run.whitening.linear.scale)[:, run.normal]
            stated = np.broadcast_to(run.prior_rows, (len(values), *run.prior_rows.shape))
            rows = np.concatenate([rows, run.normal_rows / sd[:, :, None], stated], axis=1)
            log_scale -= np.log(sd).sum(axis=1)
        return Solved(triangle_of(rows), log_scale, log_variances @ run.by_output)

    def _with_known_start(self, run: _Run, settings: Settings) -> Settings:
        of_effects = settings.variance.copy()
        of_effects[:, run.starts] = 0.0
        R = np.where((settings.R == 0) & np.eye(len(self._counts), dtype=bool), self._least_variances, settings.R)
        mean = np.broadcast_to(run.whitening.linear.settings.mean, settings.mean.shape)
        return settings._replace(R=R, mean=mean, variance=of_effects)


def triangle_of(rows: Floats) -> Floats:
    """The square R of a QR factorisation, however few the rows are. There may be a first axis of several."""
    size = rows.shape[-1]
    square = np.zeros((*rows.shape[:-2], size, size))
    square[..., : rows.shape[-2], :] = np.linalg.qr(rows, mode="r")
    return square


def _after_zeros(array: Floats, count: int) -> Floats:
    """`array` after `count` columns of zeros, along its last axis."""
    return np.concatenate([np.zeros((*array.shape[:-1], count)), array], axis=-1)
