"""B-spline bases for solvers that work on the coefficients themselves."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from amle.arrays import Floats, Ints
from amle.filters.collocation import bernstein
from amle.splines.mesh import Mesh


class Basis(NamedTuple):
    """On interval k of a mesh, the path is `local[k] @ coefficients[active[k]]`."""

    active: Ints  # (K, d+1)
    local: Floats  # (K, d+1, d+1)
    knots: Ints  # which coefficient is the state at each knot; (0,) for a smooth basis, where none is

    @property
    def size(self) -> int:
        return int(self.active[-1, -1]) + 1

    def path(self, coefficients: Floats) -> Floats:
        """(K, d+1, n) from (size, n)."""
        return self.local @ coefficients[self.active]

    def coefficients(self, path: Floats) -> Floats:
        """The coefficients (size, n) whose path is nearest to `path`."""
        if len(self.knots):
            return np.concatenate([path[:1, 0], path[:, 1:].reshape(-1, path.shape[2])])
        matrix = sparse.csc_array((self.local.ravel(), _entries(self.active)))
        targets = path.reshape(self.active.size, -1)
        return spsolve(matrix.T @ matrix, matrix.T @ targets).reshape(self.size, -1)


def basis_of(mesh: Mesh, smooth: Floats | None) -> Basis:
    """Knots of full multiplicity at the mesh's knots, or smooth cubics on `smooth`, which the mesh holds."""
    offsets = np.arange(mesh.d + 1)
    if smooth is None:
        active = mesh.d * np.arange(mesh.K)[:, None] + offsets
        return Basis(active, np.tile(np.eye(mesh.d + 1), (mesh.K, 1, 1)), mesh.d * np.arange(mesh.K + 1))
    piece = (np.searchsorted(smooth, mesh.knots[:-1], side="right") - 1).clip(0, len(smooth) - 2)
    active = piece[:, None] + offsets
    # Each B-spline is sampled at d + 1 times of each interval, which fixes its Bernstein coefficients there.
    along = offsets / mesh.d
    times = (mesh.knots[:-1, None] + mesh.h[:, None] * along).clip(smooth[0], smooth[-1])
    design = BSpline.design_matrix(times.ravel(), np.pad(smooth, mesh.d, mode="edge"), mesh.d)
    samples = np.asarray(design[_entries(active)]).reshape(mesh.K, mesh.d + 1, mesh.d + 1)
    return Basis(active, np.linalg.solve(bernstein(mesh.d, along), samples), np.zeros(0, dtype=np.int64))


def _entries(active: Ints) -> tuple[Ints, Ints]:
    """Rows and columns of a matrix with d + 1 rows for each interval, over that interval's active coefficients."""
    width = active.shape[1]
    return np.arange(active.size).repeat(width), active.repeat(width, axis=0).ravel()
