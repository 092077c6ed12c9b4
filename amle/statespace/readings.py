"""The likelihood of some readings of one output, as a function of what that output truly was.

This is where a law meets a variance that moves and a limit of detection. A reading of y has the density of its law at
z = (y - h) / sd, or the same in logarithms. A censored one has the law's chance of lying beyond its limit y.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.symbolic.field import Field
from amle.symbolic.laws import Law

# Below this share of a reading, the logarithm of a prediction goes on as its tangent. No mesh is accurate down there,
# a prediction may even be negative, and no reading that far off is explained by its noise.
LOG_FLOOR = 1e-8


class Line(NamedTuple):
    """The states at which a moving variance is taken, as each of S outputs moves away from its prediction."""

    factors: Field  # `System.variance_factors`
    output: int
    theta: Floats
    points: Floats  # (S, .)
    predicted: Floats  # (S,)
    direction: Floats  # (S, n): the change in the states for a unit change in the output

    def points_at(self, h: Floats) -> Floats:
        """(S N, .) for outputs `h` (S, N)."""
        n = self.direction.shape[1]
        points = np.repeat(self.points[:, None], h.shape[1], axis=1)
        points[..., :n] += (h - self.predicted[:, None])[..., None] * self.direction[:, None]
        return points.reshape(-1, points.shape[2])

    def factor(self, h: Floats) -> tuple[Floats, Floats]:
        """The variance's factor at `h`, and its slope in h."""
        values, slopes = self.factors.slopes(self.points_at(h), self.theta)
        in_states = slopes[:, self.output].reshape(*h.shape, -1)
        return values[:, self.output].reshape(h.shape), np.einsum("sna,sa->sn", in_states, self.direction)


class Terms(NamedTuple):
    """At each of some outputs h: the log-likelihood and its slopes."""

    log_density: Floats
    in_output: Floats  # with the variance following
    in_log_variance: Floats
    precision: Floats  # `Law.precision`; 1 for a censored reading
    variance: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """S of them. Their methods take outputs `h` (S, N)."""

    law: Law
    shape: float
    y: Floats
    side: Ints  # -1 where the reading is only known to be below y, 1 above, and 0 where it is y
    base: Floats  # the variance, or what multiplies the line's factor
    least: float  # of any variance
    line: Line | None

    def __getitem__(self, which: Any) -> "Readings":
        line = self.line
        if line is not None:
            own = {name: getattr(line, name)[which] for name in ("points", "predicted", "direction")}
            line = line._replace(**own)
        return replace(self, y=self.y[which], side=self.side[which], base=self.base[which], line=line)

    def variance(self, h: Floats) -> tuple[Floats, Floats]:
        """On the law's own scale; and its logarithm's slope in h. A negative one is NaN."""
        if self.line is None:
            return np.broadcast_to(self.base[:, None], h.shape), np.zeros(h.shape)
        factor, slope = self.line.factor(h)
        variance = np.where(factor >= 0, np.maximum(self.base[:, None] * factor, self.least), np.nan)
        return variance, np.where(variance > self.least, self.base[:, None] * slope / variance, 0.0)

    def _miss(self, h: Floats) -> tuple[Floats, Floats]:
        """The reading less h on the law's own scale, and that scale's slope in h."""
        y = self.y[:, None]
        if not self.law.is_logarithmic:
            return y - h, np.ones(h.shape)
        kept = np.maximum(h, LOG_FLOOR * y)
        return np.log(y / kept) + (kept - h) / kept, 1 / kept

    def sd(self, h: Floats) -> Floats:
        """The noise's scale in the output's own unit, for one h (S,) each."""
        return (np.sqrt(self.variance(h[:, None])[0]) / self._miss(h[:, None])[1])[:, 0]

    def around(self, steps: Floats) -> Floats:
        """The outputs (S, N) that lie these numbers of standard deviations from each reading."""
        y = self.y[:, None]
        reach = np.sqrt(self.variance(y)[0]) * steps
        return y * np.exp(reach.clip(-30, 30)) if self.law.is_logarithmic else y + reach

    def errors(self, h: Floats) -> Floats:
        """z, in the law's scale units."""
        return self._miss(h)[0] / np.sqrt(self.variance(h)[0])

    def terms(self, h: Floats) -> Terms:
        variance, variance_slope = self.variance(h)
        miss, stretch = self._miss(h)
        sd = np.sqrt(variance)
        z = miss / sd
        of_z = self.law.log_density(z, self.shape)
        precision = self.law.precision(z, self.shape)
        log_density = of_z - np.log(sd * (self.y[:, None] if self.law.is_logarithmic else 1.0))
        in_z = -precision * z
        censored = self.side != 0
        if censored.any():
            sign = -self.side[censored, None]
            log_density[censored] = self.law.log_cdf(sign * z[censored], self.shape)
            in_z[censored] = sign * np.exp(of_z[censored] - log_density[censored])
            precision[censored] = 1.0
        in_log_variance = -(z * in_z + ~censored[:, None]) / 2
        in_output = in_log_variance * variance_slope - in_z * stretch / sd
        return Terms(log_density, in_output, in_log_variance, precision, variance)
