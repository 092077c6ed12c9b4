"""The intervals linearised about a path, as steps of a Kalman chain in the corrections to that path:

    dx[k+1] = A[k] dx[k] + b[k] + G[k] (the disturbances at the stages).

`filters.collocation` has the notation. A and G are dense, so they are formed only for a chain that needs them. All
else is solved for through the sparse factors. Arguments may have a last axis of columns, which the results then keep.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.filters.batched import mixed, product, transposed_product
from amle.filters.collocation import (
    Stages,
    couple,
    empty_stages,
    factorise,
    slope_gradient,
    sweep_backward,
    sweep_forward,
)
from amle.filters.elimination import solve
from amle.statespace.transition import Intervals
from amle.symbolic.tape import evaluate

# Nominal seconds for one linearisation, with the filtering and the bookkeeping that go with it.
FIXED_COST = 6e-4
COST_OF_AN_INTERVAL = 4e-6
COST_OF_A_BLOCK = 2e-7
COST_OF_A_COVARIANCE = 3e-10  # times the cube of the number of states
CACHED_NUMBERS = 40_000  # in the dense G of the intervals that are taken together


class LinearSteps:
    def __init__(self, intervals: Intervals, theta: Floats, path: Floats) -> None:
        self._intervals = intervals
        self._theta = theta
        self._shape = K, d, n = intervals.K, intervals.d, path.shape[2]
        pattern = intervals.pattern
        watch.spend(FIXED_COST + K * (COST_OF_AN_INTERVAL + COST_OF_A_BLOCK * len(pattern.columns)))
        path = np.ascontiguousarray(path)
        self._path = path
        slopes = evaluate(intervals.system.dynamics_from(path[0, 0], theta).slope_tape, self.points, theta)
        self.stages = empty_stages(intervals.scheme, pattern, intervals.spans, slopes)
        self.defects = np.empty((K, d * n))
        factorise(self.stages, path, self.defects.reshape(K, d, n), np.empty(n, dtype=np.uint32))

    @property
    def points(self) -> Floats:
        """Those at the stages. They are quickly made, and would be a large part of what is kept."""
        return self._intervals.stage_points(self._path)

    @property
    def growth(self) -> Floats:
        """(K, E): the entries of df/dx in the middle of each interval, times its length."""
        _, d, n = self._shape
        return self.stages.slopes[d // 2 :: d, n:] * self._intervals.h[:, None]

    # One interval at a time.

    def inside(self, drive: Floats, start: Floats | None = None) -> Floats:
        """The change (K, d, n) in the coefficients after the first, for v - r = `drive` (K, d n) and dx = `start`."""
        K, d, n = self._shape
        columns = drive.shape[2:]
        later = drive.copy().reshape(K, d, n, math.prod(columns))
        if start is not None:
            couple(self.stages, np.ascontiguousarray(start).reshape(K, n, later.shape[3]), later, False)
        solve(self.stages.pattern.sweep, self.stages.LU, later, False)
        return later.reshape(K, d, n, *columns)

    def at_ends(self, drive: Floats) -> Floats:
        """G `drive`: (K, n)."""
        return self.inside(drive)[:, -1]

    @cached_property
    def b(self) -> Floats:
        return -self.at_ends(self.defects)

    def carried(self, start: Floats) -> Floats:
        """A `start`: (K, n)."""
        K, d, n = self._shape
        return self.inside(np.zeros((K, d * n, *start.shape[2:])), start)[:, -1]

    def on_drive(self, gradient: Floats) -> Floats:
        """A gradient (K, d, n) in the `drive` of `inside`, from one in its result."""
        found = gradient.copy().reshape(*self._shape, math.prod(gradient.shape[3:]))
        solve(self.stages.pattern.sweep, self.stages.LU, found, True)
        return found.reshape(gradient.shape)

    def on_start(self, on_drive: Floats) -> Floats:
        """The gradient (K, n) in the `start` of `inside` that goes with this one in its `drive`."""
        K, d, n = self._shape
        columns = on_drive.shape[3:]
        found = np.zeros((K, n, math.prod(columns)))
        couple(self.stages, found, on_drive.reshape(K, d, n, found.shape[2]), True)
        return found.reshape(K, n, *columns)

    def multipliers(self, r: Floats) -> Floats:
        """G' r: (K, d, n)."""
        found = np.zeros((*self._shape, math.prod(r.shape[2:])))
        found[:, -1] = r.reshape(found[:, -1].shape)
        solve(self.stages.pattern.sweep, self.stages.LU, found, True)
        return found.reshape(*self._shape, *r.shape[2:])

    def sensitivities(self, noises: Floats | None = None) -> Floats:
        """The defects' slopes in the parameters (K, d n, p), at the path's own `noises` (K d, .) or at others."""
        intervals = self._intervals
        points = self.points
        if noises is not None:
            n = intervals.system.n
            points[:, n - noises.shape[1] : n] = noises
        rates = intervals.system.dynamics.sensitivities(points, self._theta)
        rates = rates.reshape(*self.defects.shape, len(self._theta))
        rates *= -intervals.factor[:, None, None]
        return rates

    # Along the whole path.

    def forward(self, x: Floats) -> Floats:
        """Turn a start x[0] and offsets x[1:] into the states (K+1, n, C) that they lead to, in place."""
        if x.size:
            sweep_forward(self.stages, x, np.empty((1, *self._shape[1:], x.shape[2])))
        return x

    def backward(self, r: Floats) -> Floats:
        """Add to a gradient in each knot's states (K+1, n, C) what passes back from the later ones, in place."""
        if r.size:
            sweep_backward(self.stages, r, np.empty((1, *self._shape[1:], r.shape[2])))
        return r

    def slope_gradient(self, r: Floats, x: Floats) -> Floats:
        """That of sum(r' A x) in the entries of df/dx (K d, E), for r and x (K, n, C)."""
        K, d, n = self._shape
        F_bar = np.zeros((K * d, len(self.stages.pattern.entries)))
        if x.size:
            later = self.inside(np.zeros((K, d * n, x.shape[2])), x)
            slope_gradient(self.stages, self.multipliers(r), np.ascontiguousarray(x), later, F_bar)
        return F_bar

    # Dense matrices, for a chain that carries a full covariance.

    def _dense_parts(self) -> Iterator[tuple[slice, Stages, Floats]]:
        """A few intervals at a time: which they are, their stages, and the transpose of their G (., d, n, n)."""
        K, d, n = self._shape
        scheme, pattern, h, slopes, LU = self.stages
        count = max(1, CACHED_NUMBERS // (d * n * n))
        for first in range(0, K, count):
            part = slice(first, min(first + count, K))
            G = np.zeros((part.stop - first, d, n * n))
            G[:, -1, :: n + 1] = 1.0
            G = G.reshape(-1, d, n, n)
            solve(pattern.sweep, LU[part], G, True)
            yield part, Stages(scheme, pattern, h[part], slopes[first * d : part.stop * d], LU[part]), G

    def _make_dense(self, noisy: Ints) -> None:
        """A, and the rows (K, d, noisy, n) of the transpose of G, each times the root of its share of Q."""
        K, d, n = self._shape
        watch.spend(K * COST_OF_A_COVARIANCE * n**3)
        A = np.empty((K, n, n))
        inlets = np.empty((K, d, len(noisy), n))
        for part, stages, G in self._dense_parts():
            transposed = np.zeros((len(G), n, n))
            couple(stages, transposed, G, True)
            A[part] = transposed.transpose(0, 2, 1)
            np.multiply(G if len(noisy) == n else G[:, :, noisy], self._intervals.root_share[part], out=inlets[part])
        self._dense = A, noisy, inlets

    _dense: tuple[Floats, Ints, Floats] | None = None

    def _dense_for(self, noisy: Ints) -> tuple[Floats, Ints, Floats]:
        if self._dense is None or not (noisy is self._dense[1] or set(noisy) <= set(self._dense[1])):
            self._make_dense(noisy)
        assert self._dense is not None
        return self._dense

    def _noisy(self, Q: Floats) -> Ints:
        """The states that may have an intensity. A start gives one for a while to some that have none."""
        noisy = self._intervals.noisy
        intensities = Q.diagonal()
        is_usual = np.count_nonzero(intensities[noisy]) == np.count_nonzero(intensities)
        return noisy if is_usual else np.union1d(noisy, np.flatnonzero(intensities))

    @property
    def A(self) -> Floats:
        return (self._dense or self._dense_for(self._intervals.noisy))[0]

    def noise(self, Q: Floats) -> Floats:
        """W (K, n, n): the covariance that each interval adds."""
        K, d, n = self._shape
        _, noisy, inlets = self._dense_for(self._noisy(Q))
        rows = (K, d * len(noisy), n)
        return transposed_product(inlets.reshape(rows), _mixed_by(Q, noisy, inlets).reshape(rows))

    def disturbed_by(self, multipliers: Floats, Q: Floats) -> Floats:
        """G v (K, n, C), for the disturbances v that `multipliers` (K, d, n) stand for under each of Q (n, n, C)."""
        _, noisy, inlets = self._dense or self._dense_for(self._intervals.noisy)
        rows, columns = np.nonzero(Q.any(axis=2))
        weighted = multipliers[:, :, columns] * self._intervals.root_share[:, :, 0]
        by_entry = np.einsum("kjen,kje->kne", inlets[:, :, np.searchsorted(noisy, rows)], weighted)
        return mixed(by_entry, Q[rows, columns])

    def adjoint(self, Q: Floats, A_bar: Floats, W_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in the entries of df/dx (K d, E) and in Q, from those in A and W."""
        K, d, n = self._shape
        _, noisy, inlets = self._dense_for(self._noisy(Q))
        F_bar = np.zeros((K * d, len(self.stages.pattern.entries)))
        in_noisy = np.zeros((len(noisy), len(noisy)))
        for part, stages, G in self._dense_parts():
            own = inlets[part]
            weighted = product(own.reshape(len(G), d * len(noisy), n), W_bar[part]).reshape(own.shape)
            in_noisy += np.tensordot(weighted, own, ([0, 1, 3], [0, 1, 3]))
            # How the gradient in each end state covaries with the start, with the noises, and so with the rest.
            start = A_bar[part].transpose(0, 2, 1).copy()
            later = np.zeros(G.shape)
            later[:, :, noisy] = _mixed_by(2 * Q, noisy, weighted) * self._intervals.root_share[part]
            couple(stages, start, later, False)
            solve(stages.pattern.sweep, stages.LU, later, False)
            slope_gradient(stages, G, start, later, F_bar[part.start * d : part.stop * d])
        Q_bar = np.zeros((n, n))
        Q_bar[noisy[:, None], noisy] = in_noisy
        return F_bar, Q_bar


def _mixed_by(Q: Floats, noisy: Ints, rows: Floats) -> Floats:
    """Q times each block of `rows` (., d, noisy, n)."""
    intensities = Q.diagonal()[noisy]
    if np.count_nonzero(Q) == np.count_nonzero(intensities):
        n = rows.shape[-1]  # NumPy is slow along a short last axis, so each block is taken as one row
        return (rows.reshape(math.prod(rows.shape[:-2]), len(noisy) * n) * intensities.repeat(n)).reshape(rows.shape)
    return Q[noisy[:, None], noisy] @ rows
