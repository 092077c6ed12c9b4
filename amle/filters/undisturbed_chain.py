"""A chain without disturbances, of whose n initial states only q are uncertain.

With z for those, x[k] = c[k] + Phi[k] z. Here c follows from the known states and the offsets b, and Phi (n, q) is the
states' response to z. So the Kalman filter runs on the constant z alone, and nothing of size n by n is formed.
The results are those of `kalman_chain` with W = 0.
"""

from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from amle.arrays import Floats, Ints
from amle.filters import kalman
from amle.filters.batched import apply, apply_transposed, mixed, outer, product, transposed_product
from amle.filters.chain import Chain, LowRankGradient, Measured, Moments, Smoothed

PROBES = 8  # they give the size of an error within about a quarter, which is ample for choosing knots


class Steps(Protocol):
    """The A[k], as something that can multiply. Both methods work in place, on arrays (K+1, n, C)."""

    def forward(self, x: Floats) -> Floats:
        """Add A[k] x[k] to x[k+1], for each k in turn."""

    def backward(self, r: Floats) -> Floats:
        """Add A[k]' r[k+1] to r[k], from the last k to the first."""


class UndisturbedChain(Chain):
    """P0 is zero outside the `uncertain` states, which include the flat ones."""

    def __init__(self, measured: Measured, *, m0: Floats, P0: Floats, steps: Steps, b: Floats, uncertain: Ints) -> None:
        self._steps = steps
        self._uncertain = uncertain
        self._shape = nodes, n = len(b) + 1, len(m0)
        q = len(uncertain)
        self.Phi = np.zeros((nodes, n, q))
        F = np.maximum(measured.R, 0.0)
        if q:
            self.Phi[0, uncertain, np.arange(q)] = 1.0
            steps.forward(self.Phi)
            self._H = apply_transposed(self.Phi[measured.node], measured.H)
            self._same = np.tile(np.eye(q), (nodes - 1, 1, 1))
            own_P0 = P0[uncertain[:, None], uncertain]
            factored = kalman.factor(self._same, 0 * self._same, own_P0, measured.first, self._H, measured.R)
            self._predicted, self._filtered, self._gain, F = factored
        super().__init__(measured, m0, b, P0, F)

    def _filter(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> tuple[Floats, Floats]:
        """It carries c, and below that the filtered means of z."""
        c, V = self._offsets(m0, b, e)
        c[0, self._uncertain] = 0.0
        self._steps.forward(c)
        V -= apply_transposed(c[self.node], self.H)
        if not len(self._uncertain):
            return c, V
        z = np.zeros((len(c), len(self._uncertain), c.shape[2]))
        z[0] = m0[self._uncertain]
        if tilt is not None:
            z += product(self._predicted, transposed_product(self.Phi, tilt))
        kalman.forward(self._same, self.first, self._H, self._gain, z, V)
        return np.concatenate([c, z], axis=1), V

    def _smoothed_from(self, carried: Floats, weighted: Floats, tilt: Floats | None = None) -> Smoothed:
        x, z = carried[:, : self._shape[1]], carried[:, self._shape[1] :]
        u = weighted
        if len(self._uncertain):
            own_tilt = None if tilt is None else transposed_product(self.Phi, tilt)
            u = kalman.backward(self._same, self.first, self._H, self._gain, self._filtered, z, weighted, own_tilt)[2]
            x = x + mixed(self.Phi, z[-1])  # a constant is smoothed once all the data are filtered
        return Smoothed(x, self._passed_back(u, tilt), u)

    def _passed_back(self, u: Floats, tilt: Floats | None = None) -> Floats:
        """The gradient (K+1, n, C) in each node's states of the sum of u H x over that node and the later ones."""
        r = np.zeros((*self._shape, u.shape[1])) if tilt is None else tilt.copy()
        kalman.add_at_nodes(self.node, self.H, np.ascontiguousarray(u), r)
        return self._steps.backward(r)

    @cached_property
    def _second_order(self) -> tuple[Floats, ...]:
        """As `kalman.curvatures` gives them, for z."""
        if not len(self._uncertain):
            return np.empty((1, 0, 0)), self._whitener[:, 0] ** 2, np.empty((len(self.F), 0))
        return kalman.curvatures(self._same, self.first, self._H, self._gain, self.F, self._filtered)

    def _own_slack(self) -> Floats:
        return self._second_order[1]

    def _moments(self, responses: Smoothed, sign: float) -> Moments:
        """H and A act only through H Phi. The gradient in P0 is given for the uncertain states alone."""
        N, slack, pull = self._second_order
        x, r, u = responses
        uncertain = self._uncertain
        P0 = np.zeros(self._P0.shape)
        R = 0.5 * (sign * (u**2).sum(axis=1) - slack)
        if not len(uncertain):
            return Moments(P0, np.zeros(self.H.shape), R, LowRankGradient(self.Phi[1:], self.Phi[:-1]))
        P0[uncertain[:, None], uncertain] = 0.5 * (sign * r[0, uncertain] @ r[0, uncertain].T - N[0])
        in_z = sign * u @ x[0, uncertain].T - pull
        in_steps = LowRankGradient(self._passed_back(in_z)[1:], self.Phi[:-1])
        return Moments(P0, apply(self.Phi[self.node], in_z), R, in_steps)

    @property
    def filtered_z(self) -> Floats:
        """The covariances (K+1, q, q) of z."""
        return self._filtered if len(self._uncertain) else np.empty((self._shape[0], 0, 0))

    def covariance(self, nodes: slice | Ints = slice(None)) -> Floats:
        Phi = self.Phi[nodes]
        x = self.shifts.x[nodes]
        return outer(mixed(Phi, self.filtered_z[-1]), Phi) + outer(x, x)

    def variances(self) -> Floats:
        return (mixed(self.Phi, self.filtered_z[-1]) * self.Phi).sum(axis=2) + (self.shifts.x**2).sum(axis=2)

    def predicted_outputs(self) -> Floats:
        if not len(self._uncertain):
            return np.zeros(len(self.F))
        return np.einsum("ia,ia->i", self._H, apply(self._predicted[self.node], self._H))

    def probes(self) -> Floats:
        """Z (K+1, n, PROBES) for which Z Z' is about N, which is the covariance of r over data sets.

        Each column is the r of made-up innovations. Their signs are the same in every fit.
        """
        nothing = np.zeros((self._shape[0], self._carried.shape[1], PROBES))
        return self._smoothed_from(nothing, _signs(len(self.F)) * self._whitener / np.sqrt(PROBES)).r


@lru_cache(maxsize=16)
def _signs(count: int) -> Floats:
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, PROBES))
