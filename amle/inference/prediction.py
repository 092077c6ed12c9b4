"""A fitted model on new data: filtered states, and predictions with bands."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from amle.arrays import Floats
from amle.errors import FitWarning, ModelError, suggest
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution, StatePath
from amle.inference.forecast import Forecast, Prior
from amle.inference.kalman_forecast import KalmanForecaster
from amle.inference.resuming import check_level, rebound, require_convergence, state_scale, value_root
from amle.inference.tables import over_time, state_table
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.symbolic.quantities import Normal, count, number

# The sd of an unknown initial state, over its range in the fit: wide, but not so wide as to upset a nonlinear
# filter; and, if the first row measures it, so wide that the measurement decides.
UNSEEN_SPREAD, SEEN_SPREAD = 0.5, 100.0
STEP = 1e-3  # standard errors, for the parameters' share of a band

Initial = Mapping[str, Any] | None


def prior_of(solution: Solution, problem: Problem, values: Floats, run: int, initial: Initial = None) -> Prior:
    """What the model declares; an unknown state starts about its fitted start, give or take its range."""
    system, settings, flat = problem.system, problem.settings(values, run), problem.runs[run].initial.flat
    spread, data = np.full(system.n, UNSEEN_SPREAD), problem.runs[run]
    starts, sds = (np.array([getattr(path, part)[0] for path in solution.states]) for part in ("mean", "sd"))
    room = np.array([min(x - s.lower, s.upper - x) for s, x in zip(system.parts.states, starts.mean(axis=0))])
    spread = np.minimum(spread, room / 2 / state_scale(solution))
    if solution.method not in PARTICLE_METHODS:
        spread[[i for j, i in system.direct_outputs if j in data.output[data.node == 0]]] = SEEN_SPREAD
    sd = np.maximum(spread * state_scale(solution), np.nan_to_num(sds, posinf=0).max(axis=0))
    held = np.all([[i in own for i in range(system.n)] for own in solution.problem.held], axis=0)
    sd = np.where(held & (np.ptp(starts, axis=0) == 0), 0.0, sd)
    mean, variance = (np.where(flat, starts.mean(axis=0), settings.mean), np.where(flat, sd**2, settings.variance))
    for name, given in (initial or {}).items():
        if name not in system.state_names:
            raise ModelError(f"initial= names {name!r}, which is not a state. {suggest(name, system.state_names)}")
        i, what = system.state_names.index(name), f"The initial value of {name!r}"
        centre, width = (given.mean, given.sd) if isinstance(given, Normal) else (given, 0.0)
        mean[i], variance[i] = number(centre, what), number(width, what) ** 2
    return Prior(mean, variance)


def _forecasts(
    solution: Solution, data: Any, steps: int | None, initial: Initial, *, bands: bool
) -> tuple[Problem, Floats, list[Forecast]]:
    """With `bands`, the outputs' variances take in the uncertainty of the parameters."""
    require_convergence(solution, "predictions")
    problem, transfer = rebound(solution, read_tables(solution.problem.system, data, measured=False))
    values, runs = transfer @ solution.values, range(len(problem.runs))
    notes = [note for run in problem.runs for note in run.notes]
    absent = [x for x in problem.system.output_names if all(x not in run.table.columns for run in problem.runs)]
    if absent and steps is not None:
        notes.append(f"The data have no column for {', '.join(absent)}, so the filter runs without it.")
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=5)

    def priors(values: Floats) -> list[Prior]:
        return [prior_of(solution, problem, values, run, initial) for run in runs]

    if solution.method in PARTICLE_METHODS:
        from amle.estimators.particles.forecast import forecast

        each = partial(forecast, problem, values, steps=steps, options=solution.options)
        return problem, values, [each(run=run, prior=prior) for run, prior in enumerate(priors(values))]
    forecaster = KalmanForecaster(problem, values, priors(values), state_scale(solution), steps)
    found = forecaster(values, priors(values))
    parameters = np.array([item.kind == "parameter" for item in solution.problem.quantities], dtype=bool)
    for direction in (transfer @ (value_root(solution) * parameters[:, None])).T if bands else ():
        moved = values + STEP * direction
        for centre, nearby in zip(found, forecaster(moved, priors(moved)) if direction.any() else ()):
            centre.output_variances[:] += ((nearby.outputs - centre.outputs) / STEP) ** 2
    return problem, values, found


@np.errstate(all="ignore")
def filtered(solution: Solution, data: Any, initial: Initial) -> pd.DataFrame:
    problem, _, found = _forecasts(solution, data, 0, initial, bands=False)
    paths = [StatePath(run.timeline.times, x.states, np.sqrt(x.state_variances)) for run, x in zip(problem.runs, found)]
    return state_table(problem.run_names, problem.system.state_names, paths)


@np.errstate(all="ignore")
def predicted(solution: Solution, data: Any, steps: int | None, level: float, initial: Initial) -> pd.DataFrame:
    """Columns `y`, `y_sd`, `y_lower` and `y_upper` for each output."""
    upper = (1 + check_level(level)) / 2
    problem, values, found = _forecasts(
        solution, data, None if steps is None else count(steps, "steps"), initial, bands=True
    )
    columns = []
    for run, forecast in enumerate(found):
        settings, z = problem.settings(values, run), ndtri(upper)
        # Student-t noise counts as the Gaussian noise that has the same quantile.
        noise = settings.R.diagonal() * np.where(settings.shape > 0, stdtrit(settings.shape, upper) / z, 1.0) ** 2
        own: dict[str, Floats] = {}
        for name, mean, sd in zip(
            problem.system.output_names, forecast.outputs.T, np.sqrt(forecast.output_variances + noise).T
        ):
            own |= {name: mean, f"{name}_sd": sd, f"{name}_lower": mean - z * sd, f"{name}_upper": mean + z * sd}
        columns.append(own)
    return over_time(problem.run_names, [run.timeline.times for run in problem.runs], columns)
