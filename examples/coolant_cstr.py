"""Table 2 and Figure 2 of Gopaluni's paper: a reactor with very small noise, and measurements missing.

With --full it uses 1,000 rows and all four shares of missing data. The paper could not find theta3; here a
warning says how little the data tell of it.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from amle.models import coolant_cstr

import amle

warnings.simplefilter("ignore", amle.FitWarning)  # they are printed below
rows, particles, shares = (1000, 2000, (0, 0.1, 0.25, 0.5)) if "--full" in sys.argv else (100, 500, (0.25,))
names = ["theta1", "theta2", "theta3", "q", "r"]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
table = {"truth": pd.Series(coolant_cstr.TRUTH)[names]}
for missing in shares:
    data = amle.simulate(coolant_cstr.study(rows, missing), seed=0)
    fit = amle.fit(coolant_cstr.model(), data, method="particle-em", particles=particles)
    label = f"{missing:.0%} missing"
    table[label] = pd.Series(fit.estimates)[names]
    print(f"{label}:", *fit.warnings, sep="\n  ")
    # The likelihood at the guesses is far below the rest, so its curve begins after them.
    (fit.history["loglik"][1:] / fit.n_observations).plot(ax=right, label=label, legend=True)
    if missing == shares[0]:
        (fit.history[names] / table["truth"]).plot(ax=left, ylabel="estimate / truth", title=label)

print(pd.DataFrame(table).to_string(float_format="{:.5g}".format))
right.set(ylabel="log-likelihood per measurement", title="Convergence")
figure.savefig("coolant_cstr.png")
