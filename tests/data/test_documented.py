"""What `help` and type checkers say of `read` and `Experiment` is true."""

import doctest
import inspect
import re
import typing

import pytest

from amle.data import Experiment, experiment, read, reading


@pytest.mark.parametrize("module", [experiment, reading])
def test_the_examples_give_what_they_show(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("function", [read, Experiment, Experiment.table, Experiment.describe, Experiment.to_frame])
def test_each_argument_is_documented(function):
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    entries = re.findall(r"^(\w+) : ", inspect.getdoc(function), re.MULTILINE)
    assert entries[: len(arguments)] == arguments


def test_each_overload_of_read_has_all_its_arguments():
    overloads = typing.get_overloads(read)
    assert overloads
    for overload in overloads:
        hints = typing.get_type_hints(overload)
        (keywords,) = typing.get_args(hints.pop("keywords"))
        assert {*hints, *typing.get_type_hints(keywords)} == set(typing.get_type_hints(read))
