"""Smoothed states at any times, and the disturbances that they imply."""

from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import AmleError, DataError
from amle.estimators.gaussian.conclusion import smoothed_states
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution, StatePath
from amle.inference.resuming import likelihood_of, point_of, value_root
from amle.inference.tables import over_time, state_table
from amle.statespace.timeline import OFF_GRID
from amle.splines.refinement import with_knots


def states(solution: Solution, times: Any) -> pd.DataFrame:
    problem = solution.problem
    paths = solution.states if times is None else paths_at(solution, _wanted(solution, times))
    return state_table(problem.run_names, problem.system.state_names, paths)


def _wanted(solution: Solution, times: Any) -> list[Floats]:
    """For each experiment, those of `times` that it spans."""
    try:
        times = np.atleast_1d(np.asarray(times, dtype=float)).ravel()
    except (TypeError, ValueError):
        raise DataError("times= must be numbers, in the model's unit of time.") from None
    spans = [(run.timeline.times[0], run.timeline.times[-1]) for run in solution.problem.runs]
    inside = [(times >= a - 1e-9 * (b - a)) & (times <= b + 1e-9 * (b - a)) for a, b in spans]
    for time in times[~np.any(inside, axis=0)][:1]:
        raise DataError(
            f"Time {time:g} is outside the data, which run from {min(spans)[0]:g} to "
            f"{max(b for _, b in spans):g}. Use predict() to go beyond them."
        )
    return [times[own] for own in inside]


@np.errstate(all="ignore")
def paths_at(solution: Solution, wanted: list[Floats]) -> list[StatePath]:
    """The new times become knots, since a spline alone understates the variance between its knots."""
    problem, dt = solution.problem, solution.problem.system.parts.dt
    if dt is not None or solution.method in PARTICLE_METHODS or not solution.converged:
        return [_stored(path, times, dt) for path, times in zip(solution.states, wanted)]
    point, likelihood = point_of(solution, "states"), likelihood_of(solution)
    snapped = [_snapped(mesh.knots, times) for mesh, times in zip(point.meshes, wanted)]
    point = likelihood.solve(with_knots(point, snapped))
    if point.failure:
        raise AmleError(f"The states could not be found at those times. {point.failure}")
    point, found = likelihood.adapt(point), []
    for run, (mesh, stored) in enumerate(zip(point.meshes, solution.states)):
        mean, sd, _ = smoothed_states(point, run, value_root(solution), np.zeros((len(problem.names), 0)))
        place, after = np.searchsorted(mesh.knots, snapped[run]), np.searchsorted(stored.times, snapped[run])
        found.append(StatePath(wanted[run], mean[place], np.where(np.isinf(stored.sd[after]), np.inf, sd[place])))
    return found


def _snapped(knots: Floats, times: Floats) -> Floats:
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= 1e-12 * np.abs(knots).max(), nearest, times).clip(knots[0], knots[-1])


def _stored(path: StatePath, times: Floats, dt: float | None) -> StatePath:
    place = np.searchsorted((path.times[1:] + path.times[:-1]) / 2, times)
    for time in times[np.abs(times - path.times[place]) > OFF_GRID * (dt or 1e-6 * np.ptp(path.times))][:1]:
        raise DataError(f"This fit has states only at the times of states(), and {time:g} is not one of them.")
    return StatePath(times, path.mean[place], path.sd[place])


@np.errstate(all="ignore")
def disturbances(solution: Solution) -> pd.DataFrame:
    """Each state's mean disturbance, as a rate (or as a step, if the model is discrete), and `_z` beside it.

    The z-score tests for a sudden change in that state alone at the end of the interval. It has a meaning
    even where the intensity is zero, and so the disturbance too.
    """
    problem, times, columns = solution.problem, [], []
    for linear in point_of(solution, "disturbances").linear:
        mesh, chain, n = linear.mesh, linear.chain, linear.n
        added = mesh.scheme.weights @ linear.disturbance(linear.correction.multipliers)
        elapsed = np.add.reduceat(mesh.h, mesh.rows[:-1])
        rate = np.add.reduceat(added, mesh.rows[:-1]) / elapsed[:, None]
        whole = np.einsum("kaa->ka", chain.N)
        spread = whole - (chain.shifts.r**2).sum(axis=2)
        z = (chain.smoothed.r / np.sqrt(np.where(spread > 1e-9 * whole, spread, np.nan)))[mesh.rows[1:], :n]
        pairs = [((name, rate[:, i]), (f"{name}_z", z[:, i])) for i, name in enumerate(problem.system.state_names)]
        times.append(mesh.run.timeline.times[:-1])
        columns.append(dict(item for pair in pairs for item in pair))
    return over_time(problem.run_names, times, columns)
