"""What several passes at the same values show of the filters' health."""

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.expectation import ALONE, Expectation
from amle.estimators.particles.sampler import Sampler
from amle.findings import Caution, Finding, Status, finding

ERRATIC = 2.0  # the sd, from filter to filter, of one node's log-likelihood when the data are out of reach
NOISY = 2.0  # the sd of the whole log-likelihood from which its bias of half the variance matters
STRAYING = 0.01  # the mean share of particles lost at a node that is worth a warning
QUARTILES_APART = 1.35  # in the sds of a normal law


def collapse(sampler: Sampler, passes: list[Expectation]) -> Finding | None:
    """Where a filter first collapsed, if one did."""
    reached = min((len(one.ess) for one in passes), default=0)  # a pass stops at an experiment that it loses
    for k, experiment in enumerate(sampler.experiments[:reached]):
        times = experiment.grid.times
        ess = np.array([one.ess[k] for one in passes])
        if not ess[:, -1].all():
            lost = finding(Status.PARTICLES_LOST, time=float(times[np.argmin(ess.min(axis=0))]))
            return sampler.problem.locate(lost, k)
        # One particle left is no harm by itself, as after a long gap. It is if the likelihood then hangs on luck.
        logliks = np.array([one.logliks[k] for one in passes])
        erratic = times[(np.median(ess, axis=0) < ALONE) & (_robust_sd(logliks) > ERRATIC)]
        if len(erratic):
            collapsed = finding(
                Status.PARTICLES_COLLAPSED, time=float(erratic[0]), later=len(erratic) - 1, particles=sampler.particles
            )
            return sampler.problem.locate(collapsed, k)
    return None


def cautions(sampler: Sampler, passes: list[Expectation]) -> list[Finding]:
    """About filters that did not collapse."""
    found = []
    spread = float(_robust_sd(np.array([one.loglik for one in passes])))
    if spread > NOISY:
        # The variance falls as one over the particles. Advise twice what would just do, to one digit.
        advised = float(f"{sampler.particles * 2 * (spread / NOISY) ** 2:.1g}")
        found.append(finding(Caution.LIKELIHOOD_NOISY, particles=sampler.particles, spread=spread, advised=advised))
    share = float(np.mean([strayed.mean() for one in passes for strayed in one.strayed]))
    if share > STRAYING:
        found.append(finding(Caution.PARTICLES_STRAYED, share=share))
    return found


def _robust_sd(samples: Floats) -> Floats:
    """Along the first axis, from the quartiles, so that one unlucky filter does not decide."""
    lower, upper = np.percentile(samples, [25, 75], axis=0)
    return (upper - lower) / QUARTILES_APART
