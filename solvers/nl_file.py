"""A Pyomo model as AMPL's .nl file, from which an ipopt executable reads it.

Pyomo's own writer goes through every expression each time, which takes twice as long as IPOPT's solve. A fit solves
one model many times with other numbers, so `Template` keeps the text, with a blank for each number that may change.
The format is that of D. M. Gay, "Writing .nl Files" (2005): an operator's code, and then its operands, a line each.
"""

import math
import re
from collections import Counter
from itertools import accumulate
from typing import Any, NamedTuple, TextIO

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.repn.plugins.nl_writer import NLWriter

FUNCTIONS = {
    **{"floor": 13, "ceil": 14, "abs": 15, "tanh": 37, "tan": 38, "sqrt": 39, "sinh": 40, "sin": 41, "log": 43},
    **{"exp": 44, "cosh": 45, "cos": 46, "atanh": 47, "atan": 49, "asinh": 50, "asin": 51, "acosh": 52, "acos": 53},
}
OPERATORS = {"prod": 2, "mon": 2, "div": 3, "pow": 5, "neg": 16, "Expr_if": 35, **FUNCTIONS}  # by Pyomo's names


class Written(NamedTuple):
    """What a file holds, in its order. The file has each variable and each constraint times its factor."""

    variables: list[Any]
    constraints: list[Any]
    variable_factors: list[float]
    constraint_factors: list[float]  # relative to that of the objective


def write_once(block: Any, stream: TextIO) -> Written:
    """Any model, by Pyomo's writer."""
    info = NLWriter().write(block, stream, scale_model=True, linear_presolve=False)
    if not info.scaling:
        return Written(info.variables, info.constraints, [1.0] * len(info.variables), [1.0] * len(info.constraints))
    factors = [factor / info.scaling.objectives[0] for factor in info.scaling.constraints]
    return Written(info.variables, info.constraints, info.scaling.variables, factors)


class Template:
    """The file of a `Program`, whose constraints are equations. Which variables are fixed must not change."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._rows = list(model.component_data_objects(pyo.Constraint, active=True))
        self._variables: list[Any] = []
        self._constants: list[Any] = []  # expressions of mutable Params and fixed variables
        self._done: dict[int, tuple[Any, str]] = {}  # holds the node too, so that its id stays its own
        self._bodies = [self._text(row.body) for row in self._rows]
        self._objective = self._text(model.objective.expr)
        self._done.clear()
        in_rows = [_places_in(body) for body in self._bodies]
        in_objective = _places_in(self._objective)
        self._header = _sizes(len(self._variables), in_rows, in_objective)
        self._footer = _sparsity(len(self._variables), in_rows, in_objective)

    def write(self, stream: TextIO) -> Written:
        """With the numbers that the model holds now."""
        scaling = self.model.scaling_factor
        variable_factors = [float(scaling.get(variable, 1)) for variable in self._variables]
        row_factors = [float(scaling.get(row, 1)) for row in self._rows]
        blanks = {
            "v": [f"o2\nn{1 / factor}\nv{k}\n" for k, factor in enumerate(variable_factors)],
            "n": [f"n{_number(constant)}\n" for constant in self._constants],
        }
        stream.write(self._header)
        for k, (body, factor) in enumerate(zip(self._bodies, row_factors)):
            stream.write(f"C{k}\no2\nn{factor}\n{body.format_map(blanks)}")
        stream.write(f"O0 0\n{self._objective.format_map(blanks)}")
        scaled = list(zip(self._variables, variable_factors))
        stream.write(f"x{len(scaled)}\n")
        stream.writelines(f"{k} {variable.value * factor}\n" for k, (variable, factor) in enumerate(scaled))
        stream.write("r\n")
        stream.writelines(f"4 {row.ub * factor}\n" for row, factor in zip(self._rows, row_factors))
        stream.write("b\n")
        stream.writelines(_bounds(variable, factor) for variable, factor in scaled)
        stream.write(self._footer)
        return Written(self._variables, self._rows, variable_factors, row_factors)

    def _text(self, node: Any) -> str:
        return self._unless_constant(node) or self._constant(node)

    def _constant(self, node: Any) -> str:
        """It is written as one number, since AMPL's library would differentiate even sqrt(0)."""
        if type(node) in nodes.native_numeric_types:
            return f"n{float(node)}\n"
        self._constants.append(node)
        return f"{{n[{len(self._constants) - 1}]}}"

    def _unless_constant(self, node: Any) -> str:
        if type(node) in nodes.native_numeric_types:
            return ""
        if id(node) not in self._done:
            self._done[id(node)] = node, self._operation(node) if node.is_expression_type() else self._leaf(node)
        return self._done[id(node)][1]

    def _leaf(self, node: Any) -> str:
        if node.is_fixed():
            return ""
        self._variables.append(node)
        return f"{{v[{len(self._variables) - 1}]}}"

    def _operation(self, node: Any) -> str:
        if node.is_named_expression_type():
            return self._unless_constant(node.expr)
        operands = node.args
        texts = list(map(self._unless_constant, operands))
        if not any(texts) and not isinstance(node, nodes.RelationalExpression):  # a test cannot be written as a number
            return ""
        return _code(node, len(texts)) + "".join([text or self._constant(x) for text, x in zip(texts, operands)])


def _places_in(text: str) -> list[int]:
    """Those of an expression's free variables."""
    return sorted(map(int, set(re.findall(r"v\[(\d+)", text))))


def _sizes(n: int, in_rows: list[list[int]], in_objective: list[int]) -> str:
    """All is declared nonlinear. AMPL's library finds the linear terms by itself."""
    m = len(in_rows)
    return (
        f"g3 1 1 0\n{n} {m} 1 0 {m}\n{m} 1\n0 0\n{n} {n} {n}\n0 0 0 1\n0 0 0 0 0\n"
        f"{sum(map(len, in_rows))} {len(in_objective)}\n0 0\n0 0 0 0 0\n"
    )


def _sparsity(n: int, in_rows: list[list[int]], in_objective: list[int]) -> str:
    """Where each column of the Jacobian ends, and then the variables of each constraint and of the objective."""
    counts = Counter(k for places in in_rows for k in places)
    lines = [f"k{n - 1}", *map(str, accumulate(counts[k] for k in range(n - 1)))]
    labelled = {f"J{row}": places for row, places in enumerate(in_rows)} | {"G0": in_objective}
    for label, places in labelled.items():
        if places:
            lines += [f"{label} {len(places)}", *(f"{k} 0" for k in places)]
    return "\n".join([*lines, ""])


def _code(node: Any, count: int) -> str:
    """The lines that come before an operation's `count` operands."""
    if isinstance(node, nodes.SumExpression):
        return {1: "", 2: "o0\n"}.get(count, f"o54\n{count}\n")
    if isinstance(node, nodes.EqualityExpression):
        return "o24\n"
    if isinstance(node, nodes.InequalityExpression):
        return "o22\n" if node.strict else "o23\n"
    return f"o{OPERATORS[node.getname()]}\n"


def _number(constant: Any) -> float:
    """NaN where it is undefined, which does no harm in a branch that is not taken."""
    try:
        return float(constant())
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _bounds(variable: Any, factor: float) -> str:
    lower, upper = variable.bounds
    if lower is None:
        return "3\n" if upper is None else f"1 {upper * factor}\n"
    return f"2 {lower * factor}\n" if upper is None else f"0 {lower * factor} {upper * factor}\n"
