"""Which column a name means."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache

from amle.data.decoding import as_if_western
from amle.data.options import option
from amle.data.sheet import Sheet
from amle.data.units import length_of, split_unit
from amle.errors import DataError, suggest


class Timelike(IntEnum):
    """How a header names time, from the surest to the least sure."""

    TIME = 0
    SYMBOL = 1
    STAMP = 2
    OTHER = 3


_TIME = "time|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間"
_ELAPSED = re.compile(rf"(?:elapsed|run|process|batch|reaction|rel|relative)(?:{_TIME})|timeelapsed|elapsed|laufzeit")
_STAMP = re.compile(
    rf".*(?:date?time|timedate|timestamp)(?:utc|local)?|(?:date|datum)(?:and|und)?(?:{_TIME}|uhrzeit)?|ts|fecha"
    rf"|zeitstempel|zeitpunkt|uhrzeit|clock|clocktime|timeofday|(?:local|utc)time|time(?:local|utc)|heure|hora"
)
_OTHER = re.compile(r"age|duration|dauer|times|sampletime|samplingtime|jahr")
_SUFFIXED = re.compile(r"(.+?)[ _.]+(?:in[ _])?(\w+)\.?")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without the differences of case and spacing."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


@lru_cache(maxsize=4096)
def time_header(header: str) -> tuple[Timelike | None, str | None]:
    """Whether a header names time, and the unit that it gives: `Time [s]`, `time_min`, `hours`."""
    name, unit = split_unit(header)
    found = _SUFFIXED.fullmatch(name) if unit is None and len(name) < 100 else None
    if found and length_of(found[2]) and time_header(found[1])[0] is not None:
        name, unit = found[1], found[2]
    word = re.sub(r"[-/.&+:]", "", fold(name))
    if re.fullmatch(_TIME, word) or _ELAPSED.fullmatch(word):
        return Timelike.TIME, unit
    if (name == "t" and unit is None) or (word == "t" and length_of(unit)):
        return Timelike.SYMBOL, unit
    if _STAMP.fullmatch(word) and (word != "ts" or name == "ts"):
        return Timelike.STAMP, unit
    if unit is None and len(word) > 2 and length_of(word):
        return Timelike.OTHER, word
    return (Timelike.OTHER if _OTHER.fullmatch(word) else None), unit


def names_elapsed_time(header: str) -> bool:
    """Whether a header says that `01:30:00` is a duration and not the time of day."""
    word = fold(split_unit(header)[0])
    return bool(_ELAPSED.fullmatch(word)) or word in ("age", "duration", "dauer")


def lookup(sheet: Sheet, header: str) -> int | None:
    """The column that the user has named by its header, with or without its unit."""
    wanted = " ".join(header.split())
    columns = range(len(sheet.headers))
    found = [column for column in columns if sheet.headers[column] == wanted]
    return _only(sheet, header, found or _same(sheet, wanted, columns) or _alike(sheet, wanted, columns))


def require(sheet: Sheet, header: str, role: str) -> int:
    """The column named for a role, which must exist."""
    column = lookup(sheet, header)
    if column is None:
        raise absent([sheet], header, role)
    return column


def absent(sheets: Sequence[Sheet], header: str, role: str) -> DataError:
    """The error for a header that none of the sheets has."""
    known = [name for sheet in sheets for name in sheet.headers if name]
    hint = f" If the names look garbled, give {option('encoding')}." * any(s.code_page_assumed for s in sheets)
    sources = " or ".join(sheet.source for sheet in sheets)
    return DataError(f"There is no column {header!r} for {role} in {sources}. {suggest(header, known)}{hint}")


def match_surely(sheet: Sheet, names: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int]:
    """The columns that the user assigned to names, and those that spell a name exactly."""
    assigned = {name: lookup(sheet, renamed[name]) for name in names if name in renamed}
    found = {name: column for name, column in assigned.items() if column is not None}
    free = [column for column in range(len(sheet.headers)) if column not in found.values()]
    whole = [column for column in free if sheet.headers[column] not in names]
    for name in names:
        if name not in renamed:
            exact = [column for column in free if sheet.headers[column] == name]
            column = _only(sheet, name, sorted(exact + _same(sheet, name, whole)))
            if column is not None:
                found[name] = column
    return found


def match_loosely(sheet: Sheet, names: Sequence[str], taken: Collection[int]) -> dict[str, int]:
    """The columns, of those not taken, that differ from a name only in case or spacing."""
    free = [column for column in range(len(sheet.headers)) if column not in taken]
    owners: dict[int, str] = {}
    for name in names:
        column = _only(sheet, name, _alike(sheet, name, free))
        if column in owners:
            raise DataError(
                f"{sheet.source}: {sheet.label(column)} could be {owners[column]!r} or {name!r}. "
                f"Say which with {option('columns')}."
            )
        if column is not None:
            owners[column] = name
    return {name: column for column, name in owners.items()}


def _same(sheet: Sheet, name: str, columns: Sequence[int]) -> list[int]:
    return [column for column in columns if split_unit(sheet.headers[column])[0] == name]


def _alike(sheet: Sheet, name: str, columns: Sequence[int]) -> list[int]:
    spellings = {fold(name)}
    if sheet.code_page_assumed and not name.isascii():
        for code_page in ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949"):
            with suppress(UnicodeError):
                spellings.add(fold(as_if_western(name.encode(code_page))))
    headers = [(column, sheet.headers[column]) for column in columns]
    return [c for c, text in headers if text and spellings & {fold(text), fold(split_unit(text)[0])}]


def _only(sheet: Sheet, name: str, columns: list[int]) -> int | None:
    if len(columns) > 1:
        first, second = (f"{sheet.headers[column]!r} (column {column + 1})" for column in columns[:2])
        same = sheet.headers[columns[0]] == sheet.headers[columns[1]]
        remedy = "Rename one of them." if same else f"Pick one by its full header with {option('columns')}."
        raise DataError(f"{sheet.source}: both {first} and {second} match {name!r}. {remedy}")
    return columns[0] if columns else None
