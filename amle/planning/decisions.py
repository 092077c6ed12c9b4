"""What may be chosen in a plan: cells of its tables, each within a range.

The search sees a vector of *shares*, one for each decision, which run from 0 to 1 across its range.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import Table
from amle.errors import ModelError, suggest
from amle.symbolic.quantities import number
from amle.symbolic.system import System

TIME = "time"
DECADES = 3  # that a draw on a logarithmic scale spans
ROUNDING = 1e-9  # of a range


class Decision(NamedTuple):
    run: int
    name: str
    row: int


class Sequel(NamedTuple):
    """In experiment `run`, row `later` comes at least `gap` after row `earlier`."""

    run: int
    earlier: int
    later: int
    gap: float


class Decisions:
    """Each filled cell of a varied input, and if the time varies, that of each row with a measurement and no event."""

    def __init__(self, system: System, tables: Sequence[Table], vary: Any, gap: Any) -> None:
        self._system = system
        self.ranges = _checked_ranges(system, vary)
        self.gap = _checked_gap(gap, self.ranges)
        self.tables = [self._started(table) for table in tables]
        self.cells = [
            Decision(k, name, row)
            for k, table in enumerate(self.tables)
            for name in self.ranges
            for row in np.flatnonzero(self._is_open(table, name)).tolist()
        ]
        self._require_something_to_choose()
        self._places = {cell: j for j, cell in enumerate(self.cells)}
        self.run: Ints = np.array([cell.run for cell in self.cells], dtype=np.int64)
        self.is_time: Mask = np.array([cell.name == TIME for cell in self.cells], dtype=bool)
        self._lower, self._upper = np.array([self.ranges[cell.name] for cell in self.cells]).reshape(-1, 2).T
        self._width = self._upper - self._lower

    def __len__(self) -> int:
        return len(self.cells)

    def as_given(self) -> Floats:
        """The shares of the plan itself, moved into the ranges."""
        values = [_column(self.tables[run], name)[row] for run, name, row in self.cells]
        return ((values - self._lower) / self._width).clip(0, 1)

    def table(self, run: int, shares: Floats) -> Table:
        """Experiment number `run`, with its rows in order of time."""
        given = self.tables[run]
        columns = self._columns(run, shares)
        time = columns.pop(TIME)
        if TIME not in self.ranges:
            return replace(given, columns=columns)
        # The search may miss the order of the inputs' steps by rounding, which would swap their levels.
        steps = self._sets_an_input(given)
        time[steps] = np.maximum.accumulate(time[steps])
        order = np.argsort(time, kind="stable")
        return replace(
            given,
            time=time[order],
            columns={name: column[order] for name, column in columns.items()},
            rows=(np.arange(1, len(time) + 1) if given.rows is None else given.rows)[order],
        )

    def drawn(self, rng: np.random.Generator) -> Floats:
        """A random plan. Good ones often have inputs at the ends of their ranges, or samples early in a long span."""
        shares = rng.uniform(size=len(self))
        kind = rng.integers(3)
        if kind == 1:
            shares = np.where(self.is_time, shares, (3 * shares - 1).clip(0, 1))
        if kind == 2:
            shares = 10 ** (-DECADES * rng.uniform(0.3, 1) * shares)
        for run, table in enumerate(self.tables):
            steps = np.flatnonzero(self._sets_an_input(table)).tolist()
            own = [self._places[cell] for row in steps if (cell := Decision(run, TIME, row)) in self._places]
            shares[own] = np.sort(shares[own])
        return shares

    def order(self, shares: Floats) -> tuple[Floats, Floats]:
        """C and d, where C shares + d >= 0 keeps the steps in order, and the samples apart in their present order."""
        sequels = self._sequels(shares)
        C = np.zeros((len(sequels), len(self)))
        d = np.zeros(len(sequels))
        for i, (run, earlier, later, gap) in enumerate(sequels):
            lower, upper = self.ranges[TIME]
            d[i] = -gap / (upper - lower)
            for row, sign in ((later, 1), (earlier, -1)):
                if (j := self._places.get(Decision(run, TIME, row))) is None:
                    d[i] += sign * (self.tables[run].time[row] - lower) / (upper - lower)
                else:
                    C[i, j] = sign
        can_change = C.any(axis=1)
        return C[can_change], d[can_change]

    def in_order(self, shares: Floats) -> Floats | None:
        """The plan with its times pushed apart as far as `order` asks; None if there is no room for that."""
        C, d = self.order(shares)
        shares = shares.copy()
        for sign, sweep in ((1, slice(None)), (-1, slice(None, None, -1))):
            for _ in range(len(d)):
                before = shares.copy()
                for row, offset in zip(C[sweep], d[sweep]):
                    shares[row == sign] += sign * max(0.0, -(row @ shares + offset))
                if np.allclose(before, shares, rtol=0, atol=ROUNDING / 10):
                    break
            shares = shares.clip(0, 1)
        return shares if np.all(C @ shares + d >= -ROUNDING) else None

    def _sequels(self, shares: Floats) -> list[Sequel]:
        found: list[Sequel] = []
        for run, table in enumerate(self.tables if TIME in self.ranges else []):
            steps = np.flatnonzero(self._sets_an_input(table)).tolist()
            found += [Sequel(run, a, b, 0.0) for a, b in zip(steps, steps[1:])]
            if self.gap:
                by_time = np.argsort(self._columns(run, shares)[TIME], kind="stable")
                samples = by_time[self._is_measured(table)[by_time]].tolist()
                found += [Sequel(run, a, b, self.gap) for a, b in zip(samples, samples[1:])]
        return found

    def _columns(self, run: int, shares: Floats) -> dict[str, Floats]:
        table = self.tables[run]
        columns = {**table.columns, TIME: table.time}
        columns |= {name: columns[name].copy() for name in self.ranges}
        values = np.where(shares >= 1, self._upper, self._lower + shares.clip(0) * self._width)
        for j in np.flatnonzero(self.run == run):
            columns[self.cells[j].name][self.cells[j].row] = values[j]
        return columns

    def _is_measured(self, table: Table) -> Mask:
        return np.sum([~np.isnan(table.columns[name]) for name in self._system.output_names], axis=0) > 0

    def _sets_an_input(self, table: Table) -> Mask:
        """The rows whose order makes the inputs' course."""
        found = np.zeros(len(table.time), dtype=bool)
        for item in self._system.parts.inputs:
            is_filled = ~np.isnan(table.columns[item.name])
            levels = table.columns[item.name][is_filled]
            may_step = len(levels) > 1 and (item.name in self.ranges or np.ptp(levels) > 0)
            if may_step and item.hold != "event" and item.name not in self._system.variance_inputs:
                found |= is_filled
        return found

    def _is_open(self, table: Table, name: str) -> Mask:
        if name != TIME:
            return ~np.isnan(table.columns[name])
        found = self._is_measured(table)
        for item in self._system.parts.inputs:
            if item.hold == "event":
                cells = table.columns[item.name]
                found &= np.isnan(cells) if item.name in self.ranges else np.nan_to_num(cells) == 0
        return found

    def _started(self, table: Table) -> Table:
        if TIME not in self.ranges:
            return table
        lower, upper = self.ranges[TIME]
        is_early = (table.time < lower) & ~self._is_open(table, TIME)
        if is_early.any():
            raise ModelError(
                f"{table.where(int(is_early.argmax()))} stays at time {table.time[is_early][0]:g}, but the experiment "
                f"starts at the lower end of the range of time, {lower:g}. Lower that, or move the row."
            )
        samples = int(self._is_open(table, TIME).sum())
        if (samples - 1) * self.gap > (upper - lower) * (1 + ROUNDING):
            raise ModelError(
                f"{samples} samples with a gap of {self.gap:g} do not fit between times {lower:g} and {upper:g}. "
                "Take fewer, shorten the gap, or widen the range."
            )
        # Rows that will move may lie anywhere in the plan as it was given.
        time = np.maximum(table.time, lower)
        return replace(table, time=time, start=lower, start_given=True)

    def _require_something_to_choose(self) -> None:
        for name in self.ranges:
            if not any(cell.name == name for cell in self.cells):
                lack = "no row with a measurement and no event" if name == TIME else "no filled cell of it"
                raise ModelError(f"{name!r} is to vary, but the plan has {lack}. Add one, or leave it out of vary=.")


