"""A batch culture whose assays have a proportional error, and whose substrate falls below the limit of detection."""

import numpy as np

import amle

TRUTH = {"mu_max": 0.45, "Ks": 0.8, "Y": 0.5, "rsd": 0.06}
LIMIT = 0.05  # g/L


def culture(proportional: bool) -> amle.Model:
    m = amle.Model("batch culture", time_unit="h")
    mu_max = m.parameter("mu_max", 0.3, lower=0, unit="1/h")
    Ks = m.parameter("Ks", 2.0, lower=0, unit="g/L")
    Y = m.parameter("Y", 0.3, lower=0)
    X = m.state("X", initial=0.1, unit="g/L")
    S = m.state("S", initial=10, unit="g/L")
    growth = mu_max * S / (Ks + S) * X
    m.ode(X, growth, intensity=0)
    m.ode(S, -growth / Y, intensity=0)
    if proportional:
        rsd = m.parameter("rsd", 0.1, lower=0)
        m.measure("X", X, sd=rsd * X)
        m.measure("S", S, variance=0.02**2 + (rsd * S) ** 2)
    else:
        m.measure("X", X)
        m.measure("S", S)
    return m


def main() -> None:
    times = np.arange(0.5, 13.1, 0.5)
    design = amle.Experiment({"time": times, "S": [f"<{LIMIT}"] * len(times)}, start=0)
    data = amle.simulate(culture(proportional=True), design, TRUTH, seed=0)
    print(data.tail(8))

    plain = amle.fit(culture(proportional=False), data)
    print(*plain.residual_tests().query("not passed")["verdict"], sep="\n")

    fit = amle.fit(culture(proportional=True), data)
    print(fit.summary())
    print(f"AIC falls from {plain.aic:.1f} to {fit.aic:.1f}.")
    fit.plot().savefig("bioreactor.png")


if __name__ == "__main__":
    main()
