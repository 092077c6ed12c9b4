"""Every active constraint of a Pyomo.DAE model, sorted by when it holds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from amle.errors import ModelError
from amle.interop.clock import Series
from amle.interop.elimination import Equation
from amle.interop.symbols import Reader, Symbols, param_value
from amle.symbolic.field import switches

ROUNDING = 1e-9  # relative, between two ways of working out one expression


@contextmanager
def within(what: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"Cannot convert {what}. {error}") from error.__cause__


class Constraints:
    """Equations that hold `always`, at the start (`initial`) or among constants (`static`); and `bounds`.

    `written` has every constraint's name and Pyomo expression, for the check of units.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.line = symbols, symbols.line
        self.always: list[Equation] = []
        self.later: set[str] = set()  # those of `always` that the model skips at the start
        self.initial: list[Equation] = []
        self.static: list[Equation] = []
        self.bounds: list[tuple[str, Series, float, float]] = []
        self.written: list[tuple[str, Any]] = []
        self.read = Reader(self.line, symbols.general, symbols.time)
        for component in self.line.block.component_objects(pyo.Constraint, active=True):
            for series in [] if component.is_reference() else self.line.all_series(component):
                members = {time: series.stored(time) for time in (self.line.times if series.varies else [None])}
                active = {time: x for time, x in members.items() if x is not None and x.active}
                if active:
                    with within(f"the constraint {self.line.name(series)}"):
                        self._add(series, active)

    def _add(self, series: Series, members: dict[Any, Any]) -> None:
        name, start = self.line.name(series), self.line.start
        if not series.varies or list(members) == [start] and not self._has_general_form(series):
            self._add_single(name, members[start if series.varies else None].expr)
            return
        general = self.line.general(series)
        missing = [time for time in list(self.line.times)[1:] if time not in members]
        # A rule may skip the last time, as forward differences need, without changing the equation.
        if _is_skipped(general) or any(x != self.line.times.last() or series.stored(x) is not None for x in missing):
            raise ModelError(
                "It holds at some times only. A constraint must hold at all times or at the first; "
                "deactivate it if it is no part of the dynamics."
            )
        if start not in members:
            self.later.add(name)
        for time, member in members.items():
            if self._same(general, member.expr, time):
                continue
            if time != start:
                raise ModelError(
                    f"At time {time:g} it is not what its rule gives at a general time. Write a switch with "
                    "Expr_if, and make what varies an input."
                )
            self.later.add(name)
            self._add_single(name, member.expr)
        self.written.append((name, general))
        self._file(name, general, self.read, self.always)

    def _has_general_form(self, series: Series) -> bool:
        """Whether a constraint that is active only at the start would be extended by a discretisation."""
        rule = series.component._rule
        if rule is None or rule.contains_indices():
            return False
        return not _is_skipped(self.line.general(series))

    def _add_single(self, name: str, relation: Any) -> None:
        times = set()

        def meaning(series: Series, time: Any) -> ca.SX:
            times.add(time)
            return self.symbols.current(series)

        read = Reader(self.line, meaning, self.symbols.time)
        for side in _sides(relation):
            read(side)
        if later := sorted(times - {None, self.line.start}):
            raise ModelError(
                f"It holds at time {later[0]:g} only, so it is neither a model equation nor an initial "
                "condition. Write it as a rule over time, or deactivate it."
            )
        self.written.append((name, relation))
        self._file(name, relation, read, self.initial if self.line.start in times else self.static)

    def _file(self, name: str, relation: Any, read: Reader, equations: list[Equation]) -> None:
        sides = [read(side) for side in _sides(relation)]
        if _is_equality(relation):
            equations.append(Equation(name, sides[0] - sides[1]))
            return
        for small, large in zip(sides, sides[1:]):
            bound = self._bound(large - small)
            if bound is None or equations is self.initial:
                raise ModelError(
                    "An inequality can be converted only if it is a plain bound on one state or one "
                    "parameter. Deactivate it, or add it to the model that amle.to_pyomo returns."
                )
            self.bounds.append((name, *bound))

    def _bound(self, room: ca.SX) -> tuple[Series, float, float] | None:
        """The bounds that `room >= 0` puts on one quantity, if that is all that it does."""
        used = self.symbols.used(room)
        if len(used) != 1 or len(ca.symvar(room)) != 1:
            return None
        symbol = self.symbols.of[used[0]]
        slope, offset = ca.densify(ca.jacobian(room, symbol)), ca.substitute(room, symbol, ca.SX(0))
        if not slope.is_constant() or slope.is_zero() or switches(room):
            return None
        limit = -float(offset) / float(slope)
        return (used[0], limit, math.inf) if float(slope) > 0 else (used[0], -math.inf, limit)

    def _same(self, general: Any, stored: Any, time: float) -> bool:
        """Whether the rule's general form is what the model holds at `time`."""
        if _is_equality(general) != _is_equality(stored):
            return False
        ours, theirs = _sides(general), _sides(stored)
        # Python turns `number == x` round.
        orders = [theirs, theirs[::-1]] if _is_equality(general) else [theirs]
        return any(same_at(self.symbols, time, ours, order) for order in orders)


def same_at(symbols: Symbols, time: float, general: list[Any], stored: list[Any]) -> bool:
    """Whether two lists of expressions agree at `time`, tried at arbitrary values of the quantities.

    This catches what a rule does with `t` that a Clock cannot see, and changes made to single members.
    """
    line, random = symbols.line, np.random.default_rng(0)
    drawn: dict[tuple[Series, Any], float] = {}

    def meaning(series: Series, when: Any) -> ca.SX:
        when = time if when is line.clock else when
        component = series.component
        if isinstance(component, pyo.Param) and not component.mutable:  # the stored form holds its number
            return ca.SX(param_value(series, when))
        if (series, when) not in drawn:
            number, member = symbols.number(series), series.stored(when)
            typical = (None if member is None else pyo.value(member, exception=False)) or 1.0
            drawn[series, when] = typical * random.uniform(0.9, 1.1) if number is None else number
        return ca.SX(drawn[series, when])

    read = Reader(line, meaning, ca.SX(time))
    first, second = ([float(read(x)) for x in form] for form in (general, stored))
    return len(first) == len(second) and np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


def _is_skipped(relation: Any) -> bool:
    return relation is pyo.Constraint.Skip or relation is pyo.Constraint.Feasible


def _is_equality(relation: Any) -> bool:
    return isinstance(relation, EqualityExpression) or isinstance(relation, tuple) and len(relation) == 2


def _sides(relation: Any) -> list[Any]:
    """The sides of an equation, or those of an inequality from the smallest up."""
    if not isinstance(relation, tuple | EqualityExpression | InequalityExpression | RangedExpression):
        raise ModelError("Its rule gives neither an equation nor an inequality.")
    sides = relation if isinstance(relation, tuple) else relation.args
    return [side for side in sides if side is not None]
