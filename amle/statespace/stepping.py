"""Kernels for paths of the model itself, with or without disturbances.

In `draw_path`, a continuous model is stepped by Radau collocation, which suits stiff equations. A step is tried whole
and in two halves without noise, and is shortened until they agree in the state and in the variance that the step
adds. Only then is its noise drawn, so that no draw is ever rejected for its size.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.compiling import inlined, kernel
from amle.filters.collocation import Scheme, Scratch, advance, gather_noise
from amle.statespace.step_control import Tolerance, next_length, step_error
from amle.symbolic.tape import Tape

NOISE_TOLERANCE = 1e-3  # of the sd and of the variance that a step adds
SHORTEST = 1e-14  # of the elapsed time: a step any shorter is lost to rounding


class Stepper(NamedTuple):
    """The model, and the working arrays of one step. `filters.collocation` explains those."""

    scheme: Scheme
    tape: Tape
    theta: Floats
    root: Floats  # (n, n) a factor of Q
    Q: Floats
    scale: Floats  # (n,)
    c: Floats  # (d + 1, n), whose last row is the state after the step
    points: Floats  # (d, .)
    h: Floats  # (1,)
    inverse: Floats  # (1, d n, d n)
    carry: Floats  # (1, d n, n)
    W: Floats  # (3, n, n) the covariance added by a whole step and by each half
    whole: Floats  # (n,) the state after a whole step
    noise: Floats  # (d n,)
    no_noise: Floats
    scratch: Scratch


@inlined
def _step(s: Stepper, ends: Floats, begin: float, share: float, span: float, x: Floats, noise: Floats) -> bool:
    """Step from `x` over a `share` of the interval between `ends` (2, .), starting at its share `begin`."""
    s.h[0] = share * span
    for j in range(s.points.shape[0]):
        along = begin + share * s.scheme.nodes[j]
        for a in range(s.points.shape[1]):
            s.points[j, a] = ends[0, a] + along * (ends[1, a] - ends[0, a])
    for i in range(s.c.shape[0]):
        for a in range(s.c.shape[1]):
            s.c[i, a] = x[a]
    return advance(s.scheme, s.tape, s.theta, s.h, s.points, noise, s.scale, s.c, s.inverse, s.carry, s.scratch)


@inlined
def _compare_with_halves(
    s: Stepper, ends: Floats, begin: float, share: float, span: float, x: Floats, noisy: bool, tolerance: float
) -> float:
    """The `step_error` of a step without noise. The state after its two halves is left in `s.c`."""
    d, n = s.points.shape[0], x.shape[0]
    for part in range(3):  # the whole step, its first half, and its second half
        length = share if part == 0 else share / 2
        start = begin + length if part == 2 else begin
        if not _step(s, ends, start, length, span, s.c[d] if part == 2 else x, s.no_noise):
            return np.inf
        if noisy:
            gather_noise(s.scheme, s.h, s.inverse, s.Q, s.W[part : part + 1], s.scratch.residual)
        if part == 0:
            for a in range(n):
                s.whole[a] = s.c[d, a]
    error = 0.0
    last = (d - 1) * n
    for a in range(n):
        # The second half adds its own variance, and carries on that of the first.
        added = s.W[2, a, a]
        if noisy:
            for b in range(n):
                for e in range(n):
                    added += s.carry[0, last + a, b] * s.W[1, b, e] * s.carry[0, last + a, e]
        size = s.scale[a] + abs(s.c[d, a])
        sd = np.sqrt(max(added, 0.0))
        error = max(error, step_error(s.c[d, a] - s.whole[a], size, sd, Tolerance(tolerance, NOISE_TOLERANCE)))
        if s.Q[a, a] > 0:
            error = max(error, step_error(added - s.W[0, a, a], added, 0.0, Tolerance(NOISE_TOLERANCE, 0.0)))
        elif noisy and s.scheme.noises:  # a noise may reach this state, or may have died out with a reactant
            least = (NOISE_TOLERANCE * size) ** 2
            error = max(error, step_error(added - s.W[0, a, a], added + least, 0.0, Tolerance(NOISE_TOLERANCE, 0.0)))
    return error


@inlined
def _draw_noise(s: Stepper, length: float, rng: np.random.Generator) -> None:
    """Fill `s.noise` with the collocation residuals of a step of this length."""
    n = s.root.shape[0]
    for j in range(s.points.shape[0]):
        sd = np.sqrt(length / s.scheme.weights[j])
        for a in range(n):
            s.noise[j * n + a] = 0.0
        for b in range(n):
            normal = rng.standard_normal() * sd
            for a in range(n):
                s.noise[j * n + a] += s.root[a, b] * normal


@kernel
def draw_path(
    s: Stepper, ends: Floats, is_jump: Mask, x0: Floats, anchors: Floats, noisy: bool, tolerance: float,
    longest: float, most_tries: int, rng: np.random.Generator, between: Floats,
) -> tuple[Floats, int]:  # fmt: skip
    """The states at each of K+1 rows, NaN from where the path fails; and how many rows of `between` were filled.

    `ends` (K, 2, .) holds the point at each end of each interval. States are reset to `anchors` (K+1, n) where
    those are not NaN. No step is over `longest` of its interval, and no interval gets over `most_tries`.
    `between` (., 1 + n) gets the time and state after each step that ends between two rows, while it has room.
    """
    K, d, n = ends.shape[0], s.points.shape[0], x0.shape[0]
    continuous = d > 1
    path = np.full((K + 1, n), np.nan)
    x = x0.copy()
    filled = 0
    wish = np.inf  # the length, in time, that the next step should have
    for k in range(K + 1):
        for a in range(n):
            if not np.isnan(anchors[k, a]):
                x[a] = anchors[k, a]
            path[k, a] = x[a]
        if k == K:
            break
        interval = ends[k]
        if is_jump[k]:
            if not _step(s, interval, 0.0, 1.0, -1.0, x, s.no_noise):
                return path, filled
            for a in range(n):
                x[a] = s.c[d, a]
            continue
        span = interval[1, -1] - interval[0, -1] if continuous else 1.0
        done = 0.0  # the share of the interval that is crossed
        tries = 0
        while done < 1 and span > 0:
            tries += 1
            share = min(wish / span, longest)
            last = share > 0.9 * (1 - done)  # stretch a step rather than leave a sliver
            if last:
                share = 1 - done
            error = _compare_with_halves(s, interval, done, share, span, x, noisy, tolerance) if continuous else 0.0
            if error <= 1 and (noisy or not continuous):
                if noisy:
                    _draw_noise(s, share * span, rng)
                if not _step(s, interval, done, share, span, x, s.noise):
                    error = np.inf
            accepted = error <= 1
            if continuous:
                proposal = next_length(share * span, error)
                # A step that the row cut short says nothing against a longer one.
                wish = max(wish, proposal) if last and accepted else proposal
            if accepted:
                done = 1.0 if last else done + share
                for a in range(n):
                    x[a] = s.c[d, a]
                if not last and filled < between.shape[0]:
                    between[filled, 0] = interval[0, -1] + done * span
                    for a in range(n):
                        between[filled, 1 + a] = x[a]
                    filled += 1
            elif not continuous or share < SHORTEST * max(done, SHORTEST):
                return path, filled
            if tries > most_tries:
                return path, filled
    return path, filled


@kernel
def march(
    scheme: Scheme, tape: Tape, theta: Floats, h: Floats, stages: Floats, x0: Floats, shape: Floats, scale: Floats,
    work: Scratch,
) -> tuple[Floats, bool]:  # fmt: skip
    """The undisturbed path (K, d+1, n) from `x0` over given intervals, and whether it crossed them all.

    `stages` (K d, .) holds the points at the stages, and is overwritten.
    """
    K, d, n = h.shape[0], scheme.value.shape[0], x0.shape[0]
    path = np.empty((K, d + 1, n))
    inverse = np.empty((1, d * n, d * n))
    carry = np.empty((1, d * n, n))
    no_noise = np.zeros(d * n)
    for k in range(K):
        c = path[k]
        points = stages[k * d : (k + 1) * d]
        crossed = False
        for shaped in (1.0, 0.0):  # Newton's method starts from the given shape or, failing that, from a level path
            for i in range(d + 1):
                for a in range(n):
                    start = x0[a] if k == 0 else path[k - 1, d, a]
                    c[i, a] = start + shaped * (shape[k, i, a] - shape[k, 0, a])
            crossed = advance(scheme, tape, theta, h[k : k + 1], points, no_noise, scale, c, inverse, carry, work)
            if crossed:
                break
        if not crossed:
            return path, False
    return path, True
