"""Measurements that are known only to lie beyond a limit, such as `<0.01`, `>100` and `n.d.`."""

from typing import Any

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.numerals import numbers, without_sentinels
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct, first_true, quoted

_FLAGS = {"<", ">", "<=", ">=", "≤", "≥"}
_LONGEST_FLAG = 12


def measured(sheet: Sheet, column: int, rows: Ints, name: str, options: Options) -> tuple[Floats, Ints | None]:
    """A name's values in these rows, with limits for censored cells; and each row's side of its limit, if any has."""
    parsed = numbers(sheet, column, options)
    values = parsed.values[rows]
    if parsed.censoring is None or not parsed.censoring[rows].any():
        return without_sentinels(values, options), None
    sides = parsed.censoring[rows]
    # With 0 for "not measured", `<0` is still a result.
    values = np.where(sides == 0, without_sentinels(values, options), values)
    lower, upper = (options.limits or {}).get(name, (None, None))
    for side, limit, kind in ((-1, lower, "lower"), (1, upper, "upper")):
        unstated = (sides == side) & np.isnan(values)
        if not unstated.any():
            continue
        if limit is None:
            raise sheet.bad_cell(
                rows[first_true(unstated)],
                column,
                f"is censored, but the {kind} limit of {name!r} is not known. Give it with {option('limits')}; "
                f"or, if the cell means 'not measured', declare it with {option('missing')}.",
            )
        values[unstated] = limit
    return values, sides


def flag_note(sheet: Sheet, column: int, rows: Ints, values: Floats) -> str | None:
    """A warning if the column beside a measurement holds its `<` and `>`, as some laboratory systems write them."""
    if sheet.first_spread is not None and column >= sheet.first_spread:
        column = sheet.long_columns[1]
    for beside in (column - 1, column + 1):
        if 0 <= beside < len(sheet.cells) and sheet.cells[beside].dtype == object:
            cells = sheet.cells[beside]
            # The first rows tell a column of flags from one of dates, which would be slow to search.
            if all(len(str(cell)) <= _LONGEST_FLAG for cell in cells[rows[:10]]):
                codes, flags = distinct(cells[rows])
                flagged = np.array([str(flag).strip() in _FLAGS for flag in flags] + [False])[codes] & ~np.isnan(values)
                if flagged.any():
                    index = rows[first_true(flagged)]
                    return (
                        f"{sheet.where(index)}: the {quoted(cells[index])} in {sheet.label(beside)} was not read. "
                        "If the value beside it is a limit, write both in one cell, as in <0.01."
                    )
    return None


def as_cells(values: Floats, sides: Ints) -> Any:
    """A column with its censored cells as text, so that a limit cannot pass for a measurement."""
    cells = values.astype(object)
    for row in np.flatnonzero(sides):
        cells[row] = f"{'<' if sides[row] < 0 else '>'}{float(values[row])}"
    return cells
