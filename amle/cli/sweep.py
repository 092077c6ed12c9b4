"""amle sweep"""

import argparse

import amle
from amle.cli import flags, loading, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument(
        "--grid",
        type=flags.pair(lambda text: [float(x) for x in text.split(",")], "Q[T]=1,3,10"),
        action="append",
        default=[],
        metavar="NAME=A,B",
        help="an intensity and its values; may be repeated",
    )
    parser.add_argument("--points", type=int, default=17, metavar="N", help="in each default grid (17)")
    flags.add_unknowns(parser)
    flags.add_output(parser, "png, pdf, svg, csv, xlsx, json, txt")
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from amle.studies.outcome import SUFFIXES

    flags.check_outputs(args.out, SUFFIXES, args.data)
    result = amle.sweep(
        loading.model(args.model),
        reading.experiments(args),
        dict(args.grid),
        points=args.points,
        guess=dict(args.guess),
        fix=dict(args.fix),
        progress=flags.progress(args),
    )
    flags.print_outcome(result, args)
    flags.write_all(args.out, result.save)
    return 0
