"""AMLE where it applies and passes its own check; the full Laplace likelihood otherwise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amle.errors import ModelError
from amle.estimators import approximate, laplace
from amle.estimators.solution import Controls, Solution
from amle.estimators.uncertainty import listing
from amle.problem.problem import Problem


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
    shared: dict[str, Any] = {"solver_options": solver_options, "subdivide": subdivide}
    shared |= {"solver": solver} if solver else {}
    why = approximate.obstacle(problem) or _hidden_noise(problem)
    why = why or "the noise is Student-t" * problem.system.is_robust
    if knots is not None or trace != "joint":
        if why:
            raise ModelError(f"knots= and trace= are options of amle, which does not suit here: {why}. Drop them.")
        solution = approximate.estimate(problem, controls, knots=knots, trace=trace, **shared)
        solution.reason = "knots= or trace= asks for it"
        return solution
    if not why:
        solution = approximate.estimate(problem, controls, **shared)
        biased = [text for text in solution.warnings if text.startswith(approximate.BIASED)]
        if solution.converged and not biased:
            solution.reason = "the variances are known, the noisy states are measured, and its self-check passed"
            return solution
        why = "amle did not converge"
        if biased:
            why = "amle failed its self-check" + biased[0].removeprefix(approximate.BIASED).split(". Use")[0]
    solution = laplace.estimate(problem, controls, **shared)
    solution.reason = why
    return solution


def _hidden_noise(problem: Problem) -> str:
    system = problem.system
    seen = np.nonzero(system.output.state_pattern[problem.measured_outputs()])[1]
    states = [problem.quantities[i].place[0] for i in problem.indices("Q")]
    hidden = [system.state_names[i] for i in states if i not in seen]
    return f"{listing(hidden)} has an unknown intensity but is not measured" if hidden else ""
