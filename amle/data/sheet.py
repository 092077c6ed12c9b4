"""A table as it stood in its file: headings found, cells not yet interpreted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from amle.arrays import Ints, Mask
from amle.errors import DataError

# Makes the error for the cell at an index, given the problem in words. A parser sees only values, so its caller
# passes one of these to add the file, the row and the column.
Failure = Callable[[int, str], DataError]

_LONGEST_QUOTE = 40


@dataclass(eq=False)
class Sheet:
    """Columns of cells under their headers. A column is an array of numbers, of times, or of anything.

    A row's *index* is its place in these arrays. Its *number*, in `rows`, is the one that the user sees in `source`.
    """

    source: str
    headers: list[str]
    units: list[str | None]
    cells: list[Any] = field(default_factory=list)
    rows: Ints = field(default_factory=lambda: np.zeros(0, int))
    header_row: int = 0
    # Why the rows could not be read, for a section of a file that has others.
    fault: str | None = None
    # By column, a unit of time that the rows above the header give, which holds if that column is the time.
    time_units_above: dict[int, str] = field(default_factory=dict)
    # How the file was read, for `describe`, and warnings that hold whichever columns are used.
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Warnings that matter only if a certain column is used, or only if rows are counted for time.
    column_notes: dict[int, str] = field(default_factory=dict)
    counting_notes: list[str] = field(default_factory=list)
    # Evidence for reading `1,234`: the decimal marks proven anywhere in the file, and its separator.
    decimal_marks: set[str] = field(default_factory=set)
    separator: str | None = None
    in_memory: bool = False
    code_page_assumed: bool = False
    # The column that was a DataFrame's time index.
    time_index: int | None = None
    # For a long table: the columns of labels and of values, and the first of those that `long` has made from them.
    long_columns: tuple[int, ...] = ()
    first_spread: int | None = None
    # Columns already parsed, shared by the runs of one file.
    parsed: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def label(self, column: int) -> str:
        """A column's name for a message."""
        if self.first_spread is not None and column >= self.first_spread:
            return f"{self.label(self.long_columns[1])} of {self.headers[column]!r}"
        return f"column {self.headers[column]!r}" if self.headers[column] else f"column {column + 1} (unnamed)"

    def where(self, index: int) -> str:
        """A row's place for a message."""
        return f"{self.source}, row {self.rows[index]}"

    def error(self, index: int, column: int, problem: str) -> DataError:
        """An error about one cell."""
        return DataError(f"{self.where(index)}, {self.label(column)}: {problem}")

    def bad_cell(self, index: int, column: int, problem: str) -> DataError:
        """An error that quotes one cell, and goes on with `problem`."""
        return self.error(index, column, f"{quoted(self.cells[column][index])} {problem}")


def distinct(cells: NDArray[Any]) -> tuple[Ints, list[Any]]:
    """A code for each cell, and the distinct cells in order of appearance, which the codes index.

    A long column has few distinct cells, so each is parsed once and the codes spread the results. An empty cell has
    the code -1, and so picks an entry that the caller appends for it.
    """
    try:
        codes, uniques = pd.factorize(cells)
    except TypeError:  # A DataFrame's cell may be a list, which cannot be hashed.
        codes, uniques = pd.factorize(pd.Series(cells).map(str, na_action="ignore").to_numpy(object))
    return codes, list(uniques)


def first_true(mask: Mask) -> int:
    """The index of the first true entry, or 0 if there is none."""
    return int(mask.argmax())


def filled_down(values: NDArray[Any], empty: Mask) -> NDArray[Any]:
    """The values, each empty one replaced by the last above it: people write a label only where it changes."""
    own_index = np.where(empty, 0, np.arange(len(values)))
    return values[np.maximum.accumulate(own_index)]


def replicate_numbers(codes: Ints) -> Ints:
    """For each row, how many rows above it have its code. The codes count from 0."""
    counts = np.bincount(codes)
    rows_with_lower_codes = np.cumsum(counts) - counts
    rank = np.empty(len(codes), int)
    rank[np.argsort(codes, kind="stable")] = np.arange(len(codes))
    return rank - rows_with_lower_codes[codes]


def rows_by_code(codes: Ints) -> list[Ints]:
    """The indices of the rows with each code from 0 on. One sort serves all, where thousands of searches are slow."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def quoted(cell: Any) -> str:
    """A cell for a message, cut short if it is long."""
    text = str(cell)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return repr(text)
