"""A fitted model as a linear regression, which can be solved again cheaply for any variances.

Linearised about the fitted path, the innovations are linear in the parameters and the unknown initial states, which
are here called the coefficients. One pass of the chain whitens the data and each coefficient's column. A QR
factorisation of those gives generalised least squares: the coefficients, their covariance and the likelihood.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from amle.arrays import Floats, Ints, Mask
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.statespace.initial import Start
from amle.statespace.settings import Settings

# An exact measurement of an initial state would have infinite weight. It gets this sd, over the output's size.
LEAST_NOISE = 1e-7


class Solved(NamedTuple):
    """The regression at one set of variances, for c coefficients."""

    triangle: Floats  # (c+1, c+1): R of the QR factorisation of the columns, with the residuals last
    log_scale: float  # minus half the log determinant of the data's covariance
    innovation_variances: Floats  # (m,) each output's geometric mean


class _Run(NamedTuple):
    linear: Linearised
    columns: Ints  # the coefficients that act on this run, and then -1 for the residuals
    slopes: Settings  # of its settings, in those
    starts: Ints  # the states whose initial values are not known
    normal: Ints  # those of them that have a normal prior
    prior_slopes: Floats  # (normal, columns): of their distances from that prior's mean


class Regression:
    """The coefficients are `names`: the unknown initial states, and then the free values at `parameters`.

    `point` must hold smoothed paths. `pressure` has, for each parameter, the slope with which the likelihood holds
    it against a bound, or zero. That leaves it about one over the slope to move in, so it counts as a prior.
    """

    def __init__(self, point: Iterate, parameters: Ints, pressure: Floats) -> None:
        problem = point.problem
        self._problem = problem
        # Those with a prior go first, since every likelihood integrates them out.
        initials = sorted((item for item in problem.initials if not item.fixed), key=lambda item: item.prior is None)
        self.initials = len(initials)
        self.normal_initials = sum(item.prior is not None for item in initials)
        self.names = [item.name for item in initials] + [problem.names[i] for i in parameters]
        self._runs = [self._run(point, run, parameters) for run in range(len(problem.runs))]
        self._priors = self._prior_rows(point.values, parameters, pressure)
        self._outputs = np.concatenate([run.observation.output for run in problem.runs])
        self._is_plain = np.concatenate([run.observation.side == 0 for run in problem.runs])
        sizes = [np.abs(run.linear.H) @ point.scale + np.abs(run.linear.observation.y) for run in self._runs]
        self._counts = np.maximum(self._by_output([np.ones(len(size)) for size in sizes]), 1)
        self._least_variances = (LEAST_NOISE * self._by_output(sizes) / self._counts) ** 2

    def _run(self, point: Iterate, run: int, parameters: Ints) -> _Run:
        problem = self._problem
        settings = point.settings[run]
        path = point.paths[run]
        n = problem.system.n
        # The chain takes the initial state as known, apart from random effects, since the rest has columns of its own.
        start = Start(flat=np.zeros(n, dtype=bool), origin=path[0, 0], spread=np.zeros(n))
        weights = point.weights[run]
        linear = Linearised(
            point.meshes[run],
            settings,
            path,
            point.scale,
            start,
            weights,
            problem.correlated_errors,
            point.shifts_of(run),
        )
        initial = problem.runs[run].initial
        starts = np.flatnonzero(initial.estimated)
        normal = np.flatnonzero(initial.estimated & ~initial.flat)
        acting = parameters[[problem.quantities[i].run in (None, run) for i in parameters]]
        names = [problem.initials_of(run)[i].name for i in starts] + [problem.names[i] for i in acting]
        in_values = problem.slopes(settings, run)
        slopes = Settings(*(_after_zeros(part[..., acting], len(starts)) for part in in_values))
        in_prior_means = slopes.mean[normal]
        slopes.mean[starts] = np.eye(len(starts), len(names))
        columns = np.array([*(self.names.index(name) for name in names), -1])
        linear.columns(slopes, variances=False)  # works out the sensitivities, which every copy then shares
        return _Run(linear, columns, slopes, starts, normal, slopes.mean[normal] - in_prior_means)

    def _prior_rows(self, values: Floats, parameters: Ints, pressure: Floats) -> Floats:
        problem = self._problem
        prior_weight = np.sqrt(problem.prior_precision[parameters])
        distance = prior_weight * (values - problem.prior_mean)[parameters]
        stated = np.column_stack([np.diag(prior_weight), distance])
        from_bounds = np.column_stack([np.diag(pressure), np.zeros(len(parameters))])
        rows = np.vstack([stated, from_bounds])
        return _after_zeros(rows[rows.any(axis=1)], self.initials)

    def _by_output(self, values: Sequence[Floats]) -> Floats:
        """Sums over the measurements that are not censored."""
        return np.bincount(self._outputs, np.concatenate(values) * self._is_plain, self._problem.system.m)

    def at(self, settings: Sequence[Settings]) -> Solved:
        """With the variances of each run's `settings`."""
        blocks = [self._priors]
        log_scale = 0.0
        log_variances = []
        for run, own in zip(self._runs, settings):
            linear = _with_noise_of(run.linear, self._with_known_start(run, own), own.theta)
            rows = np.column_stack([linear.columns(run.slopes, variances=False), linear.chain.white])
            if len(run.normal):
                sd = np.maximum(np.sqrt(own.variance), LEAST_NOISE * linear.scale)[run.normal]
                distance = (linear.start.origin - own.mean)[run.normal]
                rows = np.vstack([rows, np.column_stack([run.prior_slopes, distance]) / sd[:, None]])
                log_scale -= np.log(sd).sum()
            block = np.zeros((rows.shape[1], len(self.names) + 1))
            block[:, run.columns] = triangle_of(rows)
            blocks.append(block)
            log_variances.append(np.log(np.where(linear.chain.F == 0, 1.0, linear.chain.F)))
        log_scale -= sum(each.sum() for each in log_variances) / 2
        return Solved(triangle_of(np.vstack(blocks)), log_scale, np.exp(self._by_output(log_variances) / self._counts))

    def _with_known_start(self, run: _Run, settings: Settings) -> Settings:
        mean = settings.mean.copy()
        mean[run.starts] = run.linear.start.origin[run.starts]
        of_effects = np.where(np.isin(np.arange(len(mean)), run.starts), 0.0, settings.variance)
        R = settings.R
        if not R.diagonal().all():
            R = R + np.diag(self._least_variances * (R.diagonal() == 0))
        known = {"mean": mean, "variance": of_effects}
        return run.linear.settings._replace(Q=settings.Q, R=R, stationary=settings.stationary, **known)


