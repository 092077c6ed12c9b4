"""The times of one file's rows, on that file's own clock."""

from dataclasses import dataclass, field, replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import serials, stamps, timecolumn, zones
from amle.data.names import names_elapsed_time, names_time_of_day
from amle.data.options import Options, is_number, option
from amle.data.serials import Serial
from amle.data.sheet import Failure, Sheet, first_true, quoted
from amle.data.stamps import Kind, Stamps
from amle.data.timecolumn import TimeColumns
from amle.data.units import DAY, HOUR, microseconds_in
from amle.errors import DataError

_KIND_NAMES = {"number": "numbers", "duration": "durations", "clock": "clock times", "date": "dates"}
# Clock times that begin later than this are times of day beyond reasonable doubt.
_DAWN = 6 * HOUR


@dataclass
class Clock:
    """Times in file order: numbers in `unit`, or microseconds for the other kinds."""

    kind: Kind
    values: Floats
    # The unit of numbers. For the other kinds, the one to convert to if the model has none.
    unit: str | None = None
    # Whether dates are in UTC, rather than in some unknown zone.
    zoned: bool = False
    # Whether clock times could as well be a stopwatch's, which `stopwatch` settles.
    may_be_elapsed: bool = False
    # The user's start: on the scale of `values`; or, for dates and durations, as a number in the model's unit.
    start: float | None = None
    start_in_model_unit: float | None = None
    # For numbers with no unit, two signs that the model's unit is the wrong one: the kind of dates that they
    # resemble, and the microseconds that one of them lasts by the dates beside them.
    serial: Serial | None = None
    unit_length_by_dates: float | None = None
    # Where the times came from, as a phrase for messages and as the sheet's columns.
    description: str = ""
    columns: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def is_elapsed(self) -> bool:
        """Whether the times have a zero of their own, which dates and times of day lack."""
        return self.kind in ("number", "duration")

    def as_elapsed(self) -> "Clock":
        """Clock times taken as a stopwatch's."""
        return replace(self, kind="duration", description=f"{self.description} taken as elapsed")


@dataclass(frozen=True)
class _TimeCells:
    """The cells of a time column in some rows of a sheet. An index here counts among those rows."""

    sheet: Sheet
    rows: Ints
    columns: TimeColumns

    def where(self, index: int) -> str:
        return self.sheet.where(self.rows[index])

    def fail(self, index: int, problem: str) -> DataError:
        return self.sheet.bad_cell(self.rows[index], self.columns.main, problem)


def counted(sheet: Sheet, count: int, options: Options) -> Clock:
    """Rows that are `dt` apart."""
    assert options.dt is not None
    with np.errstate(over="ignore"):  # `alignment` reports times that are too large.
        values = np.arange(count) * float(options.dt)
    step = f"{options.dt:g} {options.time_unit or ''}".strip()
    description = f"every {step} by the count of rows"
    clock = Clock("number", values, options.time_unit, description=description, notes=list(sheet.counting_notes))
    return _with_start(clock, sheet, options, options.day_first)


def from_column(sheet: Sheet, rows: Ints, columns: TimeColumns, parsed: Stamps, options: Options) -> Clock:
    """The given rows of a parsed time column, none of them empty."""
    cells = _TimeCells(sheet, rows, columns)
    values = parsed.values[rows]
    if parsed.kind == "number":
        clock = _from_numbers(cells, values, options)
    elif parsed.kind == "date":
        offsets = None if parsed.offsets is None else parsed.offsets[rows]
        clock = _from_dates(cells, values, offsets, options)
    elif parsed.kind == "clock" and not names_elapsed_time(sheet.headers[columns.main]):
        clock = _from_times_of_day(cells, values)
        of_day = parsed.surely_of_day or names_time_of_day(sheet.headers[columns.main])
        clock.may_be_elapsed = not of_day and bool(0 <= clock.values.min() < _DAWN)
    else:
        clock = Clock("duration", values)
    if clock.kind != "number" and microseconds_in(options.time_unit):
        clock.unit = options.time_unit
    clock.columns = columns.used
    clock.description = _describe(clock, cells, parsed.day_first, options.timezone)
    clock.notes += _doubts(clock, cells, parsed.hours_assumed)
    # The start is written as the rows are, so it takes their order of day and month.
    day_first = options.day_first if parsed.day_first is None else parsed.day_first
    return _with_start(clock, sheet, options, day_first)


