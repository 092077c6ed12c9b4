"""The same fit from several starts, to find out whether there is more than one optimum."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from amle.errors import ModelError
from amle.estimators.solution import Solution
from amle.problem.problem import Problem
from amle.symbolic.quantities import count

Starts = int | Sequence[Mapping[str, float]]

SPREAD = 10.0  # a positive guess is multiplied or divided by up to this
SAME = 0.5  # two optima are one if they are within this many standard errors, and this much log-likelihood
RIVAL = 2.0  # an optimum this close in log-likelihood lies inside the best one's 95% interval
MOST_STARTS = 10_000


def draw_guesses(problem: Problem, starts: Starts, seed: int) -> list[Mapping[str, float]]:
    """The model's own guesses, then a Latin hypercube about them; or the user's list."""
    if not np.isscalar(starts):
        if not isinstance(starts, Sequence) or not starts or not all(isinstance(x, Mapping) for x in starts):
            raise ModelError("starts= must be a count, or a list of dicts of guesses.")
        return list(starts)
    more, rng = count(starts, "starts", most=MOST_STARTS) - 1, np.random.default_rng(seed)
    guesses: list[dict[str, float]] = [{} for _ in range(more)]
    for item in (problem.quantities[i] for i in problem.free):
        along = (rng.permutation(more) + rng.random(more)) / max(more, 1)
        if np.isnan(item.guess) or item.kind == "shape":
            continue
        if item.lower >= 0 and item.guess > 0:
            low, high = np.log(np.clip([item.guess / SPREAD, item.guess * SPREAD], item.lower, item.upper))
            drawn = np.exp(low + along * (high - low))
        else:
            reach = 2 * abs(item.guess) or 1.0
            low, high = np.clip([item.guess - reach, item.guess + reach], item.lower, item.upper)
            drawn = low + along * (high - low)
        for guess, value in zip(guesses, drawn.clip(item.lower, item.upper)):
            guess[item.name] = float(value)
    return [{}, *guesses]


def best_of(problem: Problem, guesses: Sequence[Mapping[str, float]], fit: Callable[[Problem], Solution]) -> Solution:
    """The converged fit of highest likelihood, with the distinct optima in its `optima`."""
    solutions, refusals = [], []
    for start in [problem.changed(guess=guess) for guess in guesses]:
        try:
            solutions.append(fit(start))
        except ModelError as error:  # such as a start at which the model is not finite
            refusals.append(error)
    if not solutions:
        raise refusals[0]
    solutions.sort(key=lambda solution: (solution.converged, _height(solution)), reverse=True)
    groups: list[list[Solution]] = []
    for solution in (solution for solution in solutions if solution.converged):
        group = next((group for group in groups if _same(group[0], solution)), None)
        if group is None:
            groups.append(group := [])
        group.append(solution)
    best, failed = solutions[0], len(guesses) - sum(map(len, groups))
    for group in groups:
        values = dict(zip(group[0].names, group[0].estimates.tolist()))
        best.optima.append({"loglik": group[0].loglik, "starts": len(group), "converged": True, **values})
    best.optima += [{"loglik": np.nan, "starts": failed, "converged": False}] * bool(failed)
    if len(groups) > 1 and _height(best) - _height(groups[1][0]) < RIVAL:
        best.warnings.append(
            f"Another optimum fits almost as well (log-likelihood {groups[1][0].loglik:.6g} against "
            f"{best.loglik:.6g}), and the intervals do not cover it. See `optima`, and bound the parameters."
        )
    return best


def _height(solution: Solution) -> float:
    height = solution.loglik + solution.problem.log_prior(solution.values)[0]
    return height if np.isfinite(height) else -np.inf


def _same(a: Solution, b: Solution) -> bool:
    apart = np.abs(a.estimates - b.estimates) / np.sqrt(np.fmax(a.covariance.diagonal(), b.covariance.diagonal()))
    apart = apart[[item.kind != "x0" for item in a.quantities]]
    if a.method != b.method:  # `auto` chose differently, and amle may be a standard error away
        return not np.any(apart > 1 + SAME)
    # Where there is no standard error to judge by, the likelihood decides.
    return not np.any(apart > SAME) and (np.isfinite(apart).all() or abs(a.loglik - b.loglik) <= SAME)
