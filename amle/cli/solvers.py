"""`amle solvers`: the back ends, their versions, and whether each one solves a small problem."""

import argparse
import textwrap

import amle
from amle.cli.flags import NOT_CONVERGED

INDENT = 23  # the columns of the name and the state


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--install",
        choices=["cyipopt"],
        help="first build cyipopt against the IPOPT that came with amle; needs a C compiler",
    )


def run(args: argparse.Namespace) -> int:
    """A back end that is missing is no error, but one that is there and fails is."""
    from amle.solvers.install import install_cyipopt
    from amle.solvers.probe import probe

    if args.install:
        print(install_cyipopt(), flush=True)
    failed = False
    for name in amle.solvers.MODULES:
        state, version, reason = probe(name)
        details = [version] if version else []
        details += textwrap.wrap(reason, 80 - INDENT, break_on_hyphens=False)
        print(f"{name:14}{state}".ljust(INDENT) + ("\n" + " " * INDENT).join(details), flush=True)
        failed |= state == "fails"
    return NOT_CONVERGED if failed else 0
