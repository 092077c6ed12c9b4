"""The recursions of the Kalman filter and smoother, in the notation of `chain`.

A kernel's argument `blas` comes from `batched.blas_for`.
"""

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import helper, kernel
from amle.filters.collocation import flushed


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


@helper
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


@helper
def store(source: Floats, target: Floats, k: int) -> None:
    """target[k] = source, without making a view."""
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[k, a, b] = source[a, b]


@helper
def fetch(source: Floats, k: int, target: Floats) -> None:
    """target = source[k], without making a view."""
    for a in range(target.shape[0]):
        for b in range(target.shape[1]):
            target[a, b] = source[k, a, b]


@kernel
def factor(
    A: Floats, W: Floats, P0: Floats, first: Ints, H: Floats, R: Floats, blas: bool | None
) -> tuple[Floats, ...]:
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
        if k == K:
            break
        if blas is None:
            propagate(P, A, W, k, work)
        else:
            np.dot(A[k], P, work)
            np.dot(work, A[k].T, P)
            for a in range(n):
                for b in range(a + 1):
                    P[a, b] = P[b, a] = P[a, b] + W[k, a, b]
    return predicted, filtered, gain, F


@kernel
def forward(
    A: Floats, first: Ints, H: Floats, gain: Floats, m0: Floats, b: Floats, e: Floats, push: Floats, blas: bool | None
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
        if k == K:
            break
        if blas is not None:
            np.dot(A[k], means[k], means[k + 1])
        for c in range(C):
            for a in range(n):
                total = means[k + 1, a, c] + (b[k, a, c] if c < b.shape[2] else 0.0)
                for j in range(n if blas is None else 0):
                    total += A[k, a, j] * means[k, j, c]
                means[k + 1, a, c] = flushed(total)
    return means, V


@kernel
def backward(
    A: Floats, first: Ints, H: Floats, gain: Floats, P: Floats, means: Floats, weighted: Floats, tilt: Floats,
    blas: bool | None,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Smoothed means and r (K+1, n, C), and u (M, C), from innovations over their variances (M, C)."""
    K, n, C = A.shape[0], means.shape[1], means.shape[2]
    x, r, u = np.zeros(means.shape), np.zeros(means.shape), np.zeros(weighted.shape)
    for k in range(K, -1, -1):
        if blas is not None and k < K:
            np.dot(A[k].T, r[k + 1], r[k])
            np.dot(P[k], r[k], x[k])
        for c in range(C):
            for a in range(n if blas is None and k < K else 0):
                total = 0.0
                for j in range(n):
                    total += A[k, j, a] * r[k + 1, j, c]
                r[k, a, c] = total
            for a in range(n):
                total = means[k, a, c]
                for j in range(n if blas is None else 0):
                    total += P[k, a, j] * r[k, j, c]
                x[k, a, c] += total
            for i in range(first[k + 1] - 1, first[k] - 1, -1):
                total = weighted[i, c]
                for a in range(n):
                    total -= gain[i, a] * r[k, a, c]
                u[i, c] = total
                for a in range(n):
                    r[k, a, c] += H[i, a] * total
            for a in range(n if c < tilt.shape[2] else 0):
                r[k, a, c] += tilt[k, a, c]
    return x, r, u


@helper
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
def curvatures(
    A: Floats, first: Ints, H: Floats, gain: Floats, F: Floats, filtered: Floats, blas: bool | None
) -> tuple[Floats, Floats, Floats]:
    """N (K+1, n, n), the variance of each u (M,), and H P / R for the smoothed P (M, n)."""
    K, n = A.shape[0], A.shape[1]
    every, D, pull = np.empty((K + 1, n, n)), np.zeros(H.shape[0]), np.zeros(H.shape)
    N, P, work, Nk = np.zeros((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for k in range(K, -1, -1):
        if blas is None and k < K:
            congruence(N, A, k, work)
        if blas is not None and k < K:
            np.dot(N, A[k], work)
            np.dot(A[k].T, work, N)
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
                covariance = gain[i, a] * F[i]
                own_H = H[i, a]
                factor_of_H = own_H * D[i] - Nk[a]
                for b in range(n):
                    total -= P[a, b] * Nk[b]
                    P[a, b] += covariance * gain[i, b]
                    N[a, b] += factor_of_H * H[i, b] - own_H * Nk[b]
                pull[i, a] = total
        store(N, every, k)
    return every, D, pull


@kernel
def add_at_nodes(node: Ints, H: Floats, u: Floats, r: Floats) -> None:
    """Add each measurement's H' u, for u (M, C), to its node's r (K+1, n, C)."""
    for i in range(H.shape[0]):
        for a in range(H.shape[1]):
            if H[i, a] != 0:
                for c in range(u.shape[1]):
                    r[node[i], a, c] += H[i, a] * u[i, c]
