"""Models and plans whose best designs are known."""

import numpy as np
import pandas as pd

import amle


def series(**measurement):
    """A -> B -> C with B measured. Box and Lucas give the two D-optimal times."""
    m = amle.Model("series")
    k1 = m.parameter("k1", 0.7, lower=0)
    k2 = m.parameter("k2", 0.2, lower=0)
    A = m.state("A", initial=1)
    B = m.state("B", initial=0)
    m.ode(A, -k1 * A, intensity=0)
    m.ode(B, k1 * A - k2 * B, intensity=0)
    m.measure("B", B, **(measurement or {"sd": 0.01}))
    return m


def michaelis_menten():
    m = amle.Model("enzyme")
    c = m.input("c")
    m.measure("rate", m.parameter("Vm", 212.68) * c / (m.parameter("K", 0.064121, lower=0) + c), sd=10)
    return m


PYOMO_VALUES = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
PYOMO_RANGES = {"CA0": (1, 5), "T": (300, 700)}


def pyomo_reactor():
    m = amle.Model("reactor")
    T = m.input("T", unit="K")
    A1, A2, E1, E2 = (m.parameter(name, value, lower=0) for name, value in PYOMO_VALUES.items())
    CA = m.state("CA", initial=m.input("CA0"))
    CB = m.state("CB", initial=0)
    CC = m.state("CC", initial=0)
    first = A1 * amle.exp(-1000 * E1 / (8.314 * T)) * CA
    second = A2 * amle.exp(-1000 * E2 / (8.314 * T)) * CB
    m.ode(CA, -first, intensity=0)
    m.ode(CB, first - second, intensity=0)
    m.ode(CC, second, intensity=0)
    for name, state in (("CA", CA), ("CB", CB), ("CC", CC)):
        m.measure(name, state, sd=0.01)
    return m


def pyomo_plan(first=500.0):
    return pd.DataFrame({"time": np.linspace(0, 1, 9), "CA0": [5] + [np.nan] * 8, "T": [first] + [300] * 7 + [np.nan]})


def scaled_log_det(best):
    values = best.table["value"].to_numpy()
    return np.linalg.slogdet(best.information * np.outer(values, values))[1] / np.log(10)
