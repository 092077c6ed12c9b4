"""Maximum marginal likelihood, with the spline coefficients integrated out by Laplace's approximation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from amle import solvers
from amle.arrays import Ints
from amle.estimators.gaussian.ascent import Ascent, maximise
from amle.estimators.gaussian.conclusion import conclude_ascent
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace, Likelihood
from amle.estimators.gaussian.search import find_optimum
from amle.estimators.gaussian.trust_region import NEARLY
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Advice, Status
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.refinement import subdivided
from amle.symbolic.quantities import count

ALONG_BOUNDS = 25  # further iterations, each of which takes IPOPT


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    solver: str = "gauss-newton",
    solver_options: Mapping[str, Any] | None = None,
    subdivide: int = 1,
) -> Solution:
    return from_point(problem, controls, None, solver=solver, solver_options=solver_options, subdivide=subdivide)


def from_point(
    problem: Problem,
    controls: Controls,
    near: Iterate | None,
    *,
    solver: str = "gauss-newton",
    solver_options: Mapping[str, Any] | None = None,
    subdivide: int = 1,
) -> Solution:
    """`estimate`, with a first climb that sets out from `near`."""
    backend = solvers.load(solver, solver_options)
    parts = count(subdivide, "subdivide", most=1000)
    history = History(problem, controls)
    # State bounds are ignored until the end, since they seldom hold the final path and are slow to honour.
    likelihood = Laplace()
    ascent, doubts = find_optimum(likelihood, problem, history, _climb_past_kinks, near)
    if solver != "gauss-newton" or solver_options or _needs_state_bounds(ascent):
        likelihood = Laplace(backend)
        ascent = _climb_within_state_bounds(likelihood, ascent, history)
    if parts > 1 and not ascent.failure and not problem.system.discrete:
        ascent = maximise(likelihood, likelihood.solve(subdivided(ascent.point, parts)), problem.free, history)
    return conclude_ascent("laplace", likelihood, ascent, history, doubts)


def _climb_past_kinks(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    """Where the most likely path keeps catching on a kink, climb the filter's likelihood, which needs none."""
    ascent = maximise(likelihood, point, free, history, patience=1)
    if ascent.status is not Status.UNSOLVABLE_NEARBY:
        return ascent
    point = ascent.point
    kalman = ExtendedKalman()
    unrecorded = History(point.problem, history.controls)
    detour = maximise(kalman, kalman.solve(point.changed()), free, unrecorded, tolerance=NEARLY, adaptations=0).point
    if not detour.failure:
        point = max(point, likelihood.solve(detour.smoothed(), 1e-3), key=likelihood.objective)
    return maximise(likelihood, point, free, history)


def _needs_state_bounds(ascent: Ascent) -> bool:
    """Whether the path left its bounds, or a climb failed that they might have kept safe."""
    failed = ascent.status not in (Status.SOLVED, Status.EXACT_FIT)
    return ascent.point.clearance().min() < 0 or (failed and ascent.point.problem.has_state_bounds)


def _climb_within_state_bounds(likelihood: Laplace, ascent: Ascent, history: History) -> Ascent:
    if _needs_state_bounds(ascent) and history.controls.max_iterations is None:
        history.controls = replace(history.controls, max_iterations=len(history) + ALONG_BOUNDS)
    point, failure = maximise(likelihood, likelihood.solve(ascent.point.changed()), ascent.point.problem.free, history)
    if failure and point.is_held:
        failure = failure.followed_by(Advice.BOUNDS_ARE_HARD)
    return Ascent(point, failure)
