"""Figures 1 to 3 of Gorji and Menhaj: learn the growth model's transition, then filter fresh data with it.

With --full it also trains with 500 and 1,000 particles.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from amle.models import growth

import amle

# The cubic sensor is so sharp that the filter often rests on one particle, and each fit says so.
warnings.simplefilter("ignore", amle.FitWarning)
training, fresh = (amle.simulate(growth.study(), seed=seed, states=True) for seed in (0, 1))
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
sizes = (100, 500, 1000) if "--full" in sys.argv else (100,)
for bases, particles in [(0, 100), *((10, size) for size in sizes)]:
    fit = amle.fit(growth.model(bases), training, method="rbf-em", particles=particles)
    filtered, label = fit.filter(fresh)["x"], f"{bases} bases, {particles} particles"
    print(f"{label}: state RMSE {np.sqrt(np.mean((filtered.to_numpy() - fresh['x_true']) ** 2)):.3f}")
    fit.history["Q[x]"].plot(ax=left, logy=True, label=label, legend=True, ylabel="Q", title="Convergence")

x = np.linspace(-20, 20, 400)
middle.plot(x, 0.5 * x + 25 * x / (1 + x**2), "k--", label="true")
middle.plot(x, fit.learned("x")(x=x, u=0), label="learned")
middle.set(xlabel="x", ylabel="next x, at u = 0", title="Transition")
right.plot(fresh["time"][:60], fresh["x_true"][:60], "k--", label="true")
right.plot(filtered.iloc[:60], ".", label="filtered")
right.set(xlabel="time", ylabel="x", title="Fresh data")
middle.legend()
right.legend()
figure.savefig("growth.png")
fit.plot("learned").savefig("growth_learned.png")
