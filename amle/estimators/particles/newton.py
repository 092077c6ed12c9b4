"""The last steps of particle EM, and its stopping rule.

Plain EM covers only the observed share of the information in each step, and that share differs from one
direction to another. So the last steps are over-relaxed by a matrix, as Louis proposed: they are Newton steps
on the observed information, within a trust region. Replicates are added at a point until its step stands clear of
their noise. The fit has converged when both the step and its noise are small fractions of a standard error.
"""

from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.estimators.particles.expectation import Expectation
from amle.estimators.particles.information import Quadratic, pooled_quadratic, shares_of
from amle.estimators.particles.maximisation import log_posterior, moved, moves_by_factors, room
from amle.estimators.particles.replicates import Replicate, replicate
from amle.estimators.particles.sampler import Sampler
from amle.estimators.particles.stalling import stall
from amle.estimators.solution import History
from amle.findings import Finding, Status, finding
from amle.problem.problem import Problem
from amle.splines.boxes import box_step

# Replicates at one point. The first few can show that it is far out, but fewer than enough misjudge their own noise.
FIRST_REPLICATES = 6
ENOUGH_REPLICATES = 12
MOST_REPLICATES = 192
MOST_WORK = 4e7  # particles times nodes, over the replicates at one point
CLOSE = 0.3  # standard errors: a step this short is taken on trust, as the last
LAST_SHARE = 0.1  # of a variance, that the last step may change it by
PRECISE = 0.1  # Monte Carlo error of an estimate, and of its standard error, over that standard error
TOO_NOISY = 0.5  # the former, beyond which the fit has not converged
SADDLE = 0.05  # how far a curvature must be below zero, beyond its noise, to show that this is no maximum
# The trust region's radius, in standard errors.
FIRST_RADIUS = 2.0
WIDEST_RADIUS = 16.0
ROUNDS = 25


class Verdict(NamedTuple):
    """What the replicates at `values` say. A point from which to step on has the failure UNSETTLED."""

    values: Floats
    replicates: list[Replicate]
    quadratic: Quadratic | None  # None if it could not be measured
    failure: Finding | None = None
    last_step: Floats | None = None  # in the free values, and still to be taken; only where the fit has converged
    lost: Expectation | None = None  # a pass that lost every particle

    @property
    def is_unsettled(self) -> bool:
        return self.failure is not None and self.failure.code == Status.UNSETTLED


def finish(sampler: Sampler, values: Floats, history: History, limit: int) -> Verdict:
    """Step from `values` until a point is settled. A step that ends lower is taken again, shorter."""
    problem = sampler.problem
    watch.doing("closing in, and measuring the standard errors")
    best = _examine(sampler, values, -np.inf)
    if best.quadratic is None:
        return best
    quadratic = best.quadratic
    least = _accept(sampler, best, quadratic, history)
    radius = FIRST_RADIUS
    for _ in range(ROUNDS - 1):
        if not best.is_unsettled or len(history) > limit:
            break
        step = _trusted_step(problem, best.values, quadratic, radius)
        radius = min(radius, max(_length(step, quadratic), CLOSE))
        trial = _examine(sampler, _after_step(problem, best.values, step), least)
        if watch.time_is_up():
            return best._replace(failure=watch.out_of_time())
        if trial.quadratic is None or log_posterior(problem, trial.values, trial.quadratic.loglik) < least:
            radius /= 3
            least -= 0.5  # the best point's own likelihood was perhaps a lucky one
        else:
            best = trial
            quadratic = trial.quadratic
            least = _accept(sampler, best, quadratic, history)
            radius = min(2 * radius, WIDEST_RADIUS)
    if best.is_unsettled and len(history) > limit:
        return best._replace(failure=finding(Status.ITERATION_LIMIT, limit=limit))
    return best


def _accept(sampler: Sampler, verdict: Verdict, quadratic: Quadratic, history: History) -> float:
    """Move to this point. Returns the log posterior below which the next is worse, beyond doubt."""
    history.record(verdict.values, loglik=quadratic.loglik)
    replicates = verdict.replicates
    if verdict.is_unsettled:
        likeliest = replicates[int(shares_of(replicates).argmax())]
        sampler.adapt([(states.mean, states.variance) for states in likeliest.states])
    noise = float(np.std([one.loglik for one in replicates])) / len(replicates) ** 0.5
    return log_posterior(sampler.problem, verdict.values, quadratic.loglik) - 1 - 2 * noise


