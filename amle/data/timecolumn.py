"""Which column holds the time, and what its cells say."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import stamps
from amle.data.cells import is_time, is_value
from amle.data.names import Timelike, fold, names_elapsed_time, require, time_header
from amle.data.numerals import missing_texts, numbers
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct, quoted
from amle.data.stamps import Stamps, as_text, cut
from amle.data.units import DAY, MINUTE, SECOND, length_of, time_unit_in
from amle.errors import DataError

# The first so many cells of a column show what kind it is.
_SAMPLE = 200
_COUNTERS = {"", "unnamed:0", "index", "no", "no.", "nr", "nr.", "#", "id", "row", "sample", "scan", "run"}
_HINT = re.compile(r"time|date|zeit|datum", re.IGNORECASE)
# Numbers that stand for dates from 1990 to 2050: their range, the number for 1970, and their unit.
_SERIALS = {
    "spreadsheet dates": (32_874, 54_789, 25_569, "d"),
    "Unix time stamps": (6.3e8, 2.6e9, 0, "s"),
    "Unix time stamps in milliseconds": (6.3e11, 2.6e12, 0, "ms"),
}


@dataclass(frozen=True)
class TimeColumns:
    """The time column; beside it, the dates that belong to its clock times, if they stand apart."""

    main: int
    dates: int | None = None
    # Whether it was taken only because it comes first.
    by_default: bool = False

    @property
    def used(self) -> list[int]:
        return [self.main] if self.dates is None else [self.dates, self.main]


def choose(sheet: Sheet, options: Options, taken: Collection[int], prefer_dates: bool) -> TimeColumns:
    """The time column, from among those that the model has not `taken`."""
    free = [column for column in range(len(sheet.headers)) if column not in taken]
    ranks = {c: rank for c in free if (rank := time_header(sheet.headers[c])[0]) is not None}
    if options.time is not None:
        return _paired(sheet, require(sheet, options.time, "time"), ranks)
    if sheet.index is not None and sheet.index in free:
        return _paired(sheet, sheet.index, ranks)
    if prefer_dates:
        for column in sorted(ranks, key=ranks.__getitem__):
            found = _paired(sheet, column, ranks)
            if found.dates is not None or look(sheet, column) == "stamp":
                return found
    if not ranks:
        used = (column for column, header in enumerate(sheet.headers) if header or _sample(sheet, column))
        return TimeColumns(next(used, 0), by_default=True)
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    found = _paired(sheet, best[0], ranks)
    rivals = [column for column in best if column not in found.used]
    rivals = [c for c in rivals if not np.array_equal(_sample(sheet, c), _sample(sheet, best[0]))]
    if rivals:
        raise DataError(
            f"{sheet.source}: both {sheet.headers[best[0]]!r} (column {best[0] + 1}) and "
            f"{sheet.headers[rivals[0]]!r} (column {rivals[0] + 1}) may be the time. Pick one with "
            f"{option('time')}; tables on different clocks belong in separate files or sheets."
        )
    return found


def is_doubtful(sheet: Sheet, column: int) -> bool:
    """Whether a first column may be row numbers, or another column looks more like time."""
    if fold(sheet.headers[column]) in _COUNTERS:
        return True
    hinted = [other for other, header in enumerate(sheet.headers) if _HINT.search(header)]
    others = (other for other in range(len(sheet.headers)) if other != column)
    return column not in hinted and (bool(hinted) or any(look(sheet, other) == "stamp" for other in others))


def look(sheet: Sheet, column: int) -> str:
    """What most of a column's first cells are: "number", "date", "stamp" (date and time) or "clock"."""
    if sheet.cells[column].dtype.kind in "fiub":
        return "number"
    values = [text for text in _sample(sheet, column) if is_value(text) or ":" in text]
    times = [cut(text) for text in values if is_time(text) or ":" in text]
    if sheet.cells[column].dtype.kind == "O" and values and 2 * len(times) < len(values):
        return "number"
    if not any(date for date, _ in times):
        return "clock"
    return "stamp" if any(clock.strip("0:.") for _, clock in times) else "date"


def parse(sheet: Sheet, columns: TimeColumns, options: Options, spans_only: bool) -> Stamps:
    """The whole time column, so that every run in a file is read by the same rules."""
    key = ("time", columns, spans_only)
    if key not in sheet.parsed:
        found = _column(sheet, columns.main, options, spans_only)
        if columns.dates is not None:
            dates = _column(sheet, columns.dates, options, spans_only)
            if dates.kind == "number" and _counts_days(sheet, columns.dates):
                dates = Stamps("duration", (dates.values - np.nanmin(dates.values)) * DAY)
            if dates.kind in ("number", "clock") or found.kind != "clock":
                problem = f"these are not the dates of the clock times in {sheet.label(columns.main)}."
                raise sheet.error(0, columns.dates, f"{problem} Put date and time in one column.")
            # Lab sheets give the date only where it changes.
            latest = np.maximum.accumulate(np.where(np.isnan(dates.values), 0, np.arange(len(sheet.rows))))
            found = Stamps(dates.kind, dates.values[latest] + found.values, found.offsets, dates.day_first)
        sheet.parsed[key] = found
    return sheet.parsed[key]


