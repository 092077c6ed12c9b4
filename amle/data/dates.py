"""Calendar dates in text, with the order of day and month settled by all of them together."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from amle.arrays import Floats
from amle.data.options import option
from amle.data.sheet import Failure, first_true

_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
# A name may be cut to three letters or more. "jui" could be juin or juillet.
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
# 2024-01-31, 2024-01 or 20240131.
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.] ?(\d\d?)(?:[-/.] ?(\d\d?)\.?)|-(\d\d)|(\d\d)(\d\d))")
# 01/02/2024, the one form that leaves the order of day and month open.
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)")
_DAY_AND_NAME = re.compile(r"(?P<day>\d\d?)[-/. ]*(?P<name>[^\W\d]+)[-/., ]*(?P<year>\d{4}|\d\d)")
_NAME_AND_DAY = re.compile(r"(?P<name>[^\W\d]+)[-/. ]+(?P<day>\d\d?)[-/., ]+(?P<year>\d{4}|\d\d)")
_YEAR_AND_NAME = re.compile(r"(?P<year>\d{4})[-/. ]+(?P<name>[^\W\d]+)[-/. ]+(?P<day>\d\d?)")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Two-digit years are 1969 to 2068, as in POSIX.
_PIVOT = 69

_ASK_ORDER = "Give day_first=True (--day-first) or day_first=False (--month-first)."

# Each date's match of `_YEAR_LAST`; None for a date in another form.
_Matches = list[re.Match[str] | None]


def days_since_1970(
    texts: Sequence[str], day_first: bool | None, spans_only: bool, fail: Failure
) -> tuple[Floats, bool | None]:
    """The days for distinct dates, and whether the day came first, if that was a question.

    With `spans_only`, the caller uses only differences, so a lone date need not be settled.
    """
    bare = [_bare(text) for text in texts]
    by_day, by_month = np.array([_readings(text) for text in bare], float).T
    invalid = np.isnan(by_day) & np.isnan(by_month)
    if invalid.any():
        raise fail(first_true(invalid), "is not a date. Write it as 2024-01-31 13:45:00.")
    year_last = [_YEAR_LAST.fullmatch(text) for text in bare]
    if not any(year_last):
        return by_day, None

    _check_year_is_last(year_last, fail)
    _check_none_swapped(year_last, by_day, fail)
    if day_first is None:
        dotted = all(match["mark"] == "." for match in year_last if match)
        day_first = _is_day_first(by_day, by_month, dotted, spans_only, fail)
    days = by_day if day_first else by_month
    if np.isnan(days).any():
        problem = f"is not a date with the {'day' if day_first else 'month'} first."
        raise fail(first_true(np.isnan(days)), f"{problem} Correct it, or check {option('day_first')}.")
    return days, day_first


def _is_day_first(by_day: Floats, by_month: Floats, dotted: bool, spans_only: bool, fail: Failure) -> bool:
    """The order that the dates show, given their days under each. If they show none and it matters, an error."""
    wrong_by_day = np.isnan(by_day).sum()
    wrong_by_month = np.isnan(by_month).sum()
    if wrong_by_day or wrong_by_month:
        return bool(wrong_by_day <= wrong_by_month)
    same_days = (by_day == by_month).all()
    same_spans = np.ptp(by_day - by_month) == 0
    if same_days or (spans_only and same_spans):
        return True
    # Dots go with the day first; ask only if that turns a run of days into a run of months.
    if dotted and np.ptp(by_day) <= np.ptp(by_month):
        return True
    raise fail(first_true(by_day != by_month), f"may have the day or the month first. {_ASK_ORDER}")


def _check_year_is_last(year_last: _Matches, fail: Failure) -> None:
    """In 24-03-11, 24-03-12 the last field changes more often than the first, as a day does and a year does not."""
    two_digit = [match for match in year_last if match and len(match["year"]) == 2]
    lasts = {match["year"] for match in two_digit}
    firsts = {match["first"] for match in two_digit}
    if len(lasts) > len(firsts) and max(lasts) <= "31":
        raise fail(year_last.index(two_digit[0]), "may have the year first or last. Write years with four digits.")


def _check_none_swapped(year_last: _Matches, days: Floats, fail: Failure) -> None:
    """A spreadsheet in the wrong locale turns 03/04 into a date, swapped, and leaves 13/04 as text."""
    others = [index for index, match in enumerate(year_last) if not match]
    dates = [datetime.date.fromordinal(int(days[index]) + _EPOCH) for index in others]
    if all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates):
        raise fail(
            others[0],
            "is written unlike other dates in the column, so a spreadsheet may have swapped its day and "
            "month. Write all the dates in one form.",
        )


def _bare(text: str) -> str:
    """A date in lower case, without its weekday and the "st" of "31st"."""
    return _ORDINAL.sub("", _WEEKDAY.sub("", text.lower(), count=1))


def _readings(text: str) -> tuple[float, float]:
    """The day that a bare date is with the day first and with the month first; NaN where it is none."""
    if match := _YEAR_LAST.fullmatch(text):
        first = int(match["first"])
        second = int(match["second"])
        return _day(match["year"], month=second, day=first), _day(match["year"], month=first, day=second)
    days = np.nan
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, lone_month, packed_month, packed_day = match.groups()
        days = _day(year, int(month or lone_month or packed_month), int(day or packed_day or 1))
    elif match := _DAY_AND_NAME.fullmatch(text) or _NAME_AND_DAY.fullmatch(text) or _YEAR_AND_NAME.fullmatch(text):
        days = _day(match["year"], _MONTHS.get(match["name"], 0), int(match["day"]))
    return days, days


def _day(year: str, month: int, day: int) -> float:
    """Days since 1970, or NaN if the calendar has no such date."""
    full_year = int(year)
    if len(year) == 2:
        full_year += 1900 if full_year >= _PIVOT else 2000
    try:
        return datetime.date(full_year, month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan
