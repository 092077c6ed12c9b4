"""The numbers that turn a model's structure into one experiment's state-space model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats


class Settings(NamedTuple):
    """For n states, m outputs and p parameters. Derivatives use the same record, with one more axis."""

    theta: Floats  # (p,) the parameters
    Q: Floats  # (n, n) the disturbances' intensities
    R: Floats  # (m, m) the measurement errors' covariance
    mean: Floats  # (n,) of the initial state; zero where its prior is flat
    variance: Floats  # (n,) likewise
    shape: Floats  # (m,) of each output's law, such as Student's degrees of freedom; zero if it has none
    stationary: Floats  # (n, n) the covariance of the states that start steady, whose `variance` is zero

    def each(self) -> Iterator["Settings"]:
        """The single ones, where every part has a first axis of several."""
        return map(Settings._make, zip(*self))

    @property
    def has_negative_variance(self) -> bool:
        """A variance that is tied to parameters can stray below zero."""
        return bool(self.Q.diagonal().min() < 0 or self.R.diagonal().min(initial=0) < 0)


def root_of(covariance: Floats) -> Floats:
    """A square root of a covariance that may be singular and badly scaled."""
    sd = np.sqrt(covariance.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    spreads, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return sd[:, None] * (axes * np.sqrt(spreads.clip(0)) @ axes.T)


def triangular_factors(covariance: Floats) -> tuple[Floats, Floats]:
    """The unit lower triangle L and the diagonal of D in L D L', for a covariance that may be singular."""
    remainder = covariance.copy()
    L = np.eye(len(covariance))
    D = np.zeros(len(covariance))
    for j in range(len(covariance)):
        if remainder[j, j] > 1e-12 * covariance[j, j]:
            D[j] = remainder[j, j]
            L[j + 1 :, j] = remainder[j + 1 :, j] / D[j]
            remainder -= D[j] * np.outer(L[:, j], L[:, j])
    return L, D
