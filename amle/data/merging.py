"""The parts of an experiment joined into one Table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.options import option
from amle.data.source import Part
from amle.data.table import Table
from amle.data.timeline import Timeline
from amle.errors import DataError

# Times from two files that differ by no more than this, relatively, differ only by a change of unit.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class MergedTable(Table):
    """A table whose rows come from several files; `files` gives each row's place in `sources`."""

    sources: list[str] = field(default_factory=list)
    files: Ints | None = None

    def where(self, index: int) -> str:
        assert self.files is not None and self.rows is not None
        return f"{self.sources[self.files[index]]}, row {self.rows[index]}"


def join(
    name: str, parts: Sequence[Part], timeline: Timeline, names: Sequence[str], conditions: Mapping[str, float]
) -> Table:
    """The rows in order of time, with a constant column for each condition."""
    notes = [note for part in parts for note in part.notes + part.clock.notes]
    sources = [part.sheet.source for part in parts]
    if len(parts) == 1:
        order = np.argsort(timeline.times[0], kind="stable")
        time, rows = timeline.times[0][order], parts[0].sheet.rows[parts[0].rows[order]]
        columns = {key: values[order] for key, values in parts[0].values.items()}
    else:
        time, rows, files, columns = _interleave(parts, timeline.times)
        notes += _doubts(parts, timeline.times)
    for key in conditions.keys() & set(names):
        if key in columns:
            raise DataError(
                f"{key!r} is both a column of {' + '.join(sources)} and in {option('conditions')}. Keep one."
            )
        columns[key] = np.full(len(time), conditions[key])
    columns = {key: columns[key] for key in names if key in columns}
    source, notes = " + ".join(sources), list(dict.fromkeys(notes))
    if len(parts) == 1:
        return Table(name, time, timeline.start, columns, source, rows, notes)
    return MergedTable(name, time, timeline.start, columns, source, rows, notes, sources, files)


def _interleave(parts: Sequence[Part], times: list[Floats]) -> tuple[Floats, Ints, Ints, dict[str, Floats]]:
    """Rows of different files share a row if they share a time, unless they would fill the same cell."""
    time = np.concatenate(times)
    order = np.argsort(time, kind="stable")
    later = np.r_[True, np.diff(time[order]) > _ROUNDING * np.abs(time[order][1:])]
    moments = time[order][later]
    moment = np.empty(len(time), int)
    moment[order] = np.cumsum(later) - 1

    own_moments = np.split(moment, np.cumsum([len(own) for own in times])[:-1])
    used: dict[str, Ints] = {}
    slots = []
    for part, own in zip(parts, own_moments):
        counts = np.bincount(own, minlength=len(moments))
        replicate = np.empty(len(own), int)
        replicate[np.argsort(own, kind="stable")] = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)
        before = np.max([np.zeros_like(counts), *(used[key] for key in part.values if key in used)], axis=0)
        slots.append(before[own] + replicate)
        used |= dict.fromkeys(part.values, before + counts)
    keys = moment * len(time) + np.concatenate(slots)
    _, first, target = np.unique(keys, return_index=True, return_inverse=True)

    files = np.repeat(np.arange(len(parts)), [len(own) for own in times])
    columns = {key: np.full(len(first), np.nan) for key in used}
    for file, part in enumerate(parts):
        for key, values in part.values.items():
            columns[key][target[files == file]] = values
    rows = np.concatenate([part.sheet.rows[part.rows] for part in parts])
    return moments[moment[first]], rows[first], files[first], columns


def _doubts(parts: Sequence[Part], times: list[Floats]) -> list[str]:
    notes = [f"{part.sheet.source} has none of the model's columns." for part in parts if not part.values]
    for (one, a), (other, b) in combinations(zip(parts, times), 2):
        pair = f"{one.sheet.source} and {other.sheet.source}"
        shared = [key for key in one.values if key in other.values]
        overlap = min(a.max(), b.max()) - max(a.min(), b.min())
        if shared and overlap > 0:
            notes.append(f"{pair} both give {shared[0]!r} over the same period; the values of both are used.")
        elif overlap < 0 and one.values and other.values and not shared and min(len(a), len(b)) > 1:
            notes.append(f"{pair} do not overlap in time. Check that they are on the same clock.")
    return notes
