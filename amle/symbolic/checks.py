"""The checks on what a `Model` is told. `what` is the phrase by which a message names the thing checked."""

import math
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from amle.errors import ModelError
from amle.symbolic.graphs import column, mentions, nodes, switches
from amle.symbolic.parts import Declaration, Input, Steady
from amle.symbolic.quantities import Expression, Normal, Unknown, bounds, number
from amle.symbolic.tape import operation_name

Quantity: TypeAlias = Unknown | Expression | None

_NAN_REMEDY = (
    "This is what math.exp, math.sqrt, float() and the like make of a symbol. "
    "Use amle.exp, amle.sqrt and the others instead."
)


def expression(
    parts: Declaration, value: Expression, what: str, *, allow_noises: bool = False, allow_events: bool = False
) -> ca.SX:
    """`value` as one expression of this model's symbols, in operations that a tape can run."""
    try:
        checked = ca.densify(ca.SX(value if isinstance(value, ca.SX | ca.DM) else float(value)))
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        checked = ca.SX()  # empty, and so refused below
    if isinstance(value, str) or not checked.is_scalar():
        raise ModelError(f"For {what}, give one number or one expression of the symbols, not {value!r}.")
    ours = {part.symbol.element_hash() for part in parts.variables}
    ours.add(parts.time.element_hash())
    for node in nodes([checked]):
        if node.is_constant():
            if math.isnan(float(node)):
                raise ModelError(f"There is a NaN in {what}. {_NAN_REMEDY}")
        elif not node.is_symbolic():
            operation_name(node.op())  # raises for an operation that is not supported
        elif node.element_hash() not in ours:
            raise ModelError(f"The symbol {node.name()!r} in {what} belongs to another model. Declare it in this one.")
    _check_noises(parts, checked, what, allow_noises)
    if (events := events_in(parts, checked)) and not allow_events:
        raise ModelError(f"The event {events[0]!r} is in {what}, but only a jump can use it. Declare an input() there.")
    return checked


def events_in(parts: Declaration, checked: ca.SX) -> tuple[str, ...]:
    return tuple(item.name for item in parts.inputs if item.hold == "event" and mentions(checked, item.symbol))


def jump_times(parts: Declaration, at: Any, what: str) -> tuple[ca.SX, ...]:
    """One time, or a list of them."""
    listed = (
        at.nonzeros() if isinstance(at, ca.SX) else list(at) if np.iterable(at) and not isinstance(at, str) else [at]
    )
    if not listed:
        raise ModelError(f"at= lists no time for {what}. Give at least one.")
    times = tuple(constant(parts, time, f"the time of {what}") for time in listed)
    numbers = [float(time) for time in times if time.is_constant()]
    if len(set(numbers)) < len(numbers):
        raise ModelError(f"at= lists a time twice for {what}. Give each once.")
    return times


def delayed_input(parts: Declaration, symbol: object) -> Input:
    if isinstance(symbol, ca.SX) and symbol.is_scalar():
        for item in parts.inputs:
            if item.hold != "event" and ca.is_equal(item.symbol, symbol):
                return item
        if any(mentions(symbol, part.symbol) for part in (*parts.states, *parts.algebraics)):
            raise ModelError(
                "A state cannot be delayed. Pass it through a chain of tanks instead: n more states, each with the "
                "rate n / lag * (the one before - itself). Ten give a fair delay. A measured state can be an input."
            )
    raise ModelError(f"Only an input can be delayed, not {symbol!r}. Delay each input, and then combine them.")


def _check_noises(parts: Declaration, checked: ca.SX, what: str, are_allowed: bool) -> None:
    used = [state for state in parts.states if state.is_noise and mentions(checked, state.symbol)]
    if used and not are_allowed:
        raise ModelError(f"The noise {used[0].name!r} is in {what}, but a noise may enter only a state's equation.")
    noises = column(state.symbol for state in used)
    for state in used:
        in_a_test = any(mentions(test, state.symbol) for test in switches(checked))
        if in_a_test or ca.depends_on(ca.jacobian(checked, state.symbol), noises):
            raise ModelError(
                f"The noise {state.name!r} enters {what} nonlinearly. White noise can only be added, times any "
                "factor that holds no noise. For an effect that is not linear, use a drifting disturbance()."
            )


