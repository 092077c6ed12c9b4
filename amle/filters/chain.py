"""The Kalman filter and smoother of a linear Gaussian chain, on which every Gaussian method here rests.

    x[0] ~ N(m0, P0),    x[k+1] = A[k] x[k] + b[k] + N(0, W[k]),    e[i] + H[i] x[k] ~ N(0, R[i])

Measurements are scalars; those of node k are first[k] <= i < first[k+1]. The smoother is de Jong's: it
carries r and N, the gradient and negative Hessian of the later measurements' log density in the predicted
state. It inverts no matrix, so zero is an ordinary value for P0, W and R.

A flat prior on part of x[0] is an unknown shift of m0. The response to each unit shift is carried as a
further column beside the data, and the shifts are integrated out exactly. Whatever P0 is, the sum of a flat
shift and N(0, P0) is flat, so a positive P0 there only keeps the filter regular.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import inlined, kernel
from amle.filters.batched import apply, mixed, outer, product

LOG_2PI = float(np.log(2 * np.pi))
# A shift is undetermined if the data see less than this share of it beyond what earlier shifts explain,
# or if they leave it this many times less certain than its P0 would.
RANK_TOLERANCE, VAGUE = 1e-7, 1e9


@inlined
def absorb(P: Floats, H: Floats, i: int, R: float, gain: Floats, work: Floats) -> float:
    """Condition P on measurement i, in Joseph's form. Fills gain[i]; returns the innovation variance."""
    n, F = P.shape[0], R
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += P[a, b] * H[i, b]
        work[0, a] = total
        F += H[i, a] * total
    if F <= 0:  # the value was known already
        return 0.0
    for a in range(n):
        gain[i, a] = work[0, a] / F
    for a in range(n):
        total = 0.0
        for b in range(n):
            P[a, b] -= gain[i, a] * work[0, b]
            total += P[a, b] * H[i, b]
        total = R * gain[i, a] - total
        for b in range(n):
            P[a, b] += total * gain[i, b]
    for a in range(n):
        P[a, a] = max(P[a, a], 0.0)
        for b in range(a):
            P[a, b] = P[b, a] = 0.5 * (P[a, b] + P[b, a])
    return F


@inlined
def propagate(P: Floats, A: Floats, W: Floats, k: int, work: Floats) -> None:
    """P becomes A[k] P A[k]' + W[k]."""
    n = P.shape[0]
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += A[k, a, c] * P[b, c]
            work[a, b] = total
    for a in range(n):
        for b in range(a + 1):
            total = W[k, a, b]
            for c in range(n):
                total += work[a, c] * A[k, b, c]
            P[a, b] = P[b, a] = total


@inlined
def store(source: Floats, target: Floats, k: int) -> None:
    """target[k] = source, without making a view."""
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[k, a, b] = source[a, b]


@inlined
def fetch(source: Floats, k: int, target: Floats) -> None:
    """target = source[k], without making a view."""
    for a in range(target.shape[0]):
        for b in range(target.shape[1]):
            target[a, b] = source[k, a, b]


@kernel
def _factor(A: Floats, W: Floats, P0: Floats, first: Ints, H: Floats, R: Floats) -> tuple[Floats, ...]:
    """Predicted and filtered covariances (K+1, n, n), gains (M, n) and innovation variances (M,)."""
    K, n = A.shape[0], P0.shape[0]
    predicted, filtered = np.empty((K + 1, n, n)), np.empty((K + 1, n, n))
    gain, F = np.zeros(H.shape), np.empty(H.shape[0])
    P, work = P0.copy(), np.empty((n, n))
    for k in range(K + 1):
        store(P, predicted, k)
        for i in range(first[k], first[k + 1]):
            F[i] = absorb(P, H, i, R[i], gain, work)
        store(P, filtered, k)
        if k < K:
            propagate(P, A, W, k, work)
    return predicted, filtered, gain, F


@kernel
def _forward(
    A: Floats, first: Ints, H: Floats, gain: Floats, m0: Floats, b: Floats, e: Floats, push: Floats
) -> tuple[Floats, Floats]:
    """Filtered means (K+1, n, C) and innovations (M, C) of C columns that start from m0 (n, C).

    b (K, n, .), e (M, .) and push (K+1, n, .), a shift of the predicted means, apply to the first columns.
    """
    K, n, C = A.shape[0], m0.shape[0], m0.shape[1]
    means, V = np.zeros((K + 1, n, C)), np.zeros((H.shape[0], C))
    store(m0, means, 0)
    for k in range(K + 1):
        for c in range(push.shape[2]):
            for a in range(n):
                means[k, a, c] += push[k, a, c]
        for i in range(first[k], first[k + 1]):
            for c in range(C):
                v = -e[i, c] if c < e.shape[1] else 0.0
                for a in range(n):
                    v -= H[i, a] * means[k, a, c]
                V[i, c] = v
                for a in range(n):
                    means[k, a, c] += gain[i, a] * v
        for c in range(C if k < K else 0):
            for a in range(n):
                total = b[k, a, c] if c < b.shape[2] else 0.0
                for j in range(n):
                    total += A[k, a, j] * means[k, j, c]
                # Decayed responses would otherwise end as subnormal numbers, which are very slow.
                means[k + 1, a, c] = total if not abs(total) < 1e-140 else 0.0
    return means, V


