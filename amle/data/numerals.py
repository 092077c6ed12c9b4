"""A column of cells turned into numbers.

`1,234` and `1.234` each have two readings. The column's other cells decide between them, then the rest of
the file, then the separator; if none of these does, the user is asked.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data.cells import MISSING, clean, readings, split_censored
from amle.data.options import Options, option
from amle.data.sheet import Failure, Sheet, distinct, first_true, quoted
from amle.errors import DataError

_SWITCH = {"true": 1.0, "false": 0.0}
_ASK_MARK = f"Give {option('decimal', '.')} or {option('decimal', ',')}."
# A lone `1,234` among `1.5` and `1.7` is likelier a slip of the finger than a value this much larger.
_IMPLAUSIBLE_RATIO = 100


@dataclass(frozen=True)
class Numbers:
    """A parsed column, NaN where it is empty, and any warning about how it was read.

    If any cell is censored, `censoring` has each row's side of its limit. The value of such a cell is the limit, or
    NaN if the cell does not state it.
    """

    values: Floats
    note: str | None = None
    censoring: Ints | None = None


@dataclass(frozen=True)
class _Readings:
    """A column's distinct cells as numbers under each decimal mark; NaN where a cell does not fit the mark."""

    by_point: Floats
    by_comma: Floats
    sides: Ints

    def under(self, mark: str) -> Floats:
        return self.by_comma if mark == "," else self.by_point

    def misfits(self, mark: str) -> Mask:
        """The cells that are numbers only under the other mark."""
        other = self.by_point if mark == "," else self.by_comma
        return np.isnan(self.under(mark)) & ~np.isnan(other)

    @property
    def ambiguous(self) -> Mask:
        """The cells that are a different number under each mark. `!=` would count NaN too."""
        return (self.by_point < self.by_comma) | (self.by_point > self.by_comma)


def numbers(sheet: Sheet, column: int, options: Options) -> Numbers:
    """One column as finite numbers."""
    key = ("numbers", column)
    if key not in sheet.parsed:
        cells = sheet.cells[column]
        if cells.dtype.kind in "fiub":
            parsed = Numbers(np.asarray(cells, float))
        elif cells.dtype == object:
            parsed = _from_cells(sheet, column, options)
        else:
            raise sheet.bad_cell(0, column, "is not a real number. Use another column.")
        sheet.parsed[key] = _without_infinities(parsed, sheet, column, options)
    return sheet.parsed[key]


def missing_texts(options: Options) -> frozenset[str]:
    """The lower-case words that stand for a missing value. Numbers that do are for `without_sentinels`."""
    texts = (clean(marker).lower() for marker in options.missing if isinstance(marker, str))
    return MISSING | {text for text in texts if readings(text) == (None, None)}


def without_sentinels(values: Floats, options: Options) -> Floats:
    """The values with declared markers such as -999 emptied.

    This is apart from `numbers` because it must not touch the time: a marker of 0 would empty the first row's.
    """
    for marker in options.missing:
        sentinel = _sentinel(marker)
        if sentinel is not None:
            values = np.where(values == sentinel, np.nan, values)
    return values


def _sentinel(marker: str | float) -> float | None:
    """The number that a marker is, if it is one. The command line gives every marker as text."""
    if not isinstance(marker, str):
        return float(marker)
    by_point, by_comma = readings(clean(marker))
    return by_comma if by_point is None else by_point


def _without_infinities(parsed: Numbers, sheet: Sheet, column: int, options: Options) -> Numbers:
    """An infinity is emptied if the user declared it a marker, and is otherwise an error."""
    infinite = np.isinf(parsed.values)
    if not infinite.any():
        return parsed
    # Spelt as Python prints them: "+Infinity" becomes "inf".
    declared = {str(marker).lower().lstrip("+").removesuffix("inity") for marker in options.missing}
    for index in np.flatnonzero(infinite):
        text = str(parsed.values[index])
        if text not in declared:
            problem = f"the value is infinite. Correct it, or give {option('missing', text)}."
            raise sheet.error(int(index), column, problem)
    censoring = None if parsed.censoring is None else parsed.censoring * ~infinite
    return replace(parsed, values=np.where(infinite, np.nan, parsed.values), censoring=censoring)


