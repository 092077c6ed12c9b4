"""Learning an unknown transition or output as a radial-basis network, after Gorji and Menhaj.

    E-step   a particle filter with residual resampling, then the most likely path xM through its particles
    M-step   least squares: of xM[k+1] on each particle x[k], weighted by w[k] p(xM[k+1] | x[k])
             as in their Eq. 26; and of y[k] on xM[k]

The most likely path hides the noise, so variances estimated from it shrink without end. They, and any
ordinary parameters, get particle EM's update from backward paths instead. It stops when neither the
likelihood nor the networks' errors improve.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.particles import conclusion
from amle.estimators.particles import rbf_network as rbf
from amle.estimators.particles.expectation import Expectation, Swarm, Track, checked_particles
from amle.estimators.particles.rbf_model import Blueprint, Slot
from amle.estimators.particles.steps import maximise
from amle.estimators.solution import Controls, History, Solution, out_of_iterations
from amle.filters.particle import Cloud
from amle.filters.particle_smoothing import most_likely
from amle.problem.problem import Problem
from amle.statespace.settings import Settings

SMOOTHERS = ("map", "backward")
MAX_ITERATIONS = 200
WIDENS_BY, WIDENINGS = 9.0, 8  # the variances tried for a step of which not even the scale is known
OPENING = 4  # first iterations, on backward paths: with a crude network the most likely path hugs it
PLACING = 12  # iterations in which the bases follow the states; after them they stay, so the fit can settle
WINDOW = 5  # iterations whose median likelihood is compared with that of the ones before
LEAST_RISE = 2e-3  # for each measurement, from one window to the next
LEAST_FALL = 0.02  # the same for the log of a network's error, which is far less noisy
SLIGHT = 1e-3  # the chance of a parent that is left out of the least squares
PATHS_USED = 20  # of the backward smoother's, for the least squares
LAST_PASSES = 6
NO_ERRORS = (
    "rbf-em gives no standard errors, and its likelihood and state bands take the network as exact. "
    "Judge it on other data, with filter() or predict(), and only over the states that it was trained on."
)
OWN_COORDINATES = (
    "Both a step and every output were learned, so the states are in coordinates of their own and have no "
    "physical meaning. Only the predicted outputs can be compared with anything."
)


Errors = dict[tuple[bool, int], float]  # a mean square for each slot, by whether it is a state and its place


class Examples(NamedTuple):
    """Weighted rows for least squares: points [x, u] and what each led to."""

    points: Floats
    targets: Floats  # (rows, n) for steps, or (rows, 1) for one output
    shares: Floats


def estimate(problem: Problem, controls: Controls, *, particles: int = 500, smoother: str = "map") -> Solution:
    if smoother not in SMOOTHERS:
        raise ModelError(f"There is no smoother {smoother!r}. {suggest(smoother, SMOOTHERS)}")
    particles = checked_particles(particles, "map" if smoother == "map" else "")
    blueprint, history = Blueprint(problem), History(problem, controls)
    swarm, values, least = _start(blueprint, particles, controls.seed)
    values, failure = _iterate(blueprint, swarm, values, least, smoother, history)
    solution = _conclude(blueprint, swarm, values, history, failure)
    solution.options = {"particles": particles, "smoother": smoother}
    return solution


def _start(blueprint: Blueprint, particles: int, seed: int) -> tuple[Swarm, Floats, Errors]:
    """Networks from the rough paths. A state that those leave constant starts as white noise, of the most
    likely variance among several."""
    working, n = blueprint.working, blueprint.problem.system.n
    values, starts, scale = blueprint.first_states()
    tracks = [Track(working, k, *start, scale) for k, start in enumerate(starts)]
    examples = [_from_paths(track, track.path[:, None], np.ones((len(track.run.observation.y), 1))) for track in tracks]
    still = np.ptp(np.vstack([track.path for track in tracks]), axis=0) == 0
    errors, white = {}, [(True, x.place) for x in blueprint.slots if x.is_state and still[x.place]]
    for slot in blueprint.slots:
        rows, key = _pooled(examples, slot), (slot.is_state, slot.place)
        network, errors[key] = _trained(slot, rows._replace(points=rows.points * (key not in white)), n, None)
        values[slot.numbers] = network.flat()
    swarm = Swarm(working, values, starts, scale, particles, seed, residual=True)
    ladder = [errors | {key: scale[key[1]] ** 2 * WIDENS_BY**k for key in white} for k in range(WIDENINGS)]
    errors = max(ladder, key=lambda own: _expect(swarm, values, "backward", own)[0].loglik) if white else errors
    for i in (*working.indices("Q"), *working.indices("R")):
        item = working.quantities[i]
        values[i] = np.clip(errors.get((item.kind == "Q", item.place[0]), 0.0), values[i], item.upper)
    return swarm, values, errors


def _iterate(
    blueprint: Blueprint, swarm: Swarm, values: Floats, errors: Errors, smoother: str, history: History
) -> tuple[Floats, str]:
    """The last values, and why they are not to be used if they are not."""
    working, limit = blueprint.working, history.controls.max_iterations or MAX_ITERATIONS
    progress = []
    while True:
        # Until the bases are placed, a network's own error stands in for a variance that is smaller.
        placing = len(history) < PLACING
        kind = smoother if len(history) >= OPENING else "backward"
        found, examples = _expect(swarm, values, kind, errors if placing else {})
        history.record(values[blueprint.own], loglik=found.loglik)
        if not np.isfinite(found.loglik):
            return values, conclusion.collapse(swarm, [found])
        swarm.follow(found.moments)
        height = found.loglik / working.n_observations
        progress.append([height / LEAST_RISE, *(-np.log(list(errors.values())) / LEAST_FALL)])
        if len(history) >= PLACING + 2 * WINDOW:
            before, lately = (np.median(progress[k:][:WINDOW], axis=0) for k in (-2 * WINDOW, -WINDOW))
            if not np.any(lately - before > 1):
                return values, ""
        if len(history) > limit:
            return values, out_of_iterations(limit)
        values = values.copy()
        for slot in blueprint.slots:
            kept = None if placing else blueprint.network(values, slot)
            network, error = _trained(slot, _pooled(examples, slot), working.system.n, kept)
            values[slot.numbers], errors[slot.is_state, slot.place] = network.flat(), error
        if len(working.free):
            values = maximise(working, values, found.terms)[0]


def _expect(swarm: Swarm, values: Floats, smoother: str, least: Errors) -> tuple[Expectation, list[list[Examples]]]:
    """One pass, and each experiment's examples: of its steps, and then of each output."""
    found, examples = Expectation(0.0, [], [], [], [], [], []), []
    for track in swarm.tracks:
        settings = swarm.problem.settings(values, track.index)
        for (is_state, i), error in least.items():
            variances = settings.Q if is_state else settings.R
            variances[i, i] = max(variances[i, i], error)
        cloud = swarm.filter(track, settings)
        if not swarm.absorb(found, track, settings, cloud, "backward"):
            break
        if smoother == "map":
            examples.append(_from_best_path(swarm, track, settings, cloud))
        else:
            paths = found.paths[-1][:, :PATHS_USED]
            examples.append(_from_paths(track, paths, swarm.precisions(track, settings, paths)))
    return found._replace(loglik=float(sum(gains.sum() for gains in found.gains))), examples


