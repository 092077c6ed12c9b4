"""The figure of a plan: a column for each experiment, with its outputs and limited variables above its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from amle.planning.course import Course
from amle.planning.limits import Limit
from amle.report import style
from amle.splines.mesh import knot_states

POINTS = 400  # of a curve, at least


def plot(courses: Sequence[Course], limits: Sequence[Limit]) -> Figure:
    system = courses[0].mesh.system
    parts = system.parts
    inputs = [name for name in system.input_names if name not in system.variance_inputs]
    names = [*dict.fromkeys([*system.output_names, *(limit.name for limit in limits)]), *inputs]
    declared: list[Any] = [*parts.outputs, *parts.inputs, *parts.algebraics, *parts.states]
    units = {item.name: item.unit for item in declared}
    width = 7.0 if len(courses) == 1 else 4.0
    figure, axes = style.grid(len(names), len(courses), width, 1.6, sharex="col", sharey="row")
    for course, column in zip(courses, axes.T):
        _experiment(course, dict(zip(names, column)), limits)
        column[-1].set_xlabel("row" if system.has_independent_rows else style.label("time", parts.time_unit))
        if system.has_independent_rows:
            column[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(courses) > 1:
            column[0].set_title(style.label(course.mesh.run.name))
    for name, panel in zip(names, axes[:, 0]):
        panel.set_ylabel(style.label(name, units[name]))
    style.legend_below(figure, axes.flat)
    return figure


def _experiment(course: Course, panels: dict[str, Any], limits: Sequence[Limit]) -> None:
    mesh = course.mesh
    system = mesh.system
    table = mesh.run.table
    observation = mesh.run.observation
    first_row = int(system.has_independent_rows)  # rows are counted from 1
    events = [item.name for item in system.parts.inputs if item.hold == "event"]
    times, variables = course.traced(4 + POINTS // mesh.K)
    states = knot_states(course.path)[mesh.node]
    predicted = observation.predicted(states, course.trial.settings.theta)
    for name, panel in panels.items():
        is_input = name in system.input_names
        colour, label = (style.GREEN, "input") if is_input else (style.BLUE, "predicted")
        if name in events:
            given = np.nan_to_num(table.columns[name]) != 0
            panel.vlines(table.time[given], 0, table.columns[name][given], color=colour, linewidth=3, label=label)
        elif not system.has_independent_rows:
            panel.plot(times.ravel(), variables[name].ravel(), color=colour, label=label)
        elif name not in system.output_names:
            at_rows = np.append(variables[name][:, 0], variables[name][-1, -1])[: len(table.time)]
            panel.plot(table.time + first_row, at_rows, "s", color=colour, label=label)
        if name in system.output_names:
            own = observation.output == system.output_names.index(name)
            size = 5 if own.sum() < 50 else 2
            when = observation.times[own] + first_row
            panel.plot(when, predicted[own], "o", color=style.ORANGE, markersize=size, label="sample")
    if course.is_random and not system.has_independent_rows:
        for name, sd in course.scatter().items():
            if name in panels:
                reach = 2 * np.interp(times.ravel(), mesh.knots, sd)
                band = variables[name].ravel() - reach, variables[name].ravel() + reach
                panels[name].fill_between(times.ravel(), *band, color=style.SKY, alpha=0.3, lw=0, label="± 2 sd")
    for limit in limits:
        panels[limit.name].axhline(limit.value, color=style.VERMILION, linestyle="--", linewidth=1, label="limit")
