"""Declaring a model. Each call checks its own arguments, so an error points at the line that is wrong."""

import math
from dataclasses import replace
from typing import Any, TypeAlias

import casadi as ca

from amle.errors import ModelError
from amle.symbolic import printing, storing
from amle.symbolic.branching import explain_to_users
from amle.symbolic.graphs import mentions, nodes
from amle.symbolic.laws import Law
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Declaration, Input, Output, Parameter, State
from amle.symbolic.quantities import Expression, Normal, Unknown, bounds, number
from amle.symbolic.system import System
from amle.symbolic.tape import operation_name

Quantity: TypeAlias = Unknown | Expression | None

_NAN_REMEDY = (
    "This is what math.exp, math.sqrt, float() and the like make of a symbol. "
    "Use amle.exp, amle.sqrt and the others instead."
)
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
            dt = _checked_step(dt)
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
        if any(output.name == name for output in self._parts.outputs):
            raise ModelError(f"Column {name!r} is already measured, so it cannot also be an input.")
        symbol = self._new_symbol(name)
        self._change(inputs=(*self._parts.inputs, Input(name, symbol, hold, _unit(unit))))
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
        _check_prior(prior, what)
        part = Parameter(name, symbol, guess, low, high, _unit(unit), bool(fixed), prior, bool(per_experiment))
        self._change(parameters=(*self._parts.parameters, part))
        return ca.SX(symbol)

    def state(
        self,
        name: str,
        *,
        initial: Normal | Quantity = None,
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
            expression of parameters and inputs is tied to them; a `Normal` is uncertain.
        guess
            A typical value, which helps most where the state is not measured.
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
        initial = self._initial(initial, name, low, high)
        self._change(states=(*self._parts.states, State(name, symbol, initial, guess, low, high, _unit(unit))))
        return ca.SX(symbol)

    def ode(self, state: ca.SX, rate: Expression, *, intensity: Quantity = None) -> None:
        """Give a state its balance: d(state)/dt = rate + white noise.

        Parameters
        ----------
        state
            A symbol that `state` returned.
        rate
            An expression of states, inputs, parameters and time.
        intensity
            That of the noise, `Q[state]`, in the state's unit squared per time. Omitted or an `Unknown`, it is
            estimated; a number is known; an expression of parameters is tied to them. Zero makes the balance exact.

        Raises
        ------
        ModelError
            If the model is discrete, the state has an equation already, an expression is not of this model's
            symbols, or the intensity is negative.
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
            expression of parameters is tied to them.

        Raises
        ------
        ModelError
            If the model was not given `dt`, the state has an equation already, an expression is not of this model's
            symbols, or the variance is negative.
        """
        if self._parts.has_rates:
            raise ModelError("step() needs a discrete model. Give Model(..., dt=), or use ode() instead.")
        self._equate(state, following, variance, "variance")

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

    def measure(
        self,
        name: str,
        expression: Expression | Learned,
        *,
        variance: Quantity = None,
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
            of parameters is tied to them.
        noise
            The law of the noise: normal if omitted, or `StudentT()` for data with outliers.
        unit
            A label for tables and plots. A state that is measured directly lends its own.

        Raises
        ------
        ModelError
            If the column is used already, an expression is not of this model's symbols, the variance is negative,
            or `noise` is not a law.
        """
        _check_name(name)
        if name in [x.name for x in self._parts.outputs] + [x.name for x in self._parts.inputs]:
            raise ModelError(f"Column {name!r} is already used by this model. Give each column one role.")
        if noise is not None and not isinstance(noise, Law):
            raise ModelError(f"The noise of {name!r} must be amle.StudentT() or omitted, not {noise!r}.")
        if not isinstance(expression, Learned):
            expression = self._expression(expression, f"output {name!r}")
        elif self._parts.substeps is not None:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        variance = self._variance(variance, f"the variance of {name!r}")
        measured_state = self._state_index(expression)
        if not _unit(unit) and measured_state is not None:
            unit = self._parts.states[measured_state].unit
        part = Output(name, expression, variance, _unit(unit), noise)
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
            If the model is discrete already, is not complete or has a `Learned` output, or if `dt` is not positive.
        """
        if self._parts.dt is not None:
            raise ModelError(f"Model {self.name!r} is already discrete, with dt = {self._parts.dt:g}.")
        if self._parts.unlearned:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        dt = _checked_step(dt)
        states = tuple(replace(state, noise=_scaled(state.noise, dt)) for state in system_of(self).parts.states)
        return model_of(replace(self._parts, dt=dt, substeps=1, states=states))

    def __str__(self) -> str:
        return printing.describe(self._parts)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storing.encode(self._parts),)

    def _change(self, **changes: Any) -> None:
        self._parts = replace(self._parts, **changes)

    def _new_symbol(self, name: str) -> ca.SX:
        _check_name(name)
        if any(part.name == name for part in self._parts.variables):
            raise ModelError(f"The name {name!r} is already used in this model. Choose another.")
        return ca.SX.sym(name)

    def _state_index(self, symbol: object) -> int | None:
        """The number of the state that `symbol` is, if it is one."""
        if isinstance(symbol, ca.SX) and symbol.is_scalar():
            for index, state in enumerate(self._parts.states):
                if ca.is_equal(state.symbol, symbol):
                    return index
        return None

    def _equate(self, symbol: ca.SX, equation: Expression, noise: Quantity, noun: str) -> None:
        """Give a state its equation. `noun` is what messages call the noise."""
        states = list(self._parts.states)
        index = self._state_index(symbol)
        if index is None:
            raise ModelError(f"{symbol!r} is not a state of this model. Pass what state() returned.")
        name = states[index].name
        if states[index].equation is not None:
            raise ModelError(f"State {name!r} already has an equation. Give each state one.")
        if not isinstance(equation, Learned):
            equation = self._expression(equation, f"the equation of {name!r}")
        noise = self._variance(noise, f"the {noun} of {name!r}")
        states[index] = replace(states[index], equation=equation, noise=noise)
        self._change(states=tuple(states))

    def _expression(self, value: Expression, what: str) -> ca.SX:
        """`value` as one expression of this model's symbols, in operations that a tape can run."""
        try:
            expression = ca.densify(ca.SX(value if isinstance(value, ca.SX | ca.DM) else float(value)))
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            expression = ca.SX()  # empty, and so refused below
        if isinstance(value, str) or not expression.is_scalar():
            raise ModelError(f"For {what}, give one number or one expression of the symbols, not {value!r}.")
        ours = {part.symbol.element_hash() for part in self._parts.variables}
        ours.add(self._parts.time.element_hash())
        for node in nodes([expression]):
            if node.is_constant():
                if math.isnan(float(node)):
                    raise ModelError(f"There is a NaN in {what}. {_NAN_REMEDY}")
            elif not node.is_symbolic():
                operation_name(node.op())  # raises for an operation that is not supported
            elif node.element_hash() not in ours:
                raise ModelError(
                    f"The symbol {node.name()!r} in {what} belongs to another model. Declare it in this one."
                )
        return expression

    def _constant(self, value: Expression, what: str, allow_inputs: bool = False) -> ca.SX:
        """`value` as an expression that does not change with time."""
        expression = self._expression(value, what)
        varying = [self._parts.time, *(state.symbol for state in self._parts.states)]
        if not allow_inputs:
            varying += [part.symbol for part in self._parts.inputs]
        for symbol in varying:
            if mentions(expression, symbol):
                raise ModelError(f"Only parameters may appear in {what}, but it uses {symbol.name()!r}.")
        if expression.is_constant():
            number(float(expression), what.capitalize())  # raises for infinity
        return expression

    def _initial(self, value: Normal | Quantity, name: str, low: float, high: float) -> Unknown | Normal | ca.SX:
        """The checked initial value of a state with these bounds. It may use the inputs as they are at the start."""
        what = f"the initial value of {name!r}"
        if value is None or isinstance(value, Unknown):
            return _unknown(value, what, low, high)
        if isinstance(value, Normal):
            mean = self._constant(value.mean, what, allow_inputs=True)
            sd = self._constant(value.sd, what, allow_inputs=True)
            return Normal(mean, sd)
        known = self._constant(value, what, allow_inputs=True)
        if known.is_constant() and not low <= float(known) <= high:
            raise ModelError(
                f"State {name!r} starts at {float(known):g}, outside its bounds [{low:g}, {high:g}]. "
                "Correct the initial value, or widen the bounds."
            )
        return known

    def _variance(self, value: Quantity, what: str) -> Unknown | ca.SX:
        """A checked variance or intensity."""
        if value is None or isinstance(value, Unknown):
            if value is not None and value.guess is not None:
                _check_not_negative(number(value.guess, f"The guess for {what}"), what)
            return _unknown(value, what, 0.0, math.inf)
        stated = self._constant(value, what)
        if stated.is_constant():
            _check_not_negative(float(stated), what)
        return stated


def system_of(model: Model) -> System:
    """The model as it stands now, complete and ready to evaluate. Later changes to it make a new System."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected an amle.Model, but got {type(model).__name__}. The model comes first.")
    if model._system is None or model._system.parts is not model._parts:
        model._system = System(model._parts)
    return model._system


def model_of(parts: Declaration) -> Model:
    """A model with these parts, which its user may go on to extend."""
    model = Model()
    model._parts = parts
    return model


def _restore(stored: dict[str, Any]) -> Model:
    return model_of(storing.decode(stored))


def _checked_step(dt: float) -> float:
    if number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt:g}.")
    return float(dt)


def _unit(unit: str | None) -> str:
    return "" if unit is None else str(unit)


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"A name must be some text, not {name!r}.")


def _check_not_negative(variance: float, what: str) -> None:
    if variance < 0:
        raise ModelError(f"A variance cannot be negative, but {what} is {variance:g}. Give zero or more.")


def _check_prior(prior: Normal | None, what: str) -> None:
    if prior is None:
        return
    if not isinstance(prior, Normal) or isinstance(prior.mean, ca.SX) or isinstance(prior.sd, ca.SX):
        raise ModelError(f"The prior of {what} must be amle.Normal(mean, sd) with two numbers.")


def _unknown(given: Unknown | None, what: str, lowest: float, highest: float) -> Unknown:
    """`given` with checked numbers, and its bounds narrowed to the widest that make sense."""
    given = given or Unknown()
    guess = None if given.guess is None else number(given.guess, f"The guess for {what}")
    low, high = bounds(given.lower, given.upper, what)
    _check_prior(given.prior, what)
    low, high = bounds(max(low, lowest), min(high, highest), what, guess)
    return Unknown(guess, low, high, given.prior)


def _scaled(noise: Any, factor: float) -> Unknown | ca.SX:
    """An intensity times `factor`, together with its guess, bounds and prior if it is unknown."""
    if not isinstance(noise, Unknown):
        return noise * factor

    def scale(value: float | None) -> float | None:
        return None if value is None else value * factor

    prior = None if noise.prior is None else Normal(noise.prior.mean * factor, noise.prior.sd * factor)
    return Unknown(scale(noise.guess), scale(noise.lower), scale(noise.upper), prior)
