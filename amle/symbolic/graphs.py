"""Walking and rewriting the graphs of CasADi's expressions."""

from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca


def column(items: Iterable[Any]) -> ca.SX:
    """Numbers and expressions stacked as one symbolic column, even if there are none."""
    return ca.vertcat(ca.SX(0, 1), *items)


def mentions(expression: ca.SX, symbol: ca.SX) -> bool:
    """Whether the symbol is written anywhere in the expression, even where it has no slope."""
    return any(ca.is_equal(symbol, used) for used in ca.symvar(expression))


def nodes(roots: list[ca.SX]) -> list[ca.SX]:
    """Every node under the scalar `roots`, once each, operands first."""
    order = []
    seen = set()
    # A stack stands in for recursion, since an expression may be deeper than Python's limit.
    stack = [(ca.SX(root), False) for root in reversed(roots)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            stack.append((node, True))
            stack.extend((node.dep(k), False) for k in reversed(range(node.n_dep())))
    return order


def under(order: list[ca.SX], symbols: ca.SX) -> set[int]:
    """The hashes of those nodes, listed operands first, in which one of `symbols` is written."""
    found = {symbol.element_hash() for symbol in symbols.nonzeros()}
    for node in order:
        if any(node.dep(k).element_hash() in found for k in range(node.n_dep())):
            found.add(node.element_hash())
    return found


def rewritten(expressions: ca.SX, rule: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """`rule` takes a node and its rewritten operands. It returns the node's replacement, or None to keep it."""
    roots = ca.densify(expressions).nonzeros()
    replaced: dict[int, ca.SX] = {}
    for node in nodes(roots):
        written = [node.dep(k) for k in range(node.n_dep())]
        operands = [replaced.get(operand.element_hash(), operand) for operand in written]
        new = rule(node, operands)
        if new is None and any(operand.element_hash() in replaced for operand in written):
            build = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            new = build(node.op(), *operands)
        if new is not None:
            replaced[node.element_hash()] = new
    return column(replaced.get(root.element_hash(), root) for root in roots) if replaced else expressions


def switches(expressions: ca.SX) -> list[ca.SX]:
    """Expressions at whose zeros `expressions` may jump or have a kink."""
    two_sided = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX)
    one_sided = (ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD)
    found = []
    for node in nodes(expressions.nonzeros()):
        if node.op() in two_sided:
            found.append(node.dep(0) - node.dep(1))
        elif node.op() in one_sided:
            found.append(node.dep(0))
    return found
