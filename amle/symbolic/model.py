"""Declaring a model. Each call checks its own arguments, so an error points at the line that is wrong."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca

from amle.errors import ModelError
from amle.symbolic import checks, printing, storing
from amle.symbolic.branching import explain_to_users
from amle.symbolic.checks import Quantity
from amle.symbolic.laws import Law
from amle.symbolic.learned import Learned
from amle.symbolic.parts import (
    Algebraic,
    Declaration,
    Delay,
    Input,
    Jump,
    Output,
    Parameter,
    Role,
    State,
    own_noise_name,
)
from amle.symbolic.quantities import Expression, Normal, Unknown, bounds, number
from amle.symbolic.system import System

_LEARNED_AND_DISCRETISED = (
    "A discretised model cannot have a Learned output. Fit the continuous model, which rbf-em also takes."
)

explain_to_users()


class Model:
    """Differential equations, or difference equations if `dt` is given, with their noise and outputs.

    Declare inputs, parameters and states, give each state an equation, and say what is measured. `print(model)`
    shows the result.

    Parameters
    ----------
    name
        A title for reports.
    time_unit
        The unit of time in the equations, such as "min". Data whose header states another are converted to it.
    dt
        The time between the rows of a discrete model, whose equations are then given by `step` and not by `ode`.

    Raises
    ------
    ModelError
        If `dt` is not a positive number.

    Examples
    --------
    >>> import amle
    >>> m = amle.Model("tank", time_unit="min")
    >>> F = m.input("F")
    >>> k = m.parameter("k", 0.2, lower=0)
    >>> CA = m.state("CA")
    >>> m.ode(CA, F * (2 - CA) - k * CA)
    >>> m.measure("CA", CA, variance=4e-4)
    """

    def __init__(self, name: str = "model", time_unit: str | None = None, *, dt: float | None = None) -> None:
        if dt is not None:
            dt = checks.step_length(dt)
        self._parts = Declaration(str(name), ca.SX.sym("t"), time_unit, dt)
        self._system: System | None = None

    @property
    def name(self) -> str:
        """The title that reports give the model."""
        return self._parts.name

    @property
    def time(self) -> ca.SX:
        """The time symbol, on the data's clock."""
        return ca.SX(self._parts.time)

    def input(self, name: str, hold: str = "previous", *, unit: str = "") -> ca.SX:
        """Declare a column of the data that drives the model.

        Parameters
        ----------
        name
            The column's name.
        hold
            "previous" keeps each value until the next one, and "linear" interpolates between them.
        unit
            A label for tables and plots. Nothing is converted.

        Returns
        -------
        casadi.SX
            Its symbol, for use in expressions.

        Raises
        ------
        ModelError
            If the name is taken, or `hold` is neither of those.
        """
        if hold not in ("previous", "linear"):
            raise ModelError(f"The hold of input {name!r} must be 'previous' or 'linear', not {hold!r}.")
        return self._column(name, hold, unit)

    def event(self, name: str, *, unit: str = "") -> ca.SX:
        """Declare a column of the data that marks sudden changes, such as doses or samples withdrawn.

        Parameters
        ----------
        name
            The column's name. Each row in which it is neither empty nor zero has an event.
        unit
            A label for tables and plots. Nothing is converted.

        Returns
        -------
        casadi.SX
            Its symbol, for use in `jump`, where it has that row's value.

        Raises
        ------
        ModelError
            If the name is taken.
        """
        return self._column(name, "event", unit)

    def jump(self, state: ca.SX, value: Expression, *, at: Expression | Iterable[Expression] | None = None) -> None:
        """Make a state jump: on each row that has an event which `value` uses, or at given times.

        Jumps at one instant are simultaneous, and use the values before it. A row's measurements come before its own
        jump, and later rows at that time come after it.

        Parameters
        ----------
        state
            A symbol that `state` returned.
        value
            The state just after the jump, as an expression of states, events, inputs, parameters and time.
        at
            A time or a list of times, as numbers or expressions of parameters, for a jump that uses no event.

        Raises
        ------
        ModelError
            If `state` is not a state, or the jump has both an event and `at`, or neither.

        Examples
        --------
        >>> m.jump(A, A + m.event("dose") / V)
        >>> m.jump(V, V - 0.05, at=[2, 4, 6])
        """
        name = self._parts.states[self._required_state(state)].name
        what = f"the jump of {name!r}"
        checked = checks.expression(self._parts, value, what, allow_events=True)
        events = checks.events_in(self._parts, checked)
        if bool(events) == (at is not None):
            raise ModelError(f"Say when {what} acts in one way: by an event() in its value, or by at=.")
        times = () if at is None else checks.jump_times(self._parts, at, what)
        self._change(jumps=(*self._parts.jumps, Jump(name, checked, events, times)))

    def delay(self, source: ca.SX, lag: Expression, *, before: float | None = None) -> ca.SX:
        """An input as it was some time earlier, for a dead time.

        Parameters
        ----------
        source
            A symbol that `input` returned.
        lag
            A number, or an expression of parameters.
        before
            The input's value before the experiment began. By default it is the first that was recorded.

        Returns
        -------
        casadi.SX
            The delayed input's symbol, for use in expressions.

        Raises
        ------
        ModelError
            If `source` is not an input, or the lag is negative.

        Examples
        --------
        >>> late = m.delay(m.input("valve"), m.parameter("lag", 10, lower=0))
        """
        name = checks.delayed_input(self._parts, source).name
        checked = checks.constant(self._parts, lag, f"the lag of {name!r}")
        if checked.is_constant() and float(checked) < 0:
            raise ModelError(f"The lag of {name!r} is {float(checked):g}, but a lag cannot be negative.")
        first = None if before is None else number(before, f"The value of {name!r} before the start")
        shown = f"{name}(t - {printing.as_operand(checked)})"
        symbol = ca.SX.sym(shown)
        self._change(delays=(*self._parts.delays, Delay(shown, symbol, name, checked, first)))
        return ca.SX(symbol)

    def _column(self, name: str, hold: str, unit: str) -> ca.SX:
        if any(output.name == name for output in self._parts.outputs):
            raise ModelError(f"Column {name!r} is already measured, so it cannot also be an input.")
        symbol = self._new_symbol(name)
        self._change(inputs=(*self._parts.inputs, Input(name, symbol, hold, checks.unit(unit))))
        return ca.SX(symbol)

    def parameter(
        self,
        name: str,
        guess: float,
        *,
        lower: float | None = None,
        upper: float | None = None,
        unit: str = "",
        fixed: bool = False,
        prior: Normal | None = None,
        per_experiment: bool = False,
    ) -> ca.SX:
        """Declare a constant of the equations, to be estimated unless it is `fixed`.

        Parameters
        ----------
        name
            Its name in the results.
        guess
            The value that a fit starts from.
        lower, upper
            Its bounds. With `lower=0` it moves by factors, which converges from farther away.
        unit
            A label for tables and plots. Nothing is converted.
        fixed
            Whether to hold it at `guess`.
        prior
            What is known of it beforehand, as a `Normal` of two numbers.
        per_experiment
            Whether each experiment has a value of its own, named as in `UA@run1`.

        Returns
        -------
        casadi.SX
            Its symbol, for use in expressions.

        Raises
        ------
        ModelError
            If the name is taken, the guess is not a finite number within the bounds, or the prior is not such a
            Normal.
        """
        symbol = self._new_symbol(name)
        what = f"parameter {name!r}"
        guess = number(guess, f"The guess for {what}")
        low, high = bounds(lower, upper, what, guess)
        checks.prior(prior, what)
        part = Parameter(name, symbol, guess, low, high, checks.unit(unit), bool(fixed), prior, bool(per_experiment))
        self._change(parameters=(*self._parts.parameters, part))
        return ca.SX(symbol)

    def state(
        self,
        name: str,
        *,
        initial: Normal | Quantity | str = None,
        guess: float | None = None,
        lower: float | None = None,
        upper: float | None = None,
        unit: str = "",
    ) -> ca.SX:
        """Declare a state, whose equation is then given by `ode` or `step`.

        Parameters
        ----------
        name
            Its name in the results.
        initial
            Its value at the start. Omitted or an `Unknown`, it is estimated as `x0[name]`; a number is known; an
            expression of parameters and inputs is tied to them; a `Normal` is uncertain. "steady" is at rest under
            the first inputs, with the stationary covariance if the state is disturbed.
        guess
            A typical value, which helps most where the state is not measured. It picks among several steady states.
        lower, upper
            Bounds on its path, which the methods "amle" and "laplace" impose at their knots.
        unit
            A label for tables and plots. Nothing is converted.

        Returns
        -------
        casadi.SX
            Its symbol, for use in expressions.

        Raises
        ------
        ModelError
            If the name is taken, a value is outside the bounds, or `initial` uses a state or the time.
        """
        symbol = self._new_symbol(name)
        if guess is not None:
            guess = number(guess, f"The guess for state {name!r}")
        low, high = bounds(lower, upper, f"state {name!r}", guess)
        initial = checks.initial(self._parts, initial, name, low, high)
        self._add_state(State(name, symbol, initial, guess, low, high, checks.unit(unit)))
        return ca.SX(symbol)

    def ode(self, state: ca.SX, rate: Expression, *, intensity: Quantity = None) -> None:
        """Give a state its balance: d(state)/dt = rate + white noise.

        Parameters
        ----------
        state
            A symbol that `state` returned.
        rate
            An expression of states, inputs, parameters and time. Named noises may be added to it.
        intensity
            That of the noise, `Q[state]`, in the state's unit squared per time. Omitted or an `Unknown`, it is
            estimated; a number is known; an expression is tied to its parameters, and may vary with states (in Ito's
            sense), inputs and time. Zero makes the balance exact, apart from any named noise in it.

        Raises
        ------
        ModelError
            If the model is discrete, the state has an equation already, an expression is not of this model's
            symbols, a noise enters nonlinearly, or the intensity is negative.
        """
        if self._parts.dt is not None:
            raise ModelError("This model is discrete (it has dt=), so declare its equations with step().")
        if isinstance(rate, Learned):
            raise ModelError("A rate cannot be Learned, but a step can. Give Model(..., dt=), and use step().")
        self._equate(state, rate, intensity, "intensity")

    def step(self, state: ca.SX, following: Expression | Learned, *, variance: Quantity = None) -> None:
        """Give a state of a discrete model its equation: next state = following + noise.

        Parameters
        ----------
        state
            A symbol that `state` returned.
        following
            The state at the next row, as an expression of this row's states and inputs, the parameters and time; or
            `Learned`, if its form is not known.
        variance
            That of one step's noise, `Q[state]`. Omitted or an `Unknown`, it is estimated; a number is known; an
            expression is tied to its parameters, and may vary with this row's states, inputs and time.

        Raises
        ------
        ModelError
            If the model was not given `dt`, the state has an equation already, an expression is not of this model's
            symbols, or the variance is negative.
        """
        if self._parts.has_rates:
            raise ModelError("step() needs a discrete model. Give Model(..., dt=), or use ode() instead.")
        self._equate(state, following, variance, "variance")

    def algebraic(
        self,
        name: str,
        guess: float | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        unit: str = "",
    ) -> ca.SX:
        """Declare a variable that the algebraic equations determine at every instant. See `equation`.

        Parameters
        ----------
        name
            Its name in the results.
        guess
            A typical value, from which its root is sought. It picks among several roots.
        lower, upper
            The bounds within which its root is sought. Give `lower=0` to a concentration.
        unit
            A label for tables and plots. Nothing is converted.

        Returns
        -------
        casadi.SX
            Its symbol, for use in rates, outputs and equations.

        Raises
        ------
        ModelError
            If the name is taken, or the guess is not a finite number within the bounds.
        """
        symbol = self._new_symbol(name)
        what = f"algebraic variable {name!r}"
        if guess is not None:
            guess = number(guess, f"The guess for {what}")
        low, high = bounds(lower, upper, what, guess)
        self._change(algebraics=(*self._parts.algebraics, Algebraic(name, symbol, guess, low, high, checks.unit(unit))))
        return ca.SX(symbol)

    def equation(self, residual: Expression) -> None:
        """Add an algebraic equation: residual = 0. There must be one for each algebraic variable, in any order.

        Parameters
        ----------
        residual
            An expression of algebraic variables, states, inputs, parameters and time. The equations must be
            solvable for the algebraic variables when all the rest is given, which makes the index 1.

        Raises
        ------
        ModelError
            If it is not an expression of this model's symbols, or holds a noise.

        Examples
        --------
        >>> H = m.algebraic("H", guess=1e-7, lower=0)
        >>> m.equation(H + Na - 1e-14 / H - K * acid / (K + H))
        """
        self._change(equations=(*self._parts.equations, checks.residual(self._parts, residual)))

    def disturbance(
        self, name: str, *, intensity: Quantity = None, initial: Normal | Quantity = None, unit: str = ""
    ) -> ca.SX:
        """Declare a random-walk state, for a disturbance that drifts. It needs no equation.

        Parameters
        ----------
        name
            Its name in the results.
        intensity
            The variance that it gains per time, or per step in a discrete model, `Q[name]`. Omitted or an
            `Unknown`, it is estimated; a number is known; an expression of parameters is tied to them.
        initial
            As for `state`. Give 0 if it starts from nothing.
        unit
            A label for tables and plots. Nothing is converted.

        Returns
        -------
        casadi.SX
            Its symbol, for use in expressions.

        Raises
        ------
        ModelError
            If the name is taken, or `intensity` or `initial` is not valid.
        """
        before = self._parts
        symbol = self.state(name, initial=initial, unit=unit)
        try:
            self._equate(symbol, 0 if self._parts.has_rates else symbol, intensity, "intensity")
        except ModelError:
            self._parts = before  # a call that fails declares nothing
            raise
        return symbol

    def noise(self, name: str, *, intensity: Quantity = None, unit: str = "") -> ca.SX:
        """Declare a white noise that several equations can share, as a disturbance of a reaction's rate is shared.

        Parameters
        ----------
        name
            Its name in the results.
        intensity
            `Q[name]`, in its unit squared times time; or in a discrete model, the variance of one step's value.
            Omitted or an `Unknown`, it is estimated; a number is known; an expression of parameters is tied to them.
        unit
            That of what it adds up to, such as mol/L for a noise on a rate. It is only a label.

        Returns
        -------
        casadi.SX
            Its symbol. It must enter equations linearly, but may be multiplied by states, inputs and time.

        Raises
        ------
        ModelError
            If the name is taken, or the intensity is negative or uses a state, an input or the time.

        Examples
        --------
        >>> w = m.noise("r")
        >>> m.ode(A, -(k * A + w), intensity=0)
        >>> m.ode(B, k * A + w, intensity=0)
        """
        symbol = self._new_symbol(name)
        checked = checks.variance(self._parts, intensity, f"the intensity of {name!r}")
        if self._parts.varies(checked):
            raise ModelError(
                f"Only parameters may appear in the intensity of the noise {name!r}. To make its size vary, "
                "multiply the noise itself where it enters the equations."
            )
        self._add_state(_white_noise(name, symbol, checked, checks.unit(unit), "noise"))
        return ca.SX(symbol)

    def random_effect(self, name: str, *, variance: Quantity = None) -> ca.SX:
        """Declare a constant that differs between experiments, and is drawn for each from a normal law about zero.

        Parameters
        ----------
        name
            Its name in `Fit.effects`.
        variance
            That of the law, `Omega[name]`. Omitted or an `Unknown`, it is estimated; a number is known; an expression
            of parameters is tied to them.

        Returns
        -------
        casadi.SX
            Its symbol, for use in equations, outputs, jumps and initial values.

        Raises
        ------
        ModelError
            If the name is taken, or the variance is negative or uses anything but parameters.

        Examples
        --------
        >>> k = m.parameter("k", 0.3, lower=0) * amle.exp(m.random_effect("activity"))
        """
        symbol = self._new_symbol(name)
        what = f"the variance of {name!r}"
        between = checks.variance(self._parts, variance, what)
        if not isinstance(between, Unknown):
            checks.constant(self._parts, between, what)
        zero = ca.SX(0)
        constant = zero if self._parts.has_rates else symbol
        self._add_state(
            State(name, symbol, zero, None, -math.inf, math.inf, "", constant, zero, False, "effect", between)
        )
        return ca.SX(symbol)

    def measure(
        self,
        name: str,
        expression: Expression | Learned,
        *,
        variance: Quantity = None,
        sd: Expression | None = None,
        noise: Law | None = None,
        unit: str = "",
    ) -> None:
        """Declare a column of the data that measures something: column = expression + noise.

        Parameters
        ----------
        name
            The column's name.
        expression
            An expression of states, inputs, parameters and time; or `Learned`, if its form is not known.
        variance
            That of the noise, `R[name]`. Omitted or an `Unknown`, it is estimated; a number is known; an expression
            is tied to its parameters, and may vary with states, inputs and time. An input has its own row's value.
        sd
            The standard deviation instead, as a number or such an expression.
        noise
            The law of the noise: normal if omitted, `StudentT()` for data with outliers, or `LogNormal()`.
        unit
            A label for tables and plots. A state that is measured directly lends its own.

        Raises
        ------
        ModelError
            If the column is used already, an expression is not of this model's symbols, the variance is negative,
            both `variance` and `sd` are given, or `noise` is not a law.
        """
        checks.name(name)
        if name in [x.name for x in self._parts.outputs] + [x.name for x in self._parts.inputs]:
            raise ModelError(f"Column {name!r} is already used by this model. Give each column one role.")
        if noise is not None and not isinstance(noise, Law):
            raise ModelError(
                f"The noise of {name!r} must be amle.StudentT(), amle.LogNormal() or omitted, not {noise!r}."
            )
        if not isinstance(expression, Learned):
            expression = checks.expression(self._parts, expression, f"output {name!r}")
        elif self._parts.substeps is not None:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        if sd is not None:
            if variance is not None:
                raise ModelError(f"Give {name!r} either variance= or sd=, not both.")
            sd = checks.standard_deviation(self._parts, sd, f"the sd of {name!r}")
            variance = sd**2
        variance = checks.variance(self._parts, variance, f"the variance of {name!r}")
        if not checks.unit(unit) and isinstance(expression, ca.SX):
            measurable = self._parts.unknown_paths
            unit = next((part.unit for part in measurable if ca.is_equal(part.symbol, expression)), "")
        part = Output(name, expression, variance, checks.unit(unit), noise, sd=sd)
        self._change(outputs=(*self._parts.outputs, part))

    def discretize(self, dt: float) -> "Model":
        """Make a discrete copy, whose equations are integrated over each step, with noise added at its end.

        Parameters
        ----------
        dt
            The length of a step. Inputs are held through it, and an intensity q becomes a variance of q * dt.

        Returns
        -------
        Model
            The copy. This model is unchanged.

        Raises
        ------
        ModelError
            If the model is discrete already, is not complete, or has algebraic equations or a `Learned` output; or if
            `dt` is not positive.
        """
        if self._parts.dt is not None:
            raise ModelError(f"Model {self.name!r} is already discrete, with dt = {self._parts.dt:g}.")
        if self._parts.unlearned:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        dt = checks.step_length(dt)
        states = tuple(
            state if state.role == "own noise" else replace(state, noise=_scaled(state.noise, dt))
            for state in system_of(self).parts.states
        )
        return model_of(replace(self._parts, dt=dt, substeps=1, states=states))

    def __str__(self) -> str:
        return printing.describe(self._parts)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storing.encode(self._parts),)

    def _change(self, **changes: Any) -> None:
        self._parts = replace(self._parts, **changes)

    def _add_state(self, state: State) -> None:
        self._change(states=tuple(sorted([*self._parts.states, state], key=lambda x: (x.is_noise, x.role == "effect"))))

    def _new_symbol(self, name: str) -> ca.SX:
        checks.name(name)
        if any(part.name == name for part in self._parts.variables):
            raise ModelError(f"The name {name!r} is already used in this model. Choose another.")
        return ca.SX.sym(name)

    def _state_index(self, symbol: object) -> int | None:
        """The number of the state that `symbol` is, if it is one."""
        if isinstance(symbol, ca.SX) and symbol.is_scalar():
            key = ca.densify(symbol).element_hash()
            for index, state in enumerate(self._parts.shown_states):
                if state.symbol.element_hash() == key:
                    return index
        return None

    def _required_state(self, symbol: ca.SX) -> int:
        index = self._state_index(symbol)
        if index is None:
            raise ModelError(f"{symbol!r} is not a state of this model. Pass what state() returned.")
        return index

    def _equate(self, symbol: ca.SX, equation: Expression, noise: Quantity, noun: str) -> None:
        """Give a state its equation. `noun` is what messages call the noise."""
        states = list(self._parts.states)
        index = self._required_state(symbol)
        name = states[index].name
        if states[index].equation is not None:
            raise ModelError(f"State {name!r} already has an equation. Give each state one.")
        if not isinstance(equation, Learned):
            equation = checks.expression(self._parts, equation, f"the equation of {name!r}", allow_noises=True)
        noise = checks.variance(self._parts, noise, f"the {noun} of {name!r}")
        states[index] = replace(states[index], equation=equation, noise=noise)
        own_noise = self._new_symbol(own_noise_name(name)) if self._parts.varies(noise) else None
        self._change(states=tuple(states))
        if own_noise is not None:
            self._add_state(_white_noise(own_noise.name(), own_noise, ca.SX(1), "", "own noise"))


