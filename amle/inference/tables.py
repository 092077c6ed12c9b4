"""A solution's own numbers, with labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.estimators.solution import Solution, StatePath
from amle.statespace.observation import OUTLIER_WEIGHT


def labelled(matrix: Floats, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(matrix, index=list(names), columns=list(names), copy=True)


def stderr(solution: Solution) -> Floats:
    return np.sqrt(np.maximum(solution.covariance.diagonal(), 0))


def correlation(solution: Solution) -> pd.DataFrame:
    size = np.where(stderr(solution) > 0, stderr(solution), np.nan)
    return labelled((solution.covariance / size / size[:, None]).clip(-1, 1), solution.names)


def noise(solution: Solution, kind: str) -> pd.DataFrame:
    """Q or R, as in the first experiment."""
    system = solution.problem.system
    matrix = getattr(solution.problem.settings(solution.values, 0), kind)
    return labelled(matrix, system.state_names if kind == "Q" else system.output_names)


def degrees_of_freedom(solution: Solution) -> int:
    """The free values, and the initial states with a flat prior (as Durbin and Koopman count them)."""
    problem = solution.problem
    return len(problem.free) + sum(int(problem.runs[run].initial.flat.sum()) for run in range(len(problem.runs)))


def information_criteria(solution: Solution) -> tuple[float, float]:
    """AIC and BIC. A learned function has none, since its weights are not among the free values."""
    if solution.method == "rbf-em":
        return np.nan, np.nan
    size, deviance = degrees_of_freedom(solution), -2 * solution.loglik
    return deviance + 2 * size, deviance + size * float(np.log(solution.problem.n_observations))


def history(solution: Solution) -> pd.DataFrame:
    return pd.DataFrame(solution.history or {"iteration": []}).set_index("iteration")


def over_time(names: Sequence[str], times: Sequence[Floats], columns: Sequence[Mapping[str, Floats]]) -> pd.DataFrame:
    """One table from each experiment's columns, indexed by time, and first by experiment if there are several."""
    frames = [pd.DataFrame(dict(own), index=pd.Index(when, name="time")) for when, own in zip(times, columns)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=list(names), names=["experiment"])


def state_table(names: Sequence[str], states: Sequence[str], paths: Sequence[StatePath]) -> pd.DataFrame:
    """Columns `x` and `x_sd` for each state."""
    columns, times = [], []
    for when, mean, sd in paths:
        keep = np.append(True, np.diff(when) != 0) if len(when) == 2 else slice(None)  # a run of one instant
        pairs = [((name, mean[keep, i]), (f"{name}_sd", sd[keep, i])) for i, name in enumerate(states)]
        columns.append(dict(item for pair in pairs for item in pair))
        times.append(when[keep])
    return over_time(names, times, columns)


def weights(solution: Solution) -> pd.DataFrame:
    problem, names = solution.problem, np.array(solution.problem.system.output_names, dtype=object)
    columns = [
        {"output": names[run.observation.output], "value": run.observation.y, "weight": weight, "outlier": weight < OUTLIER_WEIGHT}
        for run, weight in zip(problem.runs, solution.weights)
    ]
    return over_time(problem.run_names, [run.timeline.times[run.observation.node] for run in problem.runs], columns)
