"""The M-step: raise the expected log density of the complete data by Fisher scoring.

That is exact in one step for a variance, and for a parameter that enters linearly.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.particles.densities import flattened
from amle.estimators.particles.expectation import Term
from amle.estimators.particles.sampler import Sampler
from amle.problem.problem import Problem
from amle.splines.boxes import box_step
from amle.symbolic.tape import evaluate

CHUNK = 16384  # points whose rows are held at once
SCORING_STEPS = 4  # EM needs only a rise, and the next E-step moves the maximum anyway
SETTLED = 3.0  # after a gain below this, the quadratic model was good enough
RETREATS = 12  # each to a third of the length, so to a millionth in all
ROUNDING = 1e-14  # of the expected density: a loss this small is no reason to retreat
REACH = 2.0  # the longest step, in units of a value's own size
LEAST_SHARE = 0.1  # of itself, that a variance or a shape keeps in one step


class TapeParameters(NamedTuple):
    """One run's parameters for the tapes, and the slopes (., free) of their `flattened` part in the free values."""

    numbers: Floats
    slopes: Floats


def tape_parameters(sampler: Sampler, values: Floats) -> list[TapeParameters]:
    problem = sampler.problem
    found = []
    for k in range(len(problem.runs)):
        settings = problem.settings(values, k)
        slopes = flattened(problem.slopes(settings, k))[:, problem.free]
        found.append(TapeParameters(sampler.densities.parameters(settings), slopes))
    return found


def rows_of(term: Term, runs: list[TapeParameters], part: slice = slice(None)) -> Floats:
    """[A, r] at some of a term's points: (points, rows, columns + 1)."""
    found = evaluate(term.density.rows, term.points[part], runs[term.run].numbers)
    return found.reshape(len(found), -1, len(term.density.columns) + 1)


def slopes_of(term: Term, runs: list[TapeParameters]) -> Floats:
    """The matrix (columns, free) that takes a term's A to the free values."""
    return runs[term.run].slopes[term.density.columns]


def maximise(sampler: Sampler, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The M-step's values, and the complete data's information on the way there."""
    expected = _expected_density(sampler, values, terms)
    for _ in range(SCORING_STEPS):
        gradient, information = _score(sampler, values, terms)
        if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
            return values, np.zeros(information.shape)
        values, gain = _scoring_step(sampler, values, terms, expected, gradient, information)
        expected += gain
        if gain <= SETTLED:
            break
    return values, information


def _scoring_step(
    sampler: Sampler, values: Floats, terms: list[Term], expected: float, gradient: Floats, information: Floats
) -> tuple[Floats, float]:
    """New values and their gain over `expected`. The box that holds the step shrinks until there is no loss."""
    problem = sampler.problem
    share = 1.0
    for _ in range(RETREATS):
        down, up = room(problem, values, information, share)
        step = box_step(information, -gradient, down, up)
        trial = moved(problem, values, step)
        gain = _expected_density(sampler, trial, terms) - expected
        if gain >= -ROUNDING * abs(expected):
            return trial, gain
        share *= np.max(step / limit_ahead(step, down, up), where=step != 0, initial=0.0) / 3
    return values, 0.0


def _expected_density(sampler: Sampler, values: Floats, terms: list[Term]) -> float:
    """What the M-step maximises; minus infinity where it is not finite."""
    problem = sampler.problem
    parameters = [sampler.densities.parameters(problem.settings(values, k)) for k in range(len(problem.runs))]
    total, _ = problem.log_prior(values)
    for term in terms:
        total += term.weights @ evaluate(term.density.value, term.points, parameters[term.run])[:, 0]
    return float(total) if np.isfinite(total) else -np.inf


def _score(sampler: Sampler, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The gradient of `_expected_density` in the free values, and the complete data's information."""
    problem = sampler.problem
    runs = tape_parameters(sampler, values)
    gradient = prior_gradient(problem, values)
    information = np.diag(problem.prior_precision[problem.free])
    for term in terms:
        slopes = slopes_of(term, runs)
        for start in range(0, len(term.points), CHUNK):
            part = slice(start, start + CHUNK)
            rows = rows_of(term, runs, part)
            rows *= np.sqrt(term.weights[part])[:, None, None]
            rows = rows.reshape(-1, rows.shape[2])
            products = rows.T @ rows  # [A, r]' [A, r] holds both A' A and r' A
            gradient += products[-1, :-1] @ slopes
            information += slopes.T @ products[:-1, :-1] @ slopes
    return gradient, information


def log_posterior(problem: Problem, values: Floats, loglik: float) -> float:
    """What a fit maximises: the log-likelihood with the priors."""
    return loglik + problem.log_prior(values)[0]


def prior_gradient(problem: Problem, values: Floats) -> Floats:
    """In the free values."""
    return problem.log_prior(values)[1][problem.free]


def moves_by_factors(problem: Problem) -> Mask:
    """Which free values are variances or shapes. They are positive, and only their ratios have a meaning."""
    return np.array([problem.quantities[i].kind != "parameter" for i in problem.free], dtype=bool)


def room(problem: Problem, values: Floats, information: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
    """How far down and up each free value may go in one step. `share` narrows it."""
    free = problem.free
    here = values[free]
    by_factors = moves_by_factors(problem)
    # A parameter's size is that of its guess. A guess of zero has none, so the standard error stands in.
    stderr = np.where(information.diagonal() > 0, information.diagonal(), 1) ** -0.5
    size = np.where(problem.guess[free] == 0, stderr, np.abs(problem.guess[free]))
    up = np.where(by_factors, here / LEAST_SHARE, REACH * np.fmax(np.abs(here), size))
    down = np.where(by_factors, here * (1 - LEAST_SHARE), up)
    return np.maximum(-share * down, problem.lower[free] - here), np.minimum(share * up, problem.upper[free] - here)


def limit_ahead(step: Floats, down: Floats, up: Floats) -> Floats:
    """The end of its `room` that each value's step heads for."""
    return np.where(step < 0, down, up)


def moved(problem: Problem, values: Floats, step: Floats) -> Floats:
    """`values` after a step of the free ones, landing exactly on any bound that it reaches."""
    free = problem.free
    lower = problem.lower[free]
    upper = problem.upper[free]
    here = values[free]
    result = values.copy()
    there = np.where(step >= upper - here, upper, here + step)
    result[free] = np.where(step <= lower - here, lower, there)
    return result
