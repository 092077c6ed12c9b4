"""Dates, clock times and durations turned into microseconds.

Each text is cut into a date and a time of day. A long log has few distinct ones of either, so these are
parsed one by one, with every form allowed in every row.
"""

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.data.cells import clean
from amle.data.dates import days
from amle.data.sheet import distinct
from amle.data.units import DAY, HOUR, MINUTE, SECOND, length_of
from amle.errors import DataError

Kind = Literal["number", "duration", "clock", "date"]
Failure = Callable[[int, str], DataError]

_CLOCK = re.compile(
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d|60))?(?:[.,](\d{1,12}))? ?(?:([AaPp])\.?[Mm]\.?)? ?([A-Z]{1,4})?"
    r" ?(?:([+-])(\d\d?):?([0-5]\d)?)?"
)
# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, are left out.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_WHOLE_DAYS = re.compile(r"-?\d{1,6}(?: ?d(?:ays?)?|\.)|-")
_AMOUNT = re.compile(r"(\d{1,12}(?:\.\d+)?|\d{1,12},\d\d?) ?([^\W\d]+)\.?,? ?")
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?")
_JOINERS = " T,_+"
_NOT_TIME = "is not a time. Write a number, a date (2024-01-31 13:45), a clock time or a duration (5 min)."


@dataclass(frozen=True)
class Stamps:
    """Microseconds as written, NaN where empty. `offsets` has each stated time zone's lead over UTC."""

    kind: Kind
    values: Floats
    offsets: Floats | None = None
    day_first: bool | None = None
    # Whether clock times had only two fields, and were taken for hours and minutes.
    short: bool = False


def from_array(cells: Any) -> Stamps:
    """An array of NumPy's or pandas' dates or durations."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        return Stamps("date", from_array(cells.tz_convert(None).to_numpy()).values, np.zeros(len(cells)))
    if cells.dtype.kind == "m":
        return Stamps("duration", cells / np.timedelta64(1, "us"))
    return Stamps("date", (cells.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us"))


def as_text(cell: Any) -> str:
    """A cell of any type as clean text that `from_texts` reads."""
    if isinstance(cell, datetime.timedelta):
        span = abs(cell)
        return f"{'-' * (cell != span)}{span // datetime.timedelta(microseconds=1) / 1e6:.6f} s"
    return clean(str(cell))


def cut(text: str) -> tuple[str, str]:
    """The date and the time of day in a text; either may be empty."""
    end = start = text.find(":")
    if end < 0:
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
    """Texts that are all dates, or all clock times and durations."""
    if _PLAIN_ISO.fullmatch(texts[0]) and len(set(map(len, texts))) == 1:
        # Stamps with fractions of a second are all distinct, and pandas reads this one form much faster.
        with suppress(ValueError):
            moments = pd.to_datetime(np.array(texts, object), format="ISO8601").to_numpy()
            if moments.dtype.kind == "M":
                return from_array(moments)
    date_of, dates, clock_of, clocks = _halves(texts)
    parsed = np.array([_clock(text, minutes_first) for text in clocks], float)[clock_of]
    time, offsets, short = parsed.T
    lone = np.array([not text for text in clocks])[clock_of]
    empty = lone & np.array([text.lower() in absent for text in dates])[date_of]
    if np.isnan(time).any():
        raise fail(int(np.isnan(time).argmax()), _NOT_TIME)

    lengths = np.array([_duration(text) for text in dates])[date_of]
    relative = ~np.isnan(lengths) & ~empty
    dated = ~relative & ~empty
    if relative.sum() >= dated.sum():
        if dated.any():
            raise fail(int(dated.argmax()), "is not a clock time or a duration, as the rest of the column is.")
        negative = np.array([text == "-" for text in dates])[date_of]
        values = np.where(empty, np.nan, np.where(negative, -time, lengths + time))
        of_day = np.array([not text for text in dates])[date_of] & (time < DAY) & (short < 2)
        kind: Kind = "clock" if (of_day | empty).all() else "duration"
        return Stamps(kind, values, offsets, short=bool((short == 1).any()))
    if relative.any():
        raise fail(int(relative.argmax()), "has no date, unlike the rest of the column. Add it.")
    if (time > DAY).any() or (short == 2).any():
        raise fail(int(((time > DAY) | (short == 2)).argmax()), _NOT_TIME)

    used = np.unique(date_of[dated])
    numbers = np.full(len(dates), np.nan)
    numbers[used], order = days(
        [dates[place] for place in used],
        day_first,
        spans_only,
        lambda place, problem: fail(int((dated & (date_of == used[place])).argmax()), problem),
    )
    return Stamps("date", numbers[date_of] * DAY + time, offsets, order)


def _halves(texts: Sequence[str]) -> tuple[Ints, list[str], Ints, list[str]]:
    """The distinct dates and times of day, each after every text's place among them."""
    # Most logs can be cut at one position throughout, which is several times faster than searching each row.
    at = len(texts[0]) - len(cut(texts[0])[1])
    date_of, dates = distinct(np.array([text[:at] for text in texts], object))
    clock_of, clocks = distinct(np.array([text[at:] for text in texts], object))
    whole_dates = np.array([":" not in date and not date[-1:].isdigit() for date in dates])
    whole_clocks = np.array([clock.partition(":")[0].isdigit() and ":" in clock for clock in clocks])
    odd = np.flatnonzero(~(whole_dates[date_of] & whole_clocks[clock_of]))
    dates = [date.rstrip(_JOINERS) for date in dates]
    recut = np.array([cut(texts[place]) for place in odd.tolist()], object).reshape(-1, 2)
    return *_mended(date_of, dates, odd, recut[:, 0]), *_mended(clock_of, clocks, odd, recut[:, 1])


