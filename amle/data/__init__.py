"""Measurements, from the files and tables that hold them to plain numbers."""

from amle.data.experiment import Experiment, as_experiments, read
from amle.data.table import Table

__all__ = ["Experiment", "Table", "as_experiments", "read"]
