"""Robust particle EM: the cosine model with a spike of 10 to 20 standard deviations in one row in ten."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from amle.models import cosine

import amle

clean, rng = amle.simulate(cosine.study(), seed=0), np.random.default_rng(0)
spiked, rows = clean.copy(), rng.choice(len(clean), 10, replace=False)
spiked.loc[rows, "y"] += np.sqrt(cosine.TRUTH["R[y]"]) * rng.uniform(10, 20, 10) * rng.choice([-1, 1], 10)

options = {"method": "particle-em", "particles": 150}
robust = amle.fit(cosine.model(amle.StudentT()), spiked, **options)
table = {
    "truth": cosine.TRUTH,
    "Gaussian, clean": amle.fit(cosine.model(), clean, **options).estimates,
    "Gaussian, spiked": amle.fit(cosine.model(), spiked, **options).estimates,
    "Student-t, spiked": robust.estimates,
}
print(pd.DataFrame(table).round(3))
outliers = robust.outliers()
found = outliers.index.isin(rows)
print(f"Listed {found.sum()} of the 10 spikes, and {(~found).sum()} other rows.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(spiked["time"], spiked["y"], ".", color="grey", label="measured")
left.plot(outliers.index, outliers["value"], "o", fillstyle="none", color="red", label="listed as outlier")
left.set(xlabel="time", ylabel="y", title="Spiked data")
left.legend(loc="lower right")
robust.history[list(cosine.TRUTH)].plot(ax=right, ylabel="estimate", title="Convergence with Student-t noise")
right.hlines(list(cosine.TRUTH.values()), 0, len(robust.history), "grey", "dotted")
figure.savefig("outliers.png")
