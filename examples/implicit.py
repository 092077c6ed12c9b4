"""One catalytic reaction, studied three ways: in a batch, by a step in a running reactor, and by steady states.

A adsorbs on a site, and reacts there with a second, empty one. The fraction of empty sites is algebraic.
"""

import numpy as np

import amle

TRUTH = {"k": 3.0, "K": 0.8}


def surface_rate(m: amle.Model, A):
    k = m.parameter("k", 1.0, lower=0, unit="mol/L/min")
    K = m.parameter("K", 2.0, lower=0, unit="L/mol")
    empty = m.algebraic("empty", guess=0.5, lower=0, upper=1)
    covered = m.algebraic("covered", guess=0.5, lower=0, upper=1)
    m.equation(empty + covered - 1)
    m.equation(10 * (K * A * empty - covered) - k * covered * empty)  # net adsorption keeps up with the reaction
    return k * covered * empty


def batch() -> amle.Study:
    m = amle.Model("batch", time_unit="min")
    A = m.state("A", initial=4.0, unit="mol/L")
    m.ode(A, -surface_rate(m, A), intensity=0)
    m.measure("A", A, sd=0.02)
    return amle.Study(m, np.linspace(0, 8, 25), TRUTH)


def step_test() -> amle.Study:
    m = amle.Model("step test", time_unit="min")
    feed = m.input("feed", unit="mol/L")
    A = m.state("A", initial="steady", guess=1, lower=0, unit="mol/L")
    m.ode(A, 0.5 * (feed - A) - surface_rate(m, A), intensity=amle.Unknown(1e-3))
    m.measure("A", A, sd=0.02)
    times = np.arange(80) / 2
    return amle.Study(m, {"time": times, "feed": np.where(times < 15, 1.5, 5.0)}, TRUTH)


def steady_states() -> amle.Study:
    m = amle.Model("steady states")
    feed = m.input("feed", unit="mol/L")
    A = m.algebraic("A", guess=1, lower=0, unit="mol/L")
    m.equation(0.5 * (feed - A) - surface_rate(m, A))
    m.measure("A", A, sd=0.02)
    return amle.Study(m, {"feed": np.linspace(0.5, 6, 20)}, TRUTH)


def main() -> None:
    for study in (batch(), step_test(), steady_states()):
        fit = amle.fit(study.model, amle.simulate(study, seed=0))
        print(fit.summary(), end="\n\n")
        fit.plot().savefig(f"{study.model.name.replace(' ', '_')}.png")


if __name__ == "__main__":
    main()
