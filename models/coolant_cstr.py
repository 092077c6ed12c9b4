"""An exothermic tank driven by its coolant flow: the second example of Gopaluni's paper on particle EM.

The paper does not give its input. Here the flow switches at random between 2 L/min above and below the
103.41 L/min whose steady state the paper names.
"""

from functools import partial

import numpy as np
import pandas as pd

import amle

STEP = 0.02  # min
FLOW = 103.41  # L/min
SWING = 2.0  # L/min
HELD_ROWS = 25  # half a minute, which is about the period of the tank's own oscillation
TRUTH = {
    "theta1": 7.2e10,
    "theta2": 14.4e12,
    "theta3": 700.0,
    "q": 0.025**0.5,
    "r": 0.025**0.5,
    "x0[CA]": 0.1,
    "x0[T]": 438.54,
}


def model() -> amle.Model:
    """The discretised reactor, with the paper's start as its guesses."""
    m = amle.Model("coolant-cstr", time_unit="min")
    qc = m.input("qc", unit="L/min")
    theta1 = m.parameter("theta1", 6e10, lower=0, unit="1/min")
    theta2 = m.parameter("theta2", 14.4e12, lower=0, unit="K L/(mol min)")
    # Beyond this bound the coolant leaves at the tank's temperature to eight digits, whatever theta3 is.
    theta3 = m.parameter("theta3", 600, lower=0, upper=2000, unit="L/min")
    # One number scales both disturbances, and another both sensors' noise.
    q = m.parameter("q", 0.05**0.5, lower=0)
    r = m.parameter("r", 0.05**0.5, lower=0)
    CA = m.state("CA", unit="mol/L")
    T = m.state("T", unit="K")
    reacting = amle.exp(-1e4 / T) * CA
    cooling = qc / 100 * (1 - amle.exp(-theta3 / qc))
    # A step's variance is the intensity times its length.
    m.ode(CA, 1 - CA - theta1 * reacting, intensity=q**2 * 1e-6 / STEP)
    m.ode(T, (1 + cooling) * (350 - T) + theta2 * reacting, intensity=q**2 * 1e-5 / STEP)
    m.measure("CA", CA, variance=r**2 * 1e-4)
    m.measure("T", T, variance=r**2 * 1e-3)
    return m.discretize(STEP)


def design(rng: np.random.Generator, rows: int = 1000, missing: float = 0.0) -> pd.DataFrame:
    """Each row's two measurements are left out with probability `missing`."""
    signs = rng.choice([-1.0, 1.0], rows)
    flow = FLOW + SWING * np.repeat(signs, HELD_ROWS)[:rows]
    measured = np.where(rng.random(rows) >= missing, 1.0, np.nan)
    return pd.DataFrame({"time": STEP * np.arange(rows), "qc": flow, "CA": measured, "T": measured})


def study(rows: int = 1000, missing: float = 0.0) -> amle.Study:
    """The paper's study, with a new coolant flow in each run.

    Parameters
    ----------
    rows
        The number of sampling times.
    missing
        The chance that a row's two measurements are left out.
    """
    return amle.Study(model(), partial(design, rows=rows, missing=missing), TRUTH)
