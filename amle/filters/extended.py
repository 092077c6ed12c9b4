"""The extended Kalman filter, and its predictions.

Between measurements the mean follows the equations, by collocation, which is implicit and so safe for stiff
models; the covariance follows their linearisation along that path. The kernel here only finds the path.
A `Chain` about it then repeats the linear algebra, and adds the flat initial states and the smoother.

Covariances may have more rows than the n states: those are measurement errors that are correlated.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import helper, kernel
from amle.filters.advancing import Interval, Spread, advance_like, enter, find_step
from amle.filters.kalman import absorb, fetch, propagate, store
from amle.symbolic.tape import Tape, run

REWEIGHTINGS = 20  # of a fixed-point iteration that gains about a digit in three


class Dynamics(NamedTuple):
    """The equations over K intervals of d stages."""

    interval: Interval
    spread: Spread
    h: Floats  # (K,)
    points: Floats  # (K d, .) at the stages
    Q: Floats


class Readings(NamedTuple):
    """The M measurements. Those at knot k are first[k] <= i < first[k + 1]."""

    tape: Tape
    entries: Ints  # (E, 2): the output and the state of each slope that the tape has
    points: Floats  # (M, .)
    first: Ints  # (K + 2,)
    output: Ints  # (M,)
    y: Floats  # (M,)


class Weighing(NamedTuple):
    """The measurements' noise, whose variances are R / weights."""

    R: Floats  # (M,)
    weights: Floats  # (M,)
    open: Mask  # (M,) where the filter is to choose the weight, under the output's law
    precisions: Tape  # a squared standardised error -> its precision under each output's law
    shape: Floats  # (m,) that tape's parameters


@kernel
def _weight(weighing: Weighing, i: int, output: int, innovation: float, spread: float) -> float:
    """The precision that measurement i's law gives to its expected squared error, which depends on that in turn.

    `spread` is the variance of the predicted output.
    """
    R = weighing.R[i]
    square = np.full((1, 1), innovation**2 / (spread + R))
    found = np.zeros((1, weighing.precisions.width))
    registers = np.empty((weighing.precisions.registers, 1))
    run(weighing.precisions, square, weighing.shape, found, registers)
    for _ in range(REWEIGHTINGS):
        kept = R / (found[0, output] * spread + R)  # the share of the innovation that is left as noise
        square[0, 0] = ((kept * innovation) ** 2 + kept * spread) / R
        run(weighing.precisions, square, weighing.shape, found, registers)
    return found[0, output]


@helper
def _output_variance(P: Floats, H: Floats, n: int) -> float:
    """H P H' over the first n states."""
    total = 0.0
    for a in range(n):
        for b in range(n):
            total += H[0, a] * P[a, b] * H[0, b]
    return total


@kernel
def extended_kalman_filter(
    dynamics: Dynamics, readings: Readings, weighing: Weighing, x0: Floats, P0: Floats, scale: Floats,
    earlier: Floats,
) -> tuple[Floats, Mask]:  # fmt: skip
    """The filter's path (K, d+1, n), and the intervals (K,) that it could not cross.

    `earlier` is a path whose shape starts Newton's method, and which stands in on an interval that fails, so that
    one pass finds all of those.
    """
    s, spread, h, stages, Q = dynamics
    outputs, entries, measured, first, output, y = readings
    K, d, n, size = h.shape[0], s.points.shape[0], x0.shape[0], P0.shape[0]
    m = outputs.width - len(entries)
    path = np.empty((K, d + 1, n))
    failed = np.zeros(K, dtype=np.bool_)
    # The filtered mean is x + shift. All measurements of one knot are linearised about the predicted mean, x.
    x = x0.copy()
    shift = np.zeros(size)
    P = P0.copy()
    work = np.empty((size, size))
    # For the measurement update.
    H = np.zeros((1, size))
    gain = np.zeros((1, size))
    point = np.empty((1, stages.shape[1]))
    found = np.zeros((1, outputs.width))
    registers = np.empty((outputs.registers, 1))
    # For the time update. Correlated errors are new at each knot, so their part of W stays that of P0.
    A = np.zeros((1, size, size))
    W = P0.copy().reshape(1, size, size)
    c = s.c[0]
    for k in range(K + 1):
        for a in range(size):
            shift[a] = 0.0
        for i in range(first[k], first[k + 1]):
            j = output[i]
            for a in range(point.shape[1]):
                point[0, a] = x[a] if a < n else measured[i, a]
            run(outputs, point, s.theta, found, registers)
            innovation = y[i] - found[0, j]
            for a in range(size):
                H[0, a] = 1.0 * (a == n + j)
            for e in range(len(entries)):
                if entries[e, 0] == j:
                    H[0, entries[e, 1]] = found[0, m + e]
            for a in range(size):
                innovation -= H[0, a] * shift[a]
            if weighing.open[i]:
                weighing.weights[i] = _weight(weighing, i, j, innovation, _output_variance(P, H, n))
            if absorb(P, H, 0, weighing.R[i] / weighing.weights[i], gain, work) != 0:
                for a in range(size):
                    shift[a] += gain[0, a] * innovation
        if k == K:
            break
        for a in range(n):
            x[a] += shift[a]
        enter(s, h, stages, k)
        if advance_like(s, x, earlier[k], scale):
            find_step(s.stages, Q, spread, A, W)
            propagate(P, A[0], W[0], work, None)
        else:
            failed[k] = True
            fetch(earlier, k, c)
        store(c, path, k)
        for a in range(n):
            x[a] = c[d, a]
    return path, failed


@kernel
def predict(dynamics: Dynamics, scale: Floats, path: Floats, x: Floats, P: Floats, begin: Ints, end: Ints) -> None:
    """Carry each x[i] and P[i], in place and without measurements, from knot begin[i] to knot end[i].

    The shape of `path` starts Newton's method. A mean that cannot be carried on becomes NaN.
    """
    s, spread, h, stages, Q = dynamics
    d, n = s.points.shape[0], x.shape[1]
    A = np.empty((1, n, n))
    W = np.empty((1, n, n))
    work = np.empty((n, n))
    for i in range(x.shape[0]):
        for k in range(begin[i], end[i]):
            enter(s, h, stages, k)
            crossed = advance_like(s, x[i], path[k], scale)
            find_step(s.stages, Q, spread, A, W)
            propagate(P[i], A[0], W[0], work, None)
            for a in range(n):
                x[i, a] = s.c[0, d, a] if crossed else np.nan
