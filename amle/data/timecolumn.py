"""Which column holds the time, and what its cells say."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.data import serials, stamps
from amle.data.cells import is_time, is_value
from amle.data.names import Timelike, both_columns, fold, names_elapsed_time, require, timelike, unit_in_time_header
from amle.data.numerals import missing_texts, numbers
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct, filled_down, first_true
from amle.data.stamps import Stamps, as_text, cut
from amle.data.units import DAY, MINUTE, SECOND, microseconds_in, time_unit_in
from amle.errors import DataError

# The first so many cells of a column show what kind it is.
_SAMPLE_ROWS = 200
_COUNTER_HEADERS = {"", "unnamed:0", "index", "no", "no.", "nr", "nr.", "#", "id", "row", "sample", "scan", "run"}
_HINT_OF_TIME = re.compile(r"time|date|zeit|datum", re.IGNORECASE)
_MINUTES_AND_SECONDS = ("mm:ss", "m:ss", "min:s", "min:sec")

# The columns that are named like time, and how surely.
_Candidates = dict[int, Timelike]


class _Content(Enum):
    """What most of a column's first cells look like."""

    NUMBERS = auto()
    CLOCK_TIMES = auto()
    DATES = auto()  # with no time of day, or all at midnight
    DATES_WITH_TIMES = auto()


@dataclass(frozen=True)
class TimeColumns:
    """The time column; beside it, the dates that belong to its clock times, if they stand apart."""

    main: int
    dates: int | None = None
    # Whether it was taken only because it comes first; and if so, the columns that the model has no use for.
    by_default: bool = False
    spare: tuple[int, ...] = ()

    @property
    def used(self) -> list[int]:
        return [self.main] if self.dates is None else [self.dates, self.main]


def choose(sheet: Sheet, options: Options, taken: Collection[int], prefer_dates: bool) -> TimeColumns:
    """The time column: the user's choice, a DataFrame's time index, the one best named like time, or the first.

    Columns that the model has `taken` are no candidates. With `prefer_dates`, dates win over a surer name.
    """
    ranks = {column: timelike(header) for column, header in enumerate(sheet.headers) if column not in taken}
    candidates = {column: rank for column, rank in ranks.items() if rank is not None}
    if options.time is not None:
        return _paired(sheet, require(sheet, options.time, "time"), candidates)
    if sheet.time_index is not None and sheet.time_index not in taken:
        return _paired(sheet, sheet.time_index, candidates)
    if prefer_dates and (dated := _best_dated(sheet, candidates)):
        return dated
    if candidates:
        return _best_named(sheet, candidates)
    not_blank = (column for column, header in enumerate(sheet.headers) if header or _sample(sheet, column))
    return TimeColumns(next(not_blank, 0), by_default=True, spare=tuple(ranks))


def is_doubtful(sheet: Sheet, columns: TimeColumns, rows: Ints, values: Floats) -> bool:
    """Whether a first column with these values in these rows may be a counter, or another looks more like time."""
    column = columns.main
    if fold(sheet.headers[column]) in _COUNTER_HEADERS:
        return True
    if microseconds_in(written_unit(sheet, column)):
        return False
    is_whole = bool((values == np.round(values)).all())
    has_rival = is_whole and any(_rises(sheet.cells[other], rows) for other in columns.spare if other != column)
    steps = np.abs(np.diff(values))
    counts = is_whole and steps.any() and np.median(steps[steps > 0]) == 1
    if _HINT_OF_TIME.search(sheet.headers[column]):
        return bool(counts and has_rival)
    if counts or has_rival or any(_HINT_OF_TIME.search(header) for header in sheet.headers):
        return True
    others = (other for other in range(len(sheet.headers)) if other != column)
    return any(_content(sheet, other) is not _Content.NUMBERS and _has_times(sheet, other) for other in others)


def _rises(cells: Any, rows: Ints) -> bool:
    """Whether a column's first rows are numbers that rise and never fall."""
    if cells.dtype.kind not in "fiuO":
        return False
    values = pd.to_numeric(pd.Series(cells[rows[:_SAMPLE_ROWS]]).astype(str).str.replace(",", "."), errors="coerce")
    return values.is_monotonic_increasing and values.nunique() > 2


def _has_times(sheet: Sheet, column: int) -> bool:
    """Whether a column's first cells hold several dates or clock times."""
    return sum(map(is_time, _sample(sheet, column))) > 1


