"""The figures of studies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from amle.arrays import Floats
from amle.estimators.solution import Solution
from amle.report.style import BLUE, CYCLE, GREY, SKY, VERMILION, grid, label, panels

MOST_SCATTERED = 8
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
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def scatter(samples: Sequence[Estimates]) -> Figure:
    """Each pair below the diagonal, with a cross at the truth. Initial states are left out."""
    samples = ([x for x in samples if not x.name.startswith("x0[")] or list(samples))[:MOST_SCATTERED]
    side = max(1.6, 4 / len(samples))
    figure, axes = grid(len(samples), len(samples), side, side, sharex="col")
    for (i, j), panel in np.ndenumerate(axes):
        across, up = samples[j], samples[i]
        panel.set_visible(j <= i)
        if i == j:
            panel.hist(across.values, bins=20, color=SKY)
        elif j < i:
            panel.plot(across.values, up.values, ".", markersize=2.5, alpha=0.6)
            panel.plot(across.truth, up.truth, "+", color=VERMILION, markersize=11, markeredgewidth=1.8)
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize="x-small", labelleft=j == 0 < i, left=j < i)
        panel.set_xlabel(
            label(across.name, across.unit).replace(" [", "\n[") * (i == len(samples) - 1), fontsize="small"
        )
        panel.set_ylabel(label(up.name, up.unit).replace(" [", "\n[") * (j == 0), fontsize="small")
    return figure


SAMPLE_PLOTS = {"histograms": histograms, "boxes": boxes, "scatter": scatter}


def comparison(table: pd.DataFrame, intervals: Mapping[str, pd.DataFrame], names: Sequence[str]) -> Figure:
    methods = list(table.index)
    figure, axes = panels(len(names[:23]) + 1, 3, 3.2, 0.9 + 0.24 * len(methods))
    for panel, name in zip(axes[:-1], names):
        for k, method in enumerate(methods):
            if method in intervals and name in intervals[method].index:
                row = intervals[method].loc[name]
                panel.plot([row["lower"], row["upper"]], [k, k], color=BLUE)
                panel.plot(row["estimate"], k, "o", color=BLUE, markersize=4)
                panel.set_xlabel(label(name, row["unit"]))
        panel.locator_params(axis="x", nbins=4)
    axes[-1].barh(range(len(methods)), table["seconds"].fillna(0), height=0.5, color=GREY)
    axes[-1].set_xlabel("time [s]")
    ticks = [method if status == "converged" else f"{method} ({status})" for method, status in table["status"].items()]
    for k, panel in enumerate(axes):
        panel.set_yticks(range(len(methods)), ticks if k % 3 == 0 else [""] * len(ticks))
        panel.set_ylim(len(methods) - 0.5, -0.5)
    return figure


def sweep(solution: Solution, table: pd.DataFrame) -> Figure:
    """A column for each intensity: the misses, the likelihood, and each parameter's move in standard errors."""
    groups = list(table.groupby(level=0, sort=False))
    items, errors = dict(zip(solution.names, solution.quantities)), np.sqrt(solution.covariance.diagonal())
    parameters = [k for k, x in enumerate(solution.quantities) if x.kind == "parameter" and errors[k] > 0]
    figure, axes = grid(2 + bool(parameters), len(groups), max(4.2, 6 / len(groups)), 2.4, sharex="col")
    for (name, part), column in zip(groups, axes.T):
        values = part.index.get_level_values(1)
        for miss in (x for x in part if x.startswith("miss[")):
            column[0].plot(values, part[miss], marker=".", label=label(miss[5:-1]))
        column[0].set_ylabel("variance miss")
        column[0].set_yscale("symlog", linthresh=0.1)
        column[1].plot(values, part["loglik"], marker=".", color=BLUE)
        column[1].set_ylabel("marginal log-likelihood")
        if part["loglik"].min() < part["loglik"].max() - DEEPEST:
            column[1].set_ylim(part["loglik"].max() - DEEPEST, part["loglik"].max() + 2)
        for order, k in enumerate(parameters):
            for method, style in (("laplace", "-"), ("amle", "--")):
                if (key := f"{solution.names[k]} ({method})") in part:
                    shown = label(solution.names[k]) if style == "-" else None
                    colour = CYCLE[order % len(CYCLE)]
                    column[2].plot(
                        values, (part[key] - solution.estimates[k]) / errors[k], style, color=colour, label=shown
                    )
            column[2].set_ylabel("move [standard errors]\n(dashed: by amle)")
        for panel in column:
            panel.axvline(
                solution.estimates[solution.names.index(name)] or np.nan, color=GREY, linewidth=0.6, linestyle=":"
            )
        column[0].axhline(0, color=GREY, linewidth=0.6)
        column[-1].set(xscale="log", xlabel=label(name, items[name].unit))
    for panel in axes[:, 0]:
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize="small", ncols=2)
    return figure
