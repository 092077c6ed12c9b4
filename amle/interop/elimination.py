"""Solving equations for their unknowns one after another, in closed form."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from amle.symbolic.field import switches

# For op(a, b) = y: the value of a, and the value of b, from y and the other operand.
_INVERSES: dict[int, tuple[Callable[[ca.SX, ca.SX], ca.SX], ...]] = {
    ca.OP_ADD: (lambda y, b: y - b, lambda y, a: y - a),
    ca.OP_SUB: (lambda y, b: y + b, lambda y, a: a - y),
    ca.OP_MUL: (lambda y, b: y / b, lambda y, a: y / a),
    ca.OP_DIV: (lambda y, b: y * b, lambda y, a: a / y),
    ca.OP_NEG: (lambda y, _: -y,),
    ca.OP_TWICE: (lambda y, _: y / 2,),
    ca.OP_INV: (lambda y, _: 1 / y,),
    ca.OP_EXP: (lambda y, _: ca.log(y),),
    ca.OP_LOG: (lambda y, _: ca.exp(y),),
}


class Equation(NamedTuple):
    name: str
    residual: ca.SX


class Solved:
    """Unknowns with their values, in which no solved unknown appears."""

    def __init__(self) -> None:
        self.symbols: list[ca.SX] = []
        self.values: list[ca.SX] = []
        self.sources: dict[int, str] = {}  # the equation that gave each symbol, by its hash

    def __contains__(self, symbol: ca.SX) -> bool:
        return symbol.element_hash() in self.sources

    def __call__(self, expression: ca.SX) -> ca.SX:
        """`expression` without the solved unknowns."""
        if not self.symbols:
            return expression
        return ca.substitute(expression, ca.vertcat(*self.symbols), ca.vertcat(*self.values))

    def eliminate(self, equations: Sequence[Equation], unknowns: Sequence[ca.SX]) -> list[Equation]:
        """Solve each equation that has one unknown left, while there is any. Returns the other equations."""
        wanted = {symbol.element_hash() for symbol in unknowns}
        left = [
            (equation, [x for x in ca.symvar(equation.residual) if x.element_hash() in wanted])
            for equation in equations
        ]
        while True:
            waiting = []
            for equation, own in left:
                unsolved = [symbol for symbol in own if symbol not in self]
                value = _isolate(equation.residual, unsolved[0]) if len(unsolved) == 1 else None
                if value is None:
                    waiting.append((equation, own))
                    continue
                self.values.append(self(value))
                self.symbols.append(unsolved[0])
                self.sources[unsolved[0].element_hash()] = equation.name
            if len(waiting) == len(left):
                return [equation for equation, _ in left]
            left = waiting


def _isolate(residual: ca.SX, unknown: ca.SX) -> ca.SX | None:
    """Undo the operations around the unknown, and solve what remains if that is linear."""
    side, value = residual, ca.SX(0)
    while side.op() in _INVERSES:
        holding = [k for k in range(side.n_dep()) if _holds(side.dep(k), unknown)]
        if len(holding) != 1:
            break
        other = side.dep(side.n_dep() - 1 - holding[0])
        side, value = side.dep(holding[0]), _INVERSES[side.op()][holding[0]](value, other)
    slope = ca.densify(ca.jacobian(side, unknown))
    if slope.is_zero() or any(_holds(part, unknown) for part in (slope, *switches(side))):
        return None
    return (value - ca.substitute(side, unknown, ca.SX(0))) / slope


def _holds(expression: ca.SX, symbol: ca.SX) -> bool:
    return any(ca.is_equal(symbol, used) for used in ca.symvar(expression))
