"""Measurement errors as the Gaussian formula for the information takes them.

A log-normal error is Gaussian in the logarithm. For any other law, the Gaussian that stands in is the one that says
as much about the output. A Student-t error of nu degrees of freedom then has a variance of R (nu + 3) / (nu + 1).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.statespace.observation import Observation
from amle.statespace.settings import Settings
from amle.symbolic.laws import Gaussian, Law


class Worth(NamedTuple):
    """The information in one measurement, over that in a Gaussian one of the same R."""

    about_output: float
    about_variance: float


@lru_cache(maxsize=64)
def worth(law: Law, shape: float) -> Worth:
    if isinstance(law, Gaussian):
        return Worth(1.0, 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    z = law.quantile((1 + nodes) / 2, shape)
    score = z * law.precision(z, shape)
    return Worth(float(weights @ score**2) / 2, float(weights @ (z * score - 1) ** 2) / 4)


def worths(observation: Observation, settings: Settings) -> tuple[Floats, Floats]:
    """Both parts of `Worth`, for each measurement (M,)."""
    table = np.array([worth(law, float(shape)) for law, shape in zip(observation.laws, settings.shape)])
    return table[observation.output, 0], table[observation.output, 1]


def stand_in_variances(observation: Observation, points: Floats, settings: Settings) -> Floats:
    """(M,) on each law's own scale."""
    variances = observation.variances_at(points, settings)
    return variances / worths(observation, settings)[0] if observation.heavy_tailed.any() else variances
