"""The bootstrap particle filter.

From a particle x at one node, the state at the next is normal with mean mu(x) and covariance L L'. One tape
gives that law as [mu, L, U, c]: the lower triangles of L and of U = inv(L) row by row, and c = log det U.
Each measurement multiplies a particle's weight by its density there, so a node without one changes nothing.
The product over nodes of the weighted mean of those factors is an unbiased estimate of the likelihood.

First particles drawn near the data have weights prior / proposal, and resampling by those would throw them
back into the prior's tails. So until the data have settled the start, each line of particles keeps a `tilt`:
it is resampled by weight times exp(tilt), and its copies are weighted by exp(-tilt) to make up for that.

A particle that leaves the bounds, or at which the model is not finite, gets no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import kernel
from amle.symbolic.tape import BLOCK, Tape, run

LOST = 1e100  # a particle this far out would overflow the sums of squares
RESAMPLE_BELOW = 0.5  # of the particles, in effective size; resampling sooner only adds noise


class Course(NamedTuple):
    """What an experiment of K + 1 nodes and M measurements gives the filter."""

    steps: Floats  # (K, .) the transition tape's point; its first n columns are left for the states
    points: Floats  # (M, .) the output tape's point, likewise
    first: Ints  # (K + 2,) the measurements at node k are first[k] to first[k + 1]
    output: Ints  # (M,)
    y: Floats  # (M,)
    lower: Floats  # (n,)
    upper: Floats


class Cloud(NamedTuple):
    """N particles at each node. From a node at which every particle is lost, `size` is zero."""

    x: Floats  # (K + 1, n, N)
    weights: Floats  # (K + 1, N), each row summing to 1
    laws: Floats  # (K, n + n (n + 1) / 2 + 1, N): mu, U and c
    parents: Ints  # (K, N)
    resampled: Mask  # (K,)
    gains: Floats  # (K + 1,) each node's term of the log-likelihood
    size: Floats  # (K + 1,) the effective number of particles
    strayed: Floats  # (K + 1,) the share of particles that were out of bounds or not finite


@kernel
def resample(weights: Floats, residual: bool, rng: np.random.Generator, chosen: Ints) -> None:
    """Fill `chosen` systematically; if `residual`, with each particle's whole copies and then at random."""
    N, filled = len(weights), 0
    left, marks, last = np.empty(N), np.empty(N + 1), 0
    for i in range(N):
        left[i] = weights[i] * N
        last = i if weights[i] > 0 else last
        for _ in range(min(int(left[i]), N - filled) if residual else 0):
            chosen[filled] = i
            filled += 1
            left[i] -= 1
    count, total = N - filled, 0.0 if residual else rng.random() - 1
    for j in range(count + 1):  # sums of exponential gaps, rescaled, are sorted uniform draws
        total += -math.log1p(-rng.random()) if residual else 1.0
        marks[j] = total
    i, reached, stretch = 0, left[0], count / total if residual else 1.0
    for j in range(count):
        while reached <= marks[j] * stretch and i < last:
            i += 1
            reached += left[i]
        chosen[filled + j] = i


@kernel
def _at_particles(tape: Tape, point: Floats, x: Floats, settings: Floats, found: Floats) -> None:
    """The tape's outputs (width, N) at `point`, with the states of each particle of `x` (n, N)."""
    n, N = x.shape
    points, out = np.empty((BLOCK, len(point))), np.zeros((BLOCK, tape.width))
    work = np.empty((tape.registers, BLOCK))
    for i in range(min(BLOCK, N)):
        for a in range(n, len(point)):
            points[i, a] = point[a]
    for start in range(0, N, BLOCK):
        count = min(BLOCK, N - start)
        for a in range(n):
            for i in range(count):
                points[i, a] = x[a, start + i]
        run(tape, points[:count], settings, out[:count], work)
        for a in range(tape.width):
            for i in range(count):
                found[a, start + i] = out[i, a]


@kernel
def _weigh(y: float, predicted: Floats, R: float, dof: float, logs: Floats) -> None:
    if dof > 0:
        constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - 0.5 * math.log(math.pi * dof * R)
        for i in range(len(logs)):
            logs[i] += constant - (dof + 1) / 2 * math.log1p((y - predicted[i]) ** 2 / (dof * R))
    else:
        constant, half = -0.5 * math.log(2 * math.pi * R), 0.5 / R
        for i in range(len(logs)):
            logs[i] += constant - half * (y - predicted[i]) ** 2


@kernel
def _normalise(logs: Floats, weights: Floats) -> tuple[float, float]:
    """Scale the weights to sum to 1, in both forms. Returns the log of their sum, and the effective size."""
    top, total, squares = -np.inf, 0.0, 0.0
    for i in range(len(logs)):
        top = max(top, logs[i])
    if top == -np.inf:
        return top, 0.0
    for i in range(len(logs)):
        weights[i] = math.exp(logs[i] - top)
        total += weights[i]
    gain = top + math.log(total)
    for i in range(len(logs)):
        weights[i] /= total
        logs[i] -= gain
        squares += weights[i] ** 2
    return gain, 1 / squares


