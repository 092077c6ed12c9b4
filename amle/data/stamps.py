"""Dates, clock times and durations turned into microseconds.

Each text is cut into a *date* and a *clock*, either of which may be empty: `2024-01-31` and `13:45`. In a duration
the date's place holds a length: `2 days` before `01:00:00`, `5 min` before nothing, or a minus sign. A long log
has few distinct dates and few distinct clocks, so these are parsed one by one, with every form allowed in every row.
"""

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints, Mask
from amle.data.cells import clean
from amle.data.dates import days_since_1970
from amle.data.sheet import Failure, distinct, first_true
from amle.data.units import DAY, HOUR, MINUTE, SECOND, microseconds_in
from amle.errors import DataError

# A "clock" is a time of day with no date.
Kind = Literal["number", "duration", "clock", "date"]

# Two or three fields, a fraction, AM or PM, a zone's name, and an offset's sign, hours and minutes.
_CLOCK = re.compile(
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d|60))?(?:[.,](\d{1,12}))? ?(?:([AaPp])\.?[Mm]\.?)? ?([A-Z]{1,4})?"
    r" ?(?:([+-])(\d\d?):?([0-5]\d)?)?"
)
# How a clock was read: beyond doubt, as hours:minutes for want of a sign to the contrary, or as minutes:seconds.
_CERTAIN = 0
_HOURS_ASSUMED = 1
_MINUTES_FIRST = 2
# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, are left out.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_WHOLE_DAYS = re.compile(r"-?\d{1,6}(?: ?d(?:ays?)?|\.)")  # "2 days", or the "2." of 2.01:00:00
_AMOUNT = re.compile(r"(\d{1,12}(?:\.\d+)?|\d{1,12},\d\d?) ?([^\W\d]+)\.?,? ?")  # "1.5 h"
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?")
_LONGEST_DURATION = 100
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?")
_JOINERS = " T,_+"
_NOT_TIME = "is not a time. Write a number, a date (2024-01-31 13:45), a clock time or a duration (5 min)."


@dataclass(frozen=True)
class Stamps:
    """A column of time as written, NaN where empty: bare numbers, or microseconds for the other kinds."""

    kind: Kind
    values: Floats
    # Each stated time zone's lead over UTC; NaN where a row states none.
    offsets: Floats | None = None
    day_first: bool | None = None
    # Whether clock times had only two fields, and were taken for hours and minutes.
    hours_assumed: bool = False
    # Whether AM, PM or a zone shows that clock times are times of day.
    surely_of_day: bool = False


@dataclass(frozen=True)
class _Half:
    """The dates or the clocks of a column: the distinct texts, and each row's code among them."""

    codes: Ints
    texts: list[str]

    def each(self, function: Callable[[str], Any]) -> Any:
        """An array of the function's result for each row, from one call for each distinct text."""
        return np.array([function(text) for text in self.texts])[self.codes]

    def replaced(self, rows: Ints, texts: Any) -> "_Half":
        """The same, with other texts in these rows."""
        if not rows.size:
            return self
        cells = np.array(self.texts, object)[self.codes]
        cells[rows] = texts
        return _Half(*distinct(cells))


def from_array(cells: Any) -> Stamps:
    """An array of NumPy's or pandas' dates or durations."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        in_utc = from_array(cells.tz_convert(None).to_numpy())
        return Stamps("date", in_utc.values, offsets=np.zeros(len(cells)))
    if cells.dtype.kind == "m":
        return Stamps("duration", cells / np.timedelta64(1, "us"))
    return Stamps("date", (cells.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us"))


def as_datetimes(microseconds: Floats) -> Any:
    """Microseconds since 1970 as NumPy's dates."""
    return microseconds.astype("int64").astype("M8[us]")


def as_text(cell: Any) -> str:
    """A cell of any type as clean text that `from_texts` reads."""
    if isinstance(cell, datetime.timedelta):
        seconds = abs(cell) // datetime.timedelta(microseconds=1) / SECOND
        sign = "" if cell == abs(cell) else "-"
        return f"{sign}{seconds:.6f} s"
    return clean(str(cell))


