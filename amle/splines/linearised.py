"""One experiment's model, linearised about a path: a Kalman chain in the corrections to that path.

One pass of the smoother is a Gauss-Newton step on the inner objective, and the filter's likelihood at the
most likely path is the Laplace approximation. About a filter's own path, it is the extended Kalman filter.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.filters.batched import apply, apply_transposed, mixed, product
from amle.filters.chain import Chain, Smoothed
from amle.filters.collocation import condense, gather_noise, spread_adjoint
from amle.statespace.settings import Settings
from amle.splines.mesh import Mesh, knot_states
from amle.symbolic.tape import evaluate

# The sd added to a flat initial state, over the state's scale. It cancels from every linear result.
FLAT_SPREAD = 0.01


class Transitions:
    """The condensed intervals of a path; `collocation` explains the names."""

    def __init__(self, mesh: Mesh, theta: Floats, path: Floats, scale: Floats) -> None:
        self.mesh, n = mesh, path.shape[2]
        self.points = mesh.stage_points(path)
        slopes = evaluate(mesh.run.system.dynamics.slope_tape, self.points, theta)
        self.defects = mesh.defects(path, slopes[:, :n])
        size = mesh.d * n
        self.inverse, self.carry = np.empty((mesh.K, size, size)), np.empty((mesh.K, size, n))
        work = np.empty(size), np.empty(size, dtype=np.int64)
        condense(mesh.scheme, mesh.h, slopes, scale, self.inverse, self.carry, *work)
        self.G, self.A = self.inverse[:, -n:].copy(), self.carry[:, -n:].copy()
        self.b = -apply(self.G, self.defects)

    def noise(self, Q: Floats) -> Floats:
        """W (K, n, n)."""
        W = np.empty(self.A.shape)
        gather_noise(self.mesh.scheme, self.mesh.h, self.inverse, Q, W, np.empty(self.G.shape[2]))
        return W

    def spread(self, Q: Floats, A_bar: Floats, W_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in df/dx (K d, n n) and in Q, from those in A and W."""
        mesh, n = self.mesh, len(Q)
        F_bar, Q_bar = np.empty((mesh.K * mesh.d, n * n)), np.zeros((n, n))
        work = np.empty((3, mesh.d * n, n))
        spread_adjoint(mesh.scheme, mesh.h, self.inverse, self.carry, Q, A_bar, W_bar, F_bar, Q_bar, work)
        return F_bar, Q_bar


class Correction(NamedTuple):
    """A solution of the linearised problem: the change in the path, and the multipliers of each residual."""

    path: Floats  # (K, d+1, n)
    multipliers: Floats  # (K, d, n): the collocation residuals over their variances
    smoothed: Smoothed


class Start(NamedTuple):
    """How the initial state is treated. The arrays are (n,)."""

    flat: Mask
    origin: Floats  # the state about which the first knot is linearised
    spread: Floats  # the variance that is added to the flat ones
    correlated: bool = False  # whether the measurement errors are carried as further states


