"""Scales and starting variances, as the data and a first path suggest them."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.splines.iterate import LEVEL_SHARE, Iterate
from amle.splines.mesh import knot_states
from amle.statespace.steps import LinearSteps

SHARE = 0.1  # of the movement that a state could be asked to explain
LARGEST_RELATIVE = 0.25


class Suggestions(NamedTuple):
    scale: Floats  # (n,)
    generous: Floats  # (n,) intensities that would explain all of each state's movement
    noise: Floats  # (m,) variances


class _Outputs(NamedTuple):
    """What the data alone show of each output."""

    noise: Floats  # a variance
    range: Floats
    roughness: Floats  # the intensity of a random walk whose steps are as large


def suggest(point: Iterate) -> Suggestions:
    outputs = _describe_outputs(point)
    H = _steepest_output_slopes(point)
    # A state that hardly moves on the first path takes its scale from what it would have to explain.
    explains = np.where(H > 0, outputs.range[:, None] / H, np.inf).min(axis=0, initial=np.inf)
    still = (point.scale < 0.01 * explains) & np.isfinite(explains)
    scale = np.where(still, SHARE * explains, point.scale)
    generous = np.where(H > 0, outputs.roughness[:, None] / H**2, np.inf).min(axis=0, initial=np.inf)
    hidden = ~np.isfinite(generous) | (generous == 0)
    if hidden.any():
        scale, time_constants = _through_the_equations(point, scale, hidden)
        generous = np.where(hidden, (SHARE * scale) ** 2 / time_constants, generous)
    if len(point.problem.system.effects):
        scale = _with_effects(point, scale, outputs)
    if point.problem.system.noises:
        scale, generous = _with_noises(point, scale, generous)
    return Suggestions(np.where(scale > 0, scale, 1.0), generous, outputs.noise)


def _with_effects(point: Iterate, scale: Floats, outputs: _Outputs) -> Floats:
    """An effect's scale is as much of it as would move some output by a share of its range."""
    system = point.problem.system
    mesh = point.meshes[0]
    theta = point.settings[0].theta
    moves = np.zeros((mesh.K + 1, system.n, len(system.effects)))
    moves[0] = np.eye(system.n)[:, system.effects]
    LinearSteps(mesh, theta, point.paths[0]).forward(moves)
    observation = mesh.run.observation
    H = observation.linearised(mesh.measured_points(knot_states(point.paths[0])), theta)[1]
    shares = np.abs(np.einsum("ia,iae->ie", H, moves[mesh.node])) / outputs.range[observation.output, None]
    enough = SHARE / np.nan_to_num(shares).max(axis=0, initial=0.0)
    scale = scale.copy()
    scale[system.effects] = np.where(np.isfinite(enough) & (enough > 0), enough, SHARE)
    # One that enters as exp(eta) may do little at poor guesses, and yet far too much further off.
    for rows, columns in (system.dynamics.curvature_pattern, system.output.curvature_pattern):
        curved = np.intersect1d(system.effects, rows[rows == columns])
        scale[curved] = scale[curved].clip(max=LARGEST_RELATIVE)
    return scale


def _with_noises(point: Iterate, scale: Floats, generous: Floats) -> tuple[Floats, Floats]:
    """A noise is generous once it is so for one of the states that it enters."""
    system = point.problem.system
    first = system.n - system.noises
    runs = zip(point.meshes, point.paths, point.settings)
    factors = np.vstack([system.noise_factors(mesh.stage_points(path), own.theta) for mesh, path, own in runs])
    squares = np.nan_to_num(factors**2).mean(axis=0).reshape(system.n, system.noises)[:first]
    enough = (generous[:first, None] / squares).min(axis=0)
    enough = np.where(np.isfinite(enough), enough, 1.0)
    duration = max(mesh.h.sum() for mesh in point.meshes) or 1.0
    return np.append(scale[:first], np.sqrt(enough * duration)), np.append(generous[:first], enough)


def _steepest_output_slopes(point: Iterate) -> Floats:
    """The largest |dh/dx| (m, n) along the paths."""
    system = point.problem.system
    steepest = np.zeros((system.m, system.n))
    for mesh, path, settings in zip(point.meshes, point.paths, point.settings):
        slopes = system.output.slopes(mesh.measured_points(knot_states(path)), settings.theta)[1]
        steepest = np.fmax(steepest, np.abs(slopes).max(axis=0, initial=0.0))
    return steepest


def _describe_outputs(point: Iterate) -> _Outputs:
    found = _Outputs(*np.zeros((3, point.problem.system.m)))
    for j in range(point.problem.system.m):
        series = []
        duration = 0.0
        for mesh, weights in zip(point.meshes, point.weights):
            sound = (mesh.run.observation.output == j) & (weights == 1)
            series.append(mesh.run.observation.y[sound])
            if sound.any():
                elapsed = np.cumsum(np.append(0, mesh.h))  # counts steps, if the model is discrete
                duration += np.ptp(elapsed[mesh.node[sound]])
        values = np.concatenate(series)
        steps = np.concatenate([np.diff(y) for y in series])
        is_logarithmic = point.problem.system.laws[j].is_logarithmic
        bends = np.concatenate([np.diff(np.log(y) if is_logarithmic else y, 2) for y in series])
        size = 1.0 if is_logarithmic else np.ptp(values) if len(values) else 0.0
        if len(values):
            found.range[j] = np.ptp(values) or abs(values[0]) or 1.0
        # A second difference of white noise has six times its variance; half is left to the disturbances.
        found.noise[j] = bends @ bends / max(len(bends), 1) / 12 or (0.05 * (size or found.range[j])) ** 2 or 1.0
        found.roughness[j] = steps @ steps / (duration or np.inf)
    return found


def _through_the_equations(point: Iterate, scale: Floats, hidden: Mask) -> tuple[Floats, Floats]:
    """Scales for hidden states that stand still, from the states that they drive; and each state's time constant."""
    system = point.problem.system
    mesh = point.meshes[0]
    path = point.paths[0]
    duration = max(other.h.sum() for other in point.meshes) or 1.0
    slopes = system.dynamics.sparse_slopes(mesh.stage_points(path), point.settings[0].theta)[:, system.n :]
    rows, columns = system.dynamics.entries
    unchanged = 1.0 if system.discrete else 0.0  # the change over a step stands for the rate
    F = unchanged * np.eye(system.n)
    F[rows, columns] = np.nan_to_num(np.abs(slopes - unchanged * (rows == columns)).mean(axis=0), posinf=0.0)
    time_constants = np.clip(1 / F.diagonal(), duration / mesh.K, duration)
    still = hidden & (point.scale <= 1.001 * LEVEL_SHARE * np.abs(knot_states(path)).max(axis=0))
    for _ in range(system.n):  # each pass reaches one link further up a chain of hidden states
        needed = np.where((F > 0) & (scale > 0)[:, None], (scale / time_constants)[:, None] / F, np.inf).min(axis=0)
        unset = still & np.isfinite(needed) & (scale <= point.scale)
        if not unset.any():
            break
        scale = np.where(unset, np.maximum(SHARE * needed, scale), scale)
    return np.where(scale > 0, scale, 1.0), time_constants