def parse(sheet: Sheet, columns: TimeColumns, options: Options, spans_only: bool) -> Stamps:
    """The whole time column, so that every run in a file is read by the same rules.

    With `spans_only`, only the differences between the times will be used.
    """
    key = ("time", columns, spans_only)
    if key not in sheet.parsed:
        try:
            times = _parse_column(sheet, columns.main, options, spans_only)
        except DataError as error:
            # A column in which some cells are times is the right one, and the cell is at fault.
            if not columns.by_default or _has_any_time(sheet, columns.main):
                raise
            raise _not_time(error, options) from error
        if columns.dates is not None:
            dates = _parse_column(sheet, columns.dates, options, spans_only)
            times = _on_their_dates(sheet, times, columns.main, dates, columns.dates)
        sheet.parsed[key] = times
    return sheet.parsed[key]


def _has_any_time(sheet: Sheet, column: int) -> bool:
    """Whether any of a column's first cells begins with a digit, as times do and labels such as L-101 do not."""
    return any(text.lstrip("+-.,")[:1].isdigit() or ":" in text for text in _sample(sheet, column))


def _not_time(error: DataError, options: Options) -> DataError:
    """The error for a first column of labels, with the remedies that concern the column and not the cell."""
    runs = "" if options.run else f" If this one tells the experiments apart, give it as {option('run')}."
    return DataError(
        f"{error} This column was tried because none is named like time. Name that with {option('time')}.{runs}"
    )


def written_unit(sheet: Sheet, column: int) -> str | None:
    """The unit that the file gives for a time column."""
    header = sheet.headers[column]
    own = sheet.units[column] or unit_in_time_header(header) or time_unit_in(header)
    return own or sheet.time_units_above.get(column)


def unit_length_by_dates(sheet: Sheet, rows: Ints, values: Floats, options: Options) -> float | None:
    """The microseconds in one unit of these bare numbers, by any column of time stamps beside them."""
    for column, header in enumerate(sheet.headers):
        if timelike(header) == Timelike.STAMP and _content(sheet, column) is _Content.DATES_WITH_TIMES:
            with suppress(DataError):  # The model does not use this column, so it may hold anything.
                dates = parse(sheet, TimeColumns(column), options, spans_only=True).values[rows]
                known = np.flatnonzero(~np.isnan(dates))
                if known.size and (span := float(values[known[-1]]) - float(values[known[0]])):
                    return float(dates[known[-1]] - dates[known[0]]) / span
    return None


def _best_dated(sheet: Sheet, candidates: _Candidates) -> TimeColumns | None:
    """The most surely named candidate that gives both a date and a time of day."""
    for column in sorted(candidates, key=candidates.__getitem__):
        columns = _paired(sheet, column, candidates)
        if columns.dates is not None or _content(sheet, column) is _Content.DATES_WITH_TIMES:
            return columns
    return None


def _best_named(sheet: Sheet, candidates: _Candidates) -> TimeColumns:
    """The most surely named candidate, unless another is named as surely and holds other times."""
    surest = min(candidates.values())
    best, *rivals = [column for column, rank in candidates.items() if rank == surest]
    columns = _paired(sheet, best, candidates)
    for rival in rivals:
        # Some loggers repeat the same times beside each channel.
        if rival not in columns.used and not np.array_equal(_sample(sheet, rival), _sample(sheet, best)):
            raise DataError(
                f"{sheet.source}: {both_columns(sheet, best, rival)} may be the time. Pick one with "
                f"{option('time')}; tables on different clocks belong in separate files or sheets."
            )
    return columns


def _paired(sheet: Sheet, column: int, candidates: _Candidates) -> TimeColumns:
    """The column, joined with its other half if dates and clock times stand in two."""
    others = candidates.keys() - {column}
    content = _content(sheet, column) if others else None
    if content is _Content.CLOCK_TIMES:
        pairs = [(column, other) for other in others]
    elif content is _Content.DATES:
        pairs = [(other, column) for other in others]
    else:
        return TimeColumns(column)

    for clock, date in pairs:
        if names_elapsed_time(sheet.headers[clock]):
            continue
        if clock == column and _counts_days(sheet, date):
            return TimeColumns(clock, date)
        # Durations in words look like dates too, so the header must suit dates, unless the user chose the column.
        named_for_dates = candidates.get(date, Timelike.STAMP) == Timelike.STAMP
        is_pair = _content(sheet, clock) is _Content.CLOCK_TIMES and _content(sheet, date) is _Content.DATES
        if named_for_dates and is_pair:
            return TimeColumns(clock, date)
    return TimeColumns(column)


