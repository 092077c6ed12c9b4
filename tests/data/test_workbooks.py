"""Workbooks."""

import datetime as dt
import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.data import as_experiments, read

RUN = [["time", "y"], [0, 1.5], [1, 2.5]]


def test_a_lab_sheet(workbook):
    rows = [["Batch 7"], [], [None, "Time", "y"], [None, "h", "g/L"], [None, 0, 1.5], [], [None, 1, "2,5"]]
    path = workbook(Notes=[["About"], ["Volume", 2]], Data=[*rows, [None, 2, "#N/A"]])
    experiment = read(path)
    found = experiment.table(["y"], "min")
    assert experiment.name == "book"
    assert_array_equal(found.time, [0, 60, 120])
    assert_array_equal(found.columns["y"], [1.5, 2.5, np.nan])
    assert found.where(1) == f"{path}, sheet 'Data', row 7"


def test_sheets_are_experiments(workbook):
    path = workbook(hidden=["old"], cold=RUN, hot=RUN, old=RUN)
    assert [experiment.name for experiment in as_experiments(path)] == ["cold", "hot"]
    assert [experiment.name for experiment in read(path, sheet=["old"])] == ["old"]
    assert read(path, sheet="Hot").name == "hot"
    with pytest.raises(DataError, match="Did you mean 'cold'"):
        read(path, sheet="clod")


def test_sheets_merge(workbook):
    found = read([workbook(lab=RUN, feed=[["time", "u"], [1, 9]])]).table(["u", "y"], None)
    assert_array_equal(found.columns["u"], [np.nan, 9])
    assert_array_equal(found.columns["y"], [1.5, 2.5])


@pytest.mark.parametrize(
    "times",
    [
        [dt.datetime(2024, 1, 31, 23), dt.datetime(2024, 2, 2, 0)],
        [dt.timedelta(0), dt.timedelta(hours=25)],
        [dt.time(0), dt.datetime(1900, 1, 1, 1)],
    ],
)
def test_cells_of_time(workbook, times):
    found = read(workbook(run=[["time", "y"], *([time, 1] for time in times)])).table(["y"], "h")
    assert_array_equal(found.time, [0, 25])


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2*2", "formula with no saved result"), (dt.date(2024, 5, 1), "not a number"), (True, "not a number")],
)
def test_a_cell_that_is_no_number(workbook, cell, message):
    with pytest.raises(DataError, match=f"sheet 'run', row 4, column 'y'.*{message}"):
        read(workbook(run=[*RUN, [2, cell]])).table(["y"], None)


def test_a_formula_gives_its_saved_result(workbook, tmp_path):
    path = tmp_path / "calculated.xlsx"
    with zipfile.ZipFile(workbook(run=[*RUN, [2, "=B2*2"]])) as book, zipfile.ZipFile(path, "w") as saved:
        for part in book.namelist():
            saved.writestr(part, re.sub(rb"<v ?/>|<v></v>", b"<v>3</v>", book.read(part)))
    assert_array_equal(read(path).table(["y"], None).columns["y"], [1.5, 2.5, 3])


def test_a_damaged_workbook(workbook, write):
    # The word alone would be found in the path, which pytest names after the test.
    with pytest.raises(DataError, match="cut.xlsx is damaged or is not an xlsx workbook"):
        read(write(workbook(run=RUN).read_bytes()[:900], "cut.xlsx"))
