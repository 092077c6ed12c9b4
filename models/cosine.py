"""A linear state seen through a cosine: the first example of Gopaluni's paper on particle EM.

The initial state's law is symmetric and the cosine is even, so b and -b fit any data equally well.
"""

from functools import partial

import numpy as np
import pandas as pd

import amle

TRUTH = {"a": 0.9, "b": 1.0, "c": 1.0, "Q[x]": 0.1, "R[y]": 0.1}


def model(noise: amle.StudentT | None = None) -> amle.Model:
    """The model, with the paper's start as its guesses.

    Parameters
    ----------
    noise
        The law of the measurement error, which is normal if this is None.
    """
    m = amle.Model("cosine", dt=1.0)
    a = m.parameter("a", 0.5)
    b = m.parameter("b", 0.5)
    c = m.parameter("c", 0.5)
    x = m.state("x", initial=amle.Normal(0, 1))
    u = m.input("u")
    m.step(x, a * x + b * u, variance=amle.Unknown(0.05))
    m.measure("y", c * amle.cos(x), variance=amle.Unknown(0.05), noise=noise)
    return m


def design(rng: np.random.Generator, rows: int = 100, missing: float = 0.0) -> pd.DataFrame:
    """A white input of unit variance. Each measurement is left out with probability `missing`."""
    u = rng.standard_normal(rows)
    kept = rng.random(rows) >= missing
    return pd.DataFrame({"time": np.arange(rows, dtype=float), "u": u, "y": np.where(kept, 1.0, np.nan)})


def study(rows: int = 100, missing: float = 0.0) -> amle.Study:
    """The paper's study, with a new input in each run.

    Parameters
    ----------
    rows
        The number of sampling times.
    missing
        The chance that a row's measurement is left out.
    """
    return amle.Study(model(), partial(design, rows=rows, missing=missing), TRUTH)
