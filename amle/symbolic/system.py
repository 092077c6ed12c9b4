"""A finished model, as functions of arrays."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError
from amle.symbolic import printing, storing
from amle.symbolic.algebra import algebraic_roots
from amle.symbolic.disturbances import Disturbances
from amle.symbolic.domains import fractional_powers, with_depletion
from amle.symbolic.events import Events, without_effects
from amle.symbolic.field import Field
from amle.symbolic.forcing import STEPS, crossing, position
from amle.symbolic.graphs import column, mentions, nodes, rewritten, switches, under
from amle.symbolic.laws import GAUSSIAN, precision_expression
from amle.symbolic.parts import Declaration, State, Steady
from amle.symbolic.quantities import Normal, Unknown
from amle.symbolic.runge_kutta import runge_kutta_step
from amle.symbolic.steady import SteadyField, SteadyStart
from amle.symbolic.tape import Tape, evaluate, record


class SetupRows(NamedTuple):
    """Where each group of numbers stands in `System.setup`."""

    Q: Ints
    R: Ints
    mean: Ints
    variance: Ints


class StateSwitch(NamedTuple):
    """A comparison, or a rounding, of something that holds a state."""

    text: str
    place: Field  # its `position` and its `crossing`
    step: Field  # how much the rates change as it is thrown


class System:
    """The fields of a model with n states, m outputs and p parameters.

    `dynamics` gives the rates, or the next states if the model is discrete; `output` gives the outputs;
    `setup` gives [Q (n), R (m), initial mean (n), initial variance (n)], with zero for what is Unknown.

    A variance that varies within an experiment is an R of 1, times `variance_factors`. An intensity that varies is a
    Q of 0, and a noise in the equation. The last `noises` states are noises, and a point holds their rates.

    Algebraic variables are in no point: each field solves for those that it needs, as its `roots`.
    """

    def __init__(self, parts: Declaration) -> None:
        _check_complete(parts)
        self.declared = parts
        self.parts = parts = _with_placeholder(parts)
        self.events = Events(parts)
        self.roots = algebraic_roots(self.events.parts)
        self.algebraic_names = [variable.name for variable in parts.algebraics]
        self.n = len(parts.states)
        self.m = len(parts.outputs)
        self.noises = sum(state.is_noise for state in parts.states)
        self.effects = np.flatnonzero([state.role == "effect" for state in parts.states])
        self.effect_names = [effect.name for effect in parts.effects]
        self.state_names = [state.name for state in parts.states]
        self.shown_names = [state.name for state in parts.shown_states]
        self.output_names = [output.name for output in parts.outputs]
        self.input_names = [item.name for item in parts.inputs]
        self.discrete = parts.dt is not None
        self.laws = [output.law for output in parts.outputs]
        self.other_laws = [law for law in self.laws if law is not GAUSSIAN]
        self._x = column(state.symbol for state in parts.states)
        self._point = self.events.point
        self._disturbances = Disturbances(self.events.parts, self.roots)
        # After the parameters, theta has a copy of the intensity of each noise in `corrected`.
        self.corrected = self._disturbances.corrected
        self._theta = column([*(parameter.symbol for parameter in parts.parameters), self._disturbances.intensities])
        self.p = self._theta.numel()
        self.setup = self._field(_setup_entries(parts))
        self.setup_rows = SetupRows(*np.split(np.arange(self.setup.size), np.cumsum([self.n, self.m, self.n])))
        self.steady: SteadyStart | None = None
        if any(isinstance(state.initial, Steady) for state in parts.states):
            self._start_steady()

    def _start_steady(self) -> None:
        self._require_learned()
        entries = ca.SX(self.setup.expressions)
        means = self.setup_rows.mean.tolist()
        self.steady = SteadyStart(self, self._disturbances.drift, entries[means], self._point, self._theta)
        entries[means] = self.steady.means
        self.setup = SteadyField(self.steady, entries, self._x, self._point, self._theta)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storing.encode(self.parts),)

    @cached_property
    def equations(self) -> Field:
        """The right-hand sides. A fractional power of something that has run out is zero in them."""
        self._require_learned()
        return self._field([self._disturbances.equations])

    @cached_property
    def algebraic(self) -> Field:
        """The algebraic variables."""
        return self._field([self.roots.symbols])

    def roots_from(self, points: Floats, theta: Floats, starts: Floats) -> Floats:
        """The algebraic variables, as found from other `starts` than their guesses."""
        return evaluate(self._tape_from_starts, np.hstack([points, starts]), theta)

    def equation_slopes(self, points: Floats, theta: Floats, z: Floats) -> Floats:
        """The algebraic equations' Jacobians in their variables, at values `z` that need not be roots."""
        return evaluate(self._jacobian_tape, np.hstack([points, z]), theta).reshape(*z.shape, -1)

    @cached_property
    def _tape_from_starts(self) -> Tape:
        starts = ca.SX.sym("start", len(self.algebraic_names))
        return self.roots.starting_at(starts).record(ca.vertcat(self._point, starts), self._theta, self.roots.symbols)

    @cached_property
    def _jacobian_tape(self) -> Tape:
        jacobian = ca.jacobian(self.roots.residuals, self.roots.symbols)
        return record(ca.vertcat(self._point, self.roots.symbols), self._theta, ca.vec(jacobian.T), guarded=True)

    @cached_property
    def has_independent_rows(self) -> bool:
        """Whether the model has no states and no use for the time, so that its data are just a list of rows."""
        written = [*self.parts.equations, *(x for y in self.parts.outputs for x in (y.expression, y.variance))]
        uses_time = any(mentions(x, self.parts.time) for x in written if isinstance(x, ca.SX))
        return not (self.shown_names or uses_time or self.parts.delays)

    @cached_property
    def noise_factors(self) -> Field:
        """What multiplies each noise in each equation, row by row: (n, noises)."""
        return self._field([ca.vec(ca.densify(self._disturbances.factors).T)])

    def noise_sizes(self, points: Floats, theta: Floats) -> Floats:
        """For each noise: the mean over `points` of its factors' sum of squares."""
        return (self.noise_factors(points, theta) ** 2).reshape(len(points), self.n, -1).sum(axis=1).mean(axis=0)

    @cached_property
    def variance_factors(self) -> Field:
        """Each output's variance if that varies, and otherwise 1."""
        return self._depleting(x.variance if self.parts.varies(x.variance) else 1 for x in self.parts.outputs)

    @cached_property
    def has_varying_variances(self) -> bool:
        return any(self.parts.varies(output.variance) for output in self.parts.outputs)

    @cached_property
    def stated_sds(self) -> Field:
        """Each output's sd where that was declared, and otherwise 1. Only its sign adds to `variance_factors`."""
        return self._depleting(1 if x.sd is None else x.sd for x in self.parts.outputs)

    @cached_property
    def moving_variances(self) -> Mask:
        """Which outputs have a varying variance that the data alone do not give."""
        return np.any(np.hstack([self.variance_factors.state_pattern, self.variance_factors.theta_pattern]), axis=1)

    @cached_property
    def parameter_roles(self) -> tuple[Mask, Mask]:
        """Which elements of theta move the predictions, and which move the size of some noise."""
        rows = self.setup_rows
        tied = self.setup.theta_pattern
        drift = self._field([self._disturbances.drift])
        in_means = [drift.theta_pattern, self.output.theta_pattern, tied[rows.mean]]
        in_means.append(self._field(jump.value for jump in self.events.jumps).theta_pattern)
        in_means.append(np.pad(self.events.timing, (0, len(self.corrected)))[None])
        in_noises = [self.noise_factors.theta_pattern, self.variance_factors.theta_pattern]
        in_noises.append(tied[np.concatenate([rows.Q, rows.R, rows.variance])])
        return np.any(np.vstack(in_means), axis=0), np.any(np.vstack(in_noises), axis=0)

    @cached_property
    def variance_inputs(self) -> list[str]:
        """The inputs that serve only the measurements' variances, as a column of standard deviations does."""
        elsewhere = [x.equation for x in self.parts.states] + [x.noise for x in self.parts.states]
        elsewhere += [x.expression for x in self.parts.outputs] + [self.setup.expressions, self.roots.residuals]
        elsewhere += [jump.value for jump in self.events.jumps]
        elsewhere += [self.parts.inputs[self.input_names.index(x.source)].symbol for x in self.parts.delays]
        others = column(item for item in elsewhere if isinstance(item, ca.SX))
        variances = self.variance_factors.expressions
        return [x.name for x in self.parts.inputs if mentions(variances, x.symbol) and not mentions(others, x.symbol)]

    @cached_property
    def dynamics(self) -> Field:
        if self.parts.substeps is None and not self.events.has_jumps:
            return self.equations
        smooth = self.equations.expressions if self.parts.substeps is None else self._integrated()
        return self._field([self.events.with_jumps(smooth)])

    @cached_property
    def output(self) -> Field:
        self._require_learned()
        return self._depleting(output.expression for output in self.events.parts.outputs)

    def dynamics_from(self, x0: Floats, theta: Floats) -> Field:
        """`dynamics`, for a path that starts at `x0`. A discrete step may leap a pole; a continuous path may not."""
        return self.dynamics if self.discrete else self.dynamics.reachable_from(x0, theta)

    @cached_property
    def noisy_states(self) -> Ints:
        """Those whose intensity is not declared to be zero."""
        stated = self.setup.expressions[self.setup_rows.Q.tolist()]
        is_unknown = [isinstance(state.noise, Unknown) for state in self.parts.states]
        return np.flatnonzero([unknown or not stated[i].is_zero() for i, unknown in enumerate(is_unknown)])

    @cached_property
    def kinks(self) -> Field:
        """The functions of the states at whose zeros the equations or the outputs are not smooth."""
        tests = switches(self.roots.with_equations(ca.vertcat(self._disturbances.drift, self.output.expressions)))
        return self._field(test for test in tests if ca.depends_on(self.roots.followed(test, 1), self._x))

    @cached_property
    def state_switches(self) -> list[StateSwitch]:
        """Those in the rates of a continuous model."""
        if self.discrete:
            return []
        written = column(state.equation for state in self.events.parts.states)
        order = nodes(written.nonzeros())
        has_state = under(order, ca.vertcat(self._x, self.roots.symbols))
        found = []
        for node in order:
            if node.element_hash() in has_state and not node.is_leaf() and node.op() in STEPS:
                step = _with_value(written, node, 1) - _with_value(written, node, 0)
                place = self._depleting([position(node), crossing(node)])
                found.append(StateSwitch(printing.as_python(node), place, self._depleting([step])))
        return found

    @cached_property
    def radicands(self) -> Field:
        """What the model takes fractional powers of, apart from single states."""
        declared = [state.equation for state in self.parts.states] + [item.expression for item in self.parts.outputs]
        written = column([*declared, *self.parts.equations])
        bases = [power.dep(0) for power in fractional_powers(written, ca.vertcat(self._x, self.roots.symbols))]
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
        jumps = self._field(jump.value for jump in self.events.jumps)
        return self.equations.is_linear and self.output.is_linear and jumps.is_linear

    @cached_property
    def direct_outputs(self) -> list[tuple[int, int]]:
        """(output, state) for each output that is affine in one state and depends on no other."""
        pairs = []
        for j, uses_state in enumerate(self.output.state_pattern):
            if uses_state.sum() == 1 and self._field([self.parts.outputs[j].expression]).is_linear:
                pairs.append((j, int(uses_state.argmax())))
        return pairs

    def outputs_whose_variance_uses(self, name: str) -> Mask:
        symbol = self.parts.inputs[self.input_names.index(name)].symbol
        return np.array([mentions(factor, symbol) for factor in self.variance_factors.expressions.nonzeros()])

    @cached_property
    def guessed_theta(self) -> Floats:
        return np.pad([float(parameter.guess) for parameter in self.parts.parameters], (0, len(self.corrected)))

    def require_states(self, wanted: str) -> None:
        if not self.shown_names:
            raise ModelError(f"Model {self.parts.name!r} has no states, so it has no {wanted}. See its residuals.")

    def _require_learned(self) -> None:
        """Every use of the equations passes here, so nothing can run a model that lacks one."""
        if names := self.parts.unlearned:
            raise ModelError(
                f"The equation of {', '.join(map(repr, names))} is declared Learned, so there is nothing to "
                "evaluate yet. Fit the model with method='rbf-em'; that fit's `model` has what was learned."
            )

    @cached_property
    def stated_starts(self) -> Mask:
        """The states whose initial value is a number, or an expression of parameters and inputs alone."""
        opening = {jump.state for jump in self.events.jumps[len(self.parts.jumps) :]}
        is_drawn = [state.role == "effect" or state.name in opening for state in self.parts.states]
        return np.array([isinstance(state.initial, ca.SX) for state in self.parts.states]) & ~np.array(is_drawn)

    def starts_known(self, output: int) -> bool:
        """Whether this output's variance is estimated, though the model states its first value exactly."""
        if self.parts.unlearned:
            return False
        free = np.zeros(self.p, dtype=bool)
        free[: len(self.parts.parameters)] = [not parameter.fixed for parameter in self.parts.parameters]
        tied = np.count_nonzero(self.setup.theta_pattern[:, free], axis=1) > 0
        estimated = isinstance(self.parts.outputs[output].variance, Unknown) or tied[self.setup_rows.R[output]]
        estimated = estimated or self.variance_factors.theta_pattern[output, free].any()
        known = self.stated_starts & ~tied[self.setup_rows.mean]
        uses_known_states = known[self.output.state_pattern[output]].all()
        uses_free_parameters = self.output.theta_pattern[output, free].any()
        return bool(estimated and uses_known_states and not uses_free_parameters)

    def _field(self, expressions: Any) -> Field:
        return Field(column(expressions), self._x, self._point, self._theta, roots=self.roots)

    def _depleting(self, expressions: Any) -> Field:
        return self._field([with_depletion(column(expressions), ca.vertcat(self._x, self.roots.symbols))])

    def _integrated(self) -> ca.SX:
        """The state after one step, by the classical Runge-Kutta rule."""
        time = self.parts.time
        substeps = self.parts.substeps or 1
        h = (self.parts.dt or 0) / substeps
        state_and_time = ca.vertcat(self._x, time)

        def rate(x: ca.SX, elapsed: float) -> ca.SX:
            return ca.substitute(self._disturbances.drift, state_and_time, ca.vertcat(x, time + elapsed * h))

        x = self._x
        for k in range(substeps):
            x = runge_kutta_step(rate, x, h, k)
        if not self.noises:
            return x
        first = self.n - self.noises
        return ca.vertcat(x[:first], ca.SX.zeros(self.noises)) + self._disturbances.factors @ self._x[first:]


