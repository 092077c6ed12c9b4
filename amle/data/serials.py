"""Dates written as plain numbers: a spreadsheet's count of days, Unix time, or digits such as 20240131."""

from dataclasses import dataclass

import numpy as np

from amle.arrays import Floats
from amle.data import stamps
from amle.data.sheet import Failure
from amle.data.stamps import Stamps
from amle.data.units import DAY, SECOND


@dataclass(frozen=True)
class Serial:
    """A way of counting dates, with the numbers that it gives from about 1990 to 2050."""

    name: str
    least: float
    most: float
    at_1970: float
    unit: str
    microseconds: float  # in that unit


_SPREADSHEET = Serial("spreadsheet dates", 32_874, 54_789, 25_569, "d", DAY)
_SERIALS = (
    _SPREADSHEET,
    Serial("Unix time stamps", 6.3e8, 2.6e9, 0, "s", SECOND),
    Serial("Unix time stamps in milliseconds", 6.3e11, 2.6e12, 0, "ms", SECOND / 1000),
)


def serial_of(values: Floats) -> Serial | None:
    """What these numbers would be if they were counted dates, judged by their size."""
    if np.isnan(values).all():
        return None
    low = np.nanmin(values)
    high = np.nanmax(values)
    return next((serial for serial in _SERIALS if serial.least <= low and high <= serial.most), None)


def as_dates(values: Floats, fail: Failure) -> Stamps | None:
    """The dates that these numbers stand for, or None if they are of no such size."""
    if serial := serial_of(values):
        times = (values - serial.at_1970) * serial.microseconds
        if serial is _SPREADSHEET:
            # A day number written to ten decimals is a few microseconds off.
            return Stamps("date", np.round(times, -3))
        return Stamps("date", np.round(times), offsets=np.zeros(len(values)))  # Unix time is in UTC.
    if _are_packed_dates(values):
        return stamps.from_texts([_unpacked(value) for value in values], {""}, fail)
    return None


def _are_packed_dates(values: Floats) -> bool:
    """Whether all are YYYYMMDD, or all YYYYMMDDhhmm, or all YYYYMMDDhhmmss, in the years 1900 to 2099."""
    known = values[~np.isnan(values)]
    if not known.size or (known % 1).any():
        return False
    return any(known.min() >= 1900_00_00 * scale and known.max() < 2100_00_00 * scale for scale in (1, 1e4, 1e6))


def _unpacked(value: float) -> str:
    """202401311345 as `20240131 13:45:00`."""
    if np.isnan(value):
        return ""
    digits = f"{value:.0f}".ljust(14, "0")
    return f"{digits[:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:]}"
