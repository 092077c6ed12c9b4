"""A vector function of states, inputs, time and parameters, with its derivatives as tapes."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.symbolic.domains import saturations
from amle.symbolic.graphs import column, switches
from amle.symbolic.implicit import NO_ROOTS, Roots
from amle.symbolic.tape import Tape, evaluate, record


def _rowwise(matrix: ca.SX) -> ca.SX:
    return ca.vec(matrix.T)


def _pattern(matrix: ca.SX) -> Mask:
    mask = np.zeros(matrix.shape, dtype=bool)
    mask[matrix.sparsity().get_triplet()] = True
    return mask


class _Recording:
    """Some outputs of a field, which may take further columns, `seeds`, after each point."""

    def __init__(self, field: "Field", outputs: ca.SX, *seeds: ca.SX, guarded: bool = True) -> None:
        self._roots = field.roots
        self._point = ca.vertcat(field.point, *seeds)
        self._solution = field.solution
        self._theta = field.theta
        self._outputs = outputs
        self._guarded = guarded

    @cached_property
    def tape(self) -> Tape:
        """Finds its own roots, as a kernel needs."""
        return self._roots.record(self._point, self._theta, self._outputs, guarded=self._guarded)

    @cached_property
    def given_roots(self) -> Tape:
        """Takes the field's `solution` in the last columns."""
        point = ca.vertcat(self._point, self._solution)
        return record(point, self._theta, self._roots.closed(self._outputs), guarded=self._guarded)


