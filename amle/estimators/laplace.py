"""Maximum marginal likelihood, with the spline coefficients integrated out by Laplace's approximation."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import amle
from amle.arrays import Ints
from amle.estimators.gaussian.ascent import EXACT, NEARLY, ROUGH, Ascent, Climb, maximise
from amle.estimators.gaussian.conclusion import conclude_ascent
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace, Likelihood
from amle.estimators.solution import Controls, History, Solution
from amle.problem.problem import Problem
from amle.splines.refinement import subdivided
from amle.splines.start import begin, settle
from amle.splines.iterate import Iterate
from amle.symbolic.quantities import count

ALONG_BOUNDS = 25  # further iterations, each of which takes IPOPT
BOUNDS_ARE_HARD = "The path presses on a state's bound, which makes the fit slow and rough; try it without the bound."


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    solver: str = "gauss-newton",
    solver_options: Mapping[str, Any] | None = None,
    subdivide: int = 1,
) -> Solution:
    backend, history = amle.solvers.load(solver, solver_options), History(problem, controls)
    parts = count(subdivide, "subdivide", most=1000)
    # State bounds are ignored until the end, since they seldom hold the final path and are slow to honour.
    likelihood = Laplace()
    ascent = climb_from_starts(likelihood, problem, history, _with_detour)
    held_back = ascent.point.clearance().min() < 0 or (ascent.failure not in ("", EXACT) and problem.has_state_bounds)
    if solver != "gauss-newton" or solver_options or held_back:
        likelihood = Laplace(backend)
        if held_back and controls.max_iterations is None:
            history.controls = replace(controls, max_iterations=len(history) + ALONG_BOUNDS)
        ascent = maximise(likelihood, likelihood.solve(ascent.point.changed()), problem.free, history)
        if ascent.failure and ascent.point.is_held:
            ascent = ascent._replace(failure=f"{ascent.failure} {BOUNDS_ARE_HARD}")
    if parts > 1 and not ascent.failure and not problem.system.discrete:
        ascent = maximise(likelihood, likelihood.solve(subdivided(ascent.point, parts)), problem.free, history)
    return conclude_ascent("laplace", likelihood, ascent, history)


def _with_detour(likelihood: Likelihood, point: Iterate, free: Ints, history: History) -> Ascent:
    """Where the most likely path keeps catching on a kink, climb the filter's likelihood, which needs none."""
    ascent = maximise(likelihood, point, free, history, patience=1)
    if ascent.failure != ROUGH:
        return ascent
    kalman = ExtendedKalman()
    start = kalman.solve(ascent.point.changed())
    detour = maximise(
        kalman, start, free, History(point.problem, history.controls), tolerance=NEARLY, adaptations=0
    ).point
    if not detour.failure:
        back = likelihood.solve(detour.smoothed(), 1e-3)
        ascent = max(ascent, Ascent(back, ""), key=lambda x: likelihood.objective(x.point))
    return maximise(likelihood, ascent.point, free, history)


def starting_points(likelihood: Likelihood, problem: Problem, limit: int | None) -> Iterator[Iterate]:
    """Solved points to climb from: the inner problem's parameters at a generous Q, and then the guesses.

    The inner problem can rescale a noisy state that is not measured at will, so there the higher goes first.
    """
    beginning, parameters = begin(problem), problem.indices("parameter")
    choices: list[Ints] = [parameters, parameters[:0]] if len(parameters) else [parameters]
    points = (
        likelihood.solve(settle(beginning, free, limit if len(free) else None).changed(), 1e-3) for free in choices
    )
    noisy = beginning.splines.settings[0].Q.diagonal() > 0
    if np.any(noisy & ~beginning.anchored):
        return iter(sorted(points, key=likelihood.objective, reverse=True))
    return points


def climb_from_starts(likelihood: Likelihood, problem: Problem, history: History, climb: Climb = maximise) -> Ascent:
    """The first climb that converges, or else the highest."""
    best, limit = None, history.controls.max_iterations
    for point in starting_points(likelihood, problem, limit):
        own = History(problem, history.controls)
        ascent = climb(likelihood, point, problem.free, own)
        height = likelihood.objective(ascent.point)
        if best is None or height > best[0] or (not ascent.failure and height > best[0] - 1):
            best, history[:] = (height, ascent), own
        if ascent.failure in ("", EXACT) or (limit is not None and len(own) > limit and height > -np.inf):
            break
    assert best is not None
    return best[1]
