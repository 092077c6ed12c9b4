"""The M-step, and the over-relaxed EM iteration that brings the values near the maximum.

The M-step raises the expected log density of the complete data by Fisher scoring, which is exact in one step
for a variance and for a parameter that enters linearly. Over-relaxation goes `pace` times as far. The pace
grows while the likelihood does; when the likelihood drops, the plain EM step is taken instead.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.densities import flattened, packed
from amle.estimators.particles.expectation import Expectation, Swarm, Term
from amle.problem.problem import Problem
from amle.splines.boxes import box_step
from amle.symbolic.tape import evaluate

CHUNK = 16384  # points whose rows are held at once
SCORING_STEPS, SETTLED = 4, 3.0  # after a gain below this, the quadratic model was good enough
RETREATS = 12
REACH = 2.0  # the longest step, in units of a value's own size
LEAST_SHARE = 0.1  # of itself, that a variance or a dof keeps in one step
QUICKENS, FASTEST_PACE = 1.4, 20.0
REGRID_EVERY = 5


class EMIterate(NamedTuple):
    values: Floats
    expectation: Expectation
    height: float  # the log-likelihood with the priors
    pace: float


def rows_of(term: Term, settings: Floats, part: slice = slice(None)) -> Floats:
    """[A, r] at some of a term's points: (points, rows, columns + 1)."""
    found = evaluate(term.density.rows, term.points[part], settings)
    return found.reshape(len(found), -1, len(term.density.columns) + 1)


def placed(problem: Problem, values: Floats) -> list[tuple[Floats, Floats]]:
    """For each run, the tapes' parameters and their slopes in the free values."""
    every = [problem.settings(values, k) for k in range(len(problem.runs))]
    return [(packed(own), flattened(problem.slopes(own, k))[:, problem.free]) for k, own in enumerate(every)]


def expected_density(problem: Problem, values: Floats, terms: list[Term]) -> float:
    """What the M-step maximises; minus infinity where it is not finite."""
    settings = [packed(problem.settings(values, k)) for k in range(len(problem.runs))]
    total = problem.log_prior(values)[0]
    for term in terms:
        total += term.weights @ evaluate(term.density.value, term.points, settings[term.run])[:, 0]
    return float(total) if np.isfinite(total) else -np.inf


def score(problem: Problem, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The gradient of `expected_density` in the free values, and the complete data's information."""
    free, runs = problem.free, placed(problem, values)
    gradient, information = problem.log_prior(values)[1][free], np.diag(problem.prior_precision[free])
    for term in terms:
        settings, slopes = runs[term.run][0], runs[term.run][1][term.density.columns]
        for start in range(0, len(term.points), CHUNK):
            part = slice(start, start + CHUNK)
            rows = rows_of(term, settings, part)
            rows *= np.sqrt(term.weights[part])[:, None, None]
            rows = rows.reshape(-1, rows.shape[2])
            products = rows.T @ rows
            gradient += products[-1, :-1] @ slopes
            information += slopes.T @ products[:-1, :-1] @ slopes
    return gradient, information


def scales(problem: Problem) -> Floats:
    """Which free values are variances or degrees of freedom, and so move by factors."""
    return np.array([problem.quantities[i].kind != "parameter" for i in problem.free], dtype=bool)


def room(problem: Problem, values: Floats, information: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
    """How far down and up each free value may go in one step. `share` narrows it."""
    free = problem.free
    here, resolution = values[free], np.where(information.diagonal() > 0, information.diagonal(), 1) ** -0.5
    size = np.where(problem.guess[free] == 0, resolution, np.abs(problem.guess[free]))
    up = np.where(scales(problem), here / LEAST_SHARE, REACH * np.fmax(np.abs(here), size))
    down = np.where(scales(problem), here * (1 - LEAST_SHARE), up)
    return np.maximum(-share * down, problem.lower[free] - here), np.minimum(share * up, problem.upper[free] - here)


def moved(problem: Problem, values: Floats, step: Floats) -> Floats:
    """`values` after a step of the free ones, landing exactly on any bound that it reaches."""
    free, result = problem.free, values.copy()
    lower, upper, here = problem.lower[free], problem.upper[free], values[free]
    result[free] = np.where(step <= lower - here, lower, np.where(step >= upper - here, upper, here + step))
    return result


def maximise(problem: Problem, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The M-step's values, and the complete data's information on the way there."""
    height = expected_density(problem, values, terms)
    for _ in range(SCORING_STEPS):
        gradient, information = score(problem, values, terms)
        if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
            return values, np.zeros(information.shape)
        share, gain = 1.0, 0.0
        for _ in range(RETREATS):
            down, up = room(problem, values, information, share)
            step = box_step(information, -gradient, down, up)
            trial = moved(problem, values, step)
            if (gain := expected_density(problem, trial, terms) - height) >= 0:
                values, height = trial, height + gain
                break
            share *= np.max(np.abs(step) / np.where(step < 0, -down, np.where(step > 0, up, 1.0))) / 3
        if not gain > SETTLED:
            break
    return values, information


def _stretched(problem: Problem, values: Floats, plain: Floats, information: Floats, pace: float) -> Floats:
    """The EM step from `values` to `plain`, lengthened as far as `pace` and the room allow."""
    here, step = values[problem.free], (plain - values)[problem.free]
    down, up = room(problem, values, information)
    limits = np.where(scales(problem) | (step == 0), np.inf, np.where(step < 0, down, up) / step)
    pace = max(1.0, min(pace, limits.min(initial=np.inf)))
    longer = np.where(scales(problem), here * np.expm1(pace * np.log1p(step / here)), pace * step)
    return moved(problem, values, longer.clip(np.minimum(down, step), np.maximum(up, step)))


def noise_of(expectation: Expectation, particles: int) -> float:
    """A low estimate of the Monte Carlo sd of the log-likelihood, from the spread of the weights."""
    return float(np.sqrt(sum(np.sum(np.maximum(1 / size - 2 / particles, 0)) for size in expectation.sizes)))


def iterates(swarm: Swarm, values: Floats, smoother: str, relaxed: bool) -> Iterator[EMIterate]:
    """The start, and then one iterate after another, until one loses all its particles."""
    problem = swarm.problem

    def at(point: Floats, pace: float) -> EMIterate:
        expectation = swarm.expect(point, smoother)
        return EMIterate(point, expectation, expectation.loglik + problem.log_prior(point)[0], pace)

    current, made = at(values, 1.0), 0
    while True:
        yield current
        if not np.isfinite(current.height):
            return
        swarm.follow(current.expectation.moments)
        plain, information = maximise(problem, current.values, current.expectation.terms)
        current.expectation.terms.clear()  # they are most of the memory, and the next pass needs as much
        least = current.height - noise_of(current.expectation, swarm.particles)
        values, pace, made = current.values, min(current.pace * QUICKENS, FASTEST_PACE), made + 1
        swarm.regrid(plain, afresh=made % REGRID_EVERY == 0)
        if relaxed:
            current = at(_stretched(problem, values, plain, information, pace), pace)
        if not (relaxed and current.height >= least):
            current.expectation.terms.clear()
            current = at(plain, 1.0)
