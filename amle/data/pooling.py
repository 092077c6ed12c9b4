"""A warning for rows that are pooled as one series, though a column of labels shows them to be several.

Wells of a plate, vessels on one analyser and species in one column all look like replicates. True replicates may
have labels too, so it is the values that decide: those of one label must agree with each other much better than
with the rest.
"""

from collections.abc import Iterable

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.cells import is_value
from amle.data.options import option
from amle.data.sheet import Sheet, distinct, quoted
from amle.data.stamps import as_text

# A long log is judged by so many rows at each end: ten rounds of a plate of 384 wells.
_SAMPLE_ROWS = 4000
# Two series of two rows are the least that can differ.
_FEWEST_ROWS = 4
# So many rows, each between two of its own label, are enough to show a pattern.
_ENOUGH_ROWS = 6
# Where labels change at fewer of the steps than this, they mark the stages of one run.
_INTERLEAVED = 0.2
# The ratios below are near 1 where the labels mean nothing, and their logarithms scatter by about one over the root
# of the count of rows. A ratio must exceed that so many times, and must also be large enough to matter.
_SIGNIFICANT = 5.0
_SMALLEST_RATIO = 1.5


def pooling_note(sheet: Sheet, rows: Ints, time: Floats, values: dict[int, Floats], spare: Iterable[int]) -> str | None:
    """The warning, if one of the `spare` columns explains the `values`, which are by column and follow `rows`."""
    if len(rows) > 2 * _SAMPLE_ROWS:
        ends = np.r_[:_SAMPLE_ROWS, -_SAMPLE_ROWS:0]
        rows = rows[ends]
        time = time[ends]
        values = {column: measured[ends] for column, measured in values.items()}
    strongest = 1.0
    found = None
    for column in spare:
        if not _may_be_labels(sheet, column, rows):
            continue
        labels, _ = distinct(sheet.cells[column][rows])
        for measured in values.keys() - {column}:
            known = np.flatnonzero(~np.isnan(values[measured]) & (labels >= 0))
            known = known[np.argsort(time[known], kind="stable")]
            evidence = _evidence(time[known], values[measured][known], labels[known])
            if evidence > strongest:
                strongest = evidence
                found = column, measured
    return None if found is None else _worded(sheet, rows, *found)


def _may_be_labels(sheet: Sheet, column: int, rows: Ints) -> bool:
    """Whether a column has several values that recur. Numbers must do so evenly, as a coarse sensor's do not."""
    codes, uniques = distinct(sheet.cells[column][rows[:_SAMPLE_ROWS]])
    codes = codes[codes >= 0]
    if not 1 < len(uniques) <= len(codes) / 2:
        return False
    if not is_value(as_text(uniques[0])):
        return True
    counts = np.bincount(codes)
    _, first_rows = np.unique(codes, return_index=True)
    # Labels stand in blocks, or else all come up in the first rounds.
    in_blocks = (np.diff(codes) >= 0).all()
    in_rounds = np.median(first_rows) <= len(codes) / 4
    return bool(np.median(counts) >= counts.max() / 2 and (in_blocks or in_rounds))


def _evidence(time: Floats, values: Floats, labels: Ints) -> float:
    """Above 1 if these rows, in order of time, are several series."""
    if len(time) < _FEWEST_ROWS or (np.diff(labels) != 0).mean() < _INTERLEAVED:
        return 0.0
    by_label = np.argsort(labels, kind="stable")
    follows = np.diff(labels[by_label]) == 0
    # A setting that is constant for each label is only another name for it.
    if not np.diff(values[by_label])[follows].any():
        return 0.0
    # A few rows may fall into any pattern by chance, so there the labels must also take turns.
    takes_turns = (np.diff(labels) != 0).all()
    has_enough = takes_turns or (follows[:-1] & follows[1:]).sum() >= _ENOUGH_ROWS
    with np.errstate(all="ignore"):  # Exact data give an infinite ratio or none, and both compare rightly.
        zigzag = _zigzag(time, values, by_label, follows) if has_enough else 0.0
        return max(0.0, zigzag, _lasting_offset(time, values, labels, by_label))


def _zigzag(time: Floats, values: Floats, by_label: Ints, follows: Ints) -> float:
    """How much worse a row is predicted by its neighbours in time than by its neighbours of the same label."""
    inner = follows[:-1] & follows[1:]
    if not inner.any():
        return 0.0
    pooled = _misses(time, values).mean()
    apart = _misses(time[by_label], values[by_label])[inner].mean()
    return _beyond_chance(pooled / apart, int(inner.sum()))


def _misses(time: Floats, values: Floats) -> Floats:
    """How far each inner row lies from the straight line between its neighbours, scaled to the noise of one row."""
    span = time[2:] - time[:-2]
    weight = np.where(span != 0, (time[1:-1] - time[:-2]) / span, 0.5)
    line = (1 - weight) * values[:-2] + weight * values[2:]
    return np.abs(values[1:-1] - line) / np.sqrt(1 + weight**2 + (1 - weight) ** 2)


def _lasting_offset(time: Floats, values: Floats, labels: Ints, by_label: Ints) -> float:
    """How much larger a row's offset from its replicates is than the change in that offset from time to time.

    This finds series that differ by less than they bend between two samples, which `_zigzag` cannot.
    """
    _, moment, counts = np.unique(time, return_inverse=True, return_counts=True)
    offsets = values - (np.bincount(moment, values) / counts)[moment]
    shared = by_label[counts[moment[by_label]] > 1]
    follows = (np.diff(labels[shared]) == 0) & (np.diff(moment[shared]) != 0)
    if not follows.any():
        return 0.0
    earlier = offsets[shared[:-1]][follows]
    later = offsets[shared[1:]][follows]
    # The mean of equal replicates may differ from them by rounding.
    if np.abs(later).max() <= 1e-12 * np.abs(values).max():
        return 0.0
    # The offsets at one time sum to zero, so up to half of them say nothing new.
    independent = follows.sum() * (1 - 1 / counts[counts > 1].mean())
    return _beyond_chance(np.abs(later + earlier).sum() / np.abs(later - earlier).sum(), independent)


def _beyond_chance(ratio: float, count: float) -> float:
    return float(ratio / max(_SMALLEST_RATIO, np.exp(_SIGNIFICANT / np.sqrt(count + 2))))


def _worded(sheet: Sheet, rows: Ints, labels: int, measured: int) -> str:
    first, second = map(as_text, distinct(sheet.cells[labels][rows])[1][:2])
    header = sheet.headers[labels]
    note = (
        f"{sheet.source}: the rows were pooled as one series, but {sheet.label(measured)} differs between the labels "
        f"in {sheet.label(labels)}, such as {quoted(first)} and {quoted(second)}. "
        f"If these are separate experiments, give {option('run', header)}."
    )
    if sheet.long_columns:
        return note
    pair = (header, sheet.headers[measured])
    return f"{note} If they are different quantities, give long={pair!r} (--long {','.join(pair)})."
