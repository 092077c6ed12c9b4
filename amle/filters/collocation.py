"""One interval of a path as a polynomial, and the linear transition that it implies.

On an interval of length h the path has Bernstein coefficients c[0..d]: the B-spline coefficients where the
knots have full multiplicity. At d nodes, with weights w, the residuals are

    r[j] = sum_i slope[j, i] c[i] - h f(sum_i value[j, i] c[i])  ~  N(0, Q h / w[j]).

Linearised, r + D0 dx + D1 dc = v, for dx the change in c[0] and dc that in the rest. So
dc = D1^-1 (v - r - D0 dx). With G for the last n rows of D1^-1, those rows are a step of a Kalman chain, whose A is
-G D0. D0 and D1 are as sparse as df/dx, and no inverse is formed.

A discrete model is the case d = 1, h = 1, r = c[1] - f(c[0]).

The last few states may be the integrals of white noises. f is given their slopes, in place of their values.

An h of -1 marks a jump. It has no noise, and f, which is given c[0] at every stage, is the whole change in the state.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import helper, in_place, inlined
from amle.filters.elimination import Pattern, eliminate, solve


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


@helper
def stage_count(scheme: Scheme) -> int:
    """d, in a form that lets the compiler write out the loops over it."""
    return 3 if scheme.value.shape[0] == 3 else 1


@helper
def read_weight(scheme: Scheme, j: int, i: int, is_noise: bool, h: float) -> float:
    """That of coefficient i in what f is given at stage j."""
    if h < 0:
        return 1.0 if i == 0 and not is_noise else 0.0
    if not is_noise:
        return scheme.value[j, i]
    return scheme.slope[j, i] / h if h > 0 else 0.0


@helper
def _read_weights(scheme: Scheme, j: int, is_noise: bool, h: float) -> tuple[float, float, float, float]:
    """Those of all four coefficients. A discrete model has only two."""
    first = read_weight(scheme, j, 0, is_noise, h)
    second = read_weight(scheme, j, 1, is_noise, h)
    if stage_count(scheme) == 1:
        return first, second, 0.0, 0.0
    return first, second, read_weight(scheme, j, 2, is_noise, h), read_weight(scheme, j, 3, is_noise, h)


class Stages(NamedTuple):
    """The linearised equations of K intervals."""

    scheme: Scheme
    pattern: Pattern
    h: Floats  # (K,)
    slopes: Floats  # (K d, n + E): f and the entries of df/dx, at the stages
    LU: Floats  # (K, blocks, d d): the factors of D1


def empty_stages(scheme: Scheme, pattern: Pattern, h: Floats, slopes: Floats | None = None) -> Stages:
    """With room for the factors, and for the `slopes` unless those are given."""
    d = len(scheme.nodes)
    if slopes is None:
        slopes = np.zeros((len(h) * d, len(pattern.order) + len(pattern.entries)))
    return Stages(scheme, pattern, h, slopes, np.empty((len(h), len(pattern.columns), d * d)))


@inlined
def one_interval(stages: Stages, k: int) -> Stages:
    scheme, pattern, h, slopes, LU = stages
    d = scheme.value.shape[0]
    return Stages(scheme, pattern, h[k : k + 1], slopes[k * d : (k + 1) * d], LU[k : k + 1])


@in_place
def read_stages(scheme: Scheme, h: Floats, path: Floats, given: Floats) -> None:
    """Fill the first n columns of `given` (K d, .) with the states, and the noises, that f is given along a path."""
    d, n = stage_count(scheme), path.shape[2]
    plain = n - scheme.noises
    for k in range(h.shape[0]):
        for j in range(d):
            of_state = _read_weights(scheme, j, False, h[k])
            of_noise = _read_weights(scheme, j, True, h[k]) if plain < n else of_state
            for a in range(n):
                t, u, v, w = of_state if a < plain else of_noise
                given[k * d + j, a] = t * path[k, 0, a] + u * path[k, 1, a] + v * path[k, d - 1, a] + w * path[k, d, a]


@helper
def _add_row(block: Floats, j: int, factor: float, u: float, v: float, w: float) -> None:
    block[3 * j] += factor * u
    if len(block) > 1:
        block[3 * j + 1] += factor * v
        block[3 * j + 2] += factor * w


@in_place
def factorise(stages: Stages, path: Floats, r: Floats, place: Ints) -> None:
    """From the `slopes` along a path (K, d+1, n), fill its residuals r (K, d, n) and the factors. `place` is (n,)."""
    scheme, pattern, h, slopes, LU = stages
    d, n = stage_count(scheme), path.shape[2]
    plain = n - scheme.noises
    clear(LU)
    for k in range(h.shape[0]):
        for j in range(d):
            row = slopes[k * d + j]
            t, u = scheme.slope[j, 0], scheme.slope[j, 1]
            v, w = (scheme.slope[j, 2], scheme.slope[j, 3]) if d > 1 else (0.0, 0.0)
            for a in range(n):
                change = t * path[k, 0, a] + u * path[k, 1, a] + v * path[k, d - 1, a] + w * path[k, d, a]
                r[k, j, a] = change - abs(h[k]) * row[a]
                _add_row(LU[k, pattern.rows[a, 1]], j, 1.0, u, v, w)
            of_state = _read_weights(scheme, j, False, h[k])
            of_noise = _read_weights(scheme, j, True, h[k]) if plain < n else of_state
            for e in range(len(pattern.entries)):
                _, u, v, w = of_state if pattern.entries[e, 1] < plain else of_noise
                _add_row(LU[k, pattern.entries[e, 2]], j, -abs(h[k]) * row[n + e], u, v, w)
    eliminate(pattern, LU, place)


@in_place
def couple(stages: Stages, start: Floats, x: Floats, transposed: bool) -> None:
    """Subtract D0 `start` (K, n, C) from x (K, d, n, C); or, if `transposed`, subtract D0' x from `start`."""
    scheme, pattern, h, slopes, _ = stages
    K, d, n, C = x.shape
    plain = n - scheme.noises
    # The three stages are written out. A discrete model has one, so it gives the other two no weight.
    second, third = d // 2, d - 1
    others = 1.0 if d > 1 else 0.0
    own = -scheme.slope[0, 0], -others * scheme.slope[second, 0], -others * scheme.slope[third, 0]
    for k in range(K):
        of_state = _start_weights(scheme, False, h[k])
        of_noise = _start_weights(scheme, True, h[k]) if plain < n else of_state
        for e in range(n + pattern.entries.shape[0]):  # as in a row of `slopes`: the diagonal, and the entries
            a = b = np.uint32(e)
            u, v, w = own
            if e >= n:
                a, b = pattern.entries[e - n, 0], pattern.entries[e - n, 1]
                u, v, w = of_state if b < plain else of_noise
                u *= slopes[k * d, e]
                v *= others * slopes[k * d + second, e]
                w *= others * slopes[k * d + third, e]
            if transposed:
                for c in range(C):
                    start[k, b, c] += u * x[k, 0, a, c] + v * x[k, second, a, c] + w * x[k, third, a, c]
            else:
                for c in range(C):
                    change = start[k, b, c]
                    x[k, 0, a, c] += u * change
                    x[k, second, a, c] += v * change
                    x[k, third, a, c] += w * change


