"""Expectation-maximisation with the extended Kalman smoother (Bavdekar and Patwardhan).

Each cycle sets Q and R to the smoothed second moments of the disturbances and of the measurement errors.
EM cannot move a parameter of a noise-free equation, so parameters then take one trust-region step on the
observed likelihood (the ECME variant). To accelerate, Q and R join in that step, which is Jamshidian and
Jennrich's quasi-Newton scheme. An update is kept only if the likelihood does not fall.
"""

from functools import partial
from typing import Any

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.ekf import by_filter
from amle.estimators.gaussian.ascent import NEARLY, Ascent, Climber, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import Controls, History, Solution, out_of_iterations
from amle.filters.batched import outer
from amle.problem.factored import Factored
from amle.problem.problem import Problem
from amle.splines.linearised import Linearised
from amle.splines.iterate import Iterate

PLAIN_ITERATIONS = 5000
PLAIN_TOLERANCE = 1e-6  # of log-likelihood still to gain; the size of an EM step says little about that


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    covariance: str = "diagonal",
    initial: str = "flat",
    accelerate: bool = True,
) -> Solution:
    return by_filter("extended-em", _accelerated if accelerate else _plain, problem, controls, covariance, initial)


def _disturbance_moments(linear: Linearised) -> tuple[Floats, Floats]:
    """The expected sum of w w' over the steps, each scaled to have covariance Q, and their number."""
    mesh, chain, Q, n = linear.mesh, linear.chain, linear.settings.Q, linear.n
    multipliers = linear.correction.multipliers
    fitted = linear.disturbance(multipliers).reshape(-1, n).T @ multipliers.reshape(-1, n) @ Q
    if linear.system.discrete:
        P, lagged, A = chain.covariance()[:, :n, :n], chain.lag_one()[:, :n, :n], linear.steps.A
        cross = outer(lagged, A).sum(axis=0)
        unsure = P[1:].sum(axis=0) - cross - cross.T + outer(outer(A, P[:-1]), A).sum(axis=0)
    else:  # the disturbances are the collocation residuals, d to an interval
        gradient = linear.steps.spread(Q, chain.moments.A, chain.moments.W[1:])[1]
        unsure = mesh.share.size * Q + 2 * Q @ gradient @ Q
    return fitted + unsure, np.full(Q.shape, mesh.share.size)


def _error_moments(linear: Linearised) -> tuple[Floats, Floats]:
    """The same for measurement errors. Where they are correlated, missing ones take their conditional moments."""
    chain, n, R = linear.chain, linear.n, linear.R
    if linear.extra:
        rows = np.unique(linear.mesh.node)
        errors = chain.smoothed.x[rows, n:]
        total = errors.T @ errors + chain.covariance(rows)[:, n:, n:].sum(axis=0)
        return total, np.full(total.shape, len(rows))
    return np.diag(linear.by_output(R + R**2 * (chain.smoothed.u**2 - chain.slack))), np.diag(
        linear.by_output(R * 0 + 1)
    )


def _closed_form(problem: Problem) -> Ints:
    """The variances that have an update in closed form."""
    every = np.concatenate([problem.indices("Q"), problem.indices("R")])
    return every[problem.prior_precision[every] == 0]


def update(likelihood: Likelihood, point: Iterate) -> Iterate:
    """One EM update of Q and R; `point` itself if that would lower the likelihood."""
    problem = point.problem
    values = problem.to_natural(point.values) if isinstance(problem, Factored) else point.values.copy()
    sums: dict[str, Any] = {}
    for i in _closed_form(problem):
        item = problem.quantities[i]
        if item.kind not in sums:
            moments = _disturbance_moments if item.kind == "Q" else _error_moments
            sums[item.kind] = np.sum([moments(linear) for linear in point.linear], axis=0)
        total, number = (part[item.place] for part in sums[item.kind])
        if number and (values[i] != 0 or item.is_covariance):
            values[i] = np.clip(total / number, item.lower, item.upper)
    if not sums:
        return point
    updated = likelihood.at(problem.from_natural(values) if isinstance(problem, Factored) else values, point)
    return updated if likelihood.objective(updated) >= likelihood.objective(point) else point


def _accelerated(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    point = point if point.failure else likelihood.adapt(point)
    return maximise(likelihood, point, free, history, between=partial(update, likelihood))


def _plain(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    if likelihood.objective(point) == -np.inf:
        return maximise(likelihood, point, free, history)
    limit, point = history.controls.max_iterations or PLAIN_ITERATIONS, likelihood.adapt(point)
    others = np.setdiff1d(free, _closed_form(point.problem))
    stepper, judge = Climber(likelihood, others), Climber(likelihood, free)
    if not history:
        history.record(point.values, loglik=likelihood.loglik(point))
    while len(history) <= limit:
        before, point = likelihood.objective(point), update(likelihood, point)
        if len(others):
            stepper.forget()
            stepper.survey(point)
            point = stepper.climb(point, likelihood.objective(point)) or point
        history.record(point.values, loglik=likelihood.loglik(point))
        gain = likelihood.objective(point) - before
        if gain < PLAIN_TOLERANCE:
            judge.forget()
            left = judge.survey(point)
            if left < PLAIN_TOLERANCE or (gain <= 0 and left < NEARLY):
                finer = likelihood.adapt(point)
                if finer.meshes == point.meshes:
                    return Ascent(point, "")
                point = finer
            elif gain <= 0:
                return Ascent(point, "Plain EM stopped short of the maximum. Leave accelerate= at True.")
    return Ascent(point, out_of_iterations(limit) + " Plain EM is slow; accelerate=True is not.")