def written_clock(microseconds: float) -> str:
    """A time since midnight, such as 0:10:00."""
    return str(datetime.timedelta(microseconds=float(microseconds)))


def cut(text: str) -> tuple[str, str]:
    """The date and the clock in a text; either may be empty. The clock begins with the digits before a colon."""
    start = text.find(":")
    if start < 0:
        return text, ""
    while start and text[start - 1].isdigit():
        start -= 1
    return text[:start].rstrip(_JOINERS), text[start:]


def from_texts(
    texts: Sequence[str],
    absent: Collection[str],
    fail: Failure,
    *,
    day_first: bool | None = None,
    spans_only: bool = False,
    minutes_first: bool = False,
) -> Stamps:
    """Texts that are all dates, or all clock times and durations, or among the `absent`.

    `day_first` and `spans_only` are for `days_since_1970`. With `minutes_first`, 12:30 is minutes and seconds.
    """
    if plain := _from_plain_iso(texts):
        return plain
    dates, clocks = _halves(texts)
    time, offsets, form = clocks.each(lambda text: _clock(text, minutes_first)).T
    if np.isnan(time).any():
        raise fail(first_true(np.isnan(time)), _NOT_TIME)
    empty = clocks.each(lambda text: not text) & dates.each(lambda text: text.lower() in absent)
    lengths = dates.each(_duration)
    dated = np.isnan(lengths) & ~empty
    undated = ~np.isnan(lengths) & ~empty

    # The majority sets the column's kind, so that an error points at the odd row.
    if undated.sum() >= dated.sum():
        if dated.any():
            raise fail(first_true(dated), "is not a clock time or a duration, as the rest of the column is.")
        values = np.where(dates.each(lambda text: text == "-"), -time, lengths + time)
        values[empty] = np.nan
        of_day = dates.each(lambda text: not text) & (time < DAY) & (form != _MINUTES_FIRST)
        kind: Kind = "clock" if (of_day | empty).all() else "duration"
        hours_assumed = bool((form == _HOURS_ASSUMED).any())
        surely_of_day = any(text[-1:].isalpha() or text.endswith(".") for text in clocks.texts)
        return Stamps(kind, values, offsets, hours_assumed=hours_assumed, surely_of_day=surely_of_day)

    if undated.any():
        raise fail(first_true(undated), "has no date, unlike the rest of the column. Add it.")
    not_of_day = (time > DAY) | (form == _MINUTES_FIRST)
    if not_of_day.any():
        raise fail(first_true(not_of_day), _NOT_TIME)
    days, day_first = _days(dates, dated, day_first, spans_only, fail)
    return Stamps("date", days * DAY + time, offsets, day_first)


def _from_plain_iso(texts: Sequence[str]) -> Stamps | None:
    """Stamps with fractions of a second are all distinct, and pandas reads this one form much faster."""
    if not _PLAIN_ISO.fullmatch(texts[0]) or len(set(map(len, texts))) > 1:
        return None
    try:
        moments = pd.to_datetime(np.array(texts, object), format="ISO8601").to_numpy()
        return from_array(moments) if moments.dtype.kind == "M" else None
    except ValueError:
        return None  # The general way will name the row at fault.


def _halves(texts: Sequence[str]) -> tuple[_Half, _Half]:
    """Every text cut into its date and its clock."""
    # Most logs can be cut at one position throughout, which is several times faster than searching each row.
    _, first_clock = cut(texts[0])
    position = len(texts[0]) - len(first_clock)
    dates = _Half(*distinct(np.array([text[:position] for text in texts], object)))
    clocks = _Half(*distinct(np.array([text[position:] for text in texts], object)))
    date_is_whole = dates.each(lambda date: ":" not in date and not date[-1:].isdigit())
    clock_is_whole = clocks.each(lambda clock: ":" in clock and clock.partition(":")[0].isdigit())
    dates = _Half(dates.codes, [date.rstrip(_JOINERS) for date in dates.texts])

    miscut = np.flatnonzero(~(date_is_whole & clock_is_whole))
    recut = np.array([cut(texts[index]) for index in miscut.tolist()], object).reshape(-1, 2)
    return dates.replaced(miscut, recut[:, 0]), clocks.replaced(miscut, recut[:, 1])


