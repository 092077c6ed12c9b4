"""Each back end's time on the stirred tank, and its distance from the answer of gauss-newton.

python benchmarks/backends.py [DATA.csv] [--repeats N]

Without a file, the data are simulated from the built-in study.
"""

import argparse
import statistics
import time
import warnings

from amle.models import cstr
from amle.solvers.probe import probe

import amle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="measurements of the built-in cstr model")
    parser.add_argument("--repeats", type=int, default=3, help="fits to take the median of")
    args = parser.parse_args()
    warnings.simplefilter("ignore", amle.FitWarning)
    data = args.data or amle.simulate(cstr.model(), cstr.design(), cstr.TRUTH, seed=1)
    # These fits also load the compiled kernels, so that no back end pays for that.
    references = {x: amle.fit(cstr.model(), data, x, solver="gauss-newton") for x in ("amle", "laplace")}
    print("| Solver | Version | Method | Seconds | Largest difference, in standard errors |")
    print("|---|---|---|---|---|")
    for solver in amle.solvers.MODULES:
        state, version, reason = probe(solver)
        if state != "works":
            print(f"| {solver} | {version} | | {state} | {reason} |")
            continue
        for method, reference in references.items():
            seconds = []
            for _ in range(max(args.repeats, 1)):
                start = time.perf_counter()
                fit = amle.fit(cstr.model(), data, method, solver=solver)
                seconds.append(time.perf_counter() - start)
            gap = max(abs(fit.estimates[k] - x) / reference.stderr[k] for k, x in reference.estimates.items())
            verdict = f"{gap:.1e}" if fit.converged else "not converged"
            print(f"| {solver} | {version} | {method} | {statistics.median(seconds):.2f} | {verdict} |")


if __name__ == "__main__":
    main()
