"""amle montecarlo"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import amle
from amle.cli import flags, loading

if TYPE_CHECKING:
    from amle.studies.tally import MonteCarlo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument("--runs", type=int, required=True, metavar="N", help="how many experiments to simulate")
    flags.add_method(parser)
    flags.add_truth(parser)
    flags.add_unknowns(parser)
    parser.add_argument("--jobs", type=int, default=-1, metavar="J", help="local processes (one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, to use instead")
    parser.add_argument("--out", metavar="DIR", help="keep runs, tables and plots here, and resume from it")
    flags.add_output(parser, None)


def run(args: argparse.Namespace) -> int:
    options = flags.method_options(args)
    if args.fix:  # an empty one would make a stored study differ from the same call in Python
        options["fix"] = dict(args.fix)
    result = amle.montecarlo(
        loading.study(args.model),
        args.design,
        dict(args.truth),
        runs=args.runs,
        method=args.method,
        guesses=dict(args.guess),
        seed=args.seed,
        level=args.level,
        jobs=args.jobs,
        scheduler=args.scheduler,
        out=args.out,
        progress=flags.progress(args),
        **options,
    )
    flags.print_outcome(result, args)
    if args.out:
        _write_results(result, Path(args.out).expanduser())
    return 0 if result.runs["converged"].any() else flags.NOT_CONVERGED


def _write_results(result: "MonteCarlo", folder: Path) -> None:
    from amle.report.saving import save_figure, save_frame
    from amle.report.study_plots import SAMPLE_PLOTS

    result.save(folder / "summary.csv")
    save_frame(result.runs.reset_index(), folder / "runs.csv")
    if len(result.table):
        for kind in SAMPLE_PLOTS:
            save_figure(result.plot(kind), folder / f"{kind}.png")
    print(f"Wrote the tables and plots to {folder}", file=sys.stderr)
