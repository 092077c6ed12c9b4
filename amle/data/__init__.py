"""Measurements, from the files and tables that hold them to plain numbers.

A file becomes a `Sheet` of raw cells as soon as it is read (`delimited`, `workbook`, `frames`). Its cells are
interpreted only when a model names its columns (`source`), and the result is a `Table` (`merging`).
"""

from amle.data.experiment import Experiment
from amle.data.reading import as_experiments, read
from amle.data.table import Table

__all__ = ["Experiment", "Table", "as_experiments", "read"]
