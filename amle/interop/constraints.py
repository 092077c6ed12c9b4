"""Every active constraint of a Pyomo.DAE model, sorted by when it holds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from amle.errors import ModelError
from amle.interop import rules, scheme
from amle.interop.agreement import Trial
from amle.interop.clock import Series, has_rule
from amle.interop.elimination import Equation
from amle.interop.symbols import Reader, Symbols
from amle.symbolic.graphs import switches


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
        self.start = symbols.literal(self.dae.start or 0.0)
        self.read = Reader(self.dae, symbols.general, symbols.time, symbols.literal)
        self.trial = Trial(self.dae)
        for series in scheme.continuous_constraints(self.dae, symbols.listed):
            with within(f"the constraint {self.dae.name(series)}"):
                self._add(series)

    def add_fixed_starts(self) -> None:
        """An initial condition for each variable that is fixed at the first time. It is done once all is read."""
        dae = self.dae
        symbols = self.symbols
        for rate in dae.state_of:
            if symbols.known(rate) is not None:  # a fixed derivative is a balance, though no equation mentions it
                symbols.symbol(rate)
        states = [state for rate, state in dae.state_of.items() if rate in symbols.of or rate in symbols.listed]
        conditions = []
        for series in dict.fromkeys([*states, *symbols.of]):
            is_sought = series not in symbols.listed and series not in symbols.estimated_starts
            if not (series.varies and is_sought and (series in states or symbols.known(series) is None)):
                continue
            if dae.is_fixed(member := series.stored(dae.start)):
                name = f"{dae.name(series)}, fixed at the first time"
                value = dae.value(member)
                if value is None:
                    raise ModelError(f"{name}, has no value. Give it one, or unfix it.")
                stated = symbols.literal(value, dae.start_name(series))
                conditions.append(Equation(name, symbols.symbol(series) - stated))
        self.initial[:0] = conditions

    def _add(self, series: Series) -> None:
        members = self.dae.active_members(series)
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
        general = rules.general(self.dae, series)
        if _is_skipped(general) or self._has_gaps(series, members):
            raise ModelError(
                "It holds at some times only. A constraint must hold at all times or at the first; "
                "deactivate it if it is no part of the dynamics."
            )
        if self.dae.start not in members:
            self.skipped_at_start.add(name)
        general, disagreeing = self._best_form(series, general, members)
        for time in disagreeing:
            # With so few members, a first one that differs may as well be the first entry of a table.
            if time != self.dae.start or not (self.dae.scheme or rules.takes_clock(self.dae, series)):
                raise ModelError(
                    f"At time {time:g} it is not what its rule gives at a general time. Write a switch with "
                    "Expr_if, and put what varies in a mutable Param over time."
                )
            # Its first member is an initial condition instead.
            self.skipped_at_start.add(name)
            self._add_single(name, members[time].expr)
        self._file(name, general, [self.read(side) for side in _sides(general)], self.always)

    def _best_form(self, series: Series, general: Any, members: dict[Any, Any]) -> tuple[Any, list[float]]:
        """The general form, and the times at which the members disagree with it.

        The members of a discretised model are the model. Its rule may no longer give them, as when it uses a
        variable that has changed since, or the model from which this one was cloned.
        """
        if not self.dae.scheme:
            return general, self._disagreeing(general, members)
        with suppress(ModelError):
            if set(disagreeing := self._disagreeing(general, members)) <= {self.dae.start}:
                return general, disagreeing
        as_stored = rules.as_stored(self.dae, series)
        return as_stored, self._disagreeing(as_stored, members)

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
        if self.dae.scheme or series.holder:
            return False
        return has_rule(series.component) and not _is_skipped(rules.general(self.dae, series))

    def _add_single(self, name: str, relation: Any) -> None:
        """Add an initial condition or a relation among constants; the times that it mentions tell which."""
        times = set()

        def meaning(series: Series, time: Any) -> ca.SX:
            if self.symbols.known(series) is None:
                times.add(time)
            return self.symbols.at(series, time)

        read = Reader(self.dae, meaning, self.symbols.time, self.symbols.literal)
        sides = [read(side) for side in _sides(relation)]
        if later := sorted(times - {None, self.dae.start}):
            raise ModelError(
                f"It holds at time {later[0]:g} only, so it is neither a model equation nor an initial "
                "condition. Write it as a rule over time, or deactivate it."
            )
        self._file(name, relation, sides, self.initial if times - {None} else self.static)

    def _file(self, name: str, relation: Any, sides: list[ca.SX], equations: list[Equation]) -> None:
        """Put an equation in `equations`, or an inequality in `bounds`."""
        self.written.append((name, relation))
        if _is_equality(relation):
            equations.append(Equation(name, sides[0] - sides[1]))
            return
        for small, large in pairwise(sides):
            bound = self._bound(name, self.symbols.in_numbers(large - small))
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

    def _disagreeing(self, general: Any, members: dict[Any, Any]) -> list[float]:
        """The times at which the model does not hold the rule's general form."""
        is_equality = _is_equality(general)
        relations = {time: member.expr for time, member in members.items()}
        stored = {time: _sides(each) if _is_equality(each) == is_equality else [] for time, each in relations.items()}
        # Python turns `number == x` round.
        return self.trial.disagreeing(_sides(general), stored, any_order=is_equality)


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
