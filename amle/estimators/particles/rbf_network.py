"""A radial-basis network of states x and inputs u, fitted by weighted least squares:

    g(x, u) = sum_k h[k] exp(-|(x - centre[k]) / width[k]|^2 / 2) + A x + B u + b

The centres are quantiles of the states; in several dimensions, the medians of cells of equal count.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats

WIDTHS = (0.5, 0.7, 1.0, 1.4, 2.0)  # to try, in distances to the neighbouring centres
RIDGE = 1e-6  # of the data's weight: stops overlapping bases from cancelling in huge pairs
RANK = 1e-10  # of the largest singular value, below which regressors count as the same
QUANTILE_SAMPLE = 5000  # equally weighted states that stand for the weighted ones, when the centres are placed


class Network(NamedTuple):
    """Of numbers, or of symbols that stand for them."""

    centres: Any  # (bases, n)
    widths: Any  # (bases, n)
    weights: Any  # (bases + n + inputs + 1,): h, A, B and b

    def flat(self) -> Floats:
        return np.concatenate([np.ravel(part) for part in self])


class Examples(NamedTuple):
    """Weighted rows for least squares."""

    points: Floats  # (rows, n + inputs): [x, u]
    targets: Floats  # (rows,) what each led to
    weights: Floats  # (rows,)


class Trained(NamedTuple):
    network: Network
    error: float  # the weighted mean square


def shaped(flat: Any, bases: int, n: int) -> Network:
    """The inverse of `Network.flat`."""
    centres, widths = flat[: 2 * bases * n].reshape(2, bases, n)
    return Network(centres, widths, flat[2 * bases * n :])


def weight_count(bases: int, n: int, inputs: int) -> int:
    return bases + n + inputs + 1


def size(bases: int, n: int, inputs: int) -> int:
    """The length of `Network.flat`."""
    return 2 * bases * n + weight_count(bases, n, inputs)


def expression(network: Network, states: list[ca.SX], inputs: list[ca.SX]) -> ca.SX:
    bumps = [
        ca.exp(-0.5 * sum(((x - c) / w) ** 2 for x, c, w in zip(states, centre, width)))
        for centre, width in zip(network.centres.tolist(), network.widths.tolist())
    ]
    regressors = [*bumps, *states, *inputs, 1]
    return ca.SX(sum(weight * regressor for weight, regressor in zip(network.weights.tolist(), regressors)))


def on_new_bases(examples: Examples, bases: int, n: int) -> Trained:
    """With centres at the quantiles of the examples' states, and the widths that fit best."""
    marks = (np.arange(QUANTILE_SAMPLE) + 0.5) * examples.weights.sum() / QUANTILE_SAMPLE
    x = examples.points[np.searchsorted(np.cumsum(examples.weights), marks), :n]
    scale = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    centres = np.array(_centres(x, bases, scale)).reshape(bases, n)
    spacing = _spacing(centres, scale)
    factors = WIDTHS if bases else WIDTHS[:1]  # with no bases, every width gives the same fit
    fits = [on_bases(examples, centres, factor * spacing[:, None] * scale) for factor in factors]
    return min(fits, key=lambda fit: fit.error)


def on_bases(examples: Examples, centres: Floats, widths: Floats) -> Trained:
    """The weights that fit best, for these bases."""
    bases, n = centres.shape
    points = examples.points
    shares = examples.weights / examples.weights.sum()
    bumps = np.exp(-0.5 * (((points[:, None, :n] - centres) / widths) ** 2).sum(axis=2))
    # The linear part is standardised, so that RANK means the same in any units.
    middle = shares @ points
    spread = np.sqrt(shares @ (points - middle) ** 2)
    spread = np.where(spread > RANK * np.abs(middle), spread, np.inf)  # a constant input says nothing
    regressors = np.column_stack([bumps, (points - middle) / spread, np.ones(len(points))])
    normal = regressors.T * shares @ regressors
    normal[range(bases), range(bases)] += RIDGE
    weights = np.linalg.lstsq(normal, shares * examples.targets @ regressors, rcond=RANK)[0]
    error = float(shares @ (examples.targets - regressors @ weights) ** 2)
    weights[bases:-1] /= spread
    weights[-1] -= weights[bases:-1] @ middle
    return Trained(Network(centres, widths, weights), error)


def _centres(x: Floats, bases: int, scale: Floats) -> list[Floats]:
    """Cut the states `x` (count, n) across their widest direction, and share the bases between the two cells."""
    if bases <= 1 or len(x) <= 1:
        return [np.median(x, axis=0)] * bases
    widest = np.argmax(x.std(axis=0) / scale)
    ordered = x[np.argsort(x[:, widest])]
    below = bases // 2
    cut = int(np.clip(round(len(x) * below / bases), 1, len(x) - 1))
    return _centres(ordered[:cut], below, scale) + _centres(ordered[cut:], bases - below, scale)


def _spacing(centres: Floats, scale: Floats) -> Floats:
    """Each centre's mean distance, in units of `scale`, to its 2 n nearest: one on each side in each direction."""
    bases, n = centres.shape
    if bases <= 1:
        return np.ones(bases)
    distances = np.sort(np.linalg.norm((centres[:, None] - centres) / scale, axis=2), axis=1)
    spacing = distances[:, 1 : 1 + 2 * n].mean(axis=1)
    return np.where(spacing > 0, spacing, 1.0)