def _column(table: Table, name: str) -> Floats:
    return table.time if name == TIME else table.columns[name]


def both_ends(given: Any, what: str) -> tuple[Any, Any]:
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 2:
        raise ModelError(f"{what} must be a pair (lowest, highest), not {given!r}.")
    lower, upper = given
    return lower, upper


def _checked_ranges(system: System, vary: Any) -> dict[str, tuple[float, float]]:
    if vary is None:
        return {}
    if not isinstance(vary, Mapping):
        raise ModelError("vary= must be a dict of names and ranges, such as {'time': (0, 48), 'T': (300, 700)}.")
    ranges = {}
    for name, given in vary.items():
        _require_variable(system, name)
        ends = both_ends(given, f"The range of {name!r}")
        lower, upper = (number(end, f"Each end of the range of {name!r}") for end in ends)
        if lower >= upper:
            raise ModelError(
                f"The range of {name!r} runs from {lower:g} to {upper:g}, which leaves nothing to choose. "
                "Give the lower end first, or write the value in the plan and leave it out of vary=."
            )
        ranges[name] = (lower, upper)
    return ranges


def _require_variable(system: System, name: str) -> None:
    if name == TIME and system.has_independent_rows:
        raise ModelError("This model has no states and no use for the time, so that cannot vary. Vary its inputs.")
    if name == TIME and system.discrete:
        raise ModelError(
            "The sampling times of a discrete model lie on its grid, so they cannot vary. "
            "Vary its inputs, or plan with the continuous model."
        )
    if name in system.variance_inputs:
        raise ModelError(f"{name!r} only states how precise a measurement is, so it cannot vary.")
    if name == TIME or name in system.input_names:
        return
    for state in system.shown_names:
        if name in (state, f"x0[{state}]"):
            raise ModelError(
                f"{name!r} is not an input, so a plan has no cell for it. To choose the initial amount, make it one: "
                f"m.state({state!r}, initial=m.input('{state}0')). To keep the state within a range, use limits=."
            )
    raise ModelError(f"{name!r} is neither the time nor an input. {suggest(name, [TIME, *system.input_names])}")


def _checked_gap(gap: Any, ranges: Mapping[str, tuple[float, float]]) -> float:
    if number(gap, "gap") < 0:
        raise ModelError(f"The least gap between samples cannot be negative, but gap is {gap:g}.")
    if gap and TIME not in ranges:
        raise ModelError("gap= keeps chosen sampling times apart, but the time does not vary. Add it to vary=.")
    return float(gap)
