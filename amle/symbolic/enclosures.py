"""Interval arithmetic: bounds on an expression, from bounds on its symbols.

Sampling can step over a pulse, but bounds cannot. They may be too wide, though less so as the ranges shrink.
"""

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np
from scipy.special import erf

from amle.arrays import Floats, Mask
from amle.symbolic.graphs import nodes
from amle.symbolic.tape import operation_name

Range = tuple[Floats, Floats]  # the lowest and the highest value, in each of some cases


def _rising(function: Callable[[Floats], Floats], x: Range, least: float = -np.inf, most: float = np.inf) -> Range:
    return function(np.clip(x[0], least, most)), function(np.clip(x[1], least, most))


def _negative(x: Range) -> Range:
    return -x[1], -x[0]


def _size(x: Range) -> Range:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(-x[0], x[1])


def _sum(x: Range, y: Range) -> Range:
    return x[0] + y[0], x[1] + y[1]


def _difference(x: Range, y: Range) -> Range:
    return x[0] - y[1], x[1] - y[0]


def _corners(function: Callable[[Floats, Floats], Floats], x: Range, y: Range) -> Range:
    a, b, c, d = (function(first, second) for first in x for second in y)
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _unless(is_unbounded: Mask, x: Range) -> Range:
    return np.where(is_unbounded, -np.inf, x[0]), np.where(is_unbounded, np.inf, x[1])


def _holds_zero(x: Range) -> Mask:
    return (x[0] <= 0) & (x[1] >= 0)


def _quotient(x: Range, y: Range) -> Range:
    return _unless(_holds_zero(y), _corners(np.divide, x, y))


def _power(x: Range, y: Range) -> Range:
    low, high = _corners(np.power, x, y)
    at_zero = np.where(_holds_zero(x), np.power(0.0, y[0]), low)
    return np.fmin(low, at_zero), np.fmax(high, at_zero)


def _cosine(x: Range) -> Range:
    def reaches(phase: float) -> Mask:
        return np.floor((x[1] - phase) / (2 * np.pi)) >= np.ceil((x[0] - phase) / (2 * np.pi))

    a, b = np.cos(x[0]), np.cos(x[1])
    return np.where(reaches(np.pi), -1.0, np.minimum(a, b)), np.where(reaches(0.0), 1.0, np.maximum(a, b))


def _tangent(x: Range) -> Range:
    return _unless(np.rint(x[0] / np.pi) != np.rint(x[1] / np.pi), _rising(np.tan, x))


def _truth(surely: Mask, possibly: Mask) -> Range:
    return 1.0 * surely, 1.0 * possibly


def _is_nonzero(x: Range) -> Range:
    return _truth((x[0] > 0) | (x[1] < 0), (x[0] != 0) | (x[1] != 0))


def _opposite(truth: Range) -> Range:
    return 1 - truth[1], 1 - truth[0]


def _if_else_zero(condition: Range, x: Range) -> Range:
    surely, possibly = _is_nonzero(condition)
    low = np.where(surely, x[0], np.fmin(x[0], 0))
    high = np.where(surely, x[1], np.fmax(x[1], 0))
    return np.where(possibly, low, 0.0), np.where(possibly, high, 0.0)


def _remainder(x: Range, y: Range) -> Range:
    turns = _rising(np.trunc, _quotient(x, y))
    low, high = _difference(x, _corners(np.multiply, turns, y))
    wraps = turns[0] != turns[1]
    most = _size(y)[1]
    return np.where(wraps, np.where(x[0] < 0, -most, 0.0), low), np.where(wraps, np.where(x[1] > 0, most, 0.0), high)


def _angle(y: Range, x: Range) -> Range:
    wraps = _holds_zero(y) & (x[0] <= 0) & ((y[0] < y[1]) | (x[0] < x[1]))
    low, high = _corners(np.arctan2, y, x)
    return np.where(wraps, -np.pi, low), np.where(wraps, np.pi, high)