class Linearised:
    """`weights` divide the measurement variances."""

    def __init__(
        self, mesh: Mesh, settings: Settings, path: Floats, scale: Floats, start: Start, weights: Floats
    ) -> None:
        self.mesh, self.path, self.scale, self.start = mesh, path, scale, start
        self.system, self.output, self.n = mesh.run.system, mesh.run.observation.output, path.shape[2]
        self.steps = Transitions(mesh, settings.theta, path, scale)
        self.states = knot_states(path)
        self.states[0] = start.origin
        self.jumps = self.states[:-1] - path[:, 0]
        self.points = mesh.measured_points(self.states)
        self.own = np.arange(len(self.output)), self.output  # picks each measurement's own output
        outputs, H = self.system.output.slopes(self.points, settings.theta)
        self.errors, self.H = outputs[self.own] - mesh.run.observation.y, H[self.own]
        self.shifts = np.zeros(len(weights))
        self._filter(settings, weights)

    def reweighed(self, settings: Settings, weights: Floats, shifts: Floats | None = None) -> "Linearised":
        """The same linearisation with other variances, and with `shifts` added to the measured values."""
        other = copy.copy(self)
        other.__dict__.pop("correction", None)
        if shifts is not None:
            other.errors, other.shifts = self.errors + self.shifts - shifts, shifts
        other._filter(settings, weights)
        return other

    def _filter(self, settings: Settings, weights: Floats) -> None:
        self.settings, self.weights, n, start = settings, weights, self.n, self.start
        self.R = settings.R.diagonal()[self.output] / weights
        self.W = self.steps.noise(settings.Q)
        self.m0 = np.where(start.flat, 0.0, settings.mean - start.origin)
        A, W, H, R = self.steps.A, self.W, self.H, self.R
        P0 = np.diag(np.where(start.flat, start.spread, settings.variance))
        b = self.steps.b + apply(A, self.jumps) if self.jumps.any() else self.steps.b
        self.extra = self.system.m * start.correlated
        if self.extra:
            A, W = (np.pad(part, ((0, 0), (0, self.extra), (0, self.extra))) for part in (A, W))
            P0, H, R = np.pad(P0, (0, self.extra)), np.hstack([H, np.eye(self.extra)[self.output]]), 0 * R
            W[:, n:, n:] = P0[n:, n:] = settings.R
        flat = np.flatnonzero(start.flat)
        self.memo: dict[Any, Any] = {}  # for what other modules work out from this linearisation
        self.chain = Chain(
            A=A, b=self._padded(b, 1), W=W, m0=self._padded(self.m0, 0), P0=P0,
            first=self.mesh.first, H=H, e=self.errors, R=R, flat=flat, scale=self.scale,
        )  # fmt: skip

    def _padded(self, array: Floats, axis: int) -> Floats:
        return np.pad(array, [(0, self.extra * (k == axis)) for k in range(array.ndim)]) if self.extra else array

    @cached_property
    def correction(self) -> Correction:
        """The Gauss-Newton step, with the parameters held."""
        return self.expand(self.chain.smoothed, self.jumps, self.steps.defects)

    def expand(
        self, smoothed: Smoothed, jumps: Floats | float, defects: Floats, tilt: Floats | float = 0.0
    ) -> Correction:
        """Fill in the inside of each interval, from the smoother's results at the knots."""
        mesh, n, steps = self.mesh, self.n, self.steps
        multipliers = (apply_transposed(steps.G, smoothed.r[1:, :n]) + tilt).reshape(mesh.K, mesh.d, n)
        path = np.empty(self.path.shape)
        path[:, 0], path[:, -1] = smoothed.x[:-1, :n] + jumps, smoothed.x[1:, :n]
        if mesh.d > 1:
            noise = self.disturbance(multipliers).reshape(mesh.K, -1)
            inside = apply(steps.carry, path[:, 0]) + apply(steps.inverse, noise - defects)
            path[:, 1:-1] = inside[:, :-n].reshape(mesh.K, -1, n)
        return Correction(path, multipliers, smoothed)

    def disturbance(self, multipliers: Floats) -> Floats:
        """The collocation residuals (K, d, n) that these multipliers stand for."""
        return mixed(multipliers, self.settings.Q) * self.mesh.share[:, :, None]

    @cached_property
    def sensitivities(self) -> tuple[Floats, Floats]:
        """The derivatives in theta of the defects (K, d n, p) and of the measurement errors (M, p)."""
        mesh, theta = self.mesh, self.settings.theta
        rates = self.system.dynamics.sensitivities(self.steps.points, theta)
        defects = rates.reshape(mesh.K, mesh.d * self.n, len(theta)) * -mesh.h[:, None, None]
        return defects, self.system.output.sensitivities(self.points, theta)[self.own]

    def moved(self, theta: Floats, mean: Floats) -> Correction:
        """The Gauss-Newton step that goes with these changes in the parameters and the initial mean."""
        by_defects, by_errors = self.sensitivities
        defects = self.steps.defects + mixed(by_defects, theta[:, None])[..., 0]
        return self.cancelling(defects, self.errors + by_errors @ theta, self.m0 + mean)

    def cancelling(self, defects: Floats, errors: Floats, m0: Floats) -> Correction:
        """The Gauss-Newton step for these residuals in place of the path's own."""
        return self.expand(self.chain.respond(m0, -apply(self.steps.G, defects), errors), 0.0, defects)

    def columns(self, slopes: Settings, *, variances: bool) -> Floats:
        """The derivatives (M, q) of the standardised innovations along q directions in the settings.

        Their Gram matrix is the Gauss-Newton Hessian. With `variances`, a change of variance counts as the
        shift that it makes in the fitted errors, which gives the "average information" of REML.
        """
        return self.chain.whitened(*self._offsets(slopes, variances))

    def responses(self, slopes: Settings) -> Floats:
        """How the smoothed states (K+1, n, q) move along q directions in the settings, with variances held."""
        m0, b, e = self._offsets(slopes, False)
        moves = np.zeros((self.mesh.K + 1, self.n, m0.shape[1]))
        for c in range(m0.shape[1]):
            moves[..., c] = self.chain.respond(m0[:, c], b[..., c], e[:, c]).x[:, : self.n]
        return moves

    def _offsets(self, slopes: Settings, variances: bool) -> tuple[Floats, Floats, Floats]:
        mesh, n, q = self.mesh, self.n, slopes.theta.shape[1]
        by_defects, by_errors = self.sensitivities
        b = mixed(-product(self.steps.G, by_defects), slopes.theta)
        e, m0 = by_errors @ slopes.theta, slopes.mean
        if variances:
            root, (_, multipliers, (_, r, u)) = np.sqrt(0.5), self.correction
            noisy = np.flatnonzero(slopes.Q.any(axis=(0, 1)))
            pushes = mixed(multipliers * mesh.share[:, :, None], slopes.Q[:, :, noisy].reshape(n, -1))
            b[:, :, noisy] += root * product(self.steps.G, pushes.reshape(mesh.K, mesh.d * n, len(noisy)))
            m0 = m0 + root * slopes.variance * r[0, :n, None]
            # Row k of `every` holds u for each output at knot k, for errors that are correlated there.
            every = np.zeros((mesh.K + 1, self.system.m))
            every[mesh.node, self.output] = u
            every = every[mesh.node]
            every[self.own] = u / self.weights
            e = e + root * mixed(every, slopes.R.reshape(self.system.m, -1)).reshape(len(u), self.system.m, q)[self.own]
        return self._padded(m0, 0), self._padded(b, 1), e

    def output_pull(self, h_bar: Floats, H_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in the measured states (M, n) and in theta, from those in each output and its slope."""
        a, b = np.zeros((len(h_bar), self.system.m)), np.zeros((len(h_bar), self.system.m, self.n))
        a[self.own], b[self.own] = h_bar, H_bar
        return self.system.output.pull(self.points, self.settings.theta, a, b)

    def by_output(self, values: Floats) -> Floats:
        """Sums over each output's measurements."""
        return np.bincount(self.output, values, self.system.m)
