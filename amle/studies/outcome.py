"""What the results of all studies share."""

import json
import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from amle.files import write_atomically
from amle.report.archive import plain
from amle.report.saving import PICTURES, save_figure, save_frame, suffix_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".csv", ".xlsx", ".json", ".txt", *PICTURES)


class Outcome(ABC):
    table: pd.DataFrame

    @abstractmethod
    def summary(self) -> str:
        """The table as text for a terminal."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The table as a figure."""

    def to_json(self) -> str:
        """Strict JSON, with null for what is not a finite number."""
        return json.dumps(plain({"format": 1, **self._results()}, infinite=False), indent=2, allow_nan=False)

    def _results(self) -> dict[str, Any]:
        return {"table": self.table.reset_index().to_dict("records")}

    def save(self, path: str | os.PathLike[str]) -> None:
        """The table as .csv, .xlsx, .json or .txt, or the figure as .png, .pdf or .svg."""
        suffix = suffix_of(path, SUFFIXES)
        if suffix in PICTURES:
            save_figure(self.plot(), path)
        elif suffix in (".json", ".txt"):
            write_atomically(path, (self.to_json() if suffix == ".json" else self.summary()) + "\n")
        else:
            save_frame(self.table.reset_index(), path)

    def __repr__(self) -> str:
        return self.summary()
