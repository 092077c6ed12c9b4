"""How often the residual tests reject, and the bands cover, on the reactor: python benchmarks/diagnostics.py"""

import timing  # noqa: F401  # isort: skip

import warnings

import numpy as np
import pandas as pd
from amle.models import cstr
from joblib import Parallel, delayed

import amle

RUNS = 400


def trial(seed):
    warnings.simplefilter("ignore", amle.FitWarning)
    data, fresh = (amle.simulate(cstr.study(), seed=seed + k * RUNS) for k in (0, 1))
    right = amle.fit(cstr.model(), data, "laplace")
    row = {"correct fit rejected": not right.residual_tests()["passed"].all()}
    if seed < RUNS // 4:
        wrong = amle.fit(cstr.model(), data, "laplace", fix={"Q[CA]": 0, "Q[T]": 0})
        row["zero intensities: converged"] = wrong.converged
        if wrong.converged:
            row["zero intensities: rejected"] = not wrong.residual_tests()["passed"].all()
        for label, steps in (("1 step", 1), ("5 steps", 5), ("free run", None)):
            band = right.predict(fresh, steps).reset_index()
            inside = [fresh[x].between(band[f"{x}_lower"], band[f"{x}_upper"])[fresh[x].notna()] for x in ("CA", "T")]
            row[f"95% band covers, {label}"] = np.concatenate(inside).mean()
    return row


if __name__ == "__main__":
    table = pd.DataFrame(Parallel(-1)(delayed(trial)(seed) for seed in range(RUNS))).astype(float)
    print(table.agg(["mean", "sem", "count"]).T.round(3))
