"""The laws that a measurement's error can follow.

A law describes the standardised error z = (y - h) / sqrt(R), or the same of their logarithms. To add one, write a
frozen dataclass here that derives from `Law`, and export it in `amle/__init__.pyi`. It needs a label and four short
methods: `log_kernel`, `log_constant`, `cdf` and `quantile`. Everything else follows from those, and
`statespace.observation` passes it on to every method, to simulation and to saved fits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np
from scipy.special import digamma, gammaln, log_ndtr, ndtr, ndtri, polygamma, stdtr, stdtrit

from amle.arrays import Floats
from amle.errors import ModelError
from amle.symbolic.quantities import Unknown, number
from amle.symbolic.tape import Tape, evaluate, record


class Convolution(NamedTuple):
    """The density Z(d) of a miss d that is the measurement's error plus an independent N(0, V)."""

    log_density: Floats
    secant: Floats  # the slope of -log Z, over d
    curvature: Floats  # of -log Z
    precision: Floats  # the mean of `Law.precision` given d, which is small for an outlier
    variance_slope: Floats  # of log Z, in R
    shape_slope: Floats  # of log Z, in the law's shape


class Law:
    """A symmetric law, so its density is a function of z squared. It may have one shape parameter."""

    label: ClassVar[str]  # as in "the noise is Student-t"
    shape_name: ClassVar[str] = ""  # as in "nu[y]"; empty if there is no shape
    is_logarithmic: ClassVar[bool] = False  # whether the error is added to the logarithm of the output
    by_name: ClassVar[dict[str, type["Law"]]] = {}  # every law, so that a saved model can find its own

    def __init_subclass__(cls) -> None:
        Law.by_name[cls.__name__] = cls

    @staticmethod
    def log_kernel(square: ca.SX, shape: ca.SX) -> ca.SX:
        """The part of the log density of z that depends on z, as an expression of z squared."""
        raise NotImplementedError

    def log_constant(self, shape: Any) -> Any:
        """The rest of that log density. It stands apart because tapes have no gamma function."""
        raise NotImplementedError

    def cdf(self, z: Floats, shape: Any) -> Floats:
        """The chance of a standardised error below `z`, for this `shape`."""
        raise NotImplementedError

    def quantile(self, chance: Any, shape: Any) -> Any:
        """The standardised error that has this `chance` below it, for this `shape`."""
        raise NotImplementedError

    def log_cdf(self, z: Floats, shape: Any) -> Floats:
        """The logarithm of `cdf` at `z`, for this `shape`."""
        return np.log(np.maximum(self.cdf(z, shape), 1e-300))

    def declared_shape(self) -> float | Unknown:
        """The shape as a number, or as an Unknown with its guess and both bounds. Only for a law that has one."""
        raise NotImplementedError

    def log_constant_slope(self, shape: Any) -> Any:
        """The derivative of `log_constant` in the `shape`."""
        return 0.0

    def shape_information(self, shape: Any) -> Any:
        """The Fisher information about the `shape` in one measurement."""
        return 0.0

    def has_variance(self, shape: float) -> bool:
        """Whether the tails are light enough, at this `shape`, for the variance to be finite."""
        return True

    def log_density(self, z: Floats, shape: Any) -> Floats:
        """Of the standardised errors `z`, for this `shape`."""
        return self._kernel(z**2, shape)[..., 0] + self.log_constant(shape)

    def precision(self, z: Floats, shape: Any) -> Floats:
        """The weight under which least squares pulls on the errors `z` as this law does, for this `shape`."""
        return self._kernel(z**2, shape)[..., 1]

    def draw(self, normal: Floats, shape: float, rng: np.random.Generator) -> Floats:
        """Standardised errors of this `shape`, made from `normal` ones and, if need be, more numbers from `rng`."""
        return self.quantile(ndtr(normal), shape)

    def convolve(self, miss: Floats, spread: Floats, variance: Floats, shape: float) -> Convolution:
        """Z(d) for each `miss` d, `spread` V and `variance` R, at this `shape`; here by quadrature over the error."""
        sd = np.sqrt(variance)[:, None]
        miss = miss[:, None]
        # The derivatives below divide by V. A floor keeps their digits, and blurs the law by a hundredth of its sd.
        spread = np.maximum(spread, 1e-4 * variance)[:, None]
        error, width = _panels(miss, sd, np.sqrt(spread))
        rest = miss - error
        log_normal = -0.5 * (rest**2 / spread + np.log(2 * np.pi * spread))
        log_density, mass = _normalised(self.log_density(error / sd, shape) - np.log(sd) + log_normal, width)
        slope = (mass * rest).sum(axis=1, keepdims=True) / spread
        curvature = 1 / spread - (mass * (rest / spread - slope) ** 2).sum(axis=1, keepdims=True)
        secant = np.where(np.abs(miss) > 1e-6 * sd, slope / miss, curvature)
        kernel = self._kernel((error / sd) ** 2, shape)
        scaled_pull = (mass * kernel[..., 1] * (error / sd) ** 2).sum(axis=1)
        return Convolution(
            log_density=log_density,
            secant=secant[:, 0],
            curvature=curvature[:, 0],
            precision=(mass * kernel[..., 1]).sum(axis=1),
            variance_slope=(scaled_pull - 1) / (2 * variance),
            shape_slope=(mass * kernel[..., 2]).sum(axis=1) + self.log_constant_slope(shape),
        )

    def _kernel(self, squares: Floats, shape: Any) -> Floats:
        """Along a last axis: the log kernel, the precision, and the kernel's slope in the shape."""
        points = np.stack(np.broadcast_arrays(squares, np.float64(shape)), axis=-1)
        found = evaluate(_kernel_tape(self.log_kernel), points.reshape(-1, 2), np.zeros(0))
        return found.reshape(*points.shape[:-1], 3)


