"""One interval of a path as a polynomial, and the linear transition that it implies.

On an interval of length h the path has Bernstein coefficients c[0..d]: the B-spline coefficients where the
knots have full multiplicity. At d nodes, with weights w, the residuals are

    r[j] = sum_i slope[j, i] c[i] - h f(sum_i value[j, i] c[i])  ~  N(0, Q h / w[j]).

Linearised, r + D0 dx + D1 dc = v, for dx the change in c[0] and dc that in the rest. With `inverse` for
D1^-1 and `carry` for -D1^-1 D0, dc = carry dx + inverse (v - r). Its last n rows are a step of a Kalman chain,
and G is those rows of `inverse`. A discrete model is the case d = 1, h = 1, r = c[1] - f(c[0]).

The last few states may be the integrals of white noises. f is given their slopes, in place of their values.

An h of -1 marks a jump. It has no noise, and f, which is given c[0] at every stage, is the whole change in the state.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import inlined, kernel
from amle.symbolic.tape import Tape, run

NEWTON_TOLERANCE = 1e-9  # relative; the error after this last step is about its square
NEWTON_STEPS = 25


class Scheme(NamedTuple):
    nodes: Floats  # (d,) in [0, 1]
    weights: Floats  # (d,)
    value: Floats  # (d, d+1)
    slope: Floats  # (d, d+1)
    noises: int = 0


def bernstein(degree: int, at: Floats) -> Floats:
    """The Bernstein polynomials at points of [0, 1]: (points, degree + 1)."""
    return np.stack([comb(degree, i) * at**i * (1 - at) ** (degree - i) for i in range(degree + 1)], axis=-1)


def _scheme(nodes: Floats, weights: Floats) -> Scheme:
    d = len(nodes)
    lower = bernstein(d - 1, nodes)
    return Scheme(
        nodes, weights, bernstein(d, nodes), d * (np.pad(lower, ((0, 0), (1, 0))) - np.pad(lower, ((0, 0), (0, 1))))
    )


GAUSS = _scheme(0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0]), np.array([5.0, 8.0, 5.0]) / 18)
# Radau's nodes damp fast modes, which a simulation needs; Gauss's keep stationary variances exact.
RADAU = _scheme(
    np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10, np.array([16 - np.sqrt(6), 16 + np.sqrt(6), 4]) / 36
)
STEP = Scheme(np.zeros(1), np.ones(1), np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]]))


@inlined
def read_weight(scheme: Scheme, j: int, i: int, is_noise: bool, h: float) -> float:
    """That of coefficient i in what f is given at stage j."""
    if h < 0:
        return 1.0 if i == 0 and not is_noise else 0.0
    if not is_noise:
        return scheme.value[j, i]
    return scheme.slope[j, i] / h if h > 0 else 0.0


@inlined
def _invert(D: Floats, k: int, worth: Floats, swaps: Ints) -> None:
    """Invert D[k] in place. A pivot is judged by its size times its row's `worth`, so units do not matter."""
    size = np.uint64(D.shape[1])
    for p in range(size):
        best, most = p, -1.0
        for a in range(p, size):
            if abs(D[k, a, p]) * worth[a] > most:
                best, most = a, abs(D[k, a, p]) * worth[a]
        swaps[p] = best
        if best != p:
            worth[best] = worth[p]
            for b in range(size):
                D[k, p, b], D[k, best, b] = D[k, best, b], D[k, p, b]
        factor = 1 / D[k, p, p]
        D[k, p, p] = 1.0
        for b in range(size):
            D[k, p, b] *= factor
        for a in range(size):
            factor = D[k, a, p]
            if a != p and factor != 0:
                D[k, a, p] = 0.0
                for b in range(size):
                    D[k, a, b] -= factor * D[k, p, b]
    for column in range(D.shape[1] - 1, -1, -1):
        other = swaps[column]
        if other != column:
            for a in range(size):
                D[k, a, column], D[k, a, other] = D[k, a, other], D[k, a, column]


