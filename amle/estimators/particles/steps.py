"""The normal law of one step of a particle, in symbols.

With  dx = f dt + g dW  in Ito's sense, the mean mu is the flow of f. The covariance is what the noise gathers along
that flow: W = integral of Phi g Q g' Phi', where Phi is the flow's Jacobian from there to the end. A state's own
disturbance is a column of the identity in g. The noises' integrals, which `System` counts as states, are integrated
out, so a particle has only the states before them.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca

from amle.symbolic.field import Field
from amle.symbolic.runge_kutta import INSIDE, runge_kutta_step
from amle.symbolic.system import System

SUBSTEPS = 4  # Runge-Kutta steps between two nodes; an even number, since Simpson's rule shares them
# A noise that varies may vanish, as with a reactant that has run out. To drop such a particle would bias the rest, so
# it keeps a trace of noise: these shares of its own variance and of its mean's square, which outweigh their rounding.
LEAST_OF_VARIANCE = 1e-12
LEAST_OF_SQUARE = 1e-18
LEAST_VARIANCE = 1e-60
# A normal step may overshoot zero, where a square-root noise ends and the true process never goes. A way back without
# noise would fix the drift's parameters exactly. So it gets this sd, over the distance that it moves.
OVERSHOT_SD = 0.5


class Motion(NamedTuple):
    """For the n states of a particle. If the model is discrete, f is the next state."""

    f: Field  # (n,)
    g: Field  # (n, n + noises), row by row

    @property
    def n(self) -> int:
        return self.f.size

    def f_at(self, x: ca.SX, rest: ca.SX) -> ca.SX:
        """`rest` has the inputs and the time."""
        return self._at(self.f, x, rest)

    def g_at(self, x: ca.SX, rest: ca.SX) -> ca.SX:
        return ca.sparsify(ca.reshape(self._at(self.g, x, rest), -1, self.n).T)

    def _at(self, field: Field, x: ca.SX, rest: ca.SX) -> ca.SX:
        noises = ca.SX.zeros(field.point.numel() - self.n - rest.numel())
        return ca.substitute(field.expressions, field.point, ca.vertcat(x, noises, rest))


@lru_cache(maxsize=8)
def motion_of(system: System) -> Motion:
    dynamics = system.dynamics
    n = system.n - system.noises
    x, noises = ca.vertsplit(dynamics.states, [0, n, system.n])
    # Without the copies of the intensities at the end of theta, the drift is Ito's.
    _, copies = ca.vertsplit(dynamics.theta, [0, len(system.parts.parameters), system.p])
    absent = ca.vertcat(noises, copies)
    equations = dynamics.expressions[:n]
    f = ca.substitute(equations, absent, ca.SX.zeros(absent.numel())) if system.noises else equations
    g = ca.densify(ca.horzcat(ca.SX.eye(n), ca.jacobian(equations, noises)))
    return Motion(*(Field(part, x, dynamics.point, dynamics.theta, roots=dynamics.roots) for part in (f, ca.vec(g.T))))


def discrete_step(motion: Motion, Q: ca.SX, x: ca.SX, rest: ca.SX) -> tuple[ca.SX, ca.SX]:
    """mu and W, for variances `Q` (n + noises,)."""
    return motion.f_at(x, rest), _spread(motion, Q, x, rest)


def continuous_step(motion: Motion, Q: ca.SX, x: ca.SX, left: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
    """mu and W, for a step from `x` over which the inputs and the time go straight from `left` to `right`."""
    h = (right[-1] - left[-1]) / SUBSTEPS

    def rest(elapsed: float) -> ca.SX:
        return left + (right - left) * (elapsed / SUBSTEPS)

    def rate(state: ca.SX, elapsed: float) -> ca.SX:
        return motion.f_at(state, rest(elapsed))

    # Simpson's rule lets the noise in at the ends of the substeps, with weights h / 3 times 1, 4, 2, ..., 4, 1.
    later_weights = [4, 2] * (SUBSTEPS // 2 - 1) + [4, 1]
    W = _spread(motion, Q, x, rest(INSIDE)) * (h / 3)
    start = ca.SX.sym("start", motion.n)
    for k, weight in enumerate(later_weights):
        end = runge_kutta_step(rate, start, h, k)
        x, Phi = ca.substitute([end, ca.jacobian(end, start)], [start], [x])
        noise = _spread(motion, Q, x, rest(k + 1 - INSIDE)) * (h / 3)
        W = ca.tril2symm(ca.tril(Phi @ W @ Phi.T)) + weight * noise
    return x, W


def with_jumps(
    motion: Motion, is_discrete: bool, is_jump: ca.SX, x: ca.SX, rest: ca.SX, mu: ca.SX, W: ca.SX, least: ca.SX | None
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """mu, W and the least variances, of a step that may be a jump.

    A jump has only a trace of noise, so a smoother finds each particle's own parent across it.
    """
    if not is_discrete:
        mu = ca.if_else(is_jump, x + motion.f_at(x, rest), mu)
    trace = least_variances(mu, 0)
    return mu, ca.if_else(is_jump, 0, W), ca.if_else(is_jump, trace, 0 if least is None else least)


def _spread(motion: Motion, Q: ca.SX, x: ca.SX, rest: ca.SX) -> ca.SX:
    g = motion.g_at(x, rest)
    return g @ ca.diag(Q) @ g.T


def least_variances(mean: Any, variance: Any) -> Any:
    """The trace of noise that a step keeps. Numbers or symbols."""
    return LEAST_OF_VARIANCE * variance + LEAST_OF_SQUARE * mean**2 + LEAST_VARIANCE


def overshot_variances(motion: Motion, Q: ca.SX, x: ca.SX, rest: ca.SX, mu: ca.SX) -> ca.SX:
    """For each state that has lost its noise by falling below zero; zero for the others."""
    found = ca.SX.zeros(motion.n)
    variances = ca.diag(_spread(motion, Q, x, rest))
    uses = motion.g.state_pattern.reshape(motion.n, -1, motion.n)
    for a in range(motion.n):
        if not uses[a, :, a].any():
            continue
        has_overshot = ca.logic_and(x[a] < 0, variances[a] == 0)
        found[a] = ca.if_else(has_overshot, (OVERSHOT_SD * (mu[a] - x[a])) ** 2, 0)
    return found


def cholesky_and_inverse(W: ca.SX, dependent: tuple[int, ...], least: ca.SX | None) -> tuple[ca.SX, ca.SX]:
    """L and U. No state's variance, given the states before it, is below its `least`.

    They are those of the states that are not `dependent`, with zeros for the rest.
    """
    n = W.shape[0]
    L = ca.SX.zeros(n, n)
    U = ca.SX.zeros(n, n)
    for a in range(n):
        if a in dependent:
            continue
        for b in range(a):
            L[a, b] = (W[a, b] - sum(L[a, e] * L[b, e] for e in range(b))) * U[b, b]
        rest = W[a, a] - sum(L[a, e] * L[a, e] for e in range(a))
        L[a, a] = ca.sqrt(rest if least is None else ca.fmax(rest, least[a]))
        U[a, a] = 1 / L[a, a]
        for b in range(a):
            U[a, b] = -sum(L[a, e] * U[e, b] for e in range(b, a)) * U[a, a]
    return L, U


def lower_triangular(B: ca.SX) -> ca.SX:
    """L such that L L' = B B', by Givens's rotations, which keep the digits of a row however small it is."""
    L = ca.SX(B)
    for a in range(L.shape[0]):
        for b in range(a + 1, L.shape[0]):
            if L[a, b].is_zero():
                continue
            length = ca.hypot(L[a, a], L[a, b])
            cosine = ca.if_else(length > 0, L[a, a] / length, 1)
            sine = ca.if_else(length > 0, L[a, b] / length, 0)
            L[:, [a, b]] = L[:, [a, b]] @ ca.blockcat([[cosine, -sine], [sine, cosine]])
            L[a, b] = 0
    return L
