"""A Pyomo.DAE model reduced to ordinary differential equations, with everything else solved for."""

from collections import Counter
from collections.abc import Sequence

import casadi as ca

from amle.errors import ModelError
from amle.interop.clock import Series
from amle.interop.constraints import Constraints
from amle.interop.elimination import Equation, Solved
from amle.interop.symbols import Symbols


class Reduction:
    """`rates` has each state's derivative, and `initials` the initial values that the model states."""

    def __init__(self, symbols: Symbols, constraints: Constraints, derivatives: dict[Series, Series]) -> None:
        self.symbols, self.name = symbols, symbols.line.name
        in_use = {series for equation in constraints.always for series in symbols.used(equation.residual)}
        for rate, state in reversed(derivatives.items()):  # a derivative that is a state is in use too
            if rate in in_use:
                in_use.add(state)
        self.derivative = {
            state: rate
            for rate, state in derivatives.items()
            if rate in in_use or rate in symbols.listed or symbols.number(rate) is not None
        }
        self._check_states()
        self._solved, self._starts = Solved(), Solved()
        unknowns = [series for series in symbols.of if not self._is_given(series)]
        for equations, varies in ((constraints.static, False), (constraints.always, True)):
            own = [series for series in unknowns if series.varies == varies]
            self._refuse(self._solved.eliminate(equations, [symbols.of[x] for x in own]), self._solved, unknowns)
        self.eliminated = [series for series in unknowns if symbols.of[series] in self._solved]
        self._check_not_fixed()
        self.initials = self._initials(constraints)
        self.rates = {state: self.resolved(symbols.current(rate)) for state, rate in self.derivative.items()}

    def resolved(self, expression: ca.SX) -> ca.SX:
        """`expression` in states, parameters, inputs and time alone."""
        expression = self._determined(self._solved(expression))
        for series, symbol in self.symbols.at_start.items():
            if not any(ca.is_equal(symbol, used) for used in ca.symvar(expression)):
                continue
            start = self.initials.get(series)
            if start is None or any(used.varies for used in self.symbols.used(start)):
                raise ModelError(
                    f"An equation uses {self.name(series)} at the first time, where its value is not stated. "
                    "Use a Param for that value, both there and in the initial condition."
                )
            expression = ca.substitute(expression, symbol, start)
        return expression

    def _is_given(self, series: Series) -> bool:
        return series in self.symbols.listed or series in self.derivative

    def _determined(self, expression: ca.SX) -> ca.SX:
        if loose := [series for series in self.symbols.used(expression) if not self._is_given(series)]:
            raise ModelError(
                f"Nothing determines {self._names(loose)}. Give it an equation, fix it, or list it in "
                "parameters= or inputs=."
            )
        return expression

    def _names(self, many: Sequence[Series]) -> str:
        return ", ".join(map(self.name, many))

    def _check_states(self) -> None:
        if not self.derivative:
            raise ModelError("No active constraint over time holds a derivative, so the model has no state.")
        for state, rate in self.derivative.items():
            if state in self.symbols.listed:
                raise ModelError(
                    f"{self.name(state)} is a state, since {self.name(rate)} is used. Take it out "
                    "of parameters= and inputs=; an initial value that is not fixed is estimated anyway."
                )
            if later := self._fixed_times(state, 1):
                raise ModelError(
                    f"The state {self.name(state)} is fixed at time {later[0]:g}, but only an initial value "
                    "can be. Unfix it."
                )
            self.symbols.symbol(state)

    def _fixed_times(self, series: Series, first: int) -> list[float]:
        members = {time: series.stored(time) for time in list(self.symbols.line.times)[first:]}
        return [time for time, member in members.items() if member is not None and member.fixed]

    def _check_not_fixed(self) -> None:
        for series in self.eliminated:
            if later := self._fixed_times(series, 1):
                source = self._solved.sources[self.symbols.of[series].element_hash()]
                raise ModelError(
                    f"{self.name(series)} is fixed at time {later[0]:g}, but the constraint {source} "
                    "determines it too. Unfix it."
                )

    def _initials(self, constraints: Constraints) -> dict[Series, ca.SX]:
        """Solve the initial conditions, among which is any variable that is fixed at the first time."""
        symbols, start = self.symbols, self.symbols.line.start
        fixed = []
        for series in [*self.derivative, *self.eliminated]:
            if start in self._fixed_times(series, 0):
                value, name = series.stored(start).value, f"{self.name(series)}, fixed at time {start:g}"
                if value is None:
                    raise ModelError(f"{name}, has no value. Give it one, or unfix it.")
                fixed.append(Equation(name, symbols.of[series] - value))
        twins = [(symbol, symbols.current(series)) for series, symbol in symbols.at_start.items()]
        # A variable whose equation skips the first time is free there, and is often fixed just for tidiness.
        first, holding = Solved(), [x for x in constraints.always if x.name not in constraints.later]
        unreached = first.eliminate([*constraints.static, *holding], [symbols.of[x] for x in self.eliminated])
        entangled = {series for equation in unreached for series in symbols.used(equation.residual)}
        equations = []
        for name, residual in [*fixed, *constraints.initial]:
            residual = first(residual)
            if free := [series for series in symbols.used(residual) if series in self.eliminated]:
                if len(free) > 1 or free[0] in entangled:
                    raise ModelError(
                        f"The initial condition {name} is on {self._names(free)}, which no equation ties to "
                        "the states at the first time. State the initial values of the states themselves."
                    )
                entangled.add(free[0])
                continue
            for symbol, value in [*twins, (symbols.time, ca.SX(start))]:
                residual = ca.substitute(residual, symbol, value)
            equations.append(Equation(name, self._determined(residual)))
        states = list(self.derivative)
        left = self._starts.eliminate(equations, [symbols.of[state] for state in states])
        self._refuse([x for x in left if not self._starts(x.residual).is_zero()], self._starts, states)
        return {x: self._starts(symbols.of[x]) for x in states if symbols.of[x] in self._starts}

    def _refuse(self, left: list[Equation], solved: Solved, unknowns: list[Series]) -> None:
        """Say why these equations could not be used."""
        if not left:
            return
        of, used = self.symbols.of, self.symbols.used
        unsolved = [[x for x in used(each.residual) if x in unknowns and of[x] not in solved] for each in left]
        for equation, own in zip(left, unsolved):
            if not own:
                hashes = [symbol.element_hash() for symbol in ca.symvar(equation.residual)]
                rivals = ", ".join(dict.fromkeys(solved.sources[x] for x in hashes if x in solved.sources))
                raise ModelError(
                    f"The constraint {equation.name} is one too many: all that it holds is a state, a "
                    f"parameter, an input or fixed{f', or is determined by {rivals}' if rivals else ''}. "
                    "Deactivate a constraint, or write the state that it determines as an algebraic variable."
                )
        core = _core(unsolved)
        names = ", ".join(left[k].name for k in core or range(len(left)))
        sought = list(dict.fromkeys(x for k in core or range(len(left)) for x in unsolved[k]))
        if core:
            raise ModelError(
                f"{names} cannot be solved for {self._names(sought)} one variable after another, in closed "
                "form. Solve the implicit equations by hand, or make one of the variables a fast state."
            )
        if solved is self._starts:
            raise ModelError(
                f"The initial conditions in {names} tie {self._names(sought)} together without giving their "
                "values. State each one by itself, with a parameter for what is unknown."
            )
        raise ModelError(
            f"{names} cannot determine all of {self._names(sought)}. List those that are not computed in "
            "parameters= or inputs=, or fix them."
        )


def _core(unknowns: list[list[Series]]) -> list[int]:
    """The equations that remain when those which merely pass a result on are taken away, one by one."""
    kept = list(range(len(unknowns)))
    while True:
        counts = Counter(series for k in kept for series in unknowns[k])
        inner = [k for k in kept if len(unknowns[k]) == 1 or all(counts[x] > 1 for x in unknowns[k])]
        if len(inner) == len(kept):
            return kept if len(counts) <= len(kept) else []
        kept = inner
