"""Where the table lies among a file's rows: titles above, the header, rows of units, data, totals below."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from amle.data.cells import MISSING, clean, is_comment, is_value, is_words
from amle.data.names import Timelike, time_header
from amle.data.options import option
from amle.data.sheet import Sheet, quoted
from amle.data.units import bare_unit, is_unit, split_unit, time_unit_in
from amle.errors import DataError

# The header is sought this far down; instruments' preambles run to a hundred lines or so.
HEAD_ROWS = 400
_FOOTER_ROWS = 10
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "min", "max", "minimum"}
_SUMMARIES |= {"maximum", "median", "std", "stdev", "sd", "count", "summe", "gesamt", "mittelwert"}


@dataclass(frozen=True)
class Row:
    """A row's number in the file, and its cells as clean text."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Layout:
    """The header, the headings around it, and the data rows that follow within the sample."""

    header: Row
    above: list[Row]
    below: list[Row]
    data: list[Row]

    def names(self) -> list[str]:
        """The headers. Where one is blank, a second row of headings may have it."""
        names = [" ".join(cell.split()) for cell in self.header.cells]
        names[0] = names[0].lstrip("#% ") or names[0] if names[0].startswith(("#", "% ")) else names[0]
        for row in self.below[:1]:
            lower = dict(_words(row, len(names)))
            # A row of group names has blanks or repeats where the row below it has names.
            unnamed = any(not names[column] or names.count(names[column]) > 1 for column in lower)
            if unnamed and len(set(lower.values())) == len(lower):
                names = [lower.get(column, name) for column, name in enumerate(names)]
        for row in self.above[-1:]:
            if row.number == self.header.number - 1 and _is_heading(row):
                upper = dict(_words(row, len(names)))
                names = [name or upper.get(column, "") for column, name in enumerate(names)]
        return names

    def units(self) -> list[str | None]:
        """Each column's unit, from its header or from a row below it."""
        names = self.names()
        units = [split_unit(name)[1] for name in names]
        for row in self.below:
            for column, cell in enumerate(row.cells[: len(units)]):
                if units[column] is None and is_unit(cell := cell.lstrip("# ")):
                    units[column] = bare_unit(cell)
                elif units[column] is None and time_header(names[column])[0] is not None:
                    units[column] = time_unit_in(cell)
        return units

    def annotate(self, sheet: Sheet) -> None:
        """Record on the sheet what was skipped, with a warning where that may have been data."""
        sheet.facts.append(f"header in row {self.header.number}")
        for row in self.below:
            if _is_units(row):
                sheet.facts.append(f"units in row {row.number}")
            elif not is_comment(row.cells):
                sheet.facts.append(f"headings in row {row.number} skipped")
                sheet.counting_notes.append(
                    f"{sheet.source}: row {row.number} has no numbers and was not counted as a sample."
                )
        if sum(len(row.filled) > 1 and is_value(row.filled[0]) for row in self.above) > 1:
            sheet.notes.append(
                f"{sheet.source}: the numbers above the header in row {self.header.number} were left out. "
                f"If the table begins earlier, give {option('header_row')}."
            )


def find_layout(rows: Sequence[Row], header_row: int | None) -> Layout | None:
    """The table among the first rows of a file, or None if no heading is followed by data."""
    rows = [row for row in rows if any(row.cells)]
    if header_row is not None:
        header = next((row for row in rows if row.number == header_row), None)
        after = [row for row in rows if row.number > header_row]
        first = next((place for place, row in enumerate(after) if not _is_heading(row)), None)
        return None if header is None or first is None else Layout(header, [], after[:first], after[first:])

    blocks = [(heading, list(block)) for heading, block in groupby(rows, _is_heading)]
    tables = [_table(rows, block, data) for (heading, block), (_, data) in zip(blocks, blocks[1:]) if heading]
    if not tables:
        return None
    # Settings above the table also have words over numbers, but fewer of them, and in another shape.
    largest = max(tables, key=lambda table: sum(is_value(c) for row in table.data for c in row.cells))
    return next(table for table in tables if _resembles(table, largest))