def precision_expression(law: Law, square: ca.SX, shape: ca.SX) -> ca.SX:
    """`Law.precision` in symbols. `square` may be any expression."""
    symbol = ca.SX.sym("square")
    return ca.substitute(-2 * ca.jacobian(law.log_kernel(symbol, shape), symbol), symbol, square)


@cache
def _kernel_tape(log_kernel: Callable[[ca.SX, ca.SX], ca.SX]) -> Tape:
    square = ca.SX.sym("square")
    shape = ca.SX.sym("shape")
    kernel = log_kernel(square, shape)
    outputs = ca.vertcat(kernel, -2 * ca.jacobian(kernel, square), ca.jacobian(kernel, shape))
    return record(ca.vertcat(square, shape), ca.SX(0, 1), outputs)


def _panels(miss: Floats, sd: Floats, blur: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights for a product of two peaks: one of width `sd` at 0, one of `blur` at `miss`.

    Panels widen away from each peak, and one ends at 0, where a law may have a kink.
    """
    reach = np.array([0.0, 0.5, 1, 2, 3, 4.5, 6, 9, 14, 25, 50, 150, 1e3])
    reach = np.concatenate([-reach[:0:-1], reach])
    ends = np.sort(np.hstack([sd * reach, miss + blur * reach]), axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(ends, axis=1)[..., None] / 2
    errors = ends[:, :-1, None] + half * (1 + nodes)
    return errors.reshape(len(miss), -1), (half * weights).reshape(len(miss), -1)


def _normalised(log_integrand: Floats, width: Floats) -> tuple[Floats, Floats]:
    """For each row: the log of its integral, and each node's share of that."""
    peak = log_integrand.max(axis=1, keepdims=True)
    mass = np.exp(log_integrand - peak) * width
    total = mass.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], mass / total


@dataclass(frozen=True, eq=False)
class Gaussian(Law):
    """The law of an output that declares no other."""

    label = "Gaussian"

    @staticmethod
    def log_kernel(square: ca.SX, shape: ca.SX) -> ca.SX:
        return -square / 2

    def log_constant(self, shape: Any) -> Any:
        return -math.log(2 * math.pi) / 2

    def cdf(self, z: Floats, shape: Any) -> Floats:
        return ndtr(z)

    def log_cdf(self, z: Floats, shape: Any) -> Floats:
        return log_ndtr(z)

    def log_density(self, z: Floats, shape: Any) -> Floats:
        return self.log_constant(shape) - z**2 / 2

    def precision(self, z: Floats, shape: Any) -> Floats:
        return np.ones(np.shape(z))

    def quantile(self, chance: Any, shape: Any) -> Any:
        return ndtri(chance)

    def draw(self, normal: Floats, shape: float, rng: np.random.Generator) -> Floats:
        return normal


GAUSSIAN = Gaussian()


@dataclass(frozen=True, eq=False)
class LogNormal(Gaussian):
    """Measurement noise that multiplies the output, as in an assay that spans decades.

    The output is then the measurement's median, and its variance R is that of the measurement's natural logarithm:
    the square of the relative error, if that is small. The log-likelihood is still that of the values as recorded.

    Examples
    --------
    >>> m.measure("c", c, noise=amle.LogNormal())
    """

    label = "log-normal"
    is_logarithmic = True


