"""A fitted model on new data: filtered states, and predictions with bands."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import DataError, FitWarning, ModelError, suggest
from amle.estimators import abilities
from amle.estimators.emitting import emit
from amle.estimators.forecast import Forecast, NewData, Prior
from amle.estimators.solution import Solution, StatePath
from amle.findings import Caution, Finding, finding
from amle.inference.calibrated import allowance
from amle.inference.levels import half_width, upper_chance
from amle.inference.tables import over_time, state_table
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity
from amle.statespace.consistency import require_start
from amle.statespace.settings import root_of
from amle.symbolic.quantities import Normal, count, number
from amle.symbolic.system import System

Initial = Mapping[str, Any] | None


@np.errstate(all="ignore")
def filtered(solution: Solution, data: Any, initial: Initial) -> pd.DataFrame:
    new, sources = _bound_to(solution, data, 0, initial)
    forecasts = solution.engine.forecasts(new, 0, np.zeros((0, len(sources))))
    paths = [_as_path(run.timeline.times, forecast) for run, forecast in zip(new.problem.runs, forecasts)]
    return state_table(new.problem, paths, with_effects=True)


def _as_path(times: Floats, forecast: Forecast) -> StatePath:
    algebraic_sd = None if forecast.algebraic_variances is None else np.sqrt(forecast.algebraic_variances)
    return StatePath(times, forecast.states, np.sqrt(forecast.state_variances), forecast.algebraic, algebraic_sd)


@np.errstate(all="ignore")
def predicted(solution: Solution, data: Any, steps: Any, level: float, initial: Initial) -> pd.DataFrame:
    """Columns `y`, `y_sd`, `y_lower` and `y_upper` for each output, and then for each algebraic variable."""
    calibration = allowance(solution)
    reaches = np.array([half_width(level, freedom) for freedom in calibration.output_freedom])
    if steps is not None:
        steps = count(steps, "steps")
    new, sources = _bound_to(solution, data, steps, initial)
    forecasts = _banded_forecasts(solution, new, sources, steps)
    typical = calibration.typical_values[sources]
    problem = new.problem
    columns = []
    for k, (run, forecast) in enumerate(zip(problem.runs, forecasts)):
        points = run.timeline.points(run.timeline.times)
        points[:, : problem.system.n] = forecast.states
        moments = forecast.outputs, forecast.output_variances
        bands = run.observation.bands(points, *moments, problem.settings(typical, k), upper_chance(level), reaches)
        own: dict[str, Floats] = {}
        for j, name in enumerate(problem.system.output_names):
            own[name] = forecast.outputs[:, j]
            own |= {f"{name}_{end}": band[:, j] for end, band in zip(("sd", "lower", "upper"), bands)}
        columns.append(own | _algebraic_bands(problem.system, forecast, reaches.max(initial=half_width(level))))
    table = over_time(problem, [run.timeline.times for run in problem.runs], columns)
    # The timeline of a single row has it twice, so that a path has an interval.
    return table[~table.index.duplicated()] if problem.system.has_independent_rows else table


def _algebraic_bands(system: System, forecast: Forecast, reach: float) -> dict[str, Floats]:
    """One that has an output's name is left out, since that output's columns stand for it."""
    columns: dict[str, Floats] = {}
    if forecast.algebraic is None or forecast.algebraic_variances is None:
        return columns
    for variable, mean, variance in zip(system.parts.algebraics, forecast.algebraic.T, forecast.algebraic_variances.T):
        if variable.name not in system.output_names:
            sd = np.sqrt(variance)
            lower, upper = (np.clip(mean + z * sd, variable.lower, variable.upper) for z in (-reach, reach))
            columns |= {
                variable.name + end: x for end, x in (("", mean), ("_sd", sd), ("_lower", lower), ("_upper", upper))
            }
    return columns


def _banded_forecasts(solution: Solution, new: NewData, sources: list[int], steps: int | None) -> list[Forecast]:
    """The fitted model's forecasts, with variances that allow for the errors of the parameters and the variances."""
    engine = solution.engine
    no_directions = np.zeros((0, len(sources)))
    directions = (
        _parameter_directions(solution, sources) if solution.can_give(abilities.PARAMETER_BANDS) else no_directions
    )
    typical = allowance(solution).typical_values[sources]
    if np.array_equal(typical, new.values):
        return engine.forecasts(new, steps, directions)
    fitted = engine.forecasts(new, steps, no_directions)
    with warnings.catch_warnings():  # whatever is in doubt about these data has just been said
        warnings.simplefilter("ignore", FitWarning)
        wider = engine.forecasts(new._replace(values=typical), steps, directions)
    return [
        own._replace(output_variances=other.output_variances, algebraic_variances=other.algebraic_variances)
        for own, other in zip(fitted, wider)
    ]


