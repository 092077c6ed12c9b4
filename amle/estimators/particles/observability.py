"""Flat initial states that the data say nothing about.

Along such a direction the posterior is as flat as the prior. No proposal covers that: the particles would spread
without end, and the likelihood would rise as they did. So one state of each such direction is held where it starts,
which changes nothing that is measured. The directions are those that the Kalman filter cannot see.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Mask
from amle.splines.iterate import Iterate
from amle.statespace.run import Run

SHAKES = 3
SHAKEN_BY = 0.3  # of each value, or of its scale


class Unobserved(NamedTuple):
    """Of one experiment."""

    held: Mask  # (n,) the initial states that the particles all start from one value of
    arbitrary: Mask  # (times, n) where a state's level hangs on that value

    @classmethod
    def nothing(cls, run: Run) -> "Unobserved":
        return cls(np.zeros(run.system.n, dtype=bool), np.zeros((len(run.timeline.times), run.system.n), dtype=bool))


def unobserved(point: Iterate, run: int) -> Unobserved:
    """A slope may vanish by accident, as when a gain is guessed to be zero. So nearby points must agree."""
    experiment = point.problem.runs[run]
    nothing = Unobserved.nothing(experiment)
    found = _at(point, run) if experiment.initial.flat.any() else None
    if found is None or not found.held.any():
        return nothing
    rng = np.random.default_rng(0)  # not the fit's own, since the verdict should not depend on its seed
    for _ in range(SHAKES):
        if nearby := _at(_shaken(point, rng), run):
            found = Unobserved(found.held & nearby.held, found.arbitrary & nearby.arbitrary)
    return found if found.held.any() else nothing


def _at(point: Iterate, run: int) -> Unobserved | None:
    """None if the model is not finite there."""
    linear = point.linear[run]
    chain = linear.chain
    if not np.isfinite(chain.V).all():
        return None
    held = np.zeros(linear.n, dtype=bool)
    for direction in chain.unseen.T:  # they form a triangle, so each ends in a state of its own
        held[chain.flat[np.flatnonzero(direction)[-1]]] = True
    if not held.any():
        return Unobserved.nothing(linear.mesh.run)
    return Unobserved(held, chain.undetermined(point.scale)[linear.mesh.rows])


def _shaken(point: Iterate, rng: np.random.Generator) -> Iterate:
    problem = point.problem
    values = point.values.copy()
    for i in problem.indices("parameter"):
        moved = values[i] + SHAKEN_BY * (abs(values[i]) or 1.0) * rng.uniform(0.1, 1)
        values[i] = min(moved, (values[i] + problem.upper[i]) / 2)
    # Upwards only, which keeps a concentration's root or logarithm finite.
    paths = [path + SHAKEN_BY * point.scale * rng.random((len(path), 1, path.shape[2])) for path in point.paths]
    return point.changed(values=values, paths=paths)
