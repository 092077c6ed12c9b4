"""amle and parmest on the experiments that ship with Pyomo: the time of each, and how far apart they end.

python benchmarks/parmest.py [--repeats N]

parmest needs an `ipopt` executable on the PATH. Both minimise the sum of squares of all the labelled outputs, and
both times include building the Pyomo models. They are CPU seconds, with those of `ipopt`, and the least of the
repeats. amle's include its standard errors, and parmest's do not.
"""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo.contrib.parmest.parmest import Estimator

import amle

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import parmest_cases


def by_amle(experiments: list[Any]) -> amle.Fit:
    return amle.fit(*amle.from_parmest(experiments))


def by_parmest(experiments: list[Any]) -> dict[str, float]:
    return dict(Estimator(parmest_cases.for_parmest(experiments), obj_function="SSE").theta_est()[1])


def timed(estimate: Callable[[list[Any]], Any], make: Callable[[], list[Any]], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(max(repeats, 1)):
        experiments = make()
        before = sum(os.times()[:4])
        result = estimate(experiments)
        seconds.append(sum(os.times()[:4]) - before)
    return min(seconds), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="fits to take the quickest of")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", amle.FitWarning)
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    print("| Example | amle, s | parmest, s | Largest difference, in standard errors |")
    print("|---|---|---|---|")
    for make in parmest_cases.WITH_DATA:
        ours, fit = timed(by_amle, make, repeats)
        theirs, theta = timed(by_parmest, make, repeats)
        free = [name for name in theta if fit.stderr[name] > 0]  # one on its bound has no standard error
        gap = max(abs(fit.estimates[name] - theta[name]) / fit.stderr[name] for name in free)
        print(f"| `{make.__name__}` | {ours:.2f} | {theirs:.2f} | {gap:.1g} |")


if __name__ == "__main__":
    main()
