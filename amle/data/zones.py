"""Local dates and times put on one scale, across changes to and from daylight saving."""

from collections.abc import Callable
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.data.options import option
from amle.data.stamps import from_array
from amle.data.units import DAY, HOUR
from amle.errors import DataError

_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)


def universal(
    local: Floats, offsets: Floats | None, timezone: str | None, fail: Callable[[int, str], DataError]
) -> tuple[Floats, bool]:
    """Times in UTC, and True; or, if no zone is known, the times as they are, and False."""
    stated = np.zeros(len(local), bool) if offsets is None else ~np.isnan(offsets)
    if timezone is None and not stated.any():
        return local, False
    if offsets is not None and stated.all():
        return local - offsets, True
    if timezone is None:
        problem = f"has no time zone, unlike other rows. Give {option('timezone')}."
        raise fail(int(stated.argmin()), problem)
    values = local.copy() if offsets is None else local - offsets
    places = np.flatnonzero(~stated)
    values[places] = _localize(local[places], timezone, lambda place, text: fail(places[place], text))
    return values, True


def _localize(local: Floats, timezone: str, fail: Callable[[int, str], DataError]) -> Floats:
    try:
        index = pd.DatetimeIndex(local.astype("int64").astype("M8[us]"))
        one, other = (
            from_array(index.tz_localize(ZoneInfo(timezone), np.full(len(local), summer), "NaT").array).values
            for summer in (True, False)
        )
    except (ValueError, OverflowError, NotImplementedError):
        raise fail(int(np.abs(local).argmax()), "is too far from the present for a time zone. Correct it.") from None
    if np.isnan(one).any():
        problem = f"does not exist in {timezone}: the clocks went forward. Check {option('timezone')}."
        raise fail(int(np.isnan(one).argmax()), problem)
    early, late = np.minimum(one, other), np.maximum(one, other)
    twice = np.flatnonzero(early != late)
    for day in np.unique(local[twice] // DAY):
        hour = twice[local[twice] // DAY == day]
        hour = hour[::-1] if local[0] > local[-1] else hour
        # The hour's second pass begins where the clock steps back or, in an hourly log, stands still.
        steps = np.diff(local[hour])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(turns) != 1:
            raise fail(
                hour[0],
                f"came twice in {timezone}, as the clocks went back, and the order of the rows does not "
                "show which is meant. Write its offset after it, such as +02:00.",
            )
        second = hour[turns[0] + 1 :]
        early[second] = late[second]
    return early


def suspected_change(local: Floats) -> int | None:
    """The row at which an unzoned clock seems to jump by an hour, early on a Sunday in spring or autumn."""
    steps = np.diff(local)
    if len(steps) < 3:
        return None
    usual = np.median(steps)
    jumps = np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) <= min(abs(usual), HOUR) / 4) + 1
    # 1970 began on a Thursday.
    jumps = jumps[(local[jumps] // DAY % 7 == 3) & (local[jumps] % DAY <= 4 * HOUR + abs(usual))]
    months = local[jumps].astype("int64").astype("M8[us]").astype("M8[M]").astype(int) % 12 + 1
    return next((int(jump) for jump, month in zip(jumps, months) if month in _MONTHS_OF_CHANGE), None)
