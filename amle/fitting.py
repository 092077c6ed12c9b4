"""The door to every estimator."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from amle.errors import FitWarning
from amle.estimators import methods
from amle.estimators.multistart import Starts, best_of, draw_guesses
from amle.estimators.solution import Controls, Solution
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.progress import meter
from amle.result import Fit
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import count


def fit(
    model: Model,
    data: Any,
    method: str = "auto",
    *,
    solver: str | None = None,
    guess: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    seed: int | None = None,
    starts: Starts | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate a model's unknowns from `data`: a path, DataFrame, dict or Experiment, or a list of them.

    `guess` and `fix` take names such as "k", "Q[CA]", "x0[CA]" and "k@run1". `starts` is a number of starts,
    or a list of guesses. Further `options` belong to the method. Each of the fit's `warnings` is also
    emitted as a FitWarning.
    """
    options |= {"solver": solver} if solver is not None else {}
    methods.check_options(method, options)
    system = system_of(model)
    problem = Problem(system, read_tables(system, data), guess, fix)
    solution = solve(
        problem, method, options, seed=seed, starts=starts, max_iterations=max_iterations, progress=progress
    )
    for sentence in solution.warnings:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return Fit(solution)


@np.errstate(all="ignore")
def solve(
    problem: Problem,
    method: str,
    options: Mapping[str, Any],
    *,
    seed: int | None = None,
    starts: Starts | None = None,
    max_iterations: int | None = None,
    progress: bool | None = False,
) -> Solution:
    """`fit`, for a problem that is already bound to its data. It emits no warnings."""
    limit = None if max_iterations is None else count(max_iterations, "max_iterations")
    seed = 0 if seed is None else count(seed, "seed", least=0)
    with meter(progress, f"Fitting {problem.system.parts.name}") as advance:
        controls = Controls(limit, seed, lambda row: advance(f"loglik {row['loglik']:.6g}" if "loglik" in row else ""))

        def once(start: Problem) -> Solution:
            return methods.estimate(start, method, controls, options)

        return once(problem) if starts is None else best_of(problem, draw_guesses(problem, starts, seed), once)
