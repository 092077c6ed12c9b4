"""The last steps of particle EM, and its stopping rule.

Plain EM covers only the observed share of the information in each step, and that share differs from one
direction to another. So the last steps are over-relaxed by a matrix, as Louis proposed: they are Newton steps
on the observed information. Filters are added at a point until its step stands clear of their noise.
The fit has converged when both the step and its noise are small fractions of a standard error.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.expectation import Expectation, Swarm
from amle.estimators.particles.information import Draw, Survey, draw, shares_of, survey
from amle.estimators.particles.steps import moved, room, scales
from amle.estimators.solution import History, out_of_iterations
from amle.splines.boxes import box_step

FIRST_FILTERS, ENOUGH_FILTERS, MOST_FILTERS = 6, 12, 192  # at one point; fewer misjudge their own noise
MOST_WORK = 4e7  # particles times nodes, over the filters at one point
CLOSE = 0.3  # standard errors: a step this short is taken on trust, as the last
LAST_SHARE = 0.1  # of a variance, that the last step may change it by
PRECISE = 0.1  # Monte Carlo error of an estimate, and of its standard error, over that standard error
TOO_NOISY = 0.5  # the former, beyond which the fit has not converged
FIRST_RADIUS, WIDEST_RADIUS = 2.0, 16.0  # of a step, in standard errors
ROUNDS = 25
ON_SLOPE = (
    "Its last steps did not settle. The likelihood may have no maximum nearby, as when a variance belongs at "
    "zero. Try more particles, other guesses or starts=, or method='laplace'."
)
NOT_FINITE = "The likelihood's slope is not finite. Bound the parameters, or try other guesses."


class Ending(NamedTuple):
    values: Floats  # at which `draws` were made
    step: Floats  # the last, in the free values, which is still to be taken
    draws: list[Draw]
    survey: Survey | None
    failure: str
    lost: Expectation | None = None  # a pass that lost every particle


def _step(swarm: Swarm, values: Floats, found: Survey, radius: float) -> Floats:
    down, up = room(swarm.problem, values, found.information, 0.5)
    bounded = room(swarm.problem, values, found.information)
    down = np.where(scales(swarm.problem), bounded[0], down)
    step = box_step(found.information, -found.gradient, down, up)
    return step * min(1.0, radius / np.sqrt(step @ found.information @ step + 1e-300))


def _taken(swarm: Swarm, values: Floats, step: Floats) -> Floats:
    """A variance falls by factors, since its curvature grows as it falls."""
    problem, here = swarm.problem, values[swarm.problem.free]
    falling = scales(problem) & (step < 0) & (step > problem.lower[problem.free] - here)
    return moved(problem, values, np.where(falling, here * np.expm1(step / here), step))


def finish(swarm: Swarm, values: Floats, history: History, limit: int) -> Ending:
    problem, radius, best = swarm.problem, FIRST_RADIUS, None
    none = np.zeros(len(problem.free))
    for _ in range(ROUNDS):
        swarm.regrid(values, afresh=False)
        ending = _examine(swarm, values, -np.inf if best is None else best[0])
        found = ending.survey
        height = -np.inf if found is None else found.loglik + problem.log_prior(values)[0]
        if found is None and best is None:
            return ending
        if found is None or (best is not None and height < best[0]):
            assert best is not None
            ending, found, radius = best[1], best[1].survey, radius / 3
            best = (best[0] - 0.5, ending)  # its own height was perhaps a lucky one
        else:
            history.record(values, loglik=found.loglik)
            if ending.failure != ON_SLOPE:
                return ending
            swarm.follow([part[:2] for part in ending.draws[int(shares_of(ending.draws).argmax())].states])
            radius = radius if best is None else min(2 * radius, WIDEST_RADIUS)
            best = (height - 1 - 2 * np.std([one.loglik for one in ending.draws]) / len(ending.draws) ** 0.5, ending)
        if len(history) > limit:
            return ending._replace(step=none, failure=out_of_iterations(limit))
        assert found is not None
        step = _step(swarm, ending.values, found, radius)
        radius = min(radius, max(float(np.sqrt(step @ found.information @ step)), CLOSE))
        values = _taken(swarm, ending.values, step)
    assert best is not None
    return best[1]


def _examine(swarm: Swarm, values: Floats, least: float) -> Ending:
    """Add filters at `values` until it is clear whether to step on (ON_SLOPE) or to stop."""
    problem, none = swarm.problem, np.zeros(len(swarm.problem.free))
    work = swarm.particles * sum(len(track.times) for track in swarm.tracks)
    most = int(np.clip(MOST_WORK / work, 2 * ENOUGH_FILTERS, MOST_FILTERS))
    draws: list[Draw] = []
    wanted = FIRST_FILTERS
    while True:
        while len(draws) < wanted:
            one = draw(swarm, values)
            if isinstance(one, Expectation):
                return Ending(values, none, [], None, "", one)
            if not all(np.isfinite(part).all() for part in (one.bend, one.lagged)):
                return Ending(values, none, [], None, NOT_FINITE)
            draws.append(one)
        found = survey(swarm, values, draws)
        unit, seen = np.sqrt(found.raised), found.resolved
        step = box_step(found.information, -found.gradient, *_to_bounds(swarm, values))
        distance, noise = np.abs(step @ found.complete @ found.axes) * unit, found.slope_errors / unit
        low = found.loglik + problem.log_prior(values)[0] < least
        if (
            low
            or np.any(distance > _close(swarm, values, found) + 2 * noise)
            or np.any(found.curvatures < -found.floor - 0.05)
        ):
            return Ending(values, none, draws, found, ON_SLOPE)
        blur = found.curvature_errors / found.raised / 2
        sharp = len(draws) >= ENOUGH_FILTERS and seen.all() and max([0, *noise, *blur]) <= PRECISE
        if sharp or len(draws) >= most:
            break
        wanted = min(max(3 * len(draws) // 2, ENOUGH_FILTERS), most)
    if noise.max(initial=0) > TOO_NOISY:
        failure = f"Its Monte Carlo error is {noise.max():.2g} standard errors. Use more particles."
        return Ending(values, none, draws, found, failure)
    unseen = found.axes[:, ~seen]
    step -= unseen @ (step @ found.complete @ unseen)
    return Ending(values, (_taken(swarm, values, step) - values)[problem.free], draws, found, "")


def _close(swarm: Swarm, values: Floats, found: Survey) -> Floats:
    """The longest last step along each axis. The curvature changes with a variance, so none may move far."""
    own = scales(swarm.problem)
    shares = np.abs(found.axes[own]) / np.sqrt(found.raised) / values[swarm.problem.free[own], None]
    return np.where(found.resolved, CLOSE / np.max(CLOSE * shares / LAST_SHARE, axis=0, initial=1.0), CLOSE)


def _to_bounds(swarm: Swarm, values: Floats) -> tuple[Floats, Floats]:
    """A variance's bound of zero does not count: it can be neared, but no particle filter works on it."""
    problem, free = swarm.problem, swarm.problem.free
    lower = np.where(scales(problem) & (problem.lower[free] == 0), -np.inf, problem.lower[free])
    return lower - values[free], problem.upper[free] - values[free]