@helper
def _start_weights(scheme: Scheme, is_noise: bool, h: float) -> tuple[float, float, float]:
    """What df/dx is multiplied by in -D0, at the first, the middle and the last stage."""
    d = scheme.value.shape[0]
    return (
        abs(h) * read_weight(scheme, 0, 0, is_noise, h),
        abs(h) * read_weight(scheme, d // 2, 0, is_noise, h),
        abs(h) * read_weight(scheme, d - 1, 0, is_noise, h),
    )


@in_place
def slope_gradient(stages: Stages, multipliers: Floats, start: Floats, later: Floats, F_bar: Floats) -> None:
    """Add to F_bar (K d, E) the gradient of -sum(multipliers' (D0 start + D1 later)) in the entries of df/dx.

    `start` is (K, n, C), the other two are (K, d, n, C), and the sum is over the C columns.
    """
    scheme, pattern, h, _, _ = stages
    K, d, n, C = later.shape
    for k in range(K):
        for j in range(d):
            of_state = _read_weights(scheme, j, False, h[k])
            of_noise = _read_weights(scheme, j, True, h[k])
            for e in range(len(pattern.entries)):
                a, b = pattern.entries[e, 0], pattern.entries[e, 1]
                t, u, v, w = of_state if b < n - scheme.noises else of_noise
                total = 0.0
                for c in range(C):
                    given = t * start[k, b, c] + u * later[k, 0, b, c]
                    given += v * later[k, d // 2, b, c] + w * later[k, d - 1, b, c]
                    total += multipliers[k, j, a, c] * given
                F_bar[k * d + j, e] += abs(h[k]) * total


@in_place
def sweep_forward(stages: Stages, x: Floats, later: Floats) -> None:
    """Add A[k] x[k] to x[k+1], for each k in turn. x is (K+1, n, C), and `later` (1, d, n, C) is for working."""
    _, d, n, C = later.shape
    for k in range(stages.h.shape[0]):
        one = one_interval(stages, k)
        clear(later)
        couple(one, x[k : k + 1], later, False)
        solve(one.pattern.sweep, one.LU, later, False)
        for a in range(n):
            for c in range(C):
                x[k + 1, a, c] = flushed(x[k + 1, a, c] + later[0, d - 1, a, c])


@in_place
def sweep_backward(stages: Stages, r: Floats, later: Floats) -> None:
    """Add A[k]' r[k+1] to r[k], from the last k to the first. The shapes are those of `sweep_forward`."""
    _, d, n, C = later.shape
    for k in range(stages.h.shape[0] - 1, -1, -1):
        one = one_interval(stages, k)
        clear(later)
        for a in range(n):
            for c in range(C):
                later[0, d - 1, a, c] = flushed(r[k + 1, a, c])
        solve(one.pattern.sweep, one.LU, later, True)
        couple(one, r[k : k + 1], later, True)


@helper
def clear(x: Floats) -> None:
    flat = x.flat
    for i in range(x.size):
        flat[i] = 0.0


@helper
def flushed(x: float) -> float:
    """Decayed responses would otherwise end as subnormal numbers, which are very slow."""
    return x if not abs(x) < 1e-140 else 0.0
