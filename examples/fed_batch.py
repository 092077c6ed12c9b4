"""A fed-batch culture that is given shots of substrate, and that loses broth to every sample."""

import numpy as np
import pandas as pd

import amle

FEED = 200.0  # g/L
TRUTH = {"mu_max": 0.35, "Y": 0.48, "R[X]": 0.1**2, "R[S]": 0.1**2}

model = amle.Model("fed batch", time_unit="h")
mu_max = model.parameter("mu_max", 0.2, lower=0, unit="1/h")
Y = model.parameter("Y", 0.3, lower=0)
X = model.state("X", initial=0.5, unit="g/L")
S = model.state("S", initial=5, unit="g/L")
V = model.state("V", initial=1, unit="L")
growth = mu_max * S / (0.3 + S) * X
model.ode(X, growth, intensity=0)
model.ode(S, -growth / Y, intensity=0)
model.ode(V, 0, intensity=0)
shot = model.event("shot", unit="L")
model.jump(X, X * V / (V + shot))
model.jump(S, (S * V + FEED * shot) / (V + shot))
model.jump(V, V + shot - model.event("sample", unit="L"))
model.measure("X", X)
model.measure("S", S)

# Each shot has a row of its own, below the sample that is drawn just before it.
samples = pd.DataFrame({"time": np.arange(0.0, 13), "sample": 0.02, "X": 0.0, "S": 0.0})
shots = pd.DataFrame({"time": [5.0, 8.0, 10.5], "shot": [0.03, 0.05, 0.06]})
design = pd.concat([samples, shots]).sort_values("time", kind="stable")

data = amle.simulate(model, design, TRUTH, seed=0)
fit = amle.fit(model, data)
print(fit.summary())
fit.plot().savefig("fed_batch.png")
