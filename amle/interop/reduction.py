"""A Pyomo.DAE model reduced to its balances, with all else solved for that has a closed form."""

from collections import Counter
from collections.abc import Iterable, Sequence

import casadi as ca

from amle.errors import ModelError
from amle.interop.clock import Series
from amle.interop.constraints import Constraints
from amle.interop.elimination import Equation, Solved
from amle.interop.profiles import Profile
from amle.symbolic.graphs import mentions


class Reduction:
    """`rates` has each state's derivative, and `initials` the initial values that the model states.

    `eliminated` lists what was solved for: derivatives, algebraic variables, and constants that are computed.
    Those with no closed form are `implicit`, and are the roots of `residuals`. `free_starts` are the states whose
    initial value is a parameter, because the equations use it or the user asks for it.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self.symbols = constraints.symbols
        self.dae = constraints.dae
        self._solved = Solved()
        self._starts = Solved()
        self.derivative_of = self._find_states(self.dae.state_of)
        self._check_states()
        self.implicit: list[Series] = []
        self._loops: list[Equation] = []
        self.eliminated = self._eliminate()
        self._check_not_fixed()
        self._check_real()
        self.initials = self._solve_initial_conditions()
        self.free_starts = self._find_free_starts()
        self.initials |= {state: self.symbols.start_symbol(state) for state in self.free_starts}
        self.residuals = [self.resolved(equation.residual) for equation in self._loops]
        self.rates = {state: self.resolved(self.symbols.current(rate)) for state, rate in self.derivative_of.items()}

    def resolved(self, expression: ca.SX) -> ca.SX:
        """`expression` in states, implicit variables, parameters, inputs and time alone."""
        expression = self._solved(expression)
        self._check_determined(expression)
        for series, symbol in self.symbols.at_start.items():
            if not mentions(expression, symbol):
                continue
            start = self.initials.get(series)
            if start is None or any(used.varies for used in self.symbols.used(start)):
                raise ModelError(
                    f"An equation uses {self.dae.name(series)} at the first time, where its value is not stated. "
                    "Use a Param for that value, both there and in the initial condition."
                )
            expression = ca.substitute(expression, symbol, start)
        return expression

    def follows_at_once(self, series: Series, outputs: Iterable[ca.SX]) -> bool:
        """Whether the value of `series` at one instant can show in an output or an initial value."""
        expressions = [*map(self.resolved, outputs), *self.initials.values()]
        if any(used in self.implicit for each in expressions for used in self.symbols.used(each)):
            expressions += self.residuals
        return any(mentions(each, self.symbols.of[series]) for each in expressions)

    def _find_free_starts(self) -> list[Series]:
        for state in self.symbols.estimated_starts:
            if state in self.initials or state not in self.derivative_of:
                raise ModelError(
                    f"The first value of {self.dae.name(state)} is an unknown parameter, but the constraints "
                    "determine it. Deactivate the constraint, or take it out of the unknown parameters."
                )
        wanted = [*self.symbols.estimated_starts, *self.symbols.at_start]
        return [state for state in self.derivative_of if state in wanted and state not in self.initials]

    def _find_states(self, state_of: dict[Series, Series]) -> dict[Series, Series]:
        """Each state with its derivative. A variable is a state if its derivative is used, listed or fixed."""
        symbols = self.symbols
        in_use = {series for equation in self.constraints.always for series in symbols.used(equation.residual)}
        for rate, state in reversed(state_of.items()):  # a derivative that is a state is in use too
            if rate in in_use:
                in_use.add(state)
        return {
            state: rate
            for rate, state in state_of.items()
            if rate in in_use or rate in symbols.listed or symbols.known(rate) is not None
        }

    def _check_states(self) -> None:
        if self.dae.state_of and not self.derivative_of:
            raise ModelError("No active constraint over time holds a derivative, so the model has no state.")
        for state, rate in self.derivative_of.items():
            if state in self.symbols.listed:
                raise ModelError(
                    f"{self.dae.name(state)} is a state, since {self.dae.name(rate)} is used. Take it out "
                    "of parameters= and inputs=; an initial value that is not fixed is estimated anyway."
                )
            if later := self._fixed_later(state):
                raise ModelError(
                    f"The state {self.dae.name(state)} is fixed at time {later[0]:g}, but only an initial value "
                    "can be. Unfix it."
                )
            self.symbols.symbol(state)  # it needs one even if no equation mentions it

    def _eliminate(self) -> list[Series]:
        """Solve for the computed constants, and then for what varies in time."""
        unknowns = [series for series in self.symbols.of if not self._is_given(series)]
        constants = [series for series in unknowns if not series.varies]
        variables = [series for series in unknowns if series.varies]
        for equations, sought in ((self.constraints.static, constants), (self.constraints.always, variables)):
            left = self._solved.eliminate(equations, self._symbols_of(sought))
            if left := self._set_loops_aside(left, sought):
                raise self._why_unsolved(left, self._solved, unknowns)
        return [series for series in unknowns if self.symbols.of[series] in self._solved]

    def _set_loops_aside(self, left: list[Equation], sought: list[Series]) -> list[Equation]:
        """Keep the equations that must be solved together, and solve those that follow. Returns the rest."""
        unsolved = [series for series in sought if self.symbols.of[series] not in self._solved]
        while left:
            unknowns_of = [[x for x in self.symbols.used(equation.residual) if x in unsolved] for equation in left]
            if not all(unknowns_of):
                break
            loop = _implicit_loop(unknowns_of)
            variables = list(dict.fromkeys(series for k in loop for series in unknowns_of[k]))
            if not loop or len(variables) != len(loop):
                break
            self.implicit += variables
            self._loops += [left[k] for k in loop]
            unsolved = [series for series in unsolved if series not in variables]
            following = [equation for k, equation in enumerate(left) if k not in loop]
            left = self._solved.eliminate(following, self._symbols_of(unsolved))
        return left

    def _check_not_fixed(self) -> None:
        for series in [*self.eliminated, *self.implicit]:
            if later := self._fixed_later(series):
                raise ModelError(
                    f"{self.dae.name(series)} is fixed at time {later[0]:g}, but the constraints determine it too. "
                    "Unfix it."
                )

    def _check_real(self) -> None:
        for series in self.eliminated:
            if not all(member.is_continuous() for member in self.dae.members(series).values()):
                raise ModelError(
                    f"{self.dae.name(series)} takes whole numbers only, which its equation need not give. Make it real."
                )

    def _fixed_later(self, series: Series) -> list[float]:
        members = self.dae.members(series).items()
        return [time for time, member in members if time not in (None, self.dae.start) and self.dae.is_fixed(member)]

    def _solve_initial_conditions(self) -> dict[Series, ca.SX]:
        conditions = self._on_states(self.constraints.initial)
        states = list(self.derivative_of)
        left = self._starts.eliminate(conditions, self._symbols_of(states))
        # A condition that merely repeats another does no harm.
        if unmet := [equation for equation in left if not self._starts(equation.residual).is_zero()]:
            raise self._why_unsolved(unmet, self._starts, states)
        symbol_of = self.symbols.of
        return {state: self._starts(symbol_of[state]) for state in states if symbol_of[state] in self._starts}

    def _on_states(self, conditions: list[Equation]) -> list[Equation]:
        """Initial conditions with their algebraic variables replaced, by the equations that hold at the start."""
        if not conditions:
            return []
        symbols = self.symbols
        constraints = self.constraints
        computed = [*self.eliminated, *self.implicit]
        at_start = [(symbol, symbols.current(series)) for series, symbol in symbols.at_start.items()]
        at_start.append((symbols.time, constraints.start))
        profiles = [series for series in symbols.of if isinstance(symbols.known(series), Profile)]
        at_start += [(symbols.of[series], symbols.at(series, self.dae.start)) for series in profiles]
        holding = [equation for equation in constraints.always if equation.name not in constraints.skipped_at_start]
        solved = Solved()
        unreached = solved.eliminate([*constraints.static, *holding], self._symbols_of(computed))
        constrained = {series for equation in unreached for series in symbols.used(equation.residual)}
        on_states = []
        for name, residual in conditions:
            residual = solved(residual)
            if free := [series for series in symbols.used(residual) if series in computed]:
                if len(free) > 1 or free[0] in constrained:
                    raise ModelError(
                        f"The initial condition {name} is on {self.dae.names(free)}, which no equation gives in "
                        "closed form at the first time. State the initial values of the states themselves."
                    )
                # A variable whose equation skips the first time is free there, and is often fixed just for
                # tidiness. One condition on it says nothing of the states, but a second would.
                constrained.add(free[0])
                continue
            for symbol, value in at_start:
                residual = ca.substitute(residual, symbol, value)
            self._check_determined(residual)
            on_states.append(Equation(name, residual))
        return on_states

    def _symbols_of(self, many: Sequence[Series]) -> list[ca.SX]:
        return [self.symbols.of[series] for series in many]

    def _is_given(self, series: Series) -> bool:
        if series in self.symbols.listed or series in self.derivative_of or series in self.implicit:
            return True
        return self.symbols.known(series) is not None

    def _check_determined(self, expression: ca.SX) -> None:
        if loose := [series for series in self.symbols.used(expression) if not self._is_given(series)]:
            raise ModelError(
                f"Nothing determines {self.dae.names(loose)}. Give it an equation, fix it, or list it in "
                "parameters= or inputs=."
            )

    def _why_unsolved(self, left: list[Equation], solved: Solved, unknowns: list[Series]) -> ModelError:
        """The error for equations that are left over: one too many, an implicit loop, or too few."""
        unsolved = {series for series in unknowns if self.symbols.of[series] not in solved} - set(self.implicit)
        unknowns_of = []
        for equation in left:
            its_unknowns = [series for series in self.symbols.used(equation.residual) if series in unsolved]
            if not its_unknowns:
                return _one_too_many(equation, solved)
            unknowns_of.append(its_unknowns)
        loop = _implicit_loop(unknowns_of)
        at_fault = loop or range(len(left))
        names = ", ".join(left[k].name for k in at_fault)
        sought = self.dae.names(dict.fromkeys(series for k in at_fault for series in unknowns_of[k]))
        if loop and solved is self._starts:
            return ModelError(
                f"The initial conditions in {names} cannot be solved for {sought} one after another, in closed form. "
                "State each initial value by itself."
            )
        if loop:
            return ModelError(f"{names} are more equations than {sought} can meet. Deactivate one.")
        if solved is self._starts:
            return ModelError(
                f"The initial conditions in {names} tie {sought} together without giving their "
                "values. State each one by itself, with a parameter for what is unknown."
            )
        return ModelError(
            f"{names} cannot determine all of {sought}. List those that are not computed in "
            "parameters= or inputs=, or fix them."
        )


def _one_too_many(equation: Equation, solved: Solved) -> ModelError:
    symbols = [symbol for symbol in ca.symvar(equation.residual) if symbol in solved]
    rivals = dict.fromkeys(solved.sources[symbol.element_hash()] for symbol in symbols)
    or_determined = f", or is determined by {', '.join(rivals)}" if rivals else ""
    return ModelError(
        f"The constraint {equation.name} is one too many: all that it holds is a state, a "
        f"parameter, an input or fixed{or_determined}. "
        "Deactivate a constraint, or write the state that it determines as an algebraic variable."
    )


def _implicit_loop(unknowns_of: list[list[Series]]) -> list[int]:
    """The equations that remain when those which merely pass a result on are taken away, one by one.

    There is no loop if these have more unknowns than equations.
    """
    kept = list(range(len(unknowns_of)))
    while True:
        counts = Counter(series for k in kept for series in unknowns_of[k])
        coupled = [k for k in kept if len(unknowns_of[k]) == 1 or all(counts[x] > 1 for x in unknowns_of[k])]
        if len(coupled) == len(kept):
            return kept if len(counts) <= len(kept) else []
        kept = coupled
