"""The classical Runge-Kutta step, in symbols. Discretised models and the particle filter both step by it."""

from collections.abc import Callable

import casadi as ca

INSIDE = 1e-9  # of a step: keeps its end stages on their own side of a switch in time


def runge_kutta_step(rate: Callable[[ca.SX, float], ca.SX], x: ca.SX, length: ca.SX | float, index: int) -> ca.SX:
    """The state after step number `index`, of this `length`, from the state `x`.

    `rate(state, elapsed)` gives dx/dt when `elapsed` steps have passed since the first began.
    """
    first = rate(x, index + INSIDE)
    second = rate(x + length / 2 * first, index + 0.5)
    third = rate(x + length / 2 * second, index + 0.5)
    fourth = rate(x + length * third, index + 1 - INSIDE)
    return x + length / 6 * (first + 2 * (second + third) + fourth)
