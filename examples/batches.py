"""Eight fed batches that differ in their catalyst, with doses, a proportional error and upsets within each batch."""

import numpy as np

import amle

TRUTH = {"k": 0.4, "rsd": 0.04, "Q[c]": 1e-3, "Omega[activity]": 0.2**2}


def reactor(with_effect: bool) -> amle.Model:
    m = amle.Model("hydrogenation", time_unit="h")
    k = m.parameter("k", 0.2, lower=0, unit="1/h")
    if with_effect:
        k = k * amle.exp(m.random_effect("activity"))
    c = m.state("c", initial=1, unit="mol/L")
    m.ode(c, -k * c)
    m.jump(c, c + m.event("dose", unit="mol/L"))
    m.measure("c", c, sd=m.parameter("rsd", 0.1, lower=0) * c)
    return m


times = np.arange(0, 9.1, 0.5)
plan = {"time": times, "dose": 0.8 * np.isin(times, [3, 6])}
batches = amle.simulate(reactor(with_effect=True), [plan] * 8, TRUTH, seed=0)

pooled = amle.fit(reactor(with_effect=False), batches)
fit = amle.fit(reactor(with_effect=True), batches)
print(pooled.summary(), fit.summary(), fit.effects(), sep="\n\n")
print(amle.likelihood_ratio(pooled, fit)["verdict"])
fit.save("batches.html")
