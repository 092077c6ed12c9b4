"""The processor time to fit a stirred tank to tables of steady operating points, with unknown variances."""

import time

import timing  # noqa: F401  # isort: skip

import numpy as np

import amle

TRUTH = {"k1": 1.2, "k2": 0.5, "k3": 0.2, "E": 4.0}


def tank():
    m = amle.Model("Van de Vusse's reactions")
    tau, T = m.input("tau"), m.input("T")
    k1, k2, k3, E = (m.parameter(name, value / 2, lower=0) for name, value in TRUTH.items())
    A, B, C, D = species = [m.algebraic(name, lower=0) for name in "ABCD"]
    rates = k1 * amle.exp(-1000 * E * (1 / T - 1 / 350)) * A, k2 * B, k3 * A**2
    m.equation((2 - A) / tau - rates[0] - 2 * rates[2])
    m.equation(-B / tau + rates[0] - rates[1])
    m.equation(-C / tau + rates[1])
    m.equation(-D / tau + rates[2])
    for concentration in species:
        m.measure(str(concentration), concentration)
    return m


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for rows in (20, 1000, 10_000):
        plan = {"tau": rng.uniform(0.2, 5, rows), "T": rng.uniform(320, 380, rows)}
        data = amle.simulate(tank(), plan, TRUTH | {f"R[{name}]": 4e-4 for name in "ABCD"}, seed=0)
        began = time.process_time()
        fit = amle.fit(tank(), data, progress=False)
        seconds = time.process_time() - began
        print(f"{rows:>6,} rows: {seconds:.2f} s, converged {fit.converged}")
