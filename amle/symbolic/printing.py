"""A model as the equations that its author would write."""

import math
from collections import Counter
from typing import Any

import casadi as ca

from amle.symbolic.field import nodes
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Declaration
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
Term = tuple[str, int]


def _inside(term: Term, level: int) -> str:
    return term[0] if term[1] >= level else f"({term[0]})"


def _term(name: str, operands: list[Term]) -> Term:
    rewritten = {"sq": ("pow", 1, "2"), "twice": ("mul", 0, "2"), "inv": ("div", 0, "1")}
    if name in rewritten:
        name, place, constant = rewritten[name]
        operands.insert(place, (constant, ATOM))
    if name == "neg":
        return f"-{_inside(operands[0], PRODUCT)}", PRODUCT
    if name == "if_else_zero":
        return f"where({operands[0][0]}, {operands[1][0]}, 0)", ATOM
    if name not in _INFIX:
        return f"{name}({', '.join(text for text, _ in operands)})", ATOM
    sign, level = _INFIX[name]
    left = _inside(operands[0], level + (level in (POWER, TEST)))
    regroups = name in ("add", "mul")
    right = _inside(operands[1], ATOM if operands[1][0].startswith("-") else level + (not regroups))
    return left + sign + right, level


class _Printer:
    """Prints expressions, and names their long repeated terms as it goes."""

    def __init__(self, roots: list[ca.SX], taken: set[str]) -> None:
        self.uses = Counter(node.dep(k).element_hash() for node in nodes(roots) for k in range(node.n_dep()))
        self.terms: dict[int, Term] = {}
        self.definitions: list[str] = []
        self.names = (name for k in range(1, 10**9) if (name := f"z{k}") not in taken)

    def __call__(self, expression: Any) -> str:
        if isinstance(expression, Learned):
            return f"(to be learned, with {expression.bases} bases)"
        expression = ca.SX(expression)
        for node in nodes([expression]):
            key = node.element_hash()
            if node.is_constant():
                self.terms[key] = f"{float(node):.6g}", ATOM if float(node) >= 0 else PRODUCT
            elif node.is_symbolic():
                self.terms[key] = node.name(), ATOM
            elif key not in self.terms:
                operands = [self.terms[node.dep(k).element_hash()] for k in range(node.n_dep())]
                term = _term(operation_name(node.op()), operands)
                if self.uses[key] > 1 and len(term[0]) > LONG_TERM:
                    name = next(self.names)
                    self.definitions.append(f"{name} = {term[0]}")
                    term = name, ATOM
                self.terms[key] = term
        return self.terms[expression.element_hash()][0]

    def quantity(self, value: Any) -> str:
        if isinstance(value, Unknown):
            return "unknown" + (f", prior {self.quantity(value.prior)}" if value.prior else "")
        if isinstance(value, Normal):
            return f"Normal({self(value.mean)}, {self(value.sd)})"
        return self(value)


def _details(part: Any, *more: str) -> str:
    lower, upper = getattr(part, "lower", -math.inf), getattr(part, "upper", math.inf)
    limits = [f">= {lower:g}" * (lower > -math.inf), f"<= {upper:g}" * (upper < math.inf)]
    return ", ".join(filter(None, [*more, *limits])) + f"  [{part.unit}]" * bool(part.unit)


def describe(parts: Declaration) -> str:
    """The whole model, one line for each thing declared."""
    roots = [state.equation for state in parts.states if isinstance(state.equation, ca.SX)]
    roots += [output.expression for output in parts.outputs if isinstance(output.expression, ca.SX)]
    show = _Printer(roots, {part.name for part in parts.variables})
    equations, outputs = [], []
    for state in parts.states:
        left = f"d{state.name}/dt" if parts.has_rates else f"{state.name}[k+1]"
        if state.equation is None:
            equations.append(f"{left} = (no equation yet)")
        else:
            equations.append(f"{left} = {show(state.equation)}    Q: {show.quantity(state.noise)}")
    for output in parts.outputs:
        tails = "" if output.noise is None else f", {output.noise.label}"
        outputs.append(f"{output.name} = {show(output.expression)}    R: {show.quantity(output.variance)}{tails}")
    sections = {
        "Equations": equations,
        "Measurements": outputs,
        "States": [f"{x.name}: {_details(x, 'initial ' + show.quantity(x.initial))}" for x in parts.states],
        "Parameters": [
            f"{x.name}: "
            + _details(
                x,
                f"{'fixed at' if x.fixed else 'guess'} {x.guess:g}",
                f"prior {show.quantity(x.prior)}" if x.prior else "",
                "per experiment" * x.per_experiment,
            )
            for x in parts.parameters
        ],
        "Inputs": [f"{x.name}: {_details(x, 'hold ' + x.hold)}" for x in parts.inputs],
    }
    equations += [f"where {line}" for line in show.definitions]
    clock = "continuous time" if parts.dt is None else f"discrete time, dt = {parts.dt:g}"
    clock += f", in {parts.time_unit}" * bool(parts.time_unit)
    clock += "; the rates are integrated over each step" * (parts.substeps is not None)
    lines = [f"Model {parts.name} ({clock})"]
    for title, body in sections.items():
        lines += [title, *(f"  {line}" for line in body)] if body else []
    return "\n".join(lines)