_RISING = {
    "exp": np.exp,
    "expm1": np.expm1,
    "tanh": np.tanh,
    "atan": np.arctan,
    "sinh": np.sinh,
    "asinh": np.arcsinh,
    "erf": erf,
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
}
_RULES: dict[str, Callable[..., Range]] = {
    **{name: partial(_rising, function) for name, function in _RISING.items()},
    "assign": lambda x: x,
    "add": _sum,
    "sub": _difference,
    "mul": partial(_corners, np.multiply),
    "div": _quotient,
    "neg": _negative,
    "twice": lambda x: _sum(x, x),
    "inv": lambda x: _quotient((np.ones(1), np.ones(1)), x),
    "sq": lambda x: _rising(np.square, _size(x)),
    "fabs": _size,
    "cosh": lambda x: _rising(np.cosh, _size(x)),
    "hypot": lambda x, y: _corners(np.hypot, _size(x), _size(y)),
    "copysign": lambda x, y: _corners(np.copysign, _size(x), y),
    "log": partial(_rising, np.log, least=0),
    "log1p": partial(_rising, np.log1p, least=-1),
    "sqrt": partial(_rising, np.sqrt, least=0),
    "acosh": partial(_rising, np.arccosh, least=1),
    "asin": partial(_rising, np.arcsin, least=-1, most=1),
    "atanh": partial(_rising, np.arctanh, least=-1, most=1),
    "acos": lambda x: _rising(np.arccos, x, -1, 1)[::-1],
    "pow": _power,
    "constpow": _power,
    "cos": _cosine,
    "sin": lambda x: _cosine((x[0] - np.pi / 2, x[1] - np.pi / 2)),
    "tan": _tangent,
    "atan2": _angle,
    "fmin": lambda x, y: (np.fmin(x[0], y[0]), np.fmin(x[1], y[1])),
    "fmax": lambda x, y: (np.fmax(x[0], y[0]), np.fmax(x[1], y[1])),
    "fmod": _remainder,
    "lt": lambda x, y: _truth(x[1] < y[0], x[0] < y[1]),
    "le": lambda x, y: _truth(x[1] <= y[0], x[0] <= y[1]),
    "ne": lambda x, y: _is_nonzero(_difference(x, y)),
    "eq": lambda x, y: _opposite(_is_nonzero(_difference(x, y))),
    "not": lambda x: _opposite(_is_nonzero(x)),
    "and": lambda x, y: _corners(np.minimum, _is_nonzero(x), _is_nonzero(y)),
    "or": lambda x, y: _corners(np.maximum, _is_nonzero(x), _is_nonzero(y)),
    "if_else_zero": _if_else_zero,
}


class Enclosure:
    """Bounds on `expressions`, which hold only the given `symbols`."""

    def __init__(self, expressions: Sequence[ca.SX], symbols: ca.SX) -> None:
        self._symbols = {symbol.element_hash(): k for k, symbol in enumerate(symbols.nonzeros())}
        order = nodes(list(expressions))
        place = {node.element_hash(): k for k, node in enumerate(order)}
        self._wanted = [place[expression.element_hash()] for expression in expressions]
        self._steps: list[tuple[str, float, list[int]]] = []
        for node in order:
            if node.is_constant():
                self._steps.append(("constant", float(node), []))
            elif node.is_symbolic():
                self._steps.append(("symbol", 0.0, [self._symbols[node.element_hash()]]))
            else:
                operands = [place[node.dep(k).element_hash()] for k in range(node.n_dep())]
                self._steps.append((operation_name(node.op()), 0.0, operands))

    @np.errstate(all="ignore")
    def __call__(self, low: Floats, high: Floats) -> Range:
        """Bounds (cases, expressions), from those (cases, symbols) on the symbols."""
        found: list[Range] = []
        for operation, constant, operands in self._steps:
            if operation == "constant":
                found.append((np.full(1, constant), np.full(1, constant)))
            elif operation == "symbol":
                found.append((low[:, operands[0]], high[:, operands[0]]))
            else:
                found.append(_RULES[operation](*(found[k] for k in operands)))
        bounds = np.empty((2, len(low), len(self._wanted)))
        for column, k in enumerate(self._wanted):
            bounds[0, :, column], bounds[1, :, column] = found[k]
        return bounds[0], bounds[1]
