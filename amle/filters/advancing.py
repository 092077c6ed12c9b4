"""One interval at a time, for kernels that step through time: the collocation equations solved by Newton's method.

The notation is that of `collocation`.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import helper
from amle.filters.collocation import Scheme, Stages, clear, couple, empty_stages, factorise, read_stages, slope_gradient
from amle.filters.elimination import Pattern, solve
from amle.symbolic.tape import Tape, run

NEWTON_TOLERANCE = 1e-9  # relative; the error after this last step is about its square
NEWTON_STEPS = 25


class Interval(NamedTuple):
    """The equations, and the working arrays of one step."""

    stages: Stages  # of one interval, whose length the caller puts in `h`
    tape: Tape  # gives the `slopes`
    theta: Floats
    points: Floats  # (d, .): the caller puts the inputs and the time here
    c: Floats  # (1, d+1, n)
    r: Floats  # (1, d, n)
    change: Floats  # (2, d, n, 1): Newton's step, and the one before it
    registers: Floats
    place: Ints
    no_noise: Floats  # (d, n)
    tolerance: float = NEWTON_TOLERANCE


def interval_for(scheme: Scheme, pattern: Pattern, tape: Tape, theta: Floats, width: int) -> Interval:
    """For points of this `width`."""
    d = len(scheme.nodes)
    n = len(pattern.order)
    return Interval(
        stages=empty_stages(scheme, pattern, np.ones(1)),
        tape=tape,
        theta=theta,
        points=np.empty((d, width)),
        c=np.empty((1, d + 1, n)),
        r=np.empty((1, d, n)),
        change=np.empty((2, d, n, 1)),
        registers=np.empty((tape.registers, d)),
        place=np.empty(n, dtype=np.uint32),
        no_noise=np.zeros((d, n)),
    )


@helper
def advance(s: Interval, v: Floats, scale: Floats) -> bool:
    """Solve r = v (d, n) for the coefficients after the first, from the values in `s.c`. True if it converged."""
    stages, tape, theta, points, c, r, change, registers, place, _, tolerance = s
    _, d, n = r.shape
    noises = stages.scheme.noises
    for iteration in range(NEWTON_STEPS):
        read_stages(stages.scheme, stages.h, c, points)
        run(tape, points, theta, stages.slopes, registers)
        factorise(stages, c, r, place)
        defined = True
        for j in range(d):
            for a in range(n):
                change[0, j, a, 0] = v[j, a] - r[0, j, a]
                defined &= np.isfinite(r[0, j, a])
        if not defined and iteration > 0:  # take back half of the last step
            for j in range(d):
                for a in range(n):
                    change[1, j, a, 0] /= 2
                    c[0, j + 1, a] -= change[1, j, a, 0]
            continue
        solve(stages.pattern.sweep, stages.LU, change[:1], False)
        settled = True
        for j in range(d):
            for a in range(n):
                step = change[1, j, a, 0] = change[0, j, a, 0]
                if not np.isfinite(step):
                    return False
                c[0, j + 1, a] += step
                settled &= abs(step) <= tolerance * (scale[a] + abs(c[0, j + 1, a]))
        # A discrete step is explicit. But the first pass only finds the noises, which multiply the states.
        if (settled or d == 1) and (iteration > 0 or not noises):
            return True
    return False


@helper
def advance_like(s: Interval, x: Floats, shape: Floats, scale: Floats) -> bool:
    """An undisturbed step from x. Newton's method starts from `shape` (d+1, n) or, failing that, from a level path."""
    for shaped in (1.0, 0.0):
        for i in range(shape.shape[0]):
            for a in range(shape.shape[1]):
                s.c[0, i, a] = x[a] + shaped * (shape[i, a] - shape[0, a])
        if advance(s, s.no_noise, scale):
            return True
    return False


@helper
def enter(s: Interval, h: Floats, points: Floats, k: int) -> None:
    """Make this interval number k of those with lengths h (K,) and stage `points` (K d, .)."""
    d = s.points.shape[0]
    s.stages.h[0] = h[k]
    for j in range(d):
        for a in range(points.shape[1]):
            s.points[j, a] = points[k * d + j, a]


class Spread(NamedTuple):
    """How one interval carries on a covariance and adds to it, both transposed."""

    G: Floats  # (1, d, n, n)
    A: Floats  # (1, n, n)
    work: Floats  # (2, d, n, n)


def spread_for(scheme: Scheme, n: int) -> Spread:
    d = len(scheme.nodes)
    return Spread(np.empty((1, d, n, n)), np.empty((1, n, n)), np.empty((2, d, n, n)))


@helper
def _find_G(stages: Stages, G: Floats) -> None:
    _, d, n, _ = G.shape
    clear(G)
    for a in range(n):
        G[0, d - 1, a, a] = 1.0
    solve(stages.pattern.sweep, stages.LU, G, True)


@helper
def find_step(stages: Stages, Q: Floats, spread: Spread, A: Floats, W: Floats) -> None:
    """Fill the first n rows and columns of A and W (1, ., .), for `stages` of one interval."""
    G, transposed, work = spread
    _, d, n, _ = G.shape
    _find_G(stages, G)
    clear(transposed)
    couple(stages, transposed, G, True)
    for a in range(n):
        for b in range(n):
            A[0, a, b] = transposed[0, b, a]
            W[0, a, b] = 0.0
    for j in range(d):
        share = max(stages.h[0], 0.0) / stages.scheme.weights[j]
        for a in range(n):
            for b in range(n):
                if Q[a, b] != 0:
                    for row in range(n):
                        weight = share * Q[a, b] * G[0, j, a, row]
                        for column in range(n):
                            W[0, row, column] += weight * G[0, j, b, column]


@helper
def undo_step(
    stages: Stages, Q: Floats, spread: Spread, A_bar: Floats, W_bar: Floats, F_bar: Floats, Q_bar: Floats
) -> None:
    """From gradients in the A and W (., .) of `find_step`, fill that in df/dx (d, E) and add to that in Q."""
    G, start, work = spread
    _, d, n, _ = G.shape
    _find_G(stages, G)
    clear(work)
    clear(F_bar)
    for j in range(d):
        share = max(stages.h[0], 0.0) / stages.scheme.weights[j]
        for a in range(n):  # work[1] = share G' W_bar
            for b in range(n):
                for c in range(n):
                    work[1, j, a, c] += share * G[0, j, a, b] * W_bar[b, c]
        for a in range(n):  # work[0] = 2 Q work[1]: how the gradient in the end state covaries with each noise
            for b in range(n):
                for c in range(n):
                    work[0, j, a, c] += 2 * Q[a, b] * work[1, j, b, c]
                    Q_bar[a, b] += work[1, j, a, c] * G[0, j, b, c]
    for a in range(n):
        for c in range(n):
            start[0, a, c] = A_bar[c, a]
    couple(stages, start, work[:1], False)
    solve(stages.pattern.sweep, stages.LU, work[:1], False)
    slope_gradient(stages, G, start, work[:1], F_bar)
