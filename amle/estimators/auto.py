"""AMLE where it applies and passes its own check; the full Laplace likelihood otherwise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amle import watch
from amle.errors import ModelError
from amle.estimators import amle, laplace
from amle.estimators.solution import Controls, Solution
from amle.findings import Caution, Finding, Obstacle, finding
from amle.problem.problem import Problem

_FAILED_CHECKS: dict[str, Obstacle] = {
    Caution.AMLE_BIASED: Obstacle.FAILED_SELF_CHECK,
    Caution.AMLE_BIASED_AT_BOUND: Obstacle.FAILED_SELF_CHECK_AT_BOUND,
}


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    knots: int | Sequence[float] | None = None,
    trace: str = "joint",
    subdivide: int = 1,
) -> Solution:
    options: dict[str, Any] = {"solver_options": solver_options, "subdivide": subdivide}
    if solver:
        options["solver"] = solver
    obstacle = _foreseen_obstacle(problem)
    if knots is not None or trace != "joint":
        if obstacle:
            raise ModelError(f"knots= and trace= are options of amle, which does not suit here: {obstacle}. Drop them.")
        solution = amle.estimate(problem, controls, knots=knots, trace=trace, **options)
        solution.reason = "knots= or trace= asks for it"
        return solution
    if obstacle is None:
        solution = amle.estimate(problem, controls, **options)
        if watch.time_is_up():  # laplace would get no further than the guesses
            return solution
        obstacle = _found_obstacle(solution)
        if obstacle is None:
            solution.reason = "the variances are known, the noisy states are measured, and its self-check passed"
            return solution
    solution = laplace.estimate(problem, controls, **options)
    solution.reason = obstacle.text
    return solution


def _foreseen_obstacle(problem: Problem) -> Finding | None:
    """What amle refuses; and what it accepts but does less well than laplace."""
    system = problem.system
    if refusal := amle.obstacle(problem):
        return refusal
    measured = np.nonzero(system.output.state_pattern[problem.measured_outputs()])[1]
    hidden = [system.state_names[i] for i in problem.places(problem.indices("Q")) if i not in measured]
    if hidden:
        return finding(Obstacle.HIDDEN_DISTURBANCE, hidden)
    if system.other_laws:
        return finding(Obstacle.NOISE_NOT_GAUSSIAN, law=system.other_laws[0].label)
    return None


def _found_obstacle(solution: Solution) -> Finding | None:
    for found in solution.findings:
        if found.code in _FAILED_CHECKS:
            return finding(_FAILED_CHECKS[found.code], found.names, **found.figures)
    return None if solution.converged else finding(Obstacle.AMLE_NOT_CONVERGED)
