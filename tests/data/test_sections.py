"""Files that hold more than one table."""

import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.data import read

TABLE = "time;y\n0;1,5\n1;2,5\n2;3,5\n"
EVENTS = "[Events]\nNo;Pump;Rate\n" + "".join(f"{row};2;3\n" for row in range(9))
FILES = {
    "a larger one below": f"{TABLE}\n{EVENTS}",
    "a larger one above": f"{EVENTS}\n{TABLE}",
    "between two": f"{EVENTS}[Data]\n{TABLE}{EVENTS}",
    "far below": "time;u;v\n" + "".join(f"{row};1;2\n" for row in range(900)) + f"\nOffline\n{TABLE}",
    "settings below": f"{TABLE}\n[Setup]\nOperator;Kim\nDuration;95\n",
    "prose below": f"{TABLE}\nResults:\n" + "Onset at 12 min; see the log; page 3\n" * 12,
    "results with the same name": f"{TABLE}\nResults\nWell;y;sd\nA1;2,5;1\nA2;2,5;1\nA3;2,5;1\n",
    "another separator": f"{TABLE}\n{EVENTS.replace(';', ',')}",
    "a fault in another": f"{TABLE}\n{EVENTS}1;2;3;4;5\n",
}


@pytest.mark.parametrize("in_workbook", [False, True])
@pytest.mark.parametrize("layout", FILES)
def test_the_section_with_the_models_columns_is_read(write, workbook, layout, in_workbook):
    text = FILES[layout]
    path = workbook(run=[line.split(";") for line in text.splitlines()]) if in_workbook else write(text)
    found = read(path).table(["y"], None)
    assert_array_equal(found.time, [0, 1, 2])
    assert_array_equal(found.columns["y"], [1.5, 2.5, 3.5])
    assert found.rows[0] == text.splitlines().index("0;1,5") + 1
    assert found.notes == []


def test_sections_with_columns_of_their_own_are_merged(table):
    found = table(f"{TABLE}\n[Feed]\ntime [s];u\n0;7\n90;8\n", ["u", "y"])
    assert_array_equal(found.time, [0, 1, 1.5, 2])
    assert found.columns["u"][2] == 8


def test_sections_with_the_same_columns_need_a_choice(table):
    text = f"[Vessel 1]\n{TABLE}\n[Vessel 2]\n{TABLE.replace(',5', ',7')}"
    with pytest.raises(DataError, match="under rows 2 and 8 both have 'y'.*header_row="):
        table(text)
    assert [table(text, header_row=row).columns["y"].tolist() for row in (2, 8)] == [[1.5, 2.5, 3.5], [1.7, 2.7, 3.7]]


def test_a_section_with_only_some_of_the_columns_is_announced(table):
    found = table(f"{TABLE}\n[All]\ntime;u;y\n0;1;9\n", ["u", "y"])
    assert found.columns["y"].tolist() == [9]
    assert "under row 1 also has" in found.notes[0]


def test_runs_are_split_in_every_section(write):
    text = "well;time;y\nA;0;1\nB;0;2\n\n[Feed]\nwell;time;u\nA;0;3\nB;0;4\n\n" + EVENTS
    assert [run.to_frame(["y", "u"]).to_numpy().tolist() for run in read(write(text), run="well")] == [
        [[1, 3]],
        [[2, 4]],
    ]


@pytest.mark.parametrize("stray", ["pump failed\n", "\n[pump on]\n", "\nlate;4,5\n", "x;y\n"])
def test_words_within_a_table_do_not_end_it(table, stray):
    with pytest.raises(DataError, match=r"row [56], column '(time|y)'"):
        table(f"{TABLE}{stray}4;5,5\n5;6,5\n")


def test_a_section_that_may_be_more_of_the_table_is_announced(table):
    assert "rows from 6 on were left out" in table(f"{TABLE}\npump failed;restarted\n4;5,5\n").notes[0]


def test_a_damaged_last_row_is_not_dropped_in_silence(table):
    assert "rows from 6 on were left out" in table(f"{TABLE}\nx;x;4\n").notes[0]


def test_a_fault_is_reported_if_its_section_is_needed(table):
    with pytest.raises(DataError, match="row 16 has 3 fields"):
        table(f"{EVENTS}\ntime;y\n0;1\n1;2\n2;3;4\n")