def written_unit(sheet: Sheet, column: int) -> str | None:
    """The unit that the file gives for a time column."""
    header = sheet.headers[column]
    return sheet.units[column] or time_header(header)[1] or time_unit_in(header)


def pace(sheet: Sheet, rows: Ints, values: Floats, options: Options) -> float | None:
    """The microseconds in one unit of these bare numbers, by any column of time stamps beside them."""
    for column, header in enumerate(sheet.headers):
        if time_header(header)[0] == Timelike.STAMP and look(sheet, column) == "stamp":
            with suppress(DataError):  # The model does not use this column, so it may hold anything.
                dates = parse(sheet, TimeColumns(column), options, spans_only=True).values[rows]
                known = np.flatnonzero(~np.isnan(dates))
                if known.size and (span := float(values[known[-1]]) - float(values[known[0]])):
                    return float(dates[known[-1]] - dates[known[0]]) / span
    return None


def serial_kind(values: Floats) -> str | None:
    """What these numbers would be if they were dates, judged by their size."""
    if not np.isnan(values).all():
        low, high = np.nanmin(values), np.nanmax(values)
        for kind, (least, most, _, _) in _SERIALS.items():
            if least <= low and high <= most:
                return kind
    return None


def serial_unit(kind: str) -> str:
    """The unit in which such dates count."""
    return _SERIALS[kind][3]


def _sample(sheet: Sheet, column: int) -> list[str]:
    texts = map(as_text, distinct(sheet.cells[column][:_SAMPLE])[1])
    return [text for text in texts if text]


def _paired(sheet: Sheet, column: int, ranks: dict[int, Timelike]) -> TimeColumns:
    """The column, joined with its other half if dates and clock times stand in two."""
    if len(ranks.keys() - {column}) and (own := look(sheet, column)) in ("clock", "date"):
        for other in ranks.keys() - {column}:
            if own == "clock" and _counts_days(sheet, other) and not names_elapsed_time(sheet.headers[column]):
                return TimeColumns(column, other)
            if {own, look(sheet, other)} == {"clock", "date"}:
                clock, date = (column, other) if own == "clock" else (other, column)
                elapsed = names_elapsed_time(sheet.headers[clock])
                if ranks.get(date, Timelike.STAMP) == Timelike.STAMP and not elapsed:
                    return TimeColumns(clock, date)
    return TimeColumns(column)


def _counts_days(sheet: Sheet, column: int) -> bool:
    whole = (text.removesuffix(".0").isdigit() for text in _sample(sheet, column))
    return fold(sheet.headers[column]) == "day" and all(whole) and bool(_sample(sheet, column))


def _column(sheet: Sheet, column: int, options: Options, spans_only: bool) -> Stamps:
    cells = sheet.cells[column]
    if cells.dtype.kind in "Mm":
        return stamps.from_array(cells)
    unit = options.time_unit or written_unit(sheet, column)
    kind = look(sheet, column)
    if kind == "number":
        values = numbers(sheet, column, options).values
        dated = time_header(sheet.headers[column])[0] == Timelike.STAMP and length_of(unit) is None
        return (_numbered_dates(sheet, column, values) if dated else None) or Stamps("number", values)

    texts = [cell.strip() if type(cell) is str and cell.isascii() else as_text(cell) for cell in cells]

    def fail(index: int, problem: str) -> DataError:
        return sheet.error(index, column, f"{quoted(cells[index])} {problem}")

    in_minutes = length_of(written_unit(sheet, column)) in (MINUTE, SECOND) and kind == "clock"
    parsed = stamps.from_texts(
        texts,
        missing_texts(options),
        fail,
        day_first=options.day_first,
        spans_only=spans_only,
        minutes_first=in_minutes or (unit or "").lower() in ("mm:ss", "m:ss", "min:s", "min:sec"),
    )
    return replace(parsed, short=parsed.short and not written_unit(sheet, column))


def _numbered_dates(sheet: Sheet, column: int, values: Floats) -> Stamps | None:
    """Dates written as 20240131, 20240131134500, a spreadsheet's day number or Unix time."""
    if kind := serial_kind(values):
        _, _, zero, unit = _SERIALS[kind]
        length = length_of(unit) or DAY
        # A day number written to ten decimals is a few microseconds off.
        times = np.round((values - zero) * length, -3 if unit == "d" else 0)
        return Stamps("date", times, None if unit == "d" else np.zeros(len(values)))
    known = values[~np.isnan(values)]
    for scale in (1, 1e4, 1e6):
        if known.size and known.min() >= 19e6 * scale and known.max() < 21e6 * scale and not (known % 1).any():
            digits = ["" if np.isnan(value) else f"{value:.0f}".ljust(14, "0") for value in values]
            texts = [text and f"{text[:8]} {text[8:10]}:{text[10:12]}:{text[12:]}" for text in digits]
            return stamps.from_texts(
                texts, {""}, lambda index, problem: sheet.error(index, column, f"{values[index]:.0f} {problem}")
            )
    return None
