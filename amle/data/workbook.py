"""The sheets of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from amle.data import limits
from amle.data.cells import clean, decimal_marks, is_comment, is_value
from amle.data.layout import HEAD_ROWS, Layout, Row, drop_footer, find_layout, no_table
from amle.data.options import Options, option
from amle.data.sheet import Sheet
from amle.errors import DataError, suggest

Grid = list[tuple[int, list[Any]]]

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# Excel shows a duration of a day or more, in a clock's format, as a date counted from here.
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def read_workbook(raw: bytes, source: str, wanted: Sequence[str] | None, options: Options) -> dict[str, Sheet]:
    """The wanted sheets by title; by default, every visible one that holds a table."""
    grids = _grids(raw, source, wanted)
    heads = {title: _head(grid, options.header_row or 1) for title, grid in grids.items()}
    layouts = {title: find_layout(head, options.header_row) for title, head in heads.items()}
    tables = {title: layout for title, layout in layouts.items() if layout is not None}
    for title in grids:
        if title not in tables and (wanted or len(grids) == 1):
            raise no_table(f"{source}, sheet {title!r}", heads[title], options.header_row)
    if not tables:
        raise DataError(f"No visible sheet of {source} has a row of names with numbers below. Check the file.")
    if not wanted:
        tables = {title: layout for title, layout in tables.items() if _holds_series(layout)} or tables
    sheets = {}
    for title, layout in tables.items():
        sheets[title] = sheet = _sheet(grids[title], layout, f"{source}, sheet {title!r}")
        sheet.facts += [f"sheet {other!r} skipped as not a table" for other in grids if other not in tables]
    return sheets


def _holds_series(layout: Layout) -> bool:
    """Whether this is more than a list of settings, which has one value beside each label."""
    return len(layout.header.filled) > 1 and any(
        is_value(row.filled[0]) or sum(map(is_value, row.cells)) > 1 for row in layout.data
    )


def _grids(raw: bytes, source: str, wanted: Sequence[str] | None) -> dict[str, Grid]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, which hold no data.
            has_formulas = _inspect(raw, source)
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            titles = [page.title for page in book.worksheets]
            visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
            chosen = [_title(name, titles, source) for name in wanted] if wanted else visible
            written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if has_formulas else None
            return {title: _grid(book[title], written and written[title], source) for title in chosen}
    except DataError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl itself.
        raise DataError(
            f"{source} is damaged or is not an xlsx workbook ({str(error)[:100] or type(error).__name__}). "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        ) from error


def _inspect(raw: bytes, source: str) -> bool:
    """Check the unpacked size, which zipfile never reads beyond, and say whether any cell has a formula."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        size = sum(part.file_size for part in parts)
        limits.check_limit(source, size, limits.MAX_UNPACKED_BYTES, "bytes when unpacked")
        return any(_FORMULA.search(archive.read(part)) for part in parts if "worksheets/" in part.filename)


def _title(name: str, titles: list[str], source: str) -> str:
    for title in sorted(titles, key=lambda title: title != name):
        if title.strip().casefold() == name.strip().casefold():
            return title
    raise DataError(f"{source} has no sheet {name!r} for {option('sheet')}. {suggest(name, titles)}")


def _grid(page: Any, written: Any, source: str) -> Grid:
    """The rows that hold anything, with their numbers. A formula never calculated is kept as its text."""
    page.reset_dimensions()  # Exporters often state the extent wrongly.
    if written is not None:
        written.reset_dimensions()
        formulas = written.iter_rows(values_only=True)
    grid: Grid = []
    width = 0
    for number, row in enumerate(page.iter_rows(values_only=written is None), 1):
        if written is not None:
            pairs = zip(row, next(formulas))
            row = [text if cell.value is None and cell.data_type == "n" else cell.value for cell, text in pairs]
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
    if value is None or type(value) in (float, int):
        return value
    if isinstance(value, datetime.datetime) and value.year == 1900 and value.month < 3:
        return value - _DAY_ZERO
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return value
    return clean(str(value)) or None


def _head(grid: Grid, first: int) -> list[Row]:
    rows = [row for row in grid if row[0] >= first][:HEAD_ROWS]
    width = max((len(cells) for _, cells in rows), default=0)
    return [
        Row(number, ["" if cell is None else str(cell) for cell in cells] + [""] * (width - len(cells)))
        for number, cells in rows
    ]


def _sheet(grid: Grid, layout: Layout, source: str) -> Sheet:
    heading = dict(grid[:HEAD_ROWS]).get(layout.header.number)
    body = [
        (number, cells)
        for number, cells in grid
        if number >= layout.data[0].number
        and cells != heading
        and not (isinstance(cells[0], str) and is_comment([str(cell) for cell in cells if cell is not None]))
    ]
    if not body:
        raise DataError(f"{source} has no rows of data below its header. Check the file.")
    headers = layout.names()
    table = np.full((len(body), len(headers)), None, object)
    for index, (_, cells) in enumerate(body):
        table[index, : len(cells)] = cells[: len(headers)]
    rows = np.array([number for number, _ in body])
    sheet = Sheet(source, headers, layout.units(), list(table.T), rows, facts=["xlsx workbook"])
    sheet.marks = decimal_marks({cell for _, cells in body for cell in cells if isinstance(cell, str)})
    layout.annotate(sheet)
    drop_footer(sheet)
    if (gaps := np.flatnonzero(np.diff(sheet.rows) > 1)).size:
        sheet.counting_notes.append(
            f"{source}: row {rows[gaps[0]] + 1} has no data and was not counted as a sample. "
            "If it stands for a missed one, write NA in it."
        )
    return sheet
