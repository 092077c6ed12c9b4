"""A finished model, as functions of arrays."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.symbolic import storing
from amle.symbolic.domains import fractional_powers, with_depletion
from amle.symbolic.field import Field
from amle.symbolic.graphs import column, switches
from amle.symbolic.laws import GAUSSIAN, precision_expression
from amle.symbolic.parts import Declaration
from amle.symbolic.quantities import Normal, Unknown
from amle.symbolic.runge_kutta import runge_kutta_step
from amle.symbolic.tape import Tape, record


class SetupRows(NamedTuple):
    """Where each group of numbers stands in `System.setup`."""

    Q: Ints
    R: Ints
    mean: Ints
    variance: Ints


class System:
    """The fields of a model with n states, m outputs and p parameters.

    `dynamics` gives the rates, or the next states if the model is discrete; `output` gives the outputs;
    `setup` gives [Q (n), R (m), initial mean (n), initial variance (n)], with zero for what is Unknown.
    """

    def __init__(self, parts: Declaration) -> None:
        _check_complete(parts)
        self.parts = parts
        self.n = len(parts.states)
        self.m = len(parts.outputs)
        self.p = len(parts.parameters)
        self.state_names = [state.name for state in parts.states]
        self.output_names = [output.name for output in parts.outputs]
        self.input_names = [item.name for item in parts.inputs]
        self.discrete = parts.dt is not None
        self.laws = [output.law for output in parts.outputs]
        self.other_laws = [law for law in self.laws if law is not GAUSSIAN]
        self.has_gaussian_noise = not self.other_laws
        self._x = column(state.symbol for state in parts.states)
        self._point = column([self._x, *(item.symbol for item in parts.inputs), parts.time])
        self._theta = column(parameter.symbol for parameter in parts.parameters)
        self.setup = self._field(_setup_entries(parts))
        self.setup_rows = SetupRows(*np.split(np.arange(self.setup.size), np.cumsum([self.n, self.m, self.n])))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storing.encode(self.parts),)

    @cached_property
    def equations(self) -> Field:
        """The right-hand sides. A fractional power of something that has run out is zero in them."""
        self._require_learned()
        return self._depleting(state.equation for state in self.parts.states)

    @cached_property
    def dynamics(self) -> Field:
        return self.equations if self.parts.substeps is None else self._field([self._integrated()])

    @cached_property
    def output(self) -> Field:
        self._require_learned()
        return self._depleting(output.expression for output in self.parts.outputs)

    def dynamics_from(self, x0: Floats, theta: Floats) -> Field:
        """`dynamics`, for a path that starts at `x0`. A discrete step may leap a pole; a continuous path may not."""
        return self.dynamics if self.discrete else self.dynamics.reachable_from(x0, theta)

    @cached_property
    def kinks(self) -> Field:
        """The functions of the states at whose zeros the equations or the outputs are not smooth."""
        tests = switches(ca.vertcat(self.equations.expressions, self.output.expressions))
        return self._field(test for test in tests if ca.depends_on(test, self._x))

    @cached_property
    def radicands(self) -> Field:
        """What the model takes fractional powers of, apart from single states."""
        declared = [state.equation for state in self.parts.states] + [item.expression for item in self.parts.outputs]
        bases = [power.dep(0) for power in fractional_powers(column(declared), self._x)]
        return self._depleting(base for base in bases if not base.is_symbolic())

    @cached_property
    def precision_tape(self) -> Tape:
        """Takes a squared standardised error, with the laws' shapes as parameters, to its precision under each law."""
        square = ca.SX.sym("square")
        shape = ca.SX.sym("shape", self.m)
        precisions = [precision_expression(law, square, shape[j]) for j, law in enumerate(self.laws)]
        return record(square, shape, column(precisions))

    @cached_property
    def finer(self) -> "System":
        """A discretised model with twice the Runge-Kutta steps."""
        return System(replace(self.parts, substeps=2 * (self.parts.substeps or 1)))

    @cached_property
    def is_linear(self) -> bool:
        return self.equations.is_linear and self.output.is_linear

    @cached_property
    def direct_outputs(self) -> list[tuple[int, int]]:
        """(output, state) for each output that is affine in one state and depends on no other."""
        pairs = []
        for j, uses_state in enumerate(self.output.state_pattern):
            if uses_state.sum() == 1 and self._field([self.parts.outputs[j].expression]).is_linear:
                pairs.append((j, int(uses_state.argmax())))
        return pairs

    @cached_property
    def switch_times(self) -> list[float]:
        """The times at which the equations switch, where the model states them as numbers."""
        time = self.parts.time
        found = []
        for test in switches(self.equations.expressions):
            slope = ca.jacobian(test, time)
            only_time = [symbol.element_hash() for symbol in ca.symvar(test)] == [time.element_hash()]
            if only_time and slope.is_constant() and not slope.is_zero() and not switches(test):
                found.append(-float(ca.substitute(test, time, ca.SX(0))) / float(slope))
        return sorted({moment for moment in found if np.isfinite(moment)})

    def _require_learned(self) -> None:
        """Every use of the equations passes here, so nothing can run a model that lacks one."""
        if names := self.parts.unlearned:
            raise ModelError(
                f"The equation of {', '.join(map(repr, names))} is declared Learned, so there is nothing to "
                "evaluate yet. Fit the model with method='rbf-em'; that fit's `model` has what was learned."
            )

    def starts_known(self, output: int) -> bool:
        """Whether this output's variance is estimated, though the model states its first value exactly."""
        if self.parts.unlearned:
            return False
        free = np.array([not parameter.fixed for parameter in self.parts.parameters], dtype=bool)
        tied = np.count_nonzero(self.setup.theta_pattern[:, free], axis=1) > 0
        estimated = isinstance(self.parts.outputs[output].variance, Unknown) or tied[self.setup_rows.R[output]]
        stated = np.array([isinstance(state.initial, ca.SX) for state in self.parts.states])
        known = stated & ~tied[self.setup_rows.mean]
        uses_known_states = known[self.output.state_pattern[output]].all()
        uses_free_parameters = self.output.theta_pattern[output, free].any()
        return bool(estimated and uses_known_states and not uses_free_parameters)

    def _field(self, expressions: Any) -> Field:
        return Field(column(expressions), self._x, self._point, self._theta)

    def _depleting(self, expressions: Any) -> Field:
        return self._field([with_depletion(column(expressions), self._x)])

    def _integrated(self) -> ca.SX:
        """The state after one step, by the classical Runge-Kutta rule."""
        time = self.parts.time
        substeps = self.parts.substeps or 1
        h = (self.parts.dt or 0) / substeps
        state_and_time = ca.vertcat(self._x, time)

        def rate(x: ca.SX, elapsed: float) -> ca.SX:
            return ca.substitute(self.equations.expressions, state_and_time, ca.vertcat(x, time + elapsed * h))

        x = self._x
        for k in range(substeps):
            x = runge_kutta_step(rate, x, h, k)
        return x


def _restore(stored: dict[str, Any]) -> System:
    return System(storing.decode(stored))


def _setup_entries(parts: Declaration) -> list[Any]:
    noises = [state.noise for state in parts.states] + [output.variance for output in parts.outputs]
    stated = [0 if isinstance(noise, Unknown) else noise for noise in noises]
    moments = [_moments(state.initial) for state in parts.states]
    return stated + [mean for mean, _ in moments] + [variance for _, variance in moments]


def _moments(initial: Any) -> tuple[Any, Any]:
    """The mean and variance of an initial state; both zero if it is unknown and has no prior."""
    stated = initial.prior if isinstance(initial, Unknown) else initial
    if stated is None:
        return 0, 0
    if isinstance(stated, Normal):
        return stated.mean, stated.sd**2
    return stated, 0


def _check_complete(parts: Declaration) -> None:
    verb = "ode" if parts.has_rates else "step"
    if not parts.states:
        raise ModelError(f"Model {parts.name!r} has no state. Declare one with state() and {verb}().")
    for state in parts.states:
        if state.equation is None:
            raise ModelError(f"State {state.name!r} has no equation. Give it one with {verb}().")
