"""What rbf-em learned, against each state, with the evidence for it."""

import numpy as np
from matplotlib.figure import Figure

from amle.arrays import Floats
from amle.estimators.solution import Solution
from amle.inference.learned import Part, learned_parts
from amle.report import style

POINTS = 400


def _evidence(solution: Solution, part: Part) -> tuple[Floats, Floats]:
    """Points on the smoothed paths, and what followed or was measured at each."""
    points, targets = [], []
    for run, path in zip(solution.problem.runs, solution.states):
        if part.is_step:
            own, x, target = run.timeline.points(run.timeline.times[:-1]), path.mean[:-1], path.mean[1:, part.place]
        else:
            rows = run.observation.output == part.place
            own, x, target = run.observation.points[rows], path.mean[run.observation.node[rows]], run.observation.y[rows]
        own[:, : x.shape[1]] = x
        points.append(own)
        targets.append(target)
    return np.vstack(points), np.concatenate(targets)


def draw(solution: Solution) -> Figure:
    """A row for each learned function. The curve holds the other states and the inputs at their medians, and
    each dot is the curve plus one row's residual."""
    parts, states = learned_parts(solution), solution.problem.system.parts.states
    theta = solution.problem.settings(solution.values, 0).theta
    figure, axes = style.grid(len(parts), len(states), width=5.0 if len(states) == 1 else 3.6, height=3.2)
    for part, row in zip(parts, axes):
        points, targets = _evidence(solution, part)
        residuals = targets - part.field(points, theta)[:, part.place]
        for i, (state, panel) in enumerate(zip(states, row)):
            x = np.append(points[:, i], np.linspace(points[:, i].min(), points[:, i].max(), POINTS))
            held = np.tile(np.median(points, axis=0), (len(x), 1))
            held[:, i] = x
            curve = part.field(held, theta)[:, part.place]
            dots = curve[:-POINTS] + residuals
            panel.plot(x[:-POINTS], dots, ".", color=style.GREY, alpha=0.4, markersize=4, label="smoothed data")
            panel.plot(x[-POINTS:], curve[-POINTS:], color=style.BLUE, label="learned")
            panel.set_xlabel(style.label(state.name, state.unit))
        row[0].set_ylabel(style.label(f"next {part.name}" if part.is_step else part.name, part.unit))
    axes[0, 0].legend(frameon=False)
    return figure
