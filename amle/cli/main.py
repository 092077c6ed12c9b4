"""The `amle` command. Results go to standard output, and all else to standard error.

Each command is a module with `add_arguments(parser)` and `run(args)`, and imports heavy things only in `run`.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

import amle
from amle import interrupts
from amle.errors import AmleError, FitWarning, memory_explained

COMMANDS = {
    "demo": "fit a simulated reactor, and show the truth beside the estimates",
    "fit": "estimate a model's unknowns from data",
    "check": "show how data would be read and what would be estimated, without fitting",
    "simulate": "write simulated data",
    "compare": "fit the same data by every method",
    "sweep": "show the variance miss and the likelihood over a grid of intensities",
    "montecarlo": "simulate and fit many times, to measure bias and coverage",
    "design": "choose the next experiment, or say what a planned one would tell",
    "solvers": "list the back ends, and try each",
}
BAD_INPUT = 2
INTERRUPTED = 130  # as a shell reports Ctrl-C


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "amle",
        description=amle.__doc__,
        epilog="Exit status: 0, or 2 for bad input, or 3 for no convergence.",
    )
    top.add_argument("--version", action="version", version=f"amle {amle.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        module = import_module(f"amle.cli.{name}")
        # Abbreviated flags would become ambiguous, and so break, whenever a flag is added.
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.run)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    args = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console cannot show every name
    try:
        with interrupts.honoured(), memory_explained(), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # each result prints its own
            status = args.execute(args)
        sys.stdout.flush()
    except AmleError as error:
        print(f"amle: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("amle: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        # Python flushes standard output again as it exits, and that must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
