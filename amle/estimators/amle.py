"""Approximate maximum likelihood (Varziri, McAuley and McLellan, 2008).

The inner problem fits the parameters and the splines at given intensities; the outer one tunes the
intensities until the residuals, with the Laplace trace correction, have their stated variances. The inner
objective leaves out a determinant that depends on the parameters, so each fit measures what that costs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import amle
from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.gaussian.conclusion import conclude, information_near
from amle.estimators.gaussian.intensities import FINE, ROUGH, Search
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.miss import Inner
from amle.estimators.solution import Controls, History, Solution
from amle.estimators.uncertainty import Uncertainty, assess, listing, on_bounds
from amle.problem.problem import Problem
from amle.statespace.settings import Settings
from amle.splines.boxes import box_step
from amle.splines.mesh import most_knots
from amle.splines.refinement import mesh_warnings, refine, subdivided, with_knots
from amle.splines.start import begin, settle
from amle.splines.iterate import Iterate
from amle.symbolic.quantities import count

BIASED = "The amle method is biased here"
TOLERABLE_BIAS = 1.0  # standard errors
HIGHEST_START = 100.0  # times the generous intensity; any higher and the residuals are lost in rounding


def obstacle(problem: Problem) -> str:
    """Why the method cannot take this problem; nothing if it can."""
    system = problem.system
    settings = problem.settings(np.nan_to_num(problem.guess, nan=1.0), 0)
    unknown = [name for name, free in zip(system.output_names, problem.estimated_noise(settings)) if free]
    if unknown:
        return f"the variance of {listing(unknown)} is unknown"
    if not settings.R.diagonal().all():
        return "a measurement variance is zero"
    parameters = problem.indices("parameter")
    if system.setup.theta_pattern[np.r_[: system.n, -system.n : 0]][
        :, [problem.quantities[i].place[0] for i in parameters]
    ].any():
        return "an intensity or an initial variance is tied to a free parameter"
    if len(problem.indices("Q")) > len(problem.measured_outputs()):
        return "there are more unknown intensities than measured outputs"
    return ""


def estimate(
    problem: Problem,
    controls: Controls,
    *,
    solver: str = "ipopt",
    solver_options: Mapping[str, Any] | None = None,
    knots: int | Sequence[float] | None = None,
    trace: str = "joint",
    subdivide: int = 1,
) -> Solution:
    if why := obstacle(problem):
        raise ModelError(f"method='amle' cannot fit this, because {why}. Use method='laplace', or leave it out.")
    if trace not in ("joint", "per-state"):
        raise ModelError(f"trace= must be 'joint' or 'per-state', not {trace!r}.")
    if problem.system.is_robust and (knots is not None or trace != "joint"):
        raise ModelError("knots= and trace= cannot honour Student-t noise. Leave them out.")
    parts, intensities = count(subdivide, "subdivide", most=1000), problem.indices("Q")
    breaks = None if knots is None else [_knots(problem, knots, run) for run in range(len(problem.runs))]
    # With no intensity to find there is no outer loop, and the limit falls on the inner one.
    limit = None if len(intensities) else controls.max_iterations
    inner = Inner(amle.solvers.load(solver, solver_options), problem.indices("parameter"), trace == "per-state", limit)
    point, generous = first_point(problem, controls.max_iterations)
    exact = not all(x.Q.diagonal().all() for x in point.settings)
    if exact and inner.per_state:
        raise ModelError("trace='per-state' needs every intensity to be positive. Leave trace= out.")
    if breaks is not None:
        # Smooth splines have too few coefficients to obey an exact equation at every stage point.
        point = with_knots(point, breaks).changed(smooth=None if exact else breaks)
    history = History(problem, controls)
    search = Search(
        inner,
        inner.solve(point.changed(accuracy=ROUGH * bool(len(intensities)))),
        history,
        generous,
        intensities,
        problem.measured_outputs(),
    )
    search.failure = search.point.failure
    search.run()
    for _ in range(4):
        finer = search.point if search.failure or search.point.smooth is not None else refine(search.point, inner.solve)
        if finer is search.point:
            break
        search.point = finer
        search.run()
    if parts > 1 and not search.failure and not problem.system.discrete:
        search.point = inner.solve(subdivided(search.point, parts))
        search.failure = search.point.failure
        search.run()
    return _conclude(search)


def first_point(problem: Problem, limit: int | None = None) -> tuple[Iterate, Floats]:
    """A roughly solved point at generous intensities, above any root; and those, in the values' places."""
    beginning = begin(problem)
    values, generous = beginning.splines.values.copy(), np.ones(len(problem.names))
    for i in problem.indices("Q"):
        generous[i] = beginning.generous[problem.quantities[i].place[0]]
        values[i] = np.clip(
            np.clip(values[i], generous[i], HIGHEST_START * generous[i]), problem.lower[i], problem.upper[i]
        )
    beginning = beginning._replace(splines=beginning.splines.changed(values=values))
    point = settle(beginning, problem.indices("parameter"), limit)
    return (point if np.isfinite(point.paths[0]).all() else beginning.splines), generous


