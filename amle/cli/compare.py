"""amle compare"""

import argparse

import amle
from amle.cli import flags, loading, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument("--methods", metavar="A,B", help="the methods to compare (all)")
    flags.add_unknowns(parser)
    parser.add_argument("--seed", type=int, metavar="N", help="for the particle methods (0)")
    flags.add_time_limit(parser)
    flags.add_output(parser, "csv, xlsx, json, txt, png, pdf, svg")
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from amle.studies.outcome import SUFFIXES

    flags.check_outputs(args.out, SUFFIXES, args.data)
    methods = None if args.methods is None else args.methods.replace(",", " ").split()
    result = amle.compare(
        loading.model(args.model),
        reading.experiments(args),
        methods,
        guess=dict(args.guess),
        fix=dict(args.fix),
        seed=args.seed,
        time_limit=args.time_limit,
        progress=flags.progress(args),
    )
    flags.print_outcome(result, args)
    flags.write_all(args.out, result.save)
    return 0 if any(fit.converged for fit in result.fits.values()) else flags.NOT_CONVERGED
