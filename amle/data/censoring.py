"""Measurements that are known only to lie beyond a limit, such as `<0.01`, `>100` and `n.d.`."""

from typing import Any

import numpy as np

from amle.arrays import Floats, Ints
from amle.data.numerals import numbers, without_sentinels
from amle.data.options import Options, option
from amle.data.sheet import Sheet, first_true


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


def as_cells(values: Floats, sides: Ints) -> Any:
    """A column with its censored cells as text, so that a limit cannot pass for a measurement."""
    cells = values.astype(object)
    for row in np.flatnonzero(sides):
        cells[row] = f"{'<' if sides[row] < 0 else '>'}{float(values[row])}"
    return cells
