"""Declaring a model. Each call checks its own arguments, so an error points at the line that is wrong."""

import math
from dataclasses import replace
from typing import Any

import casadi as ca

from amle.errors import ModelError
from amle.symbolic import printing, storing
from amle.symbolic.field import nodes
from amle.symbolic.laws import Law
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Declaration, Input, Output, Parameter, State
from amle.symbolic.quantities import Expression, Normal, Unknown, bounds, number
from amle.symbolic.system import System
from amle.symbolic.tape import operation_name

Quantity = Unknown | Expression | None

_NAN_REMEDY = (
    "This is what math.exp, math.sqrt, float() and the like make of a symbol. "
    "Use amle.exp, amle.sqrt and the others instead."
)
_LEARNED_AND_DISCRETISED = (
    "A discretised model cannot have a Learned output. Fit the continuous model, which rbf-em also takes."
)


class Model:
    """Differential equations, or difference equations if `dt` is given, with their noise and outputs.

    `initial`, `intensity` and `variance` share one rule. Omitted or `Unknown(...)`: estimated. A number:
    known. An expression of parameters: tied to them.
    """

    def __init__(self, name: str = "model", time_unit: str | None = None, *, dt: float | None = None) -> None:
        self._parts = Declaration(str(name), ca.SX.sym("t"), time_unit, None if dt is None else _step(dt))
        self._system: System | None = None

    @property
    def name(self) -> str:
        return self._parts.name

    @property
    def time(self) -> ca.SX:
        """The time symbol, on the data's clock."""
        return ca.SX(self._parts.time)

    def input(self, name: str, hold: str = "previous", *, unit: str = "") -> ca.SX:
        """A column of the data that drives the model: held at its previous value, or "linear" in between."""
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
        """A constant to estimate from `guess`, or to hold there if `fixed`."""
        symbol, what = self._new_symbol(name), f"parameter {name!r}"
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
        """A state. `guess` is a typical value, which helps most where the state is not measured."""
        symbol, what = self._new_symbol(name), f"the initial value of {name!r}"
        guess = None if guess is None else number(guess, f"The guess for state {name!r}")
        low, high = bounds(lower, upper, f"state {name!r}", guess)
        if isinstance(initial, Normal):
            initial = Normal(*(self._constant(part, what, inputs=True) for part in (initial.mean, initial.sd)))
        elif initial is None or isinstance(initial, Unknown):
            initial = _unknown(initial, what, low, high)
        else:
            initial = known = self._constant(initial, what, inputs=True)
            if known.is_constant() and not low <= float(known) <= high:
                raise ModelError(
                    f"State {name!r} starts at {float(known):g}, outside its bounds [{low:g}, {high:g}]. "
                    "Correct the initial value, or widen the bounds."
                )
        self._change(states=(*self._parts.states, State(name, symbol, initial, guess, low, high, _unit(unit))))
        return ca.SX(symbol)

    def ode(self, state: ca.SX, rate: Expression, *, intensity: Quantity = None) -> None:
        """d(state)/dt = rate, plus white noise of the given intensity (state unit squared per time)."""
        if self._parts.dt is not None:
            raise ModelError("This model is discrete (it has dt=), so declare its equations with step().")
        if isinstance(rate, Learned):
            raise ModelError("A rate cannot be Learned, but a step can. Give Model(..., dt=), and use step().")
        self._equate(state, rate, intensity, "intensity")

    def step(self, state: ca.SX, following: Expression | Learned, *, variance: Quantity = None) -> None:
        """The state at the next row, from this row's states and inputs, plus noise of the given variance."""
        if self._parts.has_rates:
            raise ModelError("step() needs a discrete model. Give Model(..., dt=), or use ode() instead.")
        self._equate(state, following, variance, "variance")

    def disturbance(
        self, name: str, *, intensity: Quantity = None, initial: Normal | Quantity = None, unit: str = ""
    ) -> ca.SX:
        """A random-walk state, for a disturbance that drifts. Give `initial=0` if it starts from nothing."""
        before = self._parts
        symbol = self.state(name, initial=initial, unit=unit)
        try:
            self._equate(symbol, 0 if self._parts.has_rates else symbol, intensity, "intensity")
        except ModelError:
            self._parts = before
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
        """The data's column `name` measures `expression`, with noise of the given variance."""
        _check_name(name)
        if name in [x.name for x in self._parts.outputs] + [x.name for x in self._parts.inputs]:
            raise ModelError(f"Column {name!r} is already used by this model. Give each column one role.")
        if noise is not None and not isinstance(noise, Law):
            raise ModelError(f"The noise of {name!r} must be amle.StudentT() or omitted, not {noise!r}.")
        if not isinstance(expression, Learned):
            expression = self._expression(expression, f"output {name!r}")
        elif self._parts.substeps is not None:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        states = () if isinstance(expression, Learned) else self._parts.states
        units = (state.unit for state in states if ca.is_equal(state.symbol, expression))
        variance = self._variance(variance, f"the variance of {name!r}")
        part = Output(name, expression, variance, _unit(unit) or next(units, ""), noise)
        self._change(outputs=(*self._parts.outputs, part))

    def discretize(self, dt: float) -> "Model":
        """A discrete copy: the equations are integrated over `dt`, and noise is added at each step's end.

        An intensity q becomes a variance of q * dt a step. Inputs are held through each step.
        """
        if self._parts.dt is not None:
            raise ModelError(f"Model {self.name!r} is already discrete, with dt = {self._parts.dt:g}.")
        if self._parts.unlearned:
            raise ModelError(_LEARNED_AND_DISCRETISED)
        dt = _step(dt)
        states = tuple(replace(state, noise=_times(state.noise, dt)) for state in system_of(self).parts.states)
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

    def _equate(self, symbol: ca.SX, equation: Expression, noise: Quantity, noun: str) -> None:
        states = list(self._parts.states)
        scalar = isinstance(symbol, ca.SX) and symbol.is_scalar()
        index = next((i for i, part in enumerate(states) if scalar and ca.is_equal(part.symbol, symbol)), None)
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
        try:
            expression = ca.densify(ca.SX(value if isinstance(value, ca.SX | ca.DM) else float(value)))
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            expression = ca.SX()
        if isinstance(value, str) or not expression.is_scalar():
            raise ModelError(f"For {what}, give one number or one expression of the symbols, not {value!r}.")
        ours = {part.symbol.element_hash() for part in self._parts.variables}
        ours.add(self._parts.time.element_hash())
        for node in nodes([expression]):
            if node.is_constant():
                if math.isnan(float(node)):
                    raise ModelError(f"There is a NaN in {what}. {_NAN_REMEDY}")
            elif not node.is_symbolic():
                operation_name(node.op())
            elif node.element_hash() not in ours:
                raise ModelError(
                    f"The symbol {node.name()!r} in {what} belongs to another model. Declare it in this one."
                )
        return expression

    def _constant(self, value: Expression, what: str, inputs: bool = False) -> ca.SX:
        expression = self._expression(value, what)
        varying: list[State | Input] = [*self._parts.states, *(() if inputs else self._parts.inputs)]
        for symbol in [self._parts.time, *(part.symbol for part in varying)]:
            if any(ca.is_equal(symbol, used) for used in ca.symvar(expression)):
                raise ModelError(f"Only parameters may appear in {what}, but it uses {symbol.name()!r}.")
        if expression.is_constant():
            number(float(expression), what.capitalize())
        return expression

    def _variance(self, value: Quantity, what: str) -> Unknown | ca.SX:
        estimated = value is None or isinstance(value, Unknown)
        checked = value if estimated else self._constant(value, what)
        if isinstance(checked, ca.SX):
            stated = float(checked) if checked.is_constant() else None
        else:
            stated = None if value is None or value.guess is None else number(value.guess, f"The guess for {what}")
        if stated is not None and stated < 0:
            raise ModelError(f"A variance cannot be negative, but {what} is {stated:g}. Give zero or more.")
        return _unknown(value, what, 0.0, math.inf) if estimated else checked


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


