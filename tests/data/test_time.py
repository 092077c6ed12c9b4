"""Time as numbers, dates, clock times and durations."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError


def log(header, cells):
    return f"{header};y\n" + "".join(f"{cell};{row}\n" for row, cell in enumerate(cells.split("|")))


@pytest.mark.parametrize(
    ("header", "cells", "options", "minutes"),
    [
        ("time", "1|2|4", {}, [1, 2, 4]),
        ("Time [s]", "0|90", {}, [0, 1.5]),
        ("time_h", "0|1,5", {}, [0, 90]),
        ("t/h", "0|2", {}, [0, 120]),
        ("time", "2024-01-31 23:59:59.250|2024-02-01 00:00:29.250", {}, [0, 0.5]),
        ("hours", "0|2", {}, [0, 120]),
        ("sampling_time_h", "0|2", {}, [0, 120]),
        ("TimeSec", "0|30", {}, [0, 0.5]),
        ("Day;Time", "1;08:00|2;08:30", {}, [480, 1950]),
        ("time;u\n(h);-", "0;1|2;1", {}, [0, 120]),
        ("time [m]", "0|2", {"time_unit": "min"}, [0, 2]),
        ("time", "0|30", {"time_unit": "s"}, [0, 0.5]),
        ("time", "2024-01-31 23:59|2024-02-01|2024-02-01T00:00:30.0", {}, [0, 1, 1.5]),
        ("time", "12/01/2024 23:00|13/01/2024 01:00", {}, [0, 120]),
        ("time", "1/12/24 11:00 PM|1/13/24 12:30 AM", {}, [0, 90]),
        ("time", "01/02/2024|02/02/2024", {"day_first": True}, [0, 1440]),
        ("time", "01/02/2024|02/02/2024", {"day_first": False}, [0, 31 * 1440]),
        ("time", "01/02/2024 10:00|01/02/2024 10:05", {}, [0, 5]),
        ("time", "01.02.2024 10:00|02.02.2024 10:00", {}, [0, 1440]),
        ("time", "31-Jan-24 23:00:00|Feb 1, 2024 00:00|1. Februar 2024 01:00", {}, [0, 60, 120]),
        ("Date;Time", "31.01.2024;23:00|01.02.2024;01:00|;02:00", {}, [0, 120, 180]),
        ("Date", "20240131|20240201", {}, [0, 1440]),
        ("Date", "45362.9166666667|45362.9791666667", {}, [0, 90]),
        ("timestamp", "1700000000|1700000060", {}, [0, 1]),
        ("time", "10:15:00|10:16:30", {}, [0, 1.5]),
        ("time", "23:00:00|25:00:00", {}, [1380, 1500]),
        ("elapsed", "01:00:00|14:00:00", {}, [60, 840]),
        ("time [mm:ss]", "00:30|12:00", {}, [0.5, 12]),
        ("time", "00:30|12:00", {"time_unit": "mm:ss"}, [0.5, 12]),
        ("time", "00:30.0|01:30.0", {}, [0.5, 1.5]),
        ("time", "30 s|5 min|1h30m|PT2H|1 days 00:01:00", {}, [0.5, 5, 90, 120, 1441]),
        ("time", "2024-03-31T01:30+01:00|2024-03-31T03:30+02:00|2024-03-31T02:00Z", {}, [0, 60, 90]),
        ("time", "2024-03-31 01:30|2024-03-31 03:30", {"timezone": "Europe/Berlin"}, [0, 60]),
        (
            "time",
            "2024-10-27 02:00|2024-10-27 02:30|2024-10-27 02:00|2024-10-27 02:30|2024-10-27 03:00",
            {"timezone": "Europe/Berlin"},
            [0, 30, 60, 90, 120],
        ),
        ("u", "5|3|4", {"dt": 30, "time_unit": "s"}, [0, 0.5, 1]),
    ],
)
def test_times_are_converted_to_the_models_unit(table, header, cells, options, minutes):
    text = log(header, cells).replace("u\n(h);-;y", "u;y\n(h);-;-")
    found = table(text, **options)
    assert_array_equal(found.time, minutes)
    assert_array_equal(found.columns["y"], range(len(minutes)))
    assert (found.start, found.notes) == (minutes[0], [])


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("time", "01/02/2024|02/02/2024", {}, "row 2.*day or the month first.*--day-first"),
        ("time", "01.02.2024|01.03.2024", {}, "day or the month first"),
        ("time", "13/01/2024|01/14/2024|15/01/2024", {}, "row 3.*not a date with the day first"),
        ("time", "24-03-11|24-03-12", {}, "year first or last"),
        ("time", "2024-12-03|13/03/2024", {}, "swapped its day and month"),
        ("time", "2024-02-28|2024-02-30", {}, "row 3.*not a date"),
        ("time", "2024-02-28 10:00|11:00|2024-02-28 12:00", {}, "row 3.*has no date"),
        ("time", "10:00|10:75", {}, "row 3.*not a time"),
        ("time", "2024-01-01 10:00Z|2024-01-01 11:00", {}, "row 3.*no time zone"),
        ("time", "2024-03-31 02:30", {"timezone": "Europe/Berlin"}, "does not exist"),
        ("time", "2024-10-27 02:30", {"timezone": "Europe/Berlin"}, "came twice"),
        ("time", "1", {"timezone": "Mars"}, "--timezone"),
        ("time", "45362.5|45362.75", {}, "spreadsheet dates.*--time-unit d"),
        ("time [m]", "0|1", {}, "'m' cannot be converted.*--time-unit"),
        ("ts;t", "2024-01-01 10:00;0|2024-01-01 12:00;2", {}, "is in h, not in the model's min"),
        ("time [s];time [h]", "0;0|3600;1", {}, r"may be the time.*\(--time\)"),
        ("u", "5|3|4", {}, "does not seem to be time.*--dt"),
        ("time", "1|2", {"start": 1.5}, "row 2: the time 1 is before the start"),
        ("time", "10:00|11:00", {"start": 0}, "Write it as one"),
        ("time", "1|2", {"time": "tim"}, "Did you mean 'time'"),
        ("time", "1|2", {"dt": 0}, "positive"),
        ("time", "1|2", {"dt": 1, "time": "time"}, "not both"),
    ],
)
def test_unclear_times_are_refused(table, header, cells, options, message):
    with pytest.raises(DataError, match=message):
        table(log(header, cells), **options)


@pytest.mark.parametrize(
    ("cells", "minutes", "note"),
    [
        ("0|1|2|0|1|2", [0, 0, 1, 1, 2, 2], "row 5: the clock goes back and seems to restart"),
        ("23:50|00:10:00", [0, 20], "pass midnight"),
        ("00:00|00:30", [0, 30], "hours:minutes"),
        ("12:00|17:00|09:00", [0, 180, 480], "separate days"),
        ("|".join(f"2024-03-31 0{t}" for t in ("0:30", "1:00", "1:30", "3:00")), [0, 30, 60, 150], "--timezone"),
        ("2024-01-01|2024-01-01|2024-01-02", [0, 0, 1440], "no time of day"),
    ],
)
def test_warnings_about_the_clock(table, cells, minutes, note):
    found = table(log("time", cells))
    assert_array_equal(found.time, minutes)
    assert note in " ".join(found.notes)


def test_one_stray_row_is_no_restart(table):
    found = table(log("time", "0|2|1|3"))
    assert_array_equal(found.time, [0, 1, 2, 3])
    assert found.notes == []


def test_sorting_keeps_each_row_with_its_values_and_number(table):
    found = table("time,y\n2,20\n0,0\n1,10\n")
    assert_array_equal(found.columns["y"], [0, 10, 20])
    assert_array_equal(found.rows, [3, 4, 2])


@pytest.mark.parametrize(
    ("header", "cells", "start", "expected"),
    [
        ("time [s]", "120|180", 60, (1, 2)),
        ("time", "2024-01-31 10:00", "2024-01-31 09:30", (0, 30)),
        ("time", "13/02/2024 10:00", "12/02/2024 10:00", (0, 1440)),
        ("time", "2024-01-31 10:00", datetime.date(2024, 1, 31), (0, 600)),
        ("time", "2024-01-31 10:00", -5, (-5, 0)),
        ("time", "10:00:00", "09:45", (0, 15)),
        ("time", "10 min", 0, (0, 10)),
    ],
)
def test_start(table, header, cells, start, expected):
    found = table(log(header, cells), start=start)
    assert (found.start, found.time[0]) == expected


def test_a_model_without_a_known_unit(table):
    assert_array_equal(table(log("time [s]", "0|90"), unit=None).time, [0, 90])
    assert_array_equal(table(log("time [cycles]", "0|9"), unit="cycle").time, [0, 9])
    assert_array_equal(table(log("year", "1871|1872"), unit="year").time, [1871, 1872])
    assert_array_equal(table(log("time", "10:00|11:30"), unit=None, time_unit="h").time, [0, 1.5])
    with pytest.raises(DataError, match="the model has no time unit"):
        table(log("time", "2024-01-31|2024-02-01"), unit=None)


def test_counted_rows_include_missing_values_and_announce_blank_lines(table):
    found = table("y\nNA\n1,5\n\n2\n", dt=2)
    assert_array_equal(found.time, [0, 2, 4])
    assert_array_equal(found.columns["y"], [np.nan, 1.5, 2])
    assert "row 4 is empty" in found.notes[0]


def test_time_stamps_in_a_file_separated_by_spaces(table):
    assert_array_equal(table("time y\n2024-01-31 10:00 1\n2024-01-31 10:05 2\n").time, [0, 5])
    assert_array_equal(table("date time y\n2024-01-31 10:00 1\n2024-02-01 10:00 2\n").time, [0, 1440])


def test_a_first_column_of_labels_points_to_the_options_that_mend_it(table):
    text = "Batch,Sampled,y\nL-101,2025-03-03 08:00,1\nL-102,2025-03-03 09:00,2\n"
    with pytest.raises(DataError, match="'Batch'.* none is named like time.*time.* experiments apart.*run"):
        table(text)
    assert list(table(text, time="Sampled").time) == [0, 60]