def system_of(model: Model) -> System:
    """The model as it stands now, complete and ready to evaluate. Later changes to it make a new System."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected an amle.Model, but got {type(model).__name__}. The model comes first.")
    if model._system is None or model._system.declared is not model._parts:
        model._system = System(model._parts)
    return model._system


def model_of(parts: Declaration) -> Model:
    """A model with these parts, which its user may go on to extend."""
    model = Model()
    model._parts = replace(parts, states=tuple(state for state in parts.states if state.role != "placeholder"))
    return model


def _restore(stored: dict[str, Any]) -> Model:
    return model_of(storing.decode(stored))


def _white_noise(name: str, symbol: ca.SX, intensity: Unknown | ca.SX, unit: str, role: Role) -> State:
    return State(name, symbol, ca.SX(0), None, -math.inf, math.inf, unit, ca.SX(0), intensity, role=role)


def _scaled(noise: Any, factor: float) -> Unknown | ca.SX:
    """An intensity times `factor`, together with its guess, bounds and prior if it is unknown."""
    if not isinstance(noise, Unknown):
        return noise * factor

    def scale(value: float | None) -> float | None:
        return None if value is None else value * factor

    prior = None if noise.prior is None else Normal(noise.prior.mean * factor, noise.prior.sd * factor)
    return Unknown(scale(noise.guess), scale(noise.lower), scale(noise.upper), prior)
