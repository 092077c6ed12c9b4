"""Local dates and times put on one scale, across changes to and from daylight saving."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.data.options import option
from amle.data.sheet import Failure, first_true
from amle.data.stamps import as_datetimes, from_array
from amle.data.units import DAY, HOUR

# Nearly everywhere, clocks change in one of these months, on a Sunday, and by this time in the morning.
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_SUNDAY = 3  # in days since 1970, which began on a Thursday
_LATEST_CHANGE = 4 * HOUR


def to_utc(local: Floats, offsets: Floats | None, timezone: str | None, fail: Failure) -> tuple[Floats, bool]:
    """Times in UTC, and True; or, if no zone is known, the times as they are, and False.

    A row's own offset wins over the user's `timezone`.
    """
    if offsets is None:
        offsets = np.full(len(local), np.nan)
    unstated = np.isnan(offsets)
    if timezone is None and unstated.all():
        return local, False
    utc = local - offsets
    if unstated.any():
        if timezone is None:
            raise fail(first_true(unstated), f"has no time zone, unlike other rows. Give {option('timezone')}.")
        rows = np.flatnonzero(unstated)
        utc[rows] = _from_zone(local[rows], timezone, lambda index, problem: fail(rows[index], problem))
    return utc, True


def suspected_change(local: Floats) -> int | None:
    """The row at which an unzoned clock seems to jump by an hour, early on a Sunday in spring or autumn."""
    steps = np.diff(local)
    if len(steps) < 3:  # Too few to show a usual step.
        return None
    usual = np.median(steps)
    jitter = min(abs(usual), HOUR) / 4
    jumps = np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) <= jitter) + 1
    moments = local[jumps]
    on_sunday = moments // DAY % 7 == _SUNDAY
    # The first row after the change may come a whole step later.
    early = moments % DAY <= _LATEST_CHANGE + abs(usual)
    months = as_datetimes(moments).astype("M8[M]").astype(int) % 12 + 1
    suspects = jumps[on_sunday & early & np.isin(months, _MONTHS_OF_CHANGE)]
    return int(suspects[0]) if suspects.size else None


def _from_zone(local: Floats, timezone: str, fail: Failure) -> Floats:
    """UTC for the local times of a zone, where one hour a year does not exist and another comes twice."""
    try:
        if_summer = _localized(local, timezone, summer=True)
        if_winter = _localized(local, timezone, summer=False)
    except (ValueError, OverflowError, NotImplementedError):
        raise fail(int(np.abs(local).argmax()), "is too far from the present for a time zone. Correct it.") from None
    if np.isnan(if_summer).any():
        problem = f"does not exist in {timezone}: the clocks went forward. Check {option('timezone')}."
        raise fail(first_true(np.isnan(if_summer)), problem)

    utc = np.minimum(if_summer, if_winter)
    later = np.maximum(if_summer, if_winter)
    ambiguous = np.flatnonzero(utc != later)
    days = local[ambiguous] // DAY
    for day in np.unique(days):
        second_pass = _second_pass(local, ambiguous[days == day], timezone, fail)
        utc[second_pass] = later[second_pass]
    return utc


def _localized(local: Floats, timezone: str, summer: bool) -> Floats:
    """UTC, with the repeated hour taken as summer or as winter time, and NaN in the skipped one."""
    index = pd.DatetimeIndex(as_datetimes(local))
    zoned = index.tz_localize(ZoneInfo(timezone), ambiguous=np.full(len(local), summer), nonexistent="NaT")
    return from_array(zoned.array).values


def _second_pass(local: Floats, rows: Ints, timezone: str, fail: Failure) -> Ints:
    """Of the rows in one repeated hour, those logged after the clocks went back."""
    if local[0] > local[-1]:  # The newest row comes first.
        rows = rows[::-1]
    # The hour's second pass begins where the clock steps back or, in an hourly log, stands still.
    steps = np.diff(local[rows])
    turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
    if len(turns) != 1:
        raise fail(
            rows[0],
            f"came twice in {timezone}, as the clocks went back, and the order of the rows does not "
            "show which is meant. Write its offset after it, such as +02:00.",
        )
    return rows[turns[0] + 1 :]
