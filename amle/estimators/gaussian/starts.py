"""Solved points from which a likelihood can be climbed. One that could not be solved has its `failure` set."""

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.trust_region import looseness_at
from amle.splines import shooting
from amle.splines.iterate import Iterate
from amle.splines.newton import NO_PARAMETERS
from amle.splines.start import Beginning, eased, settle
from amle.statespace.readings import LOG_FLOOR

ROUGH = 1e-3  # of log-likelihood
SLIGHT = 0.01
SCANNED = (np.arange(12) + 0.5) / 12  # shares of the run
PEAKS = 2
MANY_STATES = 25  # from here a pass with covariances takes several times as long as one without


def by_smoothing(likelihood: Likelihood, beginning: Beginning, limit: int | None = None) -> Iterate:
    """The parameters that match the slopes of paths which follow the data. This start has the widest basin."""
    parameters = _inner_parameters(beginning)
    if not shooting.is_undisturbed(beginning.point):
        return likelihood.solve(settle(beginning, parameters, limit).changed(), ROUGH)
    return _undisturbed(likelihood, eased(beginning, parameters, limit))


def is_dear_to_smooth(beginning: Beginning) -> bool:
    """Smoothing lends an ODE some disturbances, so it needs the covariances that the ODE itself does without."""
    point = beginning.point
    return point.problem.system.n >= MANY_STATES and not point.problem.is_disturbed


def by_least_squares(likelihood: Likelihood, beginning: Beginning) -> Iterate:
    """For an ODE none of whose states the data give: Gauss-Newton steps in the paths and the parameters together."""
    return _undisturbed(likelihood, settle(beginning, _inner_parameters(beginning)))


def _inner_parameters(beginning: Beginning) -> Ints:
    """The inner problem moves no knots, and would let a parameter that sizes some noise grow without end."""
    problem = beginning.point.problem
    return np.setdiff1d(problem.indices("parameter"), [*problem.noise_parameters(), *problem.timing_parameters()])


def as_guessed(likelihood: Likelihood, beginning: Beginning) -> Iterate:
    """The values of `beginning` as they are."""
    if not shooting.is_undisturbed(beginning.point):
        return likelihood.solve(settle(beginning, NO_PARAMETERS).changed(), ROUGH)
    return _undisturbed(likelihood, beginning.point)


def moved_to(likelihood: Likelihood, point: Iterate, values: Floats) -> Iterate:
    """Other values, which may be far from those of `point`, with paths that set out from its own."""
    moved = point.changed(values=values)
    if shooting.is_undisturbed(moved):
        return _undisturbed(likelihood, moved)
    return likelihood.solve(moved, ROUGH)


def variance_edges(point: Iterate, fresh: Floats) -> list[tuple[Ints, Floats]]:
    """Sets of variances to hold on their lower bounds, each with values to start from.

    On few data the likelihood can have a mode where all is measurement error, one where all is disturbance, and
    others that mix the two by state. What is not held takes its `fresh` value if that is larger, since it has more
    to explain.
    """
    problem = point.problem
    variances = free_variances(point)
    kinds = np.array([problem.quantities[i].kind for i in variances])
    groups = {tuple(variances[kinds == kind]): None for kind in ("Q", "R", "Omega")} | {(i,): None for i in variances}
    edges = []
    for held in (np.array(group, dtype=np.int64) for group in groups):
        if np.any(point.values[held] > problem.lower[held]):
            values = point.values.copy()
            values[variances] = np.maximum(values, fresh)[variances]
            values[held] = problem.lower[held]
            edges.append((held, values))
    return edges + _parts_alone(point)


def on_the_edge(likelihood: Likelihood, point: Iterate, held: Ints, values: Floats) -> Iterate:
    """The start for one of `variance_edges`.

    A measurement of a known initial state rules out a variance of zero. The mode then lies just inside the edge.
    """
    start = moved_to(likelihood, point, values)
    if likelihood.objective(start) > -np.inf:
        return start
    inside = values.copy()
    inside[held] = np.maximum(values[held], SLIGHT * point.values[held])
    return moved_to(likelihood, point, inside)


