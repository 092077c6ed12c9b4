"""One expression for several experiments, whose own expressions differ only in their numbers.

Pyomo leaves out a factor of one and a term of zero, so `F * (0 - C)` and `F * (2 - C)` differ in form too. Those
are put back where the forms part.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import casadi as ca


class Number(NamedTuple):
    """A number that is written in an equation, with its value in each experiment."""

    values: tuple[float, ...]
    name: str = ""


class Operation(NamedTuple):
    code: int  # CasADi's
    operands: tuple["Form", ...]


Form: TypeAlias = Number | Operation | str  # text names a quantity

# The operand that makes an operation do nothing, and the places in which it does.
_NEUTRAL = {ca.OP_ADD: (0.0, (0, 1)), ca.OP_MUL: (1.0, (0, 1)), ca.OP_DIV: (1.0, (1,)), ca.OP_POW: (1.0, (1,))}


def form_of(expression: ca.SX, leaves: Mapping[int, Form]) -> Form:
    """`leaves` says what each symbol is, by its hash."""
    done = dict(leaves)

    def read(node: ca.SX) -> Form:
        key = node.element_hash()
        if key not in done:
            code = node.op()
            if code == ca.OP_CONST:
                done[key] = Number((float(node),))
            else:
                done[key] = _without_signs(code, [read(node.dep(k)) for k in range(node.n_dep())])
        return done[key]

    return read(expression)


def _without_signs(code: int, operands: list[Form]) -> Operation:
    """A minus sign may be a factor that happens to be -1 in this experiment."""
    if code not in (ca.OP_NEG, ca.OP_SUB):
        return Operation(code, tuple(operands))
    negative = Operation(ca.OP_MUL, (Number((-1.0,)), operands[-1]))
    return negative if code == ca.OP_NEG else Operation(ca.OP_ADD, (operands[0], negative))


def merged(earlier: Form, latest: Form, count: int) -> Form | None:
    """The form of `count` earlier experiments with that of one more, or None if they differ in structure."""
    done: dict[tuple[int, int], Form | None] = {}

    def merge(old: Form, new: Form) -> Form | None:
        key = id(old), id(new)
        if key not in done:
            done[key] = next(ways(old, new), None)
        return done[key]

    def ways(old: Form, new: Form) -> Iterator[Form]:
        if isinstance(old, Number) and isinstance(new, Number):
            yield Number(old.values + new.values, old.name)
        if isinstance(old, str) and old == new:
            yield old
        if isinstance(old, Operation) and isinstance(new, Operation) and old.code == new.code:
            operands = [form for pair in zip(old.operands, new.operands) if (form := merge(*pair)) is not None]
            if len(operands) == len(old.operands):
                yield Operation(old.code, tuple(operands))
        for code, place, number, rest, neutral in _optional_numbers(old):
            if (both := merge(rest, new)) is not None:
                yield _with_number(code, place, Number((*number.values, neutral), number.name), both)
        for code, place, number, rest, neutral in _optional_numbers(new):
            if (both := merge(old, rest)) is not None:
                yield _with_number(code, place, Number((neutral,) * count + number.values, number.name), both)

    return merge(earlier, latest)


def _optional_numbers(form: Form) -> Iterator[tuple[int, int, Number, Form, float]]:
    """Each operand of `form` that is a number, and that Pyomo would have left out had it been neutral."""
    if isinstance(form, Operation) and form.code in _NEUTRAL:
        neutral, places = _NEUTRAL[form.code]
        for place in places:
            if isinstance(number := form.operands[place], Number):
                yield form.code, place, number, form.operands[1 - place], neutral


def _with_number(code: int, place: int, number: Number, rest: Form) -> Operation:
    return Operation(code, (rest, number) if place else (number, rest))


def expression_of(form: Form, leaf: Callable[[Number | str], ca.SX]) -> ca.SX:
    done: dict[int, ca.SX] = {}

    def write(part: Form) -> ca.SX:
        if id(part) not in done:
            if isinstance(part, Operation):
                apply = ca.SX.binary if len(part.operands) == 2 else ca.SX.unary
                done[id(part)] = apply(part.code, *map(write, part.operands))
            else:
                done[id(part)] = leaf(part)
        return done[id(part)]

    return write(form)
