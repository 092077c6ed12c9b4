"""Closing remarks and rows of totals, told from the data above them."""

from typing import Any

import numpy as np

from amle.data.cells import clean, is_words
from amle.data.sheet import Sheet, quoted

# A footer is a few rows. Text in more than this is a fault in the data, and must be reported as one.
_MOST_ROWS = 10
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "min", "max", "minimum"}
_SUMMARIES |= {"maximum", "median", "std", "stdev", "sd", "count", "summe", "gesamt", "mittelwert"}


def drop_footer(sheet: Sheet) -> None:
    """Leave out closing remarks, and rows of totals with a warning. The first row always stays."""
    # In a single column, a remark cannot be told from a bad value.
    if len(sheet.cells) < 2:
        return
    end = len(sheet.rows)
    while end > max(1, len(sheet.rows) - _MOST_ROWS):
        last = end - 1
        filled = [column for column, cells in enumerate(sheet.cells) if _is_filled(cells[last])]
        label = _opening_words(sheet, last, filled)
        if label is None:
            break
        if _is_summary(label):
            # A word that also stands further up, such as "std" for a standard, labels a sample.
            labels = sheet.cells[filled[0]]
            if np.any(labels[:last] == labels[last]):
                break
            sheet.notes.append(f"{sheet.source}: row {sheet.rows[last]}, {quoted(label)}, was left out.")
        elif filled != [0] or label[0].isdigit():
            break  # A remark stands alone in the first column, and does not begin as a mistyped time would.
        sheet.facts.append(f"footer in row {sheet.rows[last]} skipped")
        end = last
    sheet.rows = sheet.rows[:end]
    sheet.cells = [cells[:end] for cells in sheet.cells]


def is_footer(rows: list[list[str]]) -> bool:
    """Whether a file's last rows, each given as its filled cells, are for `drop_footer` to deal with."""
    return len(rows) <= _MOST_ROWS and all(len(cells) == 1 or _is_summary(cells[0]) for cells in rows)


def _is_summary(label: str) -> bool:
    return label.lower().rstrip(":.") in _SUMMARIES


def _is_filled(cell: Any) -> bool:
    is_nan = cell != cell
    return cell is not None and not is_nan and bool(str(cell).strip())


def _opening_words(sheet: Sheet, index: int, filled: list[int]) -> str | None:
    """A row's first filled cell, if that is words."""
    cell = sheet.cells[filled[0]][index] if filled else None
    if isinstance(cell, str) and is_words(clean(cell)):
        return clean(cell)
    return None
