"""The outer problem laid open: what happens as each intensity moves over a grid."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import amle
from amle.arrays import Floats
from amle.errors import AmleError, ModelError, suggest
from amle.estimators.amle import obstacle
from amle.estimators.gaussian.ascent import maximise
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.miss import Inner
from amle.estimators.solution import Controls, History, Solution
from amle.fitting import solve
from amle.inference.resuming import at_estimates, point_of
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.text import columns, figure, wrapped
from amle.splines.refinement import refine
from amle.splines.start import begin
from amle.splines.iterate import Iterate
from amle.studies.outcome import Outcome
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import count, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPAN = 100.0  # the default grid runs from the estimate over this to the estimate times this


@np.errstate(all="ignore")
def sweep(
    model: Model,
    data: Any,
    grid: Mapping[str, Sequence[float]] | None = None,
    *,
    points: int = 17,
    guess: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> "Sweep":
    """Move each unknown intensity over its `grid`, or over `points` values about its laplace estimate.

    The other variances stay at their estimates, and the parameters are fitted again at each value.
    """
    system, points = system_of(model), count(points, "points", 3, 1000)
    problem = Problem(system, read_tables(system, data), guess, fix)
    known = [problem.names[i] for i in problem.indices("Q")]
    if not known:
        raise ModelError("The model has no unknown intensity to sweep. Leave intensity= out for some state.")
    for name in (grid or {}).keys() - set(known):
        raise ModelError(f"{name!r} is not an unknown intensity. {suggest(name, known)}")
    solution = solve(problem, "laplace", {})
    if not solution.converged:
        raise AmleError(f"A sweep is centred on the laplace fit. {solution.warnings[0]}")
    grids = {name: _grid(solution, name, grid, points) for name in (grid or known)}
    rows = []
    with meter(progress, "Sweeping", sum(map(len, grids.values()))) as advance:
        for name, values in grids.items():
            estimate = solution.estimates[solution.names.index(name)]
            for side in (values[values < estimate][::-1], values[values >= estimate]):  # outwards, for warm starts
                walker = _Walker(solution)
                for value in side:
                    rows.append({"intensity": name, "value": value, **walker.visit(name, value)})
                    advance(name)
    table = pd.DataFrame(rows).sort_values("value").set_index(["intensity", "value"]).loc[list(grids)]
    return Sweep(solution, table)


def _grid(solution: Solution, name: str, given: Mapping[str, Sequence[float]] | None, points: int) -> Floats:
    item, centre = (solution.quantities[solution.names.index(name)], solution.estimates[solution.names.index(name)])
    if given:
        values = np.unique([number(x, f"A value in the grid of {name}") for x in np.ravel(given[name])])
        if not len(values) or values[0] <= 0:
            raise ModelError(f"The grid of {name} must hold positive values.")
        return values
    centre = centre or begin(solution.problem).generous[item.place[0]] / SPAN
    return centre * np.geomspace(1 / SPAN, SPAN, points)


class _Walker:
    """Solves both inner problems along one side of a grid, each from its last success."""

    def __init__(self, solution: Solution) -> None:
        self.problem, self.parameters = solution.problem, solution.problem.indices("parameter")
        self.marginal = self.joint = point_of(solution, "sweep")
        variances = {x.name: value for x, value in zip(solution.quantities, solution.estimates) if x.is_variance}
        self.has_miss = not obstacle(at_estimates(solution).changed(fix=variances))
        self.inner = Inner(amle.solvers.load("gauss-newton"), self.parameters, per_state=False)

    def visit(self, name: str, value: float) -> dict[str, Any]:
        problem, likelihood, row, notes = self.problem, Laplace(), dict[str, Any](loglik=np.nan), []

        def moved(point: Iterate) -> Iterate:
            return point.changed(values=np.where(np.array(problem.names) == name, value, point.values))

        if self.has_miss:
            joint = self.inner.solve(moved(self.joint))
            if not joint.failure:
                self.joint = refine(joint, self.inner.solve)
                row |= {f"miss[{x}]": y for x, y in zip(problem.system.output_names, self.inner.miss(self.joint).miss)}
                row |= {f"{problem.names[i]} (amle)": self.joint.values[i] for i in self.parameters}
            notes += [joint.failure]
        history = History(problem, Controls())
        marginal, failure = maximise(likelihood, likelihood.solve(moved(self.marginal)), self.parameters, history)
        if not failure:
            self.marginal, row["loglik"] = marginal, likelihood.loglik(marginal)
            row |= {f"{problem.names[i]} (laplace)": marginal.values[i] for i in self.parameters}
        return row | {"note": " ".join(filter(None, [*notes, failure]))}


class Sweep(Outcome):
    """`table` is indexed by intensity and value. It has the marginal `loglik` at its best parameters, each
    output's variance `miss`, and the parameters by both methods."""

    def __init__(self, solution: Solution, table: pd.DataFrame) -> None:
        self._solution, self.table = solution, table[[*table.columns.drop("note"), "note"]]

    def summary(self) -> str:
        lines, shown = [], ["loglik", *(name for name in self.table if name.startswith("miss["))]
        for name, part in self.table.groupby(level=0, sort=False):
            rows = [
                [figure(value, 3), figure(x["loglik"], 7), *(figure(x[k], 3) for k in shown[1:]), x["note"]]
                for (_, value), x in part.iterrows()
            ]
            lines += [*columns([name, *shown, ""], rows, range(len(shown) + 1)), ""]
        ending = "amle's estimate is where the miss falls through zero, and laplace's where loglik is highest."
        if len(shown) == 1:
            ending = "There is no variance miss here: it needs positive measurement variances, and no tied ones."
        return "\n".join(lines + wrapped(ending))

    def plot(self) -> "Figure":
        from amle.report.study_plots import sweep

        return sweep(self._solution, self.table)
