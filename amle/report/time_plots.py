"""One fit's figures over time: states, disturbances and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from amle.arrays import Floats
from amle.estimators.solution import Solution, StatePath
from amle.inference import residuals
from amle.inference.levels import half_width
from amle.report.style import BLUE, CYCLE, GREY, VERMILION, grid, label, legend_below
from amle.statespace.observation import OUTLIER_WEIGHT, Observation
from amle.symbolic.parts import Declaration

SMOOTH_POINTS = 300  # runs with under half as many times are drawn through these as well
MOST_EXPERIMENTS = 6  # side by side; beyond this they share their panels
DENSE = 5000  # points, beyond which a layer is stored as pixels
Z_95 = 1.96
# An algebraic variable that spans this many decades gets a logarithmic axis. One that spans more has simply run out.
FEWEST_DECADES, MOST_DECADES = 3, 15


def plot_states(solution: Solution, level: float = 0.95) -> Figure:
    """Each state with its band and any data that measure it; then each other output with its data."""
    system = solution.problem.system
    row_of = _rows_of_outputs(system.parts)
    states = _drawn_variables(system.parts)
    other_outputs = [output for output, row in zip(system.parts.outputs, row_of) if row >= len(states)]
    figure, axes = _over_time(solution, len(states) + len(other_outputs))
    for k, (run, path) in enumerate(zip(solution.problem.runs, drawn_paths(solution))):
        _, mean, sd = path.shown(system)
        for i in range(len(states)):
            by_factors = i >= len(system.shown_names) and _spans_decades(mean[:, i])
            draw_state(axes[i][k], path.times, mean[:, i], sd[:, i], level, by_factors)
        points = run.timeline.points(path.times)
        points[:, : system.n] = path.mean
        fitted = system.output(points, solution.problem.settings(solution.values, k).theta)
        for j, row in enumerate(row_of):
            if row >= len(states):
                axes[row][k].plot(path.times, fitted[:, j], color=BLUE, linewidth=1.3)
            draw_data(axes[row][k], run.observation, j, solution.weights[k], run.observation.times)
    shown: list[Any] = [*states, *other_outputs]
    for panels, variable in zip(axes, shown):
        panels[0].set_ylabel(label(variable.name, variable.unit))
    legend_below(figure, figure.axes)
    return figure


def _drawn_variables(parts: Declaration) -> list[Any]:
    return [*parts.shown_states, *parts.algebraics]


def _spans_decades(values: Floats) -> bool:
    return bool(values.min() > 0 and FEWEST_DECADES < np.ptp(np.log10(values)) < MOST_DECADES)


def _rows_of_outputs(parts: Declaration) -> list[int]:
    """An output that is simply a state shares that state's row. The others get rows below the states."""
    states = [state.name for state in _drawn_variables(parts)]
    rows = []
    next_row = len(states)
    for output in parts.outputs:
        if str(output.expression) in states:
            rows.append(states.index(str(output.expression)))
        else:
            rows.append(next_row)
            next_row += 1
    return rows


def drawn_paths(solution: Solution) -> list[StatePath]:
    paths = solution.states
    are_sparse = max(len(path.times) for path in paths) < SMOOTH_POINTS // 2
    if are_sparse and solution.engine.has_states_between_rows:
        count = SMOOTH_POINTS if len(paths) <= MOST_EXPERIMENTS else SMOOTH_POINTS // 4
        times = [np.union1d(path.times, np.linspace(path.times[0], path.times[-1], count)) for path in paths]
        paths = solution.engine.states_at(times)
    return [path.picked(slice(int(solution.problem.system.events.has_opening), None)) for path in paths]


def draw_state(panel: Any, times: Floats, mean: Floats, sd: Floats, level: float, by_factors: bool = False) -> None:
    reach = half_width(level) * np.where(np.isfinite(sd), sd, np.nan)
    band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "rasterized": len(times) > DENSE}
    ends = [
        mean * np.exp(np.clip(x / mean, -MOST_DECADES, MOST_DECADES)) if by_factors else mean + x
        for x in (-reach, reach)
    ]
    if by_factors:
        panel.set_yscale("log")
    panel.fill_between(times, *ends, label=f"{100 * level:g}% band", **band)
    panel.plot(times, mean, color=BLUE, linewidth=1.3, label="estimate")
    if np.isinf(sd).any():
        panel.text(0.02, 0.88, "not determined by the data", transform=panel.transAxes, color=VERMILION)


def draw_data(panel: Any, measured: Observation, output: int, weights: Floats, x: Floats) -> None:
    """`x` has the abscissa of every measurement."""
    own = measured.output == output
    outliers = own & (weights < OUTLIER_WEIGHT)
    kept = own & ~outliers & (measured.side == 0)
    dots = {"color": VERMILION, "markersize": 5 if own.sum() < 100 else 3, "rasterized": own.sum() > DENSE}
    panel.plot(x[kept], measured.y[kept], ".", label="data", **dots)
    for side, marker, words in ((-1, "v", "below its limit"), (1, "^", "above its limit")):
        if (censored := own & (measured.side == side)).any():
            hollow = {"color": VERMILION, "markerfacecolor": "none", "markersize": 4, "markeredgewidth": 0.8}
            panel.plot(x[censored], measured.y[censored], marker, label=words, **hollow)
    if outliers.any():
        panel.plot(x[outliers], measured.y[outliers], "x", color=GREY, markersize=4, label="outlier")