@kernel
def condense(
    scheme: Scheme, h: Floats, slopes: Floats, scale: Floats, inverse: Floats, carry: Floats, worth: Floats, swaps: Ints
) -> None:
    """Fill `inverse` (K, dn, dn) and `carry` (K, dn, n) from rows of [f, df/dx] (K d, n + n n)."""
    d, n = scheme.value.shape[0], scale.shape[0]
    slope = scheme.slope
    plain = n - scheme.noises
    for k in range(h.shape[0]):
        for j in range(d):
            for a in range(n):
                worth[j * n + a] = 1 / scale[a]
                for i in range(d):
                    weight = -abs(h[k]) * read_weight(scheme, j, i + 1, False, h[k])
                    for b in range(plain):
                        inverse[k, j * n + a, i * n + b] = weight * slopes[k * d + j, n + a * n + b]
                    for b in range(plain, n):
                        weight = -h[k] * read_weight(scheme, j, i + 1, True, h[k])
                        inverse[k, j * n + a, i * n + b] = weight * slopes[k * d + j, n + a * n + b]
                    inverse[k, j * n + a, i * n + a] += slope[j, i + 1]
        _invert(inverse, k, worth, swaps)
        for row in range(d * n):
            for b in range(n):
                carry[k, row, b] = 0.0
            for j in range(d):
                from_start = abs(h[k]) * read_weight(scheme, j, 0, False, h[k])
                for a in range(n):
                    entry = inverse[k, row, j * n + a]
                    carry[k, row, a] -= entry * slope[j, 0]
                    for b in range(plain, n):
                        weight = h[k] * read_weight(scheme, j, 0, True, h[k])
                        carry[k, row, b] += entry * weight * slopes[k * d + j, n + a * n + b]
                    entry *= from_start
                    for b in range(plain):
                        carry[k, row, b] += entry * slopes[k * d + j, n + a * n + b]


@kernel
def gather_noise(scheme: Scheme, h: Floats, inverse: Floats, Q: Floats, W: Floats, work: Floats) -> None:
    """Fill the first n rows and columns of W (K, ., .) with the covariance of G v."""
    d, n = scheme.value.shape[0], Q.shape[0]
    last = (d - 1) * n
    for k in range(h.shape[0]):
        for a in range(n):
            for j in range(d):
                for b in range(n):
                    total = 0.0
                    for c in range(n):
                        total += inverse[k, last + a, j * n + c] * Q[b, c]
                    work[j * n + b] = total * max(h[k], 0.0) / scheme.weights[j]
            for b in range(a + 1):
                total = 0.0
                for c in range(d * n):
                    total += work[c] * inverse[k, last + b, c]
                W[k, a, b] = W[k, b, a] = total


@kernel
def spread_adjoint(
    scheme: Scheme, h: Floats, inverse: Floats, carry: Floats, Q: Floats, A_bar: Floats, W_bar: Floats,
    F_bar: Floats, Q_bar: Floats, work: Floats,
) -> None:  # fmt: skip
    """From gradients in A and W (K, ., .), fill those in df/dx (K d, n n) and add to that in Q (n, n).

    `work` is (3, dn, n).
    """
    d, n = scheme.value.shape[0], Q.shape[0]
    last = (d - 1) * n
    for k in range(h.shape[0]):
        for row in range(d * n):  # work[0] = G' W_bar
            for b in range(n):
                total = 0.0
                for a in range(n):
                    total += inverse[k, last + a, row] * W_bar[k, b, a]
                work[0, row, b] = total
        for j in range(d):  # work[1] = 2 Cov(v) G' W_bar
            weight = max(h[k], 0.0) / scheme.weights[j]
            for a in range(n):
                for b in range(n):
                    total = inward = 0.0
                    for c in range(n):
                        total += Q[a, c] * work[0, j * n + c, b]
                        inward += work[0, j * n + a, c] * inverse[k, last + c, j * n + b]
                    work[1, j * n + a, b] = 2 * weight * total
                    Q_bar[a, b] += weight * inward
        for row in range(d * n):  # work[2]: how the gradient in the end state covaries with each coefficient
            for b in range(n):
                total = 0.0
                for c in range(n):
                    total += carry[k, row, c] * A_bar[k, b, c]
                work[2, row, b] = total
            for c in range(d * n):
                entry = inverse[k, row, c]
                for b in range(n):
                    work[2, row, b] += entry * work[1, c, b]
        for j in range(d):
            for b in range(n):
                is_noise = b >= n - scheme.noises
                for c in range(n):
                    total = read_weight(scheme, j, 0, is_noise, h[k]) * A_bar[k, c, b]
                    for i in range(d):
                        total += read_weight(scheme, j, i + 1, is_noise, h[k]) * work[2, i * n + b, c]
                    work[0, 0, c] = total
                for a in range(n):
                    total = 0.0
                    for c in range(n):
                        total += inverse[k, last + c, j * n + a] * work[0, 0, c]
                    F_bar[k * d + j, a * n + b] = abs(h[k]) * total


