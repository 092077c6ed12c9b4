"""One experiment as plain numbers: all that the rest of the package sees of the data."""

from dataclasses import dataclass, field

from amle.arrays import Floats, Ints
from amle.findings import Finding


@dataclass(frozen=True, eq=False)
class Table:
    """Rows sorted by time, in the model's time unit. NaN is an empty cell; nothing is infinite.

    Attributes
    ----------
    name : str
        The experiment's name in results.
    time : ndarray
        Each row's time. Rows that share a time are replicates, and keep the order of the file.
    start : float
        When the experiment began, which is no later than its first row.
    columns : dict of str to ndarray
        The values under the model's names. Names that the experiment lacks are left out. An input has each row's
        own cell, so that an empty one differs from a zero and from the value above it.
    source : str
        The file or files, for messages.
    rows : ndarray or None
        Each row's number as the user sees it in `source`; None if the rows simply count from 1.
    notes : list of str
        Warnings from reading.
    findings : list of Finding
        Where the table and the model that it was read for seem to disagree.
    units : dict of str to str
        The columns' units, where the file states them.
    start_given : bool
        Whether the user gave the start, rather than the first row.
    censoring : dict of str to ndarray of int8
        For each column with a censored cell, each row's side of its limit: -1 below, 1 above, and 0 for a plain
        number or an empty cell. A censored cell's value in `columns` is its limit.
    """

    name: str
    time: Floats
    start: float
    columns: dict[str, Floats]
    source: str = "the table"
    rows: Ints | None = None
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list, kw_only=True)
    units: dict[str, str] = field(default_factory=dict, kw_only=True)
    start_given: bool = field(default=False, kw_only=True)
    censoring: dict[str, Ints] = field(default_factory=dict, kw_only=True)

    def where(self, index: int) -> str:
        """The file and the row's number for the row at this index, for a message."""
        number = index + 1 if self.rows is None else self.rows[index]
        return f"{self.source}, row {number}"
