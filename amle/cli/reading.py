"""The command line's flags for reading data."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from amle.data import Experiment


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add DATA... and the flags that say how to read it."""
    parser.add_argument("data", metavar="DATA", nargs="+", help="data files, one experiment each")
    parser.add_argument("--time", metavar="COLUMN", help="the time column")
    parser.add_argument("--start", type=float, help="when the experiment began")


def experiments(args: argparse.Namespace) -> "list[Experiment]":
    """The experiments that the parsed flags describe."""
    from amle.data import as_experiments, read

    return as_experiments([read(path, time=args.time, start=args.start) for path in args.data])
