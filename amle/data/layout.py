"""Where the table lies among a file's first rows: titles above, the header, rows of units, data.

Each row is either a *heading* (it holds no value) or data. A block of headings over a block of data is a table, and
one of its headings is the *header*, which names the columns.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, takewhile
from operator import itemgetter
from typing import NamedTuple

from amle.data.cells import MISSING, is_comment, is_time, is_value, is_words, single_spaced
from amle.data.names import Timelike, timelike, unit_in_time_header
from amle.data.options import option
from amle.data.sheet import Sheet
from amle.data.units import bare_unit, is_unit, microseconds_in, split_unit, time_unit_in
from amle.errors import DataError

# The header is sought this far down; instruments' preambles run to a hundred lines or so.
HEAD_ROWS = 400
# A row of units stands no further than this from its names.
UNITS_WITHIN_ROWS = 3
# A setting such as `Time unit: min` or `X units;s`, with its cells joined by spaces.
_TIME_UNIT_SETTING = re.compile(r"\W*(?:time|zeit|x)[ _]?(?:units?|einheit)(?:_label)?\W+(\w+)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """A row's number in the file, and its cells as clean text."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, column: int) -> str:
        """The cell in a column, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Layout:
    """The header, all the rows above it, the headings below it, and the data rows that follow within the sample."""

    header: Row
    above: list[Row]
    below: list[Row]
    data: list[Row]
    # That of a text file, whose sections need not share one.
    separator: str = ""

    def empty_sheet(self, source: str) -> Sheet:
        """A sheet with all that the headings say, and no rows yet."""
        sheet = Sheet(source, self.names(), self.units(), header_row=self.header.number)
        sheet.time_units_above = self._time_units_above()
        return sheet

    def names(self) -> list[str]:
        """The headers. Where one is blank, a second row of headings may have it."""
        names = [single_spaced(cell) for cell in self.header.cells]
        if names[0].startswith(("#", "% ")):  # NumPy and MATLAB write the header as a comment.
            names[0] = names[0].lstrip("#% ") or names[0]
        if self.below:
            lower = _names_in(self.below[0], len(names))
            # A row of group names has blanks or repeats where the row below it has names.
            unnamed = any(not names[column] or names.count(names[column]) > 1 for column in lower)
            if unnamed and len(set(lower.values())) == len(lower):
                names = [lower.get(column, name) for column, name in enumerate(names)]
        if self.above and self.above[-1].number == self.header.number - 1 and is_heading(self.above[-1]):
            upper = _names_in(self.above[-1], len(names))
            names = [name or upper.get(column, "") for column, name in enumerate(names)]
        return names

    def units(self) -> list[str | None]:
        """Each column's unit: from its name, else from the first row below that gives one, else from above."""
        names = self.names()
        units = [split_unit(name)[1] for name in names]
        for row in self.below:
            for column, cell in enumerate(row.cells[: len(units)]):
                if units[column] is None:
                    units[column] = _unit_below(names[column], cell.lstrip("# "))
        for row in self._upper_rows():
            for column, unit in enumerate(_units_above(row)[: len(units)]):
                units[column] = units[column] or unit
        return units

    def _time_units_above(self) -> dict[int, str]:
        """For each column, the unit of time that stands above its name, else the one in the file's settings."""
        columns = range(len(self.header.cells))
        units: dict[int, str] = {}
        for row in self.above:
            setting = _TIME_UNIT_SETTING.fullmatch(" ".join(row.filled))
            if setting and microseconds_in(setting[1]):
                units = dict.fromkeys(columns, setting[1])
        for row in reversed(self._upper_rows()):
            for column, cell in zip(columns, row.cells):
                # A title such as "Stirred tank (min)" gives no unit.
                if len(row.filled) > 1 or is_unit(cell) or timelike(cell) is not None:
                    unit = bare_unit(cell) if is_unit(cell) else unit_in_time_header(cell)
                    if unit and microseconds_in(unit):
                        units[column] = unit
        return units

    def _upper_rows(self) -> list[Row]:
        """The headings that may stand over the names, nearest first. The names may be in a row below the header."""
        near = [row for row in self.above if row.number >= self.header.number - UNITS_WITHIN_ROWS]
        return [self.header, *takewhile(is_heading, reversed(near))]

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


