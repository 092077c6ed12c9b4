"""amle fit"""

import argparse
import json

import amle
from amle.cli import flags, loading, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    flags.add_method(parser)
    flags.add_unknowns(parser)
    parser.add_argument(
        "--intervals",
        default="calibrated",
        choices=("calibrated", "wald", "profile", "bootstrap"),
        help="their kind (calibrated)",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="for particles, starts and the bootstrap (0)")
    flags.add_output(parser, "csv, xlsx, md, tex, txt, json, html, png, pdf, svg")
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from amle.inference.levels import check_level
    from amle.report import archive, saving, text

    flags.check_outputs(args.out, saving.FIT_SUFFIXES, args.data)
    level = check_level(args.level)
    progress = flags.progress(args)
    fit = amle.fit(
        loading.model(args.model),
        reading.experiments(args),
        args.method,
        guess=dict(args.guess),
        fix=dict(args.fix),
        seed=args.seed,
        progress=progress,
        **flags.method_options(args),
    )
    # Without convergence, a profile or a bootstrap would refuse, and so hide the warnings.
    kind = args.intervals if fit.converged or args.intervals == "wald" else "calibrated"
    table = fit.intervals(level, kind, seed=args.seed or 0, progress=progress)
    solution = fit._solution
    print(json.dumps(archive.results(solution, table), indent=2) if args.json else text.summary(solution, table=table))
    flags.write_all(args.out, lambda path: saving.save(solution, path, table=table))
    return 0 if fit.converged else flags.NOT_CONVERGED
