"""Where rate laws stop being defined, and what a chemist means by them there."""

import casadi as ca

from amle.symbolic.graphs import column, nodes, rewritten, under

POWERS = (ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT)


def fractional_powers(expressions: ca.SX, states: ca.SX) -> list[ca.SX]:
    """The roots and powers that have no value once what they are of, which holds a state, falls below zero."""
    order = nodes(expressions.nonzeros())
    has_state = under(order, states)
    return [node for node in order if _may_be_fractional(node) and node.dep(0).element_hash() in has_state]


def _may_be_fractional(node: ca.SX) -> bool:
    if node.op() not in POWERS or node.dep(0).op() in (ca.OP_SQ, ca.OP_EXP, ca.OP_FABS):
        return False
    if node.op() == ca.OP_SQRT or not node.dep(1).is_constant():
        return True
    exponent = float(node.dep(1))
    return exponent > 0 and not exponent.is_integer()


def with_depletion(expressions: ca.SX, states: ca.SX) -> ca.SX:
    """The expressions, with each of `fractional_powers` zero once its base is: the reactant has run out."""
    powers = {node.element_hash() for node in fractional_powers(expressions, states)}
    if not powers:
        return expressions

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        return _depleting_power(*operands) if node.element_hash() in powers else None

    return rewritten(expressions, rule)


def _depleting_power(base: ca.SX, exponent: ca.SX | None = None) -> ca.SX:
    is_known = exponent is None or exponent.is_constant()
    is_spent = base <= 0 if exponent is None or is_known else ca.logic_and(base <= 0, exponent >= 0)
    # The branch that is not taken must be finite too, or its NaN would leak into the derivatives.
    safe_base = ca.if_else(is_spent, 1, base)
    power = ca.sqrt(safe_base) if exponent is None else safe_base**exponent
    if is_known:
        return ca.if_else(is_spent, 0, power)
    # A parameter may hold a whole number, and such a power of a negative base is ordinary arithmetic.
    whole = ca.floor(exponent)
    return ca.if_else(is_spent, ca.if_else(exponent == whole, base**whole, 0), power)


def saturations(expressions: ca.SX, states: ca.SX, parameters: ca.SX) -> list[ca.SX]:
    """Denominators such as K + S: sums that hold a state, and are positive while states and parameters are.

    Those that hold anything else, such as an input within an exponential, are left out.
    """
    order = nodes(expressions.nonzeros())
    has_state = under(order, states)
    positive = {symbol.element_hash() for symbol in ca.vertcat(states, parameters).nonzeros()}
    others = [symbol for symbol in ca.symvar(expressions) if symbol.element_hash() not in positive]
    has_other = under(order, column(others))
    found = {}
    for node in order:
        if _is_positive(node, positive):
            positive.add(node.element_hash())
        for factor in _denominator_factors(node):
            key = factor.element_hash()
            if factor.op() == ca.OP_ADD and key in positive and key in has_state and key not in has_other:
                found[key] = factor
    return list(found.values())


def _is_positive(node: ca.SX, positive: set[int]) -> bool:
    """Whether a node cannot be negative, given the hashes of those before it that cannot."""
    if node.op() in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_TWICE):
        return all(node.dep(k).element_hash() in positive for k in range(node.n_dep()))
    return node.op() in (ca.OP_SQ, ca.OP_EXP) or (node.is_constant() and float(node) > 0)


def _denominator_factors(node: ca.SX) -> list[ca.SX]:
    """The factors that a node divides by; none if it is not a division."""
    if node.op() not in (ca.OP_DIV, ca.OP_INV):
        return []
    factors = []
    waiting = [node.dep(node.n_dep() - 1)]
    while waiting:
        factor = waiting.pop()
        if factor.op() in (ca.OP_MUL, ca.OP_SQ):
            waiting += [factor.dep(k) for k in range(factor.n_dep())]
        else:
            factors.append(factor)
    return factors
