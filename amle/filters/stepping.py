"""Paths of the model itself, with or without disturbances.

A continuous model is stepped by Radau collocation, which suits stiff equations. A step is tried whole and in
two halves without noise, and is shortened until they agree in the state and in the variance that the step
adds. Only then is its noise drawn, so that no draw is ever rejected for its size.
"""

import numpy as np

from amle.arrays import Floats
from amle.compiling import inlined, kernel
from amle.filters.collocation import Scheme, Scratch, advance, gather_noise
from amle.symbolic.tape import Tape

NOISE_TOLERANCE = 1e-3  # of the sd and of the variance that a step adds
SHORTEST = 1e-14  # of the elapsed time: a step any shorter is lost to rounding
MOST_TRIES = 200_000  # between two rows


@inlined
def _aim(scheme: Scheme, points: Floats, ends: Floats, k: int, begin: float, length: float) -> None:
    """Set inputs and time at the nodes of a step over these fractions of row interval k."""
    for j in range(points.shape[0]):
        along = begin + length * scheme.nodes[j]
        for a in range(points.shape[1]):
            points[j, a] = ends[k, 0, a] + along * (ends[k, 1, a] - ends[k, 0, a])


@inlined
def _restart(c: Floats, x: Floats) -> None:
    for i in range(c.shape[0]):
        for a in range(c.shape[1]):
            c[i, a] = x[a]


@kernel
def trace(
    scheme: Scheme, tape: Tape, theta: Floats, ends: Floats, x0: Floats, root: Floats, anchors: Floats,
    scale: Floats, tolerance: float, longest: float, rng: np.random.Generator, s: Scratch, extra: Floats,
) -> tuple[Floats, int]:  # fmt: skip
    """The states at each of K+1 rows, NaN from where the path fails; and how many `extra` rows were filled.

    `ends` (K, 2, .) holds the point at each end of each interval, and `root` (n, n) is a factor of Q. States
    are reset to `anchors` (K+1, n) where those are not NaN. No step is over `longest` of its interval.
    `extra` (., 1 + n) gets the time and state after each step that ends between two rows, while it has room.
    """
    K, d, n = ends.shape[0], scheme.value.shape[0], x0.shape[0]
    path, filled = np.full((K + 1, n), np.nan), 0
    x, c, points = x0.copy(), np.empty((d + 1, n)), np.empty((d, ends.shape[2]))
    inverse, carry, W = np.empty((1, d * n, d * n)), np.empty((1, d * n, n)), np.zeros((3, n, n))
    quiet, v, draws, h = np.zeros(d * n), np.zeros(d * n), np.empty(n), np.ones(1)
    whole, Q, noisy = np.empty(n), np.zeros((n, n)), False
    for a in range(n):
        for b in range(n):
            noisy |= root[a, b] != 0
            for e in range(n):
                Q[a, b] += root[a, e] * root[b, e]
    wish = np.inf
    for k in range(K + 1):
        for a in range(n):
            if not np.isnan(anchors[k, a]):
                x[a] = anchors[k, a]
            path[k, a] = x[a]
        if k == K:
            break
        span, done, tries = (ends[k, 1, -1] - ends[k, 0, -1] if d > 1 else 1.0), 0.0, 0
        while done < 1 and span > 0:
            length = min(wish / span, longest)
            last = length > 0.9 * (1 - done)
            length = 1 - done if last else length
            error, tries = 0.0, tries + 1
            for part in range(3 if d > 1 else 0):  # the whole step, then its two halves
                share = length if part == 0 else length / 2
                h[0] = share * span
                _aim(scheme, points, ends, k, done + (share if part == 2 else 0.0), share)
                _restart(c, c[d] if part == 2 else x)
                if not advance(scheme, tape, theta, h, points, quiet, scale, c, inverse, carry, s):
                    error = np.inf
                    break
                if noisy:
                    gather_noise(scheme, h, inverse, Q, W[part : part + 1], s.residual)
                for a in range(n if part == 0 else 0):
                    whole[a] = c[d, a]
            for a in range(n if d > 1 and error == 0 else 0):
                added = W[2, a, a]
                for b in range(n if noisy else 0):
                    for e in range(n):
                        added += carry[0, (d - 1) * n + a, b] * W[1, b, e] * carry[0, (d - 1) * n + a, e]
                allowed = tolerance * (scale[a] + abs(c[d, a])) + NOISE_TOLERANCE * np.sqrt(max(added, 0.0))
                error = max(error, abs(c[d, a] - whole[a]) / allowed)
                if Q[a, a] > 0:
                    error = max(error, abs(added - W[0, a, a]) / (NOISE_TOLERANCE * added))
            if error <= 1 and (noisy or d == 1):
                h[0] = length * span
                for j in range(d if noisy else 0):
                    for a in range(n):
                        draws[a] = rng.standard_normal() * np.sqrt(h[0] / scheme.weights[j])
                    for a in range(n):
                        v[j * n + a] = 0.0
                        for b in range(n):
                            v[j * n + a] += root[a, b] * draws[b]
                _aim(scheme, points, ends, k, done, length)
                _restart(c, x)
                if not advance(scheme, tape, theta, h, points, v, scale, c, inverse, carry, s):
                    error = np.inf
            if d > 1:
                proposal = length * span * min(5.0, max(0.1, 0.8 * error**-0.2))
                wish = max(wish, proposal) if last and error <= 1 else proposal
            if error <= 1:
                done = 1.0 if last else done + length
                for a in range(n):
                    x[a] = c[d, a]
                if not last and filled < extra.shape[0]:
                    extra[filled, 0] = ends[k, 0, -1] + done * span
                    for a in range(n):
                        extra[filled, 1 + a] = x[a]
                    filled += 1
            if not error <= 1 and (d == 1 or length < SHORTEST * max(done, SHORTEST)) or tries > MOST_TRIES:
                return path, filled
    return path, filled
