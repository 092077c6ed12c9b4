"""A text file or a worksheet cut into its tables.

Instruments write settings, events and results above and below the measurements. Each such *section* that has a
header becomes a `Sheet`, and `selection` picks among them once the model's names are known.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Protocol, Self

from amle.data import limits
from amle.data.boundary import Boundary, Shape, find_boundary
from amle.data.cells import is_value
from amle.data.layout import Layout, Row
from amle.data.options import option
from amle.data.sheet import Sheet
from amle.errors import DataError


class Page(Protocol):
    """Some consecutive rows of a text file or of a worksheet, which keep their numbers in the file."""

    def layout(self) -> Layout:
        """The chief table among the first rows, or a DataError that says why there is none."""

    def suspects(self, layout: Layout, key: int) -> Iterator[Iterator[Row]]:
        """For `find_boundary`: a quick search for the rows below the headings that may have words in this column."""

    def before(self, row: int) -> Self: ...

    def onwards(self, row: int) -> Self: ...

    def empty_sheet(self, layout: Layout) -> Sheet:
        """A sheet with the headers and units alone."""

    def fill(self, sheet: Sheet, layout: Layout) -> None:
        """Give the sheet all the rows from the layout's first row of data on."""


def read_sections(page: Page, header_row: int | None) -> list[Sheet]:
    """The page's chief table, then the others in their order. If the user has pointed to a header, only that one."""
    chief = page.layout()
    end = _end_of(page, chief)
    earlier = []
    later = []
    if header_row is None:
        top = _topmost(page, chief)
        if top is not chief:
            earlier = list(takewhile(lambda sheet: sheet.header_row < chief.header.number, _from_top(page, top)))
        if end and (top_of_rest := _first_table(rest := page.onwards(end.row))):
            later = list(_from_top(rest, top_of_rest))
    sheet = _sheet(page, chief, end, is_topmost=not earlier)
    sheets = [sheet, *earlier, *later]
    if sheet.fault and all(other.fault for other in sheets):
        raise DataError(sheet.fault)
    return sheets


def _from_top(page: Page, layout: Layout | None) -> Iterator[Sheet]:
    """The table with this layout, and each below it."""
    count = 0
    while layout:
        end = _end_of(page, layout)
        sheet = _sheet(page, layout, end, is_topmost=True)
        count += 1
        limits.check_limit(sheet.source, count, limits.MAX_SECTIONS, "sections or more")
        yield sheet
        if end is None:
            return
        page = page.onwards(end.row)
        layout = _first_table(page)


def _end_of(page: Page, layout: Layout) -> Boundary | None:
    shape = Shape(layout)
    return None if shape.key is None else find_boundary(shape, page.suspects(layout, shape.key))


def _any_table(page: Page) -> Layout | None:
    try:
        return page.layout()
    except DataError:  # Many sections are prose, or a list of settings.
        return None


def _first_table(page: Page) -> Layout | None:
    chief = _any_table(page)
    return chief and _topmost(page, chief)


def _topmost(page: Page, layout: Layout) -> Layout:
    """The highest of the tables that stand above this one and end before it; or this one."""
    while sum(map(_may_be_data, layout.above)) > 1:
        upper = _any_table(page.before(layout.header.number))
        end = upper and _end_of(page, upper)
        if not (upper and end and end.row <= layout.header.number):
            break
        layout = upper
    return layout


def _may_be_data(row: Row) -> bool:
    """It goes by the first character, since the row may have been cut at another section's separator."""
    return row.filled[0][0].isdigit() or sum(map(is_value, row.cells)) > 1


def _opens_with_value(row: Row) -> bool:
    """A setting opens with its label, whereas a row of data opens with a value."""
    return len(row.filled) > 1 and is_value(row.filled[0])


def _sheet(page: Page, layout: Layout, end: Boundary | None, is_topmost: bool) -> Sheet:
    """One section. A fault in it is kept for later, since the model may have no use for this one."""
    sheet = page.empty_sheet(layout)
    if end:
        page = page.before(end.row)
        layout = replace(layout, data=[row for row in layout.data if row.number < end.row])
    try:
        page.fill(sheet, layout)
    except DataError as error:
        sheet.fault = str(error)
    if is_topmost and sum(map(_opens_with_value, layout.above)) > 1:
        sheet.notes.append(
            f"{sheet.source}: the numbers above the header in row {layout.header.number} were left out. "
            f"If the table begins earlier, give {option('header_row')}."
        )
    if end:
        sheet.facts.append(f"another section from row {end.row}")
    if end and end.is_doubtful:
        sheet.notes.append(
            f"{sheet.source}: the rows from {end.row} on were left out as another section. "
            "If they belong to the table, correct or delete the rows of words."
        )
    return sheet
