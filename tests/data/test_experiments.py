"""Tables in memory, names, runs and merging."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import amle
from amle import DataError
from amle.data import Experiment, as_experiments, read

NAN = np.nan


def test_the_users_frame_and_the_experiment_are_independent():
    frame = pd.DataFrame({"time": [1.0, 0.0], "y": [-999.0, 2.0]})
    before = frame.copy()
    experiment = Experiment(frame, missing=-999, conditions={"T": 300})
    experiment.table(["y"], None).columns["y"][:] = 0
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[1, 1] = 5
    found = pickle.loads(pickle.dumps(experiment)).table(["y", "T", "absent"], None)
    assert list(found.columns) == ["y", "T"]
    assert_array_equal(found.columns["y"], [2, NAN])
    assert_array_equal(found.columns["T"], [300, 300])


def test_a_scalar_in_a_dict_is_a_constant_and_never_the_time():
    # No column is named like time, so the first is taken.
    found = Experiment({"T": 300, "at": (0, 2), "y": np.ma.array([1.0, 2], mask=[0, 1])}).table(["T", "y"], "h")
    assert_array_equal(found.time, [0, 2])
    assert_array_equal(found.columns["T"], [300, 300])
    assert_array_equal(found.columns["y"], [1, NAN])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:00", periods=2, freq="2h", tz="Europe/Berlin"),
        pd.date_range("2024-01-01", periods=2, freq="2h").as_unit("s"),
        pd.period_range("2024-01-01", periods=2, freq="2h"),
        pd.to_timedelta([0, 2], unit="h"),
        pd.Index([0, 120], name="Time [min]"),
    ],
)
def test_an_index_of_times_is_the_time(index):
    assert_array_equal(Experiment(pd.DataFrame({"y": [5, 4]}, index=index)).table(["y"], "h").time, [0, 2])


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "object", "string", "category"])
def test_pandas_types(dtype):
    frame = pd.DataFrame({"time": [0, 1], "y": pd.Series([3, None], dtype="Int64").astype(dtype)})
    assert_array_equal(Experiment(frame).table(["y"], None).columns["y"], [3, NAN])


def test_case_keeps_names_apart():
    found = Experiment({"T": [300, 290], "t": [0, 1], "CA": [1, 1], "Ca": [2, 2]}).table(["Ca", "T", "CA"], None)
    assert_array_equal(found.time, [0, 1])
    assert [column[0] for column in found.columns.values()] == [2, 300, 1]
    assert list(Experiment({"t": [0, 1], "CA": [1, 1]}).table(["T", "Ca", "CA"], None).columns) == ["CA"]


def test_renaming_can_swap_and_can_pick_between_units():
    frame = {"at": [0], "a": [1], "b": [2], "T [K]": [300], "T [C]": [27]}
    found = Experiment(frame, columns={"a": "b", "b": "a", "T": "T [K]", "time": "at", "q": "a"})
    found = found.table(["a", "b", "T"], None)
    assert [column[0] for column in found.columns.values()] == [2, 1, 300]
    assert len(found.notes) == 1 and "'q' in columns=" in found.notes[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"T": [1, 2], "y": [1, 2]}, {}, "comes first.*model's 'T'.*time=.*dt="),
        ({"Y": [1, 2], "u": [1, 2]}, {}, "comes first.*model's 'y'"),
        ({"T": [1, 2], "y": [1, 2]}, {"time": "T"}, "was named as the time"),
        ({"time": [0], "ca": [1]}, {}, "could be 'CA' or 'Ca'"),
        ({"time": [0], "y": [1]}, {"columns": {"T": "yy"}}, "no column 'yy'.*Did you mean 'y'"),
        ({"time": [0, 1], "y": [1, np.inf]}, {}, "row 2, column 'y'.*infinite"),
        ({"time": [0, 1], "y": [1, [2]]}, {}, "row 2, column 'y'.*not a number"),
        ({"time": [0], "y": [1j]}, {}, "not a real number"),
        ({"time": [0, 1], "y": [1]}, {}, "'y' has 1 values"),
        ({"time": [0], "y": np.ones((2, 2))}, {}, "not a plain sequence"),
        ({"time": [0], "y": [1]}, {"conditions": {"y": 2}}, "both a column"),
        ({"time": [0]}, {"conditions": {"y": "hot"}}, "finite numbers"),
        ({"time": []}, {}, "no rows"),
        ({"y": 1}, {}, "no column of values"),
        ("run.csv", {}, "amle.read"),
    ],
)
def test_wrong_tables_name_the_cause(data, options, message):
    with pytest.raises(DataError, match=message):
        Experiment(data, **options).table(["y", "T", "CA", "Ca"], None)


def test_experiments_get_distinct_names_without_changing_the_originals(write):
    data = {"time": [0], "y": [1]}
    unnamed = Experiment(data)
    path = write("time,y\n0,1\n", "batch.csv")
    found = as_experiments([path, unnamed, str(path), Experiment(data, name="hot"), pd.DataFrame(data)])
    assert [experiment.name for experiment in found] == ["batch", "run2", "batch-2", "hot", "run5"]
    assert unnamed.name is None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "list of data is empty"),
        (None, "not NoneType"),
        (3, "not int"),
        ([["a.csv", "b.csv"]], "cannot hold a list"),
        (np.ones((2, 2)), "not ndarray"),
    ],
)
def test_other_objects_are_not_data(data, message):
    with pytest.raises(DataError, match=message):
        as_experiments(data)


def test_to_frame_shows_the_numbers_that_were_read(write):
    experiment = read(write("Time [s];Temp [K];pH;note\n60;1,5;7;ok\n0;2;NA;\n"), columns={"T": "Temp"})
    expected = pd.DataFrame({"T": [2, 1.5], "pH": [NAN, 7]}, index=pd.Index([0.0, 1], name="time [min]"))
    pd.testing.assert_frame_equal(experiment.to_frame(time_unit="min"), expected)
    with pytest.raises(DataError, match="'ok' is not a number"):
        experiment.to_frame(["note"])


def test_a_run_column_splits_a_file(write):
    text = "batch,age,y\n1.1,0,1\n1.10,0,2\n1.1,5,3\n,6,4\n"
    first, second = read(write(text), run="Batch")
    assert (first.name, second.name) == ("1.1", "1.10")
    found = first.table(["y"], None)
    assert_array_equal(found.columns["y"], [1, 3, 4])
    assert_array_equal(found.rows, [2, 4, 5])
    assert "joined the run above" in found.notes[0]


def test_each_run_has_its_own_zero_but_the_whole_file_settles_the_dates(write):
    text = "run,time,y\nA,01/02/2024,1\nA,02/02/2024,2\nB,13/02/2024,3\n"
    assert [run.table(["y"], "d").time.tolist() for run in read(write(text), run="run")] == [[0, 1], [0]]


def test_files_merge_on_their_dates(write):
    online = write("Date;Time [min];T\n31.01.2024 10:00;0;300\n31.01.2024 10:30;30;301\n", "online.csv")
    lab = write("time,y\n2024-01-31 10:15,1\n2024-01-31 10:30,2\n2024-01-31 10:30,3\n", "lab.csv")
    found = read([online, lab]).table(["T", "y"], "min")
    assert_array_equal(found.time, [0, 15, 30, 30])
    assert_array_equal(found.columns["T"], [300, NAN, 301, NAN])
    assert_array_equal(found.columns["y"], [NAN, 1, 2, 3])
    assert found.where(1) == f"{lab}, row 2"
    assert found.notes == []


def test_experiments_merge_with_their_own_options(write):
    counted = read(write("u\n1\n2\n"), dt=6, time_unit="min", start="2024-01-31 11:00", timezone="Europe/Berlin")
    found = read([counted, {"time": ["2024-01-31T10:06Z"], "y": [5]}]).table(["u", "y"], "min")
    assert_array_equal(found.time, [0, 6])
    assert_array_equal(found.columns["y"], [NAN, 5])


def test_a_column_in_two_files_keeps_every_value():
    assert 14760 / 60 != 4.1 * 60  # The same moment, but for rounding.
    found = read([{"time [h]": [0, 4.1], "y": [1, 2]}, {"time [s]": [0, 14760], "y": [3, 4]}]).table(["y"], "min")
    assert_array_equal(found.columns["y"], [1, 3, 2, 4])
    assert found.time[2] == found.time[3] == pytest.approx(246)
    assert "both give 'y'" in found.notes[0]


@pytest.mark.parametrize(("other", "message"), [(0, "share no clock"), ("2024-01-31 10:00Z", "has none")])
def test_files_without_a_common_clock_are_refused(other, message):
    with pytest.raises(DataError, match=message):
        read([{"time": ["2024-01-31 10:00"], "y": [1]}, {"time": [other], "u": [1]}]).table(["u", "y"], "h")


def test_an_option_that_could_do_nothing_is_refused():
    with pytest.raises(DataError, match="cannot change an Experiment"):
        read([Experiment({"time": [0]})], time_unit="s")


def test_importing_stays_light():
    code = (
        "import sys, amle.cli.reading; assert 'numpy' not in sys.modules\n"
        "import amle.data; assert not {'casadi', 'numba', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(amle.__file__).parents[1])
