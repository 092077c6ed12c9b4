"""Jumps, delays and switches in time, as the equations see them: through further columns of a point.

A jump is an interval of no length, on which the equations give the change in the states. An instant that moves with a
parameter is placed for given values, and everything that switches at it becomes a column. Its derivative comes from
two more intervals of no length: one runs the equations as they were for the time by which the instant has moved, and
the other runs them backwards as they are afterwards. Both are empty at the given values.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.symbolic.field import Field
from amle.symbolic.forcing import Forcing
from amle.symbolic.graphs import column, mentions, rewritten
from amle.symbolic.parts import Declaration, Jump
from amle.symbolic.quantities import Normal


class Columns(NamedTuple):
    """Where each group stands in a point, between the inputs and the time."""

    delays: Ints  # each delayed input
    slopes: Ints  # the slope of each one that is interpolated and whose lag moves ...
    lags: Ints  # ... and the lag at which it was read
    held: Ints  # the position of each switch that moves
    gate: Ints  # with `gate_slopes` times the timing parameters, it multiplies the equations
    gate_slopes: Ints
    flags: Ints  # 1 for each jump that acts


def without_effects(parts: Declaration, expression: ca.SX) -> ca.SX:
    """As it is in the typical experiment."""
    effects = column(effect.symbol for effect in parts.effects)
    return ca.substitute(expression, effects, ca.SX.zeros(effects.numel()))


def _opening_jumps(parts: Declaration) -> list[Jump]:
    """A state whose initial value holds an effect starts at the typical value, and jumps at once to its own."""
    jumps = []
    for state in parts.shown_states:
        start = state.initial.mean if isinstance(state.initial, Normal) else state.initial
        if isinstance(start, ca.SX) and any(mentions(start, effect.symbol) for effect in parts.effects):
            jumps.append(Jump(state.name, state.symbol + start - without_effects(parts, start), (), ()))
    return jumps


class Events:
    """`parts` is the declaration in terms of the columns. `point` is the row that every Field takes."""

    def __init__(self, declared: Declaration) -> None:
        self._declared = declared
        self._x = column(state.symbol for state in declared.states)
        self._theta = column(parameter.symbol for parameter in declared.parameters)
        holds = {item.name: item.hold for item in declared.inputs}
        interpolated = [delay for delay in declared.delays if holds[delay.source] == "linear"]
        self.sliding = [delay for delay in interpolated if not delay.lag.is_constant()]
        slopes = ca.SX.sym("slope", len(self.sliding))
        lags = ca.SX.sym("lag", len(self.sliding))
        self._slid = column(x.symbol - slopes[k] * (x.lag - lags[k]) for k, x in enumerate(self.sliding))

        linear_inputs = [item for item in declared.inputs if item.hold == "linear"]
        moving = column([declared.time, *(item.symbol for item in (*linear_inputs, *interpolated))])
        unknowns = column([self._x, *(variable.symbol for variable in declared.algebraics)])
        written = [x for state in declared.states for x in (state.equation, state.noise) if isinstance(x, ca.SX)]
        # A discrete model is evaluated at its rows alone, so nothing can happen between them.
        written = [*written, *declared.equations] if declared.has_rates else []
        self._written = self._with_sliding_delays(column(written))
        self.forcing = Forcing(self._written, unknowns, moving, self._theta, can_move=declared.dt is None)
        self._held = ca.SX.sym("position", len(self.forcing.steps_that_move))

        self.times = column(time for jump in declared.jumps for time in jump.times)
        self.lags = column(delay.lag for delay in declared.delays)
        self.timing = self._parameters_in(column([self.times, self.lags, *self.forcing.steps_that_move]))
        self.jumps = (*declared.jumps, *_opening_jumps(declared))
        self.has_opening = len(self.jumps) > len(declared.jumps)
        self.has_jumps = bool(self.jumps) or bool(self.timing.any())
        self._gate = ca.SX.sym("gate", int(self.has_jumps))
        self._gate_slopes = ca.SX.sym("gate_slope", int(self.timing.sum()))
        self._flags = ca.SX.sym("acts", len(self.jumps))
        delays = column(delay.symbol for delay in declared.delays)
        groups = [delays, slopes, lags, self._held, self._gate, self._gate_slopes, self._flags]
        first = len(declared.states) + len(declared.inputs)
        ends = first + np.cumsum([0, *(group.numel() for group in groups)])
        self.columns = Columns(*(np.arange(a, b) for a, b in zip(ends, ends[1:])))
        self.point = column([self._x, *(item.symbol for item in declared.inputs), *groups, declared.time])
        self.forcing.prepare(self.point)
        self.parts = self._in_columns() if self.sliding or self.forcing.steps_that_move else declared

    def _parameters_in(self, expressions: ca.SX) -> Mask:
        return np.array([mentions(expressions, symbol) for symbol in self._theta.nonzeros()], dtype=bool)

    @cached_property
    def shaping(self) -> Mask:
        """The parameters that shape a term in the time, and so might move a sharp feature of it."""
        return self._parameters_in(column([*self.forcing.terms, *self.forcing.switches]))

    def _with_sliding_delays(self, expressions: ca.SX) -> ca.SX:
        if not self.sliding:
            return expressions
        return ca.substitute(expressions, column(delay.symbol for delay in self.sliding), self._slid)

    def _in_columns(self) -> Declaration:
        declared = self._declared
        places = {node.element_hash(): k for k, node in enumerate(self.forcing.steps_that_move)}

        def held(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if node.element_hash() not in places:
                return None
            position = self._held[places[node.element_hash()]]
            return operands[0] - operands[1] * position if node.op() == ca.OP_FMOD else position

        solved = iter(rewritten(self._written, held).nonzeros())

        def following(written: Any) -> Any:
            """In the order in which `_written` was listed."""
            if not isinstance(written, ca.SX):
                return written
            return next(solved) if declared.has_rates else self._with_sliding_delays(written)

        def slid(written: Any) -> Any:
            return self._with_sliding_delays(written) if isinstance(written, ca.SX) else written

        return replace(
            declared,
            states=tuple(replace(x, equation=following(x.equation), noise=following(x.noise)) for x in declared.states),
            equations=tuple(following(residual) for residual in declared.equations),
            outputs=tuple(replace(output, expression=slid(output.expression)) for output in declared.outputs),
        )

    def with_jumps(self, equations: ca.SX) -> ca.SX:
        """The rates, or a discrete model's next states, made to serve for the intervals of no length too."""
        if not self.has_jumps:
            return equations
        declared = self._declared
        gate = self._gate + ca.dot(self._gate_slopes, column(self._theta[k] for k in np.flatnonzero(self.timing)))
        total = gate * equations if declared.dt is None else ca.if_else(self._gate, equations, self._x)
        names = [state.name for state in declared.states]
        for k, jump in enumerate(self.jumps):
            i = names.index(jump.state)
            total[i] += ca.if_else(self._flags[k], jump.value - self._x[i], 0)
        return total

    @cached_property
    def _clock(self) -> Field:
        nothing = ca.SX(0, 1)
        return Field(ca.vertcat(self.times, self.lags), nothing, self._declared.time, self._theta)

    def times_and_lags(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each stated time of a jump and then each lag; and their slopes in the timing parameters."""
        if not self.times.numel() + self.lags.numel():
            return np.zeros(0), np.zeros((0, self.timing.sum()))
        point = np.zeros((1, 1))
        own = np.ascontiguousarray(theta[: len(self.timing)])
        return self._clock(point, own)[0], self._clock.sensitivities(point, own)[0][:, self.timing]
