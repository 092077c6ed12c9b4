"""Approximate maximum likelihood (Varziri, McAuley and McLellan, 2008).

The inner problem fits the parameters and the splines at given intensities; the outer one tunes the
intensities until the residuals, with the Laplace trace correction, have their stated variances. The inner
objective leaves out a determinant that depends on the parameters, so each fit measures what that costs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amle import solvers
from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.abilities import unmet_feature
from amle.estimators.gaussian.amle_errors import conclude_search
from amle.estimators.gaussian.conclusion import without_errors
from amle.estimators.gaussian.inner import InnerProblem
from amle.estimators.gaussian.intensities import COARSE_ACCURACY, IntensitySearch
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.search import find_optimum
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Finding, Obstacle, finding
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.mesh import most_knots
from amle.splines.refinement import refine, subdivided, with_knots
from amle.splines.start import generous_start
from amle.statespace.run import Run
from amle.symbolic.quantities import count

REFINEMENTS = 4  # each moves the intensities a little, which may call for another


def obstacle(problem: Problem) -> Finding | None:
    """Why the method cannot take this problem, if it cannot."""
    system = problem.system
    if feature := unmet_feature("amle", problem):
        return finding(Obstacle.UNMET_FEATURE, feature=feature)
    settings = problem.settings(np.nan_to_num(problem.guess, nan=1.0), 0)
    unknown = np.array(system.output_names)[problem.estimated_noise(settings)]
    if len(unknown):
        return finding(Obstacle.UNKNOWN_VARIANCE, unknown)
    if not settings.R.diagonal().all():
        return finding(Obstacle.ZERO_VARIANCE)
    variances = np.concatenate([system.setup_rows.Q, system.setup_rows.variance])
    tied = np.vstack([system.setup.theta_pattern[variances], system.noise_factors.theta_pattern])
    if tied[:, problem.places(problem.indices("parameter"))].any():
        return finding(Obstacle.TIED_INTENSITY)
    if len(problem.indices("Q")) > len(problem.measured_outputs()):
        return finding(Obstacle.TOO_MANY_INTENSITIES)
    return None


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
    _check_suits(problem, knots, trace)
    parts = count(subdivide, "subdivide", most=1000)
    given_knots = None if knots is None else [_knots(run, knots) for run in problem.runs]
    intensities = problem.indices("Q")
    # With no intensity to find there is no outer loop, and the limit falls on the inner one.
    inner_limit = None if len(intensities) else controls.max_iterations
    if solver is None:
        # Without states this is plain least squares, and IPOPT's factorisation stalls on some thousands of rows.
        solver = "ipopt" if problem.system.shown_names or solver_options else "gauss-newton"
    backend = solvers.load(solver, solver_options)
    # A back end cannot move a knot across a row, so times and lags stay where the search of `_start` finds them.
    moved = np.setdiff1d(problem.indices("parameter"), problem.timing_parameters())
    inner = InnerProblem(backend, moved, trace == "per-state", inner_limit)

    point, generous, doubts = _start(problem, controls)
    if point.failure and len(moved) < len(problem.indices("parameter")):
        return without_errors("amle", point, point.failure, np.nan, [])
    point = _by_the_papers_recipe(point, given_knots, inner.per_state)
    search = IntensitySearch(
        inner, point, History(problem, controls), generous, intensities, problem.measured_outputs()
    )
    search.resume_from(inner.solve(point.changed(accuracy=COARSE_ACCURACY if len(intensities) else 0.0)))
    search.retry_from_below(point)
    if point.smooth is None:
        _refine(search)
    if parts > 1 and not search.failure and not problem.system.discrete:
        search.resume_from(inner.solve(subdivided(search.point, parts)))
    solution = conclude_search(search)
    solution.findings += doubts if solution.converged else []
    return solution


def _start(problem: Problem, controls: Controls) -> tuple[Iterate, Floats, list[Finding]]:
    """A point, the generous intensities, and any doubts of whether it lies by the best optimum.

    Without disturbances the inner objective is the likelihood, so the search for its optimum serves here too. So it
    does where a time has to be found, which has many optima.
    """
    has_unknown_times = len(problem.timing_parameters()) > 0
    is_least_squares = not problem.is_disturbed and len(problem.free) > 0 and controls.max_iterations is None
    if not (is_least_squares or has_unknown_times):
        return *generous_start(problem, controls.max_iterations), []
    ascent, doubts = find_optimum(Laplace(), problem, History(problem, controls))
    if has_unknown_times and ascent.failure:
        return ascent.point.changed(failure=ascent.failure), np.ones(len(problem.names)), []
    if ascent.point.failure:
        return *generous_start(problem), []
    if not problem.is_disturbed:
        return ascent.point, np.ones(len(problem.names)), doubts
    found = {problem.names[i]: ascent.point.values[i] for i in problem.indices("parameter")}
    point, generous = generous_start(problem.changed(guess=found))
    return point.changed(problem=problem), generous, doubts


def _check_suits(problem: Problem, knots: Any, trace: str) -> None:
    if why := obstacle(problem):
        raise ModelError(f"method='amle' cannot fit this, because {why}. Use method='laplace', or leave it out.")
    if trace not in ("joint", "per-state"):
        raise ModelError(f"trace= must be 'joint' or 'per-state', not {trace!r}.")
    if problem.system.events.has_jumps and (knots is not None or trace != "joint"):
        raise ModelError("knots= and trace= cannot honour jumps, or times that depend on parameters. Leave them out.")
    if problem.system.other_laws and (knots is not None or trace != "joint"):
        raise ModelError(f"knots= and trace= cannot honour {problem.system.other_laws[0].label} noise. Leave them out.")


def _by_the_papers_recipe(point: Iterate, knots: list[Floats] | None, per_state: bool) -> Iterate:
    has_exact_equation = not all(settings.Q.diagonal().all() for settings in point.settings)
    if has_exact_equation and per_state:
        raise ModelError("trace='per-state' needs every intensity to be positive. Leave trace= out.")
    if knots is None:
        return point
    # Smooth splines have too few coefficients to obey an exact equation at every stage point.
    return with_knots(point, knots).changed(smooth=None if has_exact_equation else knots)


def _refine(search: IntensitySearch) -> None:
    for _ in range(REFINEMENTS):
        if search.failure:
            return
        finer = refine(search.point, search.inner.solve)
        if finer is search.point:
            return
        search.resume_from(finer)


def _knots(run: Run, knots: Any) -> Floats:
    """The knots that the user asked for, within this run and with both its ends."""
    times = run.timeline.times
    if run.transition.is_discrete or times[0] == times[-1]:
        raise ModelError("knots= needs a continuous model, and experiments that span some time. Leave it out.")
    if np.ndim(knots) == 0:
        wanted = np.linspace(times[0], times[-1], count(knots, "knots", 2, most_knots(run)))
    else:
        try:
            wanted = np.asarray(knots, dtype=float).ravel()
        except (TypeError, ValueError):
            wanted = np.full(1, np.nan)
        if not np.isfinite(wanted).all():
            raise ModelError("knots= must be a count, or a list of finite times.")
    inside = wanted[(wanted > times[0]) & (wanted < times[-1])]
    # A knot within rounding of a row is that row.
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, inside)]
    inside = np.where(np.abs(inside - nearest) < 1e-9 * np.ptp(times), nearest, inside)
    return np.union1d(inside, times[[0, -1]])
