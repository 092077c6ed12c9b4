"""The intervals linearised about a path, as steps of a Kalman chain in the corrections to that path:

    dx[k+1] = A[k] dx[k] + b[k] + G[k] (the disturbances at the stages).

`filters.collocation` has the notation. A and G are dense, so `dense_steps` forms them only for a chain that needs
them. All else is solved for through the sparse factors.

Arguments may have a last axis of columns, which the results then keep.
"""

import math
from functools import cached_property

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.filters.collocation import (
    couple,
    empty_stages,
    factorise,
    slope_gradient,
    sweep_backward,
    sweep_forward,
)
from amle.filters.elimination import solve
from amle.statespace.dense_steps import DenseSteps
from amle.statespace.transition import Intervals
from amle.symbolic.tape import evaluate

# Nominal seconds for one linearisation, with the filtering and the bookkeeping that go with it.
FIXED_COST = 6e-4
COST_OF_AN_INTERVAL = 4e-6
COST_OF_A_BLOCK = 2e-7


class LinearSteps:
    def __init__(self, intervals: Intervals, theta: Floats, path: Floats) -> None:
        self._intervals = intervals
        self._theta = theta
        self._shape = K, d, n = intervals.K, intervals.d, path.shape[2]
        pattern = intervals.pattern
        watch.spend(FIXED_COST + K * (COST_OF_AN_INTERVAL + COST_OF_A_BLOCK * len(pattern.columns)))
        path = np.ascontiguousarray(path)
        self._path = path
        self._dense: DenseSteps | None = None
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

    def dense(self, Q: Floats) -> DenseSteps:
        """Those that can take this Q, and any that the model allows. A start lends one to states that have none."""
        noisy = self._intervals.noisy if self._dense is None else self._dense.noisy
        intensities = Q.diagonal()
        if np.count_nonzero(intensities[noisy]) < np.count_nonzero(intensities):
            self._dense = DenseSteps(self.stages, self._intervals.share, np.union1d(noisy, np.flatnonzero(intensities)))
        elif self._dense is None:
            self._dense = DenseSteps(self.stages, self._intervals.share, noisy)
        return self._dense