def _mended(places: Ints, found: list[str], odd: Ints, texts: Any) -> tuple[Ints, list[str]]:
    if not odd.size:
        return places, found
    cells = np.array(found, object)[places]
    cells[odd] = texts
    return distinct(cells)


def _clock(text: str, minutes_first: bool) -> tuple[float, float, int]:
    """The time since midnight, the zone's offset, and the form: 1 for a bare h:mm, 2 for m:ss, else 0."""
    if not text:
        return 0.0, np.nan, 0
    found = _CLOCK.fullmatch(text)
    if not found:
        return np.nan, np.nan, 0
    first, second, third, fraction, half, zone, sign, east, east_minutes = found.groups()
    if (zone and zone not in _ZONES) or (half and not 0 < int(first) <= 12):
        return np.nan, np.nan, 0
    part = round(float(f"0.{fraction}") * SECOND) if fraction else 0
    if third is None and not half and (fraction or minutes_first):
        return int(first) * MINUTE + int(second) * SECOND + part, np.nan, 2
    hours = int(first) % 12 + 12 * (half in "Pp") if half else int(first)
    offset = _ZONES[zone] * HOUR if zone else np.nan
    if sign:
        offset = int(sign + "1") * (int(east) * HOUR + int(east_minutes or 0) * MINUTE)
    time = hours * HOUR + int(second) * MINUTE + int(third or 0) * SECOND + part
    return time, offset, int(third is None and not half)


def _duration(text: str) -> float:
    """The length of `1 h 30 min`, `PT90M` or the `2 days` before a clock time; NaN for other text."""
    if not text or text == "-":
        return 0.0
    if _WHOLE_DAYS.fullmatch(text):
        return int(text.rstrip(" days.")) * DAY
    if len(text) > 2 and (found := _ISO_DURATION.fullmatch(text)):
        text = "".join(f"{n}{unit}" for n, unit in zip(found.groups(), ("d", "h", "min", "s")) if n)
    unsigned = text.removeprefix("-")
    if len(text) > 100 or _AMOUNT.sub("", unsigned):
        return np.nan
    amounts = _AMOUNT.findall(unsigned)
    lengths = [MINUTE if unit == "m" else length_of(unit) or np.nan for _, unit in amounts]
    total = sum(float(amount.replace(",", ".")) * length for (amount, _), length in zip(amounts, lengths))
    return np.round(total if unsigned == text else -total, 3)