def no_table(source: str, rows: Sequence[Row], header_row: int | None) -> DataError:
    """The error that says why no layout was found."""
    filled = [row for row in rows if any(row.cells)]
    if header_row is not None:
        return DataError(
            f"{source} has no header with data below it in row {header_row}. Check {option('header_row')}."
        )
    if not filled:
        return DataError(f"{source} is empty. Export or save it again.")
    if all(map(_is_heading, filled)):
        return DataError(
            f"{source} has no rows of numbers in its first {HEAD_ROWS} rows. Check that it is the right "
            f"file; if the table lies further down, give {option('header_row')}."
        )
    return DataError(
        f"{source}, row {filled[0].number}: no row of column names comes before the numbers. "
        f"Add one, or point to it with {option('header_row')}."
    )


def drop_footer(sheet: Sheet) -> None:
    """Leave out closing remarks and rows of totals."""
    end = len(sheet.rows)
    if len(sheet.cells) < 2:
        return
    while end > max(1, len(sheet.rows) - _FOOTER_ROWS):
        cells = [(column, values[end - 1]) for column, values in enumerate(sheet.cells)]
        filled = [(c, cell) for c, cell in cells if cell is not None and cell == cell and str(cell).strip()]
        if not filled or not isinstance(label := filled[0][1], str) or not is_words(label := clean(label)):
            break
        if label.lower().rstrip(":.") in _SUMMARIES:
            if np.any(sheet.cells[filled[0][0]][: end - 1] == filled[0][1]):
                break
            sheet.notes.append(f"{sheet.source}: row {sheet.rows[end - 1]}, {quoted(label)}, was left out.")
        elif len(filled) > 1 or filled[0][0] > 0 or label[0].isdigit():
            break
        end -= 1
        sheet.facts.append(f"footer in row {sheet.rows[end]} skipped")
    sheet.rows, sheet.cells = sheet.rows[:end], [values[:end] for values in sheet.cells]


def _words(row: Row, width: int) -> list[tuple[int, str]]:
    """The columns that a second row of headings names, with their names."""
    if len(row.filled) < 2 or is_comment(row.cells) or _is_units(row):
        return []
    return [(column, " ".join(cell.split())) for column, cell in enumerate(row.cells[:width]) if cell]


def _is_heading(row: Row) -> bool:
    filled = row.filled
    if is_comment(row.cells) or time_header(filled[0])[0] in (Timelike.TIME, Timelike.STAMP):
        return True
    if all(cell.lower() in MISSING for cell in filled):
        return len(filled) > 1 and set(filled) == {"-"}
    # A row of units may have "1" for a pure number.
    return not any(
        is_value(cell) and not (cell == "1" and len(filled[0]) > 1 and is_unit(filled[0])) for cell in filled
    )


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.filled if cell != "#"]
    named = any(time_header(cell)[0] in (Timelike.TIME, Timelike.SYMBOL, Timelike.STAMP) for cell in cells)
    return not named and 2 * sum(is_unit(cell) and not split_unit(cell)[1] for cell in cells) >= len(cells)


def _table(rows: list[Row], headings: list[Row], data: list[Row]) -> Layout:
    """Of the headings over some data, the header is the one that names the most columns."""
    width = max(len(row.filled) for row in data)

    def merit(place: int) -> tuple[int, ...]:
        row = headings[place]
        under_names = any(len(other.filled) >= len(row.filled) for other in headings[max(place - 3, 0) : place])
        # V and F are volts and Fahrenheit, but more often a volume and a flow.
        letters = all(len(cell) == 1 and cell.isupper() for cell in row.filled if is_unit(cell))
        units = under_names and _is_units(row) and not letters
        names = len({cell for cell in row.filled if not is_value(cell)})
        timed = any(time_header(cell.lstrip("# "))[0] is not None for cell in row.filled)
        fits = len(row.cells) == len(data[0].cells)
        # A header may repeat a name, so a row that names time also counts its repeats.
        names = len(row.filled) if timed and fits else names
        return not units, min(names, width), fits, timed, not is_comment(row.cells), place

    place = max(range(len(headings)), key=merit)
    header = headings[place]
    return Layout(header, [row for row in rows if row.number < header.number], headings[place + 1 :], data)


def _resembles(table: Layout, largest: Layout) -> bool:
    if table.header.cells == largest.header.cells:
        return True
    opens_alike = is_value(table.data[0].filled[0]) == is_value(largest.data[0].filled[0])
    return opens_alike and len(table.header.filled) >= len(largest.header.filled)
