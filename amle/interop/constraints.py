"""Every active constraint of a Pyomo.DAE model, sorted by when it holds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from amle.errors import ModelError
from amle.interop.clock import Series, has_rule
from amle.interop.elimination import Equation
from amle.interop.symbols import Reader, Symbols, param_value
from amle.symbolic.graphs import switches

ROUNDING = 1e-9  # relative, between two ways of working out one expression


@contextmanager
def within(what: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"Cannot convert {what}. {error}") from error.__cause__


class Bound(NamedTuple):
    """The limits that an inequality puts on one quantity."""

    constraint: str
    series: Series
    lower: float
    upper: float


class Constraints:
    """Equations that hold `always`, at the start (`initial`) or among constants (`static`); and `bounds`.

    `written` has every constraint's name and Pyomo expression, for the check of units.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.dae = symbols.dae
        self.always: list[Equation] = []
        self.skipped_at_start: set[str] = set()  # names from `always`
        self.initial: list[Equation] = []
        self.static: list[Equation] = []
        self.bounds: list[Bound] = []
        self.written: list[tuple[str, Any]] = []
        self.read = Reader(self.dae, symbols.general, symbols.time)
        for component in self.dae.block.component_objects(pyo.Constraint, active=True):
            if component.is_reference():  # it is met again under its own name
                continue
            for series in self.dae.all_series(component):
                with within(f"the constraint {self.dae.name(series)}"):
                    self._add(series)

    def _add(self, series: Series) -> None:
        times = self.dae.times if series.varies else [None]
        stored = {time: series.stored(time) for time in times}
        members = {time: member for time, member in stored.items() if member is not None and member.active}
        if not members:
            return
        if not series.varies:
            self._add_single(self.dae.name(series), members[None].expr)
        elif list(members) == [self.dae.start] and not self._has_general_form(series):
            self._add_single(self.dae.name(series), members[self.dae.start].expr)
        else:
            self._add_general(series, members)

    def _add_general(self, series: Series, members: dict[Any, Any]) -> None:
        """Add a constraint that holds at all times, once its active `members` are seen to follow its rule."""
        name = self.dae.name(series)
        general = self.dae.general(series)
        if _is_skipped(general) or self._has_gaps(series, members):
            raise ModelError(
                "It holds at some times only. A constraint must hold at all times or at the first; "
                "deactivate it if it is no part of the dynamics."
            )
        if self.dae.start not in members:
            self.skipped_at_start.add(name)
        for time, member in members.items():
            if self._same(general, member.expr, time):
                continue
            if time != self.dae.start:
                raise ModelError(
                    f"At time {time:g} it is not what its rule gives at a general time. Write a switch with "
                    "Expr_if, and make what varies an input."
                )
            # Its first member is an initial condition instead.
            self.skipped_at_start.add(name)
            self._add_single(name, member.expr)
        self._file(name, general, self.read, self.always)

    def _has_gaps(self, series: Series, members: dict[Any, Any]) -> bool:
        """Whether a constraint is missing or deactivated at some time after the start."""
        missing = {time for time in self.dae.later_times if time not in members}
        last = self.dae.times.last()
        # A rule may skip the last time, as forward differences need, without changing the equation.
        if series.stored(last) is None:
            missing.discard(last)
        return bool(missing)

    def _has_general_form(self, series: Series) -> bool:
        """Whether a constraint that is active only at the start would be extended by a discretisation."""
        return has_rule(series.component) and not _is_skipped(self.dae.general(series))

    def _add_single(self, name: str, relation: Any) -> None:
        """Add an initial condition or a relation among constants; the times that it mentions tell which."""
        times = set()

        def meaning(series: Series, time: Any) -> ca.SX:
            times.add(time)
            return self.symbols.current(series)

        read = Reader(self.dae, meaning, self.symbols.time)
        for side in _sides(relation):
            read(side)
        if later := sorted(times - {None, self.dae.start}):
            raise ModelError(
                f"It holds at time {later[0]:g} only, so it is neither a model equation nor an initial "
                "condition. Write it as a rule over time, or deactivate it."
            )
        self._file(name, relation, read, self.initial if self.dae.start in times else self.static)

    def _file(self, name: str, relation: Any, read: Reader, equations: list[Equation]) -> None:
        """Put an equation in `equations`, or an inequality in `bounds`."""
        self.written.append((name, relation))
        sides = [read(side) for side in _sides(relation)]
        if _is_equality(relation):
            equations.append(Equation(name, sides[0] - sides[1]))
            return
        for small, large in pairwise(sides):
            bound = self._bound(name, large - small)
            if bound is None or equations is self.initial:
                raise ModelError(
                    "An inequality can be converted only if it is a plain bound on one state or one "
                    "parameter. Deactivate it, or add it to the model that amle.to_pyomo returns."
                )
            self.bounds.append(bound)

    def _bound(self, name: str, slack: ca.SX) -> Bound | None:
        """The bound that `slack >= 0` puts on one quantity, if that is all that it does."""
        used = self.symbols.used(slack)
        if len(used) != 1 or len(ca.symvar(slack)) != 1:
            return None
        series = used[0]
        symbol = self.symbols.of[series]
        slope = ca.densify(ca.jacobian(slack, symbol))
        if not slope.is_constant() or slope.is_zero() or switches(slack):
            return None
        offset = ca.substitute(slack, symbol, ca.SX(0))
        limit = -float(offset) / float(slope)
        if float(slope) > 0:
            return Bound(name, series, limit, math.inf)
        return Bound(name, series, -math.inf, limit)

    def _same(self, general: Any, stored: Any, time: float) -> bool:
        """Whether the rule's general form is what the model holds at `time`."""
        if _is_equality(general) != _is_equality(stored):
            return False
        general_sides = _sides(general)
        stored_sides = _sides(stored)
        if same_at(self.symbols, time, general_sides, stored_sides):
            return True
        # Python turns `number == x` round.
        return _is_equality(general) and same_at(self.symbols, time, general_sides, stored_sides[::-1])


