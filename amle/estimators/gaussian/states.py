"""The smoothed states of a solved point, with the uncertainty that the estimates add to them."""

import numpy as np

from amle.arrays import Floats
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.statespace.settings import Settings


def responses(point: Iterate, run: int, directions: Floats) -> Floats:
    """How the smoothed states (K+1, n, r) follow the parameters along each of `directions` (values, r)."""
    slopes = point.problem.slopes(point.settings[run], run)
    acting = np.flatnonzero((slopes.theta.any(axis=0) | slopes.mean.any(axis=0)) & directions.any(axis=1))
    linear = _about_the_smoothed_path(point, run)
    return linear.responses(Settings(*(part[..., acting] for part in slopes))) @ directions[acting]


def _about_the_smoothed_path(point: Iterate, run: int) -> Linearised:
    """Before its first measurements a filter's path is far from the states, and so are its slopes in the parameters."""
    linear = point.linear[run]
    if point.origins is None:
        return linear
    path = linear.path + linear.correction.path
    start = linear.start._replace(origin=path[0, 0])
    return Linearised(
        linear.mesh, linear.settings, path, linear.scale, start, linear.weights, bool(linear.error_states)
    )


def smoothed_states(point: Iterate, run: int, root: Floats, blind: Floats) -> tuple[Floats, Floats, Floats]:
    """At every knot: the mean, the sd with the parameters' share, and that share's factor (K+1, n, r).

    `root` and `blind` are those of an `Uncertainty`. The sd is infinite where the data do not determine a state.
    """
    linear = point.linear[run]
    chain = linear.chain
    n = linear.n
    shared, unseen = np.split(responses(point, run, np.hstack([root, blind])), [root.shape[1]], axis=2)
    own = np.maximum(np.einsum("kaa->ka", chain.covariance())[:, :n], 0)
    sd = np.sqrt(own + (shared**2).sum(axis=2))
    sd[np.linalg.norm(unseen, axis=2) > 0.05 * sd + 1e-9 * point.scale] = np.inf
    if chain.unseen.size:
        scale = np.pad(point.scale, (0, linear.error_states), constant_values=np.inf)
        sd[chain.undetermined(scale)[:, :n]] = np.inf
    # The smoother knows no bounds, so it must not correct a path that they hold.
    mean = linear.states.copy() if point.is_held else linear.states + chain.smoothed.x[:, :n]
    return mean, sd, shared