def best_path(swarm: Swarm, track: Track, settings: Settings, cloud: Cloud) -> tuple[Floats, Floats]:
    """The most likely path (nodes, n), and the chance of each particle (nodes - 1, N) to come before it."""
    dof, R = (part[track.course.output, None] for part in (settings.shape, settings.R.diagonal()))
    squares = (track.course.y[:, None] - swarm.outputs(track, settings, cloud.x.transpose(0, 2, 1))) ** 2 / R
    if dof.any():
        squares = np.where(dof > 0, (dof + 1) * np.log1p(squares / dof), squares)
    fits = np.zeros(cloud.weights.shape)
    np.add.at(fits, track.nodes, -squares / 2)
    fits[0] += track.log_prior(settings, cloud.x[0]).sum(axis=0)
    chosen, before = most_likely(cloud, np.where(cloud.weights > 0, fits, -np.inf))
    return cloud.x[np.arange(len(chosen)), :, chosen], before


def _from_best_path(swarm: Swarm, track: Track, settings: Settings, cloud: Cloud) -> list[Examples]:
    path, before = best_path(swarm, track, settings, cloud)
    node, particle = np.nonzero(before > np.minimum(SLIGHT, 0.1 * before.max(axis=1, keepdims=True)))
    points = np.hstack([cloud.x[node, :, particle], _inputs(track, track.course.steps)[node]])
    outputs = _from_paths(track, path[:, None], swarm.precisions(track, settings, path[:, None]))[1:]
    return [Examples(points, path[node + 1], before[node, particle]), *outputs]


