"""Smoothers that work backwards through a filter's particles.

Given particle j at node k + 1, the chance that particle i came before it is

    B[j, i] = w[k, i] p(x[k+1, j] | x[k, i]) / (the sum of that over i).

`pairwise` sums over all pairs: s[k, i] = sum_j s[k+1, j] B[j, i], in N^2 time but N memory a step.
`backward` draws whole paths, each step by Metropolis moves that start from the true parent and leave B
invariant, in time linear in N. `most_likely` finds the best path through them by Viterbi's recursion.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import inlined, kernel
from amle.filters.particle import Cloud

MOVES = 4  # Metropolis moves a step: enough to part most paths that share a parent
DIGITS = 2.0**18  # a draw's leading digits choose a particle; those after these decide the move
NEGLIGIBLE = 1e-9  # a smoothed weight that is not worth a pass over the parents
DEPTH = 40.0  # exp(-DEPTH) is taken as zero
FAINT = 1e-8  # a sum of terms below this may have lost some that matter


class Pairs(NamedTuple):
    """The smoothed weights, and the moments of what follows each particle."""

    weights: Floats  # (K + 1, N)
    following: Floats  # (K, n + n (n + 1) / 2, N): the mean, and the lower triangle of the covariance
    diagonal: Floats  # (K, N) s[k+1, j] B[j, i] for each j and the one particle i = j + shift


@inlined
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to seven digits, in arithmetic that vectorises as the library's does not."""
    t = (x if x > -DEPTH else -DEPTH) / 64
    y = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880)))
    y = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * y)))))
    for _ in range(6):
        y *= y
    return y if x > -DEPTH else 0.0


@inlined
def _from_each(laws: Floats, k: int, x: Floats, j: int, base: Floats, gaps: Floats, z: Floats, out: Floats) -> None:
    """out[i] = base[i] - |U (x[k+1, j] - mu)|^2 / 2 with the law of each i; `gaps` (n, N) gets x - mu."""
    n, N = gaps.shape
    for a in range(n):
        target, row = x[k + 1, a, j], n + a * (a + 1) // 2
        for i in range(N):
            gaps[a, i] = target - laws[k, a, i]
            z[i] = laws[k, row + a, i] * gaps[a, i]
        for b in range(a):
            for i in range(N):
                z[i] += laws[k, row + b, i] * gaps[b, i]
        if a == 0:
            for i in range(N):
                out[i] = base[i] - 0.5 * z[i] * z[i]
        else:
            for i in range(N):
                out[i] -= 0.5 * z[i] * z[i]


@inlined
def _largest(values: Floats) -> int:
    best = 0
    for i in range(len(values)):
        best = i if values[i] > values[best] else best
    return best