def constant(
    parts: Declaration, value: Expression, what: str, allow_inputs: bool = False, allow_effects: bool = False
) -> ca.SX:
    """`value` as an expression that does not change with time."""
    checked = expression(parts, value, what)
    if checked.is_constant():
        number(float(checked), what.capitalize())  # raises for infinity
        return checked
    if not allow_effects and (effects := [x.name for x in parts.effects if mentions(checked, x.symbol)]):
        raise ModelError(f"The random effect {effects[0]!r} cannot be in {what}. Use a parameter per_experiment there.")
    states = [state for state in parts.states if state.role != "effect"]
    varying = [parts.time, *(part.symbol for part in (*states, *parts.algebraics))]
    if not allow_inputs:
        varying += [part.symbol for part in parts.inputs]
    varying += [delay.symbol for delay in parts.delays]
    for symbol in varying:
        if mentions(checked, symbol):
            raise ModelError(f"Only parameters may appear in {what}, but it uses {symbol.name()!r}.")
    return checked


def initial(
    parts: Declaration, value: Normal | Quantity | str, name: str, low: float, high: float
) -> Unknown | Normal | Steady | ca.SX:
    """The checked initial value of a state with these bounds. It may use the inputs as they are at the start."""
    what = f"the initial value of {name!r}"
    if isinstance(value, str):
        if value != "steady":
            raise ModelError(f"For {what}, give one number or one expression, or 'steady', not {value!r}.")
        return Steady()
    if value is None or isinstance(value, Unknown):
        return _unknown(value, what, low, high)
    if isinstance(value, Normal):
        mean = constant(parts, value.mean, what, allow_inputs=True, allow_effects=True)
        sd = constant(parts, value.sd, what, allow_inputs=True)
        return Normal(mean, sd)
    known = constant(parts, value, what, allow_inputs=True, allow_effects=True)
    if known.is_constant() and not low <= float(known) <= high:
        raise ModelError(
            f"State {name!r} starts at {float(known):g}, outside its bounds [{low:g}, {high:g}]. "
            "Correct the initial value, or widen the bounds."
        )
    return known


def residual(parts: Declaration, value: Expression) -> ca.SX:
    """What an algebraic equation makes zero. As a number, `a == b` is 0 or 1, so it is taken to mean `a - b`."""
    what = f"algebraic equation {len(parts.equations) + 1}"
    checked = expression(parts, value, what)
    if checked.is_op(ca.OP_EQ):
        return checked.dep(0) - checked.dep(1)
    if checked.is_constant() or checked.op() in (ca.OP_LT, ca.OP_LE, ca.OP_NE):
        raise ModelError(f"For {what}, give an expression of the symbols that equals zero, not {value!r}.")
    return checked


def variance(parts: Declaration, value: Quantity, what: str) -> Unknown | ca.SX:
    """A checked variance or intensity."""
    if value is None or isinstance(value, Unknown):
        if value is not None and value.guess is not None:
            _check_not_negative(number(value.guess, f"The guess for {what}"), what)
        return _unknown(value, what, 0.0, math.inf)
    stated = expression(parts, value, what)
    if stated.is_constant():
        _check_not_negative(number(float(stated), what.capitalize()), what)
    return stated


def standard_deviation(parts: Declaration, value: Expression, what: str) -> ca.SX:
    if isinstance(value, Unknown):
        raise ModelError(f"For {what}, give a number or an expression. To estimate it, use a parameter, or omit it.")
    stated = expression(parts, value, what)
    if stated.is_constant() and number(float(stated), what.capitalize()) < 0:
        raise ModelError(f"A standard deviation cannot be negative, but {what} is {float(stated):g}.")
    return stated


def step_length(dt: float) -> float:
    if number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt:g}.")
    return float(dt)


def unit(label: str | None) -> str:
    return "" if label is None else str(label)


def name(text: str) -> None:
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A name must be some text, not {text!r}.")


def _check_not_negative(variance: float, what: str) -> None:
    if variance < 0:
        raise ModelError(f"A variance cannot be negative, but {what} is {variance:g}. Give zero or more.")


def prior(given: Normal | None, what: str) -> None:
    if given is None:
        return
    if not isinstance(given, Normal) or isinstance(given.mean, ca.SX) or isinstance(given.sd, ca.SX):
        raise ModelError(f"The prior of {what} must be amle.Normal(mean, sd) with two numbers.")


def _unknown(given: Unknown | None, what: str, lowest: float, highest: float) -> Unknown:
    """`given` with checked numbers, and its bounds narrowed to the widest that make sense."""
    given = given or Unknown()
    guess = None if given.guess is None else number(given.guess, f"The guess for {what}")
    low, high = bounds(given.lower, given.upper, what)
    prior(given.prior, what)
    low, high = bounds(max(low, lowest), min(high, highest), what, guess)
    return Unknown(guess, low, high, given.prior)
