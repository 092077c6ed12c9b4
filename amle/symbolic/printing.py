"""A model as the equations that its author would write."""

import math
import re
from collections import Counter
from itertools import count
from typing import Any, NamedTuple

import casadi as ca

from amle.symbolic.graphs import nodes
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Algebraic, Declaration, Input, Jump, Output, Parameter, State, Steady
from amle.symbolic.quantities import Normal, Unknown
from amle.symbolic.tape import operation_name

TEST, SUM, PRODUCT, POWER, ATOM = range(5)  # how tightly an expression binds
LONG_TERM = 24  # a repeated term with more characters than this is given a name

_INFIX = {
    "add": (" + ", SUM),
    "sub": (" - ", SUM),
    "mul": ("*", PRODUCT),
    "div": ("/", PRODUCT),
    "pow": ("^", POWER),
    "constpow": ("^", POWER),
    "lt": (" < ", TEST),
    "le": (" <= ", TEST),
    "eq": (" == ", TEST),
    "ne": (" != ", TEST),
}


class Term(NamedTuple):
    text: str
    binding: int


def _bracketed(term: Term, least_binding: int) -> str:
    return term.text if term.binding >= least_binding else f"({term.text})"


def _term(operation: str, operands: list[Term]) -> Term:
    first = operands[0]
    # CasADi has operations of its own for x^2, 2*x and 1/x.
    if operation == "sq":
        return _infix("pow", first, Term("2", ATOM))
    if operation == "twice":
        return _infix("mul", Term("2", ATOM), first)
    if operation == "inv":
        return _infix("div", Term("1", ATOM), first)
    if operation == "neg":
        return Term(f"-{_bracketed(first, PRODUCT)}", PRODUCT)
    if operation == "if_else_zero":
        return Term(f"where({first.text}, {operands[1].text}, 0)", ATOM)
    if operation in _INFIX:
        return _infix(operation, first, operands[1])
    return Term(f"{operation}({', '.join(operand.text for operand in operands)})", ATOM)


def _infix(operation: str, left: Term, right: Term) -> Term:
    sign, binding = _INFIX[operation]
    # a - b - c needs no brackets on its left, but (a^b)^c and (a < b) < c do.
    left_binding = binding + 1 if binding in (POWER, TEST) else binding
    if right.text.startswith("-"):  # two signs must not meet
        right_binding = ATOM
    elif operation in ("add", "mul"):  # these may be regrouped, unlike a - (b - c)
        right_binding = binding
    else:
        right_binding = binding + 1
    return Term(_bracketed(left, left_binding) + sign + _bracketed(right, right_binding), binding)


class _Printer:
    """Prints expressions, and names their long repeated terms as it goes."""

    def __init__(self, roots: list[ca.SX], taken: set[str]) -> None:
        self.uses = Counter(node.dep(k).element_hash() for node in nodes(roots) for k in range(node.n_dep()))
        self.terms: dict[int, Term] = {}
        self.definitions: list[str] = []
        self.names = (f"z{k}" for k in count(1) if f"z{k}" not in taken)

    def __call__(self, expression: Any) -> str:
        if isinstance(expression, Learned):
            return f"(to be learned, with {expression.bases} bases)"
        expression = ca.SX(expression)
        for node in nodes([expression]):
            key = node.element_hash()
            if node.is_constant():
                self.terms[key] = Term(f"{float(node):.6g}", ATOM if float(node) >= 0 else PRODUCT)
            elif node.is_symbolic():
                self.terms[key] = Term(node.name(), ATOM)
            elif key not in self.terms:
                self.terms[key] = self._operation(node)
        return self.terms[expression.element_hash()].text

    def _operation(self, node: ca.SX) -> Term:
        operands = [self.terms[node.dep(k).element_hash()] for k in range(node.n_dep())]
        term = _term(operation_name(node.op()), operands)
        if self.uses[node.element_hash()] > 1 and len(term.text) > LONG_TERM:
            name = next(self.names)
            self.definitions.append(f"{name} = {term.text}")
            return Term(name, ATOM)
        return term

    def quantity(self, value: Any) -> str:
        if isinstance(value, Unknown):
            return f"unknown, prior {self.quantity(value.prior)}" if value.prior else "unknown"
        if isinstance(value, Steady):
            return "steady"
        if isinstance(value, Normal):
            return f"Normal({self(value.mean)}, {self(value.sd)})"
        return self(value)


def as_python(expression: ca.SX) -> str:
    """One expression, as a user could type it."""
    show = _Printer([], set())  # with no roots, no term counts as repeated
    return re.sub(r"\b([a-z]\w*)\(", r"amle.\1(", show(expression)).replace("^", "**")


