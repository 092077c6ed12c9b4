"""Expectation-maximisation with the extended Kalman smoother (Bavdekar and Patwardhan).

Each cycle sets Q and R to the smoothed second moments of the disturbances and of the measurement errors.
EM cannot move a parameter of a noise-free equation, so parameters then take one trust-region step on the
observed likelihood (the ECME variant). To accelerate, Q and R join in that step, which is Jamshidian and
Jennrich's quasi-Newton scheme. An update is kept only if the likelihood does not fall.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.estimators.ekf import by_filter, filter_likelihood
from amle.estimators.gaussian.ascent import Ascent, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.trust_region import NEARLY, TrustRegion
from amle.estimators.solution import Controls, History, Solution
from amle.filters.batched import outer
from amle.findings import Advice, Status, finding
from amle.problem.factored import Factored
from amle.problem.problem import Problem
from amle.splines.gradient import through_steps
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised

PLAIN_ITERATIONS = 5000
PLAIN_TOLERANCE = 1e-6  # of log-likelihood still to gain; the size of an EM step says little about that


class _Moments(NamedTuple):
    """The expected sum of v v' over some noises v, and for each entry the number of terms in that sum."""

    total: Floats
    terms: Floats


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    covariance: str = "diagonal",
    initial: str = "flat",
    accelerate: bool = True,
) -> Solution:
    climb = _accelerated if accelerate else _plain
    return by_filter("extended-em", climb, filter_likelihood(initial, monotone=True), problem, controls, covariance)


def update(likelihood: Likelihood, point: Iterate) -> Iterate:
    """One EM update of Q and R; `point` itself if that would lower the likelihood."""
    problem = point.problem
    updatable = _closed_form(problem)
    if not len(updatable):
        return point
    expectations = {"Q": _disturbance_moments, "R": _error_moments}
    moments = {
        kind: _Moments(*np.array([expectations[kind](linear) for linear in point.linear]).sum(axis=0))
        for kind in {problem.quantities[i].kind for i in updatable}
    }
    values = problem.to_natural(point.values) if isinstance(problem, Factored) else point.values.copy()
    for i in updatable:
        item = problem.quantities[i]
        total, count = moments[item.kind]
        # A variance of zero is a fixed point of EM, which rounding must not disturb.
        if count[item.place] and (values[i] != 0 or item.is_covariance):
            values[i] = np.clip(total[item.place] / count[item.place], item.lower, item.upper)
    updated = likelihood.at(problem.from_natural(values) if isinstance(problem, Factored) else values, point)
    return updated if likelihood.objective(updated) >= likelihood.objective(point) else point


def _closed_form(problem: Problem) -> Ints:
    """The variances that have an update in closed form."""
    every = np.concatenate([problem.indices("Q"), problem.indices("R")])
    return every[problem.prior_precision[every] == 0]


def _disturbance_moments(linear: Linearised) -> _Moments:
    """Each disturbance is scaled to have covariance Q. Its moment is its mean's square, plus its covariance."""
    chain = linear.kalman
    Q = linear.settings.Q
    n = linear.n
    count = np.count_nonzero(linear.mesh.share)  # a jump has no noise
    multipliers = linear.correction.multipliers
    of_means = linear.disturbance(multipliers).reshape(-1, n).T @ multipliers.reshape(-1, n) @ Q
    if linear.system.discrete:  # the disturbance is x[k+1] - A x[k]
        A = chain.A[:, :n, :n]
        P = chain.covariance()[:, :n, :n]
        cross = outer(chain.lag_one()[:, :n, :n], A).sum(axis=0)
        covariances = P[1:].sum(axis=0) - cross - cross.T + outer(outer(A, P[:-1]), A).sum(axis=0)
    else:  # the disturbances are the defects, d to an interval, and Fisher's identity gives them from the gradient
        gradient = through_steps(linear, chain.moments())[1]
        covariances = count * Q + 2 * Q @ gradient @ Q
    return _Moments(of_means + covariances, np.full(Q.shape, count))


def _error_moments(linear: Linearised) -> _Moments:
    """The same for measurement errors. Where they are correlated, missing ones take their conditional moments."""
    chain = linear.chain
    n = linear.n
    if linear.error_states:
        rows = np.unique(linear.mesh.node)
        errors = chain.smoothed.x[rows, n:]
        total = errors.T @ errors + chain.covariance(rows)[:, n:, n:].sum(axis=0)
        return _Moments(total, np.full(total.shape, len(rows)))
    total = linear.by_output(linear.R * (1 + linear.squares - linear.freedom))
    return _Moments(np.diag(total), np.diag(linear.by_output(np.ones(len(linear.R)))))


def _accelerated(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    if not point.failure:
        point = likelihood.adapt(point)
    return maximise(likelihood, point, free, history, between=partial(update, likelihood))


def _plain(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    if likelihood.objective(point) == -np.inf:
        return Ascent(point, point.failure or finding(Status.IMPOSSIBLE_DATA))
    limit = history.controls.max_iterations or PLAIN_ITERATIONS
    point = likelihood.adapt(point)
    parameters = TrustRegion(likelihood, np.setdiff1d(free, _closed_form(point.problem)))
    if not history:
        history.record(point.values, loglik=likelihood.loglik(point))
    while len(history) <= limit:
        if watch.time_is_up():
            return Ascent(point, watch.out_of_time())
        before = point
        point = _parameter_step(parameters, update(likelihood, point))
        history.record(point.values, loglik=likelihood.loglik(point))
        gain = likelihood.gain(before, point)
        if gain >= PLAIN_TOLERANCE:
            continue
        still_to_gain = TrustRegion(likelihood, free).model_at(point)
        if still_to_gain < PLAIN_TOLERANCE or (gain <= 0 and still_to_gain < NEARLY):
            finer = likelihood.adapt(point)
            if finer.meshes == point.meshes:
                return Ascent(point)
            point = finer
        elif gain <= 0:
            return Ascent(point, finding(Status.EM_STALLED))
    return Ascent(point, finding(Status.ITERATION_LIMIT, limit=limit).followed_by(Advice.PLAIN_EM_IS_SLOW))


def _parameter_step(region: TrustRegion, point: Iterate) -> Iterate:
    if not len(region.free):
        return point
    region.forget()  # EM has moved the variances since the last gradient
    region.model_at(point)
    return region.step_from(point) or point
