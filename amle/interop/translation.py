"""Pyomo expressions as CasADi expressions."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, reduce
from numbers import Real
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr import native_numeric_types
from pyomo.dae import Integral

from amle.errors import ModelError

SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh ceil floor"
FUNCTIONS: dict[str, Callable[[ca.SX], ca.SX]] = {
    "abs": ca.fabs,
    "log10": lambda x: ca.log(x) / ca.log(10),
    **{name: getattr(ca, name) for name in SAME_NAME.split()},
}
OPERATORS: dict[type, Callable[..., ca.SX]] = {
    nodes.SumExpression: operator.add,
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.EqualityExpression: operator.eq,
    nodes.NotEqualExpression: operator.ne,
    nodes.numeric_expr.MinExpression: ca.fmin,
    nodes.numeric_expr.MaxExpression: ca.fmax,
}


class Translator(ABC):
    """Each node is translated once. A subclass says what the variables and Params stand for."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, ca.SX]] = {}  # holds the node too, so that its id stays its own

    @abstractmethod
    def leaf(self, node: Any) -> ca.SX:
        """A variable, a mutable Param, or a component at a placeholder index."""

    def number(self, value: float) -> ca.SX:
        return ca.SX(value)

    def named(self, node: Any) -> ca.SX:
        """A member of an Expression component."""
        if is_integral(node):  # before a discretisation, it is only the trapezoid between the ends
            raise ModelError(f"{node.name} is an integral. Write it as a state.")
        if node.expr is None:
            raise ModelError(f"The Expression {node.name} is empty. Give it a value.")
        return self(node.expr)

    def choice(self, test: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
        """An Expr_if."""
        return ca.if_else(test, first, second)

    def __call__(self, node: Any) -> ca.SX:
        # Equal numbers may share an id, but each stands for itself.
        if type(node) in native_numeric_types or type(node) is bool:
            return self.number(float(node))
        if id(node) not in self._done:
            self._done[id(node)] = node, self._translate(node)
        return self._done[id(node)][1]

    def _translate(self, node: Any) -> ca.SX:
        if isinstance(node, Real):
            return self.number(float(node))
        require_scalar(node)
        if combine := _operator_of(type(node)):  # type: ignore[arg-type]
            operands = [self(child) for child in node.args]
            return reduce(combine, operands) if operands else ca.SX(0)
        if isinstance(node, nodes.GetItemExpression | nodes.GetAttrExpression):
            return self.leaf(node)
        if not node.is_expression_type():
            return self.number(pyo.value(node)) if is_unit(node) or node.is_constant() else self.leaf(node)
        if node.is_named_expression_type():
            return self.named(node)
        return self._function_or_test(node)

    def _function_or_test(self, node: Any) -> ca.SX:
        if isinstance(node, nodes.NegationExpression):
            return -self(node.args[0])
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return FUNCTIONS[node.getname()](self(node.args[0]))
        if isinstance(node, nodes.Expr_ifExpression):
            return self.choice(*map(self, node.args))
        if isinstance(node, nodes.InequalityExpression | nodes.RangedExpression):
            sides = [self(child) for child in node.args]
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            tests = [a < b if is_strict else a <= b for a, b, is_strict in zip(sides, sides[1:], strict)]
            return reduce(ca.logic_and, tests)
        raise ModelError(
            f"amle cannot evaluate {node.getname()!r} ({type(node).__name__}). Write it with arithmetic, "
            "Pyomo's own functions and Expr_if."
        )


@cache
def _operator_of(kind: type) -> Callable[..., ca.SX] | None:
    """Pyomo has many subclasses of each kind of node, as for sums that are linear or hold no variable."""
    return next((combine for base, combine in OPERATORS.items() if issubclass(kind, base)), None)


def is_unit(node: Any) -> bool:
    """Whether this is one of Pyomo's units, which count as 1 in an expression."""
    return isinstance(node, _PyomoUnit)


def require_scalar(node: Any) -> None:
    if not hasattr(node, "is_expression_type") or (isinstance(node, pyo.Component) and node.is_indexed()):
        raise ModelError(f"{getattr(node, 'name', repr(node))} is not one number or one Pyomo expression.")


def is_integral(named: Any) -> bool:
    return isinstance(named.parent_component(), Integral)


def check_kinds(block: Any) -> None:
    """Refuse active components that restrict a model by other means than Constraints."""
    for component in block.component_objects(active=True):
        known = component.ctype in (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
        if isinstance(component, ActiveComponent) and not known:
            raise ModelError(
                f"amle cannot take the {component.ctype.__name__} {component.name}. Transform it into "
                "ordinary Constraints, or deactivate it."
            )