def _with_noise_of(linear: Linearised, settings: Settings, theta: Floats) -> Linearised:
    """`linear` under the variances of `settings`, and with every noise as large as `theta` makes it."""
    observation = linear.observation
    weights = linear.weights
    if observation.is_general.any():
        old = observation.variances_at(linear.points, linear.settings)
        new = observation.variances_at(linear.points, settings._replace(theta=theta))
        # What a censored measurement says is hardly a matter of the noise's size, so its site stays as it is.
        growth = np.where((observation.side == 0) & (old > 0) & (new > 0), new / old, 1.0)
        weights = observation.variances(settings) / (linear.R * growth)
    system = linear.system
    if not system.noises or np.array_equal(theta, linear.settings.theta):
        return linear.reweighed(settings, weights)
    # The path stays, so each noise shrinks as its factor grows.
    sizes = [system.noise_sizes(linear.steps.points, own) for own in (linear.settings.theta, theta)]
    path = linear.path.copy()
    path[..., -system.noises :] *= np.sqrt(np.nan_to_num(sizes[0] / sizes[1], posinf=0.0))
    settings = settings._replace(theta=theta)
    return Linearised(linear.mesh, settings, path, linear.scale, linear.start, weights, shifts=linear.shifts)


def triangle_of(rows: Floats) -> Floats:
    """The square R of a QR factorisation, however few the rows are."""
    size = rows.shape[1]
    square = np.zeros((size, size))
    if len(rows):
        square[: len(rows)] = dgeqrf(rows)[0][:size]
    square[_below_diagonal(size)] = 0.0
    return square


@cache
def _below_diagonal(size: int) -> Mask:
    return np.tri(size, k=-1, dtype=bool)


def _after_zeros(array: Floats, count: int) -> Floats:
    """`array` after `count` columns of zeros, along its last axis."""
    return np.concatenate([np.zeros((*array.shape[:-1], count)), array], axis=-1)
