"""The figures of one fit."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from amle.errors import AmleError, ModelError, suggest
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution, StatePath
from amle.inference import residuals, states, tables
from amle.inference.intervals import place_of
from amle.inference.resuming import check_level
from amle.report.style import BLUE, CYCLE, GREY, ORANGE, VERMILION, grid, label, panels

SMOOTH_POINTS = 300  # a run with fewer times than this is drawn through more
MOST_EXPERIMENTS = 6  # side by side; beyond this they share their panels
MOST_LABELS = 12  # unknowns up to which the correlations are also written out
DENSE = 5000  # points, beyond which a layer is stored as pixels


def _time_label(solution: Solution) -> str:
    return label("time", solution.problem.system.parts.time_unit)


def _over_time(solution: Solution, rows: int) -> tuple[Figure, list[list[Any]]]:
    """A row of panels for each variable, with the panel of each experiment."""
    names = solution.problem.run_names
    columns = len(names) if len(names) <= MOST_EXPERIMENTS else 1
    figure, axes = grid(rows, columns, max(8 / columns, 3.0), 2.1, sharex="col", sharey="row")
    for panel, name in zip(axes[0], names if columns > 1 else ()):
        panel.set_title(label(name), fontsize="medium")
    for panel in axes[-1]:
        panel.set_xlabel(_time_label(solution))
    return figure, [[row[k % columns] for k in range(len(names))] for row in axes]


def _drawn_paths(solution: Solution) -> list[StatePath]:
    if solution.problem.system.discrete or solution.method in PARTICLE_METHODS or not solution.converged:
        return solution.states
    if max(len(path.times) for path in solution.states) >= SMOOTH_POINTS // 2:
        return solution.states
    return states.paths_at(
        solution, [np.union1d(x.times, np.linspace(x.times[0], x.times[-1], SMOOTH_POINTS)) for x in solution.states]
    )


def plot_states(solution: Solution, level: float = 0.95) -> Figure:
    """Each state with its band and any data that measure it; then each other output with its data."""
    problem, system, z = solution.problem, solution.problem.system, ndtri((1 + check_level(level)) / 2)
    same = {
        j: i
        for j, x in enumerate(system.parts.outputs)
        for i, s in enumerate(system.parts.states)
        if str(x.expression) == s.name
    }
    others = [j for j in range(system.m) if j not in same]
    figure, axes = _over_time(solution, system.n + len(others))
    for k, (run, path) in enumerate(zip(problem.runs, _drawn_paths(solution))):
        dense, points = len(path.times) > DENSE, run.timeline.points(path.times)
        for i, (mean, sd) in enumerate(zip(path.mean.T, path.sd.T)):
            sd = np.where(np.isfinite(sd), sd, np.nan)
            band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "rasterized": dense}
            axes[i][k].fill_between(path.times, mean - z * sd, mean + z * sd, label=f"{100 * level:g}% band", **band)
            axes[i][k].plot(path.times, mean, color=BLUE, linewidth=1.3, label="estimate")
            if np.isinf(path.sd[:, i]).any():
                axes[i][k].text(
                    0.02, 0.88, "not determined by the data", transform=axes[i][k].transAxes, color=VERMILION
                )
        points[:, : system.n] = path.mean
        fitted = system.output(points, problem.settings(solution.values, k).theta)
        for j in range(system.m):
            panel, own = axes[same[j] if j in same else system.n + others.index(j)][k], run.observation.output == j
            if j not in same:
                panel.plot(path.times, fitted[:, j], color=BLUE, linewidth=1.3)
            outlier, when = solution.weights[k] < tables.OUTLIER_WEIGHT, run.timeline.times[run.observation.node]
            size = 5 if own.sum() < 100 else 3
            panel.plot(
                when[own & ~outlier],
                run.observation.y[own & ~outlier],
                ".",
                color=VERMILION,
                markersize=size,
                label="data",
                rasterized=dense,
            )
            if outlier[own].any():
                panel.plot(when[own & outlier], run.observation.y[own & outlier], "x", color=GREY, markersize=4, label="outlier")
    outputs = [system.parts.outputs[j] for j in others]
    names = [label(x.name, x.unit) for x in system.parts.states] + [label(x.name, x.unit) for x in outputs]
    for row, name in zip(axes, names):
        row[0].set_ylabel(name)
    legend = {name: handle for row in axes for panel in row for handle, name in zip(*panel.get_legend_handles_labels())}
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend), frameon=False)
    return figure


def plot_disturbances(solution: Solution) -> Figure:
    """Each balance's disturbance with its running mean, or its z-score where the intensity is zero."""
    problem, parts, table = solution.problem, solution.problem.system.parts, states.disturbances(solution)
    figure, axes = _over_time(solution, len(parts.states))
    for row, state, intensity in zip(axes, parts.states, tables.noise(solution, "Q").to_numpy().diagonal()):
        for panel, name in zip(row, problem.run_names):
            series = (table.loc[name] if len(problem.runs) > 1 else table)[state.name + "_z" * bool(intensity == 0)]
            panel.axhline(0, color=GREY, linewidth=0.6)
            panel.step(series.index, series, where="post", color=BLUE, linewidth=0.8, alpha=0.6, label="each interval")
            running = series.rolling(max(len(series) // 20, 1), center=True, min_periods=1).mean()
            panel.plot(series.index, running, color=VERMILION, linewidth=1.8, label="running mean")
        per = "step" if parts.dt is not None else parts.time_unit or "time"
        row[0].set_ylabel(label(state.name, "z-score" if intensity == 0 else state.unit and f"{state.unit} per {per}"))
    handles, names = axes[0][0].get_legend_handles_labels()
    figure.legend(handles[:2], names[:2], loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_residuals(solution: Solution) -> Figure:
    """For each output: the residuals over time, their autocorrelation, and their normal quantiles."""
    problem, found = solution.problem, residuals.innovations(solution)
    figure, axes = grid(problem.system.m, 3, 2.8, 2.2, width_ratios=[1.6, 1, 1])
    for j, ((name, series), (course, lags, quantiles)) in enumerate(zip(residuals.by_output(solution).items(), axes)):
        for k, (run, z) in enumerate(zip(problem.runs, found)):
            own = run.observation.output == j
            course.plot(
                run.timeline.times[run.observation.node[own]],
                z[own],
                ".",
                markersize=4,
                color=CYCLE[k % len(CYCLE)],
                rasterized=len(z) > DENSE,
            )
        for height in (-1.96, 0, 1.96):
            course.axhline(height, color=GREY, linewidth=0.6, linestyle="--" if height else "-")
        course.set(xlabel=_time_label(solution), ylabel=label(name, "sd"))
        ordered = np.sort(np.concatenate(series))
        correlations, pairs = residuals.autocorrelations(series, max(1, min(20, len(ordered) // 4)))
        lag, limit = np.arange(1, len(pairs) + 1), 1.96 / np.sqrt(np.maximum(pairs, 4))
        lags.fill_between(lag, -limit, limit, color=GREY, alpha=0.15, linewidth=0)
        lags.bar(lag, correlations, width=0.5, color=BLUE)
        lags.set(xlabel="lag", ylabel="autocorrelation")
        lags.xaxis.get_major_locator().set_params(integer=True)
        quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.6)
        quantiles.plot(
            ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)),
            ordered,
            ".",
            markersize=4,
            rasterized=len(ordered) > DENSE,
        )
        quantiles.set(xlabel="normal quantile", ylabel="residual")
    return figure


def plot_correlation(solution: Solution) -> Figure:
    matrix, size = tables.correlation(solution).to_numpy(), len(solution.names)
    side = min(2.5 + 0.45 * size, 10)
    figure, [[panel]] = grid(1, 1, side + 1, side - 0.3)
    image = panel.imshow(matrix if size else [[np.nan]], cmap="RdBu_r", vmin=-1, vmax=1)
    panel.set_xticks(range(size), map(label, solution.names), rotation=45, ha="right", rotation_mode="anchor")
    panel.set_yticks(range(size), map(label, solution.names))
    for (i, j), value in np.ndenumerate(matrix if size <= MOST_LABELS else []):
        shade = "white" if abs(value) > 0.6 else "black"
        panel.text(
            j,
            i,
            "-" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}",
            ha="center",
            va="center",
            fontsize=8,
            color=shade,
        )
    figure.colorbar(image, label="correlation", shrink=0.8)
    return figure


def plot_history(solution: Solution) -> Figure:
    history = tables.history(solution)
    items = {item.name: item for item in solution.problem.quantities}
    names = sorted(history.columns, key=lambda name: name in items)[:24]
    figure, axes = panels(len(names), 3, 2.9, 1.9)
    for panel, name in zip(axes, names):
        panel.plot(
            history.index, history[name], marker="." * (len(history) < 60), color=BLUE if name in items else ORANGE
        )
        panel.set(xlabel="iteration", ylabel=label(name, items[name].unit if name in items else ""))
        panel.yaxis.label.set_fontsize("small")
        panel.xaxis.get_major_locator().set_params(integer=True)
        if name in items and history[name].max() > 30 * history[name].min() > 0:
            panel.set_yscale("log")
    return figure


def plot_profile(solution: Solution, names: Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """The fall in log-likelihood along each profile, beside the parabola that a Wald interval assumes."""
    from amle.inference.profiles import Profiler

    profiler, known = Profiler(solution), solution.problem.names
    chosen = (
        [x for x in solution.names if x in known] if names is None else [names] if isinstance(names, str) else names
    )
    figure, axes = panels(len(chosen))
    threshold = ndtri((1 + check_level(level)) / 2) ** 2 / 2
    for panel, name in zip(axes, chosen):
        k = place_of(solution, name)
        if name not in known:
            raise AmleError(f"{name} is integrated out of the likelihood, so it has no profile.")
        values, drops = profiler.curve(known.index(name), level)
        fine, centre = np.linspace(values[0], values[-1], 100), profiler.best.values[known.index(name)]
        panel.plot(values, drops, marker=".", color=BLUE, label="profile")
        panel.plot(fine, (fine - centre) ** 2 / solution.covariance[k, k] / 2, ":", color=VERMILION, label="quadratic")
        panel.axhline(threshold, color=GREY, linewidth=0.8, linestyle="--", label=f"{100 * level:g}% threshold")
        panel.set(
            xlabel=label(name, solution.quantities[k].unit), ylabel="fall in log-likelihood", ylim=(0, 1.7 * threshold)
        )
        panel.locator_params(axis="x", nbins=4)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize="small"
    )
    return figure


def plot_region(solution: Solution, names: Sequence[str] = (), level: float = 0.95) -> Figure:
    """The joint region of two unknowns: Wald's ellipse and, where it can be had, the profile's outline."""
    from amle.inference.regions import region

    if isinstance(names, str) or len(names) != 2:
        raise ModelError("Name the two unknowns of the region, as in plot('region', names=['a', 'b']).")
    (first, second), (figure, [[panel]]) = names, grid(1, 1, 5.0, 3.8)
    outline = region(solution, first, second, level, "wald")
    panel.plot(outline[first], outline[second], ":", color=VERMILION, label="Wald")
    try:
        outline = region(solution, first, second, level, "profile")
        panel.plot(outline[first], outline[second], color=BLUE, label="profile")
    except AmleError:
        panel.plot([], [], " ", label="no profile outline")
    places = [place_of(solution, name) for name in names]
    panel.plot(*solution.estimates[places], "+", color="black", label="estimate")
    panel.set(
        **{axis: label(solution.names[k], solution.quantities[k].unit) for axis, k in zip(("xlabel", "ylabel"), places)}
    )
    panel.legend(frameon=False, title=f"{100 * level:g}% region")
    return figure


def plot_learned(solution: Solution) -> Figure:
    from amle.report.learned_plot import draw

    return draw(solution)


KINDS: dict[str, Callable[..., Figure]] = {
    "states": plot_states,
    "disturbances": plot_disturbances,
    "residuals": plot_residuals,
    "correlation": plot_correlation,
    "history": plot_history,
    "profile": plot_profile,
    "region": plot_region,
    "learned": plot_learned,
}


@np.errstate(all="ignore")
def plot(solution: Solution, kind: str, **options: Any) -> Figure:
    if kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. {suggest(kind, KINDS)}")
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for name in options.keys() - set(known):
        raise ModelError(f"The {kind} plot has no option {name!r}. {suggest(name, known)}")
    figure = KINDS[kind](solution, **options)
    if not solution.converged:
        figure.suptitle("NOT CONVERGED: this fit did not converge", color=VERMILION, fontweight="bold")
    return figure
