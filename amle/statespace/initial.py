"""The state at the start of one experiment.

Each element is known, normal or flat. A known one is a normal one of variance zero. A flat one has a prior of
density 1, which leaves it wholly to the data. Steady elements are jointly normal, and independent of the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.statespace.settings import Settings, root_of, triangular_factors

# A Kalman filter needs some variance to start a flat state with. This is its sd, over the state's scale; it
# cancels from every linear result.
FLAT_SPREAD = 0.01


class Start(NamedTuple):
    """The initial state as a Kalman chain takes it: as a correction to `origin`. The arrays are (n,)."""

    flat: Mask
    origin: Floats  # the state about which the first knot is linearised
    spread: Floats  # the variance that stands in for a flat prior

    @property
    def flat_states(self) -> Ints:
        return self.flat.nonzero()[0]

    def mean(self, settings: Settings) -> Floats:
        return np.where(self.flat, 0.0, settings.mean - self.origin)

    def covariance(self, settings: Settings) -> Floats:
        covariance = settings.stationary.copy()
        covariance.flat[:: len(covariance) + 1] += np.where(self.flat, self.spread, settings.variance)
        return covariance


@dataclass(frozen=True, eq=False)
class InitialState:
    """The arrays are (n,). The mean and variance may move with the parameters, so they are in `Settings`."""

    flat: Mask
    known: Mask  # as a number, as an expression of the parameters or as steady
    estimated: Mask  # and reported among the estimates. A random effect is neither this nor known.
    held: Floats  # the value that fix= gave, or NaN
    guess: Floats  # of a flat one, or NaN
    lower: Floats
    upper: Floats

    @property
    def is_held(self) -> Mask:
        return ~np.isnan(self.held)

    def about(self, origin: Floats, scale: Floats) -> Start:
        """The start of a chain that is linearised about `origin`, for states that move as far as `scale`."""
        return Start(self.flat, origin, (FLAT_SPREAD * scale) ** 2)

    def residuals(self, settings: Settings, x0: Floats) -> Floats:
        """How far `x0` is from its prior's mean. A flat element is never far."""
        return np.where(self.flat, 0.0, x0 - settings.mean)

    def residual_variances(self, settings: Settings, scale: Floats) -> Floats:
        """A flat element's residual is always zero, so any positive variance will do for it.

        Correlated residuals are `coupling` times independent ones, and the variances are of those.
        """
        variances = np.where(self.flat, scale**2, settings.variance)
        return variances + triangular_factors(settings.stationary)[1] if settings.stationary.any() else variances

    def coupling(self, settings: Settings) -> Floats | None:
        """A unit lower triangle (n, n); None where it would be the identity."""
        return triangular_factors(settings.stationary)[0] if settings.stationary.any() else None

    def log_density(self, settings: Settings, x: Floats) -> Floats:
        """Of each element of N initial states `x` (n, N). It is zero for a flat or a known one within its bounds."""
        logs = np.zeros(x.shape)
        for i in np.flatnonzero(settings.variance > 0):
            variance = settings.variance[i]
            logs[i] = -((x[i] - settings.mean[i]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        logs[(x < self.lower[:, None]) | (x > self.upper[:, None])] = -np.inf
        return logs

    def draw(self, settings: Settings, rng: np.random.Generator, count: int = 1) -> Floats:
        """Initial states (n, count) from the prior. A flat prior cannot be drawn from, so those are left at zero."""
        normal = rng.standard_normal((len(settings.mean), count))
        drawn = settings.mean[:, None] + np.sqrt(settings.variance)[:, None] * normal
        return drawn + root_of(settings.stationary) @ normal if settings.stationary.any() else drawn
