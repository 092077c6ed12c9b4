"""Which sections of a file hold the model's columns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

from amle.data.names import lookup, timelike
from amle.data.options import Options, option
from amle.data.sheet import Sheet
from amle.data.source import Source
from amle.errors import DataError

# Fewer rows than this under a header are settings or results, unless they have a time.
_FEWEST_ROWS = 3


def source_of(sheets: Sequence[Sheet], options: Options) -> Source:
    """A file's sections as one source, without those that lack a column which the user has named for a role."""
    roles = [header for header in (options.time, options.run, *(options.long or ())) if header is not None]
    suited = list(sheets)
    if len(sheets) > 1:
        suited = [sheet for sheet in sheets if all(lookup(sheet, header) is not None for header in roles)]
    # The stable sort keeps the chief table first, unless it is faulty.
    first, *others = sorted(suited or sheets[:1], key=lambda sheet: sheet.fault is not None)
    if first.fault:
        raise DataError(first.fault)
    return Source(first, options, others=tuple(Source(sheet, options) for sheet in others))


def sections_for(source: Source, names: Sequence[str]) -> list[Source]:
    """The sections to read for these names. Several are merged, as files are, if each has names of its own."""
    if not source.others:
        return [source]
    tables = [source, *(other for other in source.others if _is_series(other.sheet))]
    holding = [(table, held) for table in tables if (held := table.names_held(names))]
    # A table of results may repeat the names, but has no time.
    holding = [(table, held) for table, held in holding if _has_time(table.sheet)] or holding

    left_out = []
    for (one, own), (other, theirs) in permutations(holding, 2):
        is_above_chief = other is source and one.sheet.header_row < source.sheet.header_row
        if own < theirs or (own == theirs and is_above_chief):
            left_out.append(one)
    chosen = [(table, held) for table, held in holding if not any(table is other for other in left_out)]
    for (one, own), (other, theirs) in permutations(chosen, 2):
        if own & theirs:
            raise DataError(
                f"{source.sheet.source}: the tables under rows {one.sheet.header_row} and {other.sheet.header_row} "
                f"both have {min(own & theirs)!r}. Pick one with {option('header_row')}."
            )

    # With no column found, the cause may well be the fault.
    for table in [table for table, _ in chosen] or tables:
        if table.sheet.fault:
            raise DataError(table.sheet.fault)
    notes = [
        f"{source.sheet.source}: the table under row {table.sheet.header_row} also has some of the model's columns, "
        f"and was left out. To read that one, give {option('header_row', table.sheet.header_row)}."
        for table in left_out
    ]
    sections = [table for table, _ in chosen] or [source]
    return [replace(table, sheet=replace(table.sheet, notes=table.sheet.notes + notes)) for table in sections]


def _has_time(sheet: Sheet) -> bool:
    return any(timelike(header) is not None for header in sheet.headers)


def _is_series(sheet: Sheet) -> bool:
    return _has_time(sheet) or len(sheet.rows) >= _FEWEST_ROWS
