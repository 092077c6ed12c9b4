"""AMLE where it applies and passes its own check; the full Laplace likelihood otherwise.

Both expand about the most likely path, which a kink can catch. There the extended Kalman filter takes over.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amle import watch
from amle.errors import ModelError
from amle.estimators import amle, ekf, laplace
from amle.estimators.gaussian.amle_errors import self_check
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.search import is_challenged
from amle.estimators.solution import Controls, Preliminary, Solution
from amle.findings import Caution, Finding, Obstacle, finding
from amle.problem.problem import Problem
from amle.splines.kinks import meets_a_kink
from amle.splines.start import generous_start

PUBLISHABLE_BIAS = 0.3  # standard errors; it costs a 95% interval one point of coverage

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
    if knots is not None or trace != "joint":
        if obstacle := _foreseen_obstacle(problem):
            raise ModelError(f"knots= and trace= are options of amle, which does not suit here: {obstacle}. Drop them.")
        solution = amle.estimate(problem, controls, knots=knots, trace=trace, **options)
        solution.reason = "knots= or trace= asks for it"
        return solution
    asks_for_splines = bool(solver or solver_options) or subdivide != 1
    if asks_for_splines or not _may_catch_on_a_kink(problem):
        return _by_splines(problem, controls, options)
    return _minding_kinks(problem, controls, options)


def _by_splines(problem: Problem, controls: Controls, options: dict[str, Any]) -> Solution:
    obstacle = _foreseen_obstacle(problem)
    first = None
    if obstacle is None:
        first = amle.estimate(problem, controls, **options)
        if watch.time_is_up():  # laplace would get no further than the guesses
            return first
        obstacle = _found_obstacle(first)
        if obstacle is None:
            first.reason = "the variances are known, the noisy states are measured, and its self-check passed"
            return first
    near = None if first is None or _ends_on_a_bound(first) else first.point
    solution = laplace.from_point(problem, controls, near, **options)
    solution.reason = obstacle.text
    if first is not None and first.converged:
        solution.preliminary = Preliminary.of(first)
    return solution


def _may_catch_on_a_kink(problem: Problem) -> bool:
    """Only a disturbed path is free to do so. The filter is no alternative under another noise law."""
    system = problem.system
    return problem.is_disturbed and not problem.runs[0].observation.heavy_tailed.any() and system.kinks.size > 0


def _minding_kinks(problem: Problem, controls: Controls, options: dict[str, Any]) -> Solution:
    """The first path shows which method to try first. The other is tried if that was the wrong one."""
    splined = None
    if not meets_a_kink(generous_start(problem)[0]):
        splined = _by_splines(problem, controls, options)
        if watch.time_is_up() or (splined.converged and not _is_kinked(splined)):
            return splined
    filtered = ekf.estimate(problem, controls)
    filtered.reason = finding(Obstacle.MEETS_A_KINK).text
    is_in_bounds = not any(found.code == Caution.STATE_OUT_OF_BOUNDS for found in filtered.findings)
    if watch.time_is_up() or (filtered.converged and _is_kinked(filtered) and is_in_bounds):
        return filtered
    splined = splined or _by_splines(problem, controls, options)
    return filtered if filtered.converged and not splined.converged else splined


def _is_kinked(solution: Solution) -> bool:
    return solution.point is not None and meets_a_kink(solution.point)


def _foreseen_obstacle(problem: Problem) -> Finding | None:
    """What amle refuses; and what it accepts but does less well than laplace."""
    system = problem.system
    if not system.shown_names:
        return finding(Obstacle.NO_STATES)
    if refusal := amle.obstacle(problem):
        return refusal
    is_seen = np.any(system.output.state_pattern[problem.measured_outputs()], axis=0)
    if system.noises:  # a noise shows in the states that it enters
        is_seen[-system.noises :] = system.dynamics.state_pattern[is_seen, -system.noises :].any(axis=0)
    hidden = [system.state_names[i] for i in problem.places(problem.indices("Q")) if not is_seen[i]]
    if hidden:
        return finding(Obstacle.HIDDEN_DISTURBANCE, hidden)
    if system.other_laws:
        return finding(Obstacle.NOISE_NOT_GAUSSIAN, law=system.other_laws[0].label)
    return None


def _found_obstacle(solution: Solution) -> Finding | None:
    point = solution.point
    if point is None:  # an exact fit has none, and no other method could do better
        return None if solution.converged else finding(Obstacle.AMLE_NOT_CONVERGED)
    for found in [*solution.findings, *self_check(point, PUBLISHABLE_BIAS)]:
        if found.code in _FAILED_CHECKS:
            return finding(_FAILED_CHECKS[found.code], found.names, **found.figures)
    if _ends_on_a_bound(solution):
        return finding(Obstacle.ENDS_ON_A_BOUND)
    # Without disturbances, amle has begun with the whole search.
    if solution.problem.is_disturbed and is_challenged(Laplace(), point):
        return finding(Obstacle.CHALLENGED)
    return None


def _ends_on_a_bound(solution: Solution) -> bool:
    """With disturbances, amle's bias can carry a rate to zero, where other parameters lose their effect and drift."""
    problem = solution.problem
    if solution.point is None or not problem.is_disturbed:
        return False
    held = {name for found in solution.findings if found.code == Caution.ON_BOUND for name in found.names}
    return any(problem.names[i] in held for i in problem.indices("parameter"))
