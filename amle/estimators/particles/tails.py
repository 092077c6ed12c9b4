"""The chance that an error lies beyond a limit, in arithmetic that a tape can do, for any law.

A tape has a law's density f, but not its integral F. For a >= 0,

    log F(-a) = log f(a) + log M(a),

where M is Mills's ratio. Its logarithm is smooth in asinh(a), and ends as a straight line in that, for light tails and
for heavy ones. So it is a short Chebyshev series, whose coefficients the tape takes as parameters.
"""

from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from amle.arrays import Floats
from amle.symbolic.laws import Law

TERMS = 40  # good to 1e-7 for Student's law with any degrees of freedom
# The series reaches to the error that has this chance beyond it, or to FURTHEST. From there it goes on straight.
RAREST = 1e-30
FURTHEST = 1e4
NUDGE = 1e-4  # of a shape, for the slopes in it
SIZE = TERMS + 2  # the coefficients, the slope at the series' end, and asinh of that end


@lru_cache(maxsize=64)
def mills_series(law: Law, shape: float) -> Floats:
    """(2 SIZE,): the numbers that `log_chance_below` takes, and then their slopes in the shape."""
    end = float(np.arcsinh(min(-law.quantile(RAREST, shape), FURTHEST)))
    places = chebyshev.chebpts1(TERMS)
    a = np.sinh(end * (places + 1) / 2)

    def series(own_shape: float) -> Floats:
        log_ratios = law.log_cdf(-a, own_shape) - law.log_density(a, own_shape)
        coefficients = chebyshev.chebfit(places, log_ratios, TERMS - 1)
        return np.append(coefficients, [chebyshev.chebval(1, chebyshev.chebder(coefficients)), end])

    step = NUDGE * shape
    slopes = (series(shape + step) - series(shape - step)) / (2 * step) if step else np.zeros(SIZE)
    return np.append(series(shape), slopes)


def log_chance_below(z: ca.SX, log_density: ca.SX, series: ca.SX) -> ca.SX:
    """log F(z), from log f(z) and the first half of `mills_series`."""
    place = 2 * ca.asinh(ca.fabs(z)) / series[TERMS + 1] - 1
    inside = ca.fmin(place, 1)
    # Clenshaw's recurrence.
    last = ca.SX(0)
    before_last = ca.SX(0)
    for k in range(TERMS - 1, 0, -1):
        last, before_last = series[k] + 2 * inside * last - before_last, last
    log_ratio = series[0] + inside * last - before_last + series[TERMS] * (place - inside)
    log_tail = log_density + log_ratio
    return ca.if_else(z > 0, ca.log1p(-ca.exp(log_tail)), log_tail)
