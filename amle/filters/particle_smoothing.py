"""Smoothers that work backwards through a filter's particles.

Given particle j at node k + 1, the chance that particle i came before it is the backward kernel

    B[j, i] = w[k, i] p(x[k+1, j] | x[k, i]) / (the sum of that over i).

`pairwise` sums over all pairs: s[k, i] = sum_j s[k+1, j] B[j, i], in N^2 time but N memory a step.
`backward` draws whole paths, each step by Metropolis moves that start from the true parent and leave B
invariant, in time linear in N. `most_likely` finds the best path through them by Viterbi's recursion.

A `step` below is one node's part of `Filtered.transitions`: n rows of mu, the triangle of U, and last c.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import inlined, kernel
from amle.filters.particle import Filtered, triangle

MOVES = 4  # Metropolis moves a step: enough to part most paths that share a parent
DIGITS = 2.0**18  # a draw's leading digits choose a particle; those after these decide the move
NEGLIGIBLE = 1e-9  # a smoothed weight that is not worth a pass over the parents
DEPTH = 40.0  # exp(-DEPTH) is taken as zero
PAIRS_A_CALL = 20_000_000  # about a twentieth of a second
FAINT = 1e-8  # a sum of terms below this may have lost some that matter


class Pairs(NamedTuple):
    """The smoothed weights, and the moments of what follows each particle."""

    weights: Floats  # (K + 1, N)
    following: Floats  # (K, n + n (n + 1) / 2, N): the mean, and the lower triangle of the covariance
    diagonal: Floats  # (K, N) s[k+1, j] B[j, i] for each j and the one particle i = j + shift


@inlined
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to seven digits, in arithmetic that vectorises as the library's does not.

    It is Taylor's series for exp(x / 64), squared six times.
    """
    t = (x if x > -DEPTH else -DEPTH) / 64
    y = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880)))
    y = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * y)))))
    for _ in range(6):
        y *= y
    return y if x > -DEPTH else 0.0


@inlined
def _largest(values: Floats) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] > values[best]:
            best = i
    return best


@inlined
def _exp_below(logs: Floats, top: float, terms: Floats) -> float:
    """Fill `terms` with exp(logs - top), and return their sum."""
    total = 0.0
    for i in range(len(logs)):
        terms[i] = _exp(logs[i] - top)
        total += terms[i]
    return total


@inlined
def _from_each(step: Floats, following: Floats, j: int, base: Floats, gaps: Floats, z: Floats, out: Floats) -> None:
    """out[i] = base[i] - |U (following[:, j] - mu)|^2 / 2 with the law of each i; `gaps` (n, N) gets following - mu."""
    n, N = gaps.shape
    for a in range(n):
        target = following[a, j]
        row = n + triangle(a)
        for i in range(N):
            gaps[a, i] = target - step[a, i]
            z[i] = step[row + a, i] * gaps[a, i]
        for b in range(a):
            for i in range(N):
                z[i] += step[row + b, i] * gaps[b, i]
        if a == 0:
            for i in range(N):
                out[i] = base[i] - 0.5 * z[i] * z[i]
        else:
            for i in range(N):
                out[i] -= 0.5 * z[i] * z[i]


def pairwise(filtered: Filtered, shifts: Ints | None = None) -> Pairs:
    """The forward-backward smoother. `shifts` (K,) choose which diagonal of each step's pairs is kept."""
    K, width, N = filtered.transitions.shape
    pairs = Pairs(np.zeros((K + 1, N)), np.zeros((K, width - 1, N)), np.zeros((K, N)))
    pairs.weights[K] = filtered.weights[K]
    shifts = np.zeros(K, dtype=np.int64) if shifts is None else shifts
    for start, end in reversed(_stretches(K, N)):
        _pairwise(filtered, shifts, start, end, pairs)
    return pairs


