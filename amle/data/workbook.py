"""The sheets of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from amle.data import limits
from amle.data.cells import clean, is_comment, is_value, proven_marks
from amle.data.footer import drop_footer
from amle.data.layout import HEAD_ROWS, UNITS_WITHIN_ROWS, Layout, Row, find_layout, no_table
from amle.data.options import Options, option
from amle.data.sections import read_sections
from amle.data.sheet import Sheet
from amle.errors import DataError, suggest

# The rows of a worksheet that hold anything: each one's number, and its cells up to the last that is filled.
Grid = list[tuple[int, list[Any]]]

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# Excel shows a duration of a day or more, in a clock's format, as a date counted from here.
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def is_workbook(raw: bytes) -> bool:
    """Whether these bytes open as a zip archive does, which an xlsx file is whatever its name."""
    return raw.startswith(b"PK\x03\x04")


def read_workbook(raw: bytes, source: str, wanted: Sequence[str] | None, options: Options) -> dict[str, list[Sheet]]:
    """The tables of the wanted worksheets by title; by default, of every visible one that holds a table."""
    grids = _grids(raw, source, wanted)
    pages = {title: _Cells(grid, f"{source}, sheet {title!r}", options.header_row) for title, grid in grids.items()}
    layouts = {}
    for title, page in pages.items():
        try:
            layouts[title] = page.layout()
        except DataError:
            if wanted or len(pages) == 1:
                raise
    if not layouts:
        raise DataError(f"No visible sheet of {source} has a row of names with numbers below. Check the file.")
    if not wanted:
        series = {title: layout for title, layout in layouts.items() if _holds_series(layout)}
        layouts = series or layouts

    sections = {title: read_sections(pages[title], options.header_row) for title in layouts}
    for sheet in chain(*sections.values()):
        sheet.facts += [f"sheet {title!r} skipped as not a table" for title in grids if title not in layouts]
    return sections


@dataclass(frozen=True)
class _Cells:
    """A `sections.Page` of a worksheet."""

    grid: Grid
    source: str
    header_row: int | None

    def layout(self) -> Layout:
        head = _head(self.onwards((self.header_row or 0) - UNITS_WITHIN_ROWS).grid)
        if layout := find_layout(head, self.header_row):
            return layout
        raise no_table(self.source, head, self.header_row)

    def suspects(self, layout: Layout, key: int) -> Iterator[Iterator[Row]]:
        grid = self.grid
        width = len(layout.header.cells)
        for index in range(self._index_of(layout.data[0].number) + 1, len(grid)):
            number, cells = grid[index]
            cell = cells[key] if key < len(cells) else None
            if cell is None or (isinstance(cell, str) and not cell[0].isdigit()):
                above = grid[index - 1] if grid[index - 1][0] == number - 1 else (number - 1, [])
                rows = chain([above], map(grid.__getitem__, range(index, len(grid))))
                yield (_as_text(*row, width) for row in rows)

    def before(self, row: int) -> Self:
        return replace(self, grid=self.grid[: self._index_of(row)])

    def onwards(self, row: int) -> Self:
        return replace(self, grid=self.grid[self._index_of(row) :])

    def empty_sheet(self, layout: Layout) -> Sheet:
        return layout.empty_sheet(self.source)

    def fill(self, sheet: Sheet, layout: Layout) -> None:
        _fill(sheet, self.grid, layout)

    def _index_of(self, row: int) -> int:
        return bisect_left(self.grid, row, key=lambda entry: entry[0])


def _holds_series(layout: Layout) -> bool:
    """Whether this is more than a list of settings, which has one value beside each label."""
    if len(layout.header.filled) < 2:
        return False
    return any(is_value(row.filled[0]) or sum(map(is_value, row.cells)) > 1 for row in layout.data)


def _grids(raw: bytes, source: str, wanted: Sequence[str] | None) -> dict[str, Grid]:
    """The cells of the wanted or the visible worksheets, by title."""
    import openpyxl  # It is slow to import, and most data are text.

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, which hold no data.
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                _check_unpacked_size(archive, source)
                has_formulas = _has_formulas(archive)
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            titles = _chosen_titles(book, wanted, source)
            if not has_formulas:
                return {title: _grid(_value_rows(book[title]), source) for title in titles}
            # openpyxl gives either the saved results or the formulas, so the workbook is opened for each.
            formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            return {title: _grid(_rows_with_formulas(book[title], formulas[title]), source) for title in titles}
    except DataError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl itself.
        raise DataError(
            f"{source} is damaged or is not an xlsx workbook ({str(error)[:100] or type(error).__name__}). "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        ) from error


def _check_unpacked_size(archive: zipfile.ZipFile, source: str) -> None:
    """The sizes that the archive states can be trusted, since zipfile never reads beyond them."""
    size = sum(part.file_size for part in archive.infolist())
    limits.check_limit(source, size, limits.MAX_UNPACKED_BYTES, "bytes when unpacked")


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    return any(_FORMULA.search(archive.read(part)) for part in archive.infolist() if "worksheets/" in part.filename)


def _chosen_titles(book: Any, wanted: Sequence[str] | None, source: str) -> list[str]:
    if not wanted:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    titles = [page.title for page in book.worksheets]
    return [_title(name, titles, source) for name in wanted]


def _title(name: str, titles: list[str], source: str) -> str:
    """The title that is this name exactly, or else but for case and padding."""
    if name in titles:
        return name
    for title in titles:
        if title.strip().casefold() == name.strip().casefold():
            return title
    raise DataError(f"{source} has no sheet {name!r} for {option('sheet')}. {suggest(name, titles)}")


def _value_rows(page: Any) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # Exporters often state the extent wrongly.
    return page.iter_rows(values_only=True)


def _rows_with_formulas(results: Any, formulas: Any) -> Iterator[Sequence[Any]]:
    """The saved results. A formula never calculated is kept as its text, or it would pass for an empty cell."""
    results.reset_dimensions()
    for cells, texts in zip(results.iter_rows(), _value_rows(formulas)):
        # A formula whose result is empty text has no value either, but its type is not "n".
        yield [text if cell.value is None and cell.data_type == "n" else cell.value for cell, text in zip(cells, texts)]


def _grid(rows: Iterator[Sequence[Any]], source: str) -> Grid:
    """The rows that hold anything. The limits are checked as they come, since no stated extent can be trusted."""
    grid: Grid = []
    width = 0
    for number, row in enumerate(rows, 1):
        cells = [_plain(value) for value in row]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            grid.append((number, cells))
            width = max(width, len(cells))
        limits.check_limit(source, number, limits.MAX_ROWS, "rows or more")
        limits.check_shape(source, len(grid), width)
    return grid


def _plain(value: Any) -> Any:
    """A cell as a number, a time, clean text or None."""
    # TRUE is an int to `isinstance`, but must stay text so that it is not taken for 1 among numbers.
    if value is None or type(value) in (float, int):
        return value
    if isinstance(value, datetime.datetime) and value.year == 1900 and value.month < 3:
        return value - _DAY_ZERO
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return value
    return clean(str(value)) or None


def _head(grid: Grid) -> list[Row]:
    """The rows in which the header is sought, as text and all of one width, like those of a CSV file."""
    width = max((len(cells) for _, cells in grid[:HEAD_ROWS]), default=0)
    return [_as_text(number, cells, width) for number, cells in grid[:HEAD_ROWS]]


def _as_text(number: int, cells: list[Any], width: int) -> Row:
    texts = ["" if cell is None else str(cell) for cell in cells]
    return Row(number, texts + [""] * (width - len(texts)))


def _fill(sheet: Sheet, grid: Grid, layout: Layout) -> None:
    source = sheet.source
    headers = sheet.headers
    body = _data_rows(grid, layout)
    if not body:
        raise DataError(f"{source} has no rows of data below its header. Check the file.")
    table = np.full((len(body), len(headers)), None, object)
    for index, (_, cells) in enumerate(body):
        table[index, : len(cells)] = cells[: len(headers)]
    rows = np.array([number for number, _ in body])
    sheet.rows = rows
    sheet.cells = list(table.T)
    sheet.facts.append("xlsx workbook")
    sheet.decimal_marks = proven_marks({cell for _, cells in body for cell in cells if isinstance(cell, str)})
    layout.annotate(sheet)
    drop_footer(sheet)
    gaps = np.flatnonzero(np.diff(sheet.rows) > 1)
    if gaps.size:
        sheet.counting_notes.append(
            f"{source}: row {rows[gaps[0]] + 1} has no data and was not counted as a sample. "
            "If it stands for a missed one, write NA in it."
        )


def _data_rows(grid: Grid, layout: Layout) -> Grid:
    """The rows from the first of data on, without comments and repeats of the header."""
    header = dict(grid[:HEAD_ROWS]).get(layout.header.number)
    first_row = layout.data[0].number
    return [
        (number, cells) for number, cells in grid if number >= first_row and cells != header and not _is_remark(cells)
    ]


def _is_remark(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and is_comment([str(cell) for cell in cells if cell is not None])