def _from_cells(sheet: Sheet, column: int, options: Options) -> Numbers:
    """A column that holds text, read with one decimal mark throughout."""
    codes, cells = distinct(sheet.cells[column])
    absent = missing_texts(options)
    if _is_switch(cells, absent):
        cells = [_SWITCH.get(str(cell).strip().lower(), cell) for cell in cells]

    def fail(code: int, problem: str) -> DataError:
        return sheet.error(first_true(codes == code), column, f"{quoted(cells[code])} {problem}")

    both = _read_both_ways(cells, absent, fail)
    mark = options.decimal or _mark_from_column(both, fail)
    note = None
    if mark is None and both.ambiguous.any():
        mark, note = _mark_from_file(sheet, column, cells, first_true(both.ambiguous), fail)
    mark = mark or "."  # With no cell in doubt, either mark gives the same numbers.
    misfits = both.misfits(mark)
    if misfits.any():
        problem = f"does not fit the decimal mark {mark!r}. Write the whole column with one decimal mark."
        raise fail(first_true(misfits), problem)
    return Numbers(both.under(mark)[codes], note, both.sides[codes] if both.sides.any() else None)


def _is_switch(cells: list[Any], absent: frozenset[str]) -> bool:
    """Whether distinct cells are all TRUE, FALSE or missing. A column of numbers shows itself within this many."""
    enough = len(absent) + len(_SWITCH) + 1
    words = {str(cell).strip().lower() for cell in cells[:enough]}
    return words - absent <= _SWITCH.keys()


def _read_both_ways(cells: list[Any], absent: frozenset[str], fail: Failure) -> _Readings:
    pairs = []
    sides = np.zeros(len(cells) + 1, np.int8)
    for code, cell in enumerate(cells):
        pair = _cell_readings(cell, absent)
        if pair == (None, None) and isinstance(cell, str):
            sides[code], limit = split_censored(clean(cell))
            pair = readings(limit) if limit else (np.nan, np.nan)
        if pair == (None, None):
            raise fail(code, _not_a_number(cell))
        pairs.append(pair)
    pairs.append((np.nan, np.nan))  # For the empty cells' code, -1.
    by_point, by_comma = np.array(pairs, float).T
    return _Readings(by_point, by_comma, sides)


def _cell_readings(cell: Any, absent: frozenset[str]) -> tuple[float | None, float | None]:
    """`readings` for a cell of any type. A mark for a missing value is NaN both ways."""
    if isinstance(cell, str):
        text = clean(cell)
        return (np.nan, np.nan) if text.lower() in absent else readings(text)
    if isinstance(cell, Real | Decimal | np.bool_):
        # Through Decimal, an int too large for a float becomes infinity, which is reported with its row.
        value = float(Decimal(cell)) if isinstance(cell, int) else float(cell)
        return value, value
    return None, None


def _not_a_number(cell: Any) -> str:
    if str(cell).startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it again."
    return f"is not a number. Correct it, or, if it means 'not measured', declare it with {option('missing')}."


def _mark_from_column(both: _Readings, fail: Failure) -> str | None:
    """The decimal mark that most of the column's own cells prove, or None if none proves any."""
    for_comma = both.misfits(".").sum()
    for_point = both.misfits(",").sum()
    if not for_comma and not for_point:
        return None
    mark = "," if for_comma > for_point else "."
    sizes = np.abs(both.under(mark))
    smaller_reading = np.minimum(np.abs(both.by_point), np.abs(both.by_comma))
    in_thousands = both.ambiguous & (sizes > smaller_reading)
    if in_thousands.any():
        largest_other = np.nanmax(sizes[~in_thousands])
        if largest_other > 0 and sizes[in_thousands].min() > _IMPLAUSIBLE_RATIO * largest_other:
            problem = f"would be in the thousands, unlike the rest. Correct it. {_ASK_MARK}"
            raise fail(first_true(in_thousands), problem)
    return mark


def _mark_from_file(sheet: Sheet, column: int, cells: list[Any], code: int, fail: Failure) -> tuple[str, str | None]:
    """The decimal mark, and any warning, for a column whose own cells allow either. `cells[code]` is such a cell."""
    _, text = split_censored(clean(cells[code]))
    written = "." if "." in text else ","
    as_thousands = text.replace(written, "")
    was_read_as = f"{sheet.source}, {sheet.label(column)}: {text} was read as"

    if sheet.decimal_marks == {","} and written == ".":
        return ",", f"{was_read_as} {as_thousands}, since other columns have decimal commas. Check it."
    if len(sheet.decimal_marks) == 1:
        return next(iter(sheet.decimal_marks)), None
    # Semicolons separate fields where the comma is the decimal mark.
    if written == "," and sheet.separator == ";":
        return ",", None
    if written == "." and sheet.separator != ";" and (sheet.separator == "," or not sheet.decimal_marks):
        # 980 beside 1.020 suggests that the point marks thousands.
        if any(isinstance(cell, str) and len(cell) == 3 and cell.isdigit() for cell in cells):
            return ".", f"{was_read_as} a decimal fraction. If not, give {option('decimal', ',')}."
        return ".", None
    raise fail(code, f"may be {as_thousands} or {text.replace(',', '.')}. {_ASK_MARK}")
