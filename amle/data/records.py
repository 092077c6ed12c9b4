"""The rows of data in a text file, without the headings, comments and empty lines among them.

pandas could skip those too, but it would not say which, and every message needs a row's number in the file.
A *record* is the text of one row. It is one line, unless a quoted cell holds a line break.
"""

import csv
import re
from dataclasses import dataclass
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from amle.arrays import Ints
from amle.data.cells import clean, is_comment, is_time, is_value
from amle.data.dialect import split
from amle.data.layout import Layout
from amle.errors import DataError

_DATE_AND_CLOCK = re.compile(rb"(\d+[-/.]\d+[-/.]\d+) (\d+:\d[\d:.,+-]*(?: [AP]M)?)")


@dataclass(frozen=True)
class Records:
    """The records as one text, each one's number in the file and count of fields, and the empty rows among them."""

    content: bytes
    rows: Ints
    field_counts: Ints
    blank_rows: list[int]


class _Found(NamedTuple):
    """For each record: the index of its first line, its text, and its count of fields."""

    starts: Ints
    texts: list[bytes]
    field_counts: Ints


def find_records(content: bytes, top_row: int, source: str, layout: Layout) -> Records:
    """The records from the layout's first row of data to the end of `content`, which begins in `top_row`."""
    separator = layout.separator
    first_row = layout.data[0].number
    lines = content.split(b"\n")
    headings = _heading_lines(lines, top_row, layout)
    del lines[: first_row - top_row]
    erased, empty = _erase_headings_and_comments(lines, headings, separator)
    if separator == " ":
        lines = _with_single_spaces(lines, layout)

    # Searching the content first saves joining the lines of most files. Only spaces can have added quotes.
    if (separator == " " or b'"' in content) and b'"' in b"".join(lines):
        found = _quoted_records(lines, source, separator, first_row, len(layout.header.cells))
    else:
        found = _plain_records(lines, empty, separator)
    if not found.texts:
        raise DataError(f"{source} has no rows of data below its header. Export or save it again.")

    rows = found.starts + first_row
    blank_rows = []
    padding = separator.encode() + b' \t"'
    for before_gap in np.flatnonzero(np.diff(rows) > 1):
        next_line = int(found.starts[before_gap]) + found.texts[before_gap].count(b"\n") + 1
        if next_line not in erased and not lines[next_line].strip(padding):
            blank_rows.append(next_line + first_row)
    return Records(b"\n".join(found.texts), rows, found.field_counts, blank_rows)


def _heading_lines(lines: list[bytes], top_row: int, layout: Layout) -> set[bytes]:
    """The lines that a logger writes again when it restarts."""
    # Further down, a row of dashes is a sample with nothing measured.
    headings = {lines[row.number - top_row] for row in (layout.header, *layout.below) if set(row.filled) != {"-"}}
    # A line with an open quote is only part of a heading, and erasing it would unpair the quotes.
    return {line for line in headings if line.count(b'"') % 2 == 0}


def _erase_headings_and_comments(
    lines: list[bytes], headings: set[bytes], separator: str
) -> tuple[set[int], list[int]]:
    """Empty those lines in place. Returns their indices, and the indices of all the lines that are now empty."""
    erased = set()
    empty = []
    padding = separator.encode() + b" \t"
    # Nearly every line of data opens with a digit, so only the few others get a closer look.
    openings = np.array(lines, "S1").view(np.uint8)
    for index in np.flatnonzero((openings < ord("0")) | (openings > ord("9"))).tolist():
        line = lines[index]
        may_be_comment = line.lstrip()[:1] in (b"#", b"`", b"/", b"%")
        if line in headings or (may_be_comment and is_comment(split(line.decode(), separator))):
            lines[index] = b""
            erased.add(index)
        if not lines[index].strip(padding):
            empty.append(index)
    return erased, empty


def _with_single_spaces(lines: list[bytes], layout: Layout) -> list[bytes]:
    """Aligned columns with one space between fields, and quotes round a date and clock time that share a name."""
    lines = [b" ".join(line.split()) for line in lines]
    first_cells = layout.data[0].cells
    if len(first_cells) > len(layout.header.cells) and any(map(is_time, first_cells)):
        lines = [_DATE_AND_CLOCK.sub(rb'"\1 \2"', line) for line in lines]
    return lines


def _plain_records(lines: list[bytes], empty: list[int], separator: str) -> _Found:
    """With no quotes, each line is a record, and counting separators is much faster than parsing it."""
    mark = separator.encode()
    is_filled = np.ones(len(lines), bool)
    is_filled[empty] = False
    starts = np.flatnonzero(is_filled)
    texts = list(compress(lines, is_filled.tolist()))
    return _Found(starts, texts, np.fromiter(map(bytes.count, texts, repeat(mark)), int, len(texts)) + 1)


def _quoted_records(lines: list[bytes], source: str, separator: str, first_row: int, width: int) -> _Found:
    """The records of a file with quotes, which may hide separators and line breaks."""
    # The reader takes in the extra last line only if a quote is still open at the end of the file.
    reader = csv.reader((line.decode() + "\n" for line in [*lines, b""]), delimiter=separator, skipinitialspace=True)
    starts = []
    texts = []
    field_counts = []
    start = 0
    try:
        for cells in reader:
            end = reader.line_num
            spans_lines = end > start + 1
            # A stray quote would swallow whole rows into one remark.
            if spans_lines and (end > len(lines) or any(_holds_row(cell, separator, width) for cell in cells)):
                raise csv.Error
            if "".join(cells).strip():
                starts.append(start)
                texts.append(b"\n".join(lines[start:end]) if spans_lines else lines[start])
                field_counts.append(len(cells))
            start = end
    except csv.Error:
        raise DataError(
            f"{source}, row {first_row + start}: a quotation mark opens a field and is not closed in that row. "
            "Remove it or close it."
        ) from None
    return _Found(np.array(starts, int), texts, np.array(field_counts, int))


def _holds_row(cell: str, separator: str, width: int) -> bool:
    """Whether a later line of a quoted cell looks like a row of the table."""
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(cells) >= width - 1 and any(is_value(clean(text)) for text in cells) for cells in later)
