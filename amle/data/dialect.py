"""Which character separates the fields of a text file, and the layout that results."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from amle.data import limits
from amle.data.cells import clean, is_comment, is_value
from amle.data.layout import HEAD_ROWS, UNITS_WITHIN_ROWS, Layout, Row, find_layout, no_table
from amle.data.options import Options
from amle.errors import DataError

# Of two that read a file equally well, the earlier wins.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# No text holds a zero byte by now, so splitting on it leaves each row whole.
ONE_COLUMN = "\0"
# Enough for the headings and some rows of the widest table allowed.
_HEAD_BYTES = 1_000_000
# Excel's first line for naming the separator.
_DECLARATION = re.compile(r'"?sep=([\t;,| ])"?[;,\t]*', re.IGNORECASE)


def find_dialect(content: bytes, first_row: int, source: str, options: Options) -> Layout:
    """The layout under the separator that turns the most text into values. `content` begins in `first_row`."""
    if options.header_row:
        top = max(options.header_row - UNITS_WITHIN_ROWS, first_row)
        content = content[line_start(content, top - first_row) :]
        first_row = top
    lines = _head(content, source, first_row)
    # What stands above a header that the user has pointed to must not swallow it.
    for index in range(min((options.header_row or 0) - first_row, len(lines))):
        if lines[index].count('"') % 2:
            lines[index] = ""
    given = options.separator
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        given = given or declared[1]
        lines[0] = ""

    if given:
        separator = given
        layout = _layout(lines, first_row, given, options)
    else:
        separator, layout = _detected(lines, first_row, options)
    if layout is None:
        raise no_table(source, list(rows_of(lines, first_row, separator)), options.header_row)
    limits.check_limit(source, len(layout.header.cells), limits.MAX_COLUMNS, "columns")
    if separator == " ":
        header_line = lines[layout.header.number - first_row]
        layout = _with_spaced_names(layout, header_line)
        below = [_aligned(row, lines[row.number - first_row], layout.header, header_line) for row in layout.below]
        layout = replace(layout, below=below)
    return replace(layout, separator=separator)


def line_start(content: bytes, count: int) -> int:
    """Where the text after so many lines begins."""
    start = 0
    for _ in range(count):
        start = content.find(b"\n", start) + 1
        if start == 0:
            return len(content)
    return start


def split(line: str, separator: str) -> list[str]:
    """The clean cells of one line."""
    return next((row.cells for row in rows_of([line], 1, separator)), [])


def _head(content: bytes, source: str, first_row: int) -> list[str]:
    """The lines in which the header is sought."""
    lines = content[:_HEAD_BYTES].split(b"\n", HEAD_ROWS)
    if len(lines) > HEAD_ROWS or len(content) > _HEAD_BYTES:
        lines.pop()  # It is the unsplit rest, or a line cut short.
    if not lines:
        raise DataError(
            f"{source}, row {first_row}: the row is longer than the limit of {_HEAD_BYTES:,} bytes. "
            "Save the data with one column for each quantity and one row for each time."
        )
    most_marks = max(line.count(mark) for line in lines for mark in (b",", b";", b"\t"))
    # A row with decimal commas has about twice as many marks as columns.
    limits.check_limit(source, most_marks // 2, limits.MAX_COLUMNS, "columns or more")
    return [line.decode() for line in lines]


def _layout(lines: list[str], first_row: int, separator: str, options: Options) -> Layout | None:
    rows = list(rows_of(lines, first_row, separator))
    return find_layout(rows, options.header_row)


def _detected(lines: list[str], first_row: int, options: Options) -> tuple[str, Layout | None]:
    """The best separator and its layout. If none gives a table, the likeliest one, with which to say why."""
    present = [separator for separator in SEPARATORS if any(separator in line for line in lines)]
    layouts = {}
    split_rows = {}
    for separator in present:
        rows = list(rows_of(lines, first_row, separator))
        layout = find_layout(rows, options.header_row)
        if layout is not None and len(layout.header.cells) > 1:
            layouts[separator] = layout
            split_rows[separator] = rows
    # A separator's chief table may be a small section, so all are judged on the same rows: from the highest data on.
    top = min((layout.data[0].number for layout in layouts.values()), default=0)
    scores = {separator: _score(rows, top, separator) for separator, rows in split_rows.items()}
    if any(scores.values()):
        best = max(scores, key=scores.__getitem__)
        return best, layouts[best]
    if layout := _layout(lines, first_row, ONE_COLUMN, options):
        return ONE_COLUMN, layout
    last_lines = "".join(lines[-2:])
    return next((separator for separator in present if separator in last_lines), ONE_COLUMN), None


def _score(rows: list[Row], top: int, separator: str) -> float:
    """How many characters of the data a separator turns into values; none if it splits no row."""
    below = (row for row in rows if row.number >= top and len(row.cells) > 1)
    characters = sum(len(cell) for row in below for cell in row.cells if is_value(cell))
    # Spaces also occur inside dates and remarks, so they must win by a wide margin.
    return characters / 2 if separator == " " else characters


def rows_of(lines: Iterable[str], first_row: int, separator: str) -> Iterator[Row]:
    """The lines as rows of clean cells. A quoted cell may span lines."""
    if separator == " ":
        lines = (" ".join(re.split(r"[ \t]+", line.strip())) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = first_row
    try:
        for fields in reader:
            cells = [clean(field) for field in fields]
            yield Row(number, _rejoined(cells) if separator == " " else cells)
            number = first_row + reader.line_num
    except csv.Error:
        return  # An unclosed quote: the sample ends here, and reading the whole file reports it.


def _rejoined(cells: list[str]) -> list[str]:
    """Undo what splitting on spaces does to `# time` and to `T [K]`."""
    if len(cells) > 1 and cells[0] in ("#", "%"):
        cells = [f"{cells[0]} {cells[1]}", *cells[2:]]
    joined: list[str] = []
    for cell in cells:
        last = joined[-1] if joined else ""
        inside_unit = last.count("[") > last.count("]") or last.count("(") > last.count(")")
        opens_unit = cell.startswith(("[", "(")) and last[-1:].isalnum() and not is_value(last)
        if inside_unit or opens_unit:
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _aligned(row: Row, line: str, header: Row, header_line: str) -> Row:
    """In aligned columns, a row of units has nothing under a name with no unit, so each goes to the nearest name."""
    if len(row.cells) >= len(header.cells) or "  " not in line or is_comment(row.cells):
        return row
    names = _middles(header, header_line)
    columns = [min(range(len(names)), key=lambda column: abs(names[column] - at)) for at in _middles(row, line)]
    if len(set(columns)) < len(columns):
        return row
    placed = dict(zip(columns, row.cells))
    return Row(row.number, [placed.get(column, "") for column in range(len(names))])


def _middles(row: Row, line: str) -> list[float]:
    """Where in its line the middle of each cell is."""
    middles = []
    end = 0
    for cell in row.cells:
        end = max(line.find(cell, end), end) + len(cell)
        middles.append(end - len(cell) / 2)
    return middles


def _with_spaced_names(layout: Layout, header_line: str) -> Layout:
    """In aligned columns, names that hold a space are set apart by two or more."""
    names = re.split(r"\s{2,}|\t", clean(header_line))
    width = max(len(row.cells) for row in layout.data)
    if len(layout.header.cells) > width and len(names) == width:
        return replace(layout, header=Row(layout.header.number, names))
    return layout
