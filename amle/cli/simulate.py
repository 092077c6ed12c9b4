"""amle simulate"""

import argparse

import amle
from amle.cli import flags, loading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="the .csv or .xlsx file to write")
    flags.add_truth(parser)
    parser.add_argument("--states", action="store_true", help="write the true states too")


def run(args: argparse.Namespace) -> int:
    import pandas as pd

    from amle.report.saving import SPREADSHEETS, save_frame

    flags.check_outputs([args.out], SPREADSHEETS, [args.design])
    data = amle.simulate(loading.study(args.model), args.design, dict(args.truth), seed=args.seed, states=args.states)
    if isinstance(data, list):  # several experiments share the file, for `--run run` to split
        data = pd.concat(data, keys=[f"run{k + 1}" for k in range(len(data))], names=["run"]).reset_index(0)
    flags.write_all([args.out], lambda path: save_frame(data, path))
    return 0