def _with_value(expressions: ca.SX, node: ca.SX, value: float) -> ca.SX:
    return rewritten(expressions, lambda other, _: ca.SX(value) if ca.is_equal(other, node) else None)


def _restore(stored: dict[str, Any]) -> System:
    return System(storing.decode(stored))


def _setup_entries(parts: Declaration) -> list[Any]:
    noises = [0 if parts.varies(state.noise) else state.noise for state in parts.states]
    noises += [1 if parts.varies(output.variance) else output.variance for output in parts.outputs]
    stated = [0 if isinstance(noise, Unknown) else noise for noise in noises]
    means = [without_effects(parts, ca.SX(_moments(state.initial)[0])) for state in parts.states]
    variances = [x.between if isinstance(x.between, ca.SX) else _moments(x.initial)[1] for x in parts.states]
    return stated + means + variances


def _moments(initial: Any) -> tuple[Any, Any]:
    """The mean and variance of an initial state; both zero if it is unknown and has no prior, or is steady."""
    stated = initial.prior if isinstance(initial, Unknown) else initial
    if stated is None or isinstance(stated, Steady):
        return 0, 0
    if isinstance(stated, Normal):
        return stated.mean, stated.sd**2
    return stated, 0


def _with_placeholder(parts: Declaration) -> Declaration:
    if parts.states:
        return parts
    zero = ca.SX(0)
    state = State("(none)", ca.SX.sym("(none)"), zero, None, -np.inf, np.inf, "", zero, zero, role="placeholder")
    return replace(parts, states=(state,))


