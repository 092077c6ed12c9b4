"""Designs with known answers, and a designed run of the stirred tank against the paper's own steps.

python benchmarks/design.py [RUNS]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from amle.models import cstr

import amle

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import design_cases as cases  # noqa: E402

PARAMETERS = ["a", "b", "ER", "kref"]
SEEDS = 10


def timed(*arguments, **options):
    began = time.process_time()
    best = amle.design(*arguments, **options)
    return best, time.process_time() - began


def known_answers():
    timed(cases.series(), [1, 2])  # loads the kernels
    best, seconds = timed(cases.series(), [1, 2], vary={"time": (0, 20)})
    print(f"Box and Lucas: times {best.plan['time'].round(5).tolist()[1:]} in {seconds:.1f} s")
    best, seconds = timed(cases.michaelis_menten(), {"c": [0.3, 0.6]}, vary={"c": (0, 1.1)})
    print(f"Michaelis-Menten: levels {sorted(best.plan['c'].round(6))} in {seconds:.1f} s")
    found = [
        timed(cases.pyomo_reactor(), cases.pyomo_plan(), vary=cases.PYOMO_RANGES, seed=seed, progress=False)
        for seed in range(SEEDS)
    ]
    least = min(cases.scaled_log_det(best) for best, _ in found)
    seconds = [seconds for _, seconds in found]
    print(
        f"Pyomo.DoE's reactor, {SEEDS} seeds: log10 det {least:.4f} or more, "
        f"in {min(seconds):.1f} to {max(seconds):.1f} s"
    )


def stepped_plan():
    """The paper's run, with a constant feed, and its other inputs filled in every four minutes, where they may step."""
    plan = cstr.design()
    may_step = (plan["time"] % cstr.STEP_LENGTH == 0) & (plan["time"] < plan["time"].max())
    plan.loc[~may_step, list(cstr.STEPS)] = np.nan
    plan.loc[1:, ["F", "CA0"]] = np.nan
    return plan


def stirred_tank(runs):
    model = cstr.model()
    paper = cstr.design()
    ranges = {name: (base - size, base + size) for name, (base, size, _) in cstr.STEPS.items()}
    # The tank ignites from about 360 K, and long before that its scatter is far wider than first order says.
    # Planning for all four parameters would spend the run on heat transfer, and leave ER as it was.
    options = {"limits": {"T": (None, 360)}, "margin": 12, "names": ["ER", "kref"], "starts": 1}
    best, seconds = timed(model, stepped_plan(), cstr.TRUTH, ranges, **options)
    print(f"\nStirred tank: designed in {seconds:.0f} s\n{best.table}", flush=True)
    best.save("cstr-design.csv")
    best.save("cstr-design.png")
    for label, plan in (("Designed", best.plan), ("The paper's steps", paper)):
        expected = amle.design(model, plan, cstr.TRUTH).stderr
        study = amle.montecarlo(model, plan, cstr.TRUTH, runs=runs, method="laplace", jobs=1)
        converged = study.runs[study.runs["converged"]]
        table = pd.DataFrame({"expected": expected, "found": converged[PARAMETERS].std()})
        table["ratio"] = table["found"] / table["expected"]
        peaks = [amle.simulate(model, plan, cstr.TRUTH, seed=k, states=True)["T_true"].max() for k in range(runs)]
        print(f"\n{label}: {len(converged)} of {runs} fits converged")
        print(f"Highest T: median {np.median(peaks):.1f} K, and over 400 K in {np.sum(np.array(peaks) > 400)} runs")
        print(table.round(4), flush=True)


if __name__ == "__main__":
    known_answers()
    stirred_tank(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
