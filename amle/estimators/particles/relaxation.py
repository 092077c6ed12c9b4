"""The over-relaxed EM iteration, which brings the values near the maximum.

Over-relaxation goes some factor times as far as the M-step would. The factor grows while the likelihood does; when
the likelihood drops, the plain EM step is taken instead, and the factor starts again from 1.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.expectation import Expectation
from amle.estimators.particles.maximisation import limit_ahead, log_posterior, maximise, moved, moves_by_factors, room
from amle.estimators.particles.sampler import Sampler
from amle.problem.problem import Problem

# Each step too far costs a pass, so the factor grows gently: it takes nine good steps to reach its limit.
FACTOR_GROWTH = 1.4
LARGEST_FACTOR = 20.0
REGRID_EVERY = 5  # iterations; in between, nodes are only added


class EMIterate(NamedTuple):
    values: Floats
    expectation: Expectation
    log_posterior: float
    factor: float  # of the step that led here


def iterates(sampler: Sampler, values: Floats, smoother: str, relax: bool) -> Iterator[EMIterate]:
    """The start, and then one iterate after another, until one loses all its particles."""
    problem = sampler.problem

    def e_step(point: Floats, factor: float) -> EMIterate:
        expectation = sampler.expect(point, smoother)
        return EMIterate(point, expectation, log_posterior(problem, point, expectation.loglik), factor)

    current = e_step(values, 1.0)
    for iteration in count(1):
        yield current
        if not np.isfinite(current.log_posterior):
            return
        sampler.adapt(current.expectation.moments)
        plain, information = maximise(sampler, current.values, current.expectation.terms)
        current.expectation.drop_terms()
        sampler.regrid(plain, afresh=iteration % REGRID_EVERY == 0)
        if relax:
            least = current.log_posterior - _loglik_noise(current.expectation, sampler.particles)
            factor = min(current.factor * FACTOR_GROWTH, LARGEST_FACTOR)
            current = e_step(_over_relaxed(problem, current.values, plain, information, factor), factor)
            if current.log_posterior >= least:
                continue
            current.expectation.drop_terms()
        current = e_step(plain, 1.0)


def _over_relaxed(problem: Problem, values: Floats, plain: Floats, information: Floats, factor: float) -> Floats:
    """The EM step from `values` to `plain`, lengthened as far as `factor` and the room allow."""
    here = values[problem.free]
    step = plain[problem.free] - here
    by_factors = moves_by_factors(problem)
    down, up = room(problem, values, information)
    # The parameters keep their direction, so the first of them to run out of room stops them all.
    allowed = np.min(limit_ahead(step, down, up) / step, where=~by_factors & (step != 0), initial=np.inf)
    factor = max(1.0, min(factor, allowed))
    longer = np.where(by_factors, here * np.expm1(factor * np.log1p(step / here)), factor * step)
    return moved(problem, values, longer.clip(np.minimum(down, step), np.maximum(up, step)))


def _loglik_noise(expectation: Expectation, particles: int) -> float:
    """A low estimate of the Monte Carlo sd of the log-likelihood, from the spread of the weights."""
    return float(np.sqrt(sum(np.sum(np.maximum(1 / ess - 2 / particles, 0)) for ess in expectation.ess)))
