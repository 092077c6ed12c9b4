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


class Network(NamedTuple):
    """Of numbers, or of symbols that stand for them."""

    centres: Any  # (bases, n)
    widths: Any  # (bases, n)
    weights: Any  # (bases + n + inputs + 1,): h, A, B and b

    def flat(self) -> Floats:
        return np.concatenate([np.ravel(part) for part in self])


def shaped(flat: Any, bases: int, n: int) -> Network:
    """The inverse of `Network.flat`."""
    centres, widths = flat[: 2 * bases * n].reshape(2, bases, n)
    return Network(centres, widths, flat[2 * bases * n :])


def size(bases: int, n: int, inputs: int) -> int:
    return 2 * bases * n + bases + n + inputs + 1


def expression(network: Network, states: list[ca.SX], inputs: list[ca.SX]) -> ca.SX:
    bumps = [
        ca.exp(-0.5 * sum(((x - c) / w) ** 2 for x, c, w in zip(states, centre, width)))
        for centre, width in zip(network.centres.tolist(), network.widths.tolist())
    ]
    return ca.SX(sum(h * term for h, term in zip(network.weights.tolist(), [*bumps, *states, *inputs, 1])))


def _centres(x: Floats, bases: int, scale: Floats) -> list[Floats]:
    if bases <= 1 or len(x) <= 1:
        return [np.median(x, axis=0)] * bases
    ordered = x[np.argsort(x[:, np.argmax(x.std(axis=0) / scale)])]
    cut = int(np.clip(round(len(x) * (bases // 2) / bases), 1, len(x) - 1))
    return _centres(ordered[:cut], bases // 2, scale) + _centres(ordered[cut:], bases - bases // 2, scale)


def placements(x: Floats, bases: int) -> list[tuple[Floats, Floats]]:
    """Centres for the states `x` (count, n), with each of several choices of widths."""
    n, scale = x.shape[1], np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    centres = np.array(_centres(x, bases, scale)).reshape(bases, n)
    apart = np.sort(np.linalg.norm((centres[:, None] - centres) / scale, axis=2), axis=1)[:, 1 : 1 + 2 * n]
    spacing = apart.mean(axis=1) if bases > 1 else np.ones(bases)
    spacing = np.where(spacing > 0, spacing, 1.0)
    return [(centres, factor * spacing[:, None] * scale) for factor in WIDTHS[: len(WIDTHS) if bases else 1]]


def least_squares(
    centres: Floats, widths: Floats, points: Floats, targets: Floats, shares: Floats
) -> tuple[Network, float]:
    """The network for `targets` at `points` [x, u], and its mean squared error, weighted by `shares`."""
    bases, n = centres.shape
    shares = shares / shares.sum()
    bumps = np.exp(-0.5 * (((points[:, None, :n] - centres) / widths) ** 2).sum(axis=2))
    middle = shares @ points
    spread = np.sqrt(shares @ (points - middle) ** 2)
    spread = np.where(spread > RANK * np.abs(middle), spread, np.inf)  # a constant input says nothing
    regressors = np.column_stack([bumps, (points - middle) / spread, np.ones(len(points))])
    normal = regressors.T * shares @ regressors
    normal[range(bases), range(bases)] += RIDGE
    weights = np.linalg.lstsq(normal, shares * targets @ regressors, rcond=RANK)[0]
    error = float(shares @ (targets - regressors @ weights) ** 2)
    weights[bases:-1] /= spread
    weights[-1] -= weights[bases:-1] @ middle
    return Network(centres, widths, weights), error
