"""Keeping the knots on the instants that move with the parameters."""

import numpy as np

from amle.splines.iterate import Iterate
from amle.splines.mesh import Mesh


def placed(point: Iterate, *, thoroughly: bool = False) -> Iterate:
    """The same paths, on meshes whose jumps and switches are where the values put them; `point` if they are.

    A smooth term that had no sharp feature is searched for one again only `thoroughly`.
    """
    meshes = list(point.meshes)
    paths = list(point.paths)
    for k, (mesh, settings) in enumerate(zip(point.meshes, point.settings)):
        run = mesh.run.placed(settings.theta, thoroughly=thoroughly)
        if run is mesh.run or not (run.system.events.timing.any() or run.timeline.is_sharp):
            continue
        chosen = np.setdiff1d(mesh.knots, mesh.run.timeline.breaks)
        meshes[k] = Mesh(run, run.timeline.with_times(chosen))
        paths[k] = mesh.carry_over(paths[k], meshes[k])
    return point if meshes == list(point.meshes) else point.changed(meshes=meshes, paths=paths)
