"""An account of how an experiment was read, for a person to check."""

from collections.abc import Mapping, Sequence

import numpy as np

from amle.arrays import Floats
from amle.data.source import Part
from amle.data.timeline import Timeline


def describe(
    parts: Sequence[Part], timeline: Timeline, names: Sequence[str], conditions: Mapping[str, float]
) -> list[str]:
    """A line for each file, with indented lines for its time and its columns."""
    unit = f" {timeline.unit}" if timeline.unit else ""
    lines = []
    for part, time in zip(parts, timeline.times):
        sheet, clock = part.sheet, part.clock
        lines.append(f"{sheet.source}: {len(time):,} rows; {', '.join(sheet.facts)}")
        if clock.kind == "number" and clock.unit is None:
            conversion = f", taken to be in{unit}" if unit else ""
        else:
            conversion = "" if clock.kind == "number" and clock.unit == timeline.unit else f", converted to{unit}"
        lines.append(f"  time <- {clock.told}{conversion}: {time.min():.6g} to {time.max():.6g}{unit}")
        for name, column in part.columns.items():
            written = sheet.units[column]
            label = sheet.label(column) + (f" in {written}" if written and written not in sheet.headers[column] else "")
            lines.append(f"  {name} <- {label}: {_summary(part.values[name], time, unit)}")
        used = set(part.columns.values())
        unused = [h for c, h in enumerate(sheet.headers) if h and c not in used and repr(h) not in clock.told]
        if unused:
            more = f" and {len(unused) - 8} more" if len(unused) > 8 else ""
            lines.append(f"  not used: {', '.join(unused[:8])}{more}")
    for name in names:
        if name in conditions:
            lines.append(f"{name} <- the constant {conditions[name]:g}")
        elif not any(name in part.columns for part in parts):
            lines.append(f"{name}: no column")
    origin = f"; time 0 is {timeline.origin}" if timeline.origin else ""
    return [*lines, f"starts at {timeline.start:.6g}{unit}{origin}"]


def _summary(values: Floats, time: Floats, unit: str) -> str:
    known = ~np.isnan(values)
    if not known.any():
        return "no values"
    text = f"{known.sum():,} values, {values[known].min():.6g} to {values[known].max():.6g}"
    if not known.all():
        text += f", {(~known).sum():,} empty"
    if known.sum() > 1:
        moments = np.sort(time[known])
        gaps = np.diff(moments)
        text += f", longest gap {gaps.max():.4g}{unit} after {moments[gaps.argmax()]:.6g}"
    return text