def _examine(sampler: Sampler, values: Floats, least: float) -> Verdict:
    """Add replicates at `values` until it is clear whether to stop there. It is no use if it is below `least`."""
    problem = sampler.problem
    sampler.regrid(values, afresh=False)
    most = _affordable_replicates(sampler)
    replicates: list[Replicate] = []
    wanted = FIRST_REPLICATES
    while True:
        while len(replicates) < wanted:
            if watch.time_is_up():
                return Verdict(values, [], None, watch.out_of_time())
            found = sampler.expect(values, "backward")
            if not np.isfinite(found.loglik):
                return Verdict(values, [], None, lost=found)
            replicates.append(replicate(sampler, values, found))
            if not replicates[-1].is_finite:
                return Verdict(values, [], None, finding(Status.SLOPE_NOT_FINITE))
        quadratic = pooled_quadratic(problem, values, replicates)
        step = _newton_step(problem, values, quadratic)
        is_worse = log_posterior(problem, values, quadratic.loglik) < least
        if is_worse or _is_off_the_maximum(problem, values, quadratic, step):
            return Verdict(values, replicates, quadratic, finding(Status.UNSETTLED))
        if len(replicates) >= most or (len(replicates) >= ENOUGH_REPLICATES and _is_precise(quadratic)):
            break
        wanted = min(max(3 * len(replicates) // 2, ENOUGH_REPLICATES), most)

    noise = float(quadratic.estimate_noise.max(initial=0))
    if noise > TOO_NOISY:
        return Verdict(values, replicates, quadratic, finding(Status.MONTE_CARLO_ERROR, error=noise))
    if problem.system.noises:
        stalled = stall(sampler, values, quadratic, float(np.std([one.loglik for one in replicates])))
        if stalled is not None:
            return Verdict(values, replicates, quadratic, stalled)
    # Along an axis whose curvature is not resolved, the step's length is anyone's guess, so none is taken.
    unresolved = ~quadratic.resolved
    step -= quadratic.axes[:, unresolved] @ quadratic.along_axes(step)[unresolved]
    last_step = (_after_step(problem, values, step) - values)[problem.free]
    return Verdict(values, replicates, quadratic, last_step=last_step)


def _affordable_replicates(sampler: Sampler) -> int:
    work = sampler.particles * sum(len(experiment.grid.times) for experiment in sampler.experiments)
    return int(np.clip(MOST_WORK / work, 2 * ENOUGH_REPLICATES, MOST_REPLICATES))


def _is_precise(quadratic: Quadratic) -> bool:
    noise = np.maximum(quadratic.estimate_noise, quadratic.stderr_noise)
    return bool(quadratic.resolved.all() and np.all(noise <= PRECISE))


def _is_off_the_maximum(problem: Problem, values: Floats, quadratic: Quadratic, step: Floats) -> bool:
    """Whether the Newton `step` is too long to be the last, beyond its noise, or the likelihood curves upwards."""
    distance = np.abs(quadratic.along_axes(step)) * np.sqrt(quadratic.raised)
    is_far = distance > _longest_last_step(problem, values, quadratic) + 2 * quadratic.estimate_noise
    curves_up = quadratic.curvatures < -quadratic.floor - SADDLE
    return bool(is_far.any() or curves_up.any())


def _longest_last_step(problem: Problem, values: Floats, quadratic: Quadratic) -> Floats:
    """Along each axis, in standard errors. The curvature changes with a variance, so none may move far."""
    variances = moves_by_factors(problem)
    one_stderr = np.abs(quadratic.axes[variances]) / np.sqrt(quadratic.raised)
    share_moved = CLOSE * one_stderr / values[problem.free[variances], None]
    excess = np.max(share_moved / LAST_SHARE, axis=0, initial=1.0)
    return np.where(quadratic.resolved, CLOSE / excess, CLOSE)


def _newton_step(problem: Problem, values: Floats, quadratic: Quadratic) -> Floats:
    """Within the bounds. A variance's bound of zero does not count: it can be neared, but no filter works on it."""
    free = problem.free
    lower = np.where(moves_by_factors(problem) & (problem.lower[free] == 0), -np.inf, problem.lower[free])
    return box_step(
        quadratic.information, -quadratic.gradient, lower - values[free], problem.upper[free] - values[free]
    )


def _trusted_step(problem: Problem, values: Floats, quadratic: Quadratic, radius: float) -> Floats:
    """A Newton step within `radius`, and within half of the room that an M-step has."""
    down, up = room(problem, values, quadratic.information, share=0.5)
    # A variance may use all its room to fall, since `_after_step` shortens that.
    all_the_way_down, _ = room(problem, values, quadratic.information)
    down = np.where(moves_by_factors(problem), all_the_way_down, down)
    step = box_step(quadratic.information, -quadratic.gradient, down, up)
    length = _length(step, quadratic)
    return step * (radius / length) if length > radius else step


def _length(step: Floats, quadratic: Quadratic) -> float:
    """In standard errors."""
    return float(np.sqrt(step @ quadratic.information @ step))


def _after_step(problem: Problem, values: Floats, step: Floats) -> Floats:
    """A variance falls by factors, since its curvature grows as it falls; unless it falls right to its bound."""
    here = values[problem.free]
    falling = moves_by_factors(problem) & (step < 0) & (step > problem.lower[problem.free] - here)
    return moved(problem, values, np.where(falling, here * np.expm1(step / here), step))
