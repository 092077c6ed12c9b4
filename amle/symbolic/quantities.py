"""The ways to say what is known about a number."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import casadi as ca

from amle.errors import ModelError

# A number, or a scalar expression of a model's symbols. NumPy's and CasADi's operators return too many types to list.
Expression: TypeAlias = Any


def number(value: Any, what: str) -> float:
    """A finite float, or an error that names `what`."""
    if isinstance(value, ca.DM) and value.is_scalar():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def count(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits, or an error that names `what`."""
    if number(value, what) != int(value) or value < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value > most:
        raise ModelError(f"{what} is {int(value):,}, which is over the limit of {most:,}. Use fewer.")
    return int(value)


def bounds(lower: Any, upper: Any, what: str, guess: float | None = None) -> tuple[float, float]:
    """Checked bounds, with infinity for None."""
    low = -math.inf if lower in (None, -math.inf) else number(lower, f"The lower bound of {what}")
    high = math.inf if upper in (None, math.inf) else number(upper, f"The upper bound of {what}")
    if low >= high:
        raise ModelError(
            f"The lower bound of {what} ({low:g}) is not below its upper bound ({high:g}). "
            "Swap them, or fix the value instead."
        )
    if guess is not None and not low <= guess <= high:
        raise ModelError(
            f"The guess for {what} ({guess:g}) is outside its bounds [{low:g}, {high:g}]. "
            "Move the guess inside them, or widen them."
        )
    return low, high


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal law: the prior of an estimate, or an uncertain initial state.

    Parameters
    ----------
    mean, sd
        Its mean and standard deviation. Both are numbers in a prior. For an initial state they may also be
        expressions of parameters and inputs.

    Raises
    ------
    ModelError
        If a number is not finite, or `sd` is not positive.
    """

    mean: Expression
    sd: Expression

    def __post_init__(self) -> None:
        if not isinstance(self.mean, ca.SX):
            number(self.mean, "The mean of a Normal")
        if not isinstance(self.sd, ca.SX) and number(self.sd, "The sd of a Normal") <= 0:
            raise ModelError(
                f"The sd of a Normal must be positive, not {self.sd:g}. For a known value, give the number."
            )


@dataclass(frozen=True, eq=False)
class Unknown:
    """An initial state, an intensity or a variance that is to be estimated.

    The declaration that takes it checks its numbers, and raises a ModelError if they are wrong.

    Parameters
    ----------
    guess
        The value that a fit starts from. Without one, the data suggest a start.
    lower, upper
        Bounds on the estimate.
    prior
        What is known of it beforehand, as a `Normal` of two numbers.
    """

    guess: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: Normal | None = None
