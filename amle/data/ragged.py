"""Rows of a text file with more or fewer fields than its header has names."""

from typing import Any

import numpy as np

from amle.arrays import Ints, Mask
from amle.data.cells import clean, is_words
from amle.data.options import option
from amle.data.sheet import Sheet, distinct
from amle.errors import DataError


def place_extra_fields(sheet: Sheet, field_counts: Ints) -> None:
    """Settle what fields beyond the header's last belong to, or refuse to guess."""
    width = len(sheet.headers)
    if len(sheet.cells) == width:
        return
    filled = [_filled_rows(cells) for cells in sheet.cells]
    used_width = max((field + 1 for field, rows in enumerate(filled) if rows.any()), default=0)
    empty = [field for field in range(used_width) if not filled[field].any()]
    surplus = used_width - width
    # Some loggers double a separator in every row. Then the fields that are always empty are exactly the surplus.
    if surplus > 0 and len(empty) == surplus and (field_counts >= used_width).all():
        _skip_fields(sheet, empty, used_width)
        return
    for index in np.flatnonzero(np.any(filled[width:], axis=0)).tolist():
        # A closing remark that holds the separator spills over harmlessly.
        last_named = sheet.cells[width - 1][index]
        if not (isinstance(last_named, str) and is_words(clean(last_named))):
            raise DataError(
                f"{_miscount(sheet, index, field_counts, width)}, so its values cannot be placed. Name every column, "
                "and put quotes round any number or text that holds the separator. "
                f"If that is not {sheet.separator!r}, give {option('separator')}."
            )
    del sheet.cells[width:]


def check_short_rows(sheet: Sheet, field_counts: Ints) -> None:
    """Warn of rows that end before the last named column, or refuse them if spaces separate the fields."""
    named_width = max((column + 1 for column, header in enumerate(sheet.headers) if header), default=0)
    short = np.flatnonzero(field_counts < named_width)
    if not short.size:
        return
    problem = _miscount(sheet, short[0], field_counts, named_width)
    if sheet.separator == " ":
        raise DataError(f"{problem}, and spaces do not show which is missing. Write NA in each empty cell.")
    sheet.notes.append(
        f"{problem} ({short.size} such row(s) in all). The last columns were taken to be the empty ones."
    )


def _filled_rows(cells: Any) -> Mask:
    if cells.dtype != object:
        return ~np.isnan(cells)
    codes, uniques = distinct(cells)
    return np.array([bool(str(cell).strip()) for cell in uniques] + [False])[codes]


def _skip_fields(sheet: Sheet, empty: list[int], used_width: int) -> None:
    """Drop the empty fields, with a warning for each column that moves."""
    kept = [field for field in range(used_width) if field not in empty]
    for column, field in enumerate(kept):
        if column != field:
            sheet.column_notes[column] = (
                f"{sheet.source}: the rows have {used_width} fields but the header has {len(sheet.headers)}. "
                f"Field {empty[0] + 1} is empty in every row and was skipped, so {sheet.label(column)} "
                f"was read from field {field + 1}. Check that this is right."
            )
    sheet.facts.append(f"empty field {', '.join(str(field + 1) for field in empty)} skipped")
    sheet.cells = [sheet.cells[field] for field in kept]


def _miscount(sheet: Sheet, index: int, field_counts: Ints, width: int) -> str:
    return f"{sheet.where(index)} has {field_counts[index]} fields but the header has {width}"
