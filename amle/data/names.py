"""Which column a name means, and which headers are names for time."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache

from amle.data.cells import single_spaced
from amle.data.decoding import as_if_western
from amle.data.options import Options, option
from amle.data.sheet import Sheet
from amle.data.units import bare_name, microseconds_in, split_unit
from amle.errors import DataError, suggest


class Timelike(IntEnum):
    """How a header names time, from the surest to the least sure."""

    TIME = 0  # Time, Zeit, elapsed
    SYMBOL = 1  # t
    STAMP = 2  # Date, Timestamp
    OTHER = 3  # age, hours


_TIME = "time|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間"
_ELAPSED = re.compile(rf"(?:elapsed|run|process|batch|reaction|rel|relative)(?:{_TIME})|timeelapsed|elapsed|laufzeit")
_OF_DAY = re.compile(r"uhrzeit|clock(?:time)?|timeofday|(?:local|utc)time|time(?:local|utc)|heure|hora")
_STAMP = re.compile(
    rf".*(?:date?time|timedate|timestamp)(?:utc|local)?|(?:date|datum)(?:and|und)?(?:{_TIME}|uhrzeit)?|ts|fecha"
    rf"|zeitstempel|zeitpunkt|{_OF_DAY.pattern}"
)
_OTHER = re.compile(r"age|duration|dauer|times|sampletime|samplingtime|jahr")
# Headers whose unit is fixed by the program that writes them: LabVIEW's is in seconds.
_IMPLIED_UNITS = {"X_Value": "s"}
_SUFFIXED = re.compile(r"(.+?)[ _.]+(?:in[ _])?(\w+)\.?")  # time_min, time in h
# No name for time is longer, and `_SUFFIXED` is slow on pages of text.
_LONGEST = 100
# Those in which Windows and old Macs save other alphabets.
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without the differences of case and spacing."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def spellings(header: str) -> set[str]:
    """A header with and without its unit, folded. Two that share neither cannot name the same thing."""
    return {fold(header), fold(bare_name(header))}


def timelike(header: str) -> Timelike | None:
    """How a header names time, or None if it does not."""
    return _time_header(header)[0]


def unit_in_time_header(header: str) -> str | None:
    """The unit in `Time [s]`, `time_min` or `hours`."""
    return _time_header(header)[1]


def names_elapsed_time(header: str) -> bool:
    """Whether a header says that `01:30:00` is a duration and not the time of day."""
    word = fold(bare_name(header))
    return bool(_ELAPSED.fullmatch(word)) or word in ("age", "duration", "dauer")


def names_time_of_day(header: str) -> bool:
    """Whether a header says that `01:30:00` is the time of day and not a duration."""
    return bool(_OF_DAY.fullmatch(fold(bare_name(header))))


@lru_cache(maxsize=4096)
def _time_header(header: str) -> tuple[Timelike | None, str | None]:
    name, unit = split_unit(header)
    if name in _IMPLIED_UNITS:
        return Timelike.OTHER, unit or _IMPLIED_UNITS[name]
    suffixed = _SUFFIXED.fullmatch(name) if unit is None and len(name) < _LONGEST else None
    if suffixed and microseconds_in(suffixed[2]) and timelike(suffixed[1]) is not None:
        name, unit = suffixed.groups()
    word = re.sub(r"[-/.&+:]", "", fold(name))
    if re.fullmatch(_TIME, word) or _ELAPSED.fullmatch(word):
        return Timelike.TIME, unit
    # T and t [°C] are temperatures, but T [min] is time.
    if (name == "t" and unit is None) or (word == "t" and microseconds_in(unit)):
        return Timelike.SYMBOL, unit
    # Likewise Ts is a temperature, but ts is a time stamp.
    if _STAMP.fullmatch(word) and (word != "ts" or name == "ts"):
        return Timelike.STAMP, unit
    # A unit may stand for time, as "hours" does, but h and d are more often a level and a diameter.
    if unit is None and len(word) > 2 and microseconds_in(word):
        return Timelike.OTHER, word
    if _OTHER.fullmatch(word):
        return Timelike.OTHER, unit
    return None, unit


def lookup(sheet: Sheet, header: str) -> int | None:
    """The column that the user has named by its header: in full, else without its unit, else in any case."""
    wanted = single_spaced(header)
    columns = range(len(sheet.headers))
    found = _in_full(sheet, wanted, columns) or _but_for_unit(sheet, wanted, columns) or _alike(sheet, wanted, columns)
    return _only(sheet, header, found)


def require(sheet: Sheet, header: str, role: str) -> int:
    """The column named for a role, which must exist."""
    column = lookup(sheet, header)
    if column is None:
        raise no_column([sheet], header, role)
    return column


def run_column(sheet: Sheet, options: Options) -> int | None:
    """The column whose labels split the rows into runs, if the user named one."""
    return None if options.run is None else require(sheet, options.run, "the runs")


def no_column(sheets: Sequence[Sheet], header: str, role: str) -> DataError:
    """The error for a header that none of the sheets has."""
    known = [name for sheet in sheets for name in sheet.headers if name]
    sources = " or ".join(sheet.source for sheet in sheets)
    message = f"There is no column {header!r} for {role} in {sources}. {suggest(header, known)}"
    if any(sheet.code_page_assumed for sheet in sheets):
        message += f" If the names look garbled, give {option('encoding')}."
    return DataError(message)


def assigned_columns(sheet: Sheet, renamed: Mapping[str, str]) -> dict[str, int]:
    """The column of each name in the user's {name: header}. A header that is absent may be in a merged file."""
    columns = {name: lookup(sheet, header) for name, header in renamed.items()}
    return {name: column for name, column in columns.items() if column is not None}


