"""A vector function of states, inputs, time and parameters, with its derivatives as tapes."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.symbolic.tape import Tape, evaluate, record


def column(items: Iterable[Any]) -> ca.SX:
    """Numbers and expressions stacked as one symbolic column, even if there are none."""
    return ca.vertcat(ca.SX(0, 1), *items)


def _rowwise(matrix: ca.SX) -> ca.SX:
    return ca.vec(matrix.T)


def _pattern(matrix: ca.SX) -> Mask:
    mask = np.zeros(matrix.shape, dtype=bool)
    mask[matrix.sparsity().get_triplet()] = True
    return mask


class Field:
    """g(point, theta), where a point is the row [states, inputs, time]. Tapes are recorded on first use.

    g is NaN wherever one of `poles` is negative.
    """

    def __init__(
        self, expressions: ca.SX, states: ca.SX, point: ca.SX, theta: ca.SX, poles: Sequence[ca.SX] = ()
    ) -> None:
        self.expressions = expressions
        self.states = states
        self.point = point
        self.theta = theta
        self.poles = poles
        self.size = expressions.numel()
        self.n = states.numel()
        self.p = theta.numel()

    @cached_property
    def _in_states(self) -> ca.SX:
        return ca.jacobian(self.expressions, self.states)

    @cached_property
    def _in_theta(self) -> ca.SX:
        return ca.jacobian(self.expressions, self.theta)

    @cached_property
    def state_pattern(self) -> Mask:
        """Which states each element depends on."""
        return _pattern(self._in_states)

    @cached_property
    def theta_pattern(self) -> Mask:
        """Which parameters each element depends on."""
        return _pattern(self._in_theta)

    @cached_property
    def is_linear(self) -> bool:
        """Whether g is affine in the states. A switch on a state has no curvature, but is not affine."""
        if ca.depends_on(self._in_states, self.states):
            return False
        at_zero = ca.substitute(self.expressions, self.states, ca.SX.zeros(self.n))
        return not any(ca.depends_on(test, self.states) for test in switches(self.expressions - at_zero))

    @cached_property
    def _fenced(self) -> ca.SX:
        """g, made NaN beyond its poles."""
        return self.expressions + sum(ca.if_else(pole < 0, np.nan, 0) for pole in self.poles)

    @cached_property
    def value_tape(self) -> Tape:
        return record(self.point, self.theta, self._fenced)

    @cached_property
    def slope_tape(self) -> Tape:
        """Gives g, and then dg/dx row by row."""
        both = ca.vertcat(self._fenced, _rowwise(self._in_states))
        return record(self.point, self.theta, both, guarded=True)

    @cached_property
    def _sensitivity_tape(self) -> Tape:
        return record(self.point, self.theta, _rowwise(self._in_theta), guarded=True)

    @cached_property
    def adjoint_tape(self) -> Tape:
        """Takes [point, a, B row by row] to the gradient of a.g + sum(B * dg/dx) in [x, theta]."""
        a = ca.SX.sym("a", self.size)
        b = ca.SX.sym("b", self.size * self.n)
        total = ca.dot(a, self.expressions) + ca.dot(b, ca.densify(_rowwise(self._in_states)))
        gradient = ca.gradient(total, ca.vertcat(self.states, self.theta))
        return record(ca.vertcat(self.point, a, b), self.theta, gradient, guarded=True)

    @cached_property
    def _curvature(self) -> tuple[Tape, Ints, Ints]:
        a = ca.SX.sym("a", self.size)
        hessian = ca.triu(ca.hessian(ca.dot(a, self.expressions), ca.vertcat(self.states, self.theta))[0])
        rows, columns = hessian.sparsity().get_triplet()
        entries = column(hessian.nonzeros())
        tape = record(ca.vertcat(self.point, a), self.theta, entries, guarded=True)
        return tape, np.array(rows, dtype=int), np.array(columns, dtype=int)

    @property
    def curvature_pattern(self) -> tuple[Ints, Ints]:
        """Rows and columns, in [x, theta], of the upper triangle that `curvature` gives."""
        return self._curvature[1:]

    def __call__(self, points: Floats, theta: Floats) -> Floats:
        """g: (count, size)."""
        return evaluate(self.value_tape, points, theta)

    def slopes(self, points: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """g and dg/dx: (count, size) and (count, size, n)."""
        both = evaluate(self.slope_tape, points, theta)
        return both[:, : self.size], both[:, self.size :].reshape(len(points), self.size, self.n)

    def sensitivities(self, points: Floats, theta: Floats) -> Floats:
        """dg/dtheta: (count, size, p)."""
        return evaluate(self._sensitivity_tape, points, theta).reshape(len(points), self.size, self.p)

    def adjoint(self, points: Floats, theta: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """The gradient of a.g + sum(b * dg/dx): in x at each point, and in theta summed over them."""
        count = len(points)
        seeded = np.concatenate([points, a.reshape(count, self.size), b.reshape(count, self.size * self.n)], 1)
        gradient = evaluate(self.adjoint_tape, seeded, theta)
        return gradient[:, : self.n], np.ones(count) @ gradient[:, self.n :]

    def curvature(self, points: Floats, theta: Floats, a: Floats) -> Floats:
        """The entries of the Hessian of a.g at each point."""
        return evaluate(self._curvature[0], np.concatenate([points, a], axis=1), theta)


def mentions(expression: ca.SX, symbol: ca.SX) -> bool:
    """Whether the symbol is written anywhere in the expression, even where it has no slope."""
    return any(ca.is_equal(symbol, used) for used in ca.symvar(expression))


def switches(expressions: ca.SX) -> list[ca.SX]:
    """Expressions at whose zeros `expressions` may jump or have a kink."""
    two_sided = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX)
    one_sided = (ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD)
    found = []
    for node in nodes(expressions.nonzeros()):
        if node.op() in two_sided:
            found.append(node.dep(0) - node.dep(1))
        elif node.op() in one_sided:
            found.append(node.dep(0))
    return found


def saturations(expressions: ca.SX, states: ca.SX, positive: list[ca.SX]) -> list[ca.SX]:
    """Denominators such as K + S: sums that hold a state, and are positive while the `positive` symbols are."""
    known_positive = {symbol.element_hash() for symbol in positive}
    found = {}
    for node in nodes(expressions.nonzeros()):
        if _is_positive(node, known_positive):
            known_positive.add(node.element_hash())
        for factor in _denominator_factors(node):
            if factor.op() == ca.OP_ADD and factor.element_hash() in known_positive and ca.depends_on(factor, states):
                found[factor.element_hash()] = factor
    return list(found.values())


def _is_positive(node: ca.SX, known_positive: set[int]) -> bool:
    """Whether a node cannot be negative, given the hashes of those before it that cannot."""
    if node.op() in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_TWICE):
        return all(node.dep(k).element_hash() in known_positive for k in range(node.n_dep()))
    return node.op() in (ca.OP_SQ, ca.OP_EXP) or (node.is_constant() and float(node) > 0)


def _denominator_factors(node: ca.SX) -> list[ca.SX]:
    """The factors that a node divides by; none if it is not a division."""
    if node.op() not in (ca.OP_DIV, ca.OP_INV):
        return []
    factors = []
    waiting = [node.dep(node.n_dep() - 1)]
    while waiting:
        factor = waiting.pop()
        if factor.op() in (ca.OP_MUL, ca.OP_SQ):
            waiting += [factor.dep(k) for k in range(factor.n_dep())]
        else:
            factors.append(factor)
    return factors


def nodes(roots: list[ca.SX]) -> list[ca.SX]:
    """Every node under the scalar `roots`, once each, operands first."""
    order = []
    seen = set()
    # A stack stands in for recursion, since an expression may be deeper than Python's limit.
    stack = [(ca.SX(root), False) for root in reversed(roots)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            stack.append((node, True))
            stack.extend((node.dep(k), False) for k in reversed(range(node.n_dep())))
    return order
