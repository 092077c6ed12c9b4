"""Every method on the same data."""

import time
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from amle.errors import AmleError, ModelError
from amle.estimators import abilities
from amle.estimators.gaussian.engine import path_of, solved
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.solution import Solution
from amle.fitting import bind, check_time_limit, solve
from amle.hints import Count, Data, NamedValues
from amle.inference.intervals import chosen_names
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.terminal import columns, figure, wrapped
from amle.result import Fit
from amle.studies.outcome import Outcome
from amle.symbolic.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(
    model: Model,
    data: Data,
    methods: Iterable[str] | None = None,
    *,
    guess: NamedValues | None = None,
    fix: NamedValues | None = None,
    seed: Count | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> "Comparison":
    """Fit the same data by several methods.

    Parameters
    ----------
    model : Model
        The equations, and what is measured.
    data : path, DataFrame, dict or Experiment, or a list of these
        As `amle.fit` takes them.
    methods : list of str, optional
        The methods' names; all but "auto" if omitted. Each runs with its default options.
    guess, fix : dict, optional
        Values by name to start from, and to hold.
    seed : int, optional
        For the particle methods; 0 if omitted.
    time_limit : float, optional
        The seconds that each method may take.
    progress : bool, optional
        Whether to show progress. By default, work shows it once it has proved long.

    Returns
    -------
    Comparison
        A method that fails or does not apply raises nothing: it gets a row that says why.

    Raises
    ------
    ModelError
        If the model or a name is wrong, or `methods` is empty.
    DataError
        If the data cannot be read, or lack a column that the model needs.

    Examples
    --------
    >>> comparison = amle.compare(model, "run1.csv", ["amle", "laplace", "ekf"])
    >>> print(comparison.summary())
    """
    chosen = list(dict.fromkeys(chosen_names(methods, abilities.ESTIMATORS)))
    if not chosen:
        raise ModelError("Name at least one method to compare.")
    for name in chosen:
        abilities.method_named(name)  # refuses a wrong name before any long work
    check_time_limit(time_limit)
    problem = bind(model, data, guess, fix)
    problem.require_measurements()
    attempts = {}
    with meter(progress, "Comparing", len(chosen)) as advance:
        for name in chosen:
            advance.show(name)
            attempts[name] = _attempt(problem, name, seed, time_limit)
            advance(name)
    return Comparison(attempts)


class Standing(StrEnum):
    """The values of a comparison's `status` column."""

    CONVERGED = "converged"
    FAILED = "failed"
    DOES_NOT_APPLY = "does not apply"


class Attempt(NamedTuple):
    standing: Standing
    note: str  # the fit's warnings, or the method's refusal
    seconds: float = np.nan
    solution: Solution | None = None


def _attempt(problem: Problem, method: str, seed: Count | None, time_limit: float | None) -> Attempt:
    began = time.perf_counter()
    try:
        solution = solve(problem, method, {}, seed=seed, time_limit=time_limit)
    except AmleError as error:
        return Attempt(Standing.DOES_NOT_APPLY, str(error))
    standing = Standing.CONVERGED if solution.converged else Standing.FAILED
    return Attempt(standing, " ".join(solution.warnings), time.perf_counter() - began, solution)


class Comparison(Outcome):
    """The result of `amle.compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each method: its ``status`` ("converged", "failed" or "does not apply"), ``seconds``,
        ``laplace_loglik``, columns such as ``k``, ``k_stderr``, ``k_lower`` and ``k_upper`` for each unknown, and a
        ``note``. Methods approximate the likelihood in different ways, so their own values are not shown. Instead,
        ``laplace_loglik`` scores every method's estimates by one and the same likelihood.
    fits : dict
        The `Fit` of each method that ran.
    """

    def __init__(self, attempts: Mapping[str, Attempt]) -> None:
        self.fits = {method: Fit(attempt.solution) for method, attempt in attempts.items() if attempt.solution}
        self._intervals = {method: fit.intervals() for method, fit in self.fits.items() if fit.converged}
        self._names = list(dict.fromkeys(name for table in self._intervals.values() for name in table.index))
        rows = [self._row(method, attempt) for method, attempt in attempts.items()]
        self.table = pd.DataFrame(rows, pd.Index(list(attempts), name="method"))
        self.table["note"] = [attempt.note for attempt in attempts.values()]

    def _row(self, method: str, attempt: Attempt) -> dict[str, Any]:
        row = {"status": attempt.standing.value, "seconds": attempt.seconds, "laplace_loglik": np.nan}
        if attempt.solution is None or not attempt.solution.converged:
            return row
        row["laplace_loglik"] = _laplace_loglik(attempt.solution)
        for name, interval in self._intervals[method].iterrows():
            row[name] = interval["estimate"]
            row |= {f"{name}_{part}": interval[part] for part in ("stderr", "lower", "upper")}
        return row

    def summary(self) -> str:
        """Each method's status, time and score, then the estimates side by side, and then the notes.

        Returns
        -------
        str
            Text for a terminal.
        """
        rows = [
            [str(row.Index), row.status, figure(row.seconds, 2), figure(row.laplace_loglik, 7)]
            for row in self.table.itertuples()
        ]
        lines = columns(["method", "status", "seconds", "laplace log-likelihood"], rows, [2, 3])
        if self._names:
            lines += ["", "Estimates (standard errors)", *self._estimate_lines()]
        notes = {method: note for method, note in self.table["note"].items() if note}
        if notes:
            lines.append("")
        for method, note in notes.items():
            lines += wrapped(f"{method}: {note}", "- ")
        return "\n".join(lines)

    def _estimate_lines(self) -> list[str]:
        converged = self.table.loc[list(self._intervals)]
        rows = []
        for name in self._names:
            rows.append([name, *(figure(value) for value in converged[name])])
            rows.append(["", *(f"({figure(error, 3)})" for error in converged[f"{name}_stderr"])])
        return columns(["", *converged.index], rows, range(1, len(converged) + 1))

    def plot(self) -> "Figure":
        """Draw each unknown's estimates and 95% intervals by method, and the times.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from amle.report.study_plots import comparison

        return comparison(self.table, self._intervals, self._names)


@np.errstate(all="ignore")
def _laplace_loglik(solution: Solution) -> float:
    """At a converged fit's estimates; NaN where that likelihood is itself in doubt."""
    if not solution.can_give(abilities.SCORES):
        return np.nan
    likelihood = Laplace()
    point = solved(likelihood, path_of(solution) if solution.point is None else solution.point.smoothed())
    if point.failure or likelihood.findings(point):
        return np.nan
    return likelihood.loglik(point)
