"""A, W and their gradients as dense matrices, for a chain that carries a whole covariance.

`filters.collocation` has the notation. G is found a few intervals at a time, and only its columns for the states that
have a disturbance are kept.
"""

import math
from collections.abc import Iterator

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.filters.batched import mixed, product, transposed_product
from amle.filters.collocation import Stages, couple, slope_gradient
from amle.filters.elimination import solve

COST_OF_AN_INTERVAL = 3e-10  # nominal seconds, times the cube of the number of states
AT_ONCE = 40_000  # numbers in G, which then stays in the processor's cache


class DenseSteps:
    """Only the `noisy` states may have an intensity. `share` (K, d) is each defect's variance, over Q."""

    def __init__(self, stages: Stages, share: Floats, noisy: Ints) -> None:
        self.noisy = noisy
        self._stages = stages
        self._shape = K, d, n = *share.shape, len(stages.pattern.order)
        self._root_share = np.sqrt(share)[:, :, None, None]
        watch.spend(K * COST_OF_AN_INTERVAL * n**3)
        self.A = np.empty((K, n, n))
        # How a unit of each disturbance, at each stage, reaches the interval's end: G', times the root of its share.
        self._inlets = np.empty((K, d, len(noisy), n))
        for part, own, G in self._parts():
            transposed = np.zeros((len(G), n, n))
            couple(own, transposed, G, True)
            self.A[part] = transposed.transpose(0, 2, 1)
            np.multiply(G if len(noisy) == n else G[:, :, noisy], self._root_share[part], out=self._inlets[part])

    def _parts(self) -> Iterator[tuple[slice, Stages, Floats]]:
        """A few intervals at a time: which they are, their stages, and the transpose of their G (., d, n, n)."""
        K, d, n = self._shape
        scheme, pattern, h, slopes, LU = self._stages
        count = max(1, AT_ONCE // (d * n * n))
        for first in range(0, K, count):
            part = slice(first, min(first + count, K))
            G = np.zeros((part.stop - first, d, n * n))
            G[:, -1, :: n + 1] = 1.0
            G = G.reshape(-1, d, n, n)
            solve(pattern.sweep, LU[part], G, True)
            yield part, Stages(scheme, pattern, h[part], slopes[first * d : part.stop * d], LU[part]), G

    def W(self, Q: Floats) -> Floats:
        """(K, n, n): the covariance that each interval adds."""
        K, d, n = self._shape
        rows = (K, d * len(self.noisy), n)
        return transposed_product(self._inlets.reshape(rows), self._times(Q, self._inlets).reshape(rows))

    def disturbed_by(self, multipliers: Floats, Q: Floats) -> Floats:
        """G v (K, n, C), for the disturbances v that `multipliers` (K, d, n) stand for under each of Q (n, n, C)."""
        rows, columns = np.nonzero(Q.any(axis=2))
        weighted = multipliers[:, :, columns] * self._root_share[:, :, 0]
        by_entry = np.einsum("kjen,kje->kne", self._inlets[:, :, np.searchsorted(self.noisy, rows)], weighted)
        return mixed(by_entry, Q[rows, columns])

    def adjoint(self, Q: Floats, A_bar: Floats, W_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in the entries of df/dx (K d, E) and in Q, from those in A and W."""
        K, d, n = self._shape
        noisy = self.noisy
        F_bar = np.zeros((K * d, len(self._stages.pattern.entries)))
        Q_bar = np.zeros((n, n))
        for part, own, G in self._parts():
            inlets = self._inlets[part]
            weighted = product(inlets.reshape(len(G), d * len(noisy), n), W_bar[part]).reshape(inlets.shape)
            Q_bar[noisy[:, None], noisy] += np.tensordot(weighted, inlets, ([0, 1, 3], [0, 1, 3]))
            # How the gradient in each end state covaries with the start, with the noises, and so with the rest.
            start = A_bar[part].transpose(0, 2, 1).copy()
            later = np.zeros(G.shape)
            later[:, :, noisy] = self._times(2 * Q, weighted) * self._root_share[part]
            couple(own, start, later, False)
            solve(own.pattern.sweep, own.LU, later, False)
            slope_gradient(own, G, start, later, F_bar[part.start * d : part.stop * d])
        return F_bar, Q_bar

    def _times(self, Q: Floats, blocks: Floats) -> Floats:
        """Q times each of `blocks` (., d, noisy, n)."""
        intensities = Q.diagonal()[self.noisy]
        if np.count_nonzero(Q) > np.count_nonzero(intensities):
            return Q[self.noisy[:, None], self.noisy] @ blocks
        # NumPy is slow along a short last axis, so each block is taken as one row.
        factors = intensities.repeat(blocks.shape[-1])
        return (blocks.reshape(math.prod(blocks.shape[:-2]), len(factors)) * factors).reshape(blocks.shape)
