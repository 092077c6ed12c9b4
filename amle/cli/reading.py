"""The command line's flags for reading data."""

import argparse
from typing import TYPE_CHECKING, Any

from amle.errors import DataError

if TYPE_CHECKING:
    from amle.data import Experiment

_PER_FILE = [
    "time",
    "time_unit",
    "dt",
    "start",
    "run",
    "timezone",
    "day_first",
    "decimal",
    "separator",
    "encoding",
    "header_row",
]
_DEFAULT = "auto"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add DATA... and the flags that say how to read it."""
    parser.add_argument("data", metavar="DATA", nargs="+", help="CSV, text or xlsx files, one experiment each")
    whole = parser.add_argument_group("reading data")
    whole.add_argument("--merge", action="store_true", help="join the files into one experiment on a common clock")
    for flag, metavar, text in (
        ("--column", "NAME=HEADER", "feed the model's NAME from the column HEADER"),
        ("--condition", "NAME=VALUE", "a constant input; NAME=V1,V2,... gives one for each experiment"),
        ("--missing", "TEXT", "a further mark for 'not measured', such as --missing=-999"),
        ("--sheet", "NAME", "a workbook's sheet (default: each that holds a table)"),
    ):
        whole.add_argument(flag, metavar=metavar, action="append", default=[], help=f"{text}; repeatable")

    each = parser.add_argument_group(
        "reading each file",
        f"Give a flag once for all the files, or once for each in order; '{_DEFAULT}' skips a file.",
    )
    for flag, metavar, text in (
        ("--time", "HEADER", "the time column (default: one named like time, else the first)"),
        ("--time-unit", "UNIT", "the unit of the file's times, if not the model's: s, min, h, d"),
        ("--dt", "STEP", "the time between rows, for a file with no time column"),
        ("--start", "TIME", "when the experiment began (default: at the first row)"),
        ("--run", "HEADER", "the column whose labels split the rows into experiments"),
        ("--timezone", "ZONE", "the zone of local dates, such as Europe/Berlin"),
        ("--decimal", "MARK", "the decimal mark, '.' or ','"),
        ("--separator", "MARK", "the mark between fields, or 'tab' or 'space'"),
        ("--encoding", "NAME", "the text encoding, such as cp1251"),
        ("--header-row", "N", "the row that holds the column names"),
    ):
        each.add_argument(flag, metavar=metavar, action="append", help=text)
    for flag, first, month in (("--day-first", True, "February"), ("--month-first", False, "January")):
        each.add_argument(flag, dest="day_first", action="append_const", const=first, help=f"01/02/2024 is in {month}")


def experiments(args: argparse.Namespace) -> "list[Experiment]":
    """The experiments that the parsed flags describe."""
    from amle.data import as_experiments, read

    common: dict[str, Any] = {"columns": _pairs(args.column, "--column", "NAME=HEADER"), "missing": args.missing}
    found = []
    for position, path in enumerate(args.data):
        own = {name: _value(args, name, position) for name in _PER_FILE}
        result = read(path, sheet=args.sheet or None, **common, **own)
        found += [(own["run"], item) for item in (result if isinstance(result, list) else [result])]
    if args.merge:
        if len({run is None for run, _ in found}) > 1:
            raise DataError("With --merge, either every file has a --run column or none has.")
        groups: dict[str | None, list[Experiment]] = {}
        for run, item in found:
            groups.setdefault(run and item.name, []).append(item)
        found = [(None, read(group)) for group in groups.values()]
    conditions = _conditions(args.condition, len(found))
    return as_experiments([read(item, conditions=own) for (_, item), own in zip(found, conditions)])


def _value(args: argparse.Namespace, name: str, position: int) -> Any:
    """One file's value of a flag."""
    given, flag = getattr(args, name) or [None], "--" + name.replace("_", "-")
    if len(given) not in (1, len(args.data)):
        raise DataError(
            f"{flag} is given {len(given)} times for {len(args.data)} file(s). Give it once, or once a file."
        )
    value = given[position % len(given)]
    if value is None or value == _DEFAULT:
        return None
    try:
        return {"dt": float, "start": float, "header_row": int}.get(name, lambda same: same)(value)
    except ValueError:
        if name == "start":
            return value
        raise DataError(f"{flag} needs a {'number' if name == 'dt' else 'whole number'}, not {value!r}.") from None


def _pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.partition("="))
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
            values = []
        if len(values) not in (1, count):
            raise DataError(
                f"--condition {name}={text} needs one number, or one for each of the {count} experiment(s), "
                "with decimal points and separated by commas."
            )
        for position, own in enumerate(conditions):
            own[name] = values[position % len(values)]
    return conditions
