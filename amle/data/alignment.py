"""The clocks of one or more files brought to one scale, in the model's unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from amle.arrays import Floats
from amle.data.clock import Clock
from amle.data.options import option
from amle.data.part import Part
from amle.data.units import microseconds_in
from amle.errors import DataError

_KIND_NAMES = {"number": "elapsed time", "duration": "elapsed time", "clock": "clock times", "date": "dates"}
# Numbers that span less than this fraction of their size are far from zero, as dates are and elapsed times are not.
_NARROW_SPAN = 0.05
# A logger's count of time may differ from the dates beside it by this fraction, through drift and rounding.
_DRIFT = 0.05


@dataclass(frozen=True)
class Alignment:
    """Each part's times and the start, in `unit`; for dates and clock times, the moment that is time zero."""

    times: list[Floats]
    start: float
    unit: str | None
    origin: str | None


def align(parts: Sequence[Part], model_unit: str | None) -> Alignment:
    """Dates and clock times count from the start; numbers and durations keep their own zero."""
    _check_common_clock(parts)
    clocks = [part.clock for part in parts]
    unit = model_unit or next((clock.unit for clock in clocks if clock.unit), None)
    zero = 0.0
    origin = None
    if not clocks[0].is_elapsed:
        given_starts = [clock.start for clock in clocks if clock.start is not None]
        zero = min(given_starts + [clock.values.min() for clock in clocks])
        origin = _written_moment(zero, clocks[0])

    times = []
    starts = []
    for part in parts:
        time, start = _converted(part, zero, unit)
        times.append(time)
        starts.append(start)
    return Alignment(times, float(min(starts)), unit, origin)


def _check_common_clock(parts: Sequence[Part]) -> None:
    first = parts[0]
    for part in parts[1:]:
        both_elapsed = part.clock.is_elapsed and first.clock.is_elapsed
        if part.clock.kind != first.clock.kind and not both_elapsed:
            raise DataError(
                f"{first.sheet.source} has {_KIND_NAMES[first.clock.kind]} but {part.sheet.source} has "
                f"{_KIND_NAMES[part.clock.kind]}, so they share no clock. Pick others with {option('time')}, "
                f"or give the date at which elapsed time is zero as that file's {option('start')}."
            )
        if part.clock.zoned != first.clock.zoned:
            zoned = part if part.clock.zoned else first
            unzoned = first if part.clock.zoned else part
            raise DataError(
                f"{zoned.sheet.source} has a time zone but {unzoned.sheet.source} has none. "
                f"Give the second one's with {option('timezone')}."
            )


def _written_moment(microseconds: float, clock: Clock) -> str:
    """A date or a time of day on this clock, for a person to read."""
    iso = str(np.datetime64(int(microseconds), "us")).removesuffix(".000000")
    date, time_of_day = iso.split("T")
    if clock.kind == "clock":
        return time_of_day
    return f"{date} {time_of_day} UTC" if clock.zoned else f"{date} {time_of_day}"


def _converted(part: Part, zero: float, unit: str | None) -> tuple[Floats, float]:
    """One part's times and its start, counted from `zero` in `unit`."""
    clock = part.clock
    multiplier, divisor = _conversion(part, unit)
    with np.errstate(over="ignore"):
        time = (clock.values - zero) * multiplier / divisor
        if not (np.isfinite(time).all() and np.isfinite(np.ptp(time))):
            raise DataError(f"{part.sheet.source}: the times ({clock.description}) are too large. Check them.")
    if clock.start is not None:
        start = (clock.start - zero) * multiplier / divisor
    elif clock.start_in_model_unit is not None:
        start = clock.start_in_model_unit
    else:
        start = time.min()
    if start > time.min():
        raise DataError(
            f"{part.where(int(time.argmin()))}: the time {time.min():g} is before the start, {start:g}. "
            f"Give an earlier {option('start')}, or delete the earlier rows."
        )
    return time, start


def _conversion(part: Part, unit: str | None) -> tuple[float, float]:
    """A multiplier and a divisor, one of them 1, so that whole multiples convert exactly."""
    clock = part.clock
    wanted_length = microseconds_in(unit)
    if clock.kind != "number":
        if wanted_length is None:
            lack = f"the model's time unit {unit!r} has no known length" if unit else "the model has no time unit"
            raise DataError(
                f"{part.sheet.source}: the time is {_KIND_NAMES[clock.kind]}, but {lack}. "
                "Give the model one of s, min, h, d, week or year, as in Model(..., time_unit='min')."
            )
        return 1.0, wanted_length

    # Bare numbers are taken to be in the model's unit, unless something shows that they are not.
    if clock.unit is None and wanted_length is not None:
        _check_not_dates(part, wanted_length)
        _check_against_dates(part, unit)
    if clock.unit is None or unit is None or _singular(clock.unit) == _singular(unit):
        return 1.0, 1.0
    own_length = microseconds_in(clock.unit)
    if own_length is None or wanted_length is None:
        raise DataError(
            f"{part.sheet.source}: time in {clock.unit!r} cannot be converted to the model's {unit!r}. Say what the "
            f"file's unit is with {option('time_unit')}: the model's own, or s, min, h, d, week or year."
        )
    if own_length >= wanted_length:
        return own_length / wanted_length, 1.0
    return 1.0, wanted_length / own_length


def _check_not_dates(part: Part, wanted_length: float) -> None:
    """Refuse bare numbers that look like counted dates, unless those count in the model's unit anyway."""
    serial = part.clock.serial
    values = part.clock.values
    if serial and np.ptp(values) < _NARROW_SPAN * values.min() and serial.microseconds != wanted_length:
        raise DataError(
            f"{part.where(0)}: the times ({part.clock.description}) look like {serial.name}, starting at "
            f"{values[0]:.15g}. If so, give {option('time_unit', serial.unit)}; if not, give the unit that it has."
        )


def _check_against_dates(part: Part, unit: str | None) -> None:
    """Refuse bare numbers if the dates beside them show a unit other than the model's."""
    shown = _unit_of_length(part.clock.unit_length_by_dates)
    if shown and microseconds_in(shown) != microseconds_in(unit):
        raise DataError(
            f"{part.sheet.source}: the dates show that the time ({part.clock.description}) is in {shown}, not in the "
            f"model's {unit}. Give {option('time_unit', shown)}."
        )


def _unit_of_length(microseconds: float | None) -> str | None:
    """The usual unit of time that is about this long, if there is one."""
    if microseconds is None:
        return None
    for unit in ("ms", "s", "min", "h", "d"):
        length = microseconds_in(unit)
        if length and abs(microseconds / length - 1) < _DRIFT:
            return unit
    return None


def _singular(unit: str) -> str:
    """So that "cycles" is the model's "cycle", though neither has a length. "ms" is no plural of "m"."""
    word = unit.strip().lower()
    return word.removesuffix("s") if len(word) > 3 else word
