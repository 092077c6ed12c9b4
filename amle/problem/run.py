"""One experiment, arranged for a model: its times, inputs and measurements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Floats
from amle.data import Experiment, Table, as_experiments
from amle.errors import DataError, suggest
from amle.symbolic.system import System

OFF_GRID = 1e-3  # of a step: room for times that were rounded when they were saved
MAX_STEPS = 5_000_000


class Run:
    """`times` are the distinct times from the start on; for a discrete model, every step of the grid.

    The M measurements are sorted by time: `y[i]` is of output `output[i]` at `times[node[i]]`, and came from
    row `row[i]` of the table.
    """

    def __init__(self, system: System, table: Table) -> None:
        self.system, self.table, self.name = system, table, table.name
        self.notes = list(table.notes)
        self.times, self.row_node = _grid(table, system.parts.dt)
        self._known = [self._input(name) for name in system.input_names]
        absent = np.full(len(table.time), np.nan)
        cells = np.array([table.columns.get(name, absent) for name in system.output_names])
        cells = cells.reshape(system.m, len(absent)).T
        self.row, self.output = (np.ascontiguousarray(part) for part in np.nonzero(~np.isnan(cells)))
        self.y, self.node = cells[self.row, self.output], self.row_node[self.row]
        self.measured_points = self.points(self.times[self.node])
        for k, name in enumerate(system.input_names):  # rows that share a time keep their own inputs
            own = table.columns[name][self.row]
            np.copyto(self.measured_points[:, system.n + k], own, where=~np.isnan(own))
        self.first_point = self.points(self.times[:1])

    def points(self, times: Floats) -> Floats:
        """Rows of [states, inputs, time], with the states left at zero. An input that steps has stepped."""
        n = self.system.n
        points = np.zeros((len(times), n + len(self._known) + 1))
        for k, (item, (when, value)) in enumerate(zip(self.system.parts.inputs, self._known)):
            if item.hold == "linear":
                points[:, n + k] = np.interp(times, when, value)
            else:
                points[:, n + k] = value[np.maximum(np.searchsorted(when, times, side="right") - 1, 0)]
        points[:, -1] = times
        return points

    def ends(self, times: Floats) -> Floats:
        """The points at both ends of each interval between `times`, as seen from inside it: (K, 2, .)."""
        left = self.points(times[:-1])
        right = left + 2 * (self.points((times[:-1] + times[1:]) / 2) - left)
        right[:, -1] = times[1:]
        return np.stack([left, right], axis=1)

    def with_times(self, more: Floats) -> Floats:
        """`times`, with those at which a continuous model switches, and with `more`."""
        inside = [t for t in self.system.switch_times if self.times[0] < t < self.times[-1]]
        if self.system.discrete or not (inside or len(more)):
            return self.times
        times = np.unique(np.concatenate([self.times, inside, more]))
        return times if len(times) > 1 else self.times

    def _input(self, name: str) -> tuple[Floats, Floats]:
        column = self.table.columns[name]
        given = np.flatnonzero(~np.isnan(column))
        if not len(given):
            raise DataError(f"Input {name!r} has no value in {self.table.source}. Give it at least one.")
        when, value = self.times[self.row_node[given]], column[given]
        if when[0] > self.times[self.row_node[0]] and np.ptp(value) > 0:
            self.notes.append(
                f"Input {name!r} has no value before {self.table.where(given[0])}; its first value, "
                f"{value[0]:g}, was taken to hold from the start."
            )
        return when, value


def _grid(table: Table, dt: float | None) -> tuple[Floats, Floats]:
    """At least two times, and the place of each row among them."""
    if dt is None:
        times = np.unique(np.append(table.time, table.start))
        return (times if len(times) > 1 else times.repeat(2)), np.searchsorted(times, table.time)
    steps = (table.time - table.start) / dt
    nearest = np.rint(steps)
    for index in np.flatnonzero(np.abs(steps - nearest) > OFF_GRID)[:1]:
        raise DataError(
            f"{table.where(index)}: time {table.time[index]:.10g} is not on the model's grid, which goes "
            f"from {table.start:g} in steps of {dt:g}. Correct the time or dt, or use a continuous model."
        )
    if nearest[-1] > MAX_STEPS:
        raise DataError(
            f"{table.source} spans {nearest[-1]:,.0f} steps of {dt:g}, which is over the limit of "
            f"{MAX_STEPS:,}. Check dt and the unit of time."
        )
    node = nearest.astype(np.int64)
    times = table.start + dt * np.arange(max(node[-1], 1) + 1)
    times[node] = table.time  # keep the user's own digits
    return times, node


def read_tables(system: System, data: object, *, measured: bool = True) -> list[Table]:
    """The user's data as tables that hold every input and, if `measured`, every output somewhere."""
    experiments = as_experiments(data)
    names = [*system.input_names, *system.output_names]
    tables = [experiment.table(names, system.parts.time_unit) for experiment in experiments]
    for experiment, table in zip(experiments, tables):
        for name in system.input_names:
            if name not in table.columns:
                raise _no_column("input", name, [experiment], [table])
    for name in system.output_names if measured else ():
        if not any(name in table.columns for table in tables):
            raise _no_column("output", name, experiments, tables)
    tables = [_from_declared_start(table, system.parts.span) for table in tables]
    return [_without_restated_start(system, table) for table in tables] if measured else tables


def _without_restated_start(system: System, table: Table) -> Table:
    """Drop a cell that only repeats a known initial state, if that output's variance is to be estimated.

    Its residual is exactly zero, which would make the likelihood infinite at a variance of zero.
    """
    first = table.time == table.start
    stated = [
        (j, name) for j, name in enumerate(system.output_names) if system.starts_known(j) and name in table.columns
    ]
    if not (stated and first.any()):
        return table
    point, theta = Run(system, table).first_point, np.array([x.guess for x in system.parts.parameters], dtype=float)
    point[0, : system.n] = system.setup(point, theta)[0, system.n + system.m :][: system.n]
    outputs, columns = system.output(point, theta)[0], dict(table.columns)
    for j, name in stated:
        columns[name] = np.where(first & np.isclose(columns[name], outputs[j], 1e-12, 0), np.nan, columns[name])
    return replace(table, columns=columns)


def _from_declared_start(table: Table, span: tuple[float, float] | None) -> Table:
    """A model that states when its initial conditions hold starts there, unless the data say otherwise."""
    if span is None or table.start_given or table.start == span[0]:
        return table
    if span[0] < table.start <= span[1]:
        return replace(table, start=span[0])
    note = (
        f"The model's initial conditions hold at time {span[0]:g}, but {table.source} begins outside the "
        f"model's time span, at {table.start:g}, and they were applied there. Use start={span[0]:g} if that is wrong."
    )
    return replace(table, notes=[*table.notes, note])


def _no_column(role: str, name: str, experiments: Sequence[Experiment], tables: Sequence[Table]) -> DataError:
    headers = list(dict.fromkeys(header for experiment in experiments for header in experiment.headers))
    spare = [header for header in headers if all(header not in table.columns for table in tables)]
    sources = ", ".join(dict.fromkeys(table.source for table in tables))
    return DataError(
        f"There is no column for the model's {role} {name!r} in {sources}. {suggest(name, spare or headers)} "
        f"Rename the column, or map it: amle.read(path, columns={{{name!r}: ...}}), or --column {name}=..."
    )
