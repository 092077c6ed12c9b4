"""One run of the process."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from amle.data.table import Table
from amle.errors import DataError, suggest


class Experiment:
    """One run of the process: a table of inputs and measurements against time."""

    def __init__(
        self,
        frame: Any,
        time: str | None = None,
        start: float | None = None,
        name: str | None = None,
        *,
        conditions: Mapping[str, float] | None = None,
    ) -> None:
        self._frame = pd.DataFrame(frame).assign(**(conditions or {}))
        self._time, self._start, self.name = time, start, name
        self.headers = [str(header) for header in self._frame.columns]

    def table(self, names: Sequence[str], time_unit: str | None) -> Table:
        """The named columns as numbers, sorted by time."""
        header = self._time or next((h for h in self.headers if h.lower() == "time"), self.headers[0])
        if header not in self.headers:
            raise DataError(f"There is no time column {header!r}. {suggest(header, self.headers)}")
        if header in names:
            raise DataError(f"Column {header!r} belongs to the model, so it is not time. Give time=.")
        time = self._frame[header].to_numpy(float)
        order = np.argsort(time, kind="stable")
        columns = {name: self._frame[name].to_numpy(float)[order] for name in names if name in self.headers}
        start = float(time[order[0]] if self._start is None else self._start)
        return Table(self.name or "run1", time[order], start, columns, rows=order + 1)

    def describe(self, names: Sequence[str], time_unit: str | None) -> list[str]:
        """Lines that say which column feeds each name."""
        columns = self.table(names, time_unit).columns
        return [f"{name}: {np.isfinite(values).sum()} values" for name, values in columns.items()]


def read(path: Any, time: str | None = None, columns: Any = None, start: float | None = None) -> Experiment:
    """Read a CSV file."""
    frame = pd.read_csv(path, float_precision="round_trip")
    return Experiment(
        frame.rename(columns={v: k for k, v in (columns or {}).items()}), time, start, Path(path).stem
    )


def as_experiments(data: Any) -> list[Experiment]:
    """Whatever a user passes as data, as a list of named experiments."""
    found = []
    for position, item in enumerate(data if isinstance(data, list | tuple) else [data], 1):
        if isinstance(item, str | os.PathLike):
            item = read(item)
        item = copy.copy(item) if isinstance(item, Experiment) else Experiment(item)
        item.name = item.name or f"run{position}"
        found.append(item)
    return found
