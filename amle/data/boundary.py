"""Where a table ends, if something else follows it in the file.

Every row of a table has a number or a time in one column, its *key*. A row with words in its place is a *stray*: a
remark, a fault that must be reported, or the top of another section. It is the last if it follows a break, and the
table does not simply go on below it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from amle.data.cells import is_comment, is_value, is_words
from amle.data.footer import is_footer
from amle.data.layout import UNITS_WITHIN_ROWS, Layout, Row, is_heading
from amle.data.names import timelike

# So many rows show what a table's rows are like, and whether those beyond a boundary resemble them.
_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class Boundary:
    """The first row that is not the table's, and whether the rows from there on might be more of it after all."""

    row: int
    is_doubtful: bool


class Shape:
    """What the rows of one table have in common. `key` is None if no section can be told from the table."""

    def __init__(self, layout: Layout) -> None:
        sample = layout.data[:_SAMPLE_ROWS]
        columns = range(len(layout.header.cells))
        keys = [column for column in columns if _opens_with_digit(sample[0].cell(column))]
        timed = [column for column in keys if timelike(layout.header.cells[column]) is not None]
        # In a single column, a title cannot be told from a bad value.
        self.key = next(iter(timed + keys), None) if len(layout.header.filled) > 1 else None
        self._measured = [
            column for column in columns if column != self.key and any(is_value(row.cell(column)) for row in sample)
        ]
        self._widths = range(min(len(row.cells) for row in sample[:2]), max(len(row.cells) for row in sample) + 1)
        self._headings = [row.filled for row in (layout.header, *layout.below)]

    def fits(self, row: Row) -> bool:
        """Whether a row could be one of the table's."""
        return len(row.cells) in self._widths and is_value(row.cell(self.key or 0))

    def fits_with_measurements(self, row: Row) -> bool:
        """Whether a row fits, and has a further value where the table's rows have one."""
        return self.fits(row) and any(is_value(row.cell(column)) for column in self._measured)

    def is_stray(self, row: Row) -> bool:
        """Comments are no strays, nor are the headings that a logger writes again when it restarts."""
        if not row.filled or is_comment(row.cells) or row.filled in self._headings:
            return False
        key = row.cell(self.key or 0)
        return is_words(key) if key else is_heading(row)

    def is_header_of(self, heading: Row, row: Row) -> bool:
        """Whether a heading could name a row's values. Over a row that fits the table, it must name the key too."""
        names_all = len(heading.filled) >= max(sum(map(is_value, row.cells)), 2)
        return names_all and is_heading(heading) and not (self.fits(row) and not heading.cell(self.key or 0))


def find_boundary(shape: Shape, suspects: Iterable[Iterator[Row]]) -> Boundary | None:
    """The end of a table. Each of `suspects` gives the row above a possible stray, that row, and all below it."""
    resumed_at = 0
    for rows in suspects:
        above = next(rows)
        first = next(rows, None)
        if first is None or first.number < resumed_at or not shape.is_stray(first):
            continue
        after_break = (len(above.filled) < 2 and not shape.fits(above)) or is_comment(above.cells)
        if not (after_break or len(first.filled) == 1 or _names_time(first)):
            continue
        below = (row for row in chain([first], rows) if row.filled and not is_comment(row.cells))
        passed, resumed = _until_table_or_header(shape, below)
        if resumed:
            resumed_at = resumed.number
        elif not is_footer([row.filled for row in passed]):
            return Boundary(first.number, _is_doubtful(shape, passed, list(islice(below, _SAMPLE_ROWS))))
    return None


def _is_doubtful(shape: Shape, opening: list[Row], further: list[Row]) -> bool:
    """Whether what was taken for another section, with these `opening` and `further` rows, may be the table's."""
    first = opening[0]
    if first.filled[0].startswith("[") or any(map(_names_time, opening)):
        return False
    has_title_or_names = len(first.filled) == 1 or any(map(is_heading, opening[:-1]))
    return not has_title_or_names or any(map(shape.fits_with_measurements, opening + further))


def _until_table_or_header(shape: Shape, rows: Iterator[Row]) -> tuple[list[Row], Row | None]:
    """The rows as far as the first with a header of its own; and the row at which the table resumes, if earlier."""
    passed: list[Row] = []
    for row in rows:
        if not is_heading(row):
            if any(shape.is_header_of(heading, row) for heading in passed[-UNITS_WITHIN_ROWS - 1 :]):
                return [*passed, row], None
            if shape.fits(row):
                return passed, row
        passed.append(row)
    return passed, None


def _names_time(row: Row) -> bool:
    return len(row.filled) > 1 and is_heading(row) and any(timelike(cell) is not None for cell in row.filled)


def _opens_with_digit(cell: str) -> bool:
    return cell.lstrip("+-.")[:1].isdigit() and is_value(cell)
