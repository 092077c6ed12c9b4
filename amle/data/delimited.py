"""A text file read into a Sheet."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Ints
from amle.data import limits
from amle.data.cells import clean, decimal_marks, is_comment, is_time, is_value, is_words
from amle.data.decoding import decode
from amle.data.dialect import ONE_COLUMN, SEPARATORS, find_dialect, split
from amle.data.layout import Layout, drop_footer
from amle.data.names import require
from amle.data.numerals import missing_texts
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct
from amle.errors import DataError

# Before version 3.1, pandas' default parser could be wrong in the last digit.
_EXACT = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
# So many distinct cells of a column are searched for a decimal mark when the first rows show none.
_EVIDENCE_CELLS = 10_000
_DATE_AND_CLOCK = re.compile(rb"(\d+[-/.]\d+[-/.]\d+) (\d+:\d[\d:.,+-]*(?: [AP]M)?)")


@dataclass(frozen=True)
class _Body:
    """The data rows alone, with each one's number in the file and count of fields."""

    content: bytes
    rows: Ints
    fields: Ints
    blank_rows: list[int]


def read_text(raw: bytes, source: str, options: Options) -> Sheet:
    """The table in a CSV, TSV or space-separated file."""
    text = decode(raw, source, options.encoding)
    count = text.content.count(b"\n")
    separator, layout = find_dialect(text.content, source, options)
    limits.check_shape(source, count - 1, len(layout.header.cells))
    if separator != " ":
        limits.check_limit(source, text.content.count(separator.encode()), limits.MAX_CELLS, "cells")
    body = _body(text.content, source, separator, layout)
    limits.check_shape(source, len(body.rows), int(body.fields.max()))

    sheet = Sheet(source, layout.names(), layout.units(), [], body.rows)
    sheet.separator, sheet.code_page_assumed = separator, text.assumed
    sheet.marks = decimal_marks({cell for row in layout.data for cell in row.cells})
    sheet.cells = _columns(sheet, body, separator, options)
    if not sheet.marks:
        for cells in sheet.cells:
            sheet.marks |= decimal_marks(distinct(cells)[1][:_EVIDENCE_CELLS] if cells.dtype == object else ())

    marks = [options.decimal] if options.decimal else sorted(sheet.marks, reverse=True)
    sheet.facts += [
        f"{text.encoding}{' (assumed)' * text.assumed} text",
        "one column" if separator == ONE_COLUMN else f"separated by {SEPARATORS.get(separator, separator)}",
        *("decimal point" if mark == "." else "decimal comma" for mark in marks),
    ]
    layout.annotate(sheet)
    if body.blank_rows:
        sheet.counting_notes.append(
            f"{source}: row {body.blank_rows[0]} is empty and was not counted as a sample. "
            "If it stands for a missed one, write NA in it."
        )
    drop_footer(sheet)
    fields = body.fields[: len(sheet.rows)]
    _place_extra_fields(sheet, fields)
    _check_short_rows(sheet, fields)
    return sheet


def _body(content: bytes, source: str, separator: str, layout: Layout) -> _Body:
    first = layout.data[0].number
    lines = content.split(b"\n")
    headings = {lines[row.number - 1] for row in (layout.header, *layout.below) if set(row.filled) != {"-"}}
    headings = {line for line in headings if not line.count(b'"') % 2}
    del lines[: first - 1]
    mark, skipped, empty = separator.encode(), set(), []
    padding = mark + b" \t"
    for place in [place for place, line in enumerate(lines) if not line[:1].isdigit()]:
        line = lines[place]
        opens_comment = line.lstrip()[:1] in (b"#", b"`", b"/", b"%")
        # A logger that restarts writes its headings again.
        if line in headings or (opens_comment and is_comment(split(line.decode(), separator))):
            lines[place] = b""
            skipped.add(place)
        if not lines[place].strip(padding):
            empty.append(place)
    if separator == " ":
        lines = [b" ".join(line.split()) for line in lines]
        if len(layout.data[0].cells) > len(layout.header.cells) and any(map(is_time, layout.data[0].cells)):
            lines = [_DATE_AND_CLOCK.sub(rb'"\1 \2"', line) for line in lines]

    if (separator == " " or b'"' in content) and b'"' in b"".join(lines):
        places, records, fields = _quoted_records(lines, source, separator, first, len(layout.header.cells))
    else:
        places = np.delete(np.arange(len(lines)), empty).tolist()
        records = [lines[place] for place in places]
        fields = [line.count(mark) + 1 for line in records]
    if not places:
        raise DataError(f"{source} has no rows of data below its header. Export or save it again.")
    rows = np.array(places) + first
    after = (places[gap] + records[gap].count(b"\n") + 1 for gap in np.flatnonzero(np.diff(rows) > 1))
    blank = [place + first for place in after if place not in skipped and not lines[place].strip(mark + b' \t"')]
    return _Body(b"\n".join(records), rows, np.array(fields), blank)


