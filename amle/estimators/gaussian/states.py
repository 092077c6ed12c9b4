"""The smoothed states of a solved point, with the uncertainty that the estimates add to them."""

import numpy as np

from amle.arrays import Floats
from amle.estimators.solution import StatePath
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.statespace.settings import Settings


def responses(point: Iterate, run: int, directions: Floats) -> Floats:
    """How the smoothed states (K+1, n, r) follow the parameters along each of `directions` (values, r)."""
    slopes = point.problem.own_slopes(point.settings[run], run)
    directions = directions[point.problem.acting(run)]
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


def smoothed_states(point: Iterate, run: int, root: Floats, blind: Floats) -> tuple[StatePath, Floats]:
    """At every knot: the states, whose sds have the parameters' share, and that share's factor (K+1, n, r).

    `root` and `blind` are those of an `Uncertainty`. The sd is infinite where the data do not determine a state.
    """
    linear = point.linear[run]
    chain = linear.chain
    n = linear.n
    shared, unseen = np.split(responses(point, run, np.hstack([root, blind])), [root.shape[1]], axis=2)
    own = np.maximum(chain.variances()[:, :n], 0)
    sd = np.sqrt(own + (shared**2).sum(axis=2))
    sd[np.linalg.norm(unseen, axis=2) > 0.05 * sd + 1e-9 * point.scale] = np.inf
    if chain.unseen.size:
        scale = np.pad(point.scale, (0, linear.error_states), constant_values=np.inf)
        sd[chain.undetermined(scale)[:, :n]] = np.inf
    # The smoother knows no bounds, so it must not correct a path that they hold.
    mean = linear.states.copy() if point.is_held else linear.states + chain.smoothed.x[:, :n]
    path = StatePath(linear.mesh.knots, mean, sd)
    if linear.system.algebraic_names:
        path = _with_algebraic(point, run, path, (root, shared), (blind, unseen))
    return path, shared


def _with_algebraic(
    point: Iterate, run: int, path: StatePath, errors: tuple[Floats, Floats], flat: tuple[Floats, Floats]
) -> StatePath:
    """`errors` and `flat` each have directions in the values, and how the states follow those."""
    linear = point.linear[run]
    field = linear.system.algebraic
    theta = linear.settings.theta
    points = linear.mesh.run.timeline.points(path.times)
    points[:, : linear.n] = path.mean
    z, in_states = field.slopes(points, theta)
    in_values = field.sensitivities(points, theta) @ point.problem.slopes(linear.settings, run).theta
    shared, unseen = (in_states @ moves + in_values @ directions for directions, moves in (errors, flat))
    own = (in_states @ linear.chain.covariance()[:, : linear.n, : linear.n] * in_states).sum(axis=2)
    sd = np.sqrt(own.clip(0) + (shared**2).sum(axis=2))
    is_undetermined = np.linalg.norm(unseen, axis=2) > 0.05 * sd + 1e-9 * np.abs(z)
    if linear.chain.unseen.size:
        is_undetermined |= np.isinf(path.sd) @ field.state_pattern.T
    return path._replace(algebraic=z, algebraic_sd=np.where(is_undetermined, np.inf, sd))
