"""A fitted model on new data: filtered states, and predictions with bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import DataError, ModelError, suggest
from amle.estimators import abilities
from amle.estimators.emitting import emit
from amle.estimators.forecast import Forecast, NewData, Prior
from amle.estimators.solution import Solution, StatePath
from amle.findings import Caution, Finding, finding
from amle.inference.levels import half_width, upper_chance
from amle.inference.tables import over_time, state_table
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity
from amle.symbolic.quantities import Normal, count, number

Initial = Mapping[str, Any] | None


@np.errstate(all="ignore")
def filtered(solution: Solution, data: Any, initial: Initial) -> pd.DataFrame:
    new, forecasts = _forecasts(solution, data, 0, initial, with_parameters=False)
    paths = [
        StatePath(run.timeline.times, forecast.states, np.sqrt(forecast.state_variances))
        for run, forecast in zip(new.problem.runs, forecasts)
    ]
    return state_table(new.problem, paths)


@np.errstate(all="ignore")
def predicted(solution: Solution, data: Any, steps: Any, level: float, initial: Initial) -> pd.DataFrame:
    """Columns `y`, `y_sd`, `y_lower` and `y_upper` for each output."""
    z = half_width(level)
    if steps is not None:
        steps = count(steps, "steps")
    with_parameters = solution.can_give(abilities.PARAMETER_BANDS)
    new, forecasts = _forecasts(solution, data, steps, initial, with_parameters=with_parameters)
    problem = new.problem
    columns = []
    for k, (run, forecast) in enumerate(zip(problem.runs, forecasts)):
        noise = run.observation.band_variances(problem.settings(new.values, k), upper_chance(level))
        sds = np.sqrt(forecast.output_variances + noise)
        own: dict[str, Floats] = {}
        for name, mean, sd in zip(problem.system.output_names, forecast.outputs.T, sds.T):
            own |= {name: mean, f"{name}_sd": sd, f"{name}_lower": mean - z * sd, f"{name}_upper": mean + z * sd}
        columns.append(own)
    return over_time(problem, [run.timeline.times for run in problem.runs], columns)


def _forecasts(
    solution: Solution, data: Any, steps: int | None, initial: Initial, *, with_parameters: bool
) -> tuple[NewData, list[Forecast]]:
    """`with_parameters`, the outputs' variances take in the uncertainty of the parameters."""
    solution.require_convergence("predictions")
    engine = solution.engine
    problem = _rebound(solution.problem, data)
    sources = [_source_of(item, problem, solution.problem) for item in problem.quantities]
    emit(_doubts(problem, steps))

    def priors(values: Floats) -> list[Prior]:
        declared = [engine.prior(problem, values, run) for run in range(len(problem.runs))]
        return [_overridden(prior, problem.system.state_names, initial or {}) for prior in declared]

    new = NewData(problem, solution.values[sources], priors)
    directions = _parameter_directions(solution, sources) if with_parameters else np.zeros((0, len(sources)))
    return new, engine.forecasts(new, steps, directions)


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
    is_parameter = np.array([item.kind == "parameter" for item in solution.problem.quantities], dtype=bool)
    directions = np.where(is_parameter[:, None], solution.value_root(), 0.0)[sources].T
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
    for name, given in initial.items():
        if name not in states:
            raise ModelError(f"initial= names {name!r}, which is not a state. {suggest(name, states)}")
        i = states.index(name)
        what = f"The initial value of {name!r}"
        if isinstance(given, Normal):
            mean[i] = number(given.mean, what)
            variance[i] = number(given.sd, what) ** 2
        else:
            mean[i] = number(given, what)
            variance[i] = 0.0
    return Prior(mean, variance)
