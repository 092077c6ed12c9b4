"""The recursions of the Kalman filter and smoother, in the notation of `chain`.

Each function makes room for its results, and a kernel fills them. A kernel's `blas` comes from `batched.blas_for`.
"""

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import helper, in_place, kernel
from amle.filters.batched import blas_for
from amle.filters.collocation import flushed


@kernel
def _dot(X: Floats, Y: Floats, out: Floats) -> None:
    np.dot(X, Y, out)


@helper
def store(source: Floats, target: Floats, k: int) -> None:
    """target[k] = source."""
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[k, a, b] = source[a, b]


@helper
def fetch(source: Floats, k: int, target: Floats) -> None:
    """target = source[k]."""
    for a in range(target.shape[0]):
        for b in range(target.shape[1]):
            target[a, b] = source[k, a, b]


@helper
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
        own_gain = gain[i, a]
        total = 0.0
        for b in range(n):
            P[a, b] -= own_gain * work[0, b]
            total += P[a, b] * H[i, b]
        total = R * own_gain - total
        for b in range(n):
            P[a, b] += total * gain[i, b]
    for a in range(n):
        if P[a, a] < 0:
            P[a, a] = 0.0
        for b in range(a):
            P[a, b] = P[b, a] = 0.5 * (P[a, b] + P[b, a])
    return F


@helper
def propagate(P: Floats, A: Floats, W: Floats, work: Floats, blas: bool | None) -> None:
    """P becomes A P A' + W."""
    n = P.shape[0]
    if blas is not None:
        _dot(A, P, work)
        _dot(work, A.T, P)
        for a in range(n):
            for b in range(a + 1):
                P[a, b] = P[b, a] = P[a, b] + W[a, b]
        return
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += A[a, c] * P[b, c]
            work[a, b] = total
    for a in range(n):
        for b in range(a + 1):
            total = W[a, b]
            for c in range(n):
                total += work[a, c] * A[b, c]
            P[a, b] = P[b, a] = total


def factor(A: Floats, W: Floats, P0: Floats, first: Ints, H: Floats, R: Floats) -> tuple[Floats, ...]:
    """Predicted and filtered covariances (K+1, n, n), gains (M, n) and innovation variances (M,)."""
    shape = (len(A) + 1, *P0.shape)
    found = np.empty(shape), np.empty(shape), np.zeros(H.shape), np.empty(len(H))
    _factor(A, W, P0.copy(), first, H, R, *found, np.empty(P0.shape), blas_for(len(P0)))
    return found


@in_place
def _factor(
    A: Floats, W: Floats, P: Floats, first: Ints, H: Floats, R: Floats,
    predicted: Floats, filtered: Floats, gain: Floats, F: Floats, work: Floats, blas: bool | None,
) -> None:  # fmt: skip
    for k in range(len(predicted)):
        store(P, predicted, k)
        for i in range(first[k], first[k + 1]):
            F[i] = absorb(P, H, i, R[i], gain, work)
        store(P, filtered, k)
        if k < len(A):
            propagate(P, A[k], W[k], work, blas)


def forward(A: Floats, first: Ints, H: Floats, gain: Floats, means: Floats, V: Floats) -> None:
    """Turn C columns of offsets into their filtered means (K+1, n, C) and innovations (M, C), in place.

    `means` comes with m0 and then each b, and V with -e.
    """
    _forward(A, first, H, gain, means, V, np.empty(means.shape[1:]), blas_for(means.shape[1]))


@in_place
def _forward(
    A: Floats, first: Ints, H: Floats, gain: Floats, means: Floats, V: Floats, work: Floats, blas: bool | None
) -> None:
    nodes, n, C = means.shape
    for k in range(nodes):
        if blas is None:
            for a in range(n if k else 0):
                for c in range(C):
                    total = means[k, a, c]
                    for j in range(n):
                        total += A[k - 1, a, j] * means[k - 1, j, c]
                    means[k, a, c] = flushed(total)
        elif k:
            _dot(A[k - 1], means[k - 1], work)
            for a in range(n):
                for c in range(C):
                    means[k, a, c] = flushed(means[k, a, c] + work[a, c])
        for i in range(first[k], first[k + 1]):
            for c in range(C):
                v = V[i, c]
                for a in range(n):
                    v -= H[i, a] * means[k, a, c]
                V[i, c] = v
                for a in range(n):
                    means[k, a, c] += gain[i, a] * v


