"""The coolant CSTR on 1,000 rows from the paper's start, with all and with half of its measurements.

python benchmarks/particles_coolant.py [number of data sets]
"""

import sys
import warnings

import pandas as pd
from amle.models import coolant_cstr

import amle

PARTICLES = 2000  # the default 500 sometimes lose the temperature after a long gap
NAMES = ["theta1", "theta2", "theta3", "q", "r"]

if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    rows = {}
    for missing in (0, 0.5):
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2):
            data = amle.simulate(coolant_cstr.study(missing=missing), seed=seed)
            fit = amle.fit(coolant_cstr.model(), data, "particle-em", particles=PARTICLES, seed=seed)
            errors = {name: 100 * (fit.estimates[name] / coolant_cstr.TRUTH[name] - 1) for name in NAMES}
            warned = any("theta3" in sentence for sentence in fit.warnings)
            rest = {"stderr theta3": fit.stderr["theta3"], "theta3 warned": warned, "converged": fit.converged}
            rows[f"{missing:.0%} missing, seed {seed}"] = errors | rest
    print(f"Errors in per cent:\n{pd.DataFrame.from_dict(rows, orient='index').round(3).to_string()}")
