"""amle and parmest on the experiments that ship with Pyomo: the time of each, and how far apart they end.

python benchmarks/parmest.py [--repeats N]

parmest needs an `ipopt` executable on the PATH. Both minimise the sum of squares of all the labelled outputs, and
both are handed Pyomo models that are built already. Building them is timed by itself, and added to each side's
total. amle's time is that of `from_parmest` and `fit`, with the standard errors. parmest's is that of `Estimator` and
`theta_est`, without them. All are CPU seconds, with those of `ipopt`, and the least of the repeats.
"""

import argparse
import gc
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.parmest.parmest import Estimator

import amle

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import parmest_cases


def built(experiments: list[Any]) -> list[Any]:
    return [experiment.get_labeled_model() for experiment in experiments]


def by_parmest(models: list[Any]) -> dict[str, float]:
    return dict(Estimator([Experiment(model) for model in models], obj_function="SSE").theta_est()[1])


def timed(step: Callable[[Any], Any], prepare: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(max(repeats, 1)):
        given = prepare()
        gc.collect()  # so that no step pays for another's rubbish
        before = cpu_time()
        result = step(given)
        seconds.append(cpu_time() - before)
    return min(seconds), result


def cpu_time() -> float:
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def row(make: Callable[[], list[Any]], repeats: int) -> str:
    building, models = timed(built, make, repeats)
    converting, _ = timed(amle.from_parmest, lambda: models, repeats)
    fitting, fit = timed(lambda converted: amle.fit(*converted), lambda: amle.from_parmest(models), repeats)
    theirs, theta = timed(by_parmest, lambda: built(parmest_cases.for_parmest(make())), repeats)
    free = [name for name in theta if fit.stderr[name] > 0]  # one on its bound has no standard error
    gap = max(abs(fit.estimates[name] - theta[name]) / fit.stderr[name] for name in free)
    seconds = [building, converting, fitting, theirs, building + converting + fitting, building + theirs]
    return f"| `{make.__name__}` | {' | '.join(f'{x:.2f}' for x in seconds)} | {gap:.2g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="fits to take the quickest of")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", amle.FitWarning)
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    print("| Example | Building | `from_parmest` | `fit` | parmest | Total, amle | Total, parmest | Gap, in stderr |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for make in parmest_cases.WITH_DATA:
        print(row(make, repeats), flush=True)


if __name__ == "__main__":
    main()
