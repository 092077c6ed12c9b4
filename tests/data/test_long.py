"""Tables with one row for each quantity."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.data import Experiment, read

NAN = np.nan
HEADER = "Sample;Time;T;Analyte;Result;Unit\n"
ROWS = [
    "S1;0;300;CA;1,5;g/L",
    "S1;0;300;Na;0,5;mM",
    "S1;0;300;Colour;clear;",
    "S2;5;310;CA;1,2;g/L",
    "S2;5;310;CA;1,1;g/L",
    "S2;5;310;Na;<0,1;mM",
    "S3;9;320;Na;0,7;mM",
]
TEXT = HEADER + "\n".join(ROWS)


@pytest.mark.parametrize("options", [{}, {"long": ("analyte", "result")}])
@pytest.mark.parametrize("rows", [ROWS, sorted(ROWS, key=lambda row: row.split(";")[3])], ids=["by time", "by label"])
def test_a_long_table_reads_as_the_wide_one(table, rows, options):
    found = table(HEADER + "\n".join(rows), ["CA", "Na", "T"], **options)
    assert_array_equal(found.time, [0, 5, 5, 9])
    assert_array_equal(found.columns["CA"], [1.5, 1.2, 1.1, NAN])
    assert_array_equal(found.columns["Na"], [0.5, 0.1, NAN, 0.7])
    assert_array_equal(found.columns["T"], [300, 310, 310, 320])
    assert_array_equal(found.censoring["Na"], [0, -1, 0, 0])
    assert (found.units, found.notes) == ({"CA": "g/L", "Na": "mM"}, [])


def test_labels_are_renamed_listed_and_described(write):
    experiment = read(write(TEXT), long=("Analyte", "Result"), columns={"y": "CA"})
    assert {"Na", "Colour"} <= set(experiment.headers)
    assert list(experiment.to_frame()) == ["y", "T", "Na"]
    assert "  y <- column 'Result' of 'CA' in g/L: 3 values" in experiment.describe(["y"], "min")[2]


def test_runs_of_a_long_frame():
    frame = {"batch": list("aabb"), "t": [0, 0, 0, 1], "what": ["u", "y", "y", "u"], "x": [1, 2, 3, 4]}
    first, second = (run.to_frame(["u", "y"]).to_numpy() for run in read(frame, run="batch"))
    assert_array_equal(first, [[1, 2]])
    assert_array_equal(second, [[NAN, 3], [4, NAN]])


def test_rows_that_differ_in_an_ordinary_column_stay_apart():
    found = Experiment({"t": [0, 0], "T": [300, 301], "what": ["a", "b"], "x": [1, 2]}).table(["T", "a", "b"], None)
    assert_array_equal(list(found.columns.values()), [[300, 301], [1, NAN], [NAN, 2]])


def test_labels_give_way_to_a_column_or_a_condition():
    log = {"t": [0, 1], "stage": ["A", "B"], "pH": [7, 6]}
    assert read([log, {"t": [0], "A": [2]}]).table(["A"], None).columns["A"][0] == 2
    assert Experiment(log, conditions={"A": 3}).table(["A"], None).columns["A"][0] == 3


@pytest.mark.parametrize("label", ["ca", "CA."])
def test_a_label_in_another_spelling_is_announced(table, label):
    assert f"labelled {label!r} were not read" in table(TEXT.replace("CA;1,1", f"{label};1,1"), ["CA"]).notes[0]


def assays(*labels):
    """A sample each hour, with a row for each of the labels that are given for it."""
    rows = [f"{hour},{label},1.5" for hour, own in enumerate(labels) for label in own.split("+")]
    return "\n".join(["time,Analyte,Result", *rows])


@pytest.mark.parametrize("unit", ["", " [g/L]"])
@pytest.mark.parametrize("slip", ["glucos", "gluccose", "glukose", "glcuose", "lucose", "Glucose "])
def test_a_mistyped_label_is_announced(table, slip, unit):
    found = table(assays(*(label + unit for label in ["glucose", slip, "glucose"])), ["S"], columns={"S": "glucose"})
    [note] = found.notes
    assert slip.strip() in note and f"not read as 'glucose{unit}'" in note and "row 3" in note


def test_a_mistyped_replicate_or_only_dose_is_announced(table):
    [note] = table(assays("glucose+glucos", "glucose+glucose"), ["glucose"]).notes
    assert "'glucos'" in note
    [note] = table(assays("glucose", "glucose+chrage"), ["glucose", "charge"]).notes
    assert "'chrage' were not read as 'charge'" in note


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["ethanol+methanol"] * 2, ["ethanol"]),
        (["nitrate", "nitrite"], ["nitrate", "nitrite"]),
        (["probe 1", "probe 2"], ["probe 1"]),
        (["CA", "CB"], ["CA"]),
        (["lactose", "lactate"], ["lactose"]),
    ],
)
def test_another_analyte_is_not_taken_for_a_slip(table, labels, names):
    assert table(assays(*labels), names).notes == []


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT.replace("Result", "Area"), {}, "'Analyte' holds the model's names.*long="),
        (TEXT.replace("1,1;g/L", "1100;mg/L"), {}, "row 6, column 'Unit': 'mg/L' differs from 'g/L'"),
        (TEXT.replace("CA;1,1", ";1,1"), {}, "row 6, column 'Analyte': the row has a value but no label"),
        (TEXT.replace("1,1", "spilt"), {}, "row 6, column 'Result' of 'CA': 'spilt' is not a number"),
        (TEXT, {"long": ("Analyte", "Reslut")}, "Did you mean 'Result'"),
        (TEXT, {"long": "Analyte"}, "two headers"),
    ],
    ids=range(6),
)
def test_an_unclear_long_table_is_refused(table, text, options, message):
    with pytest.raises(DataError, match=message):
        table(text, ["CA"], **options)
