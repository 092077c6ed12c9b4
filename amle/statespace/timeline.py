"""When things happen in one experiment, and the value of each input then."""

from functools import cached_property

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import Table
from amle.errors import DataError
from amle.findings import Caution, Finding, finding
from amle.symbolic.system import System

OFF_GRID = 1e-3  # of a step: room for times that were rounded when they were saved
MAX_STEPS = 5_000_000


class Timeline:
    """`times` are the distinct times from the start on; for a discrete model, every step of its grid.

    Row r of the table stands at `times[row_node[r]]`. A *point* is the row [states, inputs, time] that a model's
    functions take. The timeline fills in the inputs and the time, and leaves the states at zero for its caller.
    """

    def __init__(self, system: System, table: Table) -> None:
        self._system = system
        self.findings: list[Finding] = []
        if system.parts.dt is None:
            self.times, self.row_node = _distinct_times(table)
        else:
            self.times, self.row_node = _grid(table, system.parts.dt)
        self._inputs = [self._recorded(table, name) for name in system.input_names]
        self.first_point = self.points(self.times[:1])

    def points(self, times: Floats) -> Floats:
        """The point at each of `times`. An input that steps at such a time has already stepped."""
        n = self._system.n
        points = np.zeros((len(times), n + len(self._inputs) + 1))
        for k, (declared, (when, value)) in enumerate(zip(self._system.parts.inputs, self._inputs)):
            if declared.hold == "linear":
                points[:, n + k] = np.interp(times, when, value)
            else:
                latest = np.searchsorted(when, times, side="right") - 1
                points[:, n + k] = value[np.maximum(latest, 0)]
        points[:, -1] = times
        return points

    def ends(self, times: Floats) -> Floats:
        """The points (K, 2, .) at both ends of each interval between `times`, as seen from inside it."""
        left = self.points(times[:-1])
        middle = self.points((times[:-1] + times[1:]) / 2)
        # Extrapolating through the middle keeps a held input at its old value, where it would step at the end.
        right = left + 2 * (middle - left)
        right[:, -1] = times[1:]
        return np.stack([left, right], axis=1)

    @cached_property
    def breaks(self) -> Floats:
        """The times that no integration step may cross: `times`, and those at which the equations switch."""
        return self.with_times(np.zeros(0))

    def with_times(self, more: Floats) -> Floats:
        """`breaks`, with `more` among them. A discrete model has no times between its steps."""
        switches = [t for t in self._system.switch_times if self.times[0] < t < self.times[-1]]
        if self._system.discrete or not (switches or len(more)):
            return self.times
        times = np.unique(np.concatenate([self.times, switches, more]))
        return times if len(times) > 1 else self.times

    def _recorded(self, table: Table, name: str) -> tuple[Floats, Floats]:
        """The times at which an input was recorded, and its values there."""
        column = table.columns[name]
        rows = np.flatnonzero(~np.isnan(column))
        is_for_variances = name in self._system.variance_inputs  # such an input is needed only beside a measurement
        if not len(rows) and is_for_variances:
            return self.times[:1], np.full(1, np.nan)
        if not len(rows):
            raise DataError(f"Input {name!r} has no value in {table.source}. Give it at least one.")
        when = self.times[self.row_node[rows]]
        value = column[rows]
        if when[0] > self.times[self.row_node[0]] and np.ptp(value) > 0 and not is_for_variances:
            late = finding(Caution.INPUT_STARTS_LATE, [name], place=table.where(rows[0]), value=value[0])
            self.findings.append(late)
        return when, value


def _distinct_times(table: Table) -> tuple[Floats, Ints]:
    times = np.unique(np.append(table.time, table.start))
    row_node = np.searchsorted(times, table.time)
    if len(times) == 1:  # a path needs an interval, even one of no length
        times = times.repeat(2)
    return times, row_node


def _grid(table: Table, dt: float) -> tuple[Floats, Ints]:
    steps = (table.time - table.start) / dt
    nearest = np.rint(steps)
    off_grid = np.flatnonzero(np.abs(steps - nearest) > OFF_GRID)
    if len(off_grid):
        row = off_grid[0]
        raise DataError(
            f"{table.where(row)}: time {table.time[row]:.10g} is not on the model's grid, which goes "
            f"from {table.start:g} in steps of {dt:g}. Correct the time or dt, or use a continuous model."
        )
    if nearest[-1] > MAX_STEPS:
        raise DataError(
            f"{table.source} spans {nearest[-1]:,.0f} steps of {dt:g}, which is over the limit of "
            f"{MAX_STEPS:,}. Check dt and the unit of time."
        )
    row_node = nearest.astype(np.int64)
    times = table.start + dt * np.arange(max(row_node[-1], 1) + 1)
    times[row_node] = table.time  # keep the user's own digits
    return times, row_node