def plot_disturbances(solution: Solution) -> Figure:
    """Each balance's disturbance with its running mean, or its z-score where the intensity is zero."""
    parts = solution.problem.system.parts
    solution.problem.system.require_states("disturbances")
    found = solution.engine.disturbances()
    per = "step" if solution.problem.system.discrete else parts.time_unit or "time"
    figure, axes = _over_time(solution, len(parts.shown_states))
    for i, (panels, state) in enumerate(zip(axes, parts.shown_states)):
        is_exact = not any(own.rate[:, i].any() for own in found)
        for panel, run, own in zip(panels, solution.problem.runs, found):
            _draw_disturbance(panel, run.timeline.times, own.z[:, i] if is_exact else own.rate[:, i])
        rate_unit = f"{state.unit} per {per}" if state.unit else ""
        panels[0].set_ylabel(label(state.name, "z-score" if is_exact else rate_unit))
    legend_below(figure, figure.axes)
    return figure


def _draw_disturbance(panel: Any, edges: Floats, values: Floats) -> None:
    """Each value holds between two edges."""
    panel.axhline(0, color=GREY, linewidth=0.6)
    to_the_end = np.append(values, values[-1:]) if len(values) else np.full(len(edges), np.nan)
    panel.step(edges, to_the_end, where="post", color=BLUE, linewidth=0.8, alpha=0.6, label="each interval")
    running = pd.Series(values).rolling(max(len(values) // 20, 1), center=True, min_periods=1).mean()
    middles = (edges[:-1] + edges[1:]) / 2
    panel.plot(middles, running.to_numpy(), color=VERMILION, linewidth=1.8, label="running mean")


def plot_residuals(solution: Solution) -> Figure:
    """For each output: the residuals over time, their autocorrelation, and their normal quantiles."""
    innovations = solution.engine.innovations()
    figure, axes = grid(solution.problem.system.m, 3, 2.8, 2.2, width_ratios=[1.6, 1, 1])
    for j, (name, series) in enumerate(residuals.by_output(solution, innovations).items()):
        course, lags, quantiles = axes[j]
        for k, (run, z) in enumerate(zip(solution.problem.runs, innovations)):
            own = run.observation.output == j
            dots = {"markersize": 4, "color": CYCLE[k % len(CYCLE)], "rasterized": len(z) > DENSE}
            course.plot(run.observation.times[own], z[own], ".", **dots)
        for height in (-Z_95, 0, Z_95):
            course.axhline(height, color=GREY, linewidth=0.6, linestyle="--" if height else "-")
        course.set(xlabel=time_label(solution), ylabel=label(name, "sd"))
        _draw_autocorrelations(lags, series)
        _draw_quantiles(quantiles, np.concatenate(series))
    return figure


def _draw_autocorrelations(panel: Any, series: list[Floats]) -> None:
    size = sum(len(z) for z in series)
    correlations, pairs = residuals.autocorrelations(series, max(1, min(20, size // 4)))
    lag = np.arange(1, len(pairs) + 1)
    limit = Z_95 / np.sqrt(np.maximum(pairs, 4))  # for white noise; with fewer pairs it would pass 1
    panel.fill_between(lag, -limit, limit, color=GREY, alpha=0.15, linewidth=0)
    panel.bar(lag, correlations, width=0.5, color=BLUE)
    panel.set(xlabel="lag", ylabel="autocorrelation")
    panel.xaxis.get_major_locator().set_params(integer=True)


def _draw_quantiles(panel: Any, z: Floats) -> None:
    expected = ndtri((np.arange(len(z)) + 0.5) / max(len(z), 1))
    panel.axline((0, 0), slope=1, color=GREY, linewidth=0.6)
    panel.plot(expected, np.sort(z), ".", markersize=4, rasterized=len(z) > DENSE)
    panel.set(xlabel="normal quantile", ylabel="residual")


def _over_time(solution: Solution, rows: int) -> tuple[Figure, list[list[Any]]]:
    """A row of panels for each variable, with the panel of each experiment."""
    names = solution.problem.run_names
    columns = len(names) if len(names) <= MOST_EXPERIMENTS else 1
    figure, axes = grid(rows, columns, max(8 / columns, 3.0), 2.1, sharex="col", sharey="row")
    if columns > 1:
        for panel, name in zip(axes[0], names):
            panel.set_title(label(name), fontsize="medium")
    for panel in axes[-1]:
        panel.set_xlabel(time_label(solution))
    return figure, [[row[k % columns] for k in range(len(names))] for row in axes]


def time_label(solution: Solution) -> str:
    system = solution.problem.system
    return "row" if system.has_independent_rows else label("time", system.parts.time_unit)
