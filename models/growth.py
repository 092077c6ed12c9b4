"""The growth benchmark as Gorji and Menhaj use it, with unit noise: a cubic sensor on a state that swings.

Their forcing 8 cos(1.2 t) is the input here, so that a learned transition can use it. It acts on the step
that ends at t, so a row's `u` is the cosine at the next row's time.
"""

import numpy as np
import pandas as pd

import amle

TRUTH = {"a": 0.5, "b": 25.0, "c": 8.0, "Q[x]": 1.0}


def model(bases: int | None = None) -> amle.Model:
    """The true equations, or the same sensor with a transition that is left to rbf-em.

    Parameters
    ----------
    bases
        The number of radial basis functions of the learned transition. None gives the true equations.
    """
    m = amle.Model("growth", dt=1.0)
    u = m.input("u")
    x = m.state("x", initial=amle.Normal(0, 1))
    if bases is None:
        a = m.parameter("a", 0.4)
        b = m.parameter("b", 20.0)
        c = m.parameter("c", 6.0)
        m.step(x, a * x + b * x / (1 + x**2) + c * u, variance=amle.Unknown(10.0))
    else:
        m.step(x, amle.Learned(bases))
    m.measure("y", 0.05 * x**3, variance=1.0)
    return m


def design(rows: int = 500) -> pd.DataFrame:
    """The forcing at each of `rows` times, all of which are measured."""
    time = np.arange(rows, dtype=float)
    return pd.DataFrame({"time": time, "u": np.cos(1.2 * (time + 1))})


def study(rows: int = 500) -> amle.Study:
    """The benchmark with its true equations.

    Parameters
    ----------
    rows
        The number of sampling times.
    """
    return amle.Study(model(), design(rows), TRUTH)
