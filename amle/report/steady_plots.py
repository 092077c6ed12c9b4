"""Figures without a time axis: against the inputs, and fitted against measured. They suit a model without states."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.solution import Solution
from amle.inference.levels import half_width
from amle.report.style import BLUE, CYCLE, GREY, VERMILION, grid, label, legend_below, panels
from amle.report.time_plots import DENSE, draw_data, draw_state
from amle.symbolic.field import Field

CURVE_POINTS = 200
MOST_BARS = 200  # rows, beyond which error bars would hide the points


class _Panel(NamedTuple):
    """One row of the figure: an element of a field, which is an output or an algebraic variable."""

    name: str
    unit: str
    field: Field
    element: int
    is_output: bool


def plot_inputs(solution: Solution, level: float = 0.95) -> Figure:
    """Each output, and each algebraic variable that is not measured, against each input that varies."""
    system = solution.problem.system
    parts = system.parts
    if system.shown_names:
        raise ModelError("The inputs plot is for a model without states. Use 'states' or 'parity'.")
    measured = [str(output.expression) for output in parts.outputs]
    shown = [_Panel(x.name, x.unit, system.output, j, True) for j, x in enumerate(parts.outputs)]
    shown += [
        _Panel(x.name, x.unit, system.algebraic, k, False)
        for k, x in enumerate(parts.algebraics)
        if x.name not in measured
    ]
    axes_of = _varying(solution)
    figure, axes = grid(len(shown), len(axes_of), max(6 / len(axes_of), 3.0), 2.1, sharex="col", sharey="row")
    for row, variable in zip(axes, shown):
        for panel, place in zip(row, axes_of):
            for run in range(len(solution.problem.runs)):
                _draw_against(panel, solution, run, variable, place, level)
        row[0].set_ylabel(label(variable.name, variable.unit))
    for panel, title in zip(axes[-1], axes_of.values()):
        panel.set_xlabel(title)
    legend_below(figure, figure.axes)
    return figure


def _varying(solution: Solution) -> dict[int, str]:
    """The places in a point that get a column of panels, with their labels."""
    system = solution.problem.system
    points = np.vstack([run.observation.points for run in solution.problem.runs])
    found = {
        system.n + k: label(item.name, item.unit)
        for k, item in enumerate(system.parts.inputs)
        if item.name not in system.variance_inputs and np.ptp(points[:, system.n + k]) > 0
    }
    if not system.has_independent_rows:
        return {-1: label("time", system.parts.time_unit), **found}
    return found or {-1: "row"}


def _draw_against(panel: Any, solution: Solution, run: int, variable: _Panel, place: int, level: float) -> None:
    """The fit is a curve if nothing else varies in this table. Otherwise it is a point for each row."""
    observation = solution.problem.runs[run].observation
    points = observation.points[np.unique(observation.row, return_index=True)[1]]
    moving = [other for other in _varying(solution) if np.ptp(points[:, other]) > 0]
    if moving == [place]:
        curve = np.tile(points[0], (CURVE_POINTS, 1))
        curve[:, place] = np.linspace(points[:, place].min(), points[:, place].max(), CURVE_POINTS)
        draw_state(panel, curve[:, place], *_fitted(solution, run, variable, curve), level)
    else:
        mean, sd = _fitted(solution, run, variable, points)
        is_sparse = len(points) <= MOST_BARS
        panel.errorbar(
            points[:, place],
            mean,
            half_width(level) * sd if is_sparse else None,
            fmt="o",
            color=BLUE,
            markerfacecolor="none",
            markersize=5 if is_sparse else 2,
            linewidth=0.8,
            zorder=1,
            label=f"estimate, with its {100 * level:g}% interval" if is_sparse else "estimate",
            rasterized=len(points) > DENSE,
        )
    if variable.is_output:
        draw_data(panel, observation, variable.element, solution.weights[run], observation.points[:, place])


def _fitted(solution: Solution, run: int, variable: _Panel, points: Floats) -> tuple[Floats, Floats]:
    """The values at `points`, and the sds that the estimates' errors give them."""
    settings = solution.problem.settings(solution.values, run)
    root = solution.problem.slopes(settings, run).theta @ solution.value_root()
    moves = variable.field.sensitivities(points, settings.theta)[:, variable.element] @ root
    return variable.field(points, settings.theta)[:, variable.element], np.linalg.norm(moves, axis=1)


def plot_parity(solution: Solution) -> Figure:
    """For each output, the fitted values against the measured ones. A censored cell stands at its limit."""
    problem = solution.problem
    outputs = problem.system.parts.outputs
    figure, axes = panels(len(outputs), height=3.0)
    for k, (run, path) in enumerate(zip(problem.runs, solution.states)):
        observation = run.observation
        fitted = observation.predicted(path.mean[observation.node], problem.settings(solution.values, k).theta)
        color = VERMILION if len(problem.runs) == 1 else CYCLE[k % len(CYCLE)]
        for j, panel in enumerate(axes):
            for side, marker in ((0, "."), (-1, "<"), (1, ">")):
                own = (observation.output == j) & (observation.side == side)
                name = label(run.name) if side == 0 else None
                dots = {"color": color, "markersize": 5 if own.sum() < 100 else 3, "rasterized": own.sum() > DENSE}
                panel.plot(observation.y[own], fitted[own], marker, label=name, **dots)
    for panel, output in zip(axes, outputs):
        ends = [*panel.get_xlim(), *panel.get_ylim()]
        span = min(ends), max(ends)
        panel.plot(span, span, color=GREY, linewidth=0.6, zorder=0)
        name = label(output.name, output.unit)
        panel.set(xlim=span, ylim=span, xlabel=f"measured {name}", ylabel=f"fitted {name}", aspect="equal")
    if 1 < len(problem.runs) <= len(CYCLE):
        legend_below(figure, axes)
    return figure