def _bound_to(solution: Solution, data: Any, steps: int | None, initial: Initial) -> tuple[NewData, list[int]]:
    """The fitted model on other data, and where the fit's values have each of its quantities."""
    solution.require_convergence("predictions")
    engine = solution.engine
    problem = _rebound(solution.problem, data)
    sources = [_source_of(item, problem, solution.problem) for item in problem.quantities]
    emit(_doubts(problem, steps))
    for k, run in enumerate(problem.runs):
        require_start(run, problem.settings(solution.values[sources], k), "On these data")

    def priors(values: Floats) -> list[Prior]:
        declared = [engine.prior(problem, values, run) for run in range(len(problem.runs))]
        return [
            _overridden(prior, problem.system.shown_names + problem.system.effect_names, initial or {})
            for prior in declared
        ]

    return NewData(problem.placed(solution.values[sources]), solution.values[sources], priors), sources


def _rebound(fitted: Problem, data: Any) -> Problem:
    """The model bound to other data."""
    held = {
        item.name: item.guess for item in fitted.quantities if item.fixed and item.run is None and item.kind != "shape"
    }
    problem = Problem(fitted.system, read_tables(fitted.system, data, measured=False), fix=held)
    return problem.correlated() if fitted.has_covariances else problem


def _source_of(item: Quantity, problem: Problem, fitted: Problem) -> int:
    """Where the fit's values have this quantity of the new `problem`."""
    same = [k for k, other in enumerate(fitted.quantities) if (other.kind, other.place) == (item.kind, item.place)]
    if len(same) == 1:
        return same[0]
    experiment = problem.run_names[item.run or 0]
    if experiment not in fitted.run_names:
        raise DataError(
            f"{fitted.system.parts.parameters[item.place[0]].name} differs between experiments, and "
            f"{experiment!r} was not fitted. Name the data as one of: {', '.join(fitted.run_names)}."
        )
    return same[fitted.run_names.index(experiment)]


def _parameter_directions(solution: Solution, sources: list[int]) -> Floats:
    """Rows of independent changes in the new values, which together have the parameters' covariance."""
    problem = solution.problem
    parameters = problem.indices("parameter")
    places = np.searchsorted(problem.free, parameters)
    root = np.zeros((len(problem.names), len(parameters)))
    root[parameters] = root_of(np.nan_to_num(allowance(solution).covariance[np.ix_(places, places)]))
    directions = root[sources].T
    return directions[directions.any(axis=1)]


def _doubts(problem: Problem, steps: int | None) -> list[Finding]:
    found = [doubt for run in problem.runs for doubt in run.findings]
    present = {name for run in problem.runs for name in run.table.columns}
    absent = [name for name in problem.system.output_names if name not in present]
    if absent and steps is not None:  # a free run needs no measurements
        found.append(finding(Caution.OUTPUT_ABSENT, absent))
    return found


def _overridden(prior: Prior, states: list[str], initial: Mapping[str, Any]) -> Prior:
    mean = prior.mean.copy()
    variance = prior.variance.copy()
    is_kept = np.ones(len(mean))
    for name, given in initial.items():
        if name not in states:
            raise ModelError(f"initial= names {name!r}, which is not a state. {suggest(name, states)}")
        i = states.index(name)
        is_kept[i] = 0.0
        what = f"The initial value of {name!r}"
        if isinstance(given, Normal):
            mean[i] = number(given.mean, what)
            variance[i] = number(given.sd, what) ** 2
        else:
            mean[i] = number(given, what)
            variance[i] = 0.0
    return Prior(mean, variance, prior.stationary * np.outer(is_kept, is_kept))
