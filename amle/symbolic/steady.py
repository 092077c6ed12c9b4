"""A start at rest: some states take the values at which their equations stand still, under the first inputs.

The guesses pick among several steady states. Newton's method is tried from them. If it finds none that is stable and
within the bounds, the states are let run from the guesses, and it is tried again from where they settle.

About that state the model is  dx = A x dt + B dW,  whose stationary covariance P solves Lyapunov's equation:

    A P + P A' + B Q B' = 0,    or for a discrete model    A P A' + B Q B' = P.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

from amle.arrays import Floats, Mask
from amle.errors import ModelError
from amle.symbolic.algebra import is_singular, quoted, slope_pattern, unmatched
from amle.symbolic.field import Field
from amle.symbolic.graphs import column, mentions
from amle.symbolic.implicit import Roots, Variable
from amle.symbolic.parts import Declaration, Steady
from amle.symbolic.tape import Tape, evaluate

if TYPE_CHECKING:
    from amle.symbolic.system import System

SETTLING_STEPS = 400
SETTLING_CHANGE = 0.1  # the most that a state changes in one of those, over its size
AT_REST = 1e-6  # Newton's correction, over a state's size, below which it has settled
SMALL = 1e-3  # of a state's guess: its size when it is near zero


class Fault(Enum):
    NOT_FOUND = auto()
    OUT_OF_BOUNDS = auto()
    UNDETERMINED = auto()
    UNSTABLE = auto()


class Rest(NamedTuple):
    point: Floats  # (1, .) the first point, with every state filled in
    roots: Floats  # the steady states, and then the algebraic variables
    fault: Fault | None


class SteadyStart:
    """`states` are the numbers of those that start steady. `means` is the whole initial state, in terms of `roots`."""

    def __init__(self, system: "System", drift: ca.SX, means: ca.SX, point: ca.SX, theta: ca.SX) -> None:
        parts = system.parts
        self._system = system
        self._point = point
        self._theta = theta
        self.states = np.flatnonzero([isinstance(state.initial, Steady) for state in parts.states])
        own = self.states.tolist()
        x = point[: system.n]
        steady = [parts.states[i] for i in own]
        self._names = [state.name for state in steady]
        guessed = [Variable.guessed(ca.SX.sym(s.name), s.guess, s.lower, s.upper) for s in steady]
        guessed += system.roots.variables
        self._guesses = np.array([variable.start for variable in guessed], dtype=float)
        self._lower, self._upper, self._typical = np.array([v[2:] for v in guessed[: len(own)]]).T
        self.starts = ca.SX.sym("start", len(guessed))
        self.means = ca.SX(means)
        self.means[own] = column(variable.symbol for variable in guessed[: len(own)])
        balances = ca.vertcat((drift if parts.has_rates else drift - x)[own], system.roots.residuals)
        _check_others_are_known(parts, system.roots, balances[: len(own)], self._names)
        self.roots = Roots(guessed, ca.substitute(balances, x, self.means)).starting_at(self.starts)
        pattern = slope_pattern(self.roots.residuals, self.roots.symbols)
        if free := [self._names[k] for k in unmatched(pattern.T) if k < len(own)]:
            raise _undetermined(free)
        self._last: tuple[bytes, Rest] | None = None

    @cached_property
    def noises(self) -> Mask:
        """Which of the n states are noises that enter the equation of a steady one."""
        system = self._system
        is_noise = np.array([state.is_noise for state in system.parts.states])
        return is_noise & system.equations.state_pattern[self.states].any(axis=0)

    def rest(self, point: Floats, theta: Floats) -> Rest:
        """The steady state under the inputs of `point` (1, .). Each use of the settings asks, so the last is kept."""
        key = point.tobytes() + theta.tobytes()
        last = self._last
        if last is None or last[0] != key:
            with np.errstate(all="ignore"):
                last = self._last = key, self._searched(point, self._as_declared(theta))
        return last[1]

    def require(self, point: Floats, theta: Floats, when: str) -> None:
        """Raise a ModelError, which begins with the phrase `when`, unless there is a state to start from."""
        rest = self.rest(point, theta)
        values = ", ".join(f"{name} = {x:.4g}" for name, x in zip(self._names, rest.roots))
        remedy = "Change the parameters or the states' guesses and bounds, or give initial= another value."
        if rest.fault is Fault.UNDETERMINED:
            raise _undetermined(self._names)
        if rest.fault is not None:
            cause = {
                Fault.NOT_FOUND: "none was found from the states' guesses",
                Fault.OUT_OF_BOUNDS: f"the one at {values} is outside the bounds",
                Fault.UNSTABLE: f"the one at {values} is unstable, and the states settle at no other",
            }[rest.fault]
            raise ModelError(
                f"{when}, there is no stable steady state of {quoted(self._names)} under the first inputs: {cause}. "
                + remedy
            )

    def covariance(self, point: Floats, theta: Floats, Q: Floats) -> Floats:
        """The stationary covariance (n, n), which is zero for the other states."""
        A, B = self._linearised(point, theta)
        return self._among_all(self._lyapunov(A)(B @ Q @ B.T))

    def covariance_slopes(self, point: Floats, theta: Floats, Q: Floats, moves: Floats, Q_moves: Floats) -> Floats:
        """Its derivatives (n, n, q), along q directions that move [x0, theta] by `moves` and Q by `Q_moves`."""
        system = self._system
        own = self.states
        A, B = self._linearised(point, theta)
        solve = self._lyapunov(A)
        P = solve(B @ Q @ B.T)
        moves = moves.copy()
        moves[system.n + len(system.parts.parameters) :] = 0.0  # as in `_as_declared`
        slope_moves = self._hessians(point, theta)[:, : system.n] @ moves
        onward = A.T if system.discrete else np.eye(len(own))
        found = np.zeros(Q_moves.shape)
        for k in np.flatnonzero(moves.any(axis=0) | Q_moves.any(axis=(0, 1))):
            half = slope_moves[:, own, k] @ P @ onward + (slope_moves[..., k] * self.noises) @ Q @ B.T
            found[..., k] = self._among_all(solve(half + half.T + B @ Q_moves[..., k] @ B.T))
        return found

    def _as_declared(self, theta: Floats) -> Floats:
        """Without Ito's correction, which is only for smooth noise (see `disturbances`)."""
        return np.where(np.arange(len(theta)) < len(self._system.parts.parameters), theta, 0.0)

    @cached_property
    def _tape(self) -> Tape:
        outputs = ca.densify(ca.vertcat(self.means, self.roots.symbols))
        return self.roots.record(self._point, ca.vertcat(self._theta, self.starts), outputs)

    def _searched(self, point: Floats, theta: Floats) -> Rest:
        n = self._system.n
        count = len(self.states)
        nearest = self._newton(point, theta, self._guesses)
        if nearest.fault is None:
            return nearest
        start = nearest.point.copy()
        start[0, self.states] = self._guesses[:count]
        settled = self._settled(start, theta)
        algebraic = np.nan_to_num(self._system.algebraic(settled, theta)[0])
        reached = self._newton(point, theta, np.append(settled[0, :n][self.states], algebraic))
        if reached.fault is Fault.NOT_FOUND and self._is_neutral(start, theta) and self._is_neutral(settled, theta):
            return reached._replace(fault=Fault.UNDETERMINED)
        return reached if reached.fault is None or nearest.fault is Fault.NOT_FOUND else nearest

    def _newton(self, point: Floats, theta: Floats, starts: Floats) -> Rest:
        n = self._system.n
        found = evaluate(self._tape, point, np.append(theta, starts))[0]
        point = point.copy()
        point[0, :n] = found[:n]
        return Rest(point, found[n:], self._fault(point, theta))

    def _motion(self, point: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The steady states' rates, or their changes over a step; and the slopes of those."""
        own = self.states
        values, slopes = self._system.equations.slopes(point, theta)
        rates, A = values[0, own], slopes[0][np.ix_(own, own)]
        return (rates, A) if self._system.parts.has_rates else (rates - point[0, own], A - np.eye(len(own)))

    def _size(self, point: Floats) -> Floats:
        return np.abs(point[0, self.states]) + SMALL * self._typical

    def _is_neutral(self, point: Floats, theta: Floats) -> bool:
        A = self._motion(point, theta)[1]
        return bool(np.isfinite(A).all()) and is_singular(A)

    def _fault(self, point: Floats, theta: Floats) -> Fault | None:
        x = point[0, self.states]
        rates, A = self._motion(point, theta)
        if not (np.isfinite(x).all() and np.isfinite(rates).all() and np.isfinite(A).all()):
            return Fault.NOT_FOUND
        if is_singular(A):
            return Fault.UNDETERMINED
        # The algebraic variables may have been solved on another branch than the one that the equations follow.
        if np.any(np.abs(np.linalg.solve(A, rates)) > AT_REST * self._size(point)):
            return Fault.NOT_FOUND
        slack = AT_REST * SMALL * self._typical
        if np.any((x < self._lower - slack) | (x > self._upper + slack)):
            return Fault.OUT_OF_BOUNDS
        modes = np.linalg.eigvals(A)
        is_stable = np.all(modes.real < 0) if self._system.parts.has_rates else np.all(np.abs(1 + modes) < 1)
        return None if is_stable else Fault.UNSTABLE

    def _settled(self, point: Floats, theta: Floats) -> Floats:
        """Where the states get to, by linearly implicit Euler steps that lengthen as the motion dies down."""
        point = point.copy()
        length = np.inf
        for _ in range(SETTLING_STEPS):
            rates, A = self._motion(point, theta)
            if not (np.isfinite(rates).all() and np.isfinite(A).all() and rates.any()):
                break
            size = self._size(point)
            modes = np.linalg.eigvals(A)
            # An implicit step as long as a growing mode's time would damp it, and end on an unstable state.
            growth = np.abs(modes[modes.real > 0]).max(initial=0.0)
            length = min(2 * length, 0.5 / growth)
            if not np.isfinite(length):
                length = SETTLING_CHANGE / np.max(np.abs(rates) / size)
            try:
                change = np.linalg.solve(np.eye(len(A)) / length - A, rates)
            except np.linalg.LinAlgError:
                break
            excess = np.max(np.abs(change) / size) / SETTLING_CHANGE
            if excess > 1:
                length /= 4 * excess
                continue
            point[0, self.states] += change
            if excess < AT_REST and not growth and length * np.abs(modes).min() > 1:
                break
        return point

    def _linearised(self, point: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """A (s, s) and B (s, n), for the s steady states. A noise acts through the slope that it has."""
        system = self._system
        slopes = system.dynamics.slopes(self.rest(point, theta).point, self._as_declared(theta))[1][0, self.states]
        return slopes[:, self.states], np.eye(system.n)[self.states] + slopes * self.noises

    def _hessians(self, point: Floats, theta: Floats) -> Floats:
        """Of each steady state's equation, in [x, theta]: (s, n + p, n + p)."""
        system = self._system
        points = self.rest(point, theta).point.repeat(len(self.states), axis=0)
        entries = system.dynamics.curvature(points, self._as_declared(theta), np.eye(system.n)[self.states])
        rows, columns = system.dynamics.curvature_pattern
        hessians = np.zeros((len(points), system.n + system.p, system.n + system.p))
        hessians[:, rows, columns] = hessians[:, columns, rows] = entries
        return hessians

    def _lyapunov(self, A: Floats) -> Callable[[Floats], Floats]:
        """What takes B Q B' to P. The states are rescaled first, since their sizes may differ by many decades."""
        if not np.isfinite(A).all():
            return lambda W: W * np.nan
        balanced, (unit, _) = matrix_balance(A, permute=False, separate=True)
        units = np.outer(unit, unit)

        def solve(W: Floats) -> Floats:
            if not np.isfinite(W).all():
                return W * np.nan
            if self._system.discrete:
                P = solve_discrete_lyapunov(balanced, W / units)
            else:
                P = solve_continuous_lyapunov(balanced, -W / units)
            return units * (P + P.T) / 2

        return solve

    def _among_all(self, P: Floats) -> Floats:
        whole = np.zeros((self._system.n, self._system.n))
        whole[np.ix_(self.states, self.states)] = P
        return whole


class SteadyField(Field):
    """A function of a steady start, for one point at a time. It is NaN where there is no such start."""

    def __init__(self, steady: SteadyStart, expressions: ca.SX, states: ca.SX, point: ca.SX, theta: ca.SX) -> None:
        super().__init__(expressions, states, point, theta, roots=steady.roots)
        self._steady = steady

    def of(self, expressions: ca.SX) -> Field:
        return SteadyField(self._steady, expressions, self.states, self.point, self.theta)

    @cached_property
    def _solving_tape(self) -> Tape:
        return self.roots.record(self.point, ca.vertcat(self.theta, self._steady.starts), self.solution)

    def _solved(self, points: Floats, theta: Floats) -> Floats:
        rest = self._steady.rest(points, theta)
        starts = rest.roots * np.nan if rest.fault else rest.roots
        return evaluate(self._solving_tape, points, np.append(theta, starts))


def _check_others_are_known(parts: Declaration, roots: Roots, balances: ca.SX, names: list[str]) -> None:
    """A steady state that followed an uncertain one would need a joint prior, which is not a normal one."""
    written = roots.with_equations(balances)
    for state in parts.states:
        if not isinstance(state.initial, ca.SX | Steady) and mentions(written, state.symbol):
            raise ModelError(
                f"The steady start of {quoted(names)} depends on {state.name!r}, whose initial value is uncertain. "
                "Make that value steady too, or a number, or a parameter."
            )


def _undetermined(names: list[str]) -> ModelError:
    return ModelError(
        f"The equations do not determine a steady state of {quoted(names)}: something in them accumulates or is "
        "conserved, so where it rests depends on where it began. Give such a state another initial=."
    )
