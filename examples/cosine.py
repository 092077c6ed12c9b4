"""Table 1 and Figure 1 of Gopaluni's paper: particle EM on y = c cos(x), with measurements missing.

The initial state is symmetric about zero and the cosine is even, so the sign of b cannot be identified: b and
-b fit equally well, and a fit may end at either.
"""

import matplotlib.pyplot as plt
import pandas as pd
from amle.models import cosine

import amle

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
table = {"truth": cosine.TRUTH}
for missing in (0, 0.1, 0.25, 0.5):
    data = amle.simulate(cosine.study(missing=missing), seed=0)
    fit = amle.fit(cosine.model(), data, method="particle-em", particles=150)
    table[f"{missing:.0%} missing"] = {name: fit.estimates[name] for name in cosine.TRUTH}
    (fit.history["loglik"] / fit.n_observations).plot(ax=right, label=f"{missing:.0%} missing", legend=True)
    if not missing:
        fit.history[list(cosine.TRUTH)].plot(ax=left, ylabel="estimate", title="All the data")
        left.hlines(list(cosine.TRUTH.values()), 0, len(fit.history), "grey", "dotted")

print(pd.DataFrame(table).round(4))
print("The sign of b is not identifiable, since the initial state is symmetric.")
right.set(ylabel="log-likelihood per measurement", title="Convergence")
figure.savefig("cosine.png")
