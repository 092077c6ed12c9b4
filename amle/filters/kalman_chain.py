"""A chain by the Kalman filter, which carries the states' whole covariance."""

from functools import cached_property

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.filters import kalman
from amle.filters.batched import apply, outer, product
from amle.filters.chain import Chain, DenseGradient, Measured, Moments, Smoothed

# Nominal seconds (see `watch.effort`): for a call, and for each number that a pass multiplies.
COST_OF_A_PASS = 5e-5
COST_OF_A_NUMBER = 1.5e-9


class KalmanChain(Chain):
    def __init__(self, measured: Measured, *, m0: Floats, P0: Floats, A: Floats, b: Floats, W: Floats) -> None:
        self.A = A
        self.W = W
        watch.spend(COST_OF_A_NUMBER * measured.H.size * len(m0))
        self.predicted, self.filtered, self.gain, F = kalman.factor(A, W, P0, measured.first, measured.H, measured.R)
        super().__init__(measured, m0, b, P0, F)

    @property
    def means(self) -> Floats:
        """The filtered means (K+1, n, C) of the data's column and of the shifts'."""
        return self._carried

    def _filter(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> tuple[Floats, Floats]:
        watch.spend(COST_OF_A_PASS + COST_OF_A_NUMBER * (self.A.size + 100 * len(self.A)))
        means, V = self._offsets(m0, b, e)
        if tilt is not None:
            means += product(self.predicted, tilt)
        kalman.forward(self.A, self.first, self.H, self.gain, means, V)
        return means, V

    def _smoothed_from(self, carried: Floats, weighted: Floats, tilt: Floats | None = None) -> Smoothed:
        return Smoothed(*kalman.backward(self.A, self.first, self.H, self.gain, self.filtered, carried, weighted, tilt))

    @cached_property
    def _second_order(self) -> tuple[Floats, ...]:
        return kalman.curvatures(self.A, self.first, self.H, self.gain, self.F, self.filtered)

    @property
    def N(self) -> Floats:
        return self._second_order[0]

    def _own_slack(self) -> Floats:
        return self._second_order[1]

    def _moments(self, responses: Smoothed, sign: float) -> Moments:
        N, slack, pull = self._second_order
        A = product(N[1:], product(self.A, self.filtered[:-1]))
        A *= -1
        W = -0.5 * N
        H = -pull
        R = -0.5 * slack
        x, r, u = responses
        if u.size:
            A += outer(sign * r[1:], x[:-1])
            W += outer(0.5 * sign * r, r)
            H += sign * apply(x[self.node], u)
            R += 0.5 * sign * (u**2).sum(axis=1)
        return Moments(W[0], H, R, DenseGradient(A, W[1:]))

    def covariance(self, nodes: slice | Ints = slice(None)) -> Floats:
        P = self.predicted[nodes]
        x = self.shifts.x[nodes]
        return P - product(P, product(self.N[nodes], P)) + outer(x, x)

    def variances(self) -> Floats:
        P = self.predicted
        return np.einsum("kaa->ka", P) - (product(P, self.N) * P).sum(axis=2) + (self.shifts.x**2).sum(axis=2)

    def predicted_outputs(self) -> Floats:
        return np.einsum("ia,ia->i", self.H, apply(self.predicted[self.node], self.H))

    def lag_one(self) -> Floats:
        """Cov(x[k+1], x[k]) given all the data: (K, n, n)."""
        AP = product(self.A, self.filtered[:-1])
        x = self.shifts.x
        return AP - product(self.predicted[1:], product(self.N[1:], AP)) + outer(x[1:], x[:-1])
