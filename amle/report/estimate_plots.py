"""One fit's figures of its estimates: their correlation, their history, profiles and joint regions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from amle.errors import AmleError, ModelError
from amle.estimators.solution import Solution
from amle.inference import tables
from amle.inference.calibrated import allowance
from amle.inference.intervals import chosen_names
from amle.inference.profiles import target_depth
from amle.inference.regions import region
from amle.inference.wald import kind_in_words
from amle.report.style import BLUE, GREY, ORANGE, VERMILION, grid, label, legend_below, panels

MOST_LABELS = 12  # unknowns up to which the correlations are also written out
MOST_PANELS = 24
LOG_SCALE_FROM = 30  # the ratio of a history's largest value to its smallest


def plot_correlation(solution: Solution) -> Figure:
    matrix = tables.correlation(solution).to_numpy()
    size = len(solution.names)
    side = min(2.5 + 0.45 * size, 10)
    figure, [[panel]] = grid(1, 1, side + 1, side - 0.3)
    # With square cells, the layout pushes the longest name off the figure.
    image = panel.imshow(matrix if size else [[np.nan]], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    names = [label(name) for name in solution.names]
    panel.set_xticks(range(size), names, rotation=45, ha="right", rotation_mode="anchor")
    panel.set_yticks(range(size), names)
    if size <= MOST_LABELS:
        for (i, j), value in np.ndenumerate(matrix):
            text = "-" if np.isnan(value) else f"{value:z.2f}"
            panel.text(j, i, text, ha="center", va="center", fontsize=8, color="white" if abs(value) > 0.6 else "black")
    figure.colorbar(image, label="correlation", shrink=0.8)
    return figure


def plot_history(solution: Solution) -> Figure:
    """The method's measures of progress, and then the free values."""
    history = tables.history(solution)
    units = {item.name: item.unit for item in solution.problem.quantities}
    measures = [name for name in history.columns if name not in units]
    values = [name for name in history.columns if name in units]
    names = (measures + values)[:MOST_PANELS]
    marker = "." if len(history) < 60 else ""
    figure, axes = panels(len(names), 3, 2.9, 1.9)
    for panel, name in zip(axes, names):
        series = history[name]
        panel.plot(history.index, series, marker=marker, color=BLUE if name in values else ORANGE)
        panel.set(xlabel="iteration", ylabel=label(name, units.get(name)))
        panel.yaxis.label.set_fontsize("small")
        panel.xaxis.get_major_locator().set_params(integer=True)
        if name in values and series.max() > LOG_SCALE_FROM * series.min() > 0:
            panel.set_yscale("log")
    return figure


def plot_profile(solution: Solution, names: Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """The fall in log-likelihood along each profile, beside the parabola that a Wald interval assumes."""
    profiler = solution.engine.profiler()
    known = solution.problem.names
    chosen = chosen_names(names, [name for name in solution.names if name in known])
    calibration = allowance(solution)
    figure, axes = panels(len(chosen))
    for panel, name in zip(axes, chosen):
        k = solution.place_of(name)
        if name not in known:
            raise AmleError(f"{name} is integrated out of the likelihood, so it has no profile.")
        depth = target_depth(calibration, k, level, is_one_sided=profiler.is_on_bound(known.index(name)))
        threshold = depth**2 / 2
        values, drops = profiler.curve(known.index(name), depth)
        fine = np.linspace(values[0], values[-1], 100)
        parabola = (fine - profiler.best.values[known.index(name)]) ** 2 / solution.covariance[k, k] / 2
        panel.plot(values, drops, marker=".", color=BLUE, label="profile")
        panel.plot(fine, parabola, ":", color=VERMILION, label="quadratic")
        panel.axhline(threshold, color=GREY, linewidth=0.8, linestyle="--", label=f"{100 * level:g}% threshold")
        panel.set(xlabel=_with_unit(solution, name), ylabel="fall in log-likelihood", ylim=(0, 1.7 * threshold))
        panel.locator_params(axis="x", nbins=4)
    legend_below(figure, axes, fontsize="small")
    return figure


def plot_region(solution: Solution, names: Sequence[str] = (), level: float = 0.95) -> Figure:
    """The joint region of two unknowns: the ellipse and, where it can be had, the profile's outline."""
    if isinstance(names, str) or len(names) != 2:
        raise ModelError("Name the two unknowns of the region, as in plot('region', names=['a', 'b']).")
    first, second = names
    figure, [[panel]] = grid(1, 1, 5.0, 3.8)
    outline = region(solution, first, second, level, None)
    panel.plot(outline[first], outline[second], ":", color=VERMILION, label=kind_in_words(solution.default_kind))
    try:
        outline = region(solution, first, second, level, "profile")
        panel.plot(outline[first], outline[second], color=BLUE, label="profile")
    except AmleError:
        panel.plot([], [], " ", label="no profile outline")
    centre = [solution.estimates[solution.place_of(name)] for name in names]
    panel.plot(*centre, "+", color="black", label="estimate")
    panel.set(xlabel=_with_unit(solution, first), ylabel=_with_unit(solution, second))
    panel.legend(frameon=False, title=f"{100 * level:g}% region")
    return figure


def _with_unit(solution: Solution, name: str) -> str:
    return label(name, solution.quantities[solution.place_of(name)].unit)
