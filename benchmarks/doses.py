"""What doses cost: a fit with 1,000 of them, against one with 1,000 more rows instead.

python benchmarks/doses.py
"""

import time

import numpy as np

import amle


def seconds(with_doses: bool, intensity: amle.Unknown | float) -> float:
    m = amle.Model()
    c = m.state("c", initial=1)
    m.ode(c, 0.5 - m.parameter("k", 0.6, lower=0) * c**2, intensity=intensity)
    m.measure("c", c, variance=amle.Unknown(1e-3))
    design = {"time": np.arange(2000) / 4}
    if with_doses:
        m.jump(c, c + m.event("dose"))
        is_dose = np.arange(2000) % 2 == 1
        design |= {"dose": 0.3 * is_dose, "c": np.where(is_dose, np.nan, 0.0)}
    data = amle.simulate(m, design, {"k": 1.0}, seed=0)
    taken = []
    for _ in range(5):
        began = time.process_time()
        assert amle.fit(m, data, progress=False).converged
        taken.append(time.process_time() - began)
    return min(taken)


if __name__ == "__main__":
    for label, intensity in (("as an ODE", 0.0), ("with a disturbance", amle.Unknown(0.01))):
        doses, rows = seconds(True, intensity), seconds(False, intensity)
        print(f"{label}: {doses:.2f} s with doses, {rows:.2f} s with rows; ratio {doses / rows:.2f}")
