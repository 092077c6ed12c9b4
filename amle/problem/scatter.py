"""Guesses scattered about those of a problem."""

import numpy as np

from amle.arrays import Floats
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity

SPREAD = 10.0  # a positive guess is multiplied or divided by up to this


def scattered(problem: Problem, size: int, seed: int, *, keep_signs: bool = False) -> Floats:
    """A Latin hypercube (size, values). What is fixed, has no guess or is a law's shape stays as it is.

    With `keep_signs`, two thirds of the rows scatter even an unbounded guess by factors.
    """
    rng = np.random.default_rng(seed)
    guesses = np.tile(problem.guess, (size, 1))
    for i in problem.free:
        item = problem.quantities[i]
        shares = (rng.permutation(size) + rng.random(size)) / max(size, 1)
        if not np.isnan(item.guess) and item.kind != "shape":
            guesses[:, i] = _about_its_guess(item, shares)
            if keep_signs and item.guess != 0 and item.lower < 0:  # a guess's sign is mostly right
                by_factors = np.clip(item.guess * SPREAD ** (2 * shares - 1), item.lower, item.upper)
                guesses[:, i] = np.where(np.arange(size) % 3 == 2, guesses[:, i], by_factors)
    return guesses


def _about_its_guess(item: Quantity, shares: Floats) -> Floats:
    """Values at these `shares` of the way across a range, which is logarithmic for a positive quantity."""
    if item.lower >= 0 and item.guess > 0:
        low, high = np.log(np.clip([item.guess / SPREAD, item.guess * SPREAD], item.lower, item.upper))
        drawn = np.exp(low + shares * (high - low))
    else:
        reach = 2 * abs(item.guess) or 1.0  # far enough to change its sign
        low, high = np.clip([item.guess - reach, item.guess + reach], item.lower, item.upper)
        drawn = low + shares * (high - low)
    return drawn.clip(item.lower, item.upper)