@kernel
def _pairwise(cloud: Cloud, shifts: Ints, pairs: Pairs) -> None:
    x, laws, smoothed, sums = cloud.x, cloud.laws, pairs.weights, pairs.following
    K, n, N = len(laws), x.shape[1], x.shape[2]
    base, logs, terms, gaps = np.empty(N), np.empty(N), np.empty(N), np.empty((n, N))
    for k in range(K - 1, -1, -1):
        for i in range(N):
            base[i] = np.log(cloud.weights[k, i]) + laws[k, laws.shape[1] - 1, i]
        ceiling = base[_largest(base)]
        for j in range(N):
            if smoothed[k + 1, j] < NEGLIGIBLE:
                continue
            _from_each(laws, k, x, j, base, gaps, terms, logs)
            top, total = ceiling, 0.0
            for _ in range(2):
                total = 0.0
                for i in range(N):
                    terms[i] = _exp(logs[i] - top)
                    total += terms[i]
                if total > FAINT:
                    break
                top = logs[_largest(logs)]
            share = smoothed[k + 1, j] / total
            for i in range(N):
                terms[i] *= share
                smoothed[k, i] += terms[i]
            pairs.diagonal[k, j] = terms[(j + shifts[k]) % N]
            for a in range(n):
                for i in range(N):
                    sums[k, a, i] += terms[i] * gaps[a, i]
                for b in range(a + 1):
                    row = n + a * (a + 1) // 2 + b
                    for i in range(N):
                        sums[k, row, i] += terms[i] * gaps[a, i] * gaps[b, i]
        for i in range(N):
            for a in range(sums.shape[1] if smoothed[k, i] > 0 else 0):
                sums[k, a, i] /= smoothed[k, i]
            for a in range(n):
                for b in range(a + 1):
                    sums[k, n + a * (a + 1) // 2 + b, i] -= sums[k, a, i] * sums[k, b, i]
            for a in range(n):
                sums[k, a, i] += laws[k, a, i]


def pairwise(cloud: Cloud, shifts: Ints | None = None) -> Pairs:
    """The forward-backward smoother. `shifts` (K,) choose which diagonal of each step's pairs is kept."""
    K, width, N = cloud.laws.shape
    pairs = Pairs(np.zeros((K + 1, N)), np.zeros((K, width - 1, N)), np.zeros((K, N)))
    pairs.weights[K] = cloud.weights[K]
    _pairwise(cloud, np.zeros(K, dtype=np.int64) if shifts is None else shifts, pairs)
    return pairs


@kernel
def _alias(weights: Floats, stay: Floats, other: Ints) -> None:
    """Walker's table: a uniform choice i stands with chance stay[i], and otherwise becomes other[i]."""
    N, heaviest = len(weights), _largest(weights)
    queue, light, heavy = np.empty(N, dtype=np.int64), 0, N
    for i in range(N):
        stay[i], other[i] = weights[i] * N, heaviest
        below = stay[i] < 1
        queue[light if below else heavy - 1] = i
        light, heavy = light + below, heavy - (not below)
    for place in range(N):  # a heavy one that has given its excess away joins the light ones behind it
        if place >= heavy or heavy == N:
            break
        i, j = queue[place], queue[heavy]
        other[i] = j
        stay[j] -= 1 - stay[i]
        heavy += stay[j] < 1


@kernel
def _densities(law: Floats, at: Ints, following: Floats, z: Floats, out: Floats) -> None:
    """The log density of each path's next state in `following` (n, paths), from its particle in `at`."""
    n, count = following.shape
    for path in range(count):
        out[path] = law[law.shape[0] - 1, at[path]]
    for a in range(n):
        for path in range(count):
            z[path] = 0.0
        for b in range(a + 1):
            row = n + a * (a + 1) // 2 + b
            for path in range(count):
                z[path] += law[row, at[path]] * (following[b, path] - law[b, at[path]])
        for path in range(count):
            out[path] -= 0.5 * z[path] * z[path]


@kernel
def backward(cloud: Cloud, count: int, rng: np.random.Generator) -> Floats:
    """`count` paths (K + 1, count, n) from the smoothing distribution. They move side by side."""
    x, laws, parents = cloud.x, cloud.laws, cloud.parents
    K, n, N = len(laws), x.shape[1], x.shape[2]
    paths, following = np.empty((K + 1, count, n)), np.empty((n, count))
    at, offered = np.zeros(count, dtype=np.uint32), np.zeros(count, dtype=np.uint32)
    height, proposed, luck, z = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    stay, other = np.empty(N), np.empty(N, dtype=np.int64)
    for k in range(K, -1, -1):
        _alias(cloud.weights[k], stay, other)
        if k < K:
            for path in range(count):
                at[path] = parents[k, at[path]]
            _densities(laws[k], at, following, z, height)
        for _ in range(MOVES if k < K else 1):
            for path in range(count):
                z[path] = rng.random() * N
            for path in range(count):  # one draw has digits enough for the choice, the coin and the move
                i = np.uint32(z[path])
                coin = z[path] - i
                offered[path] = other[i] + (coin < stay[i]) * (np.int64(i) - other[i])
                luck[path] = coin * DIGITS - np.int64(coin * DIGITS)
            if k == K:
                at, offered = offered, at
                break
            _densities(laws[k], offered, following, z, proposed)
            for path in range(count):
                rise = proposed[path] - height[path]
                taken = luck[path] < _exp(rise if rise < 0 else 0.0)
                at[path] = offered[path] if taken else at[path]
                height[path] = proposed[path] if taken else height[path]
        for a in range(n):
            for path in range(count):
                paths[k, path, a] = following[a, path] = x[k, a, at[path]]
    return paths


@kernel
def most_likely(cloud: Cloud, fits: Floats) -> tuple[Ints, Floats]:
    """The best path's particle at each node (K + 1,), and B[j] (K, N) for its particle j at the next node.

    `fits` (K + 1, N) is the log density of each node's measurements, with the prior's at the first.
    """
    x, laws = cloud.x, cloud.laws
    K, n, N = len(laws), x.shape[1], x.shape[2]
    heights, chosen, before = fits.copy(), np.zeros(K + 1, dtype=np.int64), np.empty((K, N))
    best, logs, z, gaps = np.empty(N), np.empty(N), np.empty(N), np.empty((n, N))
    for k in range(K):
        for j in range(N):
            best[j] = -np.inf
        for i in range(N):  # parents outside, so that the maxima are taken side by side
            if heights[k, i] == -np.inf:
                continue
            start = heights[k, i] + laws[k, laws.shape[1] - 1, i]
            for j in range(N):
                logs[j] = start
            for a in range(n):
                for j in range(N):
                    z[j] = 0.0
                for b in range(a + 1):
                    u, mu = laws[k, n + a * (a + 1) // 2 + b, i], laws[k, b, i]
                    for j in range(N):
                        z[j] += u * (x[k + 1, b, j] - mu)
                for j in range(N):
                    logs[j] -= 0.5 * z[j] * z[j]
            for j in range(N):
                best[j] = logs[j] if logs[j] > best[j] else best[j]
        for j in range(N):
            heights[k + 1, j] += best[j]
    chosen[K] = _largest(heights[K])
    for k in range(K - 1, -1, -1):
        _from_each(laws, k, x, chosen[k + 1], laws[k, laws.shape[1] - 1], gaps, z, logs)
        for i in range(N):
            best[i] = heights[k, i] + logs[i]
            logs[i] += np.log(cloud.weights[k, i])
        chosen[k], top, total = _largest(best), logs[_largest(logs)], 0.0
        for i in range(N):
            before[k, i] = _exp(logs[i] - top)
            total += before[k, i]
        for i in range(N):
            before[k, i] /= total
    return chosen, before
