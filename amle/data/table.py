"""One experiment as plain numbers: all that the rest of the package sees of the data."""

from dataclasses import dataclass, field

from amle.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Rows sorted by time, in the model's time unit. NaN is an empty cell; nothing is infinite.

    `columns` is keyed by the model's names and leaves out those that the experiment lacks. `rows` gives
    each row's number as the user sees it in `source`. `notes` are warnings from reading.
    """

    name: str
    time: Floats
    start: float
    columns: dict[str, Floats]
    source: str = "the table"
    rows: Ints | None = None
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict, kw_only=True)  # where the file states them
    start_given: bool = field(default=False, kw_only=True)  # by the user, rather than by the first row

    def where(self, index: int) -> str:
        """The place of a row, for a message."""
        return f"{self.source}, row {index + 1 if self.rows is None else self.rows[index]}"
