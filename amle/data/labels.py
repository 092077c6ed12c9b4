"""Columns of labels, and the runs into which one of them divides a sheet."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from amle.arrays import Ints, Mask
from amle.data.cells import MISSING
from amle.data.options import option
from amle.data.sheet import Sheet, distinct, filled_down, first_true, rows_by_code
from amle.data.stamps import as_text


@dataclass(frozen=True)
class RunRows:
    """The indices of one run's rows, and of those among them that have no label of their own."""

    rows: Ints
    unlabelled: Ints
    # Whether the file repeats its labels, rather than writing each once above its run.
    labels_repeat: bool

    def without_comments(self, sheet: Sheet, column: int, has_value: Mask) -> tuple[Mask, list[str]]:
        """Which rows to keep, given which have one of the model's values; and any warning.

        A row with no label joins the run above, unless it is a comment: one with no values, among labelled rows.
        """
        unlabelled = np.isin(self.rows, self.unlabelled)
        above_first_label = np.cumsum(~unlabelled) == 0
        if (above_first_label & has_value).any():
            row = self.rows[first_true(above_first_label & has_value)]
            raise sheet.error(row, column, f"the run has no label. Fill it in, or check {option('run')}.")
        is_comment = above_first_label | (unlabelled & ~has_value & self.labels_repeat)
        joined = unlabelled & ~is_comment
        if not joined.any():
            return ~is_comment, []
        row = sheet.rows[self.rows[first_true(joined)]]
        return ~is_comment, [f"{sheet.source}: rows with no run label, such as row {row}, joined the run above."]


def runs_in(sheet: Sheet, column: int) -> dict[str, RunRows]:
    """The rows of each label in a column, in order of appearance."""
    runs, labels = labels_of(sheet.cells[column])
    if not labels:
        raise sheet.error(0, column, "the run has no label. Fill it in.")
    unlabelled = runs < 0
    repeat = bool((~unlabelled).sum() > len(labels))
    runs = np.maximum(filled_down(runs, unlabelled), 0)
    return {label: RunRows(rows, rows[unlabelled[rows]], repeat) for label, rows in zip(labels, rows_by_code(runs))}


def labels_of(cells: Any) -> tuple[Ints, list[str]]:
    """Each row's label as an index among the labels, or -1 if it has none, and the labels."""
    codes, uniques = distinct(cells)
    # Cells that differ may give one label, as 1 and "1" do.
    merged, labels = distinct(np.array([*map(_label, uniques), None], object))
    return merged[codes], labels


def _label(cell: Any) -> str | None:
    # A gap in a column of whole numbers makes pandas store them as floats, but run 1 is not called 1.0.
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = as_text(cell)
    # Na is sodium, though NA is not available.
    return None if text.lower() in MISSING and text != "Na" else text
