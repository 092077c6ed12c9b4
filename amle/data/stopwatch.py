"""Whether `0:10:00` is ten minutes into the run or ten past midnight.

The two are written alike, so the hour decides: a stopwatch is first read soon after zero, and few experiments begin
in the small hours. It is decided for all the files of an experiment together, since they share one zero.
"""

from collections.abc import Sequence
from dataclasses import replace

from amle.data.options import option
from amle.data.part import Part
from amle.data.stamps import written_clock
from amle.data.units import HOUR


def settled(parts: Sequence[Part]) -> list[Part]:
    """The parts with their clock times made elapsed times if they begin within the hour, and a warning if in doubt."""
    on_clock = [part for part in parts if part.clock.kind == "clock"]
    if not on_clock or any(part.clock.start is not None for part in on_clock):
        return list(parts)
    first = min(on_clock, key=lambda part: part.clock.values.min())
    if not first.clock.may_be_elapsed:
        return list(parts)

    earliest = first.clock.values.min()
    moment = written_clock(earliest)
    begin = f"{first.sheet.source}: the times begin at {moment} and were read as"
    if earliest < HOUR:
        parts = [_as_elapsed(part) if part.clock.kind == "clock" else part for part in parts]
        doubt = (
            f"{begin} elapsed time. If the experiment began at 0:00:00, give {option('start', 0)}; "
            f"if they are times of day, give {option('start', moment)}."
        )
    else:
        doubt = (
            f"{begin} times of day, so that this is time 0. If they are elapsed time, give {option('start', 0)}; "
            f"if not, {option('start', moment)} says so."
        )
    if earliest == 0:  # Both readings agree.
        return list(parts)
    return [replace(parts[0], notes=[*parts[0].notes, doubt]), *parts[1:]]


def _as_elapsed(part: Part) -> Part:
    return replace(part, clock=part.clock.as_elapsed())
