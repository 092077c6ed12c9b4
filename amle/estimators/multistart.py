"""The same fit from several starts, to find out whether there is more than one optimum."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from amle import watch
from amle.errors import ModelError
from amle.estimators.gaussian.search import RIVAL
from amle.estimators.solution import Row, Solution
from amle.findings import Caution, finding
from amle.problem.problem import Problem
from amle.problem.scatter import scattered
from amle.symbolic.quantities import count

SAME = 0.5  # two optima are one if they are within this many standard errors, and this much log-likelihood
MOST_STARTS = 10_000


def draw_guesses(problem: Problem, starts: Any, seed: int) -> list[Mapping[str, float]]:
    """For a count of `starts`: the model's own guesses, then a Latin hypercube about them. Or the user's list."""
    if np.isscalar(starts):
        return [{}, *_latin_hypercube(problem, count(starts, "starts", most=MOST_STARTS) - 1, seed)]
    if not isinstance(starts, Sequence) or not starts or not all(isinstance(start, Mapping) for start in starts):
        raise ModelError("starts= must be a count, or a list of dicts of guesses.")
    return list(starts)


def _latin_hypercube(problem: Problem, size: int, seed: int) -> list[dict[str, float]]:
    named = [i for i in problem.free if not np.isnan(problem.guess[i])]
    return [{problem.names[i]: float(guess[i]) for i in named} for guess in scattered(problem, size, seed)]


def best_of(problem: Problem, guesses: Sequence[Mapping[str, float]], fit: Callable[[Problem], Solution]) -> Solution:
    """The converged fit of highest likelihood, with the distinct optima in its `optima`."""
    solutions = _fit_each([problem.changed(guess=guess) for guess in guesses], fit)
    solutions.sort(key=lambda solution: (solution.converged, _log_posterior(solution)), reverse=True)
    best = solutions[0]
    groups = _by_optimum([solution for solution in solutions if solution.converged])
    best.optima = _optima(groups, len(guesses))
    if len(groups) > 1:
        rival = groups[1][0]
        already_told = any(found.code == Caution.RIVAL_OPTIMUM for found in best.findings)
        if _log_posterior(best) - _log_posterior(rival) < RIVAL and not already_told:
            best.findings.append(finding(Caution.RIVAL_OPTIMUM, rival=rival.loglik, best=best.loglik))
    return best


def _fit_each(starts: list[Problem], fit: Callable[[Problem], Solution]) -> list[Solution]:
    """A start may be refused, as where the model is not finite. That is an error only if all are."""
    solutions: list[Solution] = []
    refusals = []
    for start in starts:
        if solutions and watch.time_is_up():
            break
        try:
            solutions.append(fit(start))
        except ModelError as error:
            refusals.append(error)
    if not solutions:
        raise refusals[0]
    return solutions


def _by_optimum(solutions: list[Solution]) -> list[list[Solution]]:
    groups: list[list[Solution]] = []
    for solution in solutions:
        matching = [group for group in groups if _same_optimum(group[0], solution)]
        if matching:
            matching[0].append(solution)
        else:
            groups.append([solution])
    return groups


def _optima(groups: list[list[Solution]], starts: int) -> list[Row]:
    """A row for each optimum, and one for the starts that reached none."""
    rows: list[Row] = []
    for group in groups:
        estimates = dict(zip(group[0].names, group[0].estimates.tolist()))
        rows.append({"loglik": group[0].loglik, "starts": len(group), "converged": True, **estimates})
    failed = starts - sum(len(group) for group in groups)
    if failed:
        rows.append({"loglik": np.nan, "starts": failed, "converged": False})
    return rows


def _log_posterior(solution: Solution) -> float:
    total = solution.loglik + solution.problem.log_prior(solution.values)[0]
    return total if np.isfinite(total) else -np.inf


def _same_optimum(a: Solution, b: Solution) -> bool:
    apart = np.abs(a.estimates - b.estimates) / np.sqrt(np.fmax(a.covariance.diagonal(), b.covariance.diagonal()))
    apart = apart[[item.kind != "x0" for item in a.quantities]]
    if a.method != b.method:  # `auto` chose differently, and amle may be a standard error away
        return not np.any(apart > 1 + SAME)
    if np.any(apart > SAME):
        return False
    # Where there is no standard error to judge by, the likelihood decides.
    return bool(np.isfinite(apart).all() or abs(a.loglik - b.loglik) <= SAME)
