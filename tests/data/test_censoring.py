"""Cells beyond a limit, and columns of events, in which an empty cell means that nothing happened."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import amle
from amle import DataError
from amle.data import Experiment, read

NAN = np.nan
SAMPLE = "time,dose,c\n0,320,\n0,,<0.05\n1,0,2.5\n2,,>100\n2,160.5,\n3,,n.d.\n"
GERMAN = SAMPLE.replace(",", ";").replace("0.05", "0,05").replace(".5", ",5")
FORMS = {
    "clean": SAMPLE,
    "decimal commas": GERMAN.encode("cp1252"),
    "spaces after the signs": GERMAN.replace("<", "< ").replace(">", ">\u00a0"),
    "typographic signs": SAMPLE.replace("<", "≤").replace(">", "＞").encode("utf-16"),
    "or equal": SAMPLE.replace("<", "<=").replace(">", ">= "),
    "tabs and Windows line ends": SAMPLE.replace(",", "\t").replace("\n", "\r\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in SAMPLE.split()),
    "marks for empty cells": SAMPLE.replace(",,", ",-,").replace(",\n", ",NA\n"),
    "an exponent": SAMPLE.replace("0.05", "5E-02"),
}


def assert_is_the_sample(experiment):
    found = experiment.table(["dose", "c"], None)
    assert_array_equal(found.time, [0, 0, 1, 2, 2, 3])
    assert_array_equal(found.columns["dose"], [320, NAN, 0, NAN, 160.5, NAN])
    assert_array_equal(found.columns["c"], [NAN, 0.05, 2.5, 100, NAN, 0.02])
    assert list(found.censoring) == ["c"]
    assert_array_equal(found.censoring["c"], np.array([0, -1, 0, 1, 0, -1], np.int8), strict=True)
    assert found.notes == []


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_sample(write, form):
    assert_is_the_sample(read(write(FORMS[form]), limits={"c": 0.02}))


def test_a_workbook_a_frame_and_merged_files_give_the_sample(write, workbook):
    rows = [[float(cell) if cell[:1].isdigit() else cell or None for cell in row.split(",")] for row in SAMPLE.split()]
    in_workbook = read(workbook(run=rows), limits={"c": 0.02})
    assert_is_the_sample(in_workbook)
    assert_is_the_sample(Experiment(in_workbook.to_frame()))
    header, *body = SAMPLE.splitlines(keepends=True)
    halves = [write(header + "".join(body[3:]), "late.csv"), write(header + "".join(body[:3]), "early.csv")]
    assert_is_the_sample(read(halves, limits={"c": 0.02}))


@pytest.mark.parametrize(
    ("cell", "side"),
    [(cell, -1) for cell in ("<LOQ", "< LOD", "<LLOQ", "BLQ", "bql", "n.d.", "ND", "not detected", "below LOQ")]
    + [(cell, 1) for cell in (">ULOQ", "ALQ", "over range")],
)
def test_words_take_the_given_limit(table, cell, side):
    text = f"time,y\n0,5\n1,{cell}\n"
    found = table(text, limits={"y": (1, 9)})
    assert (found.columns["y"][1], found.censoring["y"][1]) == (5 + 4 * side, side)
    with pytest.raises(DataError, match=r"row 3, column 'y'.*limit of 'y' is not known.*--limit"):
        table(text)


def test_cells_declared_missing_are_not_censored(table):
    found = table("time,y\n0,n.d.\n1,<0.01\n2,<0\n3,0\n", missing=["n.d.", "<0.01", 0])
    assert_array_equal(found.columns["y"], [NAN, NAN, 0, NAN])
    assert_array_equal(found.censoring["y"], [0, 0, -1, 0])


def test_a_sign_in_a_column_of_its_own_is_announced(table):
    assert "row 3: the '<' in column 'flag' was not read" in table("time,flag,y\n0,,1\n1,<,0.5\n").notes[0]


def test_limits_are_described_and_a_misspelt_one_is_announced(write):
    lines = read(write(SAMPLE), limits={"c": 0.02, "cc": 1}).describe(["c"], None)
    assert lines[2].endswith("2 below a limit, 1 above a limit")
    assert "'cc' in limits=" in lines[-1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,y\n0,1\n<1,2\n", {}, "row 3, column 'time': '<1' is not a time"),
        ("time\ty\n0\t<1,000\n", {}, "may be 1000 or 1.000"),
        ("time,y\n0,>ULOQ\n", {"limits": {"y": 1}}, "upper limit"),
        *(("time,y\n0,1\n", {"limits": bad}, "limits=") for bad in (1, {"y": "1"}, {"y": (2, 1)}, {"y": NAN})),
    ],
)
def test_unclear_limits_are_refused(table, text, options, message):
    with pytest.raises(DataError, match=message):
        table(text, **options)


def test_a_censored_input_is_refused():
    m = amle.Model()
    x = m.state("x")
    m.ode(x, m.input("u") - m.parameter("k", 1.0) * x)
    m.measure("y", x)
    with pytest.raises(DataError, match="row 3: 'u' is censored.*an input must be a number"):
        amle.fit(m, {"time": [0, 1, 2], "u": [3, 2, "<1"], "y": [3, 2, 1]})
