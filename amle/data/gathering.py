"""The rows of a long table, once `long` has spread it, gathered into one row for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.clock import Clock
from amle.data.long import sheet_labels
from amle.data.part import Part
from amle.data.sheet import Sheet, distinct, replicate_numbers, rows_by_code


def clock_by_label(sheet: Sheet, rows: Ints, clock_of: Callable[[Ints], Clock], counted: bool) -> Clock:
    """The rows' times. If the table is sorted by its labels, or rows are `counted`, each label is a log of its own."""
    labels = _label_codes(sheet, rows)
    is_sorted_by_label = (np.diff(labels) >= 0).all()
    if not (counted or is_sorted_by_label):
        return clock_of(rows)
    groups = rows_by_code(labels)
    clocks = [clock_of(rows[group]) for group in groups]
    values = np.empty(len(rows))
    values[np.concatenate(groups)] = np.concatenate([own.values for own in clocks])
    earliest = min(clocks, key=lambda own: own.values.min())
    return replace(earliest, values=values, notes=[note for own in clocks for note in own.notes])


def gathered(part: Part) -> Part:
    """A long table's part with one row for each sample, under the number of the first row that went into it."""
    sheet = part.sheet
    assert sheet.first_spread is not None
    repeated = [values for name, values in part.values.items() if part.columns[name] < sheet.first_spread]
    target = _wide_rows(_label_codes(sheet, part.rows), part.clock.values, repeated)
    _, first = np.unique(target, return_index=True)
    values = {name: _first_filled(values, target) for name, values in part.values.items()}
    sides = {name: np.zeros(len(first), np.int8) for name in part.censoring}
    for name, own in part.censoring.items():
        sides[name][target[own != 0]] = own[own != 0]
    time = replace(part.clock, values=part.clock.values[first])
    return replace(part, rows=part.rows[first], clock=time, values=values, censoring=sides)


def _label_codes(sheet: Sheet, rows: Ints) -> Ints:
    """A code from 0 on for each row's label. The rows that have none share one."""
    return distinct(sheet_labels(sheet, sheet.long_columns[0])[0][rows])[0]


def _wide_rows(labels: Ints, time: Floats, repeated: Sequence[Floats]) -> Ints:
    """For each row of a spread table, the row of the wide table to which it belongs.

    The rows of one time make one row, and a label's second row at that time begins a replicate. `repeated` are the
    ordinary columns, such as a temperature written beside each result: a row that contradicts them stays apart.
    """
    moments, _ = distinct(time)
    rows = _combined(moments, replicate_numbers(_combined(moments, labels)))
    for values in repeated:
        usual = _first_filled(values, rows)[rows]
        differing = np.where(values == usual, np.nan, values)
        rows = _combined(rows, distinct(differing)[0] + 1)
    return rows


def _first_filled(values: Floats, rows: Ints) -> Floats:
    """For each row of the wide table, the first of its values that is not empty."""
    filled = np.flatnonzero(~np.isnan(values))
    targets, first = np.unique(rows[filled], return_index=True)
    result = np.full(rows.max() + 1, np.nan)
    result[targets] = values[filled[first]]
    return result


def _combined(one: Ints, other: Ints) -> Ints:
    """A code for each distinct pair of codes, in order of appearance."""
    return distinct(one * (other.max() + 1) + other)[0]
