"""A table as it stood in its file: headings found, cells not yet interpreted."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from amle.arrays import Ints
from amle.errors import DataError


@dataclass(eq=False)
class Sheet:
    """Columns of cells under their headers. A column is an array of numbers, of times, or of anything."""

    source: str
    headers: list[str]
    units: list[str | None]
    cells: list[Any]
    rows: Ints
    # How the file was read, for `describe`, and warnings that hold whichever columns are used.
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Warnings that matter only if a certain column is used, or only if rows are counted for time.
    column_notes: dict[int, str] = field(default_factory=dict)
    counting_notes: list[str] = field(default_factory=list)
    # Evidence for reading `1,234`: the decimal marks proven anywhere in the file, and its separator.
    marks: set[str] = field(default_factory=set)
    separator: str | None = None
    in_memory: bool = False
    code_page_assumed: bool = False
    # The column that was a DataFrame's time index.
    index: int | None = None
    # Columns already parsed, shared by the runs of one file.
    parsed: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def label(self, column: int) -> str:
        """A column's name for a message."""
        return f"column {self.headers[column]!r}" if self.headers[column] else f"column {column + 1} (unnamed)"

    def error(self, index: int, column: int, problem: str) -> DataError:
        """An error about one cell."""
        return DataError(f"{self.source}, row {self.rows[index]}, {self.label(column)}: {problem}")


def distinct(cells: NDArray[Any]) -> tuple[Ints, list[Any]]:
    """Each cell's place among the distinct cells, and those in order of appearance. Empty is place -1."""
    try:
        places, found = pd.factorize(cells)
    except TypeError:
        places, found = pd.factorize(pd.Series(cells).map(str, na_action="ignore").to_numpy(object))
    return places, list(found)


def quoted(cell: Any) -> str:
    """A cell for a message, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
