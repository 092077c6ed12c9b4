"""The clocks of one or more files brought to one scale, in the model's unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from amle.arrays import Floats
from amle.data.options import option
from amle.data.source import Part
from amle.data.timecolumn import serial_unit
from amle.data.units import length_of
from amle.errors import DataError

_FAMILY = {"number": "elapsed time", "duration": "elapsed time", "clock": "clock times", "date": "dates"}
# A small fraction: of their size for the span of numbers that may be dates, of a unit for a clock's drift.
_NARROW = 0.05


@dataclass(frozen=True)
class Timeline:
    """Each part's times, the start, and for dates and clock times the moment that is time zero."""

    times: list[Floats]
    start: float
    unit: str | None
    origin: str | None


def align(parts: Sequence[Part], model_unit: str | None) -> Timeline:
    """Dates and clock times count from the start; numbers and durations keep their own zero."""
    _check_alike(parts)
    unit = model_unit or next((part.clock.unit for part in parts if part.clock.unit), None)
    first = parts[0].clock
    zero, origin = 0.0, None
    if first.kind in ("date", "clock"):
        starts = [part.clock.start for part in parts if part.clock.start is not None]
        zero = min(starts + [part.clock.values.min() for part in parts])
        moment = str(np.datetime64(int(zero), "us")).removesuffix(".000000")
        origin = moment.split("T")[1] if first.kind == "clock" else moment.replace("T", " ") + " UTC" * first.zoned

    times, starts = [], []
    for part in parts:
        clock = part.clock
        above, below = _factor(part, unit)
        with np.errstate(over="ignore"):
            time = (clock.values - zero) * above / below
            if not np.isfinite(np.ptp(time) if np.isfinite(time).all() else np.inf):
                raise DataError(f"{part.sheet.source}: the times ({clock.told}) are too large. Check them.")
        times.append(time)
        start = clock.counted_start if clock.start is None else (clock.start - zero) * above / below
        starts.append(time.min() if start is None else start)
        if starts[-1] > time.min():
            raise DataError(
                f"{part.sheet.source}, row {part.sheet.rows[part.rows[time.argmin()]]}: the time "
                f"{time.min():g} is before the start, {start:g}. Give an earlier {option('start')}, or "
                "delete the earlier rows."
            )
    return Timeline(times, float(min(starts)), unit, origin)


def _check_alike(parts: Sequence[Part]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if _FAMILY[part.clock.kind] != _FAMILY[first.clock.kind]:
            raise DataError(
                f"{first.sheet.source} has {_FAMILY[first.clock.kind]} but {part.sheet.source} has "
                f"{_FAMILY[part.clock.kind]}, so they share no clock. Pick others with {option('time')}, "
                f"or give the date at which elapsed time is zero as that file's {option('start')}."
            )
        if part.clock.zoned != first.clock.zoned:
            zoned, plain = (part, first) if part.clock.zoned else (first, part)
            raise DataError(
                f"{zoned.sheet.source} has a time zone but {plain.sheet.source} has none. "
                f"Give the second one's with {option('timezone')}."
            )


def _factor(part: Part, unit: str | None) -> tuple[float, float]:
    """A multiplier and a divisor, one of them 1, so that whole multiples convert exactly."""
    clock, source, target = part.clock, part.sheet.source, length_of(unit)
    if clock.kind != "number":
        if target is None:
            lack = f"the model's time unit {unit!r} has no known length" if unit else "the model has no time unit"
            raise DataError(
                f"{source}: the time is {_FAMILY[clock.kind]}, but {lack}. "
                "Give the model one of s, min, h, d, week or year, as in Model(..., time_unit='min')."
            )
        return 1.0, target
    if clock.unit is None:
        _check_not_dates(part, target)
        _check_against_dates(part, unit, target)
    if clock.unit is None or unit is None or _singular(clock.unit) == _singular(unit):
        return 1.0, 1.0
    own = length_of(clock.unit)
    if own is None or target is None:
        raise DataError(
            f"{source}: time in {clock.unit!r} cannot be converted to the model's {unit!r}. Say what the "
            f"file's unit is with {option('time_unit')}: the model's own, or s, min, h, d, week or year."
        )
    return (own / target, 1.0) if own >= target else (1.0, target / own)


def _check_not_dates(part: Part, target: float | None) -> None:
    serial, values = part.clock.serial, part.clock.values
    if serial and target and np.ptp(values) < _NARROW * values.min() and target != length_of(serial_unit(serial)):
        raise DataError(
            f"{part.sheet.source}, row {part.sheet.rows[part.rows[0]]}: the times ({part.clock.told}) "
            f"look like {serial}, starting at {values[0]:.15g}. If so, give "
            f"{option('time_unit', serial_unit(serial))}; if not, give the unit that it has."
        )


def _check_against_dates(part: Part, unit: str | None, target: float | None) -> None:
    """Bare numbers are taken to be in the model's unit, unless dates beside them show another."""
    pace = part.clock.pace
    own = next((name for name in ("ms", "s", "min", "h", "d") if _near(pace, length_of(name))), None)
    if own and target and length_of(own) != target:
        raise DataError(
            f"{part.sheet.source}: the dates show that the time ({part.clock.told}) is in {own}, not in the "
            f"model's {unit}. Give {option('time_unit', own)}."
        )


def _near(pace: float | None, length: float | None) -> bool:
    return pace is not None and length is not None and abs(pace / length - 1) < _NARROW


def _singular(unit: str) -> str:
    word = unit.strip().lower()
    return word.removesuffix("s") if len(word) > 3 else word
