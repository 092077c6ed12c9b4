"""From a first batch, through a designed second one, to a fit of both: A -> B -> C, with only B measured."""

import numpy as np

import amle

m = amle.Model("batch", time_unit="h")
T = m.input("T", unit="K")
k1 = m.parameter("k1", 0.5, lower=0, unit="1/h")  # both at 330 K
k2 = m.parameter("k2", 0.3, lower=0, unit="1/h")
ER = m.parameter("ER", 4000, lower=0, unit="K")
A = m.state("A", initial=1, unit="mol/L")
B = m.state("B", initial=0, unit="mol/L")
first_rate = k1 * amle.exp(-ER * (1 / T - 1 / 330)) * A
m.ode(A, -first_rate, intensity=0)
m.ode(B, first_rate - k2 * B, intensity=0)
m.measure("B", B, sd=0.01, unit="mol/L")

plant = {"k1": 0.7, "k2": 0.2, "ER": 5000}  # stands in for the real reactor
habit = {"time": np.linspace(0, 3, 7), "T": [330, None, None, 335, None, None, None]}
first_batch = amle.simulate(m, habit, plant, seed=1)
first = amle.fit(m, first_batch)

# Six samples, at least a quarter of an hour apart. The temperature may change once, after two hours.
empty = [None] * 6
layout = {"time": [0, 2, 3, 4, 5, 6, 7, 8], "T": [330, 330, *empty], "B": [None, None, *[1] * 6]}
best = amle.design(first, layout, vary={"time": (0, 12), "T": (310, 350)}, gap=0.25, starts=3)
print(best.summary())
best.save("second-batch.csv")
best.save("second-batch.png")

second_batch = amle.simulate(m, "second-batch.csv", plant, seed=2)
second = amle.fit(m, [first_batch, second_batch])
print("\nStandard errors after the first batch, as expected from both, and as found:")
for name, expected in best.stderr.items():
    print(f"{name:3} {first.stderr[name]:10.3g} {expected:10.3g} {second.stderr[name]:10.3g}")
