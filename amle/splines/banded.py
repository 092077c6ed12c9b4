"""Posterior variances from the banded Gauss-Newton Hessian in the spline coefficients.

The published recipe needs this: smooth knots and per-state blocks do not make a Kalman chain.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from amle.arrays import Floats
from amle.compiling import kernel
from amle.splines.iterate import Iterate
from amle.splines.nlp import InnerNLP


@kernel
def _selected_inverse(L: Floats) -> Floats:
    """The band of the inverse of L L', by Takahashi's recurrence. Both hold entry (j + i, j) at [i, j]."""
    width, size = L.shape
    Z = np.zeros(L.shape)
    for j in range(size - 1, -1, -1):
        reach = min(width, size - j)
        for i in range(reach - 1, -1, -1):
            total = 1 / L[0, j] if i == 0 else 0.0
            for k in range(1, reach):
                total -= L[k, j] * Z[abs(i - k), j + min(i, k)]
            Z[i, j] = total / L[0, j]
    return Z


def _banded_cholesky(hessian: sparse.coo_array) -> Floats:
    lower = sparse.tril(hessian, format="coo")
    band = np.zeros((int((lower.row - lower.col).max()) + 1, hessian.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    return np.ascontiguousarray(cholesky_banded(band, lower=True))


class BandedPosterior:
    """Needs a positive variance for every residual, except those of known initial states."""

    def __init__(self, nlp: InnerNLP, point: Iterate) -> None:
        nlp.begin(point)
        n = len(point.scale)
        uncertain = nlp.variance > 0
        weights = np.where(uncertain, nlp.variance, np.inf) ** -0.5
        jacobian = sparse.csr_array(sparse.diags_array(weights) @ nlp.residual_jacobian(point))
        # A known initial state is no unknown. Its residual is the last of its run, and its coefficient the first.
        unknown = np.ones(nlp.columns[-1], dtype=bool)
        for first, end in zip(nlp.columns, nlp.rows[1:]):
            unknown[first : first + n] = uncertain[end - n : end]
        self._state = np.flatnonzero(unknown) % n
        self._in_paths = jacobian[:, np.flatnonzero(unknown)]
        self._in_parameters = jacobian[:, nlp.columns[-1] :].toarray()
        for run, settings in enumerate(point.settings):  # a known one that is tied to parameters moves with them
            start = slice(nlp.columns[run], nlp.columns[run] + n)
            tied = ~unknown[start, None] * point.problem.slopes(settings, run).mean[:, nlp.free]
            self._in_parameters += jacobian[:, start] @ tied
        self._hessian = sparse.coo_array(self._in_paths.T @ self._in_paths)
        self._measured = [np.arange(end - n - len(mesh.node), end - n) for mesh, end in zip(nlp.meshes, nlp.rows[1:])]

    def leverages(self, per_state: bool) -> list[Floats]:
        """For each run, the posterior variance of each fitted measurement over its noise variance."""
        hessian = self._hessian
        if per_state:
            own = self._state[hessian.row] == self._state[hessian.col]
            hessian = sparse.coo_array((hessian.data * own, (hessian.row, hessian.col)), shape=hessian.shape)
        band = _selected_inverse(_banded_cholesky(hessian))
        lower = sparse.dia_array((band, -np.arange(len(band))), shape=hessian.shape).tocsr()
        inverse = lower + sparse.tril(lower, -1).T
        return [(self._in_paths[rows] @ inverse).multiply(self._in_paths[rows]).sum(axis=1) for rows in self._measured]

    def information(self) -> Floats:
        """The Hessian in the parameters, with the coefficients eliminated."""
        explained = cho_solve_banded((_banded_cholesky(self._hessian), True), self._in_paths.T @ self._in_parameters)
        left = self._in_parameters - self._in_paths @ explained
        return left.T @ left
