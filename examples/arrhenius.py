"""A -> B in three batches at three temperatures, with one Arrhenius law and an initial charge each."""

import numpy as np

import amle

m = amle.Model("batch", time_unit="min")
T = m.input("T", unit="K")
k350 = m.parameter("k350", 0.05, lower=0, unit="1/min")
E = m.parameter("E", 40, lower=0, unit="kJ/mol")
A, B = m.state("A", unit="mol/L"), m.state("B", initial=0, unit="mol/L")


def rate_constant(temperature):
    return k350 * amle.exp(-E / 8.314e-3 * (1 / temperature - 1 / 350))


m.ode(A, -rate_constant(T) * A, intensity=0)
m.ode(B, rate_constant(T) * A, intensity=0)
m.measure("A", A)
m.measure("B", B)

# Stand-ins for three lab sheets. A real file would be amle.read(path, conditions={"T": 330}).
truth = {"k350": 0.1, "E": 65, "R[A]": 4e-4, "R[B]": 1e-4}
batches = []
for temperature, charge in ((330, 1.0), (350, 1.2), (370, 0.9)):
    design = {"time": np.arange(0, 31, 2), "T": temperature}
    table = amle.simulate(m, design, truth | {"x0[A]": charge}, seed=temperature)
    batches.append(amle.Experiment(table, name=f"{temperature}K"))

fit = amle.fit(m, batches)
print(fit.summary())
print("\nThe rate constant at 300 K", fit.derived(rate_constant(300), log=True).drop("note").to_string(), sep="\n")
fit.save("arrhenius.png")