def _quoted_records(
    lines: list[bytes], source: str, separator: str, first: int, width: int
) -> tuple[list[int], list[bytes], list[int]]:
    """The first line, the text and the count of fields of each record, which may span lines."""
    reader = csv.reader((line.decode() + "\n" for line in [*lines, b""]), delimiter=separator, skipinitialspace=True)
    places, records, fields, place = [], [], [], 0
    unclosed = "a quotation mark opens a field and is not closed in that row. Remove it or close it."
    try:
        for cells in reader:
            end = reader.line_num
            # A stray quote would swallow whole rows into one remark.
            spans = end > place + 1
            if spans and (end > len(lines) or any(_holds_row(cell, separator, width) for cell in cells)):
                raise csv.Error
            if "".join(cells).strip():
                places.append(place)
                records.append(b"\n".join(lines[place:end]) if spans else lines[place])
                fields.append(len(cells))
            place = end
    except csv.Error:
        raise DataError(f"{source}, row {first + place}: {unclosed}") from None
    return places, records, fields


def _holds_row(cell: str, separator: str, width: int) -> bool:
    """Whether a later line of a quoted cell looks like a row of the table."""
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(cells) >= width - 1 and any(is_value(clean(text)) for text in cells) for cells in later)


def _columns(sheet: Sheet, body: _Body, separator: str, options: Options) -> list[Any]:
    """Plain numbers are parsed at once when the decimal mark is beyond doubt; the rest stays text."""
    marks = {options.decimal} if options.decimal else sheet.marks
    settled = marks != {","} if separator == "," else len(marks) == 1 or b"." not in body.content
    labels = {} if options.run is None else {require(sheet, options.run, "the runs"): object}
    absent = {form for text in missing_texts(options) for form in (text, text.upper(), text.title())}
    width = int(body.fields.max())
    try:
        frame = pd.read_csv(
            io.BytesIO(body.content),
            sep="\x1f" if separator == ONE_COLUMN else separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=labels if settled else object,
            decimal="," if marks == {","} and separator != "," else ".",
            na_values=[*absent, "NaN"],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
    except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
        raise DataError(f"{sheet.source} cannot be read as a table ({str(error).strip()}). Save it again.") from None
    if len(frame) != len(body.rows):
        raise DataError(f"{sheet.source} has quotation marks that do not pair up. Remove them.")
    cells = [frame[column].to_numpy() for column in frame]
    return cells + [np.full(len(frame), np.nan) for _ in range(len(sheet.headers) - width)]


def _is_filled(cells: Any) -> Any:
    if cells.dtype != object:
        return ~np.isnan(cells)
    places, found = distinct(cells)
    return np.array([bool(str(cell).strip()) for cell in found] + [False])[places]


def _place_extra_fields(sheet: Sheet, fields: Ints) -> None:
    """Settle what fields beyond the header's last belong to, or refuse to guess."""
    width = len(sheet.headers)
    if len(sheet.cells) == width:
        return
    filled = [_is_filled(cells) for cells in sheet.cells]
    reach = max((column + 1 for column, mask in enumerate(filled) if mask.any()), default=0)
    empty = [column for column in range(reach) if not filled[column].any()]
    if reach > width and len(empty) == reach - width and (fields >= reach).all():
        kept = [column for column in range(reach) if column not in empty]
        for column, field in enumerate(kept):
            if column != field:
                sheet.column_notes[column] = (
                    f"{sheet.source}: the rows have {reach} fields but the header has {width}. "
                    f"Field {empty[0] + 1} is empty in every row and was skipped, so {sheet.label(column)} "
                    f"was read from field {field + 1}. Check that this is right."
                )
        sheet.facts.append(f"empty field {', '.join(str(column + 1) for column in empty)} skipped")
        sheet.cells = [sheet.cells[column] for column in kept]
        return
    for index in np.flatnonzero(np.any(filled[width:], axis=0)):
        # A closing remark that holds the separator spills over harmlessly.
        tail = [cells[index] for cells in sheet.cells[width - 1 : fields[index]]]
        if not (isinstance(tail[0], str) and is_words(clean(tail[0]))):
            raise DataError(
                f"{sheet.source}, row {sheet.rows[index]} has {fields[index]} fields but the header has "
                f"{width}, so its values cannot be placed. Name every column, and put quotes round any "
                f"number or text that holds the separator. If that is not {sheet.separator!r}, give "
                f"{option('separator')}."
            )
    del sheet.cells[width:]


def _check_short_rows(sheet: Sheet, fields: Ints) -> None:
    named = max((column + 1 for column, header in enumerate(sheet.headers) if header), default=0)
    short = np.flatnonzero(fields < named)
    if not short.size:
        return
    problem = f"{sheet.source}, row {sheet.rows[short[0]]} has {fields[short[0]]} fields but the header has {named}"
    if sheet.separator == " ":
        raise DataError(f"{problem}, and spaces do not show which is missing. Write NA in each empty cell.")
    sheet.notes.append(
        f"{problem} ({short.size} such row(s) in all). The last columns were taken to be the empty ones."
    )