def _sample(sheet: Sheet, column: int) -> list[str]:
    """The distinct texts among a column's first cells."""
    _, cells = distinct(sheet.cells[column][:_SAMPLE_ROWS])
    return [text for text in map(as_text, cells) if text]


def _content(sheet: Sheet, column: int) -> _Content:
    dtype = sheet.cells[column].dtype
    if dtype.kind in "fiub":
        return _Content.NUMBERS
    # Words are not counted, so that a stray remark is reported as such and does not change the column's kind.
    values = [text for text in _sample(sheet, column) if is_value(text) or ":" in text]
    times = [cut(text) for text in values if is_time(text) or ":" in text]
    if dtype.kind == "O" and 2 * len(times) < len(values):
        return _Content.NUMBERS
    if not any(date for date, _ in times):
        return _Content.CLOCK_TIMES
    # A spreadsheet gives a bare date the time 00:00:00.
    return _Content.DATES_WITH_TIMES if any(clock.strip("0:.") for _, clock in times) else _Content.DATES


def _counts_days(sheet: Sheet, column: int) -> bool:
    """Whether this is a column `Day` of whole numbers."""
    if fold(sheet.headers[column]) != "day":
        return False
    texts = _sample(sheet, column)
    return bool(texts) and all(text.removesuffix(".0").isdigit() for text in texts)


def _on_their_dates(sheet: Sheet, clocks: Stamps, clock_column: int, dates: Stamps, date_column: int) -> Stamps:
    """Clock times added to the dates, or to the day numbers, in another column."""
    if dates.kind == "number" and _counts_days(sheet, date_column):
        dates = Stamps("duration", (dates.values - np.nanmin(dates.values)) * DAY)
    if dates.kind in ("number", "clock") or clocks.kind != "clock":
        problem = f"these are not the dates of the clock times in {sheet.label(clock_column)}."
        raise sheet.error(0, date_column, f"{problem} Put date and time in one column.")
    # Lab sheets give the date only where it changes.
    midnights = filled_down(dates.values, np.isnan(dates.values))
    return Stamps(dates.kind, midnights + clocks.values, clocks.offsets, dates.day_first)


def _parse_column(sheet: Sheet, column: int, options: Options, spans_only: bool) -> Stamps:
    cells = sheet.cells[column]
    if cells.dtype.kind in "Mm":  # NumPy's dates and durations
        return stamps.from_array(cells)
    file_unit = written_unit(sheet, column)
    unit = options.time_unit or file_unit
    content = _content(sheet, column)
    if content is _Content.NUMBERS:
        return _parse_numbers(sheet, column, unit, options)

    # Under `Time [min]` or `Time [s]`, 12:30 cannot be meant as hours.
    has_small_unit = content is _Content.CLOCK_TIMES and microseconds_in(file_unit) in (MINUTE, SECOND)
    parsed = stamps.from_texts(
        _as_texts(cells),
        missing_texts(options),
        lambda index, problem: sheet.bad_cell(index, column, problem),
        day_first=options.day_first,
        spans_only=spans_only,
        minutes_first=has_small_unit or (unit or "").lower() in _MINUTES_AND_SECONDS,
    )
    # A unit in the file has settled what the two fields are.
    return replace(parsed, hours_assumed=False) if file_unit else parsed


def _as_texts(cells: Any) -> list[str]:
    """`as_text` of each cell, with the usual case in line, which saves two calls for each row of a long log."""
    return [cell.strip() if type(cell) is str and cell.isascii() else as_text(cell) for cell in cells]


def _parse_numbers(sheet: Sheet, column: int, unit: str | None, options: Options) -> Stamps:
    """Numbers are dates only under a header such as `Date`, and only if they have no unit of time."""
    parsed = numbers(sheet, column, options)
    if parsed.censoring is not None:
        raise sheet.bad_cell(first_true(parsed.censoring != 0), column, "is not a time. Write the time itself.")
    values = parsed.values

    def fail(index: int, problem: str) -> DataError:
        return sheet.error(index, column, f"{values[index]:.0f} {problem}")

    may_be_dates = timelike(sheet.headers[column]) == Timelike.STAMP and microseconds_in(unit) is None
    if may_be_dates and (dates := serials.as_dates(values, fail)):
        return dates
    return Stamps("number", values)