def _from_numbers(cells: _TimeCells, values: Floats, options: Options) -> Clock:
    sheet = cells.sheet
    notes = _check_first_column(cells, values) if cells.columns.by_default else []
    if unit := options.time_unit or timecolumn.written_unit(sheet, cells.columns.main):
        return Clock("number", values, unit, notes=notes)
    # It is a spreadsheet or a logger that turns dates into numbers, so a table in memory is not suspected.
    serial = None if sheet.in_memory else serials.serial_of(values)
    length = timecolumn.unit_length_by_dates(sheet, cells.rows, values, options)
    return Clock("number", values, serial=serial, unit_length_by_dates=length, notes=notes)


def _check_first_column(cells: _TimeCells, values: Floats) -> list[str]:
    """A first column with no name for time is trusted only if it behaves like time. Returns any warning."""
    sheet = cells.sheet
    column = cells.columns.main
    steps = np.diff(values)
    rises = (steps > 0).any()
    remedy = f"Name the time column with {option('time')}, or give {option('dt')} if there is none."
    if rises and (steps < 0).any():
        problem = "is below the value before it, so this first column does not seem to be time."
        raise cells.fail(first_true(steps < 0) + 1, f"{problem} {remedy}")
    if timecolumn.is_doubtful(sheet, cells.columns, cells.rows, values) or (steps.size and not rises):
        return [f"{sheet.source}: {sheet.label(column)} was taken for time because it comes first. {remedy}"]
    return []


def _from_dates(cells: _TimeCells, local: Floats, offsets: Floats | None, options: Options) -> Clock:
    notes = []
    all_at_midnight = not (local % DAY).any()
    if all_at_midnight and (np.diff(local) == 0).any():
        notes.append(
            f"{cells.sheet.source}: {cells.sheet.label(cells.columns.main)} has no time of day, so the rows of one "
            f"date are replicates. If another column has the time, give {option('time')}."
        )
    values, zoned = zones.to_utc(local, offsets, options.timezone, cells.fail)
    if not zoned and (jump := zones.suspected_change(values)) is not None:
        notes.append(
            f"{cells.where(jump)}: the clock jumps by an hour. If that is daylight saving, give {option('timezone')}."
        )
    return Clock("date", values, zoned=zoned, notes=notes)


def _from_times_of_day(cells: _TimeCells, values: Floats) -> Clock:
    """Times of day made continuous. A step of over half a day against the run of the log has passed midnight."""
    steps = np.diff(values)
    # Two steps are too few to show that a log runs backwards, since one of them may be midnight itself.
    if len(steps) > 2 and _is_newest_first(steps):
        days_gained = np.where(steps > DAY / 2, -1, 0)
    else:
        days_gained = np.where(steps < -DAY / 2, 1, 0)
    notes = []
    if days_gained.any():
        notes.append(f"{cells.where(first_true(days_gained != 0) + 1)}: the clock was taken to pass midnight.")
    return Clock("clock", values + DAY * np.r_[0, np.cumsum(days_gained)], notes=notes)


def _is_newest_first(steps: Floats) -> bool:
    """Whether time falls more than twice as often as it rises."""
    return bool((steps < 0).sum() > 2 * (steps > 0).sum())


def _doubts(clock: Clock, cells: _TimeCells, hours_assumed: bool) -> list[str]:
    """The warnings that several kinds of time share."""
    notes = []
    # 10:15 is surely a time of day, but a log that has 00:30 may well be a stopwatch's.
    if hours_assumed and (clock.kind == "duration" or clock.values.min() < HOUR):
        notes.append(
            f"{cells.where(0)}: times were read as hours:minutes. "
            f"For minutes:seconds, give {option('time_unit', 'mm:ss')}."
        )
    restart = _restart(clock.values, clock.kind)
    if restart is not None:
        note = (
            f"{cells.where(restart)}: the clock goes back and seems to restart; the rows were sorted by time. "
            f"If these are separate runs, label them in a column and give {option('run')}."
        )
        if clock.kind == "clock":
            note += " If they are separate days, add a column of dates."
        notes.append(note)
    return notes