def same_at(symbols: Symbols, time: float, general: list[Any], stored: list[Any]) -> bool:
    """Whether two lists of expressions agree at `time`, tried at arbitrary values of the quantities.

    This catches what a rule does with `t` that a Clock cannot see, and changes made to single members.
    """
    rng = np.random.default_rng(0)
    trial_values: dict[tuple[Series, Any], float] = {}

    def meaning(series: Series, when: Any) -> ca.SX:
        if when is symbols.dae.clock:
            when = time
        component = series.component
        if isinstance(component, pyo.Param) and not component.mutable:  # the stored form holds its number
            return ca.SX(param_value(series, when))
        if (series, when) not in trial_values:
            value = symbols.number(series)
            if value is None:
                # Near the model's own value, logarithms and roots are likely to be defined.
                value = _typical_value(series, when) * rng.uniform(0.9, 1.1)
            trial_values[series, when] = value
        return ca.SX(trial_values[series, when])

    read = Reader(symbols.dae, meaning, ca.SX(time))
    general_values = [float(read(expression)) for expression in general]
    stored_values = [float(read(expression)) for expression in stored]
    if len(general_values) != len(stored_values):
        return False
    return np.allclose(general_values, stored_values, rtol=ROUNDING, atol=0, equal_nan=True)


def _typical_value(series: Series, time: Any) -> float:
    """The member's value; or 1 if it has none or is zero, which would hide the factors beside it."""
    member = series.stored(time)
    if member is None:
        return 1.0
    return pyo.value(member, exception=False) or 1.0


def _is_skipped(relation: Any) -> bool:
    return relation is pyo.Constraint.Skip or relation is pyo.Constraint.Feasible


def _is_equality(relation: Any) -> bool:
    return isinstance(relation, EqualityExpression) or (isinstance(relation, tuple) and len(relation) == 2)


def _sides(relation: Any) -> list[Any]:
    """The sides of an equation, or those of an inequality from the smallest up."""
    if not isinstance(relation, tuple | EqualityExpression | InequalityExpression | RangedExpression):
        raise ModelError("Its rule gives neither an equation nor an inequality.")
    sides = relation if isinstance(relation, tuple) else relation.args
    return [side for side in sides if side is not None]
