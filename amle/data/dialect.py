"""Which character separates the fields of a text file, and the layout that results."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

from amle.data import limits
from amle.data.cells import clean, is_value
from amle.data.layout import HEAD_ROWS, Layout, Row, find_layout, no_table
from amle.data.options import Options
from amle.errors import DataError

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# No text holds a zero byte by now, so splitting on it leaves each row whole.
ONE_COLUMN = "\0"
# Enough for the headings and some rows of the widest table allowed.
_HEAD_BYTES = 1_000_000
_DECLARED = re.compile(r'"?sep=([\t;,| ])"?[;,\t]*', re.IGNORECASE)


def find_dialect(content: bytes, source: str, options: Options) -> tuple[str, Layout]:
    """The separator that turns the most text into values under a header, and that layout."""
    first = options.header_row or 1
    lines = _head(content, source, first)
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    if declared:
        lines[0] = ""
    given = options.separator or (declared[1] if declared else None)
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]
    tried = []
    for separator in [given] if given else present:
        rows = list(_rows(lines, first, separator))
        layout = find_layout(rows, options.header_row)
        if layout is not None and (given or len(layout.header.cells) > 1):
            score = sum(len(cell) for row in layout.data for cell in row.cells if is_value(cell))
            score *= any(len(row.cells) > 1 for row in layout.data)
            # Spaces also occur inside dates and remarks, so they must win by a wide margin.
            tried.append((score / 2 if separator == " " else score, separator, layout))
    if tried and (given or max(score for score, _, _ in tried) > 0):
        _, separator, layout = max(tried, key=lambda entry: entry[0])
        limits.check_limit(source, len(layout.header.cells), limits.MAX_COLUMNS, "columns")
        return separator, _with_spaced_names(layout, lines, first) if separator == " " else layout
    layout = None if given else find_layout(list(_rows(lines, first, ONE_COLUMN)), options.header_row)
    if layout is None:
        likely = given or next((mark for mark in present if mark in "".join(lines[-2:])), ONE_COLUMN)
        raise no_table(source, list(_rows(lines, first, likely)), options.header_row)
    return ONE_COLUMN, layout


def split(line: str, separator: str) -> list[str]:
    """The clean cells of one line."""
    return next((row.cells for row in _rows([line], 1, separator)), [])


def _head(content: bytes, source: str, first: int) -> list[str]:
    start = 0
    for _ in range(first - 1):
        start = content.find(b"\n", start) + 1
        if start == 0:
            return []
    lines = content[start : start + _HEAD_BYTES].split(b"\n", HEAD_ROWS)
    if len(lines) > HEAD_ROWS or len(content) > start + _HEAD_BYTES:
        lines.pop()
    if not lines:
        raise DataError(
            f"{source}, row {first}: the row is longer than the limit of {_HEAD_BYTES:,} bytes. "
            "Save the data with one column for each quantity and one row for each time."
        )
    widest = max(line.count(mark) for line in lines for mark in (b",", b";", b"\t"))
    # A row with decimal commas has about twice as many marks as columns.
    limits.check_limit(source, widest // 2, limits.MAX_COLUMNS, "columns or more")
    return [line.decode() for line in lines]


def _rows(lines: list[str], first: int, separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [" ".join(re.split(r"[ \t]+", line.strip())) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for fields in reader:
            cells = [clean(field) for field in fields]
            yield Row(number, _rejoined(cells) if separator == " " else cells)
            number = first + reader.line_num
    except csv.Error:
        return  # An unclosed quote: the sample ends here, and reading the whole file reports it.


def _rejoined(cells: list[str]) -> list[str]:
    """Undo what splitting on spaces does to `# time` and to `T [K]`."""
    if cells[:1] in (["#"], ["%"]) and len(cells) > 1:
        cells = [f"{cells[0]} {cells[1]}", *cells[2:]]
    joined: list[str] = []
    for cell in cells:
        last = joined[-1] if joined else ""
        unclosed = last.count("[") > last.count("]") or last.count("(") > last.count(")")
        if unclosed or (cell.startswith(("[", "(")) and last[-1:].isalnum() and not is_value(last)):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _with_spaced_names(layout: Layout, lines: list[str], first: int) -> Layout:
    """In aligned columns, names that hold a space are set apart by two or more."""
    names = re.split(r"\s{2,}|\t", clean(lines[layout.header.number - first]))
    if len(layout.header.cells) > len(names) == max(len(row.cells) for row in layout.data):
        return replace(layout, header=Row(layout.header.number, names))
    return layout
