"""A check on a fit whose noise may vanish, as when a reactant runs out.

Where it does, a smoothed path fixes some unknowns almost exactly. EM cannot move those, and their slope is lost in the
noise of the score, so a steep likelihood looks flat. The filter's own likelihood does not suffer from this. So it is
tried along each direction whose curvature was not resolved, and, since a ridge may bend, along each value alone.
"""

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.estimators.particles.information import Quadratic, log_mean_likelihood
from amle.estimators.particles.maximisation import limit_ahead, log_posterior, moved, room
from amle.estimators.particles.sampler import Sampler
from amle.estimators.uncertainty import SINGULAR
from amle.findings import Finding, Status, finding

SHARES = (0.3, 0.1, 0.03, 0.01, 0.003)  # of the room that an M-step has
FILTERS = 8  # that confirm what one has found
CLEAR_RISE = 1.5  # beyond the noise; a point that is lower by this is near the edge of a 90% interval


def stall(sampler: Sampler, values: Floats, quadratic: Quadratic, noise: float) -> Finding | None:
    """Whether a point along those directions is clearly higher. `noise` is the sd of one filter's log-likelihood."""
    problem = sampler.problem
    down, up = room(problem, values, quadratic.information)
    doubtful = [*quadratic.axes.T[~quadratic.resolved], *_unmeasured(quadratic.complete)]
    if not doubtful or watch.time_is_up():
        return None
    trials = []
    for axis in (*doubtful, *np.eye(len(problem.free))):
        for step in (axis, -axis):
            longest = np.min(limit_ahead(step, down, up) / step, where=step != 0, initial=np.inf)
            trials += [moved(problem, values, share * longest * step) for share in SHARES]
    best = max(trials, key=lambda trial: _height(sampler, trial, 1))
    rise = _height(sampler, best, FILTERS) - log_posterior(problem, values, quadratic.loglik)
    return finding(Status.PARTICLES_STALLED, rise=rise) if rise > CLEAR_RISE + 2 * noise / FILTERS**0.5 else None


def _unmeasured(complete: Floats) -> Floats:
    """Directions (., p) that have no axis, since the `complete` information along others dwarfs their own."""
    size = np.sqrt(np.where(complete.diagonal() > 0, complete.diagonal(), 1.0))
    curvatures, axes = np.linalg.eigh(complete / size / size[:, None])
    return axes.T[curvatures <= SINGULAR] / size


def _height(sampler: Sampler, values: Floats, filters: int) -> float:
    problem = sampler.problem
    loglik = 0.0
    for experiment in sampler.experiments:
        settings = problem.settings(values, experiment.index)
        loglik += log_mean_likelihood([sampler.filter(experiment, settings).logliks.sum() for _ in range(filters)])
    return log_posterior(problem, values, loglik)