def find_layout(rows: Sequence[Row], header_row: int | None) -> Layout | None:
    """The table among the first rows of a file, or None if no heading is followed by data."""
    rows = [row for row in rows if any(row.cells)]
    if header_row is not None:
        return _table_under(rows, header_row)
    tables = _tables(rows)
    if len(tables) < 2:
        return next(iter(tables), None)
    # Settings above the table also have words over numbers, but fewer of them, and in another shape.
    largest = max(tables, key=_count_values)
    # A repeated header or a comment cuts one table into several, so the first of that kind is where it begins.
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
    if all(map(is_heading, filled)):
        return DataError(
            f"{source} has no rows of numbers in its first {HEAD_ROWS} rows. Check that it is the right "
            f"file; if the table lies further down, give {option('header_row')}."
        )
    return DataError(
        f"{source}, row {filled[0].number}: no row of column names comes before the numbers. "
        f"Add one, or point to it with {option('header_row')}."
    )


def _table_under(rows: list[Row], header_row: int) -> Layout | None:
    """The table whose header the user has pointed to."""
    at = next((index for index, row in enumerate(rows) if row.number == header_row), None)
    if at is None:
        return None
    after = rows[at + 1 :]
    are_headings = _which_are_headings(rows[at:], first_is_header=True)[1:]
    if all(are_headings):
        return None
    first_data = are_headings.index(False)
    above = [row for row in rows[:at] if is_heading(row)]
    return Layout(rows[at], above, below=after[:first_data], data=after[first_data:])


def _tables(rows: list[Row]) -> list[Layout]:
    """A table for each block of headings that has data below it."""
    marked = zip(_which_are_headings(rows), rows)
    blocks = [(heads, [row for _, row in block]) for heads, block in groupby(marked, key=itemgetter(0))]
    return [_table(rows, headings, data) for (heads, headings), (_, data) in pairwise(blocks) if heads]


def _which_are_headings(rows: list[Row], first_is_header: bool = False) -> list[bool]:
    """For each row, whether it is a heading by its own cells or by its place."""
    headings = list(map(is_heading, rows))
    if first_is_header:
        headings[0] = True
    for index in range(1, len(rows) - 1):
        if headings[index - 1] and not headings[index] and _holds_only_dates(rows[index], rows[index - 1]):
            data = next((row for row, heads in zip(rows[index + 1 :], headings[index + 1 :]) if not heads), None)
            headings[index] = data is not None and _is_dated_heading(rows[index], rows[index + 1], data)
    return headings


def _holds_only_dates(row: Row, header: Row) -> bool:
    """Whether a row that fits under the header has words and dates, but no number."""
    values = list(filter(is_value, row.cells))
    fits = len(row.filled) <= len(header.filled)
    return bool(values) and all(map(is_time, values)) and fits and any(map(is_words, row.cells))


def _is_dated_heading(row: Row, below: Row, data: Row) -> bool:
    """Whether a row of words and dates is a heading that gives the batch's start, and not a sample: `10:00;off;off`.

    A sample has no row of units below it, and has its time where the next row of `data` has.
    """
    units = [cell for cell in below.filled if is_unit(cell) and bare_unit(cell)]
    if below is not data and 2 * len(units) >= len(below.filled):
        return True
    return not any(row.cell(column) for column, cell in enumerate(data.cells) if is_time(cell))


def _table(rows: list[Row], headings: list[Row], data: list[Row]) -> Layout:
    """Of the headings over some data, the header is the one that names the most columns."""
    width = max(len(row.filled) for row in data)
    best = max(range(len(headings)), key=lambda index: _merit(headings, index, data[0], width))
    header = headings[best]
    above = [row for row in rows if row.number < header.number]
    return Layout(header, above, headings[best + 1 :], data)


class _Merit(NamedTuple):
    """A heading's claim to be the header. Each field only breaks a tie in those before it."""

    is_not_units: bool
    columns_named: int
    as_wide_as_data: bool
    names_time: bool
    is_not_comment: bool
    lowness: int


