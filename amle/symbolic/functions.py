"""Mathematical functions that take symbols as well as numbers, so that one formula serves a model and a plot."""

from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from amle.symbolic.quantities import Expression

Operand: TypeAlias = ca.SX | ArrayLike


def _has_symbol(*operands: Operand) -> bool:
    return any(isinstance(operand, ca.SX) for operand in operands)


def exp(x: Operand) -> Expression:
    """The exponential of `x`.

    Returns an expression if `x` is one, and otherwise a number or an array.
    """
    return ca.exp(x) if _has_symbol(x) else np.exp(x)


def log(x: Operand) -> Expression:
    """The natural logarithm of `x`.

    Returns an expression if `x` is one, and otherwise a number or an array.

    A disturbance can push a state below zero, so guard it, as in `amle.log(amle.fmax(h, 1e-12))`.
    """
    return ca.log(x) if _has_symbol(x) else np.log(x)


def sqrt(x: Operand) -> Expression:
    """The square root of `x`.

    Returns an expression if `x` is one, and otherwise a number or an array.

    In a model, the root of something that holds a state is zero once that has run out.
    """
    return ca.sqrt(x) if _has_symbol(x) else np.sqrt(x)


def sin(x: Operand) -> Expression:
    """The sine of `x`, which is in radians.

    Returns an expression if `x` is one, and otherwise a number or an array.
    """
    return ca.sin(x) if _has_symbol(x) else np.sin(x)


def cos(x: Operand) -> Expression:
    """The cosine of `x`, which is in radians.

    Returns an expression if `x` is one, and otherwise a number or an array.
    """
    return ca.cos(x) if _has_symbol(x) else np.cos(x)


def tanh(x: Operand) -> Expression:
    """The hyperbolic tangent of `x`.

    Returns an expression if `x` is one, and otherwise a number or an array.
    """
    return ca.tanh(x) if _has_symbol(x) else np.tanh(x)


def fmin(a: Operand, b: Operand) -> Expression:
    """The smaller of `a` and `b`. Python's own min() cannot take a symbol.

    Returns an expression if either is one, and otherwise a number or an array.
    """
    return ca.fmin(a, b) if _has_symbol(a, b) else np.fmin(a, b)


def fmax(a: Operand, b: Operand) -> Expression:
    """The larger of `a` and `b`. Python's own max() cannot take a symbol.

    Returns an expression if either is one, and otherwise a number or an array.
    """
    return ca.fmax(a, b) if _has_symbol(a, b) else np.fmax(a, b)


def where(test: Operand, a: Operand, b: Operand) -> Expression:
    """`a` where `test` holds, and `b` elsewhere. Python's own `if` cannot take a symbol.

    Returns an expression if any of the three is one, and otherwise a number or an array. Combine conditions by
    multiplying them, as in `amle.where((m.time > 1) * (m.time < 9), feed, 0)`.
    """
    if _has_symbol(test, a, b):
        return ca.if_else(test, a, b)
    return np.where(test, a, b)[()]  # the empty index turns an array of no dimensions into a number
