"""The Kalman filter and smoother of a linear Gaussian chain, on which every Gaussian method here rests.

    x[0] ~ N(m0, P0),    x[k+1] = A[k] x[k] + b[k] + N(0, W[k]),    e[i] + H[i] x[k] ~ N(0, R[i])

Measurements are scalars; those of node k are first[k] <= i < first[k+1]. The smoother is de Jong's: it
carries r and N, the gradient and negative Hessian of the later measurements' log density in the predicted
state. It inverts no matrix, so zero is an ordinary value for P0, W and R.

A flat prior on part of x[0] is an unknown shift of m0. The response to each unit shift is carried as a
further column beside the data, and the shifts are integrated out exactly. Whatever P0 is, the sum of a flat
shift and N(0, P0) is flat, so a positive P0 there only keeps the filter regular.

Integrating adds `log_volume`, half the log determinant of the shifts' posterior covariance, to the likelihood that the
data would have if the shifts were known. Variances need that term, as they do in restricted maximum likelihood.
Parameters must not feel it, or they would move so as to make the initial state uncertain.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import kernel
from amle.filters import kalman
from amle.filters.batched import apply, mixed, outer, product

LOG_2PI = float(np.log(2 * np.pi))
# A shift is undetermined if the data see less than this share of it beyond what earlier shifts explain,
# or if they leave it this many times less certain than its P0 would.
RANK_TOLERANCE, VAGUE = 1e-7, 1e9
# An exact measurement can pin a shift, whose volume is then zero. This share of its P0 is left to it.
LEAST_VOLUME = 1e-6
UNKNOWN = 1e5  # a prediction whose variance the shifts inflate this much is no prediction


@kernel
def _orthonormalise(columns: Floats, floor: Floats) -> tuple[Floats, Mask, float]:
    """T that makes `columns @ T` orthonormal, which columns count, and half the log det of their Gram matrix.

    The column of T for one that does not count is a direction that the data cannot see.
    """
    M, C = columns.shape
    basis, T, kept, half_log_det = np.empty((C, M)), np.zeros((C, C)), np.zeros(C, dtype=np.bool_), 0.0
    for c in range(C):
        T[c, c], whole, left = 1.0, 0.0, 0.0
        for i in range(M):
            basis[c, i] = columns[i, c]
            whole += columns[i, c] ** 2
        for earlier in range(c):
            if kept[earlier]:
                overlap = 0.0
                for i in range(M):
                    overlap += basis[earlier, i] * basis[c, i]
                for i in range(M):
                    basis[c, i] -= overlap * basis[earlier, i]
                for a in range(C):
                    T[a, c] -= overlap * T[a, earlier]
        for i in range(M):
            left += basis[c, i] ** 2
        left = np.sqrt(left)
        if left > RANK_TOLERANCE * np.sqrt(whole) and left > floor[c]:
            kept[c] = True
            half_log_det += np.log(left)
            for i in range(M):
                basis[c, i] /= left
            for a in range(C):
                T[a, c] /= left
    return T, kept, half_log_det


class Smoothed(NamedTuple):
    """Smoothed states x, with r, and u = (smoothed measurement error) / R. Columns are on the last axis."""

    x: Floats
    r: Floats
    u: Floats


class Moments(NamedTuple):
    """The log-likelihood's gradient in each part of the chain. The data's share of A and H is left out."""

    A: Floats  # (K, n, n)
    W: Floats  # (K+1, n, n), with P0 first; without the data's share, r r' / 2
    H: Floats  # (M, n)
    R: Floats  # (M,)


class Chain:
    """The chain, filtered on construction. `flat` lists the initial states that have a flat prior.

    `scale` is a typical size of their uncertainty, against which they are judged undetermined.
    """

    def __init__(
        self,
        *,
        A: Floats,
        b: Floats,
        W: Floats,
        m0: Floats,
        P0: Floats,
        first: Ints,
        H: Floats,
        e: Floats,
        R: Floats,
        flat: Ints,
        scale: Floats,
    ) -> None:
        self.A, self.first, self.H, self.R, self.flat = A, first, H, R, flat
        self.predicted, self.filtered, self.gain, self.F = kalman.factor(A, W, P0, first, H, R)
        self._nothing = np.empty((len(A) + 1, len(m0), 0))
        starts = np.zeros((len(m0), 1 + len(flat)))
        starts[:, 0], starts[flat, np.arange(1, 1 + len(flat))] = m0, 1.0
        self.means, self.V = self._filter(starts, b[:, :, None], e[:, None], self._nothing)
        self._whitener = np.where(self.F == 0, np.inf, self.F)[:, None] ** -0.5
        white = self.V * self._whitener
        T, kept, self._half_log_det = _orthonormalise(white[:, 1:].copy(), 1 / (VAGUE * scale[flat]))
        self.unseen, self._seen = T[:, ~kept], white[:, 1:] @ T[:, kept]
        # The columns of `mix` make the best-fitting data column, and independent unit errors of the shifts.
        self.mix = np.zeros((1 + len(flat), 1 + self._seen.shape[1]))
        self.mix[0, 0], self.mix[1:, 1:] = 1.0, T[:, kept]
        self.mix[1:, 0] = -self.mix[1:, 1:] @ (white[:, 0] @ self._seen)
        self.white = white @ self.mix[:, 0]
        self._shift_information = white[:, 1:].T @ white[:, 1:]
        self._flat_sd = np.sqrt((1 - LEAST_VOLUME) * P0.diagonal()[flat])

    @cached_property
    def profile_loglik(self) -> float:
        """The log-likelihood with the shifts at their best values."""
        informative = self.F != 0
        if not informative.all() and np.any(self.V[~informative] @ self.mix[:, 0] != 0):
            return -np.inf  # an exact measurement contradicts a state that is exactly known
        F = self.F[informative]
        return -0.5 * float(np.log(F).sum() + len(F) * LOG_2PI + self.white @ self.white)

    @property
    def loglik(self) -> float:
        """The log-likelihood with the shifts integrated out."""
        return self.profile_loglik + 0.5 * LOG_2PI * self._seen.shape[1] - self._half_log_det

    @cached_property
    def _pinning(self) -> tuple[Floats, Floats]:
        """The eigenvalues and axes of 1 - P0 I, for I the shifts' information. It takes P0 out again."""
        product = self._flat_sd[:, None] * self._shift_information * self._flat_sd
        if not np.isfinite(product).all():
            return np.full(len(product), np.nan), np.eye(len(product))
        shares, axes = np.linalg.eigh(np.eye(len(product)) - product)
        return np.maximum(shares, LEAST_VOLUME), axes

    @property
    def log_volume(self) -> float:
        """`loglik`, less what it would be with the flat initial states known to be at their best values."""
        return 0.5 * (LOG_2PI * self._seen.shape[1] + float(np.log(self._pinning[0]).sum())) - self._half_log_det

    @cached_property
    def pinning_mix(self) -> Floats:
        """Columns like those of `mix`. Their responses are what P0 adds to the moments, and known shifts remove."""
        shares, axes = self._pinning
        return np.vstack([np.zeros((1, len(shares))), self._flat_sd[:, None] * axes / np.sqrt(shares)])

    @cached_property
    def pinned(self) -> Smoothed:
        """The responses to `pinning_mix`."""
        return self._smooth(self.pinning_mix)

    def one_step_errors(self) -> tuple[Floats, Floats]:
        """The errors of predictions from earlier measurements alone, and their variances over F.

        Unlike `white`, these are independent: they are recursive residuals of the regression on the shifts. The
        variance is vast where a shift is still unknown.
        """
        X = self._seen
        information = np.cumsum(X[:, :, None] * X[:, None, :], axis=0) + 1e-11 * np.eye(X.shape[1])
        earlier = np.concatenate([1e-11 * np.eye(X.shape[1])[None], information[:-1]])
        leverage = np.linalg.solve(earlier, X[:, :, None])[:, :, 0]
        score = X * self.white[:, None]
        errors = self.white - (leverage * (np.cumsum(score, axis=0) - score)).sum(axis=1)
        return errors * np.sqrt(self.F), np.abs(1 + (leverage * X).sum(axis=1))

    def innovations(self) -> Floats:
        """`one_step_errors`, standardised; NaN where a shift is unknown."""
        errors, inflation = self.one_step_errors()
        return np.where((inflation < UNKNOWN) & (self.F > 0), errors / np.sqrt(inflation * self.F), np.nan)

    def whitened(self, m0: Floats, b: Floats, e: Floats) -> Floats:
        """Standardised innovations (M, C) of further columns, less what the shifts can explain."""
        white = self._filter(m0, b, e, self._nothing)[1] * self._whitener
        left = white - self._seen @ (self._seen.T @ white)
        if len(self.flat):  # of a column that the shifts explain wholly, only rounding is left
            left[:, np.linalg.norm(left, axis=0) < RANK_TOLERANCE * np.linalg.norm(white, axis=0)] = 0.0
        return left

    def _filter(self, *offsets: Floats) -> tuple[Floats, Floats]:
        return kalman.forward(self.A, self.first, self.H, self.gain, *map(np.ascontiguousarray, offsets))

    def _smooth(self, mix: Floats) -> Smoothed:
        means = mixed(self.means, mix)
        weighted = self.V @ mix * self._whitener**2
        return Smoothed(
            *kalman.backward(self.A, self.first, self.H, self.gain, self.filtered, means, weighted, self._nothing)
        )

    @cached_property
    def smoothed(self) -> Smoothed:
        """Given all the data."""
        return Smoothed(*(part[..., 0] for part in self._smooth(self.mix[:, :1])))

    @cached_property
    def shifts(self) -> Smoothed:
        """The responses to independent unit errors of the flat initial states."""
        return self._smooth(self.mix[:, 1:])

    def respond(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> Smoothed:
        """The smoother for other offsets, with the density multiplied by exp(sum(tilt * x)) if it is given."""
        tilted = self._nothing if tilt is None else tilt.reshape(*tilt.shape, 1)
        push = tilted if tilt is None else product(self.predicted, tilted)
        means, V = self._filter(m0[:, None], b[:, :, None], e[:, None], push)
        x, r, u = kalman.backward(
            self.A, self.first, self.H, self.gain, self.filtered, means, V * self._whitener**2, tilted
        )
        shift = r[0, self.flat, 0] @ self.mix[1:, 1:]
        return Smoothed(
            *(own[..., 0] + mixed(unit, shift[:, None])[..., 0] for own, unit in zip((x, r, u), self.shifts))
        )

    @cached_property
    def _second_order(self) -> tuple[Floats, Floats, Floats]:
        return kalman.curvatures(self.A, self.first, self.H, self.gain, self.F, self.filtered)

    @property
    def N(self) -> Floats:
        return self._second_order[0]

    @cached_property
    def slack(self) -> Floats:
        """The variance of each u. The smoothed output has a variance of R - R**2 * slack."""
        return self._second_order[1] - (self.shifts.u**2).sum(axis=1)

    @cached_property
    def pinned_slack(self) -> Floats:
        """What `slack` would be if the flat initial states were known."""
        return -2 * self.pinned_moments.R if len(self.flat) else self.slack

    @cached_property
    def moments(self) -> Moments:
        """Of `loglik`."""
        return self._moments(self.shifts, 1.0)

    @cached_property
    def pinned_moments(self) -> Moments:
        """Of `loglik` less `log_volume`."""
        return self._moments(self.pinned, -1.0) if len(self.flat) else self.moments

    def _moments(self, responses: Smoothed, sign: float) -> Moments:
        x, r, u = responses
        A = sign * outer(r[1:], x[:-1]) - product(self.N[1:], product(self.A, self.filtered[:-1]))
        W = 0.5 * (sign * outer(r, r) - self.N)
        H = sign * apply(x[self.node], u) - self._second_order[2]
        return Moments(A, W, H, 0.5 * (sign * (u**2).sum(axis=1) - self._second_order[1]))

    @cached_property
    def node(self) -> Ints:
        """The node of each measurement."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def covariance(self, nodes: slice | Ints = slice(None)) -> Floats:
        """The smoothed covariances at the given nodes."""
        P, x = self.predicted[nodes], self.shifts.x[nodes]
        return P - product(P, product(self.N[nodes], P)) + outer(x, x)

    def lag_one(self) -> Floats:
        """Cov(x[k+1], x[k]) given all the data: (K, n, n)."""
        AP, x = product(self.A, self.filtered[:-1]), self.shifts.x
        return AP - product(self.predicted[1:], product(self.N[1:], AP)) + outer(x[1:], x[:-1])

    def undetermined(self, scale: Floats) -> Mask:
        """Which states (K+1, n) move with an initial state that the data cannot see."""
        directions = np.vstack([np.zeros((1, self.unseen.shape[1])), self.unseen])
        relative = np.abs(self._smooth(directions).x) / scale[:, None]
        return (relative > 1e-6 * relative[0].max(axis=0)).any(axis=2)