@kernel
def _backward(
    A: Floats, first: Ints, H: Floats, gain: Floats, P: Floats, means: Floats, weighted: Floats, tilt: Floats
) -> tuple[Floats, Floats, Floats]:
    """Smoothed means and r (K+1, n, C), and u (M, C), from innovations over their variances (M, C)."""
    K, n, C = A.shape[0], means.shape[1], means.shape[2]
    x, r, u = means.copy(), np.zeros(means.shape), weighted.copy()
    for k in range(K, -1, -1):
        for c in range(C):
            for a in range(n if k < K else 0):
                total = 0.0
                for j in range(n):
                    total += A[k, j, a] * r[k + 1, j, c]
                r[k, a, c] = total
            for a in range(n):
                total = 0.0
                for j in range(n):
                    total += P[k, a, j] * r[k, j, c]
                x[k, a, c] += total
            for i in range(first[k + 1] - 1, first[k] - 1, -1):
                total = u[i, c]
                for a in range(n):
                    total -= gain[i, a] * r[k, a, c]
                u[i, c] = total
                for a in range(n):
                    r[k, a, c] += H[i, a] * total
            for a in range(n if c < tilt.shape[2] else 0):
                r[k, a, c] += tilt[k, a, c]
    return x, r, u


@inlined
def congruence(N: Floats, A: Floats, k: int, work: Floats) -> None:
    """N becomes A[k]' N A[k], and `work` holds the old N times A[k]."""
    n = N.shape[0]
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += N[a, c] * A[k, c, b]
            work[a, b] = total
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for c in range(n):
                total += A[k, c, a] * work[c, b]
            N[a, b] = N[b, a] = total


@kernel
def _curvatures(
    A: Floats, first: Ints, H: Floats, gain: Floats, F: Floats, filtered: Floats
) -> tuple[Floats, Floats, Floats]:
    """N (K+1, n, n), the variance of each u (M,), and H P / R for the smoothed P (M, n)."""
    K, n = A.shape[0], A.shape[1]
    every, D, pull = np.empty((K + 1, n, n)), np.zeros(H.shape[0]), np.zeros(H.shape)
    N, P, work, Nk = np.zeros((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for k in range(K, -1, -1):
        if k < K:
            congruence(N, A, k, work)
        fetch(filtered, k, P)
        for i in range(first[k + 1] - 1, first[k] - 1, -1):
            if F[i] == 0:
                continue
            D[i] = 1 / F[i]
            for a in range(n):
                total = 0.0
                for b in range(n):
                    total += N[a, b] * gain[i, b]
                Nk[a] = total
                D[i] += gain[i, a] * total
            for a in range(n):
                total = gain[i, a]
                for b in range(n):
                    total -= P[a, b] * Nk[b]
                    P[a, b] += gain[i, a] * gain[i, b] * F[i]
                    N[a, b] += H[i, a] * (H[i, b] * D[i] - Nk[b]) - Nk[a] * H[i, b]
                pull[i, a] = total
        store(N, every, k)
    return every, D, pull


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
        self.predicted, self.filtered, self.gain, self.F = _factor(A, W, P0, first, H, R)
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

    def innovations(self) -> Floats:
        """Standardised errors of predictions from earlier measurements alone; NaN where a shift is unknown.

        Unlike `white`, these are independent: they are recursive residuals of the regression on the shifts.
        """
        X = self._seen
        information = np.cumsum(X[:, :, None] * X[:, None, :], axis=0) + 1e-11 * np.eye(X.shape[1])
        earlier = np.concatenate([1e-11 * np.eye(X.shape[1])[None], information[:-1]])
        leverage = np.linalg.solve(earlier, X[:, :, None])[:, :, 0]
        score, variance = X * self.white[:, None], 1 + (leverage * X).sum(axis=1)
        errors = self.white - (leverage * (np.cumsum(score, axis=0) - score)).sum(axis=1)
        return np.where((variance < 1e5) & (self.F > 0), errors / np.sqrt(np.abs(variance)), np.nan)

    def whitened(self, m0: Floats, b: Floats, e: Floats) -> Floats:
        """Standardised innovations (M, C) of further columns, less what the shifts can explain."""
        white = self._filter(m0, b, e, self._nothing)[1] * self._whitener
        return white - self._seen @ (self._seen.T @ white)

    def _filter(self, *offsets: Floats) -> tuple[Floats, Floats]:
        return _forward(self.A, self.first, self.H, self.gain, *map(np.ascontiguousarray, offsets))

    def _smooth(self, mix: Floats) -> Smoothed:
        means = mixed(self.means, mix)
        weighted = self.V @ mix * self._whitener**2
        return Smoothed(
            *_backward(self.A, self.first, self.H, self.gain, self.filtered, means, weighted, self._nothing)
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
        x, r, u = _backward(
            self.A, self.first, self.H, self.gain, self.filtered, means, V * self._whitener**2, tilted
        )
        shift = r[0, self.flat, 0] @ self.mix[1:, 1:]
        return Smoothed(
            *(own[..., 0] + mixed(unit, shift[:, None])[..., 0] for own, unit in zip((x, r, u), self.shifts))
        )

    @cached_property
    def _second_order(self) -> tuple[Floats, Floats, Floats]:
        return _curvatures(self.A, self.first, self.H, self.gain, self.F, self.filtered)

    @property
    def N(self) -> Floats:
        return self._second_order[0]

    @cached_property
    def slack(self) -> Floats:
        """The variance of each u. The smoothed output has a variance of R - R**2 * slack."""
        return self._second_order[1] - (self.shifts.u**2).sum(axis=1)

    @cached_property
    def moments(self) -> Moments:
        x, r, u = self.shifts
        A = outer(r[1:], x[:-1]) - product(self.N[1:], product(self.A, self.filtered[:-1]))
        H = apply(x[self.node], u) - self._second_order[2]
        return Moments(A, 0.5 * (outer(r, r) - self.N), H)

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