def _inputs(track: Track, points: Floats) -> Floats:
    return points[:, track.run.system.n :][:, : len(track.run.system.input_names)]


def _from_paths(track: Track, paths: Floats, precisions: Floats) -> list[Examples]:
    """From `paths` (nodes, P, n); `precisions` (M, P) weigh the measurements."""
    course, (_, P, n) = track.course, paths.shape

    def points(x: Floats, rest: Floats) -> Floats:
        return np.hstack([x.reshape(-1, n), _inputs(track, rest).repeat(P, axis=0)])

    found = [Examples(points(paths[:-1], course.steps), paths[1:].reshape(-1, n), np.ones(len(course.steps) * P))]
    for own in (course.output == j for j in range(track.run.system.m)):
        targets = course.y[own].repeat(P)[:, None]
        found.append(Examples(points(paths[track.nodes[own]], course.points[own]), targets, precisions[own].ravel()))
    return found


def _pooled(examples: list[list[Examples]], slot: Slot) -> Examples:
    own = [found[0 if slot.is_state else 1 + slot.place] for found in examples]
    return Examples(*(np.concatenate(part) for part in zip(*own)))


def _trained(slot: Slot, rows: Examples, n: int, kept: rbf.Network | None) -> tuple[rbf.Network, float]:
    """On the bases of `kept`; or without it, on new ones at the quantiles, with the widths that fit best."""
    if kept is None:
        even = np.searchsorted(np.cumsum(rows.shares), (np.arange(5000) + 0.5) * rows.shares.sum() / 5000)
        choices = rbf.placements(rows.points[even, :n], slot.bases)
    else:
        choices = [(kept.centres, kept.widths)]
    targets = rows.targets[:, slot.place if slot.is_state else 0]
    fits = [rbf.least_squares(*choice, rows.points, targets, rows.shares) for choice in choices]
    return min(fits, key=lambda fit: fit[1])


def _conclude(blueprint: Blueprint, swarm: Swarm, values: Floats, history: History, failure: str) -> Solution:
    passes = [swarm.expect(values, "backward")._replace(terms=[]) for _ in range(0 if failure else LAST_PASSES)]
    logliks = [one.loglik for one in passes] or [history[-1]["loglik"]]
    collapse = conclusion.collapse(swarm, passes) if passes else ""
    failure = failure or ("" if np.isfinite(logliks).all() else collapse)
    loglik = float(np.logaddexp.reduce(logliks) - np.log(len(logliks)))
    solution = conclusion.without_errors("rbf-em", swarm, values, loglik, history, failure, "none from rbf-em")
    if not failure:
        conclusion.fill_states(solution, swarm, passes)
        parts = blueprint.problem.system.parts
        hidden = sum(not slot.is_state for slot in blueprint.slots) == len(parts.outputs) < len(blueprint.slots)
        solution.warnings += [NO_ERRORS, *[OWN_COORDINATES] * hidden]
        solution.warnings += [collapse] if collapse else conclusion.health(swarm, passes)
    solution.problem, solution.values = blueprint.written_out(values), values[blueprint.own]
    return solution
