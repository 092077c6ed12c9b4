"""Whether a path meets a place where the equations are not smooth: a switch, or a reactant that has run out."""

import numpy as np

from amle.splines.iterate import Iterate

TOUCHING = 1e-6  # of the furthest that the path gets from the kink


def meets_a_kink(point: Iterate) -> bool:
    kinks = point.problem.system.kinks
    if not kinks.expressions.numel():
        return False
    for mesh, path, settings in zip(point.meshes, point.paths, point.settings):
        sides = kinks(mesh.stage_points(path), settings.theta)
        margin = TOUCHING * np.abs(sides).max(axis=0)
        if np.any((sides.min(axis=0) < margin) & (sides.max(axis=0) > -margin) & (margin > 0)):
            return True
    return False