@kernel
def _sweep(
    course: Course, law: Tape, output: Tape, settings: Floats, R: Floats, dof: Floats, logs: Floats,
    tilt: Floats, residual: bool, rng: np.random.Generator, cloud: Cloud,
) -> None:  # fmt: skip
    K, n, N = len(course.steps), cloud.x.shape[1], cloud.x.shape[2]
    triangle = n * (n + 1) // 2
    found, predicted, check = np.zeros((law.width, N)), np.empty((output.width, N)), np.empty(N)
    tilted, chances, spare = True, np.empty(N), np.empty(N)
    for k in range(K + 1):
        x, weights = cloud.x[k], cloud.weights[k]
        for e in range(course.first[k], course.first[k + 1]):
            fresh = e == course.first[k]
            for a in range(0 if fresh else course.points.shape[1]):
                fresh |= course.points[e, a] != course.points[e - 1, a]
            if fresh:
                _at_particles(output, course.points[e], x, settings, predicted)
            j = course.output[e]
            _weigh(course.y[e], predicted[j], R[j], dof[j], logs)
        if k < K:
            _at_particles(law, course.steps[k], x, settings, found)
        for i in range(N):
            check[i] = 0.0 if -np.inf < logs[i] < np.inf else np.nan
        for a in range(law.width if k < K else 0):
            for i in range(N):
                check[i] += abs(found[a, i])
        for a in range(n):
            for i in range(N):
                check[i] += abs(x[a, i]) if course.lower[a] <= x[a, i] <= course.upper[a] else np.nan
        for i in range(N):
            if not check[i] < LOST:  # zeros keep its NaNs out of every later sum
                cloud.strayed[k] += (logs[i] != -np.inf) / N
                logs[i] = -np.inf
                for a in range(n):
                    x[a, i] = 0.0
                for a in range(law.width):
                    found[a, i] = 0.0
        cloud.gains[k], cloud.size[k] = _normalise(logs, weights)
        if cloud.size[k] == 0:
            return
        total = 0.0
        if tilted:
            for i in range(N):
                spare[i] = logs[i] + tilt[i]
            total, size = _normalise(spare, chances)
            tilted, cloud.size[k] = size > 1.001 * cloud.size[k], max(size, cloud.size[k])
        if k == K:
            return
        parents, even = cloud.parents[k], -math.log(N)
        cloud.resampled[k] = cloud.size[k] < RESAMPLE_BELOW * N
        if cloud.resampled[k]:
            resample(chances if tilted else weights, residual, rng, parents)
            for i in range(N):
                spare[i] = tilt[parents[i]]
            for i in range(N):
                tilt[i], logs[i] = spare[i], even + (total - spare[i] if tilted else 0.0)
        else:
            for i in range(N):
                parents[i] = i
        for a in range(cloud.laws.shape[1]):
            source = a if a < n else a + triangle
            for i in range(N):
                cloud.laws[k, a, i] = found[source, i]
        for a in range(n):
            for i in range(N):
                cloud.x[k + 1, a, i] = found[a, parents[i]]
        for b in range(n):
            for i in range(N):
                check[i] = rng.standard_normal()
            for a in range(b, n):
                for i in range(N):
                    cloud.x[k + 1, a, i] += found[n + a * (a + 1) // 2 + b, parents[i]] * check[i]


def floats_a_particle(n: int) -> int:
    """What a Cloud stores for one particle at one node."""
    return 2 * n + n * (n + 1) // 2 + 3


def bootstrap(
    course: Course, law: Tape, output: Tape, settings: Floats, R: Floats, dof: Floats, x0: Floats,
    logs: Floats, tilt: Floats, residual: bool, rng: np.random.Generator,
) -> Cloud:  # fmt: skip
    """Filter from the particles `x0` (n, N) with log weights `logs` (N,), whose sum counts as likelihood.

    Both tapes take `settings` as their parameters. `R` and `dof` (m,) give each output's noise, which is
    Gaussian where `dof` is zero.
    """
    K, (n, N) = len(course.steps), x0.shape
    cloud = Cloud(
        np.zeros((K + 1, n, N)), np.zeros((K + 1, N)), np.empty((K, n + n * (n + 1) // 2 + 1, N)),
        np.empty((K, N), dtype=np.int32), np.zeros(K, dtype=bool), *np.zeros((3, K + 1)),
    )  # fmt: skip
    cloud.x[0] = x0
    _sweep(course, law, output, settings, R, dof, logs.copy(), tilt.copy(), residual, rng, cloud)
    return cloud


def moments(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and variance (K, n) of particles (K, n, N) with weights (K, N)."""
    mean = np.einsum("kai,ki->ka", x, weights)
    return mean, np.einsum("kai,ki->ka", (x - mean[..., None]) ** 2, weights)
