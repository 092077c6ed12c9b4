"""A model's CasADi expressions as Pyomo expressions, at one point after another."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import Expr_ifExpression

from amle.errors import ModelError
from amle.interop.translation import SAME_NAME
from amle.symbolic.field import Field
from amle.symbolic.graphs import nodes, switches
from amle.symbolic.tape import operation_name

# Pyomo writes a repeated term out in full at each use, which grows without limit through Runge-Kutta steps.
# A repeated term of more operations than this therefore becomes a variable of its own.
LONGEST_REPEAT = 300


def _is_number(x: Any) -> bool:
    return isinstance(x, float | int)


def _is(x: Any, number: float) -> bool:
    return _is_number(x) and x == number


def _choose(test: Any, first: Any, second: Any) -> Any:
    """`first` where `test` is not zero, and `second` elsewhere."""
    if _is_number(test):
        return first if test else second
    # CasADi's comparisons are numbers, written here as Expr_if(condition, 1, 0). Their condition can be used itself.
    if isinstance(test, Expr_ifExpression) and all(map(_is_number, test.args[1:])):
        condition, if_true, if_false = test.args
        return pyo.Expr_if(condition, _choose(if_true, first, second), _choose(if_false, first, second))
    return pyo.Expr_if(test == 0, second, first)


def _divide(a: Any, b: Any) -> Any:
    if _is(b, 0):  # Pyomo would raise, though this may be in a branch that is never taken
        return math.nan
    return 0.0 if _is(a, 0) else a / b


def _sign(a: Any) -> Any:
    return pyo.Expr_if(a > 0, 1.0, pyo.Expr_if(a < 0, -1.0, 0.0))


def _atan2(y: Any, x: Any) -> Any:
    """Pyomo has no atan2, so this is the half-angle formula."""
    return 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + x))


_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(pyo, name) for name in SAME_NAME.split()},
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "assign": operator.pos,
    "fabs": abs,
    # Zero absorbs its partner, as in the derivatives of a tape.
    "mul": lambda a, b: 0.0 if _is(a, 0) or _is(b, 0) else a * b,
    "div": _divide,
    "pow": lambda a, b: 0.0 if _is(a, 0) else a**b,
    "constpow": operator.pow,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "log1p": lambda a: pyo.log(1 + a),
    "expm1": lambda a: pyo.exp(a) - 1,
    "hypot": lambda a, b: pyo.sqrt(a**2 + b**2),
    "atan2": _atan2,
    "fmin": lambda a, b: pyo.Expr_if(a <= b, a, b),
    "fmax": lambda a, b: pyo.Expr_if(a >= b, a, b),
    "lt": lambda a, b: pyo.Expr_if(a < b, 1.0, 0.0),
    "le": lambda a, b: pyo.Expr_if(a <= b, 1.0, 0.0),
    "eq": lambda a, b: pyo.Expr_if(a == b, 1.0, 0.0),
    "ne": lambda a, b: pyo.Expr_if(a == b, 0.0, 1.0),
    "not": lambda a: _choose(a, 0.0, 1.0),
    "and": lambda a, b: _choose(a, _choose(b, 1.0, 0.0), 0.0),
    "or": lambda a, b: _choose(a, 1.0, _choose(b, 1.0, 0.0)),
    "if_else_zero": lambda a, b: _choose(a, b, 0.0),
    "sign": _sign,
    "copysign": lambda a, b: pyo.Expr_if(b >= 0, abs(a), -abs(a)),
    "fmod": lambda a, b: a - b * _sign(a / b) * pyo.floor(abs(a / b)),
}


def _rule(node: ca.SX) -> Callable[..., Any]:
    name = operation_name(node.op())
    if name not in _RULES:
        return lambda *_: _refuse(name)  # only if it is ever applied to more than numbers
    rule = _RULES[name]
    positive = name != "constpow" or float(node.dep(1)) > 0
    if name in ("sqrt", "pow", "constpow") and positive and switches(node.dep(0)):
        # A root that fmax holds at zero has no slope there, though the chain rule gives 0 * inf.
        return lambda a, *b: rule(a, *b) if _is_number(a) else pyo.Expr_if(a == 0, 0.0, rule(a, *b))
    return rule


def _refuse(name: str) -> None:
    raise ModelError(f"Pyomo has no {name} function. Write the model without it, or use solver='ipopt'.")


class _Step(NamedTuple):
    operation: int  # CasADi's code
    rule: Callable[..., Any]
    operands: list[int]  # places in the list of terms
    lifted: bool  # whether the result becomes a variable of its own


class Writer:
    """Writes some elements of a field. `lift` turns a long term into a variable that equals it.

    The terms are numbered: the point, the parameters, the variables of the field's roots, the constants, and then the
    result of each step in turn.
    """

    def __init__(self, field: Field, elements: Sequence[int], lift: Callable[[Any], Any]) -> None:
        roots = [ca.densify(field.expressions[i]) for i in elements]
        given = ca.vertcat(field.point, field.theta, field.roots.symbols).nonzeros()
        order = nodes(roots)
        constants = [node for node in order if node.is_constant()]
        operations = [node for node in order if node.n_dep()]
        place = {node.element_hash(): k for k, node in enumerate([*given, *constants, *operations])}
        operands_of = [[place[x.dep(k).element_hash()] for k in range(x.n_dep())] for x in operations]
        uses = Counter(k for operands in operands_of for k in operands)
        sizes = [1] * (len(given) + len(constants))  # of each term, when it is written out in full
        self._steps = []
        for node, operands in zip(operations, operands_of):
            size = 1 + sum(sizes[k] for k in operands)
            lifted = size > LONGEST_REPEAT and uses[place[node.element_hash()]] > 1
            sizes.append(1 if lifted else size)
            self._steps.append(_Step(node.op(), _rule(node), operands, lifted))
        self._constants = [float(node) for node in constants]
        self._lift = lift
        self._roots = [place[root.element_hash()] for root in roots]

    def __call__(self, point: Sequence[Any], theta: Sequence[Any], roots: Sequence[Any] = ()) -> list[Any]:
        """The elements at [states, inputs, time], `theta` and `roots`, which are floats or Pyomo expressions."""
        terms = [*point, *theta, *roots, *self._constants]
        for step in self._steps:
            operands = [terms[k] for k in step.operands]
            if all(map(_is_number, operands)):
                # CasADi works the number out, since it gives NaN or infinity where Python would raise.
                apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
                term = float(apply(step.operation, *map(ca.SX, operands)))
            else:
                term = step.rule(*operands)
            if step.lifted and not _is_number(term):
                term = self._lift(term)
            terms.append(term)
        return [terms[k] for k in self._roots]
