"""One table's share of an experiment as numbers, still on its own clock."""

from dataclasses import dataclass, field

from amle.arrays import Floats, Ints
from amle.data.clock import Clock
from amle.data.sheet import Sheet


@dataclass(frozen=True)
class Part:
    """A source read for one model. `rows` are indices in the sheet, and every array follows them.

    `values` and `columns` give the numbers and the sheet's column for each of the model's names that was found.
    `censoring` is as in `Table`.
    """

    sheet: Sheet
    rows: Ints
    clock: Clock
    values: dict[str, Floats]
    columns: dict[str, int]
    notes: list[str]
    censoring: dict[str, Ints] = field(default_factory=dict)

    @property
    def row_numbers(self) -> Ints:
        """The rows' numbers in the file."""
        return self.sheet.rows[self.rows]

    def where(self, index: int) -> str:
        """The place of one of this part's rows, for a message."""
        return self.sheet.where(self.rows[index])
