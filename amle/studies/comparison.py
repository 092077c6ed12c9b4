"""Every method on the same data."""

import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from amle.errors import AmleError, ModelError
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.methods import MODULES, estimator
from amle.estimators.solution import Solution
from amle.fitting import solve
from amle.inference.resuming import path_of
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.text import columns, figure, wrapped
from amle.result import Fit
from amle.studies.outcome import Outcome
from amle.symbolic.model import Model, system_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDS = ("stderr", "lower", "upper")


def compare(
    model: Model,
    data: Any,
    methods: Sequence[str] | None = None,
    *,
    guess: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> "Comparison":
    """Fit by each of `methods`, or by all. One that fails or does not apply gets a row that says why."""
    chosen = [name for name in MODULES if name != "auto"] if methods is None else methods
    chosen = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen))
    if not chosen:
        raise ModelError("Name at least one method to compare.")
    for name in chosen:
        estimator(name)
    system = system_of(model)
    problem = Problem(system, read_tables(system, data), guess, fix)
    problem.require_measurements()
    outcomes: dict[str, tuple[Solution | str, float]] = {}
    with meter(progress, "Comparing", len(chosen)) as advance:
        for name in chosen:
            began = time.perf_counter()
            try:
                outcomes[name] = solve(problem, name, {}, seed=seed), time.perf_counter() - began
            except AmleError as error:
                outcomes[name] = str(error), np.nan
            advance(name)
    return Comparison(outcomes)


class Comparison(Outcome):
    """`table` has a row for each method, and `fits` holds the Fit of each that ran.

    Methods approximate the likelihood in different ways, so their own values are not shown. Instead,
    `laplace_loglik` scores every method's estimates by one and the same likelihood.
    """

    def __init__(self, outcomes: Mapping[str, tuple[Solution | str, float]]) -> None:
        self.fits = {name: Fit(x) for name, (x, _) in outcomes.items() if isinstance(x, Solution)}
        self._intervals = {name: fit.intervals() for name, fit in self.fits.items() if fit.converged}
        self._names = list(dict.fromkeys(name for table in self._intervals.values() for name in table.index))
        rows = []
        for method, (outcome, seconds) in outcomes.items():
            row: dict[str, Any] = {"status": "does not apply", "seconds": seconds, "laplace_loglik": np.nan}
            if isinstance(outcome, Solution):
                row["status"] = "converged" if outcome.converged else "failed"
                row["laplace_loglik"] = _score(outcome)
            for name, x in self._intervals[method].iterrows() if method in self._intervals else ():
                row |= {name: x["estimate"], **{f"{name}_{part}": x[part] for part in ENDS}}
            rows.append(row | {"note": outcome if isinstance(outcome, str) else " ".join(outcome.warnings)})
        self.table = pd.DataFrame(rows, pd.Index(list(outcomes), name="method"))
        self.table["note"] = self.table.pop("note")

    def summary(self) -> str:
        rows = [
            [str(x.Index), x.status, figure(x.seconds, 2), figure(x.laplace_loglik, 7)] for x in self.table.itertuples()
        ]
        lines = columns(["method", "status", "seconds", "laplace log-likelihood"], rows, [2, 3])
        shown, rows = self.table.loc[list(self._intervals)], []
        for name in self._names:
            rows.append([name, *map(figure, shown[name])])
            rows.append(["", *(f"({figure(x, 3)})" for x in shown[f"{name}_stderr"])])
        if rows:
            lines += ["", "Estimates (standard errors)", *columns(["", *shown.index], rows, range(1, len(shown) + 1))]
        notes = [
            line for method, note in self.table["note"].items() if note for line in wrapped(f"{method}: {note}", "- ")
        ]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def plot(self) -> "Figure":
        """Each unknown's estimates and 95% intervals by method, and the times."""
        from amle.report.study_plots import comparison

        return comparison(self.table, self._intervals, self._names)


@np.errstate(all="ignore")
def _score(solution: Solution) -> float:
    if not solution.converged or solution.method == "rbf-em":
        return np.nan
    likelihood = Laplace()
    point = likelihood.solve(path_of(solution) if solution.point is None else solution.point.smoothed())
    point = point if point.failure else likelihood.adapt(point)
    return np.nan if point.failure or likelihood.warnings(point) else likelihood.loglik(point)
