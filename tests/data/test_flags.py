"""The command line's flags for reading."""

import argparse

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amle import DataError
from amle.cli import reading
from amle.data import read


def experiments(*words):
    parser = argparse.ArgumentParser()
    reading.add_arguments(parser)
    parser.format_help()
    return reading.experiments(parser.parse_args([str(word) for word in words]))


def test_merging_with_renaming_and_a_flag_for_each_file(write):
    feed = write("pump\n1\n2\n", "feed.csv")
    lab = write("at,conc\n0,-999\n60,5\n", "lab.csv")
    flags = "--merge --column u=pump --column y=conc --missing -999 "
    flags += "--dt 1 --dt auto --time-unit min --time-unit s"
    (experiment,) = experiments(feed, lab, *flags.split())
    found = experiment.table(["u", "y"], "min")
    assert_array_equal(found.time, [0, 1])
    assert_array_equal(found.columns["u"], [1, 2])
    assert_array_equal(found.columns["y"], [np.nan, 5])


def test_runs_with_a_condition_each(write):
    path = write("run,time,y\nA,01/02/2024,1\nB,02/02/2024,2\n")
    runs = experiments(path, "--run", "run", "--day-first", "--start", "2024-02-01", "--condition", "T=300,310")
    tables = [run.table(["T"], "d") for run in runs]
    assert [(t.name, t.time[0], t.columns["T"][0]) for t in tables] == [("A", 0, 300), ("B", 1, 310)]


def test_runs_merge_by_label(write):
    one = write("run,t,u\nA,0,1\nB,0,2\n", "a.csv")
    other = write("run,t,y\nB,0,4\nA,0,3\n", "b.csv")
    for runs in (experiments(one, other, "--run", "run", "--merge"), read([one, other], run="run")):
        assert [run.to_frame().to_numpy().tolist() for run in runs] == [[[1, 3]], [[2, 4]]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--column y", "--column needs NAME=HEADER"),
        ("--column y=a --column y=b", "--column gives 'y' twice"),
        ("--limit y=low", "--limit needs a number"),
        ("--long y", "--long needs LABELS,VALUES"),
        ("--dt x", "--dt needs a number"),
        ("--header-row 1.5", "--header-row needs a whole number"),
        ("--dt 1 --dt 2", "--dt is given 2 times"),
        ("--condition T=1,2", "--condition T=1,2 needs one number"),
    ],
)
def test_a_wrong_flag_is_named(write, flags, message):
    with pytest.raises(DataError, match=message):
        experiments(write("time,y\n0,1\n"), *flags.split())


def test_a_long_table_with_limits(write):
    path = write('t;"what, in short";x\n0;y;<LOQ\n1;y;>ULOQ\n')
    (experiment,) = experiments(path, "--long", '"what, in short",x', "--limit", "y=0.5:9")
    assert experiment.to_frame()["y"].tolist() == ["<0.5", ">9.0"]
