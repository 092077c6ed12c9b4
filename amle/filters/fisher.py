"""What the covariance of a chain's measurements says about q unknowns, in one pass.

For y ~ N(mean, S), the Fisher information is  mean_a' S^-1 mean_b + tr(S^-1 S_a S^-1 S_b) / 2,  where a subscript
is a derivative. `Chain.whitened` gives the first term. In the innovations v, of variances F, the second is

    sum over the measurements of  F_a F_b / (2 F^2) + E[v_a v_b] / F.

The filter's mean x and its derivatives x_a are driven by the innovations alone, so the covariance Z of the stack
(x, x_1, ..., x_q) follows a recursion of its own, and gives the expectation.

Each of A, W, P0, H and R has a first axis of length 1 + q: its value in `Chain`'s notation, then its derivatives.
"""

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import inlined, kernel


@kernel
def _measure(P: Floats, Z: Floats, H: Floats, R: Floats, i: int, information: Floats) -> None:
    """Condition P (1+q, n, n) and Z on measurement i, and add its share of the information."""
    blocks = P.shape[0]
    n = P.shape[1]
    PH = np.zeros((blocks, n))
    F = R[:, i].copy()
    for a in range(blocks):
        for r in range(n):
            for s in range(n):
                PH[a, r] += P[a, r, s] * H[0, i, s] + (P[0, r, s] * H[a, i, s] if a else 0.0)
            F[a] += H[0, i, r] * PH[a, r] + (H[a, i, r] * PH[0, r] if a else 0.0)
    if F[0] <= 0:  # the value was known already
        return
    gain = PH / F[0]
    for a in range(blocks):
        for r in range(n):
            gain[a, r] -= gain[0, r] * F[a] / F[0] if a else 0.0
            for s in range(n):
                P[a, r, s] -= gain[a, r] * PH[0, s] + (gain[0, r] * PH[a, s] if a else 0.0)
    # The covariances of -v_a = H_a x + H x_a: with the stack, and with each other.
    with_stack = np.zeros((blocks, blocks * n))
    mutual = np.zeros((blocks, blocks))
    for a in range(1, blocks):
        for r in range(n):
            for s in range(blocks * n):
                with_stack[a, s] += H[a, i, r] * Z[r, s] + H[0, i, r] * Z[a * n + r, s]
        for b in range(1, blocks):
            for r in range(n):
                mutual[a, b] += H[b, i, r] * with_stack[a, r] + H[0, i, r] * with_stack[a, b * n + r]
            information[a - 1, b - 1] += (mutual[a, b] + 0.5 * F[a] * F[b] / F[0]) / F[0]
    for a in range(blocks):
        for r in range(n):
            for b in range(blocks):
                for s in range(n):
                    fresh = F[0] * gain[a, r] * gain[b, s] + gain[0, r] * gain[0, s] * mutual[a, b]
                    shared = gain[0, r] * with_stack[a, b * n + s] + gain[0, s] * with_stack[b, a * n + r]
                    Z[a * n + r, b * n + s] += fresh - shared


@inlined
def _carry(A: Floats, k: int, source: Floats, target: Floats) -> None:
    """target = (T source)', where T steps a stack on: x to A x, and x_a to A x_a + A_a x."""
    n = A.shape[2]
    for a in range(A.shape[0]):
        for r in range(n):
            for s in range(source.shape[1]):
                total = 0.0
                for j in range(n):
                    total += A[0, k, r, j] * source[a * n + j, s] + (A[a, k, r, j] * source[j, s] if a else 0.0)
                target[s, a * n + r] = total


@inlined
def _propagate(P: Floats, A: Floats, W: Floats, k: int, AP: Floats) -> None:
    """P becomes A P A' + W, and its derivatives follow by the product rule."""
    n = P.shape[1]
    for a in range(P.shape[0]):
        for r in range(n):
            for s in range(n):
                total = 0.0
                for j in range(n):
                    total += A[0, k, r, j] * P[a, j, s] + (A[a, k, r, j] * P[0, j, s] if a else 0.0)
                AP[a, r, s] = total
    for a in range(P.shape[0]):
        for r in range(n):
            for s in range(r + 1):
                total = W[a, k, r, s]
                for j in range(n):
                    total += AP[a, r, j] * A[0, k, s, j] + (AP[0, r, j] * A[a, k, s, j] if a else 0.0)
                P[a, r, s] = P[a, s, r] = total


@kernel
def covariance_information(A: Floats, W: Floats, P0: Floats, H: Floats, R: Floats, first: Ints) -> Floats:
    """(q, q), from A and W (1+q, K, n, n), P0 (1+q, n, n), H (1+q, M, n) and R (1+q, M)."""
    blocks = P0.shape[0]
    size = blocks * P0.shape[1]
    information = np.zeros((blocks - 1, blocks - 1))
    P = P0.copy()
    AP = np.empty(P.shape)
    Z = np.zeros((size, size))
    halfway = np.empty((size, size))
    for k in range(A.shape[1] + 1):
        for i in range(first[k], first[k + 1]):
            _measure(P, Z, H, R, i, information)
        if k < A.shape[1]:
            _propagate(P, A, W, k, AP)
            _carry(A, k, Z, halfway)
            _carry(A, k, halfway, Z)
    return information
