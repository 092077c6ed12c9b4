"""Calendar dates in text, with the order of day and month settled by all of them together."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from amle.arrays import Floats
from amle.data.options import option
from amle.errors import DataError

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
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.] ?(\d\d?)(?:[-/.] ?(\d\d?)\.?)|-(\d\d)|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_AND_NAME = re.compile(r"(?P<day>\d\d?)[-/. ]*(?P<name>[^\W\d]+)[-/., ]*(?P<year>\d{4}|\d\d)")
_NAME_AND_DAY = re.compile(r"(?P<name>[^\W\d]+)[-/. ]+(?P<day>\d\d?)[-/., ]+(?P<year>\d{4}|\d\d)")
_YEAR_AND_NAME = re.compile(r"(?P<year>\d{4})[-/. ]+(?P<name>[^\W\d]+)[-/. ]+(?P<day>\d\d?)")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Two-digit years are 1969 to 2068, as in POSIX.
_PIVOT = 69

ASK_ORDER = "Give day_first=True (--day-first) or day_first=False (--month-first)."


def days(
    texts: Sequence[str], day_first: bool | None, spans_only: bool, fail: Callable[[int, str], DataError]
) -> tuple[Floats, bool | None]:
    """Days since 1970 for distinct dates, and whether the day came first, if that was a question.

    With `spans_only`, the caller uses only differences, so a lone date need not be settled.
    """
    both = np.array([_readings(text) for text in texts], float)
    by_day, by_month = both.T
    if (invalid := np.isnan(both).all(axis=1)).any():
        raise fail(int(invalid.argmax()), "is not a date. Write it as 2024-01-31 13:45:00.")
    forms = [_YEAR_LAST.fullmatch(_bare(text)) for text in texts]
    if not any(forms):
        return by_day, None
    _check_forms(forms, by_day, fail)
    if day_first is None:
        day_first = _settle(both, all(form[2] == "." for form in forms if form), spans_only, fail)
    chosen = by_day if day_first else by_month
    if np.isnan(chosen).any():
        problem = f"is not a date with the {'day' if day_first else 'month'} first."
        raise fail(int(np.isnan(chosen).argmax()), f"{problem} Correct it, or check {option('day_first')}.")
    return chosen, day_first


def _settle(both: Floats, dotted: bool, spans_only: bool, fail: Callable[[int, str], DataError]) -> bool:
    by_day, by_month = both.T
    wrong_by_day, wrong_by_month = np.isnan(both).sum(axis=0)
    if wrong_by_day or wrong_by_month:
        return bool(wrong_by_day <= wrong_by_month)
    if (by_day == by_month).all() or (spans_only and np.ptp(by_day - by_month) == 0):
        return True
    # Dots go with the day first; ask only if that turns a run of days into a run of months.
    if dotted and np.ptp(by_day) <= np.ptp(by_month):
        return True
    raise fail(int((by_day != by_month).argmax()), f"may have the day or the month first. {ASK_ORDER}")


def _check_forms(forms: list[re.Match[str] | None], by_day: Floats, fail: Callable[[int, str], DataError]) -> None:
    short = [form for form in forms if form and len(form[4]) == 2]
    years = {form[4] for form in short}
    if len(years) > 1 and len({form[1] for form in short}) < len(years) and max(years) <= "31":
        raise fail(forms.index(short[0]), "may have the year first or last. Write years with four digits.")
    # A spreadsheet in the wrong locale turns 03/04 into a date, swapped, and leaves 13/04 as text.
    others = [place for place, form in enumerate(forms) if not form]
    dates = [datetime.date.fromordinal(int(by_day[place]) + _EPOCH) for place in others]
    if dates and all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates):
        raise fail(
            others[0],
            "is written unlike other dates in the column, so a spreadsheet may have swapped its day and "
            "month. Write all the dates in one form.",
        )


def _bare(text: str) -> str:
    return _ORDINAL.sub("", _WEEKDAY.sub("", text.lower(), count=1))


def _readings(text: str) -> tuple[float, float]:
    """The day that a text is with the day first and with the month first; NaN where it is none."""
    text = _bare(text)
    if found := _YEAR_LAST.fullmatch(text):
        first, second = int(found[1]), int(found[3])
        return _day(found[4], second, first), _day(found[4], first, second)
    day = np.nan
    if found := _YEAR_FIRST.fullmatch(text):
        day = _day(found[1], int(found[2] or found[4] or found[5]), int(found[3] or found[6] or 1))
    elif found := _DAY_AND_NAME.fullmatch(text) or _NAME_AND_DAY.fullmatch(text) or _YEAR_AND_NAME.fullmatch(text):
        day = _day(found["year"], _MONTHS.get(found["name"], 0), int(found["day"]))
    return day, day


def _day(year: str, month: int, day: int) -> float:
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
    try:
        return datetime.date(century + int(year), month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan
