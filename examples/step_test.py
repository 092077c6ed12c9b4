"""A step test of a heat exchanger: a gain, a time constant and a dead time, with a disturbance."""

import numpy as np

import amle

TRUTH = {"K": 0.8, "tau": 25.0, "lag": 13.4, "Q[T]": 2e-3, "R[T]": 0.05**2}

model = amle.Model("step test", time_unit="s")
K = model.parameter("K", 1, unit="K/%")
tau = model.parameter("tau", 60, lower=0, unit="s")
valve = model.delay(model.input("valve", unit="%"), model.parameter("lag", 1, lower=0, unit="s"))
T = model.state("T", initial=60, unit="degC")
model.ode(T, (60 + K * (valve - 40) - T) / tau)
model.measure("T", T)

times = np.arange(0, 240.0, 2)
data = amle.simulate(model, {"time": times, "valve": np.where(abs(times - 80) < 60, 50, 40)}, TRUTH, seed=0)
fit = amle.fit(model, data)
print(fit.summary())
fit.plot().savefig("step_test.png")