def _restart(values: Floats, kind: Kind) -> int | None:
    """The row at which time falls back over several rows and climbs again. One stray row is no restart."""
    steps = np.diff(values)
    falls = np.flatnonzero(steps < 0) + 1
    if not falls.size or not (steps > 0).any():
        return None
    if _is_newest_first(steps):
        from_end = _restart(values[::-1], kind)
        return None if from_end is None else len(values) - from_end
    if kind == "clock":  # Any fall may be another day.
        return int(falls[0])
    falls = falls[(falls >= 2) & (falls < len(values) - 1)]
    undoes_two_rows = values[falls] <= values[falls - 2]
    climbs_again = values[falls + 1] >= values[falls]
    restarts = falls[undoes_two_rows & climbs_again]
    return int(restarts[0]) if restarts.size else None


def _describe(clock: Clock, cells: _TimeCells, day_first: bool | None, timezone: str | None) -> str:
    """Such as "column 'Date', dates, day first"."""
    phrases = [" and ".join(map(cells.sheet.label, cells.columns.used))]
    if clock.kind == "number" and clock.unit:
        phrases.append(f"numbers in {clock.unit}")
    else:
        phrases.append(_KIND_NAMES[clock.kind])
    if day_first is not None:
        phrases.append("day first" if day_first else "month first")
    if clock.zoned:
        phrases.append(f"in {timezone or 'their stated zone'}")
    return ", ".join(phrases)


def _with_start(clock: Clock, sheet: Sheet, options: Options, day_first: bool | None) -> Clock:
    """The clock with the user's start, if there is one, which must be of a kind that suits the rows."""
    start = options.start
    if start is None:
        return clock

    def fail(_: int, problem: str) -> DataError:
        return DataError(f"{sheet.source}: {option('start')} {quoted(start)} {problem}")

    if is_number(start):
        if clock.may_be_elapsed:  # Only elapsed time has a number for its start.
            clock = clock.as_elapsed()
        if clock.kind == "clock":
            raise fail(0, "is a number, but the rows have clock times. Write it as one, such as '00:00:00'.")
        if clock.kind == "number":
            return replace(clock, start=float(start))
        return replace(clock, start_in_model_unit=float(start))

    given = stamps.from_texts([stamps.as_text(start)], (), fail, day_first=day_first)
    if given.kind == "date" and clock.kind != "clock":
        return _with_start_date(clock, given, options.timezone, fail)
    if given.kind != "date" and clock.kind in ("clock", "duration"):
        moment = float(given.values[0])
        # A start at 23:50 for rows from 00:10 on was on the evening before.
        if clock.kind == "clock" and moment - clock.values.min() > DAY / 2:
            moment -= DAY
        return replace(clock, start=moment)
    raise fail(0, f"is not of the same kind as the time ({clock.description}). Write it as the rows are written.")


def _with_start_date(clock: Clock, given: Stamps, timezone: str | None, fail: Failure) -> Clock:
    """The clock with a date as its start. Elapsed times become dates, so that they can be merged with others."""
    dates, zoned = zones.to_utc(given.values, given.offsets, timezone, fail)
    start = float(dates[0])
    if clock.kind == "date":
        if zoned != clock.zoned:
            raise fail(0, f"and the rows must both have a time zone, or neither. Give {option('timezone')}.")
        return replace(clock, start=start)
    unit_length = microseconds_in(clock.unit) if clock.kind == "number" else 1.0
    if unit_length is None:
        raise fail(0, f"is a date, but the rows' times have no known unit. Give {option('time_unit')}.")
    values = start + np.round(clock.values * unit_length)
    description = f"{clock.description}, from the start"
    return replace(clock, kind="date", values=values, zoned=zoned, start=start, description=description)
