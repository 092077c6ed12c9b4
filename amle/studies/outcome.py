"""What the results of all studies share."""

import json
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from amle.files import write_atomically
from amle.hints import FilePath
from amle.report.saving import PICTURES, SPREADSHEETS, save_figure, save_frame, suffix_of
from amle.report.strict_json import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (*SPREADSHEETS, ".json", ".txt", *PICTURES)


class Outcome(ABC):
    table: pd.DataFrame

    @abstractmethod
    def summary(self) -> str:
        """The table as text for a terminal."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The table as a figure."""

    def to_json(self) -> str:
        """The results for another program to read.

        Returns
        -------
        str
            Strict JSON, with null for what is not a finite number.
        """
        return json.dumps(plain({"format": 1, **self._results()}, infinite=False), indent=2, allow_nan=False)

    def _results(self) -> dict[str, Any]:
        return {"table": self.table.reset_index().to_dict("records")}

    def save(self, path: FilePath) -> None:
        """Write the results to a file. An earlier file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .csv, .xlsx, .json or .txt for the table, and .png, .pdf or .svg for the plot.

        Raises
        ------
        AmleError
            If the suffix is unknown, or the file cannot be written.
        """
        suffix = suffix_of(path, SUFFIXES)
        if suffix in PICTURES:
            save_figure(self.plot(), path)
        elif suffix in SPREADSHEETS:
            save_frame(self.table.reset_index(), path)
        elif suffix == ".json":
            write_atomically(path, self.to_json() + "\n")
        else:
            write_atomically(path, self.summary() + "\n")

    def __repr__(self) -> str:
        return self.summary()
