"""An account of how an experiment was read, for a person to check."""

from collections.abc import Mapping, Sequence

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.alignment import Alignment
from amle.data.clock import Clock
from amle.data.part import Part
from amle.data.sheet import Sheet

# A historian's export has hundreds of columns; so many of the unused ones fit on a line.
_MOST_LISTED = 8


def describe(
    parts: Sequence[Part], alignment: Alignment, names: Sequence[str], conditions: Mapping[str, float]
) -> list[str]:
    """A line for each file, with indented lines for its time and its columns."""
    lines = []
    for part, time in zip(parts, alignment.times):
        lines += _file_lines(part, time, alignment.unit)
    for name in names:
        if name in conditions:
            lines.append(f"{name} <- the constant {conditions[name]:g}")
        elif not any(name in part.columns for part in parts):
            lines.append(f"{name}: no column")
    start = f"starts at {alignment.start:.6g}{_suffix(alignment.unit)}"
    if alignment.origin:
        start += f"; time 0 is {alignment.origin}"
    return [*lines, start]


def _file_lines(part: Part, time: Floats, unit: str | None) -> list[str]:
    sheet = part.sheet
    span = f"{time.min():.6g} to {time.max():.6g}{_suffix(unit)}"
    lines = [
        f"{sheet.source}: {len(time):,} rows; {', '.join(sheet.facts)}",
        f"  time <- {part.clock.description}{_conversion(part.clock, unit)}: {span}",
    ]
    for name, column in part.columns.items():
        summary = _summary(part.values[name], time, unit) + _censored(part.censoring.get(name))
        lines.append(f"  {name} <- {_label_with_unit(sheet, column)}: {summary}")
    if unused := _unused_headers(part):
        more = f" and {len(unused) - _MOST_LISTED} more" if len(unused) > _MOST_LISTED else ""
        lines.append(f"  not used: {', '.join(unused[:_MOST_LISTED])}{more}")
    return lines


def _suffix(unit: str | None) -> str:
    """A unit as it follows a number."""
    return f" {unit}" if unit else ""


def _conversion(clock: Clock, unit: str | None) -> str:
    """What was done to bring a file's times to this unit."""
    if clock.kind == "number" and clock.unit == unit:
        return ""
    if clock.kind == "number" and clock.unit is None:
        return f", taken to be in {unit}"
    return f", converted to{_suffix(unit)}"


def _label_with_unit(sheet: Sheet, column: int) -> str:
    unit = sheet.units[column]
    if unit and unit not in sheet.headers[column]:
        return f"{sheet.label(column)} in {unit}"
    return sheet.label(column)


def _unused_headers(part: Part) -> list[str]:
    headers = part.sheet.headers
    used = {*part.columns.values(), *part.sheet.long_columns}
    # By header, since some loggers repeat the time column beside each channel.
    time_headers = {headers[column] for column in part.clock.columns}
    return [
        header for column, header in enumerate(headers) if header and column not in used and header not in time_headers
    ]


def _censored(sides: Ints | None) -> str:
    if sides is None:
        return ""
    counts = {"below": (sides < 0).sum(), "above": (sides > 0).sum()}
    return "".join(f", {count:,} {side} a limit" for side, count in counts.items() if count)


def _summary(values: Floats, time: Floats, unit: str | None) -> str:
    """A column's count and range, its empty cells, and the longest time between two values."""
    known = ~np.isnan(values)
    if not known.any():
        return "no values"
    text = f"{known.sum():,} values, {values[known].min():.6g} to {values[known].max():.6g}"
    if not known.all():
        text += f", {(~known).sum():,} empty"
    if known.sum() > 1:
        moments = np.sort(time[known])
        gaps = np.diff(moments)
        text += f", longest gap {gaps.max():.4g}{_suffix(unit)} after {moments[gaps.argmax()]:.6g}"
    return text
