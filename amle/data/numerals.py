"""A column of cells turned into numbers.

`1,234` and `1.234` each have two readings. The column's other cells decide between them, then the rest of
the file, then the separator; if none of these does, the user is asked.
"""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from amle.arrays import Floats
from amle.data.cells import MISSING, clean, readings
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct, quoted
from amle.errors import DataError

_SWITCH = {"true": 1.0, "false": 0.0}
_ASK = f"Give {option('decimal', '.')} or {option('decimal', ',')}."
# A lone `1,234` among `1.5` and `1.7` is likelier a slip of the finger than a value this much larger.
_IMPLAUSIBLE_RATIO = 100

Failure = Callable[[int, str], DataError]


@dataclass(frozen=True)
class Numbers:
    """A parsed column, NaN where it is empty."""

    values: Floats
    note: str | None = None


def missing_texts(options: Options) -> frozenset[str]:
    """The lower-case words that stand for a missing value."""
    texts = (clean(marker).lower() for marker in options.missing if isinstance(marker, str))
    return MISSING | {text for text in texts if readings(text) == (None, None)}


def without_sentinels(values: Floats, options: Options) -> Floats:
    """The values with declared markers such as -999 emptied."""
    for marker in options.missing:
        point, comma = readings(clean(marker)) if isinstance(marker, str) else (float(marker), None)
        values = np.where(values == (comma if point is None else point), np.nan, values)
    return values


def numbers(sheet: Sheet, column: int, options: Options) -> Numbers:
    """One column as finite numbers."""
    key = ("numbers", column)
    if key not in sheet.parsed:
        cells = sheet.cells[column]
        if cells.dtype.kind in "fiub":
            parsed = Numbers(np.asarray(cells, float))
        elif cells.dtype.kind == "O":
            parsed = _from_cells(sheet, column, options)
        else:
            raise sheet.error(0, column, f"{quoted(cells[0])} is not a real number. Use another column.")
        infinite = np.isinf(parsed.values)
        if infinite.any():
            declared = {str(marker).lower().lstrip("+").removesuffix("inity") for marker in options.missing}
            for index in np.flatnonzero(infinite):
                if str(parsed.values[index]) not in declared:
                    text = str(parsed.values[index])
                    problem = f"the value is infinite. Correct it, or give {option('missing', text)}."
                    raise sheet.error(int(index), column, problem)
            parsed = Numbers(np.where(infinite, np.nan, parsed.values), parsed.note)
        sheet.parsed[key] = parsed
    return sheet.parsed[key]


def _from_cells(sheet: Sheet, column: int, options: Options) -> Numbers:
    places, found = distinct(sheet.cells[column])
    absent = missing_texts(options)
    if {str(cell).strip().lower() for cell in found[: len(absent) + 3]} - absent <= _SWITCH.keys():
        found = [_SWITCH.get(str(cell).strip().lower(), cell) for cell in found]

    def fail(place: int, problem: str) -> DataError:
        return sheet.error(int(np.argmax(places == place)), column, f"{quoted(found[place])} {problem}")

    pairs = []
    for place, cell in enumerate(found):
        pair = _readings(cell, absent)
        if pair == (None, None):
            raise fail(place, _not_a_number(cell))
        pairs.append(pair)
    # The last entry is the one that the empty cells' place, -1, picks.
    point, comma = np.array([*pairs, (np.nan, np.nan)], float).T
    not_point, not_comma = np.isnan(point) & ~np.isnan(comma), np.isnan(comma) & ~np.isnan(point)
    twofold = (point < comma) | (point > comma)

    mark, note = options.decimal, None
    if mark is None and (not_point.any() or not_comma.any()):
        mark = "," if not_point.sum() > not_comma.sum() else "."
        values = np.abs(point if mark == "." else comma)
        grouped = twofold & (values > np.minimum(np.abs(point), np.abs(comma)))
        if grouped.any() and values[grouped].min() > _IMPLAUSIBLE_RATIO * np.nanmax(values[~grouped]) > 0:
            raise fail(int(grouped.argmax()), f"would be in the thousands, unlike the rest. Correct it. {_ASK}")
    elif mark is None and twofold.any():
        mark, note = _mark_from_file(sheet, column, found, int(twofold.argmax()), fail)
    wrong = not_comma if mark == "," else not_point
    if wrong.any():
        problem = f"does not fit the decimal mark {mark!r}. Write the whole column with one decimal mark."
        raise fail(int(wrong.argmax()), problem)
    return Numbers((comma if mark == "," else point)[places], note)


def _readings(cell: Any, absent: frozenset[str]) -> tuple[float | None, float | None]:
    if isinstance(cell, str):
        text = clean(cell)
        return (np.nan, np.nan) if text.lower() in absent else readings(text)
    if isinstance(cell, Real | Decimal | np.bool_):
        value = float(Decimal(cell)) if isinstance(cell, int) else float(cell)
        return value, value
    return None, None


def _not_a_number(cell: Any) -> str:
    if str(cell).startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it again."
    return f"is not a number. Correct it, or, if it means 'not measured', declare it with {option('missing')}."


def _mark_from_file(sheet: Sheet, column: int, found: list[Any], place: int, fail: Failure) -> tuple[str, str | None]:
    """The decimal mark, and any warning, for a column whose own cells allow either."""
    text = clean(found[place])
    written = "." if "." in text else ","
    reading = f"{sheet.source}, {sheet.label(column)}: {text} was read as"
    if sheet.marks == {","} and written == ".":
        return ",", f"{reading} {text.replace('.', '')}, since other columns have decimal commas. Check it."
    if len(sheet.marks) == 1:
        return next(iter(sheet.marks)), None
    if written == "," and sheet.separator == ";":
        return ",", None
    if written == "." and sheet.separator != ";" and (sheet.separator == "," or not sheet.marks):
        hundreds = any(isinstance(cell, str) and len(cell) == 3 and cell.isdigit() for cell in found)
        return (".", f"{reading} a decimal fraction. If not, give {option('decimal', ',')}." if hundreds else None)
    raise fail(place, f"may be {text.replace(written, '')} or {text.replace(',', '.')}. {_ASK}")
