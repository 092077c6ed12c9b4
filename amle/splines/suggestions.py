"""Scales and starting variances, as the data and a first path suggest them."""

import numpy as np

from amle.arrays import Floats
from amle.splines.mesh import knot_states
from amle.splines.iterate import LEVEL_SHARE, Iterate

SHARE = 0.1  # of the movement that a state could be asked to explain


def suggest(splines: Iterate) -> tuple[Floats, Floats, Floats]:
    """A scale and a generous intensity for each state, and a variance for each output."""
    system, (noise, reach, rough) = splines.problem.system, _describe_outputs(splines)
    H = np.zeros((system.m, system.n))
    for mesh, path, settings in zip(splines.meshes, splines.paths, splines.settings):
        slopes = system.output.slopes(mesh.measured_points(knot_states(path)), settings.theta)[1]
        H = np.fmax(H, np.abs(slopes).max(axis=0, initial=0.0))
    # A state that hardly moves on the first path takes its scale from what it would have to explain.
    explains = np.where(H > 0, reach[:, None] / H, np.inf).min(axis=0, initial=np.inf)
    scale = np.where((splines.scale < 0.01 * explains) & np.isfinite(explains), SHARE * explains, splines.scale)
    generous = np.where(H > 0, rough[:, None] / H**2, np.inf).min(axis=0, initial=np.inf)
    hidden = ~np.isfinite(generous) | (generous == 0)
    if hidden.any():
        scale, memory = _through_the_equations(splines, scale, hidden)
        generous = np.where(hidden, (SHARE * scale) ** 2 / memory, generous)
    return np.where(scale > 0, scale, 1.0), generous, noise


def _describe_outputs(splines: Iterate) -> Floats:
    """For each output: a noise variance, its range, and the intensity of a random walk as rough as it."""
    runs, m = splines.problem.runs, splines.problem.system.m
    clocks, found = [np.cumsum(np.append(0, mesh.h)) for mesh in splines.meshes], np.zeros((3, m))
    for j in range(m):
        sound = [(run.observation.output == j) & (weights == 1) for run, weights in zip(runs, splines.weights)]
        series = [run.observation.y[own] for run, own in zip(runs, sound)]
        span = sum(np.ptp(t[mesh.node[own]]) for t, mesh, own in zip(clocks, splines.meshes, sound) if own.any())
        every, steps, bends = (np.concatenate([np.diff(y, order) for y in series]) for order in range(3))
        reach = (np.ptp(every) or abs(every[0]) or 1.0) if len(every) else 0.0
        # A second difference of white noise has six times its variance; half is left to the disturbances.
        noise = bends @ bends / max(len(bends), 1) / 12 or (0.05 * reach) ** 2 or 1.0
        found[:, j] = noise, reach, steps @ steps / (span or np.inf)
    return found


def _through_the_equations(splines: Iterate, scale: Floats, hidden: Floats) -> tuple[Floats, Floats]:
    """Scales for hidden states that stand still, from the states that they drive; and each state's time constant."""
    system, mesh, path = splines.problem.system, splines.meshes[0], splines.paths[0]
    span = max(other.h.sum() for other in splines.meshes) or 1.0
    F = system.dynamics.slopes(mesh.stage_points(path), splines.settings[0].theta)[1]
    F = np.nan_to_num(np.abs(F - system.discrete * np.eye(system.n)).mean(axis=0), posinf=0.0)
    memory = np.clip(1 / F.diagonal(), span / mesh.K, span)
    still = hidden & (splines.scale <= 1.001 * LEVEL_SHARE * np.abs(knot_states(path)).max(axis=0))
    for _ in range(system.n):
        driven = np.where((F > 0) & (scale > 0)[:, None], (scale / memory)[:, None] / F, np.inf).min(axis=0)
        unset = still & np.isfinite(driven) & (scale <= splines.scale)
        scale = np.where(unset, np.maximum(SHARE * driven, scale), scale)
    return np.where(scale > 0, scale, 1.0), memory
