"""The data of a model without states: a list of rows, each of which is an experiment of its own.

Methods still see a timeline. Its times are the rows' places in the table, counted from 0.
"""

from dataclasses import replace

import numpy as np

from amle.data import Table
from amle.errors import DataError
from amle.symbolic.system import System


def as_rows(system: System, table: Table) -> Table:
    """No input is held from one row to the next, since the row before is another experiment."""
    is_measured = np.zeros(len(table.time), dtype=bool)
    for name in system.output_names:
        is_measured |= ~np.isnan(table.columns.get(name, np.nan))
    is_needed = is_measured if is_measured.any() else ~is_measured  # a plan has no measurements yet
    for name in system.input_names:
        is_empty = np.isnan(table.columns[name])
        is_constant = np.sum(~is_empty) == 1  # a lone value holds for the whole table
        if name not in system.variance_inputs and not is_constant and (is_empty & is_needed).any():
            raise DataError(
                f"{table.where(int((is_empty & is_needed).argmax()))}: input {name!r} is empty. In a model without "
                "states each row is an experiment of its own, so fill that in, or leave the row out."
            )
    return replace(table, time=np.arange(float(len(table.time))), start=0.0)
