"""amle design"""

import argparse
from collections.abc import Callable
from typing import Any

import amle
from amle.cli import flags, loading


def _ends(convert: Callable[[str], Any]) -> Callable[[str], tuple[Any, Any]]:
    def parse(text: str) -> tuple[Any, Any]:
        lowest, highest = text.split(",")
        return convert(lowest), convert(highest)

    return parse


def _number_or_open(text: str) -> float | None:
    return float(text) if text.strip() else None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in name, FILE.py[:NAME], or a fit saved as FILE.json")
    parser.add_argument("plan", nargs="*", metavar="PLAN", help="a table of times and inputs for each experiment")
    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME=LOW,HIGH"}
    parser.add_argument(
        "--vary",
        type=flags.pair(_ends(float), "T=300,700"),
        help="the range of the time, an input or an event; may be repeated. Without it the plan is only evaluated",
        **repeated,
    )
    parser.add_argument(
        "--limit",
        type=flags.pair(_ends(_number_or_open), "T=,360"),
        help="limits on a state or an output, of which one may be empty; may be repeated",
        **repeated,
    )
    parser.add_argument("--margin", type=float, default=0.0, metavar="SD", help="stay this many sd inside the limits")
    flags.add_values(parser, "--value", "plan at this value, instead of the guess or the estimate")
    parser.add_argument("--criterion", default="D", metavar="C", help="D (the default), A or E")
    parser.add_argument("--name", action="append", metavar="NAME", help="plan only for this unknown; may be repeated")
    parser.add_argument("--gap", type=float, default=0.0, metavar="TIME", help="the least time between samples")
    parser.add_argument("--average", type=int, default=0, metavar="N", help="over this many draws of the parameters")
    parser.add_argument("--starts", type=int, default=8, metavar="N", help="of the search (8)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the starts and the draws (0)")
    flags.add_output(parser, ".csv or .xlsx for the plan, .txt, .json, .png, .pdf or .svg")


def run(args: argparse.Namespace) -> int:
    from amle.studies.outcome import SUFFIXES

    flags.check_outputs(args.out, SUFFIXES, [args.model, *args.plan])
    best = amle.design(
        amle.load(args.model) if args.model.lower().endswith(".json") else loading.study(args.model),
        args.plan[0] if len(args.plan) == 1 else args.plan or None,
        dict(args.value),
        dict(args.vary),
        args.criterion,
        names=args.name,
        limits=dict(args.limit),
        margin=args.margin,
        gap=args.gap,
        average=args.average,
        starts=args.starts,
        seed=args.seed,
        progress=flags.progress(args),
    )
    flags.print_outcome(best, args)
    flags.write_all(args.out, best.save)
    return 0
