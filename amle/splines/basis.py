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
    knots: Ints  # which coefficient each knot's state bounds apply to; (0,) for a smooth basis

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
        K, width = self.active.shape
        rows, columns = np.arange(K * width).repeat(width), self.active.repeat(width, axis=0).ravel()
        matrix = sparse.csc_array((self.local.ravel(), (rows, columns)))
        return spsolve(matrix.T @ matrix, matrix.T @ path.reshape(K * width, -1)).reshape(self.size, -1)


def basis_of(mesh: Mesh, smooth: Floats | None) -> Basis:
    """Knots of full multiplicity at the mesh's knots, or smooth cubics on `smooth`, which the mesh holds."""
    width = np.arange(mesh.d + 1)
    if smooth is None:
        index = mesh.d * np.arange(mesh.K)[:, None] + width
        return Basis(index, np.tile(np.eye(mesh.d + 1), (mesh.K, 1, 1)), mesh.d * np.arange(mesh.K + 1))
    piece = (np.searchsorted(smooth, mesh.knots[:-1], side="right") - 1).clip(0, len(smooth) - 2)
    index, along = piece[:, None] + width, width / mesh.d
    times = (mesh.knots[:-1, None] + mesh.h[:, None] * along).clip(smooth[0], smooth[-1])
    design = BSpline.design_matrix(times.ravel(), np.pad(smooth, mesh.d, mode="edge"), mesh.d)
    rows, columns = np.arange(times.size).repeat(mesh.d + 1), index.repeat(mesh.d + 1, axis=0).ravel()
    samples = np.asarray(design[rows, columns]).reshape(mesh.K, mesh.d + 1, mesh.d + 1)
    return Basis(index, np.linalg.solve(bernstein(mesh.d, along), samples), np.zeros(0, dtype=np.int64))
