"""One experiment, arranged for a model: its times, inputs and measurements."""

from functools import cached_property

import numpy as np

from amle.arrays import Floats
from amle.data import Table
from amle.errors import DataError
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

    @cached_property
    def breaks(self) -> Floats:
        """`times`, with those at which a continuous model switches."""
        return self.with_times(np.zeros(0))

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
