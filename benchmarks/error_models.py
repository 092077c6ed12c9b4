"""Coverage of the default intervals when a disturbance meets a proportional error or a limit of detection.

python benchmarks/error_models.py [--runs 300] [--jobs 1] [CASE...]
"""

import argparse

import numpy as np

import amle

TIMES = np.linspace(0, 12, 25)
TRUTH = {"k": 0.5, "gain": 1.0, "Q[c]": 4e-3}
CASES = ("proportional", "censored")


def study(case: str) -> amle.Study:
    """A stirred tank whose feed is switched off and on. About a quarter of the censored case's cells are limits."""
    m = amle.Model(case)
    c = m.state("c", initial=2)
    m.ode(c, m.parameter("gain", 0.5, lower=0) * m.input("feed") - m.parameter("k", 1, lower=0) * c)
    design = {"time": TIMES, "feed": np.where(TIMES % 8 < 5, 0.25, 1.0)}
    if case == "proportional":
        m.measure("c", c, sd=m.parameter("rsd", 0.2, lower=0) * c)
        return amle.Study(m, design, TRUTH | {"rsd": 0.08})
    m.measure("c", c)
    return amle.Study(m, design | {"c": ["<0.8"] * len(TIMES)}, TRUTH | {"R[c]": 0.01})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for case in args.cases:
        print(amle.montecarlo(study(case), runs=args.runs, seed=0, jobs=args.jobs, progress=False), flush=True)


if __name__ == "__main__":
    main()
