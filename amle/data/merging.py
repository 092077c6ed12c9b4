"""The parts of an experiment joined into one Table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.alignment import Alignment
from amle.data.options import option
from amle.data.part import Part
from amle.data.sheet import replicate_numbers
from amle.data.table import Table
from amle.errors import DataError

# Times from two files that differ by no more than this, relatively, differ only by a change of unit.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class MergedTable(Table):
    """A table whose rows come from several files; `files` gives each row's index in `sources`."""

    sources: list[str] = field(default_factory=list)
    files: Ints | None = None

    def where(self, index: int) -> str:
        assert self.files is not None and self.rows is not None
        return f"{self.sources[self.files[index]]}, row {self.rows[index]}"


def join(
    name: str, parts: Sequence[Part], alignment: Alignment, names: Sequence[str], conditions: Mapping[str, float]
) -> Table:
    """The rows in order of time, under the model's `names`, with a constant column for each condition."""
    table = _sorted(name, parts[0], alignment) if len(parts) == 1 else _interleaved(name, parts, alignment)
    columns = {}
    for key in names:
        if key in conditions and key in table.columns:
            raise DataError(f"{key!r} is both a column of {table.source} and in {option('conditions')}. Keep one.")
        if key in conditions:
            columns[key] = np.full(len(table.time), conditions[key])
        elif key in table.columns:
            columns[key] = table.columns[key]
    return replace(table, columns=columns, notes=notes(parts, alignment))


def notes(parts: Sequence[Part], alignment: Alignment) -> list[str]:
    """The warnings about each part and about their union, each said once."""
    found = [note for part in parts for note in part.notes + part.clock.notes]
    if len(parts) > 1:
        found += _doubts(parts, alignment.times)
    return list(dict.fromkeys(found))


def _sorted(name: str, part: Part, alignment: Alignment) -> Table:
    """One file's rows in order of time. Replicates keep their order."""
    time = alignment.times[0]
    order = np.argsort(time, kind="stable")
    columns = {key: values[order] for key, values in part.values.items()}
    censoring = {key: sides[order] for key, sides in part.censoring.items()}
    rows = part.row_numbers[order]
    return Table(name, time[order], alignment.start, columns, part.sheet.source, rows, censoring=censoring)


def _interleaved(name: str, parts: Sequence[Part], alignment: Alignment) -> MergedTable:
    """Rows of different files share a row if they share a time, unless they would fill the same cell."""
    # These arrays have an entry for each row of each file, one file after another.
    file = np.repeat(np.arange(len(parts)), [len(time) for time in alignment.times])
    row_number = np.concatenate([part.row_numbers for part in parts])
    distinct_times, moment = _moments(np.concatenate(alignment.times))
    slot = _slots(parts, [moment[file == index] for index in range(len(parts))], len(distinct_times))

    # The table has a row for each pair of a moment and a slot. `first` is the first of the files' rows to go into it.
    _, first, table_row = np.unique(moment * len(moment) + slot, return_index=True, return_inverse=True)
    columns = {key: np.full(len(first), np.nan) for part in parts for key in part.values}
    censoring = {key: np.zeros(len(first), np.int8) for part in parts for key in part.censoring}
    for index, part in enumerate(parts):
        for key, values in part.values.items():
            columns[key][table_row[file == index]] = values
        for key, sides in part.censoring.items():
            censoring[key][table_row[file == index]] = sides
    sources = [part.sheet.source for part in parts]
    time = distinct_times[moment[first]]
    source = " + ".join(dict.fromkeys(sources))
    return MergedTable(
        name,
        time,
        alignment.start,
        columns,
        source,
        row_number[first],
        sources=sources,
        files=file[first],
        censoring=censoring,
    )


def _moments(time: Floats) -> tuple[Floats, Ints]:
    """The distinct times in order, and each time's index among them."""
    order = np.argsort(time, kind="stable")
    ordered = time[order]
    is_new = np.r_[True, np.diff(ordered) > _ROUNDING * np.abs(ordered[1:])]
    moment = np.empty(len(time), int)
    moment[order] = np.cumsum(is_new) - 1
    return ordered[is_new], moment


def _slots(parts: Sequence[Part], moments: list[Ints], moment_count: int) -> Ints:
    """Which of the table's rows at its moment each row goes into: 0 for the first, 1 for a replicate, and so on."""
    # For each name, how many rows at each moment the earlier files have filled.
    filled: dict[str, Ints] = {}
    slots = []
    for part, moment in zip(parts, moments):
        counts = np.bincount(moment, minlength=moment_count)
        first_free = np.zeros_like(counts)
        for key in part.values.keys() & filled.keys():
            first_free = np.maximum(first_free, filled[key])
        slots.append(first_free[moment] + replicate_numbers(moment))
        filled |= dict.fromkeys(part.values, first_free + counts)
    return np.concatenate(slots)


def _doubts(parts: Sequence[Part], times: list[Floats]) -> list[str]:
    """Warnings about files that may not belong together."""
    notes = [f"{part.sheet.source} has none of the model's columns." for part in parts if not part.values]
    for (one, one_time), (other, other_time) in combinations(zip(parts, times), 2):
        pair = f"{one.sheet.source} and {other.sheet.source}"
        shared = [key for key in one.values if key in other.values]
        overlap = min(one_time.max(), other_time.max()) - max(one_time.min(), other_time.min())
        # One log may continue another with the same columns, and a single sample may lie outside any log.
        should_overlap = one.values and other.values and not shared and min(len(one_time), len(other_time)) > 1
        if shared and overlap > 0:
            notes.append(f"{pair} both give {shared[0]!r} over the same period; the values of both are used.")
        elif should_overlap and overlap < 0:
            notes.append(f"{pair} do not overlap in time. Check that they are on the same clock.")
    return notes
