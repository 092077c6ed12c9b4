"""Posterior variances from the banded Gauss-Newton Hessian in the spline coefficients.

The published recipe needs this: smooth knots and per-state blocks do not make a Kalman chain.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from amle.arrays import Floats
from amle.compiling import kernel
from amle.splines.nlp import InnerNLP
from amle.splines.iterate import Iterate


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


def _factor(hessian: sparse.coo_array) -> Floats:
    lower = sparse.tril(hessian, format="coo")
    band = np.zeros((int((lower.row - lower.col).max()) + 1, hessian.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    return np.ascontiguousarray(cholesky_banded(band, lower=True))


class BandedPosterior:
    """Needs a positive variance for every residual, except those of known initial states."""

    def __init__(self, nlp: InnerNLP, splines: Iterate) -> None:
        nlp.begin(splines)
        n, weighed = len(splines.scale), nlp.variance > 0
        weight = np.where(weighed, nlp.variance, np.inf) ** -0.5
        jacobian = sparse.csr_array(sparse.diags_array(weight) @ nlp.residual_jacobian(splines))
        loose = np.ones(nlp.columns[-1], dtype=bool)
        for first, last_row in zip(nlp.columns, nlp.rows[1:]):
            loose[first : first + n] = weighed[last_row - n : last_row]
        self._state = np.flatnonzero(loose) % n
        self._paths, self._parameters = (jacobian[:, np.flatnonzero(loose)], jacobian[:, nlp.columns[-1] :].toarray())
        # An initial state that is tied to parameters moves with them.
        for run, settings in enumerate(splines.settings):
            tied = ~loose[nlp.columns[run] :][:n, None] * splines.problem.slopes(settings, run).mean[:, nlp.free]
            self._parameters += jacobian[:, nlp.columns[run] : nlp.columns[run] + n] @ tied
        self._hessian = sparse.coo_array(self._paths.T @ self._paths)
        self._rows = [np.arange(last - n - len(x.node), last - n) for x, last in zip(nlp.meshes, nlp.rows[1:])]

    def leverages(self, per_state: bool) -> list[Floats]:
        """For each run, the posterior variance of each fitted measurement over its noise variance."""
        hessian = self._hessian
        if per_state:
            own = self._state[hessian.row] == self._state[hessian.col]
            hessian = sparse.coo_array((hessian.data * own, (hessian.row, hessian.col)), shape=hessian.shape)
        band = _selected_inverse(_factor(hessian))
        lower = sparse.dia_array((band, -np.arange(len(band))), shape=hessian.shape).tocsr()
        inverse = lower + sparse.tril(lower, -1).T
        return [(self._paths[rows] @ inverse).multiply(self._paths[rows]).sum(axis=1) for rows in self._rows]

    def information(self) -> Floats:
        """The Hessian in the parameters, with the coefficients eliminated."""
        explained = cho_solve_banded((_factor(self._hessian), True), self._paths.T @ self._parameters)
        left = self._parameters - self._paths @ explained
        return left.T @ left
