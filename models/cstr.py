"""The cooled stirred tank of Varziri, McAuley and McLellan (2008), with the study of that paper.

The input steps are those of the same reactor in the R package fda.
"""

import numpy as np
import pandas as pd

import amle

TRUTH = {
    "a": 1.678,
    "b": 0.5,
    "ER": 8.3301,
    "kref": 0.461,
    "Q[CA]": 4e-3,
    "Q[T]": 4.0,
    "x0[CA]": 1.5965,
    "x0[T]": 341.3754,
}

# For each input: its base value, the size of its step, and when the step up begins. A step down follows.
STEPS = {"F": (1, 0.5, 4), "CA0": (2, 0.2, 16), "T0": (323, 20, 28), "Tcin": (335, 5, 40), "Fc": (15, 5, 52)}
STEP_LENGTH = 4  # min
CYCLE = 64  # min, after which the steps repeat


def model() -> amle.Model:
    """The reactor, with guesses at half the true parameters."""
    m = amle.Model("cstr", time_unit="min")
    F = m.input("F", unit="m3/min")
    CA0 = m.input("CA0", unit="kmol/m3")
    T0 = m.input("T0", unit="K")
    Tcin = m.input("Tcin", unit="K")
    Fc = m.input("Fc", unit="m3/min")
    a = m.parameter("a", 0.839, lower=0, unit="1e6 cal/(min K)")
    b = m.parameter("b", 0.25)
    ER = m.parameter("ER", 4.165, lower=0, unit="1e3 K")
    kref = m.parameter("kref", 0.2305, lower=0, unit="1/min")
    CA = m.state("CA", unit="kmol/m3")
    T = m.state("T", unit="K")
    # Arrhenius's law is centred on 350 K, so that kref and ER are less correlated.
    rate = kref * amle.exp(-1000 * ER * (1 / T - 1 / 350)) * CA
    UA = a * Fc**b
    m.ode(CA, F * (CA0 - CA) - rate)
    m.ode(T, F * (T0 - T) - UA * Fc / (Fc + UA / 2) * (T - Tcin) + 130 * rate)
    m.measure("CA", CA, variance=4e-4)
    m.measure("T", T, variance=0.64)
    return m


def design(minutes: int = 64) -> pd.DataFrame:
    """Concentration every minute and temperature every 0.3 min. The steps repeat every 64 min."""
    # Times are counted in tenths of a minute, so that the two sensors' times coincide exactly.
    tenths = np.union1d(np.arange(0, 10 * minutes + 1, 10), np.arange(0, 10 * minutes + 1, 3))
    table = {"time": tenths / 10}
    for name, (base, size, begins) in STEPS.items():
        phase = (table["time"] % CYCLE - begins) // STEP_LENGTH
        direction = np.select([phase == 0, phase == 1], [1.0, -1.0], default=0.0)
        table[name] = base + size * direction
    for name, period in (("CA", 10), ("T", 3)):
        table[name] = np.where((tenths % period == 0) & (tenths > 0), 1.0, np.nan)
    return pd.DataFrame(table)


def study() -> amle.Study:
    """The paper's study, whose random starts lie about half the truth, with an sd of 15% of it."""
    starts = {name: amle.Normal(0.5 * TRUTH[name], 0.15 * TRUTH[name]) for name in ("a", "b", "ER", "kref")}
    return amle.Study(model(), design(), TRUTH, guesses=starts)
