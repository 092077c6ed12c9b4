"""Random effects: the coverage of the default intervals and of a new batch's band, and how the time grows.

python benchmarks/batches.py coverage [--runs 300]
python benchmarks/batches.py time
"""

import argparse
import time
import warnings

import numpy as np

import amle

PLAN = {"time": np.linspace(0, 6, 10)}
TRUTH = {"k": 0.4, "Omega[eta]": 0.25**2, "R[c]": 0.02**2}


def model(with_effect: bool = True) -> amle.Model:
    m = amle.Model()
    k = m.parameter("k", 0.2, lower=0)
    c = m.state("c", initial=1)
    m.ode(c, -k * (amle.exp(m.random_effect("eta")) if with_effect else 1) * c, intensity=0)
    m.measure("c", c)
    return m


def covers(fit: amle.Fit, fresh: list) -> tuple[bool, float]:
    """Whether the interval holds the typical k, and what share of some new batches' values the band holds."""
    if not fit.converged:
        return False, 0.0
    row = fit.intervals().loc["k"]
    band = fit.predict(PLAN).iloc[1:]
    values = np.array([batch["c"].to_numpy()[1:] for batch in fresh])
    inside = (band["c_lower"].to_numpy() < values) & (values < band["c_upper"].to_numpy())
    return row.lower < TRUTH["k"] < row.upper, inside.mean()


def coverage(runs: int) -> None:
    mixed, pooled = model(), model(with_effect=False)
    for count in (5, 20):
        found = []
        for seed in range(runs):
            batches = amle.simulate(mixed, [PLAN] * (count + 5), TRUTH, seed=seed)
            fits = [amle.fit(m, batches[:count], progress=False) for m in (mixed, pooled)]
            found.append([covers(fit, batches[count:]) for fit in fits])
        for label, (of_k, of_band) in zip(("with the effect", "pooled"), np.mean(found, axis=0)):
            print(f"{count} batches, {label}: k is covered in {of_k:.1%}, a new batch in {of_band:.1%}", flush=True)


def timing() -> None:
    for count in (2, 20, 200):
        batches = amle.simulate(model(), [PLAN] * count, TRUTH, seed=0)
        began = time.process_time()
        fit = amle.fit(model(), batches, progress=False)
        fitted = time.process_time()
        fit.intervals()
        print(f"{count} batches: {fitted - began:.2f} s to fit, {time.process_time() - fitted:.2f} s for the intervals")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "time"])
    parser.add_argument("--runs", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    coverage(args.runs) if args.what == "coverage" else timing()
