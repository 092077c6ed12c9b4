"""Many experiments side by side, and their random effects."""

import math

import numpy as np
from matplotlib.figure import Figure

from amle.estimators.solution import Solution
from amle.inference.effects import effects
from amle.inference.levels import half_width
from amle.report.style import BLUE, GREY, grid, label, legend_below
from amle.report.time_plots import draw_data, drawn_paths, time_label

MOST_PANELS = 60  # for each output
MOST_NAMED = 60
LONGEST_NAME = 18


def plot_experiments(solution: Solution) -> Figure:
    """For each output, a small panel for each experiment. Of very many, those that fit worst are shown."""
    problem = solution.problem
    system = problem.system
    paths = drawn_paths(solution)
    shown = _worst_fitted(solution) if len(paths) > MOST_PANELS else np.arange(len(paths))
    columns = min(len(shown), 4 if len(shown) <= 16 else 6)
    rows = math.ceil(len(shown) / columns)
    figure, axes = grid(rows * system.m, columns, 9 / max(columns, 3), 1.7 if columns < 6 else 1.2, sharex=True)
    for j, output in enumerate(system.parts.outputs):
        panels = axes[j * rows : (j + 1) * rows].ravel()
        for panel, k in zip(panels, shown.tolist()):
            run, path = problem.runs[k], paths[k]
            points = run.timeline.points(path.times)
            points[:, : system.n] = path.mean
            fitted = system.output(points, problem.settings(solution.values, k).theta)[:, j]
            panel.plot(path.times, fitted, color=BLUE, linewidth=1.2, label="fit")
            draw_data(panel, run.observation, j, solution.weights[k], run.observation.times)
            panel.set_title(_short(run.name), fontsize="small", pad=2)
            panel.tick_params(labelsize="x-small")
        limits = np.array([panel.get_ylim() for panel in panels[: len(shown)]])
        for place, panel in enumerate(panels):
            panel.set(ylim=(limits.min(), limits.max()), visible=place < len(shown))
            panel.tick_params(labelleft=place % columns == 0, labelbottom=len(shown) - columns <= place)
            if place % columns == 0:
                panel.set_ylabel(label(output.name, output.unit), fontsize="small")
            if len(shown) - columns <= place and j == system.m - 1:
                panel.set_xlabel(time_label(solution), fontsize="small")
    if len(shown) < len(paths):
        figure.suptitle(f"The {len(shown)} of {len(paths)} experiments that fit worst", fontsize="medium")
    legend_below(figure, figure.axes)
    return figure


def _worst_fitted(solution: Solution) -> np.ndarray:
    misfits = [np.nanmean(z**2) for z in solution.engine.innovations()]
    return np.sort(np.argsort(np.nan_to_num(misfits))[-MOST_PANELS:])


def _short(name: str) -> str:
    return label(name if len(name) <= LONGEST_NAME else f"{name[:7]}…{name[8 - LONGEST_NAME :]}")


def plot_effects(solution: Solution, level: float = 0.95) -> Figure:
    """Each experiment's effects with their intervals, in the order of the data, so that a drift would show."""
    table = effects(solution)
    names = solution.problem.system.effect_names
    is_named = len(table) <= MOST_NAMED
    figure, axes = grid(1, len(names), 3.6, 1.0 + 0.16 * min(len(table), MOST_NAMED), sharey=True)
    places = np.arange(1, len(table) + 1)
    for panel, name in zip(axes[0], names):
        reach = half_width(level) * table[f"{name}_sd"]
        panel.axvline(0, color=GREY, linewidth=0.6)
        panel.errorbar(table[name], places, xerr=reach, fmt="o", color=BLUE, markersize=3, linewidth=1)
        panel.set_xlabel(f"{label(name)}, with its {100 * level:g}% interval")
    if is_named:
        axes[0, 0].set_yticks(places, [_short(name) for name in table.index], fontsize="small")
    axes[0, 0].set(ylim=(len(table) + 1, 0), ylabel="experiment")
    return figure
