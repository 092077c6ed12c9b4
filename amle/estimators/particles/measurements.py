"""The density of one output's measurements, in symbols. `statespace.readings` has the same in numbers.

Its rows A and residuals r are as `densities` defines them. A measured value keeps the rows of a normal law whatever
its own, and weighs z and z z by the law's precision. A censored one has a single row, in the distance to its limit.
The score is exact in both, and A' A is near enough to steer the M-step. A law's shape adds one more row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.estimators.particles import tails
from amle.statespace.readings import LOG_FLOOR
from amle.symbolic.laws import Law, precision_expression
from amle.symbolic.quantities import Unknown

# A law with a kink at zero has all its curvature there, where no path would land. So its score is rounded over
# errors of this standardised size: a few in a hundred then show the curvature, and it is biased by under 1%.
KINK_WIDTH = 0.03
ROOT_HALF = np.sqrt(0.5)

Slopes = Callable[[ca.SX], ca.SX]  # of an expression, in the settings that the unknowns move


class NoiseConstants(NamedTuple):
    """For each output (m,): what a tape cannot work out, or should not for every particle. Numbers or symbols."""

    inverse_variance: Any  # 1 / R
    log_constant: Any  # of the density of y, so with R's part
    log_constant_slope: Any  # in the shape
    shape_root: Any  # the square root of the information about the shape


class Measurement:
    """Of the output `h`, with the variance `R` times `factor`, or R alone if that is None.

    Its `cell` is what a table gives: [y, side, least variance], as in `Observation.cells`.
    """

    def __init__(
        self, law: Law, h: ca.SX, R: ca.SX, factor: ca.SX | None, shape: ca.SX, constants: NoiseConstants
    ) -> None:
        self._law = law
        self._shape = shape
        self._constants = constants
        self.cell = ca.SX.sym("cell", 3)
        y, self._side, least = ca.vertsplit(self.cell)
        self.series = ca.SX.sym("series", 2 * tails.SIZE)  # `tails.mills_series`, which only a censored one reads

        self._log_constant = constants.log_constant
        if law.is_logarithmic:
            kept = ca.fmax(h, LOG_FLOOR * y)
            self._miss = ca.log(y / kept) + (kept - h) / kept
            self._log_constant -= ca.log(y)
        else:
            self._miss = y - h
        if factor is None:
            self._variance = R
            self._square = self._miss**2 * constants.inverse_variance
        else:
            self._variance = ca.if_else(factor < 0, np.nan, ca.fmax(R * factor, least))
            self._square = self._miss**2 / self._variance
            self._log_constant -= ca.log(self._variance * constants.inverse_variance) / 2

        self._z = self._miss / ca.sqrt(self._variance)
        self._log_kernel = law.log_kernel(self._z**2, shape)
        self._log_density_of_z = constants.log_constant + ca.log(R) / 2 + self._log_kernel
        self._shape_score = constants.log_constant_slope + ca.jacobian(self._log_kernel, shape)

    @property
    def log_density(self) -> ca.SX:
        """Of a value that was measured."""
        return self._log_constant + self._law.log_kernel(self._square, self._shape)

    @property
    def log_chance(self) -> ca.SX:
        """Of a value beyond the limit y."""
        return tails.log_chance_below(self._margin, self._log_density_of_z, self.series)

    @property
    def log_likelihood(self) -> ca.SX:
        """Of either kind."""
        return ca.if_else(self._side == 0, self.log_density, self.log_chance)

    @property
    def _margin(self) -> ca.SX:
        """How many sds the output is beyond the limit."""
        return -self._side * self._z

    def measured_rows(self, slopes: Slopes) -> tuple[ca.SX, ca.SX]:
        """A and r, for `log_density`."""
        z = self._z
        square = ca.fmax(z**2, KINK_WIDTH**2) if _has_kink(self._law) else z**2
        precision = precision_expression(self._law, square, self._shape)
        root = self._constants.shape_root
        A = ca.vertcat(normal_rows(-self._miss, self._variance, slopes), root * slopes(self._shape))
        return A, ca.vertcat(precision * z, (precision * z**2 - 1) * ROOT_HALF, self._shape_score / root)

    def censored_rows(self, slopes: Slopes) -> tuple[ca.SX, ca.SX]:
        """A and r, for `log_chance`.

        Its slope in the margin d is the hazard f / F. Under a normal law its curvature is close to the hazard times
        (d + sqrt(d d + 4)) / 2, which is positive under any law. That ratio and the hazard are kept as logarithms.
        """
        log_hazard = self._log_density_of_z - self.log_chance
        log_ratio = ca.asinh(self._margin / 2)
        log_density = ca.SX.sym("log_density")
        series, series_slopes = ca.vertsplit(self.series, tails.SIZE)
        in_shape = ca.jtimes(
            tails.log_chance_below(self._margin, log_density, series),
            ca.vertcat(log_density, series),
            ca.vertcat(self._shape_score, series_slopes),
        )
        in_shape = ca.substitute(in_shape, log_density, self._log_density_of_z)
        root = self._constants.shape_root
        A = ca.vertcat(ca.exp((log_hazard + log_ratio) / 2) * slopes(self._margin), root * slopes(self._shape))
        return A, ca.vertcat(ca.exp((log_hazard - log_ratio) / 2), in_shape / root)


def normal_rows(mean: ca.SX, variance: ca.SX, slopes: Slopes) -> ca.SX:
    """A, for a normal law of one variable."""
    return ca.vertcat(slopes(mean) / ca.sqrt(variance), slopes(variance) * (ROOT_HALF / variance))


def _has_kink(law: Law) -> bool:
    """A log density that comes to a point at zero pulls on the smallest errors too, so their precision is infinite."""
    shape = law.declared_shape() if law.shape_name else 0.0
    at_zero = law.precision(np.zeros(1), shape.guess if isinstance(shape, Unknown) else shape)
    return not np.isfinite(at_zero).all()
