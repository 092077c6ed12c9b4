"""The times of one file's rows, on that file's own clock."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import stamps, timecolumn, zones
from amle.data.names import names_elapsed_time
from amle.data.options import Options, is_number, option
from amle.data.sheet import Sheet, quoted
from amle.data.stamps import Kind, Stamps
from amle.data.timecolumn import TimeColumns
from amle.data.units import DAY, HOUR, length_of
from amle.errors import DataError

Failure = Callable[[int, str], DataError]


@dataclass(frozen=True)
class Clock:
    """Times in file order: numbers in `unit`, or microseconds for the other kinds."""

    kind: Kind
    values: Floats
    told: str
    unit: str | None = None
    zoned: bool = False
    # A start on this same scale; or, for dates and durations, a number in the model's unit.
    start: float | None = None
    counted_start: float | None = None
    # What the numbers look like, if they may be dates in disguise.
    serial: str | None = None
    # The microseconds that one of the bare numbers lasts, judging by dates beside them.
    pace: float | None = None
    notes: list[str] = field(default_factory=list)


def counted(sheet: Sheet, count: int, options: Options) -> Clock:
    """Rows that are `dt` apart."""
    assert options.dt is not None
    with np.errstate(over="ignore"):
        values = np.arange(count) * float(options.dt)
    told = f"every {options.dt:g} {options.time_unit or ''}".strip() + " by the count of rows"
    clock = Clock("number", values, told, options.time_unit, notes=list(sheet.counting_notes))
    return _with_start(clock, sheet, options, None)


def from_column(sheet: Sheet, rows: Ints, columns: TimeColumns, parsed: Stamps, options: Options) -> Clock:
    """The given rows of a parsed time column, none of them empty."""
    column = columns.main

    def fail(place: int, problem: str) -> DataError:
        return sheet.error(rows[place], column, f"{quoted(sheet.cells[column][rows[place]])} {problem}")

    def at(place: int) -> str:
        return f"{sheet.source}, row {sheet.rows[rows[place]]}"

    kind, values, notes = parsed.kind, parsed.values[rows], []
    unit, zoned, serial, pace = options.time_unit, False, None, None
    if kind == "number":
        unit = unit or timecolumn.written_unit(sheet, column)
        serial = None if unit or sheet.in_memory else timecolumn.serial_kind(values)
        pace = None if unit else timecolumn.pace(sheet, rows, values, options)
        notes += _check_default(sheet, columns, values, fail)
    elif kind == "date":
        offsets = None if parsed.offsets is None else parsed.offsets[rows]
        if not (values % DAY).any() and not np.diff(values).all():
            notes.append(
                f"{sheet.source}: {sheet.label(column)} has no time of day, so the rows of one date are "
                f"replicates. If another column has the time, give {option('time')}."
            )
        values, zoned = zones.universal(values, offsets, options.timezone, fail)
        if not zoned and (jump := zones.suspected_change(values)) is not None:
            notes.append(
                f"{at(jump)}: the clock jumps by an hour. If that is daylight saving, give {option('timezone')}."
            )
    elif kind == "clock" and names_elapsed_time(sheet.headers[column]):
        kind = "duration"
    elif kind == "clock":
        values, changes = _past_midnight(values)
        notes += [f"{at(place)}: the clock was taken to pass midnight." for place in changes[:1]]
    if parsed.short and (kind == "duration" or values.min() < HOUR):
        notes.append(
            f"{at(0)}: times were read as hours:minutes. For minutes:seconds, give {option('time_unit', 'mm:ss')}."
        )
    if (back := _restart(values, kind)) is not None:
        notes.append(
            f"{at(back)}: the clock goes back and seems to restart; the rows were sorted by time. "
            f"If these are separate runs, label them in a column and give {option('run')}."
            + " If they are separate days, add a column of dates."
            * (kind == "clock")
        )
    order = {None: "", True: ", day first", False: ", month first"}[parsed.day_first]
    what = {"number": f"numbers in {unit}" if unit else "numbers", "clock": "clock times"}.get(kind, f"{kind}s")
    zone = f", in {options.timezone or 'their stated zone'}" if zoned else ""
    told = f"{' and '.join(map(sheet.label, columns.used))}, {what}{order}{zone}"
    unit = None if kind != "number" and length_of(unit) is None else unit
    clock = Clock(kind, values, told, unit, zoned, serial=serial, pace=pace, notes=notes)
    return _with_start(clock, sheet, options, parsed.day_first)


def _check_default(sheet: Sheet, columns: TimeColumns, values: Floats, fail: Failure) -> list[str]:
    """A first column with no name for time is trusted only if it behaves like time."""
    if not columns.by_default:
        return []
    steps = np.diff(values)
    remedy = f"Name the time column with {option('time')}, or give {option('dt')} if there is none."
    if (steps < 0).any() and (steps > 0).any():
        problem = "is below the value before it, so this first column does not seem to be time."
        raise fail(int((steps < 0).argmax()) + 1, f"{problem} {remedy}")
    if timecolumn.is_doubtful(sheet, columns.main) or (steps.size and not (steps > 0).any()):
        return [f"{sheet.source}: {sheet.label(columns.main)} was taken for time because it comes first. {remedy}"]
    return []


def _past_midnight(values: Floats) -> tuple[Floats, Ints]:
    """Times of day made continuous, and the rows at which the day changes."""
    steps = np.diff(values)
    if len(steps) > 2 and (steps < 0).sum() > 2 * (steps > 0).sum():
        turns = -(steps > DAY / 2).astype(int)
    else:
        turns = (steps < -DAY / 2).astype(int)
    return values + DAY * np.r_[0, np.cumsum(turns)], np.flatnonzero(turns) + 1


def _restart(values: Floats, kind: Kind) -> int | None:
    """The row at which time falls back over several rows and climbs again. One stray row is no restart."""
    steps = np.diff(values)
    backs = np.flatnonzero(steps < 0) + 1
    if not backs.size or not (steps > 0).any():
        return None
    if (steps < 0).sum() > 2 * (steps > 0).sum():
        found = _restart(values[::-1], kind)
        return None if found is None else len(values) - found
    if kind == "clock":
        return int(backs[0])
    backs = backs[(backs >= 2) & (backs < len(values) - 1)]
    again = (values[backs] <= values[backs - 2]) & (values[backs + 1] >= values[backs])
    return int(backs[again][0]) if again.any() else None


def _with_start(clock: Clock, sheet: Sheet, options: Options, day_first: bool | None) -> Clock:
    start = options.start

    def fail(_: int, problem: str) -> DataError:
        return DataError(f"{sheet.source}: {option('start')} {quoted(start)} {problem}")

    if start is None:
        return clock
    if is_number(start):
        if clock.kind == "clock":
            raise fail(0, "is a number, but the rows have clock times. Write it as one, such as '00:00:00'.")
        if clock.kind == "number":
            return replace(clock, start=float(start))
        return replace(clock, counted_start=float(start))
    order = options.day_first if day_first is None else day_first
    given = stamps.from_texts([stamps.as_text(start)], (), fail, day_first=order)
    if given.kind == "date" and clock.kind != "clock":
        values, zoned = zones.universal(given.values, given.offsets, options.timezone, fail)
        if clock.kind != "date":
            return _anchored(clock, float(values[0]), zoned, fail)
        if zoned != clock.zoned:
            raise fail(0, f"and the rows must both have a time zone, or neither. Give {option('timezone')}.")
        return replace(clock, start=float(values[0]))
    if given.kind != "date" and clock.kind in ("clock", "duration"):
        moment = float(given.values[0])
        evening_before = clock.kind == "clock" and moment - clock.values.min() > DAY / 2
        return replace(clock, start=moment - DAY * evening_before)
    raise fail(0, f"is not of the same kind as the time ({clock.told}). Write it as the rows are written.")


def _anchored(clock: Clock, date: float, zoned: bool, fail: Failure) -> Clock:
    """Elapsed times turned into dates, given the date at which they are zero."""
    length = length_of(clock.unit) if clock.kind == "number" else 1.0
    if length is None:
        raise fail(0, f"is a date, but the rows' times have no known unit. Give {option('time_unit')}.")
    values = date + np.round(clock.values * length)
    return replace(clock, kind="date", values=values, zoned=zoned, start=date, told=f"{clock.told}, from the start")
