"""A chain that is to be filtered under many sets of variances, in the notation of `chain`.

Only the innovations are wanted, so the steps between one measurement and the next are joined into one. W is linear in
the intensities, and is kept for a unit of each. The chains of several sets are then laid end to end, with a step
between them that forgets the state, so that one pass of the filter does them all.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.filters import kalman
from amle.filters.batched import outer, product


class Condensed(NamedTuple):
    """With C columns of offsets, and B intensities."""

    A: Floats  # (K, n, n)
    noises: Floats  # (B, K, n, n)
    added: Floats  # (K+1, n, C): m0, and then each b
    first: Ints
    H: Floats
    e: Floats  # (M, C)

    def innovations(self, intensities: Floats, P0: Floats, R: Floats) -> tuple[Floats, Floats]:
        """V (N, M, C) and F (N, M), under N sets of `intensities` (N, B), P0 (N, n, n) and R (N, M)."""
        count, M = R.shape
        n = self.added.shape[1]
        if not n:
            return np.broadcast_to(-self.e, (count, *self.e.shape)), R.clip(0)
        A = self.A
        W = np.tensordot(intensities, self.noises, 1)
        if count > 1:  # each chain but the first begins with a step that forgets
            A = np.tile(np.concatenate([np.zeros((1, n, n)), A]), (count, 1, 1))[1:]
            W = np.concatenate([P0[:, None], W], axis=1).reshape(-1, n, n)[1:]
        W = W.reshape(A.shape)
        first = np.append(self.first[:-1] + M * np.arange(count)[:, None], count * M)
        H = np.tile(self.H, (count, 1))
        _, _, gain, F = kalman.factor(A, W, P0[0], first, H, R.ravel())
        V = np.tile(-self.e, (count, 1))
        kalman.forward(A, first, H, gain, np.tile(self.added, (count, 1, 1)), V)
        if count > 1 and not np.isfinite(V.sum() + F.sum()):  # a NaN is not forgotten, and has spoilt the later ones
            apart = [self.innovations(intensities[k : k + 1], P0[k : k + 1], R[k : k + 1]) for k in range(count)]
            V, F = map(np.concatenate, zip(*apart))
        return V.reshape(count, M, -1), F.reshape(count, M)


def condensed(A: Floats, noises: Iterable[Floats], added: Floats, node: Ints, H: Floats, e: Floats) -> Condensed:
    """From the whole chain, whose measurements are at `node` (M,)."""
    kept = np.union1d(0, node)
    lengths = np.diff(kept)
    # The joined steps that have a second part, those that have a third, and so on; with the place of that part.
    later = [np.flatnonzero(lengths > k) for k in range(1, lengths.max(initial=0))]
    parts = [(joined, kept[joined] + k) for k, joined in enumerate(later, 1)]
    joined_A = A[kept[:-1]]
    b = added[kept[:-1] + 1]
    for joined, k in parts:
        joined_A[joined] = product(A[k], joined_A[joined])
        b[joined] = product(A[k], b[joined]) + added[k + 1]
    joined_noises = []
    for W in noises:
        joined_noises.append(W[kept[:-1]])
        for joined, k in parts:
            joined_noises[-1][joined] = outer(product(A[k], joined_noises[-1][joined]), A[k]) + W[k]
    stacked = np.array(joined_noises).reshape(len(joined_noises), *joined_A.shape)
    first = np.append(np.searchsorted(node, kept), len(node))
    return Condensed(joined_A, stacked, np.concatenate([added[:1], b]), first, H, e)