def _merit(headings: list[Row], index: int, first_data: Row, width: int) -> _Merit:
    row = headings[index]
    just_above = headings[max(index - UNITS_WITHIN_ROWS, 0) : index]
    under_names = any(len(other.filled) >= len(row.filled) for other in just_above)
    only_capitals = all(_may_be_name(cell) for cell in row.filled if is_unit(cell))
    is_units = under_names and _is_units(row) and not only_capitals

    names_time = any(timelike(cell.lstrip("# ")) is not None for cell in row.filled)
    as_wide_as_data = len(row.cells) == len(first_data.cells)
    distinct_names = {cell for cell in row.filled if not is_value(cell)}
    # A header may repeat a name, so a row that names time also counts its repeats.
    named = len(row.filled) if names_time and as_wide_as_data else len(distinct_names)
    return _Merit(not is_units, min(named, width), as_wide_as_data, names_time, not is_comment(row.cells), index)


def _count_values(table: Layout) -> int:
    return sum(is_value(cell) for row in table.data for cell in row.cells)


def _resembles(table: Layout, largest: Layout) -> bool:
    """Whether a table has the largest one's header, or else is as wide and opens its rows in the same way."""
    if table.header.cells == largest.header.cells:
        return True
    opens_alike = is_value(table.data[0].filled[0]) == is_value(largest.data[0].filled[0])
    return opens_alike and len(table.header.filled) >= len(largest.header.filled)


def is_heading(row: Row) -> bool:
    """Whether a row that is not empty is something other than data."""
    filled = row.filled
    # A row that opens with a name for time is a header even if other names are numbers, such as wavelengths.
    if is_comment(row.cells) or timelike(filled[0]) in (Timelike.TIME, Timelike.STAMP):
        return True
    if all(cell.lower() in MISSING for cell in filled):
        # Dashes throughout are a row of units. Other such marks are a sample with nothing measured.
        return len(filled) > 1 and set(filled) == {"-"}
    # A row of units may have "1" for a pure number.
    if "1" in filled and len(filled[0]) > 1 and is_unit(filled[0]):
        filled = [cell for cell in filled if cell != "1"]
    return not any(map(is_value, filled))


def _is_units(row: Row) -> bool:
    """Whether at least half of a heading's cells are units on their own, and none is a name for time."""
    cells = [cell for cell in row.filled if cell != "#"]
    # `Timelike.OTHER` is not here, since "min" and "hours" are among those.
    if any(timelike(cell) in (Timelike.TIME, Timelike.SYMBOL, Timelike.STAMP) for cell in cells):
        return False
    units = [cell for cell in cells if is_unit(cell) and not split_unit(cell)[1]]
    return 2 * len(units) >= len(cells)


def _may_be_name(cell: str) -> bool:
    """V and F are volts and Fahrenheit, but more often a volume and a flow."""
    return len(cell) == 1 and cell.isupper()


def _names_in(row: Row, width: int) -> dict[int, str]:
    """The names that a second row of headings gives, by column. A title, a comment or units give none."""
    if len(row.filled) < 2 or is_comment(row.cells) or _is_units(row):
        return {}
    return {column: single_spaced(cell) for column, cell in enumerate(row.cells[:width]) if cell}


def _units_above(row: Row) -> list[str | None]:
    """The unit in each cell of a heading above the names: `g/L` among other units, or `Outlet [g/L]`."""
    if len(row.filled) < 2:  # A title may end in anything.
        return []
    if all(map(is_unit, row.filled)):
        return [None if _may_be_name(cell) else bare_unit(cell) for cell in row.cells]
    units = [None if is_unit(cell) else split_unit(cell)[1] for cell in row.cells]
    return [unit if unit and is_unit(unit) else None for unit in units]


def _unit_below(name: str, cell: str) -> str | None:
    """The unit that a cell below a name gives. Below a name for time, it may be a phrase: `hours since feed`."""
    if is_unit(cell):
        return bare_unit(cell)
    return None if timelike(name) is None else time_unit_in(cell)
