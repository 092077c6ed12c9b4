"""Real files, against values taken from them by plain splitting."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from amle.data import read

# Each log's rows of headings, and the field that holds each quantity.
LOGS = {
    "yeast_F5_CO2.dat": (2, {"Concentration": 2, "Pressure": 4}),
    "yeast_F5_offline.csv": (1, {"cX": 2, "cS": 3}),
    "yeast_F5_online.CSV": (3, {"TEMP": 2, "BASET": 23, "TURB": 37}),
}


def fields(shared, log):
    return [line.split(";") for line in (shared / "as-saved" / log).read_text("latin-1").splitlines()][LOGS[log][0] :]


def values(rows, field):
    return np.array([float(row[field].replace(",", ".").replace("NA", "") or "nan") for row in rows])


@pytest.mark.parametrize("log", LOGS)
def test_each_yeast_log(shared, log):
    columns = LOGS[log][1]
    found = read(shared / "as-saved" / log).table(list(columns), "h")
    for name, field in columns.items():
        assert_array_equal(found.columns[name], values(fields(shared, log), field))
    assert_allclose(found.time[-1], 25.9, atol=0.15)
    if log == "yeast_F5_CO2.dat":
        (note,) = found.notes
        assert "'Pressure [Bar]' was read from field 5" in note
    else:
        assert found.notes == []


def test_the_yeast_logs_merge_on_their_time_stamps(shared):
    names = [name for _, columns in LOGS.values() for name in columns]
    found = read([shared / "as-saved" / log for log in LOGS]).table(names, "s")
    for log, (_, columns) in LOGS.items():
        rows = fields(shared, log)
        stamps = [datetime.datetime.strptime((row[0] + ":00")[:19], "%d.%m.%Y %H:%M:%S") for row in rows]
        seconds = np.array([(stamp - datetime.datetime(2020, 11, 30, 10, 16)).total_seconds() for stamp in stamps])
        for name, field in columns.items():
            expected = values(rows, field)
            known = ~np.isnan(found.columns[name])
            assert_array_equal(found.columns[name][known], expected[~np.isnan(expected)])
            assert_array_equal(found.time[known], seconds[~np.isnan(expected)])


def test_the_tanks_original_equals_the_clean_file(shared):
    original = read(shared / "as-saved" / "dataBenchmark.csv", dt=4, columns={"u": "uEst", "y": "yEst"})
    found = original.table(["u", "y"], "s")
    clean = read(shared / "tanks_est.csv").table(["u", "y"], "s")
    assert_array_equal(found.time, clean.time)
    assert_array_equal(found.columns["u"], clean.columns["u"])
    assert_array_equal(found.columns["y"], clean.columns["y"])
    assert (found.start, found.notes) == (clean.start, [])
