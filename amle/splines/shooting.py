"""The paths of a model whose intensities are all zero, by stepping forward from its initial states.

Newton's method on a whole path needs to start near it. Stepping forward needs nothing, and an equation that cannot be
integrated shows at once.
"""

import numpy as np

from amle.findings import Status, finding
from amle.splines.integration import free_path
from amle.splines.iterate import Iterate, scale_of
from amle.splines.mesh import knot_states
from amle.splines.placing import placed


def is_undisturbed(point: Iterate) -> bool:
    return not any(settings.Q.any() for settings in point.settings)


def starts_are_known(point: Iterate) -> bool:
    """If so, and without disturbances, the data have no say in the paths."""
    return all(mesh.run.initial.known.all() for mesh in point.meshes)


def shoot(point: Iterate, *, afresh: bool = False) -> Iterate:
    """The undisturbed paths from the initial states of `point`, or a failure.

    They are on its meshes, unless those cannot be crossed or they are to be chosen `afresh`.
    """
    point = placed(point)
    meshes = list(point.meshes)
    paths = list(point.paths)
    for run, settings in enumerate(point.settings):
        mesh = meshes[run]
        x0 = np.where(mesh.run.initial.known, settings.mean, paths[run][0, 0])
        path = None if afresh else mesh.undisturbed_path(settings.theta, x0, paths[run], point.scale)
        if path is None:
            size = np.maximum(np.abs(knot_states(paths[run])).max(axis=0), point.scale)
            found = free_path(mesh.run, settings.theta, x0, size) if np.isfinite(x0).all() else None
            if found is None:
                return point.changed(failure=finding(Status.NOT_FINITE))
            meshes[run], path = found
        paths[run] = path
    if meshes == list(point.meshes):
        return point.changed(paths=paths)
    return point.changed(meshes=meshes, paths=paths, scale=scale_of(paths, point.scale))
