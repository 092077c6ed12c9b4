"""Kernels for paths of the model itself, with or without disturbances.

In `draw_path`, a continuous model is stepped by Radau collocation, which suits stiff equations. A step is tried whole
and in two halves without noise, and is shortened until they agree in the state and in the variance that the step
adds. Only then is its noise drawn, so that no draw is ever rejected for its size.
"""

from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.compiling import helper, in_place, kernel
from amle.filters.advancing import Interval, Spread, advance, advance_like, enter, find_step, spread_for
from amle.filters.collocation import Scheme
from amle.statespace.step_control import Tolerance, next_length, step_error

NOISE_TOLERANCE = 1e-3  # of the sd and of the variance that a step adds
SHORTEST = 1e-14  # of the elapsed time: a step any shorter is lost to rounding


class Stepper(NamedTuple):
    """The model, and the working arrays of one step."""

    interval: Interval  # the last row of its coefficients is the state after the step
    scale: Floats  # (n,)
    whole: Floats  # (n,) the state after a whole step
    noise: Floats  # (d, n)


class Disturbances(NamedTuple):
    root: Floats  # (n, n) a factor of Q
    Q: Floats
    spread: Spread
    A: Floats  # (1, n, n) of the last step
    W: Floats  # (3, n, n) the covariance added by a whole step and by each half
    added: Floats  # (n,) the variances added by the two halves together


def disturbances_for(scheme: Scheme, root: Floats) -> Disturbances:
    n = len(root)
    work = spread_for(scheme, n), np.empty((1, n, n)), np.empty((3, n, n)), np.empty(n)
    return Disturbances(np.ascontiguousarray(root), root @ root.T, *work)


@helper
def _step(s: Stepper, ends: Floats, begin: float, share: float, span: float, x: Floats, noise: Floats) -> bool:
    """Step from `x` over a `share` of the interval between `ends` (2, .), starting at its share `begin`."""
    stages, points, c = s.interval.stages, s.interval.points, s.interval.c
    stages.h[0] = share * span
    for j in range(points.shape[0]):
        along = begin + share * stages.scheme.nodes[j]
        for a in range(points.shape[1]):
            points[j, a] = ends[0, a] + along * (ends[1, a] - ends[0, a])
    for i in range(c.shape[1]):
        for a in range(c.shape[2]):
            c[0, i, a] = x[a]
    return advance(s.interval, noise, s.scale)


@helper
def _compare_with_halves(
    s: Stepper, ends: Floats, begin: float, share: float, span: float, x: Floats, tolerance: float,
    disturbances: Disturbances | None,
) -> float:  # fmt: skip
    """The `step_error` of a step without noise. The state after its two halves is left in `s.interval.c`."""
    after = s.interval.c[0, s.interval.points.shape[0]]
    for part in range(3):  # the whole step, its first half, and its second half
        length = share if part == 0 else share / 2
        start = begin + length if part == 2 else begin
        if not _step(s, ends, start, length, span, after if part == 2 else x, s.interval.no_noise):
            return np.inf
        if disturbances is not None:
            _, Q, spread, A, W, _ = disturbances
            find_step(s.interval.stages, Q, spread, A, W[part : part + 1])
        if part == 0:
            for a in range(len(x)):
                s.whole[a] = after[a]
    error = 0.0
    if disturbances is not None:
        error = _error_in_variance(s, after, disturbances)
    for a in range(len(x)):
        sd = 0.0
        if disturbances is not None:
            sd = np.sqrt(max(disturbances.added[a], 0.0))
        size = s.scale[a] + abs(after[a])
        error = max(error, step_error(after[a] - s.whole[a], size, sd, Tolerance(tolerance, NOISE_TOLERANCE)))
    return error


@helper
def _error_in_variance(s: Stepper, after: Floats, disturbances: Disturbances) -> float:
    """Also fills `disturbances.added`."""
    _, Q, _, A, W, added = disturbances
    error = 0.0
    for a in range(len(after)):
        # The second half adds its own variance, and carries on that of the first.
        added[a] = W[2, a, a]
        for b in range(len(after)):
            for e in range(len(after)):
                added[a] += A[0, a, b] * W[1, b, e] * A[0, a, e]
        # A noise may reach an undisturbed state, or may have died out with a reactant.
        least = 0.0 if Q[a, a] > 0 else (NOISE_TOLERANCE * (s.scale[a] + abs(after[a]))) ** 2
        if Q[a, a] > 0 or s.interval.stages.scheme.noises:
            allowed = Tolerance(NOISE_TOLERANCE, 0.0)
            error = max(error, step_error(added[a] - W[0, a, a], added[a] + least, 0.0, allowed))
    return error


@kernel
def _draw_noise(s: Stepper, root: Floats, length: float, rng: Any) -> None:
    """Fill `s.noise` with the collocation residuals of a step of this length."""
    d, n = s.noise.shape
    for j in range(d):
        sd = np.sqrt(length / s.interval.stages.scheme.weights[j])
        for a in range(n):
            s.noise[j, a] = 0.0
        for b in range(n):
            normal = rng.standard_normal() * sd
            for a in range(n):
                s.noise[j, a] += root[a, b] * normal


@kernel
def draw_path(
    s: Stepper, ends: Floats, is_jump: Mask, x0: Floats, anchors: Floats, tolerance: float, longest: float,
    most_tries: int, between: Floats, disturbances: Disturbances | None, rng: np.random.Generator | None,
) -> tuple[Floats, int]:  # fmt: skip
    """The states at each of K+1 rows, NaN from where the path fails; and how many rows of `between` were filled.

    `ends` (K, 2, .) holds the point at each end of each interval. States are reset to `anchors` (K+1, n) where
    those are not NaN. No step is over `longest` of its interval, and no interval gets over `most_tries`.
    `between` (., 1 + n) gets the time and state after each step that ends between two rows, while it has room.
    """
    K, d, n = ends.shape[0], s.noise.shape[0], x0.shape[0]
    after = s.interval.c[0, d]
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
            if not _step(s, interval, 0.0, 1.0, -1.0, x, s.interval.no_noise):
                return path, filled
            for a in range(n):
                x[a] = after[a]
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
            error = 0.0
            if continuous:
                error = _compare_with_halves(s, interval, done, share, span, x, tolerance, disturbances)
            if error <= 1 and (disturbances is not None or not continuous):
                if disturbances is not None:
                    _draw_noise(s, disturbances.root, share * span, rng)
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
                    x[a] = after[a]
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


@in_place
def march(s: Interval, h: Floats, points: Floats, shape: Floats, scale: Floats, path: Floats) -> bool:
    """Fill the undisturbed `path` (K, d+1, n) from its first state, and say whether it crossed every interval.

    `points` (K d, .) are those at the stages. Newton's method starts from the path `shape`.
    """
    K, size, n = path.shape
    for k in range(K):
        enter(s, h, points, k)
        if not advance_like(s, path[k - 1, size - 1] if k else path[0, 0], shape[k], scale):
            return False
        for i in range(size):
            for a in range(n):
                path[k, i, a] = s.c[0, i, a]
    return True