def _stretches(steps: int, particles: int) -> list[tuple[int, int]]:
    """Python hears Ctrl-C only between kernels, so work on all pairs is cut into short stretches of steps."""
    length = max(PAIRS_A_CALL // particles**2, 1)
    return [(start, min(start + length, steps)) for start in range(0, steps, length)]


@kernel
def _pairwise(filtered: Filtered, shifts: Ints, start: int, end: int, pairs: Pairs) -> None:
    _, n, N = filtered.x.shape
    smoothed = pairs.weights
    base = np.empty(N)
    logs = np.empty(N)
    joint = np.empty(N)  # s[k+1, j] B[j, i], for one j
    gaps = np.empty((n, N))
    for k in range(end - 1, start - 1, -1):
        step = filtered.transitions[k]
        following = filtered.x[k + 1]
        sums = pairs.following[k]
        for i in range(N):
            base[i] = np.log(filtered.weights[k, i]) + step[len(step) - 1, i]
        ceiling = base[_largest(base)]
        for j in range(N):
            if smoothed[k + 1, j] < NEGLIGIBLE:
                continue
            _from_each(step, following, j, base, gaps, joint, logs)
            # One ceiling serves nearly every j, and saves the search for each one's own largest term.
            total = _exp_below(logs, ceiling, joint)
            if not total > FAINT:
                total = _exp_below(logs, logs[_largest(logs)], joint)
            share = smoothed[k + 1, j] / total
            for i in range(N):
                joint[i] *= share
                smoothed[k, i] += joint[i]
            pairs.diagonal[k, j] = joint[(j + shifts[k]) % N]
            for a in range(n):
                for i in range(N):
                    sums[a, i] += joint[i] * gaps[a, i]
                for b in range(a + 1):
                    row = n + triangle(a) + b
                    for i in range(N):
                        sums[row, i] += joint[i] * gaps[a, i] * gaps[b, i]
        _sums_to_moments(sums, smoothed[k], step, n)


@kernel
def _sums_to_moments(sums: Floats, smoothed: Floats, step: Floats, n: int) -> None:
    """Turn weighted sums of the gaps and of their products into the mean and covariance of the next state."""
    for i in range(len(smoothed)):
        if smoothed[i] > 0:
            for a in range(len(sums)):
                sums[a, i] /= smoothed[i]
        for a in range(n):
            for b in range(a + 1):
                sums[n + triangle(a) + b, i] -= sums[a, i] * sums[b, i]
        for a in range(n):
            sums[a, i] += step[a, i]


@kernel
def backward(filtered: Filtered, count: int, rng: np.random.Generator) -> Floats:
    """`count` paths (K + 1, count, n) from the smoothing distribution. They move side by side."""
    nodes, n, N = filtered.x.shape
    paths = np.empty((nodes, count, n))
    following = np.empty((n, count))
    at = np.zeros(count, dtype=np.uint32)  # each path's particle; an unsigned index needs no test for wrapping
    offered = np.zeros(count, dtype=np.uint32)
    density = np.empty(count)
    offered_density = np.empty(count)
    uniform = np.empty(count)
    work = np.empty(count)
    stay = np.empty(N)
    alias = np.empty(N, dtype=np.int64)
    for k in range(nodes - 1, -1, -1):
        _alias_table(filtered.weights[k], stay, alias)
        if k == nodes - 1:
            _draw_by_alias(stay, alias, rng, at, uniform)
        else:
            step = filtered.transitions[k]
            for path in range(count):
                at[path] = filtered.parents[k, at[path]]
            _log_transitions(step, at, following, work, density)
            for _ in range(MOVES):
                # Offers are drawn by the filter's weights, so only the transition is left in Metropolis's ratio.
                _draw_by_alias(stay, alias, rng, offered, uniform)
                _log_transitions(step, offered, following, work, offered_density)
                _metropolis(offered, offered_density, uniform, at, density)
        for a in range(n):
            for path in range(count):
                following[a, path] = filtered.x[k, a, at[path]]
                paths[k, path, a] = following[a, path]
    return paths


@kernel
def _metropolis(offered: Ints, offered_density: Floats, uniform: Floats, at: Ints, density: Floats) -> None:
    """Move each path to the particle `offered`, with Metropolis's chance. The densities are logarithms."""
    for path in range(len(at)):
        rise = offered_density[path] - density[path]
        taken = uniform[path] < _exp(rise if rise < 0 else 0.0)
        at[path] = offered[path] if taken else at[path]
        density[path] = offered_density[path] if taken else density[path]


@kernel
def _alias_table(weights: Floats, stay: Floats, alias: Ints) -> None:
    """Walker's table: a uniform choice i stands with chance stay[i], and otherwise becomes alias[i]."""
    N = len(weights)
    heaviest = _largest(weights)
    # Particles lighter than the mean fill the queue from its front, and heavy ones from its back.
    queue = np.empty(N, dtype=np.int64)
    light = 0
    heavy = N
    for i in range(N):
        stay[i] = weights[i] * N
        alias[i] = heaviest
        is_light = stay[i] < 1
        queue[light if is_light else heavy - 1] = i
        light += is_light  # counting, since a branch here would be mispredicted half the time
        heavy -= not is_light
    for place in range(N):
        if place >= heavy or heavy == N:
            break
        taker = queue[place]
        giver = queue[heavy]
        alias[taker] = giver
        stay[giver] -= 1 - stay[taker]
        heavy += stay[giver] < 1  # one that has given its excess away joins the light ones behind it


@kernel
def _draw_by_alias(stay: Floats, alias: Ints, rng: np.random.Generator, drawn: Ints, uniform: Floats) -> None:
    """Fill `drawn` with particles, and `uniform` with a uniform number for each.

    Random numbers are dear, and one has digits enough for the choice, the table's coin and that number.
    """
    N = len(stay)
    for path in range(len(drawn)):
        uniform[path] = rng.random() * N
    for path in range(len(drawn)):
        i = np.uint32(uniform[path])
        coin = uniform[path] - i
        drawn[path] = alias[i] + (coin < stay[i]) * (np.int64(i) - alias[i])  # i or its alias, with no branch
        uniform[path] = coin * DIGITS - np.int64(coin * DIGITS)


@kernel
def _log_transitions(step: Floats, at: Ints, following: Floats, z: Floats, out: Floats) -> None:
    """The log density of each path's next state in `following` (n, paths), from its particle in `at`."""
    n, count = following.shape
    for path in range(count):
        out[path] = step[len(step) - 1, at[path]]
    for a in range(n):
        for path in range(count):
            z[path] = 0.0
        for b in range(a + 1):
            row = n + triangle(a) + b
            for path in range(count):
                z[path] += step[row, at[path]] * (following[b, path] - step[b, at[path]])
        for path in range(count):
            out[path] -= 0.5 * z[path] * z[path]


def most_likely(filtered: Filtered, log_densities: Floats) -> tuple[Ints, Floats]:
    """The best path's particle at each node (K + 1,), and B[j] (K, N) for its particle j at the next node.

    `log_densities` (K + 1, N) are of each node's measurements, with the prior's at the first.
    """
    K, _, N = filtered.transitions.shape
    scores = log_densities.copy()  # become the log density of the best path that ends at each particle
    for start, end in _stretches(K, N):
        _score_paths(filtered, start, end, scores)
    return _trace_back(filtered, scores)


@kernel
def _score_paths(filtered: Filtered, start: int, end: int, scores: Floats) -> None:
    for k in range(start, end):
        _add_best_arrivals(filtered.transitions[k], filtered.x[k + 1], scores[k], scores[k + 1])


@kernel
def _trace_back(filtered: Filtered, scores: Floats) -> tuple[Ints, Floats]:
    nodes, n, N = filtered.x.shape
    K = nodes - 1
    chosen = np.zeros(K + 1, dtype=np.int64)
    before = np.empty((K, N))
    logs = np.empty(N)
    work = np.empty(N)
    gaps = np.empty((n, N))
    chosen[K] = _largest(scores[K])
    for k in range(K - 1, -1, -1):
        step = filtered.transitions[k]
        _from_each(step, filtered.x[k + 1], chosen[k + 1], step[len(step) - 1], gaps, work, logs)
        for i in range(N):
            work[i] = scores[k, i] + logs[i]
            logs[i] += np.log(filtered.weights[k, i])
        chosen[k] = _largest(work)
        total = _exp_below(logs, logs[_largest(logs)], work)
        for i in range(N):
            before[k, i] = work[i] / total
    return chosen, before


@kernel
def _add_best_arrivals(step: Floats, following: Floats, scores: Floats, following_scores: Floats) -> None:
    """Viterbi's step: each of the `following` particles (n, N) gains the best of score + log transition density."""
    n, N = following.shape
    best = np.empty(N)
    logs = np.empty(N)
    z = np.empty(N)
    for j in range(N):
        best[j] = -np.inf
    for i in range(N):  # parents outside, so that the maxima are taken side by side
        if scores[i] == -np.inf:
            continue
        start = scores[i] + step[len(step) - 1, i]
        for j in range(N):
            logs[j] = start
        for a in range(n):
            for j in range(N):
                z[j] = 0.0
            for b in range(a + 1):
                u = step[n + triangle(a) + b, i]
                mu = step[b, i]
                for j in range(N):
                    z[j] += u * (following[b, j] - mu)
            for j in range(N):
                logs[j] -= 0.5 * z[j] * z[j]
        for j in range(N):
            best[j] = logs[j] if logs[j] > best[j] else best[j]
    for j in range(N):
        following_scores[j] += best[j]
