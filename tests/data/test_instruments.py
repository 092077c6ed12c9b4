"""The layouts that instruments export. In each, CA decays with k = 0.02 a minute."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import amle
from amle import DataError
from amle.data import Experiment, read

MINUTES = np.arange(0, 100, 5)


def c(minute, c0=1.0):
    noise = np.random.default_rng([minute, int(100 * c0)]).normal(0, 0.003)
    return round(float(c0 * np.exp(-0.02 * minute) + noise), 4)


def lines(*rows):
    return "\n".join(rows) + "\n"


def clock(minute):
    return f"{minute // 60}:{minute % 60:02}:00"


def fitted(data, unit="min", initial=None):
    m = amle.Model(time_unit=unit)
    x = m.state("x", initial=initial)
    m.ode(x, -m.parameter("k", 0.05, lower=0) * x, intensity=0)
    m.measure("CA", x)
    return amle.fit(m, data)


PLAIN = [f"{t};{c(t)}" for t in MINUTES]
LONG = lines("time,species,value", *(f"{t},CA,{c(t)}\n{t},CB,{1 - c(t):.4f}" for t in MINUTES))
ELAPSED = lines("Time,CA", *(f"{clock(t)},{c(t)}" for t in MINUTES[2:]))
COUNTER = lines("port,length,CA", *(f"{i},{t},{c(t)}" for i, t in enumerate(MINUTES)))
WELLS = lines(
    "READING;WELLNUM;TIME [min];CA;COMMENTS",
    "K;;0;;started",
    *(f"C{t};A01;{t};{c(t)};\nC{t};A02;{t + 0.1};{c(t, 3)};" for t in MINUTES),
    "K;;-5;;lid was open",
)
EXPORTS = {
    "unit above the name": (lines("Time [h];Concentration", "t;CA", *(f"{t / 60};{c(t)}" for t in MINUTES)), {}),
    "unit above a given header": (lines("s;g/L", "t;CA", *(f"{60 * t};{c(t)}" for t in MINUTES)), {"header_row": 2}),
    "unit among the settings": (
        lines("Time unit: s", "Gain;2", "", "t;CA", *(f"{60 * t};{c(t)}" for t in MINUTES)),
        {},
    ),
    "elapsed time": (ELAPSED, {"start": 0}),
    "long": (LONG, {}),
    "long, declared": (LONG, {"long": ("species", "value")}),
    "wells": (WELLS, {"run": "WELLNUM"}),
    "LabVIEW": (
        lines("LabVIEW Measurement\t", "***End_of_Header***\t", "Channels\t1\t", "X_Dimension\tTime\t")
        + lines("***End_of_Header***\t\t", "X_Value\tCA\tComment", *(f"{60 * t}\t{c(t)}\tok" for t in MINUTES)),
        {},
    ),
    "aligned units with a gap": (
        lines("Curve Values:", "  Index      t     Ts     CA", "           [s]    [K]  [g/L]")
        + lines(*(f"  {i}  {60 * t}  300  {c(t)}" for i, t in enumerate(MINUTES)), "", "Results:", "  Onset 123.4 K"),
        {},
    ),
    "a plate's map above and its results below": (
        lines("Layout", ";1;2;3", "A;S1;S2;S3;Well ID", "", "600", "", "Time;CA")
        + lines(*(f"{clock(t)};{c(t)}" for t in MINUTES), "", "Results", ";1;2;3", "A;0.1;0.2;0.3;Max V"),
        {},
    ),
    "counter": (COUNTER, {"time": "length"}),
    "second section": (lines("[TrackData1]", "Time;CA", *PLAIN, "", "[Events]", "When;What;Who", "3;Pump on;me"), {}),
    "three header rows": (
        lines("BatchId;PDatTime;F-Time;CA;pH;Feed", ";;17.03.2022 10:00;Value;Value;Value", ";;;g/L;pH;g/h")
        + lines(*(f"B7.1;17.03.2022 {clock(600 + t)};{t / 60:.3f};{c(t)};7;0" for t in MINUTES)),
        {},
    ),
    "a mark on each row": (
        lines('\ufeff"Time","CA"', *(f'\ufeff"2022-03-17 {clock(600 + t)}.045",{c(t)}' for t in MINUTES)),
        {},
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_the_rate_constant(write, export):
    text, options = EXPORTS[export]
    fit = fitted(read(write(text), **options), initial=1.0 if export == "elapsed time" else None)
    assert_allclose(fit.estimates["k"], 0.02, rtol=0.01)
    assert not [found.text for found in fit.findings if "run.csv" in found.text]


def test_a_unit_above_the_name_in_a_workbook(workbook):
    rows = [["Time [min]", "Concentration [g/L]"], ["t", "CA", "CB"], *([int(t), c(t), 1 - c(t)] for t in MINUTES)]
    assert_allclose(fitted(workbook(run=rows), "h").estimates["k"], 1.2, rtol=0.01)
    assert read(workbook(run=rows)).table(["CA"], "h").units == {"CA": "g/L"}


@pytest.mark.parametrize("above", ["Stirred tank (h)", "Decay over 24 h", "Interval [s];5", "Run 3 (Monday);Kim"])
def test_a_title_or_a_setting_gives_no_unit(table, above):
    assert_array_equal(table(lines(above, "t;CA", *PLAIN), ["CA"]).time, MINUTES)


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        (ELAPSED, {}, "read as elapsed time.*start=0"),
        (LONG, {"columns": {"CA": "value"}}, r"'species'.*long=\('species', 'value'\)"),
        (WELLS, {}, "pooled.*run='WELLNUM'"),
        (COUNTER, {}, "'port' was taken for time.*time="),
    ],
    ids=["elapsed", "species", "wells", "counter"],
)
def test_a_doubt_is_told_by_a_fit_a_frame_and_a_description(write, text, options, warning):
    experiment = read(write(text), **options)
    with pytest.warns(amle.FitWarning, match=warning) as caught:
        experiment.to_frame()
    (note,) = [str(item.message) for item in caught]
    assert note in fitted(experiment).warnings
    assert experiment.describe(["CA"], "min")[-1] == f"Warning: {note}"


@pytest.mark.parametrize(
    ("header", "cells", "options", "minutes", "note"),
    [
        ("Time", "0:10:00|1:00:00", {}, [10, 60], "elapsed"),
        ("Time", "0:00:00|1:00:00", {}, [0, 60], None),
        ("Time", "0:10:00|1:00:00", {"start": "0:10:00"}, [0, 50], None),
        ("Time", "2:00:00|4:00:00", {}, [0, 120], "times of day"),
        ("Time", "2:00:00|4:00:00", {"start": 0}, [120, 240], None),
        ("Time", "12:10:00 AM|1:00:00 AM", {}, [0, 50], None),
        ("Uhrzeit", "0:10:00|1:00:00", {}, [0, 50], None),
    ],
)
def test_a_stopwatch_is_told_from_a_clock(table, header, cells, options, minutes, note):
    found = table(lines(f"{header};y", *(f"{cell};1" for cell in cells.split("|"))), **options)
    assert_array_equal(found.time, minutes)
    assert [note in text for text in found.notes] == ([True] if note else [])


def test_merged_files_share_one_reading_of_their_clocks(write):
    early = Experiment({"time": [datetime.time(0, 10), datetime.time(9)], "u": [1, 2]})
    late = write("time,y\n8:00:00,5\n")
    assert_array_equal(read([early, late]).table(["u", "y"], "min").time, [10, 480, 540])
    assert_array_equal(read([early, {"time": [20], "y": [5]}]).table(["u", "y"], "min").time, [10, 20, 540])


@pytest.mark.parametrize(
    ("columns", "is_doubtful"),
    [
        ({"cycle": [1, 2, 3, 5]}, True),
        ({"vial": [10, 20, 30, 40], "at": [0, 2.5, 7, 9]}, True),
        ({"Timepoint": [1, 2, 3, 4], "at": ["0", "2,5", "7", "9"]}, True),
        ({"sim_time": [0, 1, 2, 3]}, False),
        ({"x [min]": [0, 1, 2, 3]}, False),
        ({"x": [0, 5, 10, 20]}, False),
    ],
)
def test_a_first_column_that_may_be_a_counter(columns, is_doubtful):
    notes = Experiment({**columns, "y": [1, 2, 3, 4]}).table(["y"], "min").notes
    assert ["because it comes first" in note for note in notes] == [True] * is_doubtful


def pooled_share(rng, samples, labels, spread, lag=0.0):
    """How often labelled series, whose levels differ by `spread` standard deviations in turn, get the warning."""
    series = np.tile(np.arange(len(labels)), samples)
    time = np.repeat(np.linspace(0, 100, samples), len(labels)) + lag * series
    warned = []
    for _ in range(100):
        y = np.exp(-0.02 * time) + 0.01 * (spread * series + rng.normal(size=len(time)))
        warned.append(bool(Experiment({"time": time, "well": labels * samples, "y": y}).table(["y"], None).notes))
    return np.mean(warned)


@pytest.mark.parametrize("labels", [["A", "B"], [1, 2, 3]])
@pytest.mark.parametrize(("samples", "lag"), [(6, 0), (20, 0), (20, 0.1), (20, 1.7)])
def test_labelled_replicates_pass_and_different_series_do_not(labels, samples, lag):
    rng = np.random.default_rng(0)
    assert pooled_share(rng, samples, labels, spread=0, lag=lag) <= 0.05
    assert pooled_share(rng, samples, labels, spread=20, lag=lag) >= 0.95


def test_the_stages_of_one_run_are_not_series():
    feed = np.arange(40) // 10 % 2
    stages = {"time": np.arange(40), "stage": np.where(feed, "fed", "batch"), "y": feed + np.arange(40) / 100}
    assert Experiment(stages).table(["y"], None).notes == []


def test_comment_rows_belong_to_no_run(write):
    first, second = (run.table(["CA"], "min") for run in read(write(WELLS), run="WELLNUM"))
    assert_array_equal(first.time, MINUTES)
    assert_array_equal(second.time, MINUTES + 0.1)
    with pytest.raises(DataError, match="row 2, column 'well': the run has no label"):
        read(write("well,time,y\n,0,1\nA,1,2\n"), run="well")[0].table(["y"], None)


def test_a_first_sample_with_no_numbers_is_not_a_heading(table):
    with pytest.raises(DataError, match="row 2, column 'y': 'off'"):
        table("time;y\n10:00;off\n10:05;1\n")
