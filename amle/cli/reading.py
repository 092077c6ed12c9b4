"""The command line's flags for reading data."""

import argparse
import csv
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from amle.errors import DataError

if TYPE_CHECKING:
    from amle.data import Experiment

# The arguments of `read` that may differ from file to file.
_PER_FILE = [
    "time",
    "time_unit",
    "dt",
    "start",
    "run",
    "long",
    "timezone",
    "day_first",
    "decimal",
    "separator",
    "encoding",
    "header_row",
]
# In place of a flag's value for one file, this leaves the matter to detection.
_AUTO = "auto"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add DATA... and the flags that say how to read it."""
    parser.add_argument("data", metavar="DATA", nargs="+", help="CSV, text or xlsx files, one experiment each")
    _add_common_flags(parser)
    _add_flags_for_each_file(parser)


def _add_common_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading data")
    group.add_argument("--merge", action="store_true", help="join the files into one experiment on a common clock")
    for flag, metavar, text in (
        ("--column", "NAME=HEADER", "feed the model's NAME from the column HEADER"),
        ("--condition", "NAME=VALUE", "a constant input; NAME=V1,V2,... gives one for each experiment"),
        ("--missing", "TEXT", "a further mark for 'not measured', such as --missing=-999"),
        ("--limit", "NAME=VALUE", "the limit of cells such as <LOQ and n.d.; NAME=LOWER:UPPER also gives >ULOQ one"),
        ("--sheet", "NAME", "a workbook's sheet (default: each that holds a table)"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=f"{text}; repeatable")


def _add_flags_for_each_file(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading each file",
        f"Give a flag once for all the files, or once for each in order; '{_AUTO}' skips a file.",
    )
    for flag, metavar, text in (
        ("--time", "HEADER", "the time column (default: one named like time, else the first)"),
        ("--time-unit", "UNIT", "the unit of the file's times, if not the model's: s, min, h, d"),
        ("--dt", "STEP", "the time between rows, for a file with no time column"),
        ("--start", "TIME", "when the experiment began (default: at the first row)"),
        ("--run", "HEADER", "the column whose labels split the rows into experiments"),
        ("--long", "LABELS,VALUES", "for one row for each quantity: the headers of its name and of its value"),
        ("--timezone", "ZONE", "the zone of local dates, such as Europe/Berlin"),
        ("--decimal", "MARK", "the decimal mark, '.' or ','"),
        ("--separator", "MARK", "the mark between fields, or 'tab' or 'space'"),
        ("--encoding", "NAME", "the text encoding, such as cp1251"),
        ("--header-row", "N", "the row that holds the column names"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", help=text)
    for flag, first, month in (("--day-first", True, "February"), ("--month-first", False, "January")):
        group.add_argument(flag, dest="day_first", action="append_const", const=first, help=f"01/02/2024 is in {month}")


def experiments(args: argparse.Namespace) -> "list[Experiment]":
    """The experiments that the parsed flags describe."""
    # The readers are imported only now, so that `amle --help` need not load pandas.
    from amle.data.reading import as_experiments, merge, read

    columns = _pairs(args.column, "--column", "NAME=HEADER")
    limits = {name: _limit(text) for name, text in _pairs(args.limit, "--limit", "NAME=VALUE").items()}
    found: list[Experiment] = []
    run_columns = []
    for position, path in enumerate(args.data):
        own = {name: _value_for_file(args, name, position) for name in _PER_FILE}
        result = read(path, columns=columns, sheet=args.sheet or None, missing=args.missing, limits=limits, **own)
        found += result if isinstance(result, list) else [result]
        run_columns.append(own["run"])
    if args.merge:
        if 0 < run_columns.count(None) < len(run_columns):
            raise DataError("With --merge, either every file has a --run column or none has.")
        found = merge(found, by_name=any(run_columns))
    # Conditions come last, since there is one for each experiment, and only now is their number known.
    conditions = _conditions(args.condition, len(found))
    return as_experiments([read(experiment, conditions=own) for experiment, own in zip(found, conditions)])


def _value_for_file(args: argparse.Namespace, name: str, position: int) -> Any:
    """The value of a flag for the file at this position, or None if it has none."""
    given = getattr(args, name)
    if not given:
        return None
    flag = "--" + name.replace("_", "-")
    if len(given) not in (1, len(args.data)):
        raise DataError(
            f"{flag} is given {len(given)} times for {len(args.data)} file(s). Give it once, or once a file."
        )
    value = _one_or_each(given, position)
    if value == _AUTO:
        return None
    if name == "dt":
        return _number(float, value, flag, "number")
    if name == "header_row":
        return _number(int, value, flag, "whole number")
    if name == "long":
        headers = next(csv.reader([value], skipinitialspace=True), [])
        if len(headers) != 2:
            raise DataError(f"--long needs LABELS,VALUES, not {value!r}. Put quotes round a header with a comma.")
        return tuple(headers)
    if name == "start":
        with suppress(ValueError):  # If it is no number, it is a date or a clock time, and stays text.
            return float(value)
    return value


def _one_or_each(values: Sequence[Any], position: int) -> Any:
    """A single value holds for every position."""
    return values[0] if len(values) == 1 else values[position]


def _number(convert: Callable[[str], float], text: str, flag: str, expected: str) -> float:
    try:
        return convert(text)
    except ValueError:
        raise DataError(f"{flag} needs a {expected}, not {text!r}.") from None


def _limit(text: str) -> tuple[float | None, float | None]:
    """The limits in `0.01`, `0.01:100` or `:100`."""
    lower, _, upper = text.partition(":")
    return (
        _number(float, lower, "--limit", "number") if lower else None,
        _number(float, upper, "--limit", "number") if upper else None,
    )


def _pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    """The NAME=VALUE items of a repeatable flag, by name."""
    pairs: dict[str, str] = {}
    for item in items:
        name, _, value = item.partition("=")
        name = name.strip()
        value = value.strip()
        if not name or not value:
            raise DataError(f"{flag} needs {form}, not {item!r}.")
        if pairs.setdefault(name, value) != value:
            raise DataError(f"{flag} gives {name!r} twice. Keep one.")
    return pairs


def _conditions(items: list[str], count: int) -> list[dict[str, float]]:
    """Each experiment's constant inputs."""
    conditions: list[dict[str, float]] = [{} for _ in range(count)]
    for name, text in _pairs(items, "--condition", "NAME=VALUE").items():
        try:
            values = [float(value) for value in text.split(",")]
        except ValueError:
            values = []  # The message below covers this too.
        if len(values) not in (1, count):
            raise DataError(
                f"--condition {name}={text} needs one number, or one for each of the {count} experiment(s), "
                "with decimal points and separated by commas."
            )
        for position, own in enumerate(conditions):
            own[name] = _one_or_each(values, position)
    return conditions
