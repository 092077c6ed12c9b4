"""The outer problem laid open: what happens as each intensity moves over a grid."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from amle import solvers
from amle.arrays import Floats
from amle.errors import AmleError, ModelError, suggest
from amle.estimators.amle import obstacle
from amle.estimators.gaussian.ascent import maximise
from amle.estimators.gaussian.engine import LaplaceEngine
from amle.estimators.gaussian.inner import InnerProblem
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.solution import Controls, History, Row, Solution
from amle.findings import Finding
from amle.fitting import bind, solve
from amle.hints import Count, Data, NamedValues
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.terminal import columns, figure, wrapped
from amle.splines.iterate import Iterate
from amle.splines.refinement import refine
from amle.splines.start import begin
from amle.studies.outcome import Outcome
from amle.symbolic.model import Model
from amle.symbolic.quantities import count, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPAN = 100.0  # the default grid runs from the estimate over this to the estimate times this


def sweep(
    model: Model,
    data: Data,
    grid: Mapping[str, ArrayLike] | None = None,
    *,
    points: Count = 17,
    guess: NamedValues | None = None,
    fix: NamedValues | None = None,
    progress: bool | None = None,
) -> "Sweep":
    """Move each unknown intensity over a grid, and fit the parameters again at each value.

    The other variances stay at their "laplace" estimates.

    Parameters
    ----------
    model : Model
        It must have an unknown intensity.
    data : path, DataFrame, dict or Experiment, or a list of these
        As `amle.fit` takes them.
    grid : dict, optional
        Positive values for each intensity to sweep, by names such as "Q[T]". If omitted, every unknown intensity
        goes a hundredfold either way from its estimate.
    points : int, default 17
        The number of values in each default grid.
    guess, fix : dict, optional
        Values by name to start from, and to hold.
    progress : bool, optional
        Whether to show progress. By default, work shows it once it has proved long.

    Returns
    -------
    Sweep
        A value at which the model cannot be solved gets NaN and a note.

    Raises
    ------
    ModelError
        If the model has no unknown intensity, or a name or a value of the grid is wrong.
    DataError
        If the data cannot be read, or lack a column that the model needs.
    AmleError
        If the "laplace" fit, on which the sweep is centred, does not converge.

    Examples
    --------
    >>> amle.sweep(model, "run1.csv", {"Q[T]": [1, 2, 4, 8, 16]}).save("sweep.png")
    """
    size = count(points, "points", 3, 1000)
    problem = bind(model, data, guess, fix)
    names = _swept_names(problem, grid or {})
    solution = solve(problem, "laplace", {})
    if not solution.converged:
        raise AmleError(f"A sweep is centred on the laplace fit. {solution.warnings[0]}")
    with np.errstate(all="ignore"):
        if grid:
            grids = {name: _given_grid(name, grid[name]) for name in names}
        else:
            grids = {name: _default_grid(solution, name, size) for name in names}
        return Sweep(solution, _walk(solution, grids, progress))


def _swept_names(problem: Problem, grid: Mapping[str, Any]) -> list[str]:
    known = [problem.names[i] for i in problem.indices("Q")]
    if not known:
        raise ModelError("The model has no unknown intensity to sweep. Leave intensity= out for some state.")
    for name in grid:
        if name not in known:
            raise ModelError(f"{name!r} is not an unknown intensity. {suggest(name, known)}")
    return list(grid) or known


def _given_grid(name: str, given: ArrayLike) -> Floats:
    values = np.unique([number(value, f"A value in the grid of {name}") for value in np.ravel(given)])
    if not len(values) or values[0] <= 0:
        raise ModelError(f"The grid of {name} must hold positive values.")
    return values


def _default_grid(solution: Solution, name: str, size: int) -> Floats:
    k = solution.place_of(name)
    centre = solution.estimates[k]
    if centre == 0:  # then the grid ends at the generous intensity with which a fit begins
        state = solution.quantities[k].place[0]
        centre = begin(solution.problem).generous[state] / SPAN
    return centre * np.geomspace(1 / SPAN, SPAN, size)


def _walk(solution: Solution, grids: dict[str, Floats], progress: bool | None) -> pd.DataFrame:
    """Each grid is walked outwards from the estimate, so that every solve starts near its answer."""
    rows = []
    with meter(progress, "Sweeping", sum(len(values) for values in grids.values())) as advance:
        for name, values in grids.items():
            estimate = solution.estimates[solution.place_of(name)]
            downwards = values[values < estimate][::-1]
            upwards = values[values >= estimate]
            for side in (downwards, upwards):
                walker = _Walker(solution, name)
                for value in side:
                    rows.append(walker.visit(value))
                    advance(name)
    table = pd.DataFrame(rows).sort_values("value").set_index(["intensity", "value"]).loc[list(grids)]
    return table[[*table.columns.drop("note"), "note"]]


def _miss_column(output: str) -> str:
    return f"miss[{output}]"


class _Walker:
    """Moves one intensity, and solves two problems at each value, each from its own last success.

    The *joint* one is amle's, in the paths and parameters together. The *marginal* one is laplace's.
    """

    def __init__(self, solution: Solution, intensity: str) -> None:
        self.problem = solution.problem
        self.intensity = intensity
        self.parameters = self.problem.indices("parameter")
        self.marginal = LaplaceEngine(solution).point("sweep")
        self.joint = self.marginal
        self.inner = InnerProblem(solvers.load("gauss-newton"), self.parameters, per_state=False)
        pairs = zip(solution.quantities, solution.estimates)
        variances = {item.name: value for item, value in pairs if item.is_variance}
        self.has_miss = obstacle(solution.problem_at_estimates().changed(fix=variances)) is None

    def visit(self, value: float) -> Row:
        row: Row = {"intensity": self.intensity, "value": value, "loglik": np.nan}
        failures = []
        if self.has_miss:
            failures.append(self._solve_jointly(value, row))
        failures.append(self._solve_marginally(value, row))
        row["note"] = " ".join(failure.text for failure in failures if failure)
        return row

    def _solve_jointly(self, value: float, row: Row) -> Finding | None:
        """Add its figures to the `row`, or else give its failure."""
        point = self.inner.solve(self._moved(self.joint, value))
        if point.failure:
            return point.failure
        self.joint = refine(point, self.inner.solve)
        for output, miss in zip(self.problem.system.output_names, self.inner.miss(self.joint).miss):
            row[_miss_column(output)] = miss
        row |= {f"{self.problem.names[i]} (amle)": self.joint.values[i] for i in self.parameters}
        return None

    def _solve_marginally(self, value: float, row: Row) -> Finding | None:
        """Add its figures to the `row`, or else give its failure."""
        likelihood = Laplace()
        start = likelihood.solve(self._moved(self.marginal, value))
        ascent = maximise(likelihood, start, self.parameters, History(self.problem, Controls()))
        if ascent.failure:
            return ascent.failure
        self.marginal = ascent.point
        row["loglik"] = likelihood.loglik(self.marginal)
        row |= {f"{self.problem.names[i]} (laplace)": self.marginal.values[i] for i in self.parameters}
        return None

    def _moved(self, point: Iterate, value: float) -> Iterate:
        values = point.values.copy()
        values[self.problem.names.index(self.intensity)] = value
        return point.changed(values=values)


class Sweep(Outcome):
    """The result of `amle.sweep`.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by intensity and value. It has the marginal ``loglik`` at its best parameters, each output's variance
        miss (``miss[T]``), the parameters by both methods (``k (amle)`` and ``k (laplace)``), and a ``note`` where a
        solve failed.
    """

    def __init__(self, solution: Solution, table: pd.DataFrame) -> None:
        self._solution = solution
        self.table = table
        outputs = solution.problem.system.output_names
        self._misses = {output: _miss_column(output) for output in outputs if _miss_column(output) in table}

    def summary(self) -> str:
        """The log-likelihood and the variance misses along each grid.

        Returns
        -------
        str
            Text for a terminal.
        """
        misses = list(self._misses.values())
        lines = []
        for name, group in self.table.groupby(level=0, sort=False):
            rows = [
                [figure(value, 3), figure(row["loglik"], 7), *(figure(row[miss], 3) for miss in misses), row["note"]]
                for value, row in group.droplevel(0).iterrows()
            ]
            lines += [*columns([name, "loglik", *misses, ""], rows, range(2 + len(misses))), ""]
        if misses:
            ending = "amle's estimate is where the miss falls through zero, and laplace's where loglik is highest."
        else:
            ending = "There is no variance miss here: it needs positive measurement variances, and no tied ones."
        return "\n".join(lines + wrapped(ending))

    def plot(self) -> "Figure":
        """Draw the misses, the log-likelihood and the parameters' moves against each intensity.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from amle.report.study_plots import sweep

        return sweep(self._solution, self.table, self._misses)