def _knots(problem: Problem, knots: Any, run: int) -> Floats:
    times = problem.runs[run].timeline.times
    if problem.system.discrete or times[0] == times[-1]:
        raise ModelError("knots= needs a continuous model, and experiments that span some time. Leave it out.")
    if np.ndim(knots) == 0:
        wanted = np.linspace(times[0], times[-1], count(knots, "knots", 2, most_knots(problem.runs[run])))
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


def _conclude(search: Search) -> Solution:
    point, inner, problem = search.point, search.inner, search.point.problem
    if search.failure:
        return conclude("amle", point, search.failure, None, np.nan, search.history)
    if search.history and search.accuracy > FINE:
        exact = inner.solve(point.changed(accuracy=FINE))
        point = point if exact.failure else exact
    if not search.history:
        search.history.record(point.values, loglik=Laplace().loglik(point))
    likelihood, parameters = Laplace(), inner.free
    information = point.information(parameters, variances=False)[0]
    if point.smooth is not None:
        information = inner.banded(point).information() + np.diag(problem.prior_precision[parameters])
        free_point = likelihood.solve(point.changed(smooth=None))
        point = point if free_point.failure else free_point
    slope = likelihood.gradient(point)
    uncertainty = assess(
        problem,
        point.values,
        parameters,
        information,
        slope[parameters],
        None,
        information_near(likelihood, point, parameters),
    )
    _add_noise_terms(search, point, slope, uncertainty)
    solution = conclude("amle", point, "", uncertainty, likelihood.loglik(point), search.history)
    solution.warnings = _self_check(point, information, slope) + solution.warnings
    solution.warnings += mesh_warnings(point) if search.point.smooth is None else []
    return solution


def _add_noise_terms(search: Search, point: Iterate, slope: Floats, uncertainty: Uncertainty) -> None:
    """Standard errors for the intensities, from the sampling variance of the balances that fix them."""
    problem, system, values = point.problem, point.problem.system, point.values
    tails, likelihood = problem.indices("shape"), Laplace()
    for group in (np.array(list(search.unmet), dtype=np.int64), tails):
        if len(group):
            other = assess(problem, values, group, likelihood.information(point, group), slope[group])
            uncertainty.root = np.hstack([uncertainty.root, other.root])
            uncertainty.notes |= other.notes
            uncertainty.edges |= other.edges
            uncertainty.warnings += other.warnings
    for i, j in search.unmet.items():
        fall, curvature = uncertainty.edges.get(problem.names[i], (0.0, 0.0))
        if -fall > 2 * np.sqrt(curvature):
            sentence = f"the likelihood rises steeply as {problem.names[i]} leaves its bound"
            uncertainty.warnings.insert(0, f"{BIASED}: {sentence}. Use method='laplace'.")
        elif values[i] == 0:
            uncertainty.warnings.append(
                f"Even with {problem.names[i]} at zero, the residuals of {system.output_names[j]} are smaller "
                "than its stated variance, which is probably too large. Let it be estimated."
            )
    if search.jacobian is None or not len(search.free):
        return
    # A balance is twice the likelihood's slope in log R, over the degrees of freedom.
    gram, m = np.zeros((system.m, system.m)), system.m
    for linear in (point.changed() if system.is_robust else point).linear:
        slopes = Settings(*(np.zeros((*part.shape, m)) for part in linear.settings))
        slopes.R[np.arange(m), np.arange(m), np.arange(m)] = linear.settings.R.diagonal()
        columns = linear.columns(slopes, variances=True)
        gram += columns.T @ columns
    miss, outputs = search.inner.miss(search.point), search.outputs
    weight = 1.0 if len(outputs) == len(search.free) else (miss.freedom / miss.size)[outputs, None]
    response = np.linalg.pinv(weight * search.jacobian) @ np.diag((weight * 2 / miss.freedom[outputs, None])[:, 0])
    spreads, axes = np.linalg.eigh(gram[outputs[:, None], outputs])
    root = np.zeros((len(values), len(outputs)))
    root[search.free] = values[search.free, None] * (response @ axes) * np.sqrt(spreads.clip(0))
    uncertainty.root = np.hstack([uncertainty.root, root])
    for i in search.free[~root[search.free].any(axis=1) | on_bounds(problem, values, search.free)]:
        sentence = f"The stated variances do not determine {problem.names[i]}, so it has no standard error."
        uncertainty.withhold([problem.names[i]], "no effect", sentence)


def _self_check(point: Iterate, information: Floats, slope: Floats) -> list[str]:
    """How far would one Newton step on the full likelihood move each parameter?"""
    problem, free = point.problem, point.problem.indices("parameter")
    size = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
    scaled = np.linalg.pinv(information / size / size[:, None], rcond=1e-11, hermitian=True)
    room = (bound[free] - point.values[free] for bound in (problem.lower, problem.upper))
    shift = np.nan_to_num(np.abs(box_step(information, -slope[free], *room)) * size / np.sqrt(scaled.diagonal()))
    if not len(free) or shift.max() <= TOLERABLE_BIAS:
        return []
    return [
        f"{BIASED}: the determinant that it neglects would move {problem.names[free[shift.argmax()]]} by "
        f"{shift.max():.2f} standard errors. Use method='laplace'."
    ]
