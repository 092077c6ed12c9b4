"""Where each fit of a Monte Carlo study starts. Starting at the truth would flatter a method."""

from collections.abc import Mapping

import numpy as np

from amle.errors import ModelError
from amle.problem.problem import Problem
from amle.symbolic.quantities import Normal

SPREAD = 0.3  # of a parameter's guess, where the study does not say how to draw it
TRIES = 1000

Laws = Mapping[str, float | Normal]


def with_defaults(problem: Problem, given: Laws) -> Laws:
    """A law for every free parameter that `given` leaves out. A guess of zero gives no size to spread by."""
    laws: dict[str, float | Normal] = {}
    for i in problem.indices("parameter"):
        item = problem.quantities[i]
        is_given = any(item.answers_to(name, problem.run_names) for name in given)
        if item.guess != 0 and not is_given:
            laws[item.name] = Normal(item.guess, SPREAD * abs(item.guess))
    return {**laws, **given}


def draw_guesses(problem: Problem, laws: Laws, rng: np.random.Generator) -> dict[str, float]:
    drawn = {}
    for name, law in sorted(laws.items()):
        drawn[name] = _draw_one(problem, name, law, rng) if isinstance(law, Normal) else law
    return drawn


def _draw_one(problem: Problem, name: str, law: Normal, rng: np.random.Generator) -> float:
    """The first draw that keeps the sign of its mean and stays within bounds."""
    tries = rng.normal(law.mean, law.sd, TRIES)
    allowed = tries * law.mean >= 0
    for item in (*problem.quantities, *problem.initials):
        if item.answers_to(name, problem.run_names):
            allowed &= (item.lower < tries) & (tries < item.upper)
    if not allowed.any():
        raise ModelError(f"The guesses for {name} fall outside its bounds. Move their mean inside.")
    return float(tries[allowed][0])
