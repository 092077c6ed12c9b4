"""Time and memory as the data and the model grow: python benchmarks/scaling.py [CASE...]

Each case runs in a process of its own, after a small fit that loads the compiled kernels.
"""

import subprocess
import sys

from timing import best_of, peak_megabytes


def reactor(method, minutes, warmest=337):
    """The coolant's warm step decides how often it ignites: never at 337 K, and seldom at the study's 340 K."""
    from amle.models import cstr

    import amle

    model = cstr.model()
    amle.fit(model, amle.simulate(cstr.study(), seed=0), method)
    design = cstr.design(minutes)
    design.loc[design["Tcin"] > 337, "Tcin"] = warmest
    data = amle.simulate(cstr.study(), design, seed=1)
    if warmest > 337:
        print(f"{'':12} {(data['T'] > 380).sum()} temperatures are above 380 K")
    return model, data, method


def batches(count, per_experiment=False):
    """A -> B -> C in `count` experiments of 21 rows, with one rate constant for all, or one for each."""
    import numpy as np

    import amle

    m = amle.Model("series")
    k1 = m.parameter("k1", 0.4, lower=0, per_experiment=per_experiment)
    A, B = m.state("A", initial=1), m.state("B", initial=0)
    m.ode(A, -k1 * A)
    m.ode(B, k1 * A - m.parameter("k2", 0.1, lower=0) * B, intensity=0)
    m.measure("A", A)
    m.measure("B", B)
    rng = np.random.default_rng(0)
    time = np.linspace(0, 10, 21)
    runs = []
    for k in 0.7 * np.exp(0.2 * per_experiment * rng.normal(size=count)):
        exact = np.exp(-k * time), k / (0.2 - k) * (np.exp(-k * time) - np.exp(-0.2 * time))
        runs.append({"time": time} | dict(zip("AB", exact + rng.normal(0, 0.02, (2, 21)))))
    amle.fit(m, runs[:2])
    return m, runs, "auto"


def train():
    """Ten tanks in series, each with a concentration and a measured temperature; all noise is unknown."""
    import numpy as np

    import amle

    m, truth = amle.Model("train"), {}
    upstream = m.input("C0"), m.input("T0")
    for i in range(10):
        C, T = m.state(f"C{i + 1}", initial=amle.Normal(1.0, 0.2)), m.state(f"T{i + 1}", guess=350)
        rate = m.parameter(f"k{i + 1}", 0.05, lower=0) * amle.exp(3000 * (1 / 350 - 1 / T)) * C
        m.ode(C, upstream[0] - C - rate)
        m.ode(T, upstream[1] - T + 0.5 * (350 - T) + 40 * rate)
        m.measure(f"T{i + 1}", T)
        truth |= {f"k{i + 1}": 0.08 + 0.01 * i, f"Q[C{i + 1}]": 1e-3, f"Q[T{i + 1}]": 0.1, f"R[T{i + 1}]": 0.04}
        upstream = C, T
    levels = np.random.default_rng(0).choice([-1, 1], (2, 25)).repeat(40, axis=1)
    design = {"time": 0.25 * np.arange(1000), "C0": 2 + 0.5 * levels[0], "T0": 350 + 5 * levels[1]}
    return m, amle.simulate(m, design, truth, seed=0), "laplace"


CASES = {
    "amle-1x": lambda: reactor("amle", 64),
    "amle-10x": lambda: reactor("amle", 640),
    "laplace-1e3": lambda: reactor("laplace", 250),
    "laplace-1e4": lambda: reactor("laplace", 2500),
    "laplace-1e5": lambda: reactor("laplace", 25000),
    "ignites-1e3": lambda: reactor("laplace", 250, warmest=346),
    "ignites-1e5": lambda: reactor("laplace", 25000, warmest=340),
    "train": train,
    "shared-100": lambda: batches(100),
    "shared-1000": lambda: batches(1000),
    "own-10": lambda: batches(10, per_experiment=True),
    "own-100": lambda: batches(100, per_experiment=True),
    "own-1000": lambda: batches(1000, per_experiment=True),
}


def measure(name):
    import amle

    model, data, method = CASES[name]()
    rows = sum(len(run["time"]) for run in data) if isinstance(data, list) else len(data)
    repeats = 3 if rows < 15000 and name != "train" else 1
    seconds, fit = best_of(repeats, lambda: amle.fit(model, data, method, progress=False))
    iterations = len(fit.history) - 1
    print(
        f"{name:12} {rows:7} rows  {seconds:7.2f} s  {iterations:3} iterations  "
        f"{seconds / iterations:7.3f} s each  {peak_megabytes():5.0f} MB  converged: {fit.converged}",
        *(found.code for found in fit.findings),
    )


if __name__ == "__main__":
    if len(sys.argv) == 2:
        measure(sys.argv[1])
    else:
        for case in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, case], check=True)