@dataclass(frozen=True, eq=False)
class StudentT(Law):
    """Heavy-tailed measurement noise, under which a spike does little harm.

    The output's variance R is then the square of the law's scale.

    Parameters
    ----------
    dof : float or Unknown, optional
        The degrees of freedom. If omitted or Unknown, they are estimated as ``nu[output]``.

    Raises
    ------
    ModelError
        If `dof` is not a positive number.

    Examples
    --------
    >>> m.measure("T", T, noise=amle.StudentT(4))
    """

    dof: float | Unknown | None = None

    label = "Student-t"
    shape_name = "nu"

    def __post_init__(self) -> None:
        if isinstance(self.dof, Unknown) or self.dof is None:
            return
        if number(self.dof, "The degrees of freedom") <= 0:
            raise ModelError(f"The degrees of freedom must be positive, not {self.dof:g}.")

    def declared_shape(self) -> float | Unknown:
        given = Unknown() if self.dof is None else self.dof
        if not isinstance(given, Unknown):
            return given
        # Below 1 the noise has no mean, and beyond 200 it cannot be told from Gaussian.
        lower = given.lower or 0.5
        upper = given.upper or 200.0
        guess = min(max(given.guess or 4.0, lower), upper)
        return Unknown(guess, lower, upper, given.prior)

    @staticmethod
    def log_kernel(square: ca.SX, shape: ca.SX) -> ca.SX:
        return -(shape + 1) / 2 * ca.log1p(square / shape)

    def log_constant(self, shape: Any) -> Any:
        return gammaln((shape + 1) / 2) - gammaln(shape / 2) - np.log(np.pi * shape) / 2

    def log_constant_slope(self, shape: Any) -> Any:
        return (digamma((shape + 1) / 2) - digamma(shape / 2) - 1 / shape) / 2

    def shape_information(self, shape: Any) -> Any:
        trigammas = polygamma(1, shape / 2) - polygamma(1, (shape + 1) / 2)
        return trigammas / 4 - (shape + 5) / (2 * shape * (shape + 1) * (shape + 3))

    def has_variance(self, shape: float) -> bool:
        return shape >= 2

    def cdf(self, z: Floats, shape: Any) -> Floats:
        return stdtr(shape, z)

    def quantile(self, chance: Any, shape: Any) -> Any:
        return stdtrit(shape, chance)

    def draw(self, normal: Floats, shape: float, rng: np.random.Generator) -> Floats:
        return normal / np.sqrt(rng.chisquare(shape, len(normal)) / shape)

    def convolve(self, miss: Floats, spread: Floats, variance: Floats, shape: float) -> Convolution:
        """A Student-t error is Gaussian with variance R / lam, for a precision lam ~ Gamma(nu/2, nu/2).

        Given lam, the miss is Gaussian too, so Z is one smooth integral over log lam. That takes a fifth of the
        nodes that an integral over the error would.
        """
        nodes = 64
        d = miss[:, None]
        V = spread[:, None]
        R = variance[:, None]
        half = shape / 2
        # The integrand peaks near 1, or for an outlier near the precision that would explain it.
        reach = 24 / (shape + 1) + 7 / np.sqrt(shape + 1)
        low = np.log(np.minimum(1, (shape + 1) * R / (shape * R + V + d**2))) - reach
        high = np.log1p(reach)
        log_lam = low + (high - low) * np.linspace(0, 1, nodes)
        lam = np.exp(log_lam)
        inverse = 1 / (V + R / lam)
        log_gamma = half * (log_lam - lam + np.log(half)) - gammaln(half)
        log_normal = 0.5 * (np.log(inverse / (2 * np.pi)) - d**2 * inverse)
        log_density, mass = _normalised(log_gamma + log_normal, (high - low) / (nodes - 1))

        def mean(values: Floats) -> Floats:
            return (mass * values).sum(axis=1)

        secant = mean(inverse)
        return Convolution(
            log_density=log_density,
            secant=secant,
            curvature=secant - miss**2 * (mean(inverse**2) - secant**2),
            precision=mean(lam),
            variance_slope=(miss**2 * mean(inverse**2 / lam) - mean(inverse / lam)) / 2,
            shape_slope=(np.log(half) + 1 - digamma(half) + mean(log_lam - lam)) / 2,
        )
