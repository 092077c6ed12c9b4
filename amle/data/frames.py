"""A DataFrame or a dict of columns copied into a Sheet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from amle.data import limits
from amle.data.names import time_header
from amle.data.sheet import Sheet
from amle.data.units import split_unit
from amle.errors import DataError

SOURCE = "the table"


def from_memory(data: Any) -> Sheet:
    """A copy of the columns, so that neither side sees the other's later changes."""
    if isinstance(data, pd.Series) and data.name is not None:
        data = data.to_frame()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame):
        limits.check_shape(SOURCE, *data.shape)
        columns, index = list(data.items()), data.index
    elif isinstance(data, Mapping):
        columns, index = _from_mapping(data)
    else:
        raise DataError(
            f"Data must be a DataFrame or a dict of columns, not {type(data).__name__}. "
            "For a file, use amle.read(path)."
        )
    if not len(index):
        raise DataError("The table has no rows. Check how it was built or filtered.")

    headers = [_header(name) for name, _ in columns]
    cells = [_cells(values) for _, values in columns]
    time = None
    for level in range(index.nlevels):
        values = index.get_level_values(level)
        name = "" if values.name is None else _header(values.name)
        dated = isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        timed = dated or time_header(name)[0] is not None
        if name and name in headers and not dated:
            time = headers.index(name) if timed else time
        elif name or dated:
            time = len(headers) if timed else time
            headers.append(name if name and name not in headers else "index")
            cells.append(_cells(values))
    if not headers:
        raise DataError("The table has no columns. Check how it was built or filtered.")
    units = [split_unit(header)[1] for header in headers]
    rows = np.arange(1, len(index) + 1)
    return Sheet(SOURCE, headers, units, cells, rows, facts=["in memory"], in_memory=True, index=time)


def _header(name: Any) -> str:
    if isinstance(name, tuple):
        # pandas reads a row of units below the header as a second level.
        first, *rest = (str(part) for part in name if str(part) and not str(part).startswith("Unnamed:"))
        return f"{first} [{' '.join(rest)}]" if rest else first
    return " ".join(str(name).replace("\ufeff", "").split())


def _cells(values: Any) -> Any:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return values.to_numpy(copy=True)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return values.array.copy()
    if isinstance(dtype, pd.PeriodDtype):
        return values.array.to_timestamp().to_numpy()
    if dtype.kind in "fiub":
        return values.to_numpy(float, na_value=np.nan, copy=True)
    return values.to_numpy(object, copy=True)


def _from_mapping(data: Mapping[Any, Any]) -> tuple[list[tuple[Any, Any]], pd.Index]:
    series, constants = {}, {}
    for name, values in data.items():
        if isinstance(values, np.ndarray) and values.size == max(values.shape, default=1):
            values = values.ravel() if values.ndim else values.item()
        if not pd.api.types.is_list_like(values):
            constants[name] = values
            continue
        try:
            series[name] = values if isinstance(values, pd.Series) else pd.Series(values)
        except (TypeError, ValueError):
            raise DataError(f"Column {name!r} is not a plain sequence. Give one value for each row.") from None
    if not series:
        raise DataError("The dict has no column of values. Give a list or an array for time and each measurement.")
    given = [values for name, values in series.items() if values is data[name]]
    index = (given or list(series.values()))[0].index
    limits.check_shape(SOURCE, len(index), len(data))
    for name, values in series.items():
        if len(values) != len(index):
            raise DataError(
                f"Column {name!r} has {len(values)} values where another has {len(index)}. Fill the gaps "
                "with NaN, or merge tables on their own times with amle.read([...]). "
                "Write a constant as one number."
            )
        if values is data[name] and not values.index.equals(index):
            raise DataError(f"Column {name!r} has another index than the rest. Join them in a DataFrame first.")
    # Constants come last, so that none of them is the first column, which may be taken for time.
    repeated = [(name, pd.Series([value]).repeat(len(index))) for name, value in constants.items()]
    return [*series.items(), *repeated], index
