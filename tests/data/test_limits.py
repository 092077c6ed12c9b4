"""Inputs over a limit are refused, and the message gives the limit."""

import pytest

from amle import DataError
from amle.data import Experiment, limits, read


@pytest.mark.parametrize(
    ("limit", "value", "what"),
    [("MAX_FILE_BYTES", 9, "bytes"), ("MAX_ROWS", 5, "rows"), ("MAX_COLUMNS", 2, "columns"), ("MAX_CELLS", 9, "cells")],
)
def test_every_kind_of_input_is_held_to_the_limits(monkeypatch, write, workbook, limit, value, what):
    monkeypatch.setattr(limits, limit, value)
    inputs = [write("time,u,y\n" + "0,1,2\n" * 9), workbook(run=[["time", "u", "y"]] + [[0, 1, 2]] * 9)]
    for path in inputs:
        with pytest.raises(DataError, match=f"{what}.*over the limit of {value}"):
            read(path)
    if what != "bytes":
        with pytest.raises(DataError, match=f"{what}, over the limit of {value}"):
            Experiment({"time": range(9), "u": 1, "y": 2})


def test_unpacked_size(monkeypatch, workbook):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="when unpacked"):
        read(workbook(run=[["time", "y"], [0, 1]]))


def test_an_endless_row(write):
    with pytest.raises(DataError, match="longer than the limit"):
        read(write("x" * 1_100_000))