def match_exactly(sheet: Sheet, names: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int]:
    """The columns that the user assigned to names, and those that spell a name exactly, with or without a unit."""
    matched = assigned_columns(sheet, {name: renamed[name] for name in names if name in renamed})
    free = [column for column in range(len(sheet.headers)) if column not in matched.values()]
    # If the model has both `c(A)` and `c`, the header `c(A)` is not `c` in the unit A.
    unclaimed = [column for column in free if sheet.headers[column] not in names]
    for name in names:
        if name not in renamed:
            candidates = _in_full(sheet, name, free) + _but_for_unit(sheet, name, unclaimed)
            column = _only(sheet, name, sorted(candidates))
            if column is not None:
                matched[name] = column
    return matched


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


def _in_full(sheet: Sheet, name: str, columns: Sequence[int]) -> list[int]:
    return [column for column in columns if sheet.headers[column] == name]


def _but_for_unit(sheet: Sheet, name: str, columns: Sequence[int]) -> list[int]:
    return [column for column in columns if bare_name(sheet.headers[column]) == name]


def _alike(sheet: Sheet, name: str, columns: Sequence[int]) -> list[int]:
    """The columns whose header is the name but for case, spacing and a unit."""
    forms = {fold(name)}
    if sheet.code_page_assumed and not name.isascii():
        # The header may be garbled by the assumed code page, so the name is garbled in each way that it could be.
        for code_page in _CODE_PAGES:
            with suppress(UnicodeError):
                forms.add(fold(as_if_western(name.encode(code_page))))
    headers = {column: sheet.headers[column] for column in columns if sheet.headers[column]}
    return [column for column, header in headers.items() if forms & spellings(header)]


def _only(sheet: Sheet, name: str, columns: list[int]) -> int | None:
    """The one column that matches a name, or None. Two are an error."""
    if len(columns) > 1:
        first, second = columns[:2]
        if sheet.headers[first] == sheet.headers[second]:
            remedy = "Rename one of them."
        else:
            remedy = f"Pick one by its full header with {option('columns')}."
        raise DataError(f"{sheet.source}: {both_columns(sheet, first, second)} match {name!r}. {remedy}")
    return columns[0] if columns else None


def both_columns(sheet: Sheet, first: int, second: int) -> str:
    """Two rival columns for a message, with their numbers since their headers may be the same."""
    return f"both {sheet.headers[first]!r} (column {first + 1}) and {sheet.headers[second]!r} (column {second + 1})"
