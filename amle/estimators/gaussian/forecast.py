"""Filtering and forecasting with the extended Kalman filter."""

from dataclasses import replace
from functools import partial

import numpy as np

from amle.arrays import Floats, Mask
from amle.data import Table
from amle.errors import AmleError
from amle.estimators.emitting import emit
from amle.estimators.forecast import Forecast, NewData, Prior
from amle.estimators.gaussian.kalman import ExtendedKalman, lost_track
from amle.filters.batched import product
from amle.problem.problem import Problem
from amle.splines import causal, propagation
from amle.splines.filtering import predict_ahead, run_filter
from amle.splines.integration import path_through
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.refinement import mesh_findings
from amle.statespace.initial import Start

STEP = 1e-3  # of a direction, which is one standard error long: the step of a forward difference


def forecasts(new: NewData, scale: Floats, steps: int | None, directions: Floats) -> list[Forecast]:
    """As `Engine.forecasts`, for states that move as far as `scale`."""
    problem = new.problem
    if steps is None:
        problem = problem.with_tables([_first_time_only(run.table, problem) for run in problem.runs])
    point = _filtered(problem, new.values, new.priors(new.values), scale)

    def at(values: Floats) -> list[Forecast]:
        # Every pass keeps the meshes of `point`, so that forecasts at nearby values differ smoothly.
        moved = _checked(_CausalFilter(new.priors(values)).at(values, point))
        return [_forecast(linear, steps) for linear in moved.linear]

    found = at(new.values)
    emit(problem.root_findings(new.values, [forecast.states for forecast in found]))
    for direction in directions:
        for centre, nearby in zip(found, at(new.values + STEP * direction)):
            centre.output_variances[:] += ((nearby.outputs - centre.outputs) / STEP) ** 2
            if centre.algebraic is not None and centre.algebraic_variances is not None:
                centre.algebraic_variances[:] += ((nearby.algebraic - centre.algebraic) / STEP) ** 2
    return found


class _CausalFilter(ExtendedKalman):
    """Uses nothing from the future: every initial state has a proper prior, and weights are set as data come."""

    def __init__(self, priors: list[Prior]) -> None:
        super().__init__()
        self.priors = priors

    def filter_run(self, point: Iterate, run: int) -> tuple[Linearised, Mask]:
        mean, variance, stationary = self.priors[run]
        start = Start(flat=np.zeros(len(mean), dtype=bool), origin=mean, spread=variance)
        settings = point.settings[run]._replace(mean=mean, variance=variance, stationary=np.asarray(stationary))
        correlated = point.problem.correlated_errors
        sites = None
        if _has_general_measurements(point):
            sites = point.sites[run] if point.sites else (point.weights[run], point.shifts_of(run))
        return run_filter(point.meshes[run], settings, start, point.scale, point.paths[run], sites, correlated)

    def _solve(self, start: Iterate, halvings: int, tolerance: float) -> Iterate:
        # Instants stay where the fit put them. Their slopes are exact even so, and every pass has the same times.
        filter_once = partial(self._filter_halving, rounds=halvings)
        if not _has_general_measurements(start):  # the filter itself can weigh the others
            return filter_once(start)
        return propagation.solve_with_sites(filter_once, start, wanted_by=causal.sites_of)


def _has_general_measurements(point: Iterate) -> bool:
    return any(run.observation.is_general.any() for run in point.problem.runs)


def _filtered(problem: Problem, values: Floats, priors: list[Prior], scale: Floats) -> Iterate:
    """The filter's paths on meshes that are fine enough. It warns of what is in doubt about them."""
    forward = _CausalFilter(priors)
    point = forward.adapt(_checked(forward.solve(_free_runs(problem, values, priors, scale))))
    emit(mesh_findings(point, smoothing=False))
    for run, linear in enumerate(point.linear):
        emit(problem.locate(found, run) for found in lost_track(linear))
    return point


def _free_runs(problem: Problem, values: Floats, priors: list[Prior], scale: Floats) -> Iterate:
    """The equations' own paths, which give the filter its first meshes."""
    meshes = []
    paths = []
    for k, (run, prior) in enumerate(zip(problem.runs, priors)):
        no_anchors = np.full((len(run.timeline.breaks), problem.system.n), np.nan)
        theta = problem.settings(values, k).theta
        mesh, path = path_through(run, theta, prior.mean, no_anchors, scale + np.abs(prior.mean))
        meshes.append(mesh)
        paths.append(path)
    weights = [np.ones(len(run.observation)) for run in problem.runs]
    return propagation.with_first_variances(Iterate(problem, values, meshes, paths, weights, scale))


def _checked(point: Iterate) -> Iterate:
    if point.failure:
        raise AmleError(point.failure.text)
    return point


def _first_time_only(table: Table, problem: Problem) -> Table:
    outputs = [name for name in problem.system.output_names if name in table.columns]
    kept = {name: np.where(table.time == table.start, table.columns[name], np.nan) for name in outputs}
    return replace(table, columns={**table.columns, **kept})


def _forecast(linear: Linearised, steps: int | None) -> Forecast:
    timeline = linear.mesh.run.timeline
    x, P = _state_moments(linear, steps)
    diverged = timeline.times[~np.isfinite(x).all(axis=1)]
    if len(diverged):
        raise AmleError(f"The forecast for time {diverged[0]:.6g} diverged. Look fewer steps ahead.")
    points = timeline.points(timeline.times)
    points[:, : linear.n] = x
    outputs, H = linear.system.output.slopes(points, linear.settings.theta)
    output_variances = (product(H, P) * H).sum(axis=2)
    found = Forecast(x, np.einsum("kaa->ka", P).clip(0), outputs, output_variances.clip(0))
    if not linear.system.algebraic_names:
        return found
    z, Z = linear.system.algebraic.slopes(points, linear.settings.theta)
    return found._replace(algebraic=z, algebraic_variances=(product(Z, P) * Z).sum(axis=2).clip(0))


def _state_moments(linear: Linearised, steps: int | None) -> tuple[Floats, Floats]:
    """The means (times, n) and covariances (times, n, n), given the measurements up to `steps` times earlier."""
    rows = linear.mesh.rows
    n = linear.n
    x = (linear.states + linear.kalman.means[:, :n, 0])[rows]
    P = linear.kalman.filtered[rows, :n, :n]
    if not steps:
        return x, P
    origin = np.arange(len(rows)) - steps
    too_early = origin < 0  # for any measurement to count, so these go from the prior
    origin = origin.clip(0)
    x = x[origin]
    P = np.ascontiguousarray(P[origin])
    x[too_early] = linear.settings.mean
    P[too_early] = linear.start.covariance(linear.settings)
    predict_ahead(linear, x, P, rows[origin], rows)
    return x, P