def _step(dt: float) -> float:
    if number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt:g}.")
    return float(dt)


def _unit(unit: str | None) -> str:
    return "" if unit is None else str(unit)


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"A name must be some text, not {name!r}.")


def _check_prior(prior: Normal | None, what: str) -> None:
    if prior is not None and (
        not isinstance(prior, Normal) or isinstance(prior.mean, ca.SX) or isinstance(prior.sd, ca.SX)
    ):
        raise ModelError(f"The prior of {what} must be amle.Normal(mean, sd) with two numbers.")


def _unknown(given: Unknown | None, what: str, lowest: float, highest: float) -> Unknown:
    """`given` with checked numbers, and its bounds narrowed to the widest that make sense."""
    given = given or Unknown()
    guess = None if given.guess is None else number(given.guess, f"The guess for {what}")
    low, high = bounds(given.lower, given.upper, what)
    _check_prior(given.prior, what)
    return Unknown(guess, *bounds(max(low, lowest), min(high, highest), what, guess), given.prior)


def _times(noise: Any, factor: float) -> Unknown | ca.SX:
    if not isinstance(noise, Unknown):
        return noise * factor
    guess, lower, upper = (None if x is None else x * factor for x in (noise.guess, noise.lower, noise.upper))
    prior = noise.prior and Normal(noise.prior.mean * factor, noise.prior.sd * factor)
    return Unknown(guess, lower, upper, prior)
