"""How often the default 95% intervals hold the truth, at the sizes of a laboratory experiment.

    python benchmarks/coverage.py [--runs 400] [--jobs 1] [CASE...]

Each sample is fitted twice: as the case states it, and with the true variances known. `width` is the median ratio of
the two intervals. A fit that fails counts as a miss. `warned` is the share of fits that carry a warning.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import amle
from amle.parallel import run_all

if __name__ == "coverage":  # Numba looks for the package of that name, and finds this file when a benchmark is run
    raise ImportError("This is a benchmark, not the coverage package.")


def line():
    m = amle.Model("line")
    x = m.state("x", initial=m.parameter("level", 1.0))
    m.ode(x, m.parameter("slope", 0.5), intensity=0)
    m.measure("y", x)
    return m


def saturation():
    """Oxygen demand, which rises to a plateau."""
    m = amle.Model("saturation")
    x = m.state("x", initial=0)
    m.ode(x, m.parameter("k", 0.4, lower=0) * (m.parameter("A", 20.0, lower=0) - x), intensity=0)
    m.measure("y", x)
    return m


def series(intensity=None, measured="AB"):
    """A -> B -> C. The equations are linear in the states."""
    m = amle.Model("series")
    k1 = m.parameter("k1", 0.5, lower=0)
    k2 = m.parameter("k2", 0.2, lower=0)
    A = m.state("A", initial=1)
    B = m.state("B", initial=0)
    m.ode(A, -k1 * A, intensity=intensity)
    m.ode(B, k1 * A - k2 * B, intensity=intensity if "A" in measured else 0)
    for name, state in (("A", A), ("B", B)):
        if name in measured:
            m.measure(name, state)
    return m


def logistic():
    m = amle.Model("logistic")
    x = m.state("x", guess=1.0)
    m.ode(x, m.parameter("r", 0.8, lower=0) * x * (1 - x / m.parameter("K", 10.0, lower=0)))
    m.measure("y", x)
    return m


def tank():
    """A second-order reaction in a stirred tank. Its sensor's variance is known, so the default fit starts by amle."""
    m = amle.Model("tank")
    c = m.state("c")
    m.ode(c, m.parameter("D", 0.5, lower=0) * (m.input("feed") - c) - m.parameter("k", 0.3, lower=0) * c**2)
    m.measure("y", c, variance=4e-4)
    return m


def arrhenius():
    """A first-order decay on a temperature ramp. The pre-exponential factor is known only to about its own size."""
    m = amle.Model("arrhenius")
    c = m.state("c", initial=1)
    rate = m.parameter("A", 2e6, lower=0) * amle.exp(-m.parameter("E", 5500.0, lower=0) / m.input("T", hold="linear"))
    m.ode(c, -rate * c, intensity=0)
    m.measure("y", c)
    return m


def fluctuation():
    """Only its disturbance moves the state, so the rate is seen through the size and the memory of the noise."""
    m = amle.Model("fluctuation")
    x = m.state("x")
    m.ode(x, m.parameter("k", 0.5, lower=0) * (m.parameter("mean", 2.0) - x))
    m.measure("y", x)
    return m


@dataclass
class Case:
    model: Callable[[], amle.Model]  # whose guesses are the true parameters
    design: object
    variances: dict[str, float]
    starts: dict[str, float] | None = None

    def __call__(self, number):
        """One sample's rows, one for each parameter."""
        warnings.simplefilter("ignore")
        model = self.model()
        truth = {parameter.name: parameter.guess for parameter in model._parts.parameters}
        data = amle.simulate(model, self.design, self.variances | (self.starts or {}), seed=number)
        guess = {name: 0.7 * value for name, value in truth.items()}
        fit = amle.fit(model, data, guess=guess)
        began = time.process_time()
        table = fit.intervals().loc[list(truth)]
        seconds = time.process_time() - began
        wald = fit.intervals(kind="wald", names=truth)
        known = amle.fit(model, data, "laplace", fix=self.variances).intervals(names=truth)
        true = pd.Series(truth)
        columns = {
            "coverage": true.between(table["lower"], table["upper"]),
            "wald": true.between(wald["lower"], wald["upper"]),
            "width": (table["upper"] - table["lower"]) / (known["upper"] - known["lower"]),
        }
        return pd.DataFrame(columns).assign(failed=not fit.converged, warned=bool(fit.warnings), seconds=seconds)


def both(Q):
    return {"Q[A]": Q, "Q[B]": Q, "R[A]": 4e-4, "R[B]": 4e-4}


DOZEN = np.linspace(0, 12, 13)[1:]
STEPS = {"time": np.arange(20.0), "feed": np.repeat([2.0, 0.5, 3.0, 1.0], 5)}
RAMP = {"time": np.linspace(0, 10, 15), "T": np.linspace(310, 360, 15)}
CASES = {
    "line, 8": Case(line, np.arange(8.0), {"R[y]": 0.04}),
    "saturation, 8": Case(saturation, np.arange(8.0) * 1.5, {"R[y]": 0.5}),
    "arrhenius, 15": Case(arrhenius, RAMP, {"R[y]": 1e-3}),
    "series, Q known zero, 12": Case(partial(series, 0), DOZEN, {"R[A]": 4e-4, "R[B]": 4e-4}),
    "series, Q truly zero, 12": Case(series, DOZEN, both(0.0)),
    "series, Q small, 12": Case(series, DOZEN, both(4e-4)),
    "series, Q large, 12": Case(series, DOZEN, both(2e-3)),
    "series, A hidden, 20": Case(partial(series, None, "B"), np.linspace(0, 12, 20), {"Q[A]": 4e-4, "R[B]": 1e-4}),
    "logistic, 16": Case(logistic, np.linspace(0, 10, 16), {"Q[x]": 0.02, "R[y]": 0.04}, {"x0[x]": 1.0}),
    "tank, R known, 20": Case(tank, STEPS, {"Q[c]": 2e-3}, {"x0[c]": 0.5}),
    "fluctuation, 30": Case(fluctuation, np.arange(30.0), {"Q[x]": 0.1, "R[y]": 0.01}, {"x0[x]": 2.3}),
}


def measured(case, runs, jobs):
    rows = pd.concat([rows for _, rows in run_all(case, range(runs), jobs)]).groupby(level=0, sort=False)
    shares = 100 * rows[["coverage", "wald", "failed", "warned"]].mean()
    return shares.join(rows[["width", "seconds"]].median())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[""], help="the beginnings of their names (all)")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    tables = []
    for name, case in CASES.items():
        if name.startswith(tuple(args.cases)):
            tables.append(measured(case, args.runs, args.jobs))
            print(name, tables[-1].round(2).to_string(), "", sep="\n", flush=True)
    whole = pd.concat(tables)
    print(f"Coverage: least {whole['coverage'].min():.1f}%, mean {whole['coverage'].mean():.1f}%.")
    print(f"Fits with a warning: {np.mean([table['warned'].iloc[0] for table in tables]):.1f}%.")


if __name__ == "__main__":
    main()
