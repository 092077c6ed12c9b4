"""The table of one fit's figures."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.report import batch_plots, estimate_plots, learned_plot, steady_plots, time_plots
from amle.report.style import VERMILION

# Each takes the solution, and then the options that users may give it.
KINDS: dict[str, Callable[..., Figure]] = {
    "states": time_plots.plot_states,
    "experiments": batch_plots.plot_experiments,
    "effects": batch_plots.plot_effects,
    "disturbances": time_plots.plot_disturbances,
    "residuals": time_plots.plot_residuals,
    "inputs": steady_plots.plot_inputs,
    "parity": steady_plots.plot_parity,
    "correlation": estimate_plots.plot_correlation,
    "history": estimate_plots.plot_history,
    "profile": estimate_plots.plot_profile,
    "region": estimate_plots.plot_region,
    "learned": learned_plot.plot_learned,
}


@np.errstate(all="ignore")
def plot(solution: Solution, kind: str, **options: Any) -> Figure:
    if kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. {suggest(kind, KINDS)}")
    if kind == "states" and not solution.problem.system.shown_names:
        kind = "inputs"
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            raise ModelError(f"The {kind} plot has no option {name!r}. {suggest(name, known)}")
    figure = KINDS[kind](solution, **options)
    if not solution.converged:
        figure.suptitle("NOT CONVERGED: this fit did not converge", color=VERMILION, fontweight="bold")
    return figure
