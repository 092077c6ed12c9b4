"""A solution's own numbers, with labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.estimators import abilities
from amle.estimators.solution import Solution, StatePath
from amle.inference import calibrated
from amle.problem.problem import Problem
from amle.statespace.observation import OUTLIER_WEIGHT
from amle.statespace.timeline import as_recorded


def labelled(matrix: Floats, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(matrix, index=list(names), columns=list(names), copy=True)


def correlation(solution: Solution) -> pd.DataFrame:
    errors = calibrated.stderr(solution)
    size = np.where(errors > 0, errors, np.nan)
    return labelled((calibrated.covariance(solution) / size / size[:, None]).clip(-1, 1), solution.names)


def intensities(solution: Solution) -> pd.DataFrame:
    """Those of the states and then of the named noises. One that varies is NaN."""
    problem = solution.problem
    parts = problem.system.parts
    named = [i for i, state in enumerate(parts.states) if state.role in ("state", "noise")]
    varying = np.diag([np.nan if parts.varies(state.noise) else 0.0 for state in parts.states])
    matrices = [
        (problem.settings(solution.values, run).Q + varying)[np.ix_(named, named)] for run in range(len(problem.runs))
    ]
    return _once_or_by_experiment(problem, matrices, [parts.states[i].name for i in named])


def measurement_variances(solution: Solution) -> pd.DataFrame:
    """One that varies is NaN."""
    problem = solution.problem
    parts = problem.system.parts
    varying = np.diag([np.nan if parts.varies(output.variance) else 0.0 for output in parts.outputs])
    matrices = [problem.settings(solution.values, run).R + varying for run in range(len(problem.runs))]
    return _once_or_by_experiment(problem, matrices, problem.system.output_names)


def _once_or_by_experiment(problem: Problem, matrices: Sequence[Floats], names: Sequence[str]) -> pd.DataFrame:
    if all(np.array_equal(matrix, matrices[0], equal_nan=True) for matrix in matrices):
        return labelled(matrices[0], names)
    return pd.concat([labelled(matrix, names) for matrix in matrices], keys=problem.run_names, names=["experiment"])


def flat_initial_states(solution: Solution) -> int:
    return sum(int(run.initial.flat.sum()) for run in solution.problem.runs)


def degrees_of_freedom(solution: Solution) -> int:
    """The free values, and the initial states with a flat prior (as Durbin and Koopman count them)."""
    return len(solution.problem.free) + flat_initial_states(solution)


def information_criteria(solution: Solution) -> tuple[float, float]:
    """AIC and BIC."""
    if not solution.can_give(abilities.SCORES):
        return np.nan, np.nan
    size = degrees_of_freedom(solution)
    deviance = -2 * solution.loglik
    return deviance + 2 * size, deviance + size * float(np.log(solution.problem.n_observations))


def history(solution: Solution) -> pd.DataFrame:
    return pd.DataFrame(solution.history or {"iteration": []}).set_index("iteration")


def over_time(problem: Problem, times: Sequence[Floats], columns: Sequence[Mapping[str, Floats]]) -> pd.DataFrame:
    """One table from each experiment's columns, by time or row, and first by experiment if there are several."""
    by_row = problem.system.has_independent_rows
    indexes = [
        pd.Index(when.astype(int), name="row") if by_row else pd.Index(as_recorded(when), name="time") for when in times
    ]
    frames = [pd.DataFrame(dict(own), index=index) for index, own in zip(indexes, columns)]
    if problem.system.events.has_opening:  # the state before it is the typical experiment's, and not this one's
        starts = [run.timeline.times[:2] for run in problem.runs]
        frames = [x.iloc[int(np.array_equal(when[:2], start)) :] for x, when, start in zip(frames, times, starts)]
    if len(frames) == 1:
        return frames[0]
    return pd.concat(frames, keys=problem.run_names, names=["experiment"])


def paired_columns(names: Sequence[str], values: Floats, companions: Floats, suffix: str) -> dict[str, Floats]:
    """Each column of `values`, followed by that of `companions` under its name with the `suffix`."""
    columns = {}
    for name, value, companion in zip(names, values.T, companions.T):
        columns[name] = value
        columns[name + suffix] = companion
    return columns


def state_table(problem: Problem, paths: Sequence[StatePath], *, with_effects: bool = False) -> pd.DataFrame:
    """Columns `x` and `x_sd` for each state and each algebraic variable."""
    system = problem.system
    times = []
    columns = []
    for path in paths:
        # The timeline of a single instant has that time twice, so that a path has an interval.
        is_one_instant = len(path.times) == 2 and path.times[0] == path.times[1]
        once = path.picked(slice(1 if is_one_instant else None))
        times.append(once.times)
        own = paired_columns(*once.shown(system), "_sd")
        if with_effects:
            own |= paired_columns(system.effect_names, once.mean[:, system.effects], once.sd[:, system.effects], "_sd")
        columns.append(own)
    return over_time(problem, times, columns)


def weights(solution: Solution) -> pd.DataFrame:
    names = np.array(solution.problem.system.output_names, dtype=object)
    observations = [run.observation for run in solution.problem.runs]
    columns = [
        {"output": names[measured.output], "value": measured.y, "weight": weight, "outlier": weight < OUTLIER_WEIGHT}
        for measured, weight in zip(observations, solution.weights)
    ]
    return over_time(solution.problem, [measured.times for measured in observations], columns)
