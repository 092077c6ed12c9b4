"""When things happen in one experiment, and the value of each input then.

A jump takes the least time that a float can hold. So all times stay distinct and in order, the state has one value at
each, and a jump is simply one more interval.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import Table
from amle.errors import DataError
from amle.findings import Caution, Finding, finding
from amle.statespace import features
from amle.statespace.inputs import Series
from amle.symbolic.events import Events
from amle.symbolic.system import System

OFF_GRID = 1e-3  # of a step: room for times that were rounded when they were saved
MAX_STEPS = 5_000_000
SAME_INSTANT = 1e-12  # of the largest time
ASIDE = 1e-10  # likewise: where to look for the state of a switch just before and after it is thrown


class Jumps(NamedTuple):
    """The intervals of no length, in order: when each begins, and the point that its equations are given."""

    times: Floats
    points: Floats


class _Between(NamedTuple):
    """What happens between the rows."""

    breaks: Floats
    jumps: Jumps
    is_sharp: bool  # whether the forcing has features that need knots of their own
    findings: list[Finding]


def after(times: Floats, jumps: Ints | int = 1) -> Floats:
    """The times that follow this many jumps."""
    times = np.array(times, dtype=float)
    for k in range(int(np.max(jumps, initial=0))):
        times = np.where(jumps > k, times + np.spacing(np.maximum(np.abs(times), 1e-200)), times)
    return times


def as_recorded(times: Floats) -> Floats:
    """`times`, in which both sides of a jump have the same value again."""
    is_new = np.abs(np.diff(times, prepend=-np.inf)) > 4 * np.spacing(np.maximum(np.abs(times), 1e-200))
    return times[np.maximum.accumulate(np.where(is_new, np.arange(len(times)), 0))]


class Timeline:
    """`times` are the distinct times from the start on, and both sides of each jump; in discrete time, every step.

    Row r of the table stands at `times[row_node[r]]`. A *point* is the row [states, inputs, time] that a model's
    functions take, with the columns of `symbolic.events` before the time. The timeline fills in all but the states.
    Times that depend on parameters are placed for the given `theta`.
    """

    def __init__(self, system: System, table: Table, theta: Floats) -> None:
        self._system = system
        events = system.events
        self._table = table
        self.theta = np.ascontiguousarray(theta[: len(events.timing)])
        self._findings: list[Finding] = []
        dt = system.parts.dt
        self._instants, row_instant = _distinct_times(table) if dt is None else _grid(table, dt)
        self._nearness = SAME_INSTANT * np.abs(self._instants).max() if dt is None else OFF_GRID * dt
        self._acting = self._acting_by_row()
        row_times = self._instants[row_instant]
        self._opened = after(self._instants[:1], int(events.has_opening))[0]
        row_times[row_times == self._instants[0]] = self._opened
        self._row_times = _after_earlier_jumps(row_times, np.any(self._acting, axis=1))
        self._inputs = [self._recorded(item.name, item.hold) for item in system.parts.inputs]

        stated, slopes = events.times_and_lags(self.theta)
        count = events.times.numel()
        self.stated_times, self.lags = self._snapped(stated[:count]), stated[count:]
        self._time_slopes, self._lag_slopes = slopes[:count], slopes[count:]
        self._delayed = [self._delay(k) for k in range(len(self.lags))]
        self._fixed_jumps = self._jumps_that_stay()
        self.times = self._with_both_sides_of_jumps()
        self.row_node = np.searchsorted(self.times, self._row_times)
        self.first_point = self.points(self.times[:1])

    @property
    def _events(self) -> Events:
        """It holds symbols, which only a System can take through a pickle to another process."""
        return self._system.events

    @property
    def findings(self) -> list[Finding]:
        return self._findings + self._between.findings

    # Points.

    def points(self, times: Floats, *, stepped: bool = True) -> Floats:
        """The point at each of `times`. An input that steps at such a time has already stepped.

        So has what is delayed, or thrown by a switch that moves, unless not `stepped`.
        """
        events = self._events
        columns = events.columns
        points = np.zeros((len(times), events.point.numel()))
        points[:, -1] = times
        for k, series in enumerate(self._inputs):
            points[:, self._system.n + k] = series.at(times)
        points[:, columns.gate] = 1.0
        for k, delay in enumerate(self._system.parts.delays):
            # A negative lag would look into the future.
            points[:, columns.delays[k]] = self._delayed[k].at(times, stepped=stepped) if self.lags[k] >= 0 else np.nan
            if delay in events.sliding:
                points[:, columns.slopes[events.sliding.index(delay)]] = self._delayed[k].slope(times)
                points[:, columns.lags[events.sliding.index(delay)]] = self.lags[k]
        if len(columns.held):
            points[:, columns.held] = events.forcing.held_positions(points, self.theta)
        return points

    def ends(self, times: Floats) -> Floats:
        """The points (K, 2, .) at both ends of each interval between `times`, as seen from inside it."""
        ends = self._ends(times)
        if len(self._events.forcing.switches):  # a stage at the very end must not see the switch that is thrown there
            margin = np.minimum(8 * np.spacing(np.abs(times).max()), np.diff(times) / 2)
            ends[:, 1, -1] -= margin
        is_jump, points = self.jumps_among(times)
        ends[is_jump] = points[:, None]
        return ends

    def _ends(self, times: Floats) -> Floats:
        left = self.points(times[:-1])
        middle = self.points((times[:-1] + times[1:]) / 2)
        held = self._events.columns.held
        left[:, held] = middle[:, held]
        # Extrapolating through the middle keeps a held input at its old value, where it would step at the end.
        right = left + 2 * (middle - left)
        right[:, -1] = times[1:]
        return np.stack([left, right], axis=1)

    def jumps_among(self, knots: Floats) -> tuple[Mask, Floats]:
        """Which intervals between `knots` are jumps, and the point of each that is."""
        if not self._events.has_jumps:
            return np.zeros(len(knots) - 1, dtype=bool), np.zeros((0, self.first_point.shape[1]))
        jumps = self._between.jumps
        is_jump = np.isin(knots[:-1], jumps.times) & (knots[1:] > knots[:-1])
        return is_jump, jumps.points[np.searchsorted(jumps.times, knots[:-1][is_jump])]

    # Breaks.

    @property
    def breaks(self) -> Floats:
        """The times that no integration step may cross: `times`, and those that switches, delays and pulses need."""
        return self._between.breaks

    @property
    def is_sharp(self) -> bool:
        return self._between.is_sharp

    def is_reshaped_by(self, theta: Floats) -> bool:
        """Whether its `breaks` may be in the wrong places for the forcing at other parameters."""
        forcing = self._events.forcing
        if forcing.switches:
            return True
        ends = self._ends(self.breaks)
        own = np.ascontiguousarray(theta[: len(self.theta)])
        return features.is_reshaped(forcing, features.Stretches(ends, self.theta), features.Stretches(ends, own))

    def with_times(self, more: Floats) -> Floats:
        """`breaks`, with `more` among them. A discrete model has no times between its steps."""
        if self._system.discrete or not len(more):
            return self.breaks
        times = np.union1d(self.breaks, more)
        return times if len(times) > 1 else self.breaks

    @cached_property
    def _between(self) -> _Between:
        bends = [series.when for series in self._delayed]
        breaks = self._with(self.times, np.concatenate([np.zeros(0), *bends]))
        found: list[Finding] = []
        switches = sharp = np.zeros(0)
        slopes = np.zeros((0, len(self.theta)))
        forcing = self._events.forcing
        try:
            if forcing.switches:
                switches, slopes = features.switch_times(forcing, features.Stretches(self._ends(breaks), self.theta))
                switches = self._snapped(switches, breaks)
            with_switches = self._with(breaks, switches)
            if forcing.terms:
                sharp = features.resolving_times(forcing, features.Stretches(self._ends(with_switches), self.theta))
        except features.TooIntricate as trouble:
            found.append(finding(Caution.FORCING_UNRESOLVED, time=trouble.time))
        is_sharp = len(switches) + len(sharp) > 0
        if self._system.discrete:
            found += _features_within_steps(self.times, switches, sharp)
            return _Between(self.times, self._fixed_jumps, is_sharp, found)
        moving = self._jumps_that_move(switches, slopes[:, self._events.timing])
        jumps = Jumps(*map(np.concatenate, zip(self._fixed_jumps, moving)))
        order = np.argsort(jumps.times)
        breaks = self._with(breaks, np.concatenate([switches, sharp, moving.times, after(moving.times)]))
        return _Between(breaks, Jumps(jumps.times[order], jumps.points[order]), is_sharp, found)

    def _with(self, times: Floats, more: Floats) -> Floats:
        inside = more[(more > times[0]) & (more < times[-1])]
        return np.union1d(times, inside) if len(inside) else times

    def _snapped(self, times: Floats, known: Floats | None = None) -> Floats:
        """A time within rounding of a `known` one (by default a row's), or of the one before it, is that time."""
        if not len(times):
            return times
        known = self._instants if known is None else np.unique(as_recorded(known))
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times).clip(max=len(known) - 1)]
        times = np.where(np.abs(times - nearest) <= self._nearness, nearest, times)
        order = np.argsort(times)
        is_new = np.diff(times[order], prepend=-np.inf) > self._nearness
        times[order] = times[order][np.maximum.accumulate(np.where(is_new, np.arange(len(times)), 0))]
        return times

    # Inputs.

    def _recorded(self, name: str, hold: str) -> Series:
        table = self._table
        column = table.columns[name]
        rows = np.flatnonzero(~np.isnan(column))
        is_for_variances = name in self._system.variance_inputs  # such an input is needed only beside a measurement
        if hold == "event" or (not len(rows) and is_for_variances):
            value = 0.0 if hold == "event" else np.nan
            return Series(self._instants[:1], np.full(1, value), value, False)
        if not len(rows):
            raise DataError(f"Input {name!r} has no value in {table.source}. Give it at least one.")
        when = self._row_times[rows]
        values = column[rows]
        if when[0] > self._row_times[0] + self._nearness and np.ptp(values) > 0 and not is_for_variances:
            late = finding(Caution.INPUT_STARTS_LATE, [name], place=table.where(rows[0]), value=values[0])
            self._findings.append(late)
        return Series(when, values, values[0], hold == "linear")

    def _delay(self, k: int) -> Series:
        delay = self._system.parts.delays[k]
        source = self._inputs[self._system.input_names.index(delay.source)]
        late = source.delayed(self._instants[0], np.nan_to_num(self.lags[k]), delay.before)
        return late._replace(when=self._snapped(late.when))

    # Jumps.

    def _acting_by_row(self) -> Mask:
        """(rows, jumps): a jump acts on each row in which one of its events is neither empty nor zero."""
        jumps = self._events.jumps
        acting = np.zeros((len(self._table.time), len(jumps)), dtype=bool)
        for k, jump in enumerate(jumps):
            for name in jump.events:
                acting[:, k] |= np.nan_to_num(self._table.columns[name]) != 0
        return acting

    @cached_property
    def _owners(self) -> Ints:
        """The jump that each of `stated_times` belongs to."""
        return np.array([k for k, jump in enumerate(self._system.parts.jumps) for _ in jump.times], dtype=np.int64)

    @cached_property
    def _is_moving(self) -> Mask:
        """Which of `stated_times` depend on parameters. In discrete time all are taken as they are."""
        moves = [not time.is_constant() for time in self._events.times.nonzeros()]
        return np.array(moves, dtype=bool) & (not self._system.discrete)

    @property
    def is_within(self) -> Mask:
        """Which of `stated_times` lie within the experiment."""
        return (self.stated_times >= self._instants[0]) & (self.stated_times <= self._instants[-1])

    def _jumps_that_stay(self) -> Jumps:
        """Those of the rows, and those at fixed times. One of the latter joins the first of the former at its time."""
        if not self._events.has_jumps:
            return Jumps(np.zeros(0), np.zeros((0, self._events.point.numel())))
        columns = self._events.columns
        rows = np.flatnonzero(self._acting.any(axis=1))
        stated = self.is_within & ~self._is_moving
        if self._system.discrete and not np.isin(self.stated_times[stated], self._instants).all():
            off_grid = np.setdiff1d(self.stated_times[stated], self._instants)[0]
            raise DataError(f"The jump at time {off_grid:g} is not on the model's grid of steps. Move it onto one.")
        at = np.maximum(self.stated_times[stated], self._opened)
        opening = self._instants[: int(self._events.has_opening)]
        times = np.unique(np.concatenate([opening, self._row_times[rows], at]))
        points = self.points(times)
        points[:, columns.gate] = 0.0
        of_rows = np.searchsorted(times, self._row_times[rows])
        for k, name in enumerate(self._system.input_names if len(rows) else []):  # each has its own row's value
            cells = self._table.columns[name][rows]
            points[of_rows[~np.isnan(cells)], self._system.n + k] = cells[~np.isnan(cells)]
        points[of_rows[:, None], columns.flags] = self._acting[rows]
        points[np.searchsorted(times, at), columns.flags[self._owners[stated]]] = 1.0
        points[: len(opening), columns.flags[len(self._system.parts.jumps) :]] = 1.0
        return Jumps(times, points)

    def _after_fixed_jumps(self, instants: Floats) -> Floats:
        """What moves comes after whatever stays at the same instant."""
        times = instants.copy()
        while (is_taken := np.isin(times, self._fixed_jumps.times)).any():
            times[is_taken] = after(times[is_taken])
        return times

    def _with_both_sides_of_jumps(self) -> Floats:
        if not self._events.has_jumps:
            return self._instants
        moving = self._after_fixed_jumps(self.stated_times[self.is_within & self._is_moving])
        fixed = self._fixed_jumps.times
        if not len(fixed) + len(moving):
            return self._instants
        return np.unique(np.concatenate([self._instants, fixed, after(fixed), moving, after(moving, 3)]))

    def _jumps_that_move(self, switches: Floats, switch_slopes: Floats) -> Jumps:
        """Three intervals for each instant that moves, as `symbolic.events` explains."""
        if not self._events.has_jumps:
            return self._fixed_jumps
        columns = self._events.columns
        stated = self.is_within & self._is_moving
        steps = [series.steps for series in self._delayed]
        times = np.concatenate([switches, *steps])
        slopes = np.vstack([switch_slopes, self._lag_slopes.repeat([len(own) for own in steps], axis=0)])
        counts = slopes.any(axis=1) & (times >= self._instants[0]) & (times < self._instants[-1])
        instants, first = np.unique(np.append(self.stated_times[stated], times[counts]), return_index=True)
        if not len(instants):
            return Jumps(instants, self.first_point[:0])
        slopes = np.vstack([self._time_slopes[stated], slopes[counts]])[first]

        aside = ASIDE * np.abs(self._instants).max()
        before = self.points(instants, stepped=False)
        jump = self.points(instants)
        later = jump.copy()
        for points, shift, sign in ((before, -aside, 1), (later, aside, -1)):
            points[:, columns.held] = self.points(instants + shift)[:, columns.held]
            points[:, columns.gate_slopes] = sign * slopes
            points[:, columns.gate] = -sign * (slopes @ self.theta[self._events.timing])[:, None]
        jump[:, columns.gate] = 0.0
        jump[np.searchsorted(instants, self.stated_times[stated]), columns.flags[self._owners[stated]]] = 1.0
        begins = self._after_fixed_jumps(instants)
        return Jumps(np.concatenate([after(begins, k) for k in range(3)]), np.vstack([before, jump, later]))


def _after_earlier_jumps(times: Floats, jumps: Mask) -> Floats:
    """A row comes after the jumps of the earlier rows at its time, and before its own."""
    if not jumps.any():
        return times
    so_far = np.cumsum(jumps) - jumps
    return after(times, so_far - so_far[np.searchsorted(times, times)])


def _features_within_steps(times: Floats, switches: Floats, sharp: Floats) -> list[Finding]:
    """A discretised model takes even Runge-Kutta steps, which a pulse can fall between."""
    inside = np.sort(np.concatenate([np.setdiff1d(switches, times), sharp]))
    shares_a_step = np.diff(np.searchsorted(times, inside)) == 0
    return [finding(Caution.FORCING_UNRESOLVED, time=inside[shares_a_step.argmax()])] if shares_a_step.any() else []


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