def _parts_alone(point: Iterate) -> list[tuple[Ints, Floats]]:
    """An error of several parts has a mode for each. A part is made slight, since at zero a variance may vanish."""
    problem = point.problem
    parts = problem.rival_noise_parameters()
    sizes = np.where(np.abs(point.values) > np.abs(problem.guess), point.values, problem.guess)
    edges = []
    for i in parts:
        values = point.values.copy()
        values[parts] = sizes[parts]
        values[i] = np.clip(SLIGHT * sizes[i], problem.lower[i], problem.upper[i])
        edges.append((np.array([i]), values))
    return edges


def along_the_clock(likelihood: Likelihood, point: Iterate, i: int) -> list[Iterate]:
    """Starts for value `i`, which sets a time. The likelihood has a corner or a step wherever that crosses a row.

    They are the best peaks of a coarse scan, and then the neighbours of the value in `point`, a row away.
    """
    problem = point.problem
    times = np.unique(np.concatenate([run.table.time for run in problem.runs]))
    span = np.ptp(times)
    # It may be a time on the clock, or a length of time.
    wide = np.union1d(times[0] + span * SCANNED, span * SCANNED**2)
    between_rows = (times[1:] + times[:-1]) / 2
    grid = np.union1d(wide, between_rows if len(between_rows) <= 2 * len(SCANNED) else [])

    def at(value: float) -> Iterate:
        values = point.values.copy()
        values[i] = np.clip(value, problem.lower[i], problem.upper[i])
        return moved_to(likelihood, point, values)

    scan = [at(value) for value in np.unique(grid.clip(problem.lower[i], problem.upper[i]))]
    heights = np.pad([likelihood.objective(each) for each in scan], 1, constant_values=-np.inf)
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    peaks = sorted((each for each, is_so in zip(scan, is_peak) if is_so), key=likelihood.objective, reverse=True)
    gap = np.median(np.diff(times)) if span else 0.0
    return [*peaks[:PEAKS], at(point.values[i] - gap), at(point.values[i] + gap)]


def free_variances(point: Iterate) -> Ints:
    problem = point.problem
    return np.array([i for i in problem.free if problem.quantities[i].is_variance], dtype=np.int64)


def _undisturbed(likelihood: Likelihood, point: Iterate) -> Iterate:
    solved = likelihood.solve(point.changed(), ROUGH)
    if likelihood.objective(solved) == -np.inf:
        shot = shooting.shoot(point, afresh=True)
        solved = shot if shot.failure else likelihood.solve(shot, ROUGH)
    if solved.failure:
        return solved
    solved = _with_residual_variances(likelihood, solved)
    return likelihood.adapt(solved, looseness_at(solved))


def _errors_on_the_laws_scale(point: Iterate, run: int) -> Floats:
    """A censored measurement has none, unless the fit lies on the wrong side of its limit."""
    observation = point.problem.runs[run].observation
    errors = point.errors(run)
    errors = np.where(observation.is_logarithmic, np.log(np.maximum(1 + errors / observation.y, LOG_FLOOR)), errors)
    return np.where(errors * observation.side > 0, 0.0, errors)


def _with_residual_variances(likelihood: Likelihood, point: Iterate) -> Iterate:
    """Without disturbances, the best measurement variance is the mean squared residual."""
    problem = point.problem
    errors = [_errors_on_the_laws_scale(point, run) for run in range(len(problem.runs))]
    values = point.values.copy()
    for i in np.intersect1d(problem.indices("R"), free_variances(point)):
        item = problem.quantities[i]
        runs = range(len(errors)) if item.run is None else [item.run]
        own = np.concatenate([errors[k][problem.runs[k].observation.output == item.place[0]] for k in runs])
        if own.any() and np.isfinite(own).all() and not problem.runs[0].observation.heavy_tailed[item.place[0]]:
            values[i] = np.clip(np.mean(own**2), item.lower, item.upper)
    if np.array_equal(values, point.values):
        return point
    return max(point, likelihood.at(values, point, ROUGH), key=likelihood.objective)
