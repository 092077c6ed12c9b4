"""Confidence levels, and how many standard errors each stands for."""

from scipy.special import ndtri

from amle.errors import ModelError
from amle.symbolic.quantities import number


def check_level(level: float) -> float:
    if not 0 < number(level, "The level") < 1:
        raise ModelError(f"The level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return float(level)


def upper_chance(level: float) -> float:
    """The chance of a value below the upper end of a two-sided interval."""
    return (1 + check_level(level)) / 2


def half_width(level: float) -> float:
    """Of a two-sided normal interval, in standard errors."""
    return float(ndtri(upper_chance(level)))