def as_operand(expression: ca.SX) -> str:
    """One expression, in brackets unless it may follow a minus sign as it is."""
    show = _Printer([], set())
    show(expression)
    return _bracketed(show.terms[expression.element_hash()], PRODUCT)


def describe(parts: Declaration) -> str:
    """The whole model, one line for each thing declared."""
    roots = [state.equation for state in parts.states if isinstance(state.equation, ca.SX)]
    roots += [output.expression for output in parts.outputs if isinstance(output.expression, ca.SX)]
    roots += parts.equations
    show = _Printer(roots, {part.name for part in parts.variables})
    sections = {
        "Equations": [_equation(state, parts.has_rates, show) for state in parts.shown_states]
        + [f"0 = {show(residual)}" for residual in parts.equations],
        "Jumps": [_jump(jump, show) for jump in parts.jumps],
        "Noises": [_noise(state, show) for state in parts.states if state.role == "noise"],
        "Measurements": [_measurement(output, show) for output in parts.outputs],
        "States": [_state(state, show) for state in parts.shown_states],
        "Algebraic variables": [_algebraic(variable) for variable in parts.algebraics],
        "Parameters": [_parameter(parameter, show) for parameter in parts.parameters],
        "Random effects": [f"{x.name}: Omega: {show.quantity(x.between)}" for x in parts.effects],
        "Inputs": [_entry(part.name, [_hold(part, parts)], part.unit) for part in parts.inputs]
        + [f"{x.name}: {x.before:g} before the start" for x in parts.delays if x.before is not None],
    }
    # The named terms are known only once everything else has been printed.
    sections["Equations"] += [f"where {definition}" for definition in show.definitions]
    lines = [f"Model {parts.name} ({_clock(parts)})"]
    for title, body in sections.items():
        if body:
            lines += [title, *(f"  {line}" for line in body)]
    return "\n".join(lines)


def _clock(parts: Declaration) -> str:
    if parts.outputs and not parts.shown_states:
        return "no states"
    text = "continuous time" if parts.dt is None else f"discrete time, dt = {parts.dt:g}"
    if parts.time_unit:
        text += f", in {parts.time_unit}"
    if parts.substeps is not None:
        text += "; the rates are integrated over each step"
    return text


def _equation(state: State, is_rate: bool, show: _Printer) -> str:
    left = f"d{state.name}/dt" if is_rate else f"{state.name}[k+1]"
    if state.equation is None:
        return f"{left} = (no equation yet)"
    return f"{left} = {show(state.equation)}    Q: {show.quantity(state.noise)}"


def _jump(jump: Jump, show: _Printer) -> str:
    when = f"at {', '.join(map(show, jump.times))}" if jump.times else f"at each {' or '.join(jump.events)}"
    return f"{jump.state} -> {show(jump.value)}    {when}"


def _hold(part: Input, parts: Declaration) -> str:
    if part.hold == "previous" and not parts.shown_states:  # Steady experiments hold nothing from the row above.
        return "a column"
    return "events" if part.hold == "event" else f"hold {part.hold}"


def _noise(noise: State, show: _Printer) -> str:
    return _entry(noise.name, [f"white, Q: {show.quantity(noise.noise)}"], noise.unit)


def _measurement(output: Output, show: _Printer) -> str:
    size = f"R: {show.quantity(output.variance)}" if output.sd is None else f"sd: {show(output.sd)}"
    line = f"{output.name} = {show(output.expression)}    {size}"
    if output.noise is not None:
        line += f", {output.noise.label}"
    return line


def _state(state: State, show: _Printer) -> str:
    return _entry(state.name, [f"initial {show.quantity(state.initial)}", *_limits(state)], state.unit)


def _algebraic(variable: Algebraic) -> str:
    guess = "no guess" if variable.guess is None else f"guess {variable.guess:g}"
    return _entry(variable.name, [guess, *_limits(variable)], variable.unit)


def _parameter(parameter: Parameter, show: _Printer) -> str:
    details = [f"fixed at {parameter.guess:g}" if parameter.fixed else f"guess {parameter.guess:g}"]
    if parameter.prior:
        details.append(f"prior {show.quantity(parameter.prior)}")
    if parameter.per_experiment:
        details.append("per experiment")
    return _entry(parameter.name, details + _limits(parameter), parameter.unit)


def _limits(part: State | Algebraic | Parameter) -> list[str]:
    limits = []
    if part.lower > -math.inf:
        limits.append(f">= {part.lower:g}")
    if part.upper < math.inf:
        limits.append(f"<= {part.upper:g}")
    return limits


def _entry(name: str, details: list[str], unit: str) -> str:
    line = f"{name}: {', '.join(details)}"
    return f"{line}  [{unit}]" if unit else line
