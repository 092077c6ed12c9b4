"""Filtering and forecasting with the extended Kalman filter."""

import warnings
from dataclasses import replace

import numpy as np

from amle.arrays import Floats, Mask
from amle.data import Table
from amle.errors import AmleError, FitWarning
from amle.estimators.gaussian.kalman import ExtendedKalman, lost_track
from amle.filters.batched import product
from amle.filters.collocation import scratch
from amle.filters.extended import ahead
from amle.inference.forecast import Forecast, Prior
from amle.problem.problem import Problem
from amle.splines.filtering import run_filter
from amle.splines.integration import path_through
from amle.splines.linearised import Linearised, Start
from amle.splines.mesh import Mesh
from amle.splines.refinement import mesh_warnings
from amle.splines.iterate import Iterate


class _FromPriors(ExtendedKalman):
    """A causal filter: every initial state has a proper prior, and Student-t weights are set as data come."""

    def __init__(self, priors: list[Prior]) -> None:
        super().__init__()
        self.priors = priors

    def filter_run(self, point: Iterate, run: int) -> tuple[Linearised, Mask]:
        mean, variance = self.priors[run]
        start = Start(np.zeros(len(mean), dtype=bool), mean, variance, point.problem.correlated_errors)
        settings = point.settings[run]._replace(mean=mean, variance=variance)
        return run_filter(point.meshes[run], settings, start, point.scale, point.paths[run], None)


class KalmanForecaster:
    """Keeps its meshes, so that forecasts at nearby values differ smoothly."""

    def __init__(self, problem: Problem, values: Floats, priors: list[Prior], scale: Floats, steps: int | None) -> None:
        self.steps = steps
        if steps is None:
            problem = problem.with_tables([_first_time_only(run.table, problem) for run in problem.runs])
        meshes, paths = zip(*(_free_run(problem, values, run, x.mean, scale) for run, x in enumerate(priors)))
        likelihood, weights = _FromPriors(priors), [np.ones(len(run.observation.y)) for run in problem.runs]
        point = _checked(likelihood.solve(Iterate(problem, values, meshes, paths, weights, scale)))
        self.point = likelihood.adapt(point)
        for sentence in mesh_warnings(self.point, smoothing=False):
            warnings.warn(sentence, FitWarning, stacklevel=5)
        for run, linear in enumerate(self.point.linear):
            for sentence in lost_track(linear):
                warnings.warn(problem.label(sentence, run), FitWarning, stacklevel=5)

    def __call__(self, values: Floats, priors: list[Prior]) -> list[Forecast]:
        point = _checked(_FromPriors(priors).at(values, self.point))
        return [_forecast(linear, self.steps) for linear in point.linear]


def _free_run(problem: Problem, values: Floats, run: int, x0: Floats, scale: Floats) -> tuple[Mesh, Floats]:
    unanchored = np.full((len(problem.runs[run].timeline.breaks), len(x0)), np.nan)
    return path_through(problem.runs[run], problem.settings(values, run).theta, x0, unanchored, scale + np.abs(x0))


def _checked(point: Iterate) -> Iterate:
    if point.failure:
        raise AmleError(point.failure)
    return point


def _first_time_only(table: Table, problem: Problem) -> Table:
    outputs = [name for name in problem.system.output_names if name in table.columns]
    kept = {name: np.where(table.time == table.start, table.columns[name], np.nan) for name in outputs}
    return replace(table, columns={**table.columns, **kept})


def _forecast(linear: Linearised, steps: int | None) -> Forecast:
    mesh, chain, system, settings, n = linear.mesh, linear.chain, linear.system, linear.settings, linear.n
    x, P = (linear.states + chain.means[:, :n, 0])[mesh.rows], chain.filtered[mesh.rows, :n, :n]
    if steps:
        origin = np.arange(len(mesh.rows)) - steps
        x, P = x[origin.clip(0)], np.ascontiguousarray(P[origin.clip(0)])
        x[origin < 0], P[origin < 0] = settings.mean, np.diag(settings.variance)
        tape = system.dynamics.slope_tape
        ahead(
            mesh.scheme, tape, settings.theta, mesh.h, mesh.points, settings.Q, linear.scale, linear.path,
            x, P, mesh.rows[origin.clip(0)], mesh.rows, scratch(mesh.scheme, tape, n),
        )  # fmt: skip
    points = mesh.run.timeline.points(mesh.run.timeline.times)
    points[:, :n] = x
    outputs, H = system.output.slopes(points, settings.theta)
    for row in np.flatnonzero(~np.isfinite(x).all(axis=1))[:1]:
        raise AmleError(f"The forecast for time {mesh.run.timeline.times[row]:.6g} diverged. Look fewer steps ahead.")
    return Forecast(x, np.einsum("kaa->ka", P).clip(0), outputs, (product(H, P) * H).sum(axis=2).clip(0))
