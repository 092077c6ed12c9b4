"""Maximising a likelihood: trust-region steps, with the meshes adapted each time that the top comes near."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Ints
from amle.estimators.gaussian import spikes
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.trust_region import CONVERGED, NEARLY, TrustRegion, looseness_at, looseness_for
from amle.estimators.solution import History
from amle.findings import Finding, Status, finding
from amle.splines.iterate import Iterate, status_of

MAX_ITERATIONS = 300
ADAPTATIONS = 6
MOVED = 0.5  # of log-likelihood: a point that has risen this much since its meshes were adapted may need others
PATIENCE = 40
NOISELESS = 1e-9  # of an output's size: prediction errors this small are not noise


class Ascent(NamedTuple):
    point: Iterate
    failure: Finding | None = None

    @property
    def status(self) -> Status:
        return status_of(self.failure)

    @property
    def has_no_top(self) -> bool:
        """Whether some variance was collapsing, on its way to an infinite likelihood."""
        return self.status in (Status.EXACT_FIT, Status.UNBOUNDED)


Climb = Callable[[Likelihood, Iterate, Ints, History], Ascent]


def maximise(
    likelihood: Likelihood,
    point: Iterate,
    free: Ints,
    history: History,
    *,
    tolerance: float = CONVERGED,
    adaptations: int = ADAPTATIONS,
    patience: int = PATIENCE,
    between: Callable[[Iterate], Iterate] | None = None,
    give_up: Callable[[Iterate, float], bool] = lambda point, promise: False,
) -> Ascent:
    """Climb from a solved `point`. `between` may improve the point before each step.

    It fails after more than `patience` trial points that could not be solved, or when `give_up` says so of a point
    and of the gain that is promised from it.
    """
    if likelihood.objective(point) == -np.inf:
        return Ascent(point, point.failure or finding(Status.IMPOSSIBLE_DATA))
    if not history:
        history.record(point.values, loglik=likelihood.loglik(point))
    limit = history.controls.max_iterations or MAX_ITERATIONS
    region = TrustRegion(likelihood, free)
    region.checked = point.values
    region.looseness = looseness_at(point)
    adapted_at = -np.inf
    while True:
        if watch.time_is_up():
            return Ascent(point, watch.out_of_time())
        if between:
            point = between(point)
        if len(history) > 1 and _is_noiseless(point, free):
            return Ascent(point, finding(Status.EXACT_FIT))
        if len(history) > 1 and (cells := spikes.spiking(point)):
            return Ascent(point, finding(Status.UNBOUNDED, spikes.outputs_of(point.problem, cells)))
        promise = region.model_at(point)
        if np.isnan(promise):
            return Ascent(point, finding(Status.SLOPE_NOT_FINITE))
        if region.looseness > 30 * looseness_for(promise):  # the meshes' error is no longer small beside a step's gain
            point = _adapted(region, point, looseness_for(promise))
            continue
        meshes_are_stale = adaptations > 0 and likelihood.objective(point) >= adapted_at + MOVED
        # The last digits are not worth finding on meshes that may yet change.
        if promise >= (NEARLY if meshes_are_stale else tolerance):
            if len(history) > limit or give_up(point, promise):
                return Ascent(point, finding(Status.ITERATION_LIMIT, limit=len(history) - 1))
            if region.unsolved > patience:
                return Ascent(point, finding(Status.UNSOLVABLE_NEARBY))
            higher = region.step_from(point)
            if higher is not None:
                point = higher
                history.record(point.values, loglik=likelihood.loglik(point))
                continue
        if watch.time_is_up():
            return Ascent(point, watch.out_of_time())
        if not meshes_are_stale:
            if promise < max(NEARLY, tolerance):
                return Ascent(point)
            # A time can rest on a corner of the likelihood, where it meets a row. The others must still converge.
            others = np.setdiff1d(free, point.problem.timing_parameters())
            if len(others) == len(free):
                return Ascent(point, finding(Status.STUCK))
            return maximise(likelihood, point, others, history, tolerance=tolerance, adaptations=0, between=between)
        point = _adapted(region, point, 1.0)
        adapted_at = likelihood.objective(point)
        adaptations -= 1


def _adapted(region: TrustRegion, point: Iterate, looseness: float) -> Iterate:
    adapted = region.likelihood.adapt(point, looseness)
    region.forget()
    region.checked = point.values
    region.looseness = looseness
    return adapted if region.likelihood.objective(adapted) > -np.inf else point


def _is_noiseless(point: Iterate, free: Ints) -> bool:
    """Whether some output's variances have collapsed, on their way to an infinite likelihood."""
    problem = point.problem
    variances_move = any(problem.quantities[i].is_variance for i in free) or problem.system.setup.theta_pattern.any()
    if not variances_move:
        return False
    majority = np.zeros(problem.system.m)
    for linear in point.linear:
        collapsed = (NOISELESS * linear.observation.y) ** 2 > linear.chain.F
        majority += linear.by_output(np.where(collapsed, 1, -1))
    return bool(np.any(majority > 0))
