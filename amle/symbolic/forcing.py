"""The terms of a model that depend on the time but on no state, so that they can be examined before any solving."""

from functools import cached_property

import casadi as ca

from amle.symbolic.enclosures import Enclosure
from amle.symbolic.field import Field
from amle.symbolic.graphs import column, nodes, under

_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
_ROUNDINGS = (ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)
STEPS = (*_COMPARISONS, *_ROUNDINGS, ca.OP_FMOD)  # the operations that are not continuous
KINKS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)


def position(node: ca.SX) -> ca.SX:
    """For one of STEPS or KINKS: a whole number that says on which of its smooth pieces it is."""
    if node.op() == ca.OP_FMOD:
        quotient = node.dep(0) / node.dep(1)
        return ca.if_else(quotient < 0, ca.ceil(quotient), ca.floor(quotient))
    if node.op() in KINKS:
        return crossing(node) < 0
    return node


def crossing(node: ca.SX) -> ca.SX:
    """What has to reach some fixed value for such a node to change its piece."""
    if node.op() == ca.OP_FMOD:
        return node.dep(0) / node.dep(1)
    return node.dep(0) if node.n_dep() == 1 else node.dep(0) - node.dep(1)


class Forcing:
    """Of the `written` expressions. `moving` are the columns of a `point` that change between one row and the next.

    `switches` are its STEPS and KINKS, with the innermost first. `steps_that_move` are those STEPS among them whose
    time depends on a parameter, if knots `can_move` with it. `terms` are the largest expressions
    that a straight line does not describe.
    """

    def __init__(self, written: ca.SX, unknowns: ca.SX, moving: ca.SX, theta: ca.SX, *, can_move: bool) -> None:
        roots = written.nonzeros()
        order = nodes(roots)
        self._theta = theta
        has_unknown = under(order, unknowns)
        has_time = under(order, moving)
        self._has_parameter = under(order, theta)
        timed = {node.element_hash(): node for node in order if node.element_hash() in has_time - has_unknown}
        self.switches = [node for node in timed.values() if not node.is_leaf() and node.op() in (*STEPS, *KINKS)]
        self.steps_that_move = [node for node in self.switches if can_move and self.moves(node)]
        users = [node for node in order if node.element_hash() in has_unknown]
        outermost = {x.element_hash() for x in (*roots, *(node.dep(k) for node in users for k in range(node.n_dep())))}
        largest = [node for key, node in timed.items() if key in outermost]
        self.terms = [node for node in largest if ca.depends_on(ca.jacobian(node, moving), moving)]

    def moves(self, switch: ca.SX) -> bool:
        return switch.op() in STEPS and switch.element_hash() in self._has_parameter

    def prepare(self, point: ca.SX) -> None:
        """Say what a whole point is, which is known only once `steps_that_move` have their columns in it."""
        self._point = point

    @cached_property
    def pieces(self) -> Enclosure:
        """The `position` of each switch."""
        return Enclosure([position(node) for node in self.switches], ca.vertcat(self._point, self._theta))

    @cached_property
    def crossings(self) -> Field:
        """The `crossing` of each switch. Its slopes are in all the columns of a point."""
        return Field(column(crossing(node) for node in self.switches), self._point, self._point, self._theta)

    @cached_property
    def term_bounds(self) -> Enclosure:
        return Enclosure(self.terms, ca.vertcat(self._point, self._theta))

    @cached_property
    def term_values(self) -> Field:
        return Field(column(self.terms), ca.SX(0, 1), self._point, self._theta)

    @cached_property
    def held_positions(self) -> Field:
        """The `position` of each of `steps_that_move`."""
        return Field(column(position(node) for node in self.steps_that_move), ca.SX(0, 1), self._point, self._theta)
