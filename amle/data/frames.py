"""A DataFrame or a dict of columns copied into a Sheet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from amle.data import limits
from amle.data.cells import single_spaced
from amle.data.names import timelike
from amle.data.sheet import Sheet
from amle.data.units import split_unit
from amle.errors import DataError

SOURCE = "the table"

# Each column's label and values. Labels may repeat, so this is not a dict.
_Columns = list[tuple[Any, pd.Series]]


def from_memory(data: Any) -> Sheet:
    """A copy of the columns, so that neither side sees the other's later changes."""
    columns, index = _columns_and_index(data)
    if not len(index):
        raise DataError("The table has no rows. Check how it was built or filtered.")
    headers = [_header(label) for label, _ in columns]
    cells = [_cells(values) for _, values in columns]
    time_index = _add_index(index, headers, cells)
    if not headers:
        raise DataError("The table has no columns. Check how it was built or filtered.")
    units = [split_unit(header)[1] for header in headers]
    rows = np.arange(1, len(index) + 1)
    return Sheet(SOURCE, headers, units, cells, rows, facts=["in memory"], in_memory=True, time_index=time_index)


def _columns_and_index(data: Any) -> tuple[_Columns, pd.Index]:
    if isinstance(data, pd.Series) and data.name is not None:
        data = data.to_frame()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame):
        limits.check_shape(SOURCE, *data.shape)
        return list(data.items()), data.index
    if isinstance(data, Mapping):
        return _from_mapping(data)
    raise DataError(
        f"Data must be a DataFrame or a dict of columns, not {type(data).__name__}. For a file, use amle.read(path)."
    )


def _add_index(index: pd.Index, headers: list[str], cells: list[Any]) -> int | None:
    """Append each level of the index that has a name or holds dates as a column. Returns the one that is time."""
    time_index = None
    for level in range(index.nlevels):
        values = index.get_level_values(level)
        name = "" if values.name is None else _header(values.name)
        is_dated = isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        if not name and not is_dated:
            continue
        if name in headers and not is_dated:
            column = headers.index(name)  # `set_index(drop=False)` has left it among the columns.
        else:
            column = len(headers)
            headers.append(name if name and name not in headers else "index")
            cells.append(_cells(values))
        if is_dated or timelike(name) is not None:
            time_index = column
    return time_index


def _header(label: Any) -> str:
    """A column's label as the header that a file would have."""
    if isinstance(label, tuple):
        # pandas reads a row of units below the header as a second level, and calls its blanks "Unnamed: ...".
        levels = [str(level) for level in label if str(level) and not str(level).startswith("Unnamed:")]
        name, *units = levels
        return f"{name} [{' '.join(units)}]" if units else name
    return single_spaced(str(label).replace("\ufeff", ""))


def _cells(values: Any) -> Any:
    """A copy of a column as a NumPy array. Only zoned dates stay pandas' own, since NumPy has no zones."""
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


def _from_mapping(data: Mapping[Any, Any]) -> tuple[_Columns, pd.Index]:
    """The columns of a dict. A DataFrame made from it would pad unequal Series in silence, so each is checked."""
    series, constants = _series_and_constants(data)
    if not series:
        raise DataError("The dict has no column of values. Give a list or an array for time and each measurement.")
    # Only a Series of the user's own has an index that means something.
    own = {name: values for name, values in series.items() if values is data[name]}
    index = next(iter((own or series).values())).index
    limits.check_shape(SOURCE, len(index), len(data))
    for name, values in series.items():
        if len(values) != len(index):
            raise DataError(
                f"Column {name!r} has {len(values)} values where another has {len(index)}. Fill the gaps "
                "with NaN, or merge tables on their own times with amle.read([...]). "
                "Write a constant as one number."
            )
        if name in own and not values.index.equals(index):
            raise DataError(f"Column {name!r} has another index than the rest. Join them in a DataFrame first.")
    # Constants come last, so that none of them is the first column, which may be taken for time.
    repeated = [(name, pd.Series([value]).repeat(len(index))) for name, value in constants.items()]
    return [*series.items(), *repeated], index


def _series_and_constants(data: Mapping[Any, Any]) -> tuple[dict[Any, pd.Series], dict[Any, Any]]:
    series = {}
    constants = {}
    for name, values in data.items():
        # An array of shape (n, 1) or (1, n) is a column, and one of shape () is a constant.
        if isinstance(values, np.ndarray) and values.size == max(values.shape, default=1):
            values = values.ravel() if values.ndim else values.item()
        if not pd.api.types.is_list_like(values):
            constants[name] = values
            continue
        try:
            series[name] = values if isinstance(values, pd.Series) else pd.Series(values)
        except (TypeError, ValueError):
            raise DataError(f"Column {name!r} is not a plain sequence. Give one value for each row.") from None
    return series, constants
