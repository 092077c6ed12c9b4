"""What each quantity of a Pyomo.DAE model stands for: a symbol, or a number that the model holds."""

from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from amle.errors import ModelError
from amle.interop import rules
from amle.interop.clock import DaeModel, Series
from amle.interop.profiles import Profile, known_value
from amle.interop.translation import Translator


class Reader(Translator):
    """Translates with `meaning(series, time)` for each quantity, and `now` for the clock."""

    def __init__(
        self,
        dae: DaeModel,
        meaning: Callable[[Series, Any], ca.SX],
        now: ca.SX,
        literal: Callable[[float], ca.SX] = ca.SX,
    ) -> None:
        super().__init__()
        self.literal = literal
        self.dae = dae
        self.meaning = meaning
        self.now = now
        self.rules: dict[Series, ca.SX] = {}  # the named Expressions met at the clock

    def number(self, value: float) -> ca.SX:
        return self.literal(value)

    def leaf(self, node: Any) -> ca.SX:
        if node is self.dae.clock:
            return self.now
        series, time = self.dae.locate(node)
        if series.component.ctype is pyo.Expression:
            if series not in self.rules:
                self.rules[series] = self(rules.general(self.dae, series))
            return self.rules[series]
        if not isinstance(series.component, pyo.Var | pyo.Param):
            raise ModelError(f"{series.component.name} is not a Var, a Param or an Expression.")
        return self.meaning(series, time)


class Symbols:
    """`listed` are the parameters and the inputs. `of` has a symbol for each quantity that is not one number.

    `estimated_starts` are the states whose initial value is a parameter, though the model may have fixed it.
    """

    def __init__(self, dae: DaeModel, listed: Iterable[Series], estimated_starts: Iterable[Series] = ()) -> None:
        self.dae = dae
        self.listed = set(listed)
        self.estimated_starts = list(estimated_starts)
        self.time = ca.SX.sym("t")
        self.of: dict[Series, ca.SX] = {}
        self.at_start: dict[Series, ca.SX] = {}  # for C[0] in an equation that holds at all times
        self._known: dict[Series, float | Profile | None] = {}

    def symbol(self, series: Series) -> ca.SX:
        if series not in self.of:
            self.of[series] = ca.SX.sym(self.dae.name(series))
        return self.of[series]

    def start_symbol(self, series: Series) -> ca.SX:
        return self.at_start.setdefault(series, ca.SX.sym(f"{self.dae.name(series)} at the start"))

    def literal(self, value: float, name: str = "") -> ca.SX:
        """A number that is written in an equation. It is known by `name` if it turns out to be an input."""
        return ca.SX(value)

    def in_numbers(self, expression: ca.SX) -> ca.SX:
        """`expression` with a number for all that is known and constant."""
        return expression

    def known(self, series: Series) -> float | Profile | None:
        """The value or the profile that the model holds for a quantity, unless that is listed."""
        if series not in self._known:
            self._known[series] = None if series in self.listed else known_value(self.dae, series)
        return self._known[series]

    def current(self, series: Series) -> ca.SX:
        """The quantity's number if it has one, and otherwise its symbol."""
        known = self.known(series)
        return ca.SX(known) if isinstance(known, float) else self.symbol(series)

    def at(self, series: Series, time: Any) -> ca.SX:
        """As `current`, but a profile has its value at this one time."""
        known = self.known(series)
        if known is None or not series.varies:
            return self.current(series)
        return self.literal(known.at(time) if isinstance(known, Profile) else known)

    def general(self, series: Series, time: Any) -> ca.SX:
        """The meaning of a quantity in an equation that holds at all times."""
        if time is None or time is self.dae.clock:
            return self.current(series)
        if self.known(series) is not None:
            return self.at(series, time)
        if time != self.dae.start:
            raise ModelError(
                f"It uses {self.dae.name(series)} at time {time:g}, but only the current time and the "
                "first can be converted."
            )
        return self.start_symbol(series)

    def used(self, expression: ca.SX) -> list[Series]:
        """The quantities whose symbols are in an expression."""
        hashes = {symbol.element_hash() for symbol in ca.symvar(expression)}
        return [series for series, symbol in self.of.items() if symbol.element_hash() in hashes]
