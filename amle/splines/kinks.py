"""Whether a path meets a place where the equations are not smooth: a switch, or a reactant that has run out."""

import numpy as np

from amle.findings import Caution, Finding, finding
from amle.splines.iterate import Iterate

TOUCHING = 1e-6  # of the furthest that the path gets from the kink
CLEARLY = 0.05  # likewise; a disturbance alone seldom carries a path this far beyond zero


def meets_a_kink(point: Iterate) -> bool:
    kinks = point.problem.system.kinks
    if not kinks.size:
        return False
    for mesh, path, settings in zip(point.meshes, point.paths, point.settings):
        sides = kinks(mesh.stage_points(path), settings.theta)
        margin = TOUCHING * np.abs(sides).max(axis=0)
        if np.any((sides.min(axis=0) < margin) & (sides.max(axis=0) > -margin) & (margin > 0)):
            return True
    return False


def state_switches(point: Iterate) -> list[Finding]:
    """One for each switch that a state throws, if it makes some rate jump. The instant then has no derivative."""
    found = []
    for switch in point.problem.system.state_switches:
        for run, (mesh, path, settings) in enumerate(zip(point.meshes, point.paths, point.settings)):
            points = mesh.stage_points(path)[~mesh.is_jump.repeat(mesh.d)]
            pieces, crossings = switch.place(points, settings.theta).T
            k = np.flatnonzero(np.diff(pieces))
            along = np.nan_to_num(crossings[k] / (crossings[k] - crossings[k + 1]), nan=0.5).clip(0, 1)[:, None]
            at_switch = points[k] + along * (points[k + 1] - points[k])
            rates = np.abs(point.problem.system.equations(points, settings.theta)).max(axis=0)
            jumps = (np.abs(switch.step(at_switch, settings.theta)) > CLEARLY * rates).any(axis=1)
            if jumps.any():
                caution = finding(Caution.STATE_SWITCH, test=switch.text, time=at_switch[jumps.argmax(), -1])
                found.append(point.problem.locate(caution, run))
                break
    return found


def negative_roots(point: Iterate) -> list[Finding]:
    """That a lone state has run out is plain. But in sqrt(h1 - h2), a negative base may mean a flow that reverses."""
    radicands = point.problem.system.radicands
    for run, (mesh, path, settings) in enumerate(zip(point.meshes, point.paths, point.settings)):
        points = mesh.stage_points(path)
        bases = radicands(points, settings.theta) if radicands.size else np.zeros((1, 0))
        is_negative = (bases < -CLEARLY * np.abs(bases).max(axis=0)).any(axis=1)
        if is_negative.any():
            return [point.problem.locate(finding(Caution.ROOT_OF_NEGATIVE, time=points[is_negative.argmax(), -1]), run)]
    return []
