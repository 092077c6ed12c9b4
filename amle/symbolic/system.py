"""A finished model, as functions of arrays."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Ints
from amle.errors import ModelError
from amle.symbolic import storing
from amle.symbolic.field import Field, saturations, switches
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
        self.n, self.m, self.p = len(parts.states), len(parts.outputs), len(parts.parameters)
        self.state_names = [state.name for state in parts.states]
        self.output_names = [output.name for output in parts.outputs]
        self.input_names = [item.name for item in parts.inputs]
        self.discrete = parts.dt is not None
        self.laws = [output.law for output in parts.outputs]
        self.other_laws = [law for law in self.laws if law is not GAUSSIAN]
        self.has_gaussian_noise = not self.other_laws
        self._x = _column(state.symbol for state in parts.states)
        self._point = _column([self._x, *(item.symbol for item in parts.inputs), parts.time])
        self._theta = _column(parameter.symbol for parameter in parts.parameters)
        noise = [*(state.noise for state in parts.states), *(output.variance for output in parts.outputs)]
        means, variances = zip(*(_moments(state.initial) for state in parts.states))
        self.setup = self._field([*(0 if isinstance(x, Unknown) else x for x in noise), *means, *variances])
        self.setup_rows = SetupRows(*np.split(np.arange(self.setup.size), np.cumsum([self.n, self.m, self.n])))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storing.encode(self.parts),)

    @cached_property
    def equations(self) -> Field:
        """The right-hand sides as declared."""
        self._require_learned()
        return self._equations()

    @cached_property
    def dynamics(self) -> Field:
        return self.equations if self.parts.substeps is None else self._field([self._integrated()])

    @cached_property
    def output(self) -> Field:
        self._require_learned()
        return self._field(output.expression for output in self.parts.outputs)

    @cached_property
    def precision_tape(self) -> Tape:
        """Takes a squared standardised error, with the laws' shapes as parameters, to its precision under each law."""
        square = ca.SX.sym("square")
        shape = ca.SX.sym("shape", self.m)
        return record(
            square, shape, _column(precision_expression(x, square, shape[j]) for j, x in enumerate(self.laws))
        )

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
        pattern, outputs = self.output.state_pattern, self.parts.outputs
        single = [j for j in range(self.m) if pattern[j].sum() == 1]
        return [(j, int(pattern[j].argmax())) for j in single if self._field([outputs[j].expression]).is_linear]

    @cached_property
    def switch_times(self) -> list[float]:
        """The times at which the equations switch, where the model states them as numbers."""
        time, found = self.parts.time, []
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
        free, states = np.array([not x.fixed for x in self.parts.parameters], dtype=bool), self.parts.states
        tied = np.count_nonzero(self.setup.theta_pattern[:, free], axis=1)
        known = [isinstance(x.initial, ca.SX) and not tied[self.n + self.m + i] for i, x in enumerate(states)]
        estimated = isinstance(self.parts.outputs[output].variance, Unknown) or tied[self.n + output]
        exact = (
            np.all(known, where=self.output.state_pattern[output]) and not self.output.theta_pattern[output, free].any()
        )
        return bool(estimated and exact)

    def _equations(self) -> Field:
        """A long implicit step can leap the pole of a rate law such as S / (K + S), and land on a smooth but
        unphysical solution that no error estimate sees. So the rates are undefined beyond such a pole."""
        parts, expressions = self.parts, _column(state.equation for state in self.parts.states)
        positive = [x.symbol for x in parts.parameters if x.guess > 0]
        for state in parts.states:
            start = state.initial.guess if isinstance(state.initial, Unknown) else _moments(state.initial)[0]
            stated = [float(x) for x in (state.guess, start) if x is not None and ca.SX(x).is_constant()]
            positive += [state.symbol] * (min(stated, default=0) >= 0 and state.upper > 0)
        poles = saturations(expressions, self._x, positive) if parts.dt is None else []
        return Field(expressions, self._x, self._point, self._theta, poles)

    def _field(self, expressions: Any) -> Field:
        return Field(_column(expressions), self._x, self._point, self._theta)

    def _integrated(self) -> ca.SX:
        """The state after one step, by the classical Runge-Kutta rule."""
        parts, substeps = self.parts, self.parts.substeps or 1
        clock, h = ca.vertcat(self._x, parts.time), (parts.dt or 0) / substeps

        def rate(x: ca.SX, elapsed: float) -> ca.SX:
            return ca.substitute(self.equations.expressions, clock, ca.vertcat(x, parts.time + elapsed * h))

        x = self._x
        for k in range(substeps):
            x = runge_kutta_step(rate, x, h, k)
        return x


def _restore(stored: dict[str, Any]) -> System:
    return System(storing.decode(stored))


def _column(items: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def _moments(initial: Any) -> tuple[Any, Any]:
    normal = initial.prior if isinstance(initial, Unknown) else initial
    if isinstance(normal, Normal):
        return normal.mean, normal.sd**2
    return (0 if normal is None else normal), 0


def _check_complete(parts: Declaration) -> None:
    verb = "ode" if parts.has_rates else "step"
    if not parts.states:
        raise ModelError(f"Model {parts.name!r} has no state. Declare one with state() and {verb}().")
    for state in parts.states:
        if state.equation is None:
            raise ModelError(f"State {state.name!r} has no equation. Give it one with {verb}().")
