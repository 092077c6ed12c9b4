"""The three densities of the complete data, as tapes: of the initial state, a step and a measurement.

`steps` has the law of a step, and `measurements` that of a measurement.

Each density has rows A and residuals r whose product A' r is its score, and A' A its expected information.
For a normal law with factor L = inv(U), and z = U (x - mu):

    for the mean:        A = U dmu                 r = z
    for the covariance:  A = sym(U dL) / sqrt(2)   r = (z z' - I) / sqrt(2),   where sym(M) = M + M'
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.particles import steps, tails
from amle.estimators.particles.balances import Balances
from amle.estimators.particles.measurements import ROOT_HALF, Measurement, NoiseConstants, normal_rows
from amle.filters.particle import triangle
from amle.statespace.run import Run
from amle.statespace.settings import Settings
from amle.symbolic.system import System
from amle.symbolic.tape import Tape, evaluate, record

NO_BALANCES = Balances()


class Density(NamedTuple):
    value: Tape  # the log density, less a constant
    rows: Tape  # [A, r] row by row
    columns: Ints  # the places in `flattened` that A's columns belong to


def flattened(settings: Settings) -> Floats:
    """[theta, Q, R, mean, variance, shape] with the diagonals of Q and R; for slopes too."""
    Q = np.einsum("aa...->a...", settings.Q)
    R = np.einsum("aa...->a...", settings.R)
    return np.concatenate([settings.theta, Q, R, settings.mean, settings.variance, settings.shape])


class Densities:
    """`active` are the places in `flattened` that the unknowns move.

    A step's point is [states, inputs and time, the same at its end if continuous, whether it is the first],
    followed for its density by the mean and the covariance's triangle of what it led to. A measurement's is
    [states, inputs, time, whether it is at the start], followed for its density by its cell, and for the filter by a
    cell for each output. An initial state's is just that state. A point has room for the system's noises, but a
    particle has only the `n` states before them.

    The states in `pinned` start exactly at a mean that the unknowns move, so that mean replaces them at the start.
    The outputs in `censored` have some measurement that is only a limit.
    """

    def __init__(
        self,
        system: System,
        active: tuple[int, ...],
        pinned: tuple[int, ...],
        censored: tuple[int, ...],
        balances: Balances,
    ) -> None:
        self.system = system
        self._active = np.array(active, dtype=int)
        self._censored = censored
        self.balances = balances
        self.motion = steps.motion_of(system)
        self.n = self.motion.n
        varies = [system.parts.varies(output.variance) for output in system.parts.outputs]
        m = system.m
        # The symbols of `parameters`. Q and R are only their diagonals here.
        Q = ca.SX.sym("Q", system.n)
        R = ca.SX.sym("R", m)
        self._mean = ca.SX.sym("mean", system.n)
        self._variance = ca.SX.sym("variance", system.n)
        shape = ca.SX.sym("shape", m)
        noise = [ca.SX.sym(name, m) for name in NoiseConstants._fields]

        particle = ca.SX.sym("x", system.n)
        is_first = ca.SX.sym("first")
        x = particle[: self.n]
        for i in pinned:
            x[i] += is_first * (self._mean[i] - x[i])
        x = balances.rebuilt(self.motion, x, self._mean[: self.n])
        self._x = x
        left = ca.SX.sym("left", system.events.point.numel() - system.n)
        self._point = ca.vertcat(particle, left, is_first)

        self._h, factors = ca.substitute(
            [system.output.expressions, system.variance_factors.expressions],
            [system.output.point],
            [ca.vertcat(x, ca.SX.zeros(system.noises), left)],
        )
        self._outputs = []
        for j, law in enumerate(system.laws):
            constants = NoiseConstants(*(part[j] for part in noise))
            factor = factors[j] if varies[j] else None
            self._outputs.append(Measurement(law, self._h[j], R[j], factor, shape[j], constants))
        series = [self._outputs[j].series for j in censored]
        self._parameters = ca.vertcat(system.output.theta, Q, R, self._mean, self._variance, shape, *noise, *series)

        if system.discrete:
            self._step_point = self._point
            self._mu, W = steps.discrete_step(self.motion, Q, x, left)
        else:
            right = ca.SX.sym("right", left.numel())
            self._step_point = ca.vertcat(particle, left, right, is_first)
            self._mu, W = steps.continuous_step(self.motion, Q, x, left, right)
        least = steps.least_variances(self._mu, ca.diag(W)) if system.noises else None
        if least is not None and not system.discrete:
            least += steps.overshot_variances(self.motion, Q, x, left, self._mu)
        if system.events.has_jumps:
            is_jump = (
                left[int(system.events.columns.gate[0]) - system.n] == 0 if system.discrete else right[-1] == left[-1]
            )
            self._mu, W, least = steps.with_jumps(self.motion, system.discrete, is_jump, x, left, self._mu, W, least)
        self._L, self._U = steps.cholesky_and_inverse(W, balances.dependent, least)
        self._drawn_by = self._L  # the filter draws the dependent states too
        if balances.dependent:
            self._drawn_by = steps.lower_triangular(balances.spread(self.motion) @ self._L)
        self.independent = [i for i in range(self.n) if i not in balances.dependent]
        self._log_det = ca.sum1(ca.log(ca.diag(self._U)[self.independent]))

    def parameters(self, settings: Settings) -> Floats:
        """What every tape takes as its parameters: `flattened`, the `NoiseConstants`, and the laws' tails."""
        R = settings.R.diagonal()
        laws = list(zip(self.system.laws, settings.shape))
        constants = NoiseConstants(
            inverse_variance=1 / R,
            log_constant=[law.log_constant(shape) for law, shape in laws] - np.log(R) / 2,
            log_constant_slope=[law.log_constant_slope(shape) for law, shape in laws],
            # This only splits the score between A and r, so 1 will do for a law that states no information.
            shape_root=np.sqrt([law.shape_information(shape) or 1.0 for law, shape in laws]),
        )
        series = [tails.mills_series(*laws[j]) for j in self._censored]
        return np.concatenate([flattened(settings), *constants, *series])

    @cached_property
    def transition_tape(self) -> Tape:
        """For the filter: a step's normal law, as [mu, L, U, log det U]."""
        law = ca.vertcat(self._mu, _lower(self._drawn_by), _lower(self._U), self._log_det)
        return record(self._step_point, self._parameters, law)

    @cached_property
    def measurement_tape(self) -> Tape:
        """For the filter: the log-likelihood of each output's cell."""
        cells = [output.cell for output in self._outputs]
        logs = [own.log_likelihood if j in self._censored else own.log_density for j, own in enumerate(self._outputs)]
        return record(ca.vertcat(self._point, *cells), self._parameters, ca.vertcat(ca.SX(0, 1), *logs))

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
    def _rebuilding_tape(self) -> Tape:
        return record(self._point, self._parameters, ca.vec(self._slopes(self._x).T), guarded=True)

    def rebuilding_slopes(self, parameters: Floats, slopes: Floats, x: Floats) -> Floats:
        """How states `x` (K, n) move with the free values (K, n, free), since a balance rebuilds some from the rest.

        `slopes` are those of `flattened` in the free values.
        """
        points = np.pad(x, [(0, 0), (0, self._point.numel() - self.n)])
        points[0, -1] = 1.0
        return evaluate(self._rebuilding_tape, points, parameters).reshape(*x.shape, -1) @ slopes[self._active]

    @cached_property
    def step(self) -> Density:
        """It is averaged over the next state, of which it needs only the mean and the covariance."""
        n = self.n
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
    def measurements(self) -> dict[tuple[int, bool], Density]:
        """By output, and by whether they are censored."""
        found = {}
        for j, output in enumerate(self._outputs):
            point = ca.vertcat(self._point, output.cell)
            found[j, False] = self._density(point, output.log_density, *output.measured_rows(self._slopes))
            if j in self._censored:
                found[j, True] = self._density(point, output.log_chance, *output.censored_rows(self._slopes))
        return found

    @cached_property
    def initials(self) -> list[Density]:
        return [self._initial(self._mean[i], self._variance[i]) for i in range(self.n)]

    def _initial(self, mean: ca.SX, variance: ca.SX) -> Density:
        x = ca.SX.sym("x")
        z = (x - mean) / ca.sqrt(variance)
        return self._density(
            point=x,
            value=-(ca.log(variance) + z**2) / 2,
            A=normal_rows(mean, variance, self._slopes),
            r=ca.vertcat(z, (z**2 - 1) * ROOT_HALF),
        )

    def _slopes(self, expressions: ca.SX) -> ca.SX:
        active = ca.vertcat(ca.SX(0, 1), *(self._parameters[int(k)] for k in self._active))
        return ca.jacobian(expressions, active)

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


@lru_cache(maxsize=8)
def densities_of(
    system: System,
    active: tuple[int, ...] = (),
    pinned: tuple[int, ...] = (),
    censored: tuple[int, ...] = (),
    balances: Balances = NO_BALANCES,
) -> Densities:
    """Recorded once for all the starts, or all the simulated data sets, of one model."""
    return Densities(system, active, pinned, censored, balances)


def with_noises(x: Floats, system: System, axis: int = -1) -> Floats:
    """Particles' states, with a zero for each noise's integral, since results have room for those."""
    if not system.noises:
        return x
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, system.noises)
    return np.pad(x, widths)


def censored_outputs(runs: Sequence[Run]) -> tuple[int, ...]:
    return tuple(sorted({int(j) for run in runs for j in run.observation.output[run.observation.side != 0]}))


def _lower(matrix: ca.SX) -> ca.SX:
    """The lower triangle, row by row."""
    return ca.vertcat(*(matrix[a, b] for a in range(matrix.shape[0]) for b in range(a + 1)))
