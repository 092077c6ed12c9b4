"""Flags that several commands share."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any

from amle.errors import AmleError

if TYPE_CHECKING:
    from amle.studies.outcome import Outcome

NOT_CONVERGED = 3  # the exit status


def pair(convert: Callable[[str], Any], example: str) -> Callable[[str], tuple[str, Any]]:
    """A parser of NAME=VALUE, for a flag's `type`."""

    def parse(text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        try:
            if equals and name.strip():
                return name.strip(), convert(value.strip())
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form {example}")

    return parse


def _literal(text: str) -> Any:
    """A number, a truth value or a JSON list; anything else stays text."""
    try:
        return json.loads({"True": "true", "False": "false"}.get(text, text))
    except ValueError:
        return text


def add_values(parser: argparse.ArgumentParser, flag: str, purpose: str) -> None:
    parser.add_argument(
        flag,
        type=pair(float, "k=0.5"),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=f"{purpose}; may be repeated",
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in name, such as cstr, or FILE.py[:NAME]")


def add_unknowns(parser: argparse.ArgumentParser) -> None:
    add_values(parser, "--guess", "start an unknown from this value")
    add_values(parser, "--fix", "hold an unknown at this value")


def add_method(parser: argparse.ArgumentParser) -> None:
    names = "auto (the default), amle, laplace, ekf, extended-em, particle-em or rbf-em"
    parser.add_argument("--method", default="auto", metavar="M", help=names)
    parser.add_argument("--solver", metavar="S", help="ipopt, gauss-newton, cyipopt or pyomo")
    parser.add_argument("--starts", type=int, metavar="N", help="fit from this many starts, and keep the best")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="limit the outer iterations")
    add_time_limit(parser)
    parser.add_argument(
        "--option",
        type=pair(_literal, "knots=200"),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as knots=200; may be repeated",
    )
    parser.add_argument("--level", type=float, default=0.95, metavar="P", help="of the intervals (0.95)")


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop each fit after this long")


def method_options(args: argparse.Namespace) -> dict[str, Any]:
    from amle.estimators.methods import check_options

    check_options(args.method, dict(args.option))
    named = {
        "solver": args.solver,
        "starts": args.starts,
        "max_iterations": args.max_iterations,
        "time_limit": args.time_limit,
    }
    return dict(args.option) | {name: value for name, value in named.items() if value is not None}


def add_truth(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--design", metavar="FILE", help="a table of times and inputs, instead of the study's")
    add_values(parser, "--truth", "a true value, instead of the study's or the model's guess")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the random numbers (0)")


def add_output(parser: argparse.ArgumentParser, formats: str | None) -> None:
    if formats:
        purpose = f"write a file, by its suffix: {formats}; may be repeated"
        parser.add_argument("--out", action="append", default=[], metavar="FILE", help=purpose)
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def progress(args: argparse.Namespace) -> bool | None:
    return False if args.quiet else None


def check_outputs(paths: Iterable[str], suffixes: Collection[str], inputs: Iterable[str | None]) -> None:
    """Refuse, before any long work, a file that could not be written or that would replace the data."""
    from amle.report.saving import suffix_of

    sources = [source for source in inputs if source and os.path.exists(source)]
    for path in paths:
        suffix_of(path, suffixes)
        if os.path.exists(path) and any(os.path.samefile(path, source) for source in sources):
            raise AmleError(f"--out {path} would overwrite the data. Name another file.")


def print_outcome(outcome: "Outcome", args: argparse.Namespace) -> None:
    print(outcome.to_json() if args.json else outcome.summary())


def write_all(paths: Iterable[str], save: Callable[[str], None]) -> None:
    for path in paths:
        save(path)
        print(f"Wrote {path}", file=sys.stderr)