class Scratch(NamedTuple):
    """Working arrays for `advance`."""

    registers: Floats
    slopes: Floats
    residual: Floats
    step: Floats
    worth: Floats
    swaps: Ints


def scratch(scheme: Scheme, tape: Tape, n: int) -> Scratch:
    d = len(scheme.nodes)
    registers, slopes = np.empty((tape.registers, d)), np.zeros((d, tape.width))
    return Scratch(
        registers, slopes, np.empty(d * n), np.empty(d * n), np.empty(d * n), np.empty(d * n, dtype=np.int64)
    )


@kernel
def advance(
    scheme: Scheme, tape: Tape, theta: Floats, h: Floats, points: Floats, v: Floats, scale: Floats,
    c: Floats, inverse: Floats, carry: Floats, s: Scratch,
) -> bool:  # fmt: skip
    """Solve r = v (dn,) for c[1:] by Newton's method, from the values in c (d+1, n). True if it converged.

    `points` (d, .) holds inputs and time, and gets the states. h, `inverse` and `carry` are for one interval.
    """
    d, n = scheme.value.shape[0], scale.shape[0]
    for iteration in range(NEWTON_STEPS):
        for j in range(d):
            for a in range(n):
                state, change = 0.0, -v[j * n + a]
                for i in range(d + 1):
                    state += scheme.value[j, i] * c[i, a]
                    change += scheme.slope[j, i] * c[i, a]
                points[j, a], s.residual[j * n + a] = c[0, a] if h[0] < 0 else state, change
            for a in range(n - scheme.noises, n):
                points[j, a] = (s.residual[j * n + a] + v[j * n + a]) / h[0] if h[0] > 0 else 0.0
        run(tape, points, theta, s.slopes, s.registers)
        defined = True
        for j in range(d):
            for a in range(n):
                s.residual[j * n + a] -= abs(h[0]) * s.slopes[j, a]
                defined &= np.isfinite(s.slopes[j, a])
        if not defined and iteration > 0:  # take back half of the last step
            for j in range(d):
                for a in range(n):
                    s.step[j * n + a] /= 2
                    c[j + 1, a] -= s.step[j * n + a]
            continue
        condense(scheme, h, s.slopes, scale, inverse, carry, s.worth, s.swaps)
        settled = True
        for j in range(d):
            for a in range(n):
                step = 0.0
                for b in range(d * n):
                    step -= inverse[0, j * n + a, b] * s.residual[b]
                if not np.isfinite(step):
                    return False
                c[j + 1, a] += step
                s.step[j * n + a] = step
                settled &= abs(step) <= NEWTON_TOLERANCE * (scale[a] + abs(c[j + 1, a]))
        # A discrete step is explicit. But the first pass only finds the noises, which multiply the states.
        if (settled or d == 1) and (iteration > 0 or not scheme.noises):
            return True
    return False
