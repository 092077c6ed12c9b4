"""Products of many small matrices, on which NumPy's matmul is several times slower."""

import math

import numpy as np

from amle.arrays import Floats
from amle.compiling import in_place

LARGE = 8  # from this size on, BLAS repays the cost of calling it


@in_place
def _product(X: Floats, Y: Floats, out: Floats) -> None:
    for k in range(X.shape[0]):
        for a in range(X.shape[1]):
            for b in range(Y.shape[2]):
                total = 0.0
                for c in range(X.shape[2]):
                    total += X[k, a, c] * Y[k, c, b]
                out[k, a, b] = total


def product(X: Floats, Y: Floats) -> Floats:
    """X[k] Y[k] for each k."""
    if X.shape[1] * X.shape[2] * Y.shape[2] >= LARGE**2 * 2:
        return X @ Y
    out = np.empty((len(X), X.shape[1], Y.shape[2]))
    _product(np.ascontiguousarray(X), np.ascontiguousarray(Y), out)
    return out


def blas_for(size: int) -> bool | None:
    """Tells a kernel whether to call BLAS. With None it is compiled without, which is quicker."""
    return True if size >= LARGE else None


def transposed_product(X: Floats, Y: Floats) -> Floats:
    """X[k]' Y[k] for each k."""
    return product(X.transpose(0, 2, 1), Y)


def outer(X: Floats, Y: Floats) -> Floats:
    """X[k] Y[k]' for each k."""
    return product(X, Y.transpose(0, 2, 1))


def apply(X: Floats, y: Floats) -> Floats:
    """X[k] y[k] for each k."""
    return product(X, y[:, :, None])[:, :, 0]


def apply_transposed(X: Floats, y: Floats) -> Floats:
    """X[k]' y[k] for each k."""
    return product(y[:, None, :], X)[:, 0]


def mixed(X: Floats, weights: Floats) -> Floats:
    """X @ weights for one matrix of weights, as a single large product."""
    leading = X.shape[:-1]
    return (X.reshape(math.prod(leading), X.shape[-1]) @ weights).reshape(*leading, weights.shape[1])