def _check_effects(parts: Declaration) -> None:
    dynamic = [x for state in parts.shown_states for x in (state.equation, state.noise)] + list(parts.equations)
    starts = [x.initial.mean if isinstance(x.initial, Normal) else x.initial for x in parts.shown_states]
    others = [*starts, *(x.expression for x in parts.outputs), *(jump.value for jump in parts.jumps)]
    in_dynamics, elsewhere = (column(x for x in written if isinstance(x, ca.SX)) for written in (dynamic, others))
    is_steady = any(isinstance(state.initial, Steady) for state in parts.states)
    for effect in parts.effects:
        if not mentions(ca.vertcat(in_dynamics, elsewhere), effect.symbol):
            raise ModelError(
                f"The random effect {effect.name!r} is in no equation, output, jump or initial value. Use it there, "
                "or leave it out: a measurement's variance alone cannot show it."
            )
        if is_steady and mentions(in_dynamics, effect.symbol):
            raise ModelError(
                f"A steady start cannot follow the random effect {effect.name!r}. Write the steady state out as "
                "initial=, or begin the experiments early enough to settle, with start=."
            )


def _check_complete(parts: Declaration) -> None:
    verb = "ode" if parts.has_rates else "step"
    if parts.substeps is not None and parts.algebraics:
        raise ModelError("A model with algebraic equations cannot be discretised. Fit the continuous model.")
    if not parts.shown_states and (parts.dt is not None or not (parts.outputs or parts.algebraics)):
        raise ModelError(f"Model {parts.name!r} has no state. Declare one with state() and {verb}().")
    for state in parts.states:
        if state.equation is None:
            raise ModelError(f"State {state.name!r} has no equation. Give it one with {verb}().")
    _check_effects(parts)
    for item in parts.inputs:
        if item.hold == "event" and not any(item.name in jump.events for jump in parts.jumps):
            raise ModelError(f"The event {item.name!r} is in no jump. Use it in jump(), or leave it out.")
    written = column(state.equation for state in parts.states if isinstance(state.equation, ca.SX))
    for state in parts.states:
        if state.role == "noise" and not mentions(written, state.symbol):
            raise ModelError(f"The noise {state.name!r} is in no equation. Add it to a rate, or leave it out.")
