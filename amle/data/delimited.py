"""A text file read into Sheets."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from amle.data import limits, ragged
from amle.data.cells import proven_marks
from amle.data.decoding import Text, decode
from amle.data.dialect import ONE_COLUMN, SEPARATORS, find_dialect, line_start, rows_of
from amle.data.footer import drop_footer
from amle.data.layout import Layout, Row
from amle.data.names import run_column
from amle.data.numerals import missing_texts
from amle.data.options import Options
from amle.data.records import Records, find_records
from amle.data.sections import read_sections
from amle.data.sheet import Sheet, distinct
from amle.errors import DataError

_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
# Before version 3.1, pandas' default parser could be wrong in the last digit.
_EXACT = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}
# So many distinct cells of a column are searched for a decimal mark when the first rows show none.
_EVIDENCE_CELLS = 10_000
# A block of this size stays in the processor's cache while it is searched.
_BLOCK_BYTES = 1 << 18
# pandas cannot split on a zero byte, so a single column is split on another character that text does not hold.
_UNIT_SEPARATOR = "\x1f"


def read_text(raw: bytes, source: str, options: Options) -> list[Sheet]:
    """The tables in a CSV, TSV or space-separated file, the chief one first."""
    return read_sections(_Lines(decode(raw, source, options.encoding), 1, source, options), options.header_row)


@dataclass(frozen=True)
class _Lines:
    """A `sections.Page` of text."""

    text: Text
    first_row: int
    source: str
    options: Options

    def layout(self) -> Layout:
        layout = find_dialect(self.text.content, self.first_row, self.source, self.options)
        _check_size(self.text.content, self.source, layout.separator, layout)
        return layout

    def suspects(self, layout: Layout, key: int) -> Iterator[Iterator[Row]]:
        content = self.text.content
        number = layout.data[0].number
        position = line_start(content, number - self.first_row)
        for line_end in _ends_before_words(content, position, key, layout.separator):
            above = content.rfind(b"\n", 0, line_end) + 1
            number += content.count(b"\n", position, above)
            position = above
            stream = io.BytesIO(content)  # It shares the bytes, and reads no further than it is asked to.
            stream.seek(above)
            # Line by line, since the one above may be the end of a quoted cell.
            lines = enumerate((line.decode().rstrip("\n") for line in stream), number)
            yield (row for at, line in lines for row in rows_of([line], at, layout.separator))

    def before(self, row: int) -> Self:
        content = self.text.content[: line_start(self.text.content, row - self.first_row)]
        return replace(self, text=replace(self.text, content=content))

    def onwards(self, row: int) -> Self:
        content = self.text.content[line_start(self.text.content, row - self.first_row) :]
        return replace(self, text=replace(self.text, content=content), first_row=row)

    def empty_sheet(self, layout: Layout) -> Sheet:
        return layout.empty_sheet(self.source)

    def fill(self, sheet: Sheet, layout: Layout) -> None:
        records = find_records(self.text.content, self.first_row, self.source, layout)
        limits.check_shape(self.source, len(records.rows), int(records.field_counts.max()))
        _fill(sheet, records, self.text, layout, self.options)


def _ends_before_words(content: bytes, start: int, field: int, separator: str) -> Iterator[int]:
    """Where `_words_in_field` matches. In a long log NumPy first rules out the rows that have a digit there."""
    pattern = _words_in_field(field, separator)
    if separator == " ":
        yield from (match.start() for match in pattern.finditer(content, start))
        return
    while start < len(content):
        stop = content.find(b"\n", start + _BLOCK_BYTES)
        stop = len(content) if stop < 0 else stop
        block = np.frombuffer(content, np.uint8, stop - start, start)
        line_ends = np.flatnonzero(block == ord("\n"))
        before_field = line_ends
        if field:
            marks = np.append(np.flatnonzero(block == ord(separator)), len(block))
            before_field = marks.take(np.searchsorted(marks, line_ends) + field - 1, mode="clip")
        opening = block.take(before_field + 1, mode="clip")
        in_its_row = before_field + 1 < np.append(line_ends[1:], len(block))
        has_digit = in_its_row & (opening >= ord("0")) & (opening <= ord("9"))
        is_numbered_title = block.take(before_field + 2, mode="clip") == ord(")")
        suspects = line_ends[~has_digit | is_numbered_title] + start
        yield from (line_end for line_end in suspects.tolist() if pattern.match(content, line_end))
        start = stop


def _words_in_field(field: int, separator: str) -> re.Pattern[bytes]:
    """Matches the line end before a row that has no number in this field, but words there or in its first cell."""
    mark = " \t" if separator == " " else re.escape(separator)
    if separator == " ":
        to_field = rf'(?:[ \t]*+\S++){{{field}}}[ \t"]*+'
    else:
        to_field = rf'(?:[^{mark}\n]*+{mark}){{{field}}}[ "]*+'
    number = r"[-+]?\.?\d++(?!\))"  # `2) Second scan` is a title, though it opens with a digit.
    words_in_field = rf"{to_field}[^{mark}\n#]"
    words_first = rf'[{mark} "]*+[^\d\n#]'
    return re.compile(rf"\n(?!{to_field}{number})(?={words_in_field}|{words_first})".encode())


def _fill(sheet: Sheet, records: Records, text: Text, layout: Layout, options: Options) -> None:
    separator = layout.separator
    sheet.rows = records.rows
    sheet.separator = separator
    sheet.code_page_assumed = text.assumed
    sheet.decimal_marks = proven_marks({cell for row in layout.data for cell in row.cells})
    sheet.cells = _columns(sheet, records, separator, options)
    if not sheet.decimal_marks:
        sheet.decimal_marks = _marks_further_down(sheet)

    sheet.facts += _dialect_facts(text, separator, _marks_in_force(sheet, options))
    layout.annotate(sheet)
    if records.blank_rows:
        sheet.counting_notes.append(
            f"{sheet.source}: row {records.blank_rows[0]} is empty and was not counted as a sample. "
            "If it stands for a missed one, write NA in it."
        )
    # The footer goes first, since its rows may have any number of fields.
    drop_footer(sheet)
    field_counts = records.field_counts[: len(sheet.rows)]
    ragged.place_extra_fields(sheet, field_counts)
    ragged.check_short_rows(sheet, field_counts)


def _check_size(content: bytes, source: str, separator: str, layout: Layout) -> None:
    """Refuse a table that is too large by counting bytes, before its lines take up memory."""
    limits.check_shape(source, content.count(b"\n") - 1, len(layout.header.cells))
    # Spaces also pad aligned columns, so their count says little. A small file cannot hold too many of anything.
    if separator != " " and len(content) > limits.MAX_CELLS:
        limits.check_limit(source, content.count(separator.encode()), limits.MAX_CELLS, "cells")


def _marks_in_force(sheet: Sheet, options: Options) -> set[str]:
    return {options.decimal} if options.decimal else sheet.decimal_marks


def _columns(sheet: Sheet, records: Records, separator: str, options: Options) -> list[Any]:
    """Plain numbers are parsed at once when the decimal mark is beyond doubt; the rest stays text for `numerals`."""
    marks = _marks_in_force(sheet, options)
    # The labels of runs stay text, or 1.1 and 1.10 would be one run.
    runs = run_column(sheet, options)
    as_text = {} if runs is None else {runs: object}
    absent = {form for text in missing_texts(options) for form in (text, text.upper(), text.title())}
    absent.discard("Na")  # Among labels it is sodium. Among numbers, `numerals` still takes it for missing.
    width = int(records.field_counts.max())
    try:
        frame = pd.read_csv(
            io.BytesIO(records.content),
            sep=_UNIT_SEPARATOR if separator == ONE_COLUMN else separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=as_text if _can_parse_at_once(marks, separator, records.content) else object,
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
    if len(frame) != len(records.rows):
        raise DataError(f"{sheet.source} has quotation marks that do not pair up. Remove them.")
    columns = [frame[column].to_numpy() for column in frame]
    # The header may name columns that no row reaches.
    return columns + [np.full(len(frame), np.nan) for _ in range(width, len(sheet.headers))]


def _can_parse_at_once(marks: set[str], separator: str, content: bytes) -> bool:
    """Whether pandas is safe from taking `1.234` for a fraction where it may be a thousand and more."""
    if separator == ",":  # Between commas the mark is a point, unless the file shows otherwise.
        return marks != {","}
    return len(marks) == 1 or b"." not in content


def _marks_further_down(sheet: Sheet) -> set[str]:
    """The decimal marks proven in the columns that are still text."""
    marks = set()
    for cells in sheet.cells:
        if cells.dtype == object:
            _, uniques = distinct(cells)
            marks |= proven_marks(uniques[:_EVIDENCE_CELLS])
    return marks


def _dialect_facts(text: Text, separator: str, marks: set[str]) -> list[str]:
    facts = [
        f"{text.encoding} (assumed) text" if text.assumed else f"{text.encoding} text",
        "one column" if separator == ONE_COLUMN else f"separated by {SEPARATORS.get(separator, separator)}",
    ]
    if "." in marks:
        facts.append("decimal point")
    if "," in marks:
        facts.append("decimal comma")
    return facts
