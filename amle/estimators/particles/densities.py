"""The three densities of the complete data, as tapes: of the initial state, a step and a measurement.

A continuous model's step is normal about the flow mu of its equations, with the covariance that the noise
gathers along that flow: W = integral of Phi Q Phi', where Phi is the flow's Jacobian from there to the end.

Each density has rows A and residuals r whose product A' r is its score, and A' A its expected information.
For a normal law with factor L = inv(U), and z = U (x - mu):

    for the mean:        A = U dmu                 r = z
    for the covariance:  A = sym(U dL) / sqrt(2)   r = (z z' - I) / sqrt(2),   where sym(M) = M + M'

Student-t noise of nu degrees of freedom weighs z and z z by E[lam] = (nu + 1) / (nu + z z).
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.special import digamma, gammaln, polygamma

from amle.arrays import Floats, Ints
from amle.statespace.settings import Settings
from amle.symbolic.system import System
from amle.symbolic.tape import Tape, record

STAGES = 4  # Runge-Kutta steps between two nodes; an even number, since Simpson's rule shares them
INSIDE = 1e-9  # keeps the end stages on this step's side of a switch in time


class Density(NamedTuple):
    value: Tape  # the log density, less a constant
    rows: Tape  # [A, r] row by row
    columns: Ints  # the settings that A's columns belong to


def flattened(settings: Settings) -> Floats:
    """[theta, Q, R, mean, variance, dof] with the diagonals of Q and R; for slopes too."""
    Q, R = (np.einsum("aa...->a...", matrix) for matrix in (settings.Q, settings.R))
    return np.concatenate([settings.theta, Q, R, settings.mean, settings.variance, settings.shape])


def packed(settings: Settings) -> Floats:
    """The tapes' parameters: `flattened`, then the functions of each dof that a tape cannot work out."""
    nu = np.where(settings.shape > 0, settings.shape, 1.0)
    half, shape = nu / 2, (nu + 1) / 2
    constant = gammaln(shape) - gammaln(half) - np.log(nu) / 2
    slope = (digamma(shape) - digamma(half) - 1 / nu) / 2
    information = np.ones(len(nu))
    if settings.shape.any():
        information = (polygamma(1, half) - polygamma(1, shape)) / 4
        information -= (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
    return np.concatenate([flattened(settings), constant, slope, np.sqrt(information)])


def _triangle(matrix: ca.SX) -> ca.SX:
    return ca.vertcat(*(matrix[a, b] for a in range(matrix.shape[0]) for b in range(a + 1)))


def _factors(W: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The Cholesky factor and its inverse."""
    n = W.shape[0]
    L, U = ca.SX.zeros(n, n), ca.SX.zeros(n, n)
    for a in range(n):
        for b in range(a + 1):
            rest = W[a, b] - sum(L[a, e] * L[b, e] for e in range(b))
            L[a, b] = ca.sqrt(rest) if a == b else rest * U[b, b]
        U[a, a] = 1 / L[a, a]
        for b in range(a):
            U[a, b] = -sum(L[a, e] * U[e, b] for e in range(b, a)) * U[a, a]
    return L, U


class Densities:
    """`active` are the settings that the unknowns move.

    A step's point is [states, inputs and time, the same at its end if continuous, whether it is the first],
    followed for its density by the mean and the covariance's triangle of what it led to. A measurement's is
    [states, inputs, time, whether it is at the start, y]. An initial state's is just that state. The states
    in `pinned` start exactly at a mean that the unknowns move, so that mean replaces them at the start.
    """

    def __init__(self, system: System, active: tuple[int, ...], pinned: tuple[int, ...]) -> None:
        self.system, self._active = system, np.array(active, dtype=int)
        n, m, field = system.n, system.m, system.output
        sizes = {"Q": n, "R": m, "mean": n, "variance": n, "dof": m, "constant": m, "slope": m, "root": m}
        self._own = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        self._settings = ca.vertcat(field.theta, *self._own.values())
        first, self._x = ca.SX.sym("first"), ca.SX.sym("x", n)
        x = ca.SX(self._x)
        for i in pinned:
            x[i] += first * (self._own["mean"][i] - x[i])
        left, right = (ca.SX.sym(name, field.point.numel() - n) for name in ("left", "right"))
        self._point = ca.vertcat(self._x, left, first)
        self._h = ca.substitute(field.expressions, field.point, ca.vertcat(x, left))
        if system.discrete:
            self._step = self._point
            self._mu = ca.substitute(system.dynamics.expressions, field.point, ca.vertcat(x, left))
            W = ca.diag(self._own["Q"])
        else:
            self._step = ca.vertcat(self._x, left, right, first)
            self._mu, W = self._flow(x, left, right)
        self._L, self._U = _factors(W)
        self._log_det = ca.sum1(ca.log(ca.diag(self._U)))
        law = ca.vertcat(self._mu, _triangle(self._L), _triangle(self._U), self._log_det)
        self.law = record(self._step, self._settings, law)
        self.output = record(self._point, self._settings, ca.densify(self._h))

    @cached_property
    def step(self) -> Density:
        n, U = self.system.n, self._U
        target, spread = ca.SX.sym("target", n), ca.SX.sym("spread", n * (n + 1) // 2)
        C = ca.blockcat([[spread[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] for b in range(n)] for a in range(n)])
        z = U @ (target - self._mu)
        squares = z @ z.T + U @ C @ U.T
        slopes = self._slopes(ca.vertcat(self._mu, ca.vec(self._L)))
        weight = _triangle(1 + (np.sqrt(0.5) - 1) * ca.SX.eye(n))
        spreads = [U @ ca.reshape(slopes[n:, k], n, n) for k in range(len(self._active))]
        below = ca.horzcat(ca.SX(weight.numel(), 0), *(weight * _triangle(M + M.T) for M in spreads))
        return self._density(
            ca.vertcat(self._step, target, spread),
            self._log_det - ca.trace(squares) / 2,
            ca.vertcat(U @ slopes[:n, :], below),
            ca.vertcat(z, weight * _triangle(squares - ca.SX.eye(n))),
        )

    @cached_property
    def measurements(self) -> list[Density]:
        y, found = ca.SX.sym("y"), []
        for j, output in enumerate(self.system.parts.outputs):
            point, R = ca.vertcat(self._point, y), self._own["R"][j]
            if output.noise is None:
                found.append(self._normal(point, y, self._h[j], R))
                continue
            nu, constant, slope, root = (self._own[name][j] for name in ("dof", "constant", "slope", "root"))
            z = (y - self._h[j]) / ca.sqrt(R)
            lam, tail = (nu + 1) / (nu + z**2), ca.log1p(z**2 / nu)
            rows = ca.vertcat(self._normal_rows(self._h[j], R), root * self._slopes(nu))
            in_nu = slope + (lam * z**2 / nu - tail) / 2
            residuals = ca.vertcat(lam * z, (lam * z**2 - 1) * np.sqrt(0.5), in_nu / root)
            found.append(self._density(point, constant - (ca.log(R) + (nu + 1) * tail) / 2, rows, residuals))
        return found

    @cached_property
    def initials(self) -> list[Density]:
        x, mean, variance = ca.SX.sym("x"), self._own["mean"], self._own["variance"]
        return [self._normal(x, x, mean[i], variance[i]) for i in range(self.system.n)]

    def _slopes(self, expressions: ca.SX) -> ca.SX:
        moved = ca.vertcat(ca.SX(0, 1), *(self._settings[int(k)] for k in self._active))
        return ca.jacobian(expressions, moved)

    def _normal_rows(self, mean: ca.SX, variance: ca.SX) -> ca.SX:
        in_variance = self._slopes(variance) * (np.sqrt(0.5) / variance)
        return ca.vertcat(self._slopes(mean) / ca.sqrt(variance), in_variance)

    def _normal(self, point: ca.SX, y: ca.SX, mean: ca.SX, variance: ca.SX) -> Density:
        z = (y - mean) / ca.sqrt(variance)
        residuals = ca.vertcat(z, (z**2 - 1) * np.sqrt(0.5))
        return self._density(point, -(ca.log(variance) + z**2) / 2, self._normal_rows(mean, variance), residuals)

    def _density(self, point: ca.SX, value: ca.SX, A: ca.SX, r: ca.SX) -> Density:
        A = ca.sparsify(A)
        rows, columns = (sorted(set(part)) for part in A.sparsity().get_triplet())
        both = ca.horzcat(A[rows, columns], r[rows]) if rows else ca.SX(0, 1)
        return Density(
            record(point, self._settings, value),
            record(point, self._settings, ca.vec(both.T), guarded=True),
            self._active[columns],
        )

    def _flow(self, x: ca.SX, left: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
        field, h = self.system.equations, (right[-1] - left[-1]) / STAGES
        z = ca.SX.sym("z", self.system.n)

        def rate(state: ca.SX, stage: float) -> ca.SX:
            point = ca.vertcat(state, left + (right - left) * (stage / STAGES))
            return ca.substitute(field.expressions, field.point, point)

        Q = ca.diag(self._own["Q"]) * (h / 3)
        W = Q
        for k in range(STAGES):
            a = rate(z, k + INSIDE)
            b = rate(z + h / 2 * a, k + 0.5)
            c = rate(z + h / 2 * b, k + 0.5)
            end = z + h / 6 * (a + 2 * (b + c) + rate(z + h * c, k + 1 - INSIDE))
            x, Phi = ca.substitute([end, ca.jacobian(end, z)], [z], [x])
            W = ca.tril2symm(ca.tril(Phi @ W @ Phi.T)) + (1 if k == STAGES - 1 else 2 if k % 2 else 4) * Q
        return x, W


@lru_cache(maxsize=8)
def densities_of(system: System, active: tuple[int, ...] = (), pinned: tuple[int, ...] = ()) -> Densities:
    """Recorded once for all the starts, or all the simulated data sets, of one model."""
    return Densities(system, active, pinned)
