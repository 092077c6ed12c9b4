"""The continuous ethanol fermenter of Henson and Seborg, with Bavdekar and Patwardhan's study of it.

Biomass X is not measured. The study estimates the noise alone, so the kinetic parameters are fixed.
"""

from functools import partial

import numpy as np
import pandas as pd

import amle

DT = 0.25
TRUTH = {"Q[X]": 11.1e-3, "Q[S]": 0.7e-3, "Q[P]": 139.2e-3, "R[S]": 5.6e-3, "R[P]": 15.6e-3}
INITIAL = {"x0[X]": 7.5306, "x0[S]": 2.5723, "x0[P]": 26.6109}
SWITCH_CHANCE = 0.05  # a step, so that an input holds for 5 h on average, near the residence time


def model() -> amle.Model:
    """The model in steps of 0.25 h, with the paper's guesses, whose Q is over 100 times too large."""
    m = amle.Model("fermenter", time_unit="h")
    D = m.input("D", unit="1/h")
    Sf = m.input("Sf", unit="g/L")
    Yxs = m.parameter("Yxs", 0.4, fixed=True)
    alpha = m.parameter("alpha", 2.2, fixed=True)
    beta = m.parameter("beta", 0.2, fixed=True)
    mu_max = m.parameter("mu_max", 0.48, fixed=True)
    Pm = m.parameter("Pm", 50.0, fixed=True)
    Km = m.parameter("Km", 1.2, fixed=True)
    Ki = m.parameter("Ki", 22.0, fixed=True)
    X = m.state("X", initial=amle.Unknown(7.7417), unit="g/L")
    S = m.state("S", initial=amle.Unknown(2.6444), unit="g/L")
    P = m.state("P", initial=amle.Unknown(27.357), unit="g/L")
    mu = mu_max * (1 - P / Pm) * S / (Km + S + S**2 / Ki)
    # A step's variance is the intensity times its length.
    m.ode(X, (mu - D) * X, intensity=amle.Unknown(1.5 / DT))
    m.ode(S, D * (Sf - S) - mu * X / Yxs, intensity=amle.Unknown(0.2 / DT))
    m.ode(P, -D * P + (alpha * mu + beta) * X, intensity=amle.Unknown(15 / DT))
    m.measure("S", S, variance=amle.Unknown(0.01))
    m.measure("P", P, variance=amle.Unknown(0.03))
    return m.discretize(DT)


def design(rng: np.random.Generator, steps: int = 2000, multirate: bool = True) -> pd.DataFrame:
    """Random binary inputs. If `multirate`, the substrate is sampled every one, two or three steps."""
    table = {"time": DT * np.arange(steps + 1)}
    for name, base, size in (("D", 0.15, 0.015), ("Sf", 20.0, 2.0)):
        switches_so_far = np.cumsum(rng.random(steps + 1) < SWITCH_CHANCE)
        table[name] = base + size * (-1.0) ** switches_so_far
    # These are drawn in either case, so that a seed gives the same noise with and without `multirate`.
    sampled_steps = np.cumsum(rng.integers(1, 4, steps))
    sampled = np.isin(np.arange(steps + 1), sampled_steps) if multirate else np.full(steps + 1, True)
    return pd.DataFrame({**table, "S": np.where(sampled, 1.0, np.nan), "P": 1.0})


def study(steps: int = 2000, multirate: bool = True) -> amle.Study:
    """The paper's study, with new inputs in each run.

    Parameters
    ----------
    steps
        The number of steps of 0.25 h.
    multirate
        Whether the substrate is sampled every one, two or three steps at random, rather than at each.
    """
    return amle.Study(model(), partial(design, steps=steps, multirate=multirate), TRUTH | INITIAL)
