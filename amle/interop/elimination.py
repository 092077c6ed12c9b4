"""Solving equations for their unknowns one after another, in closed form."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from amle.symbolic.graphs import mentions, switches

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
            (equation, [symbol for symbol in ca.symvar(equation.residual) if symbol.element_hash() in wanted])
            for equation in equations
        ]
        while True:
            waiting = []
            for equation, its_unknowns in left:
                if not self._solve(equation, its_unknowns):
                    waiting.append((equation, its_unknowns))
            if len(waiting) == len(left):
                return [equation for equation, _ in left]
            left = waiting

    def _solve(self, equation: Equation, unknowns: list[ca.SX]) -> bool:
        """Solve an equation for its last unknown, and say whether that could be done."""
        unsolved = [symbol for symbol in unknowns if symbol not in self]
        if len(unsolved) != 1:
            return False
        unknown = unsolved[0]
        value = _isolate(equation.residual, unknown)
        if value is None:
            return False
        self.values.append(self(value))
        self.symbols.append(unknown)
        self.sources[unknown.element_hash()] = equation.name
        return True


def _isolate(residual: ca.SX, unknown: ca.SX) -> ca.SX | None:
    """Undo the operations around the unknown in `left = right`, and solve what remains if that is linear."""
    left = residual
    right = ca.SX(0)
    while left.op() in _INVERSES:
        holding = [k for k in range(left.n_dep()) if mentions(left.dep(k), unknown)]
        if len(holding) != 1:
            break
        place = holding[0]
        other_operand = left.dep(left.n_dep() - 1 - place)
        right = _INVERSES[left.op()][place](right, other_operand)
        left = left.dep(place)
    slope = ca.densify(ca.jacobian(left, unknown))
    # A switch has no slope, so the unknown may hide in its condition though the equation looks linear.
    if slope.is_zero() or any(mentions(part, unknown) for part in (slope, *switches(left))):
        return None
    return (right - ca.substitute(left, unknown, ca.SX(0))) / slope
