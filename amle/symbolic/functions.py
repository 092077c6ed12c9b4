"""Mathematical functions that take symbols as well as numbers."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np


def _either(symbolic: Callable[..., Any], numeric: Callable[..., Any], doc: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        chosen = symbolic if any(isinstance(item, ca.SX) for item in arguments) else numeric
        return chosen(*arguments)

    function.__doc__ = doc
    return function


exp = _either(ca.exp, np.exp, "exp(x): the exponential.")
log = _either(ca.log, np.log, "log(x): the natural logarithm.")
sqrt = _either(ca.sqrt, np.sqrt, "sqrt(x): the square root.")
sin = _either(ca.sin, np.sin, "sin(x), with x in radians.")
cos = _either(ca.cos, np.cos, "cos(x), with x in radians.")
tanh = _either(ca.tanh, np.tanh, "tanh(x): the hyperbolic tangent.")
fmin = _either(ca.fmin, np.fmin, "fmin(a, b): the smaller of the two.")
fmax = _either(ca.fmax, np.fmax, "fmax(a, b): the larger of the two.")
where = _either(
    ca.if_else,
    lambda test, a, b: np.asarray(np.where(test, a, b))[()],
    "where(test, a, b): a where the test holds, and b elsewhere.",
)
