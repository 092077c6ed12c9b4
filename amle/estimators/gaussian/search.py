"""Where the climbs of a likelihood start, and which of them is the answer."""

from collections.abc import Iterator

import numpy as np

from amle.arrays import Ints
from amle.estimators.gaussian.ascent import Ascent, Climb, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import History
from amle.findings import Status
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.newton import NO_PARAMETERS
from amle.splines.start import begin, settle


def starting_points(likelihood: Likelihood, problem: Problem, limit: int | None) -> Iterator[Iterate]:
    """Solved points to climb from: the inner problem's parameters at a generous Q, and then the guesses.

    The inner problem can rescale a noisy state that is not measured at will, so there the higher goes first.
    """
    beginning = begin(problem)
    parameters = problem.indices("parameter")

    def settled(free: Ints) -> Iterate:
        return likelihood.solve(settle(beginning, free, limit if len(free) else None).changed(), 1e-3)

    points = map(settled, [parameters, NO_PARAMETERS] if len(parameters) else [NO_PARAMETERS])
    noisy = beginning.point.settings[0].Q.diagonal() > 0
    if np.any(noisy & ~beginning.anchored):
        return iter(sorted(points, key=likelihood.objective, reverse=True))
    return points


def climb_from_starts(likelihood: Likelihood, problem: Problem, history: History, climb: Climb = maximise) -> Ascent:
    """The first climb that converges, or else the highest."""
    limit = history.controls.max_iterations
    best: Ascent | None = None
    best_height = -np.inf
    for point in starting_points(likelihood, problem, limit):
        rows = History(problem, history.controls)
        ascent = climb(likelihood, point, problem.free, rows)
        height = likelihood.objective(ascent.point)
        if best is None or height > best_height or (not ascent.failure and height > best_height - 1):
            best = ascent
            best_height = height
            history[:] = rows
        used_the_limit = limit is not None and len(rows) > limit and height > -np.inf
        if ascent.status in (Status.SOLVED, Status.EXACT_FIT) or used_the_limit:
            break
    assert best is not None
    return best
