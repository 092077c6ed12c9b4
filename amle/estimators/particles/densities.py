"""The three densities of the complete data, as tapes: of the initial state, a step and a measurement.

A continuous model's step is normal about the flow mu of its equations, with the covariance that the noise
gathers along that flow: W = integral of Phi Q Phi', where Phi is the flow's Jacobian from there to the end.

Each density has rows A and residuals r whose product A' r is its score, and A' A its expected information.
For a normal law with factor L = inv(U), and z = U (x - mu):

    for the mean:        A = U dmu                 r = z
    for the covariance:  A = sym(U dL) / sqrt(2)   r = (z z' - I) / sqrt(2),   where sym(M) = M + M'

A measurement keeps those rows whatever its law, and weighs z and z z by the law's precision. The score is then
exact, and A' A is near enough to steer the M-step. A law's shape adds one more row.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.filters.particle import triangle
from amle.statespace.settings import Settings
from amle.symbolic.laws import Law, precision_expression
from amle.symbolic.quantities import Unknown
from amle.symbolic.runge_kutta import runge_kutta_step
from amle.symbolic.system import System
from amle.symbolic.tape import Tape, evaluate, record

SUBSTEPS = 4  # Runge-Kutta steps between two nodes; an even number, since Simpson's rule shares them
# A law with a kink at zero has all its curvature there, where no path would land. So its score is rounded over
# errors of this standardised size: a few in a hundred then show the curvature, and it is biased by under 1%.
KINK_WIDTH = 0.03
ROOT_HALF = np.sqrt(0.5)


class Density(NamedTuple):
    value: Tape  # the log density, less a constant
    rows: Tape  # [A, r] row by row
    columns: Ints  # the places in `flattened` that A's columns belong to


class NoiseConstants(NamedTuple):
    """For each output (m,): what a tape cannot work out, or should not for every particle. Numbers or symbols."""

    inverse_variance: Any
    log_constant: Any  # of the density of y, so with the variance's part
    log_constant_slope: Any  # in the shape
    shape_root: Any  # the square root of the information about the shape


def flattened(settings: Settings) -> Floats:
    """[theta, Q, R, mean, variance, shape] with the diagonals of Q and R; for slopes too."""
    Q = np.einsum("aa...->a...", settings.Q)
    R = np.einsum("aa...->a...", settings.R)
    return np.concatenate([settings.theta, Q, R, settings.mean, settings.variance, settings.shape])


class Densities:
    """`active` are the places in `flattened` that the unknowns move.

    A step's point is [states, inputs and time, the same at its end if continuous, whether it is the first],
    followed for its density by the mean and the covariance's triangle of what it led to. A measurement's is
    [states, inputs, time, whether it is at the start], followed for its density by y, and for the filter by a y for
    each output. An initial state's is just that state. The states in `pinned` start exactly at a mean that the
    unknowns move, so that mean replaces them at the start.
    """

    def __init__(self, system: System, active: tuple[int, ...], pinned: tuple[int, ...]) -> None:
        self.system = system
        self._active = np.array(active, dtype=int)
        n = system.n
        m = system.m
        # The symbols of `parameters`. Q and R are only their diagonals here.
        self._Q = ca.SX.sym("Q", n)
        self._R = ca.SX.sym("R", m)
        self._mean = ca.SX.sym("mean", n)
        self._variance = ca.SX.sym("variance", n)
        self._shape = ca.SX.sym("shape", m)
        self._noise = NoiseConstants(*(ca.SX.sym(name, m) for name in NoiseConstants._fields))
        self._parameters = ca.vertcat(
            system.output.theta, self._Q, self._R, self._mean, self._variance, self._shape, *self._noise
        )

        particle = ca.SX.sym("x", n)
        is_first = ca.SX.sym("first")
        x = ca.SX(particle)
        for i in pinned:
            x[i] += is_first * (self._mean[i] - x[i])
        left = ca.SX.sym("left", len(system.input_names) + 1)
        self._point = ca.vertcat(particle, left, is_first)
        self._h = ca.substitute(system.output.expressions, system.output.point, ca.vertcat(x, left))

        if system.discrete:
            self._step_point = self._point
            self._mu = ca.substitute(system.dynamics.expressions, system.dynamics.point, ca.vertcat(x, left))
            W = ca.diag(self._Q)
        else:
            right = ca.SX.sym("right", left.numel())
            self._step_point = ca.vertcat(particle, left, right, is_first)
            self._mu, W = self._flow(x, left, right)
        self._L, self._U = _cholesky_and_inverse(W)
        self._log_det = ca.sum1(ca.log(ca.diag(self._U)))

    def parameters(self, settings: Settings) -> Floats:
        """What every tape takes as its parameters: `flattened`, and then the `NoiseConstants`."""
        R = settings.R.diagonal()
        laws = list(zip(self.system.laws, settings.shape))
        constants = NoiseConstants(
            inverse_variance=1 / R,
            log_constant=[law.log_constant(shape) for law, shape in laws] - np.log(R) / 2,
            log_constant_slope=[law.log_constant_slope(shape) for law, shape in laws],
            # This only splits the score between A and r, so 1 will do for a law that states no information.
            shape_root=np.sqrt([law.shape_information(shape) or 1.0 for law, shape in laws]),
        )
        return np.concatenate([flattened(settings), *constants])

    @cached_property
    def transition_tape(self) -> Tape:
        """For the filter: a step's normal law, as [mu, L, U, log det U]."""
        law = ca.vertcat(self._mu, _lower(self._L), _lower(self._U), self._log_det)
        return record(self._step_point, self._parameters, law)

    @cached_property
    def measurement_tape(self) -> Tape:
        """For the filter: the log density of each output's measured value."""
        y = ca.SX.sym("y", self.system.m)
        log_densities = [self._log_measurement(j, y[j]) for j in range(self.system.m)]
        return record(ca.vertcat(self._point, y), self._parameters, ca.vertcat(ca.SX(0, 1), *log_densities))

    @cached_property
    def _output_tape(self) -> Tape:
        return record(self._point, self._parameters, ca.densify(self._h))

    def outputs(self, parameters: Floats, points: Floats, x: Floats) -> Floats:
        """Every output (K, P, m) at each of `points` (K, .), for each of its states in `x` (K, P, n)."""
        K, P, n = x.shape
        every = points.repeat(P, axis=0)
        every[:, :n] = x.reshape(-1, n)
        return evaluate(self._output_tape, every, parameters).reshape(K, P, self.system.m)

    @cached_property
    def step(self) -> Density:
        """It is averaged over the next state, of which it needs only the mean and the covariance."""
        n = self.system.n
        U = self._U
        following = ca.SX.sym("following", n)
        spread = ca.SX.sym("spread", triangle(n))
        covariance = ca.blockcat([[spread[triangle(max(a, b)) + min(a, b)] for b in range(n)] for a in range(n)])
        z = U @ (following - self._mu)
        squares = z @ z.T + U @ covariance @ U.T

        slopes = self._slopes(ca.vertcat(self._mu, ca.vec(self._L)))
        # An entry below the diagonal stands for its mirror image too, so only the diagonal keeps its 1 / sqrt(2).
        weight = _lower(1 + (ROOT_HALF - 1) * ca.SX.eye(n))
        changes = [U @ ca.reshape(slopes[n:, k], n, n) for k in range(len(self._active))]
        covariance_rows = ca.horzcat(ca.SX(weight.numel(), 0), *(weight * _lower(M + M.T) for M in changes))
        return self._density(
            point=ca.vertcat(self._step_point, following, spread),
            value=self._log_det - ca.trace(squares) / 2,
            A=ca.vertcat(U @ slopes[:n, :], covariance_rows),
            r=ca.vertcat(z, weight * _lower(squares - ca.SX.eye(n))),
        )

    @cached_property
    def measurements(self) -> list[Density]:
        return [self._measurement(j, law) for j, law in enumerate(self.system.laws)]

    @cached_property
    def initials(self) -> list[Density]:
        return [self._initial(self._mean[i], self._variance[i]) for i in range(self.system.n)]

    def _log_measurement(self, j: int, y: ca.SX) -> ca.SX:
        square = (y - self._h[j]) ** 2 * self._noise.inverse_variance[j]
        return self._noise.log_constant[j] + self.system.laws[j].log_kernel(square, self._shape[j])

    def _measurement(self, j: int, law: Law) -> Density:
        y = ca.SX.sym("y")
        shape = self._shape[j]
        z = (y - self._h[j]) / ca.sqrt(self._R[j])
        square = ca.fmax(z**2, KINK_WIDTH**2) if _has_kink(law) else z**2
        precision = precision_expression(law, square, shape)
        shape_score = self._noise.log_constant_slope[j] + ca.jacobian(law.log_kernel(z**2, shape), shape)
        root = self._noise.shape_root[j]
        return self._density(
            point=ca.vertcat(self._point, y),
            value=self._log_measurement(j, y),
            A=ca.vertcat(self._normal_rows(self._h[j], self._R[j]), root * self._slopes(shape)),
            r=ca.vertcat(precision * z, (precision * z**2 - 1) * ROOT_HALF, shape_score / root),
        )

    def _initial(self, mean: ca.SX, variance: ca.SX) -> Density:
        x = ca.SX.sym("x")
        z = (x - mean) / ca.sqrt(variance)
        return self._density(
            point=x,
            value=-(ca.log(variance) + z**2) / 2,
            A=self._normal_rows(mean, variance),
            r=ca.vertcat(z, (z**2 - 1) * ROOT_HALF),
        )

    def _slopes(self, expressions: ca.SX) -> ca.SX:
        active = ca.vertcat(ca.SX(0, 1), *(self._parameters[int(k)] for k in self._active))
        return ca.jacobian(expressions, active)

    def _normal_rows(self, mean: ca.SX, variance: ca.SX) -> ca.SX:
        in_mean = self._slopes(mean) / ca.sqrt(variance)
        in_variance = self._slopes(variance) * (ROOT_HALF / variance)
        return ca.vertcat(in_mean, in_variance)

    def _density(self, point: ca.SX, value: ca.SX, A: ca.SX, r: ca.SX) -> Density:
        """Rows and columns of A that are all zero are left out."""
        A = ca.sparsify(A)
        entry_rows, entry_columns = A.sparsity().get_triplet()
        rows = sorted(set(entry_rows))
        columns = sorted(set(entry_columns))
        both = ca.horzcat(A[rows, columns], r[rows]) if rows else ca.SX(0, 1)
        return Density(
            value=record(point, self._parameters, value),
            rows=record(point, self._parameters, ca.vec(both.T), guarded=True),
            columns=self._active[columns],
        )

    def _flow(self, x: ca.SX, left: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
        """mu and W, for a step from `x` over which the inputs and the time go straight from `left` to `right`."""
        equations = self.system.equations
        h = (right[-1] - left[-1]) / SUBSTEPS

        def rate(state: ca.SX, elapsed: float) -> ca.SX:
            point = ca.vertcat(state, left + (right - left) * (elapsed / SUBSTEPS))
            return ca.substitute(equations.expressions, equations.point, point)

        # Simpson's rule lets the noise in at the ends of the substeps, with weights h / 3 times 1, 4, 2, ..., 4, 1.
        later_weights = [4, 2] * (SUBSTEPS // 2 - 1) + [4, 1]
        noise = ca.diag(self._Q) * (h / 3)
        W = noise
        start = ca.SX.sym("start", self.system.n)
        for k, weight in enumerate(later_weights):
            end = runge_kutta_step(rate, start, h, k)
            x, Phi = ca.substitute([end, ca.jacobian(end, start)], [start], [x])
            W = ca.tril2symm(ca.tril(Phi @ W @ Phi.T)) + weight * noise
        return x, W


@lru_cache(maxsize=8)
def densities_of(system: System, active: tuple[int, ...] = (), pinned: tuple[int, ...] = ()) -> Densities:
    """Recorded once for all the starts, or all the simulated data sets, of one model."""
    return Densities(system, active, pinned)


def _has_kink(law: Law) -> bool:
    """A log density that comes to a point at zero pulls on the smallest errors too, so their precision is infinite."""
    shape = law.declared_shape() if law.shape_name else 0.0
    at_zero = law.precision(np.zeros(1), shape.guess if isinstance(shape, Unknown) else shape)
    return not np.isfinite(at_zero).all()


def _lower(matrix: ca.SX) -> ca.SX:
    """The lower triangle, row by row."""
    return ca.vertcat(*(matrix[a, b] for a in range(matrix.shape[0]) for b in range(a + 1)))


def _cholesky_and_inverse(W: ca.SX) -> tuple[ca.SX, ca.SX]:
    n = W.shape[0]
    L = ca.SX.zeros(n, n)
    U = ca.SX.zeros(n, n)
    for a in range(n):
        for b in range(a + 1):
            rest = W[a, b] - sum(L[a, e] * L[b, e] for e in range(b))
            L[a, b] = ca.sqrt(rest) if a == b else rest * U[b, b]
        U[a, a] = 1 / L[a, a]
        for b in range(a):
            U[a, b] = -sum(L[a, e] * U[e, b] for e in range(b, a)) * U[a, a]
    return L, U
