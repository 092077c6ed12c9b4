"""How far `laplace` is from `particle-em` when a disturbance meets a proportional error or a limit of detection.

    python benchmarks/particles_agreement.py [--runs 10] [CASE...]

The studies are those of `error_models.py`, and one with both its errors and a disturbance that varies. They run for
longer, since in 25 rows the best intensity is often zero, which particles can only near. A gap is the difference
between the two estimates, over laplace's standard error. Both methods start from the model's guesses.
"""

import argparse
import warnings

import error_models
import numpy as np
import pandas as pd

import amle

CASES = (*error_models.CASES, "both")
TIMES = np.linspace(0, 40, 81)


def study(case: str) -> amle.Study:
    design = {"time": TIMES, "feed": np.where(TIMES % 8 < 5, 0.25, 1.0)}
    if case != "proportional":
        design["c"] = ["<0.8"] * len(TIMES)
    if case != "both":
        short = error_models.study(case)
        return amle.Study(short.model, design, short.truth)
    m = amle.Model(case)
    c = m.state("c", initial=2)
    rate = m.parameter("gain", 0.5, lower=0) * m.input("feed") - m.parameter("k", 1, lower=0) * c
    m.ode(c, rate, intensity=(m.parameter("sigma", 0.3, lower=0) * c) ** 2)
    m.measure("c", c, sd=m.parameter("rsd", 0.2, lower=0) * c)
    return amle.Study(m, design, {"k": 0.5, "gain": 1.0, "sigma": 0.15, "rsd": 0.08})


def compare(case: str, seed: int) -> tuple[amle.Fit, amle.Fit]:
    planned = study(case)
    data = amle.simulate(planned, seed=seed)
    return amle.fit(planned.model, data, "laplace"), amle.fit(planned.model, data, "particle-em", seed=seed)


def gaps(laplace: amle.Fit, particles: amle.Fit) -> pd.Series:
    """NaN for an estimate that has no standard error, as on a bound."""
    return (pd.Series(particles.estimates) - pd.Series(laplace.estimates)).abs() / pd.Series(laplace.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore", amle.FitWarning)
    for case in args.cases:
        pairs = [compare(case, seed) for seed in range(args.runs)]
        table = pd.DataFrame([gaps(*pair) for pair in pairs if all(fit.converged for fit in pair)])
        apart = (table > 0.5).any(axis=1).sum()
        print(f"{case}: both converged in {len(table)} of {args.runs}; {apart} had a gap over 0.5")
        print(table.agg(["count", "median", "max"]).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
