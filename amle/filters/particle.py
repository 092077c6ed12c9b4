"""The bootstrap particle filter.

From a particle x at one node, the state at the next is normal with mean mu(x) and covariance L L'. The
*transition tape* gives that law as [mu, L, U, c]: the lower triangles of L and of U = inv(L) row by row, and
c = log det U. The *measurement tape* gives the log density of each output's measured value. Each measurement
multiplies a particle's weight by its density there, so a node without one changes nothing. The product over nodes
of the weighted mean of those factors is an unbiased estimate of the likelihood.

First particles drawn near the data have weights prior / proposal, and resampling by those would throw them
back into the prior's tails. So until the data have settled the start, each line of particles keeps a `tilt`:
it is resampled by weight times exp(tilt), and its copies are weighted by exp(-tilt) to make up for that.

A particle that leaves the bounds, or at which the model is not finite, gets no weight.

The kernels loop over the particles innermost, and element by element: Numba vectorises such loops, and compiles
them much sooner than it does array expressions.
"""

import math
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import also_in_kernels, kernel
from amle.symbolic.tape import BLOCK, Tape, run

LOST = 1e100  # a particle this far out would overflow the sums of squares
RESAMPLE_BELOW = 0.5  # of the particles, in effective size; resampling sooner only adds noise
TILT_HELPS = 1.001  # the tilt is dropped for good once it raises the effective size by less than this factor


class Schedule(NamedTuple):
    """What an experiment of K + 1 nodes and M measurements gives the filter."""

    steps: Floats  # (K, .) the transition tape's point; its first n columns are left for the states
    readings: Floats  # (M, .) the measurement tape's point, likewise
    first: Ints  # (K + 2,) the measurements at node k are first[k] to first[k + 1]
    output: Ints  # (M,)
    row: Ints  # (M,) of the table; the measurements of one row have the same point
    lower: Floats  # (n,)
    upper: Floats


class Filtered(NamedTuple):
    """N particles at each node. From a node at which every particle is lost, `ess` is zero."""

    x: Floats  # (K + 1, n, N)
    weights: Floats  # (K + 1, N), each row summing to 1
    transitions: Floats  # (K, n + n (n + 1) / 2 + 1, N): mu, U and c of the step from each particle
    parents: Ints  # (K, N)
    resampled: Mask  # (K,)
    logliks: Floats  # (K + 1,) each node's term of the log-likelihood
    ess: Floats  # (K + 1,) the effective sample size, 1 / sum(weights^2)
    strayed: Floats  # (K + 1,) the share of particles that were out of bounds or not finite

    @property
    def is_lost(self) -> bool:
        return not self.ess[-1]


@also_in_kernels
def triangle(n: int) -> int:
    """The entries in n rows of a lower triangle. Stored row by row, entry (a, b) stands at triangle(a) + b."""
    return n * (n + 1) // 2


def floats_a_particle(n: int) -> int:
    """What `Filtered` stores for one particle at one node."""
    return 2 * n + triangle(n) + 3


def bootstrap(
    schedule: Schedule,
    transition: Tape,
    measurement: Tape,
    parameters: Floats,
    x0: Floats,
    log_weights: Floats,
    tilt: Floats,
    residual: bool,
    rng: np.random.Generator,
) -> Filtered:
    """Filter from the particles `x0` (n, N) with `log_weights` (N,), whose sum counts as likelihood.

    Both tapes take the same `parameters`. `residual` chooses residual resampling over systematic.
    """
    K = len(schedule.steps)
    n, N = x0.shape
    filtered = Filtered(
        x=np.zeros((K + 1, n, N)),
        weights=np.zeros((K + 1, N)),
        transitions=np.empty((K, n + triangle(n) + 1, N)),
        parents=np.empty((K, N), dtype=np.int32),
        resampled=np.zeros(K, dtype=bool),
        logliks=np.zeros(K + 1),
        ess=np.zeros(K + 1),
        strayed=np.zeros(K + 1),
    )
    filtered.x[0] = x0
    _filter(schedule, transition, measurement, parameters, log_weights.copy(), tilt.copy(), residual, rng, filtered)
    return filtered


