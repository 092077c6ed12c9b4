"""Long tables, which have one row for each quantity: a column of labels names it, and another has its value.

Such a table is *spread*: each wanted label gets a column of its own, filled in that label's rows. Names are then
matched, and cells parsed, as in any table. Last, `gathering` joins the rows of each sample.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Ints
from amle.data import limits
from amle.data.cells import is_value, split_censored
from amle.data.labels import labels_of
from amle.data.names import fold, lookup, require, run_column, spellings, timelike
from amle.data.options import Options, option
from amle.data.sheet import Sheet, first_true
from amle.data.stamps import as_text
from amle.data.units import bare_name, split_unit
from amle.errors import DataError

_VALUE_HEADERS = {"value", "result", "reading", "measurement", "amount", "conc", "concentration", "wert", "ergebnis"}
_UNIT_HEADERS = {"unit", "units", "uom", "einheit"}
# So many of a column's first cells show whether it holds numbers.
_SAMPLE_ROWS = 200


def find_columns(
    sheet: Sheet, options: Options, lacking: Sequence[str], taken: Collection[int]
) -> tuple[int, int] | None:
    """The columns of labels and of values: the user's, or else those that give names which have no column.

    `lacking` are the headers that are sought in vain, and `taken` the columns that the model has a use for.
    """
    if options.long:
        return require(sheet, options.long[0], "the labels"), require(sheet, options.long[1], "the values")
    if not lacking:
        return None
    roles = {run_column(sheet, options), None if options.time is None else lookup(sheet, options.time)}
    spare = [
        column
        for column, header in enumerate(sheet.headers)
        if column not in taken and column not in roles and column != sheet.time_index and timelike(header) is None
    ]
    numeric = [column for column in spare if _holds_numbers(sheet, column)]
    naming = [column for column in spare if column not in numeric and _matching(sheet, column, lacking)]
    if not naming or not numeric:
        return None
    values = [column for column in numeric if fold(bare_name(sheet.headers[column])) in _VALUE_HEADERS] or numeric
    if len(naming) == 1 and len(values) == 1:
        return naming[0], values[0]
    if taken:  # A table that has columns of the model's need not be long at all.
        return None
    raise DataError(
        f"{sheet.source}: {sheet.label(naming[0])} holds the model's names, so the table seems to have one row for "
        f"each quantity. Name the column of labels and that of the values with {option('long')}."
    )


def spread(sheet: Sheet, columns: tuple[int, int], wanted: Sequence[str]) -> Sheet:
    """The sheet with a further column for each label that is one of the wanted headers."""
    key = ("spread", columns, tuple(wanted))
    if key not in sheet.parsed:  # The runs of one file share it.
        sheet.parsed[key] = _spread(sheet, *columns, wanted)
    return sheet.parsed[key]


def _holds_numbers(sheet: Sheet, column: int) -> bool:
    cells = sheet.cells[column]
    if cells.dtype != object:
        return cells.dtype.kind in "fiu" and not np.isnan(cells).all()
    texts = [as_text(cell) for cell in cells[:_SAMPLE_ROWS] if cell is not None and cell == cell]
    return 2 * sum(is_value(text) or split_censored(text)[0] != 0 for text in texts) > len(texts)


def _matching(sheet: Sheet, column: int, wanted: Sequence[str]) -> list[int]:
    """The indices, among a column's labels, of those that may be one of the wanted headers."""
    forms = {form for header in wanted for form in spellings(header)}
    return [index for index, label in enumerate(sheet_labels(sheet, column)[1]) if forms & spellings(label)]


def sheet_labels(sheet: Sheet, column: int) -> tuple[Ints, list[str]]:
    """`labels_of` a whole column, found once."""
    key = ("labels", column)
    if key not in sheet.parsed:
        sheet.parsed[key] = labels_of(sheet.cells[column])
    return sheet.parsed[key]


def _spread(sheet: Sheet, label_column: int, value_column: int, wanted: Sequence[str]) -> Sheet:
    codes, labels = sheet_labels(sheet, label_column)
    cells = sheet.cells[value_column]
    unlabelled = np.flatnonzero(codes < 0)
    orphans = unlabelled[labels_of(cells[unlabelled])[0] >= 0]
    if orphans.size:
        raise sheet.error(orphans[0], label_column, "the row has a value but no label. Fill it in.")
    chosen = _matching(sheet, label_column, wanted)
    limits.check_shape(sheet.source, len(codes), len(sheet.headers) + len(chosen))
    wide = replace(
        sheet,
        headers=sheet.headers + [labels[index] for index in chosen],
        units=list(sheet.units),
        cells=list(sheet.cells),
        facts=[*sheet.facts, f"one row for each label in {sheet.label(label_column)}"],
        column_notes=dict(sheet.column_notes),
        long_columns=(label_column, value_column),
        first_spread=len(sheet.headers),
        parsed={("labels", label_column): (codes, labels)},
    )
    for column, index in enumerate(chosen, len(sheet.headers)):
        own = codes == index
        wide.cells.append(np.where(own, cells, np.nan) if cells.dtype.kind in "fiub" else np.where(own, cells, None))
        unit = split_unit(labels[index])[1] or _unit_in_rows(sheet, np.flatnonzero(own), labels[index])
        wide.units.append(unit or sheet.units[value_column])
        if value_column in sheet.column_notes:
            wide.column_notes[column] = sheet.column_notes[value_column]
    return wide


def _unit_in_rows(sheet: Sheet, rows: Ints, label: str) -> str | None:
    """The unit that a column of units gives these rows. Only time is converted, so they must all have the same."""
    for column, header in enumerate(sheet.headers):
        if fold(header) in _UNIT_HEADERS:
            codes, units = labels_of(sheet.cells[column][rows])
            for code, unit in enumerate(units):
                if fold(unit) != fold(units[0]):
                    problem = f"differs from {units[0]!r}, in which {label!r} is given above. Convert it to one unit."
                    raise sheet.bad_cell(rows[first_true(codes == code)], column, problem)
            return next(iter(units), None)
    return None
