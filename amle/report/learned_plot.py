"""What rbf-em learned, against each state, with the evidence for it."""

import numpy as np
from matplotlib.figure import Figure

from amle.arrays import Floats
from amle.estimators.solution import Solution
from amle.inference.learned import Part, learned_parts
from amle.report import style

POINTS = 400


def plot_learned(solution: Solution) -> Figure:
    """A row for each learned function. The curve holds the other states and the inputs at their medians, and
    each dot is the curve plus one row's residual."""
    parts = learned_parts(solution)
    states = solution.problem.system.parts.states
    theta = solution.problem.settings(solution.values, 0).theta
    figure, axes = style.grid(len(parts), len(states), width=5.0 if len(states) == 1 else 3.6, height=3.2)
    for part, row in zip(parts, axes):
        points, targets = _evidence(solution, part)
        residuals = targets - part.at(points, theta)
        for i, (state, panel) in enumerate(zip(states, row)):
            visited = points[:, i]
            dots = part.at(_varying(points, i, visited), theta) + residuals
            panel.plot(visited, dots, ".", color=style.GREY, alpha=0.4, markersize=4, label="smoothed data")
            span = np.linspace(visited.min(), visited.max(), POINTS)
            panel.plot(span, part.at(_varying(points, i, span), theta), color=style.BLUE, label="learned")
            panel.set_xlabel(style.label(state.name, state.unit))
        row[0].set_ylabel(style.label(f"next {part.name}" if part.is_step else part.name, part.unit))
    axes[0, 0].legend(frameon=False)
    return figure


def _evidence(solution: Solution, part: Part) -> tuple[Floats, Floats]:
    """Points on the smoothed paths, and what followed or was measured at each."""
    points = []
    targets = []
    for run, path in zip(solution.problem.runs, solution.states):
        if part.is_step:
            before = run.timeline.points(run.timeline.times[:-1])
            before[:, : run.system.n] = path.mean[:-1]
            points.append(before)
            targets.append(path.mean[1:, part.place])
        else:
            measured = run.observation
            own = measured.output == part.place
            points.append(measured.points_at(path.mean[measured.node])[own])
            targets.append(measured.y[own])
    return np.vstack(points), np.concatenate(targets)


def _varying(points: Floats, state: int, values: Floats) -> Floats:
    """The median of `points`, with each of `values` in turn for one `state`."""
    varied = np.tile(np.median(points, axis=0), (len(values), 1))
    varied[:, state] = values
    return varied