def moments(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and variance (K, n) of particles (K, n, N) with weights (K, N)."""
    mean = np.einsum("kai,ki->ka", x, weights)
    return mean, np.einsum("kai,ki->ka", (x - mean[..., None]) ** 2, weights)


@kernel
def _filter(
    schedule: Schedule,
    transition: Tape,
    measurement: Tape,
    parameters: Floats,
    log_weights: Floats,
    tilt: Floats,
    residual: bool,
    rng: np.random.Generator,
    filtered: Filtered,
) -> None:
    """At each node: weigh, drop the strays, normalise, resample if need be, and step on."""
    K = len(schedule.steps)
    N = len(log_weights)
    step_laws = np.zeros((transition.width, N))
    log_densities = np.empty((measurement.width, N))
    tilted_weights = np.empty(N)
    work = np.empty(N)
    tilted = True
    for k in range(K + 1):
        x = filtered.x[k]
        weights = filtered.weights[k]
        for e in range(schedule.first[k], schedule.first[k + 1]):
            if e == schedule.first[k] or schedule.row[e] != schedule.row[e - 1]:
                _at_particles(measurement, schedule.readings[e], x, parameters, log_densities)
            output = schedule.output[e]
            for i in range(N):
                log_weights[i] += log_densities[output, i]

        if k < K:
            _at_particles(transition, schedule.steps[k], x, parameters, step_laws)
        else:
            step_laws[:] = 0.0  # no step follows, so none can fail
        filtered.strayed[k] = _drop_strays(x, step_laws, schedule.lower, schedule.upper, log_weights, work)

        filtered.logliks[k], filtered.ess[k] = _normalise(log_weights, weights)
        if filtered.ess[k] == 0:
            return
        log_tilted_sum = 0.0
        if tilted:
            for i in range(N):
                work[i] = log_weights[i] + tilt[i]
            log_tilted_sum, tilted_ess = _normalise(work, tilted_weights)
            tilted = tilted_ess > TILT_HELPS * filtered.ess[k]
            filtered.ess[k] = max(tilted_ess, filtered.ess[k])
        if k == K:
            return

        parents = filtered.parents[k]
        filtered.resampled[k] = filtered.ess[k] < RESAMPLE_BELOW * N
        if not filtered.resampled[k]:
            for i in range(N):
                parents[i] = i
        elif tilted:
            resample(tilted_weights, residual, rng, parents)
            _inherit_tilt(parents, log_tilted_sum, tilt, log_weights, work)
        else:
            resample(weights, residual, rng, parents)
            log_weights[:] = -math.log(N)
        _step_on(step_laws, parents, rng, filtered.transitions[k], filtered.x[k + 1], work)


@kernel
def _at_particles(tape: Tape, point: Floats, x: Floats, parameters: Floats, found: Floats) -> None:
    """Fill `found` (width, N) with the tape's outputs at `point`, with the states of each particle of `x` (n, N)."""
    n, N = x.shape
    points = np.empty((BLOCK, len(point)))
    out = np.zeros((BLOCK, tape.width))
    registers = np.empty((tape.registers, BLOCK))
    for i in range(min(BLOCK, N)):
        for a in range(n, len(point)):
            points[i, a] = point[a]
    for start in range(0, N, BLOCK):
        count = min(BLOCK, N - start)
        for a in range(n):
            for i in range(count):
                points[i, a] = x[a, start + i]
        run(tape, points[:count], parameters, out[:count], registers)
        for a in range(tape.width):
            for i in range(count):
                found[a, start + i] = out[i, a]


@kernel
def _drop_strays(
    x: Floats, step_laws: Floats, lower: Floats, upper: Floats, log_weights: Floats, size: Floats
) -> float:
    """Take all weight from the particles that are out of bounds or not finite. Returns the share that had some."""
    n, N = x.shape
    # Everything about a particle is summed into its `size`, so that one comparison finds any fault.
    for i in range(N):
        size[i] = 0.0 if -np.inf < log_weights[i] < np.inf else np.nan
    for a in range(len(step_laws)):
        for i in range(N):
            size[i] += abs(step_laws[a, i])
    for a in range(n):
        for i in range(N):
            size[i] += abs(x[a, i]) if lower[a] <= x[a, i] <= upper[a] else np.nan
    strayed = 0
    for i in range(N):
        if not size[i] < LOST:
            if log_weights[i] != -np.inf:
                strayed += 1
            log_weights[i] = -np.inf
            # Zeros keep its NaNs out of every later sum.
            for a in range(n):
                x[a, i] = 0.0
            for a in range(len(step_laws)):
                step_laws[a, i] = 0.0
    return strayed / N


@kernel
def _normalise(log_weights: Floats, weights: Floats) -> tuple[float, float]:
    """Scale the weights to sum to 1, in both forms. Returns the log of their sum, and the effective size."""
    N = len(weights)
    top = -np.inf
    for i in range(N):
        top = max(top, log_weights[i])
    if top == -np.inf:
        return top, 0.0
    total = 0.0
    for i in range(N):
        weights[i] = math.exp(log_weights[i] - top)
        total += weights[i]
    log_sum = top + math.log(total)
    squares = 0.0
    for i in range(N):
        weights[i] /= total
        log_weights[i] -= log_sum
        squares += weights[i] ** 2
    return log_sum, 1 / squares


@kernel
def _inherit_tilt(parents: Ints, log_tilted_sum: float, tilt: Floats, log_weights: Floats, inherited: Floats) -> None:
    """Give each copy its parent's tilt, and the weight that undoes the favour which that tilt did it."""
    N = len(parents)
    even = -math.log(N)
    for i in range(N):
        inherited[i] = tilt[parents[i]]
    for i in range(N):
        tilt[i] = inherited[i]
        log_weights[i] = even + (log_tilted_sum - inherited[i])


@kernel
def _step_on(
    step_laws: Floats, parents: Ints, rng: np.random.Generator, kept: Floats, following: Floats, normal: Floats
) -> None:
    """Draw the `following` particles (n, N) as mu + L z. The smoothers need no L, so only the rest is `kept`."""
    n, N = following.shape
    for a in range(len(kept)):
        source = a if a < n else a + triangle(n)
        for i in range(N):
            kept[a, i] = step_laws[source, i]
    for a in range(n):
        for i in range(N):
            following[a, i] = step_laws[a, parents[i]]
    for b in range(n):
        for i in range(N):
            normal[i] = rng.standard_normal()
        for a in range(b, n):
            entry = n + triangle(a) + b
            for i in range(N):
                following[a, i] += step_laws[entry, parents[i]] * normal[i]


@kernel
def resample(weights: Floats, residual: bool, rng: np.random.Generator, chosen: Ints) -> None:
    """Fill `chosen` systematically; if `residual`, with each particle's whole copies and then at random.

    The copies that each particle deserves are laid end to end, and it gets one for each mark that falls on its own.
    """
    N = len(weights)
    deserved = np.empty(N)
    last = 0  # rounding must not carry a mark past the last particle that has any weight
    for i in range(N):
        deserved[i] = weights[i] * N
        if weights[i] > 0:
            last = i
    if residual:
        filled = _whole_copies(deserved, chosen)
        marks = _random_marks(N - filled, rng)
    else:
        filled = 0
        marks = _even_marks(N, rng)
    i = 0
    reached = deserved[0]
    for j in range(len(marks)):
        while reached <= marks[j] and i < last:
            i += 1
            reached += deserved[i]
        chosen[filled + j] = i


@kernel
def _whole_copies(deserved: Floats, chosen: Ints) -> int:
    """Move the whole part of what each particle has `deserved` into `chosen`. Returns how many places that fills."""
    N = len(deserved)
    filled = 0
    for i in range(N):
        while deserved[i] >= 1 and filled < N:
            chosen[filled] = i
            filled += 1
            deserved[i] -= 1
    return filled


@kernel
def _even_marks(count: int, rng: np.random.Generator) -> Floats:
    marks = np.empty(count)
    offset = rng.random()
    for j in range(count):
        marks[j] = offset + j
    return marks


@kernel
def _random_marks(count: int, rng: np.random.Generator) -> Floats:
    """Uniform draws between 0 and `count`, in order. Rescaled sums of exponential gaps are that, with no sorting."""
    marks = np.empty(count + 1)
    total = 0.0
    for j in range(count + 1):
        total -= math.log1p(-rng.random())
        marks[j] = total
    for j in range(count):
        marks[j] *= count / total
    return marks[:count]