def backward(
    A: Floats, first: Ints, H: Floats, gain: Floats, P: Floats, means: Floats, weighted: Floats, tilt: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Smoothed means and r (K+1, n, C), and u (M, C), from innovations over their variances (M, C)."""
    found = means.copy(), np.zeros(means.shape) if tilt is None else tilt.copy(), weighted.copy()
    _backward(A, first, H, gain, P, *found, np.zeros((2, *means.shape[1:])), blas_for(means.shape[1]))
    return found


@in_place
def _backward(
    A: Floats, first: Ints, H: Floats, gain: Floats, P: Floats, x: Floats, r: Floats, u: Floats, work: Floats,
    blas: bool | None,
) -> None:  # fmt: skip
    """`work[0]` is r as it passes back through one node."""
    nodes, n, C = x.shape
    for k in range(nodes - 1, -1, -1):
        if blas is not None and k < len(A):
            _dot(A[k].T, r[k + 1], work[0])
            _dot(P[k], work[0], work[1])
        for c in range(C):
            if blas is None:
                for a in range(n if k < len(A) else 0):
                    total = 0.0
                    for j in range(n):
                        total += A[k, j, a] * r[k + 1, j, c]
                    work[0, a, c] = total
            for a in range(n):
                total = work[1, a, c]
                for j in range(n if blas is None else 0):
                    total += P[k, a, j] * work[0, j, c]
                x[k, a, c] += total
            for i in range(first[k + 1] - 1, first[k] - 1, -1):
                total = u[i, c]
                for a in range(n):
                    total -= gain[i, a] * work[0, a, c]
                u[i, c] = total
                for a in range(n):
                    work[0, a, c] += H[i, a] * total
            for a in range(n):
                r[k, a, c] += work[0, a, c]


@helper
def congruence(N: Floats, A: Floats, work: Floats, blas: bool | None) -> None:
    """N becomes A' N A, and `work` holds the old N times A."""
    n = N.shape[0]
    if blas is not None:
        _dot(N, A, work)
        _dot(A.T, work, N)
        return
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += N[a, c] * A[c, b]
            work[a, b] = total
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for c in range(n):
                total += A[c, a] * work[c, b]
            N[a, b] = N[b, a] = total


def curvatures(A: Floats, first: Ints, H: Floats, gain: Floats, F: Floats, filtered: Floats) -> tuple[Floats, ...]:
    """N (K+1, n, n), the variance of each u (M,), and H P / R for the smoothed P (M, n)."""
    n = H.shape[1]
    found = np.empty(filtered.shape), np.zeros(len(H)), np.zeros(H.shape)
    _curvatures(A, first, H, gain, F, filtered, *found, np.zeros((3, n, n)), blas_for(n))
    return found


@in_place
def _curvatures(
    A: Floats, first: Ints, H: Floats, gain: Floats, F: Floats, filtered: Floats,
    every: Floats, D: Floats, pull: Floats, work: Floats, blas: bool | None,
) -> None:  # fmt: skip
    nodes, n, _ = every.shape
    N, P, N_gain = work[0], work[1], work[2, 0]
    for k in range(nodes - 1, -1, -1):
        if k < len(A):
            congruence(N, A[k], work[2], blas)
        fetch(filtered, k, P)
        for i in range(first[k + 1] - 1, first[k] - 1, -1):
            if F[i] == 0:
                continue
            D[i] = 1 / F[i]
            for a in range(n):
                total = 0.0
                for b in range(n):
                    total += N[a, b] * gain[i, b]
                N_gain[a] = total
                D[i] += gain[i, a] * total
            for a in range(n):
                total = gain[i, a]
                covariance = gain[i, a] * F[i]
                own_H = H[i, a]
                factor_of_H = own_H * D[i] - N_gain[a]
                for b in range(n):
                    total -= P[a, b] * N_gain[b]
                    P[a, b] += covariance * gain[i, b]
                    N[a, b] += factor_of_H * H[i, b] - own_H * N_gain[b]
                pull[i, a] = total
        store(N, every, k)


@in_place
def add_at_nodes(node: Ints, H: Floats, u: Floats, r: Floats) -> None:
    """Add each measurement's H' u, for u (M, C), to its node's r (K+1, n, C)."""
    for i in range(H.shape[0]):
        for a in range(H.shape[1]):
            if H[i, a] != 0:
                for c in range(u.shape[1]):
                    r[node[i], a, c] += H[i, a] * u[i, c]
