"""Does the default fit reach the best optimum from poor guesses, and say so when it does not?

    python benchmarks/robustness.py [--runs 30] [--first 0] [--rows N] [--verbose] [MODEL...]

Each run simulates new data and fits them twice: from the truth, and from guesses that are each up to ten times too
large or too small. The second fit reaches the optimum if it converges to within 0.1 of the first's log-likelihood,
or above it. A miss is silent if it converged without any warning that the first fit lacks.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from hard_models import MODELS

import amle

SAME = 0.1  # of log-likelihood


class Outcome(NamedTuple):
    reached: bool
    silent: bool
    seconds: float
    details: str


def resampled(design: Any, rows: int) -> Any:
    """The same experiments with more rows, which are spread as the old ones were."""
    if isinstance(design, list):
        return [resampled(each, rows) for each in design]
    table = pd.DataFrame({"time": design} if isinstance(design, np.ndarray) else design)
    places = np.linspace(0, len(table) - 1, rows)
    return table.iloc[places.astype(int)].assign(time=np.interp(places, np.arange(len(table)), table["time"]))


def attempt(build: Callable[..., amle.Study], run: int, rows: int | None) -> Outcome:
    true = build(lambda value: value)
    data = amle.simulate(true, true.design if rows is None else resampled(true.design, rows), seed=run)
    best = amle.fit(true.model, data, progress=False)
    rng = np.random.default_rng([run, 1])
    model = build(lambda value: value * 10 ** rng.uniform(-1, 1)).model
    began = time.process_time()
    try:
        fit = amle.fit(model, data, progress=False)
    except amle.AmleError as error:
        return Outcome(False, False, time.process_time() - began, str(error))
    seconds = time.process_time() - began
    reached = fit.converged and not fit.loglik < best.loglik - SAME
    new_codes = sorted({found.code for found in fit.findings} - {found.code for found in best.findings})
    details = f"{fit.method} {fit.loglik:.2f}, from the truth {best.loglik:.2f} ({best.converged}); {new_codes}"
    return Outcome(reached, not reached and not new_codes, seconds, details)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--first", type=int, default=0, help="the first run's number, which is its seed")
    parser.add_argument("--rows", type=int, help="for each experiment, in place of its usual few")
    parser.add_argument("--verbose", action="store_true", help="show every run, not only the misses")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    every = []
    for build in MODELS:
        if args.models and build.__name__ not in args.models:
            continue
        outcomes = []
        for run in range(args.first, args.first + args.runs):
            outcomes.append(attempt(build, run, args.rows))
            if args.verbose or not outcomes[-1].reached:
                print(f"    run {run}: {outcomes[-1].seconds:.1f} s, {outcomes[-1].details}", flush=True)
        report(build.__name__, outcomes)
        every += outcomes
    report("all", every)


def report(name: str, outcomes: list[Outcome]) -> None:
    reached = sum(outcome.reached for outcome in outcomes)
    silent = sum(outcome.silent for outcome in outcomes)
    seconds = [outcome.seconds for outcome in outcomes]
    times = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
    print(f"{name:16} {reached} of {len(outcomes)} reached, {silent} silent; {times}", flush=True)


if __name__ == "__main__":
    main()
