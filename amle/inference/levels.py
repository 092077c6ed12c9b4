"""Confidence levels, and how many standard errors each stands for."""

import numpy as np
from scipy.special import ndtri, stdtrit

from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.calibration import NORMAL_FREEDOM
from amle.symbolic.quantities import number


def check_level(level: float) -> float:
    if not 0 < number(level, "The level") < 1:
        raise ModelError(f"The level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return float(level)


def upper_chance(level: float) -> float:
    """The chance of a value below the upper end of a two-sided interval."""
    return (1 + check_level(level)) / 2


def half_width(level: float, freedom: float = NORMAL_FREEDOM) -> float:
    """Of a two-sided interval, in standard errors: Student's, or by default the normal one."""
    chance = upper_chance(level)
    return float(ndtri(chance) if freedom >= NORMAL_FREEDOM else stdtrit(freedom, chance))


def pooled_freedom(freedom: Floats, shares: Floats) -> float:
    """The degrees of freedom of a sum of errors, whose variances are `shares`.

    Unlike in Satterthwaite's formula, they do not add up, since all the errors rest on the same estimated variances.
    """
    return float(shares.sum() / (shares / freedom).sum()) if shares.sum() > 0 else NORMAL_FREEDOM


def joint_radius(level: float, freedom: float) -> float:
    """Of a region for two estimates, in standard errors: the root of twice F with 2 and `freedom` degrees."""
    return float(np.sqrt(freedom * np.expm1(-2 * np.log1p(-check_level(level)) / freedom)))


def profile_depth(distance: float, freedom: float, stretch: float) -> float:
    """The root of the deviance at which a profile is `distance` calibrated standard errors from the estimate.

    A profile estimates the variances again as it goes, so it falls more slowly than a parabola. In least squares the
    deviance is n log(1 + distance^2 / (n - p)), and `stretch` is n / (n - p). That gives the profile-t limits.
    """
    return float(np.sqrt(stretch * freedom * np.log1p(distance**2 / freedom)))
