"""The figures of studies."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from amle.arrays import Floats
from amle.estimators.solution import Solution
from amle.report.style import BLUE, CYCLE, GREY, SKY, VERMILION, grid, label, legend_below, panels

MOST_SCATTERED = 8
MOST_COMPARED = 23  # with the panel of times, eight rows of three
DEEPEST = 30.0  # of log-likelihood below the maximum, in a sweep's plot


class Estimates(NamedTuple):
    name: str
    unit: str
    values: Floats
    truth: float


def histograms(samples: Sequence[Estimates]) -> Figure:
    figure, axes = panels(len(samples), 4, 2.7, 2.2)
    for panel, sample in zip(axes, samples):
        panel.hist(sample.values, bins=int(np.clip(np.sqrt(len(sample.values)), 5, 40)), color=SKY)
        panel.axvline(sample.truth, color=VERMILION, label="truth")
        panel.set(xlabel=label(sample.name, sample.unit), ylabel="runs")
        panel.locator_params(nbins=4)
    axes[0].legend(frameon=False)
    return figure


def boxes(samples: Sequence[Estimates]) -> Figure:
    figure, axes = panels(len(samples), 4, 2.3, 2.6)
    for panel, sample in zip(axes, samples):
        panel.boxplot(sample.values, widths=0.4, medianprops={"color": BLUE}, flierprops={"markersize": 3})
        panel.axhline(sample.truth, color=VERMILION, linestyle="--", label="truth")
        panel.set(xticks=[], ylabel=label(sample.name, sample.unit))
    legend_below(figure, axes)
    return figure


def scatter(samples: Sequence[Estimates]) -> Figure:
    """Each pair below the diagonal, with a cross at the truth. Initial states are left out, unless they are all."""
    without_initial_states = [sample for sample in samples if not sample.name.startswith("x0[")]
    samples = (without_initial_states or samples)[:MOST_SCATTERED]
    side = max(1.6, 4 / len(samples))
    figure, axes = grid(len(samples), len(samples), side, side, sharex="col")
    for (i, j), panel in np.ndenumerate(axes):
        across = samples[j]
        up = samples[i]
        panel.set_visible(j <= i)
        if i == j:
            panel.hist(across.values, bins=20, color=SKY)
        elif j < i:
            panel.plot(across.values, up.values, ".", markersize=2.5, alpha=0.6)
            panel.plot(across.truth, up.truth, "+", color=VERMILION, markersize=11, markeredgewidth=1.8)
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize="x-small", labelleft=j == 0 and i > 0, left=j < i)
    for k, sample in enumerate(samples):
        on_two_lines = label(sample.name, sample.unit).replace(" [", "\n[")
        axes[-1, k].set_xlabel(on_two_lines, fontsize="small")
        axes[k, 0].set_ylabel(on_two_lines, fontsize="small")
    return figure


SAMPLE_PLOTS = {"histograms": histograms, "boxes": boxes, "scatter": scatter}


def comparison(table: pd.DataFrame, intervals: Mapping[str, pd.DataFrame], names: Sequence[str]) -> Figure:
    """`intervals` are those of the methods that converged."""
    methods = list(table.index)
    names = names[:MOST_COMPARED]
    columns = 3
    figure, axes = panels(len(names) + 1, columns, 3.2, 0.9 + 0.24 * len(methods))
    for panel, name in zip(axes, names):
        for k, method in enumerate(methods):
            if method in intervals and name in intervals[method].index:
                row = intervals[method].loc[name]
                panel.plot([row["lower"], row["upper"]], [k, k], color=BLUE)
                panel.plot(row["estimate"], k, "o", color=BLUE, markersize=4)
                panel.set_xlabel(label(name, row["unit"]))
        panel.locator_params(axis="x", nbins=4)
    axes[-1].barh(range(len(methods)), table["seconds"].fillna(0), height=0.5, color=GREY)
    axes[-1].set_xlabel("time [s]")
    ticks = [method if method in intervals else f"{method} ({status})" for method, status in table["status"].items()]
    for k, panel in enumerate(axes):
        panel.set_yticks(range(len(methods)), ticks if k % columns == 0 else [""] * len(ticks))
        panel.set_ylim(len(methods) - 0.5, -0.5)
    return figure


def sweep(solution: Solution, table: pd.DataFrame, misses: Mapping[str, str]) -> Figure:
    """A column for each intensity: the misses, the likelihood, and each parameter's move in standard errors.

    `misses` names the table's column for each output that has a variance miss.
    """
    groups = list(table.groupby(level=0, sort=False))
    items = solution.quantities
    parameters = [k for k, item in enumerate(items) if item.kind == "parameter" and solution.stderr[k] > 0]
    figure, axes = grid(3 if parameters else 2, len(groups), max(4.2, 6 / len(groups)), 2.4, sharex="col")
    for (name, group), column in zip(groups, axes.T):
        rows = group.droplevel(0)
        _draw_misses(column[0], rows, misses)
        _draw_loglik(column[1], rows["loglik"])
        if parameters:
            _draw_moves(column[2], rows, solution, parameters)
        k = solution.place_of(name)
        if solution.estimates[k] > 0:  # a logarithmic axis has no place for zero
            for panel in column:
                panel.axvline(solution.estimates[k], color=GREY, linewidth=0.6, linestyle=":")
        column[-1].set(xscale="log", xlabel=label(name, items[k].unit))
    for panel in axes[:, 0]:
        handles, _ = panel.get_legend_handles_labels()
        if handles:
            panel.legend(frameon=False, fontsize="small", ncols=2)
    return figure


def _draw_misses(panel: Any, rows: pd.DataFrame, misses: Mapping[str, str]) -> None:
    for output, column in misses.items():
        panel.plot(rows.index, rows[column], marker=".", label=label(output))
    panel.axhline(0, color=GREY, linewidth=0.6)
    panel.set_ylabel("variance miss")
    panel.set_yscale("symlog", linthresh=0.1)


def _draw_loglik(panel: Any, loglik: pd.Series) -> None:
    panel.plot(loglik.index, loglik, marker=".", color=BLUE)
    panel.set_ylabel("marginal log-likelihood")
    if loglik.min() < loglik.max() - DEEPEST:
        panel.set_ylim(loglik.max() - DEEPEST, loglik.max() + 2)


def _draw_moves(panel: Any, rows: pd.DataFrame, solution: Solution, parameters: list[int]) -> None:
    for order, k in enumerate(parameters):
        name = solution.names[k]
        lines = {f"{name} (laplace)": {"label": label(name)}, f"{name} (amle)": {"linestyle": "--"}}
        for column, style in lines.items():
            if column in rows:
                move = (rows[column] - solution.estimates[k]) / solution.stderr[k]
                panel.plot(rows.index, move, color=CYCLE[order % len(CYCLE)], **style)
    panel.set_ylabel("move [standard errors]\n(dashed: by amle)")