class Field:
    """g(point, theta), where a point is the row [states, inputs, time]. Tapes are recorded on first use.

    g is NaN wherever one of `fences` is negative. Its `expressions` may hold the variables of `roots`, which are
    solved for at each point.
    """

    def __init__(
        self,
        expressions: ca.SX,
        states: ca.SX,
        point: ca.SX,
        theta: ca.SX,
        fences: Sequence[ca.SX] = (),
        roots: Roots = NO_ROOTS,
    ) -> None:
        self.expressions = expressions
        self.states = states
        self.point = point
        self.theta = theta
        self.roots = roots
        self.solution = roots.solution(expressions)
        self._is_implicit = self.solution.numel() > 0
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._fences = fences
        self._by_side: dict[bytes, Field] = {}
        self.size = expressions.numel()
        self.n = states.numel()
        self.p = theta.numel()

    def _evaluate(self, recording: _Recording, points: Floats, theta: Floats) -> Floats:
        if not self._is_implicit:
            return evaluate(recording.tape, points, theta)
        solved = self._solved(np.ascontiguousarray(points[:, : self.point.numel()]), theta)
        return evaluate(recording.given_roots, np.hstack([points, solved]), theta)

    @cached_property
    def _solving_tape(self) -> Tape:
        return self.roots.record(self.point, self.theta, self.solution)

    def _solved(self, points: Floats, theta: Floats) -> Floats:
        """`solution` at each point. Values and derivatives are wanted at the same points, so the last is kept."""
        last = self._last
        if last is None or not (np.array_equal(last[0], theta) and np.array_equal(last[1], points)):
            is_new = np.ones(len(points), dtype=bool)  # the measurements of one row share their point
            is_new[1:] = (points[1:] != points[:-1]).any(axis=1)
            found = evaluate(self._solving_tape, points[is_new], theta)[np.cumsum(is_new) - 1]
            last = self._last = theta.copy(), points.copy(), found
        return last[2]

    @cached_property
    def _to_first_order(self) -> ca.SX:
        return self.roots.followed(self.expressions, 1)

    @cached_property
    def _to_second_order(self) -> tuple[ca.SX, ca.SX]:
        """g and dg/dx, in a form whose second and first derivatives are right."""
        if not self._is_implicit:
            return self.expressions, self._in_states
        g = self.roots.followed(self.expressions, 2)
        return g, ca.jacobian(g, self.states)

    @cached_property
    def _in_states(self) -> ca.SX:
        return ca.jacobian(self._to_first_order, self.states)

    @cached_property
    def _in_theta(self) -> ca.SX:
        return ca.jacobian(self._to_first_order, self.theta)

    @cached_property
    def state_pattern(self) -> Mask:
        """Which states each element depends on."""
        return _pattern(self._in_states)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of dg/dx that `state_pattern` marks, row by row. Tapes hold only these E entries."""
        rows, columns = np.nonzero(self.state_pattern)
        return np.ascontiguousarray(rows), np.ascontiguousarray(columns)

    @cached_property
    def feedback_loops(self) -> Ints:
        """For rates: a label (n,) for each set of states that all act on each other."""
        from scipy.sparse.csgraph import connected_components  # slow to import, and only stiff models come here

        return connected_components(self.state_pattern, connection="strong")[1]

    def _entries_of(self, slopes: ca.SX) -> ca.SX:
        return column(ca.project(slopes, self._in_states.sparsity()).T.nonzeros())

    @cached_property
    def theta_pattern(self) -> Mask:
        """Which parameters each element depends on."""
        return _pattern(self._in_theta)

    @cached_property
    def is_linear(self) -> bool:
        """Whether g is affine in the states. A switch on a state has no curvature, but is not affine."""
        g, slopes = self._to_second_order
        if ca.depends_on(slopes, self.states):
            return False
        at_zero = ca.substitute(g, self.states, ca.SX.zeros(self.n))
        return not any(ca.depends_on(test, self.states) for test in switches(g - at_zero))

    @cached_property
    def _fenced(self) -> ca.SX:
        return self.expressions + sum(ca.if_else(fence < 0, np.nan, 0) for fence in self._fences)

    @cached_property
    def poles(self) -> "Field":
        """The denominators of rate laws such as S / (K + S). They depend on no input, nor on time."""
        found = saturations(self.roots.with_equations(self.expressions), self.states, self.theta)
        return Field(column(found), self.states, self.states, self.theta)

    def reachable_from(self, x: Floats, theta: Floats) -> "Field":
        """g, made NaN beyond each of its `poles`, as seen from the states `x`.

        No solution crosses a pole. But a long implicit step could leap it, and land on a smooth, unphysical path
        that no error estimate sees.
        """
        if not self.poles.size:
            return self
        denominators = self.poles(np.array([x]), theta)[0]
        sides = (denominators > 0).astype(np.int8) - (denominators < 0)
        if sides.tobytes() not in self._by_side:
            fences = [int(side) * self.poles.expressions[k] for k, side in enumerate(sides)]
            fenced = Field(self.expressions, self.states, self.point, self.theta, fences, self.roots)
            self._by_side[sides.tobytes()] = fenced
        return self._by_side[sides.tobytes()]

    @cached_property
    def _values(self) -> _Recording:
        return _Recording(self, self._fenced, guarded=False)

    @cached_property
    def _slopes(self) -> _Recording:
        return _Recording(self, ca.vertcat(self._fenced, self._entries_of(self._in_states)))

    @cached_property
    def slope_tape(self) -> Tape:
        """Gives g, and then the `entries` of dg/dx."""
        return self._slopes.tape

    @cached_property
    def _sensitivities(self) -> _Recording:
        return _Recording(self, _rowwise(self._in_theta))

    @cached_property
    def adjoint_tape(self) -> Tape:
        """Takes [point, a, the `entries` of B] to the gradient of a.g + sum(B * dg/dx) in [x, theta]."""
        return self._adjoint.tape

    @cached_property
    def _adjoint(self) -> _Recording:
        a = ca.SX.sym("a", self.size)
        b = ca.SX.sym("b", len(self.entries[0]))
        g, slopes = self._to_second_order
        total = ca.dot(a, g) + ca.dot(b, self._entries_of(slopes))
        gradient = ca.gradient(total, ca.vertcat(self.states, self.theta))
        return _Recording(self, gradient, a, b)

    @cached_property
    def _curvature(self) -> tuple[_Recording, Ints, Ints]:
        a = ca.SX.sym("a", self.size)
        hessian = ca.triu(ca.hessian(ca.dot(a, self._to_second_order[0]), ca.vertcat(self.states, self.theta))[0])
        rows, columns = hessian.sparsity().get_triplet()
        entries = column(hessian.nonzeros())
        return _Recording(self, entries, a), np.array(rows, dtype=int), np.array(columns, dtype=int)

    @property
    def curvature_pattern(self) -> tuple[Ints, Ints]:
        """Rows and columns, in [x, theta], of the upper triangle that `curvature` gives."""
        return self._curvature[1:]

    def __call__(self, points: Floats, theta: Floats) -> Floats:
        """g: (count, size)."""
        return self._evaluate(self._values, points, theta)

    def of(self, expressions: ca.SX) -> "Field":
        """Other expressions of the same symbols and roots."""
        return Field(expressions, self.states, self.point, self.theta, roots=self.roots)

    def slopes(self, points: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """g and dg/dx: (count, size) and (count, size, n)."""
        both = self.sparse_slopes(points, theta)
        slopes = np.zeros((len(points), self.size, self.n))
        slopes[:, *self.entries] = both[:, self.size :]
        return both[:, : self.size], slopes

    def sparse_slopes(self, points: Floats, theta: Floats) -> Floats:
        """g, and then the `entries` of dg/dx: (count, size + E)."""
        return self._evaluate(self._slopes, points, theta)

    def sensitivities(self, points: Floats, theta: Floats) -> Floats:
        """dg/dtheta: (count, size, p)."""
        return self._evaluate(self._sensitivities, points, theta).reshape(len(points), self.size, self.p)

    def adjoint(self, points: Floats, theta: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """The gradient of a.g + b.(the `entries` of dg/dx): in x at each point, and in theta summed over them."""
        count = len(points)
        seeded = np.concatenate([points, a.reshape(count, self.size), b], 1)
        gradient = self._evaluate(self._adjoint, seeded, theta)
        return gradient[:, : self.n], np.ones(count) @ gradient[:, self.n :]

    def curvature(self, points: Floats, theta: Floats, a: Floats) -> Floats:
        """The entries of the Hessian of a.g at each point."""
        return self._evaluate(self._curvature[0], np.concatenate([points, a], axis=1), theta)