def _days(
    dates: _Half, dated: Mask, day_first: bool | None, spans_only: bool, fail: Failure
) -> tuple[Floats, bool | None]:
    """Each row's days since 1970, NaN where it is not `dated`, and whether the day came first."""
    codes = np.unique(dates.codes[dated])

    def fail_at_first_use(index: int, problem: str) -> DataError:
        return fail(first_true(dated & (dates.codes == codes[index])), problem)

    texts = [dates.texts[code] for code in codes]
    days = np.full(len(dates.texts), np.nan)
    days[codes], day_first = days_since_1970(texts, day_first, spans_only, fail_at_first_use)
    return days[dates.codes], day_first


def _clock(text: str, minutes_first: bool) -> tuple[float, float, int]:
    """The time since midnight (NaN if the text is no clock), the zone's offset, and how the fields were read."""
    if not text:
        return 0.0, np.nan, _CERTAIN
    match = _CLOCK.fullmatch(text)
    if not match:
        return np.nan, np.nan, _CERTAIN
    first, second, third, decimals, am_pm, zone, sign, offset_hours, offset_minutes = match.groups()
    if (zone and zone not in _ZONES) or (am_pm and not 0 < int(first) <= 12):
        return np.nan, np.nan, _CERTAIN
    fraction = round(float(f"0.{decimals}") * SECOND) if decimals else 0
    two_bare_fields = third is None and not am_pm
    # Only seconds are written with a fraction, so 01:30.5 is minutes and seconds.
    if two_bare_fields and (decimals or minutes_first):
        return int(first) * MINUTE + int(second) * SECOND + fraction, np.nan, _MINUTES_FIRST

    hours = int(first)
    if am_pm:
        hours = hours % 12 + (12 if am_pm in "Pp" else 0)
    time = hours * HOUR + int(second) * MINUTE + int(third or 0) * SECOND + fraction
    offset = _ZONES[zone] * HOUR if zone else np.nan
    if sign:
        size = int(offset_hours) * HOUR + int(offset_minutes or 0) * MINUTE
        offset = -size if sign == "-" else size
    return time, offset, _HOURS_ASSUMED if two_bare_fields else _CERTAIN


def _duration(text: str) -> float:
    """The length of `1 h 30 min`, `PT90M` or the `2 days` before a clock time; NaN for other text."""
    if not text or text == "-":
        return 0.0
    if _WHOLE_DAYS.fullmatch(text):
        return int(text.rstrip(" days.")) * DAY
    # The pattern also matches a bare "P" or "PT", which are too short to hold an amount.
    if len(text) > 2 and (iso := _ISO_DURATION.fullmatch(text)):
        text = "".join(f"{amount}{unit}" for amount, unit in zip(iso.groups(), ("d", "h", "min", "s")) if amount)
    unsigned = text.removeprefix("-")
    if len(text) > _LONGEST_DURATION or _AMOUNT.sub("", unsigned):
        return np.nan
    total = sum(float(amount.replace(",", ".")) * _unit_length(unit) for amount, unit in _AMOUNT.findall(unsigned))
    # Rounding to nanoseconds makes 1.1 h the same time as 66 min.
    return np.round(-total if text.startswith("-") else total, 3)


def _unit_length(unit: str) -> float:
    """The microseconds in a duration's unit, or NaN. Within a duration such as 1h30m, "m" is safely minutes."""
    return MINUTE if unit == "m" else microseconds_in(unit) or np.nan
