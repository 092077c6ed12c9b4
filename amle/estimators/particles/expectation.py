"""What an E-step leaves: each density's weighted points, over which the M-step averages, and the filters' record."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.estimators.particles.densities import Densities, Density
from amle.estimators.particles.grid import Grid
from amle.filters.particle import triangle
from amle.filters.particle_smoothing import Pairs
from amle.statespace.settings import Settings

SLIGHT = 1e-7  # a smoothed weight that is left out of the M-step
ALONE = 2.0  # an effective sample size below this leaves one particle to stand for the whole law


class Term(NamedTuple):
    """Weighted points of one density in one run. From whole paths, they are in the order (nodes, paths)."""

    run: int
    density: Density
    points: Floats
    weights: Floats
    nodes: Ints


@dataclass
class Expectation:
    """One pass over the experiments. The lists other than `terms` have an entry for each.

    The pass stops at a filter that loses every particle, and its `loglik` is then minus infinity.
    """

    terms: list[Term] = field(default_factory=list)
    paths: list[Floats] = field(default_factory=list)  # (nodes, paths, n), from the backward smoother only
    moments: list[tuple[Floats, Floats]] = field(default_factory=list)  # the smoothed mean and variance (nodes, n)
    logliks: list[Floats] = field(default_factory=list)  # this and the next two are as in `Filtered`
    ess: list[Floats] = field(default_factory=list)
    strayed: list[Floats] = field(default_factory=list)

    @property
    def loglik(self) -> float:
        return float(sum(nodes.sum() for nodes in self.logliks))

    def drop_terms(self) -> None:
        """They are most of the memory, and the next pass needs as much again."""
        self.terms.clear()


class Smoothed(NamedTuple):
    """One run's smoothing distribution, as P weighted states at each node and P weighted steps from it."""

    x: Floats  # (K + 1, P, n)
    weights: Floats  # (K + 1, P)
    before: Floats  # (K, P, n)
    after: Floats  # (K, P, .) the next state, or its mean and the triangle of its covariance
    step_weights: Floats  # (K, P)


def from_paths(paths: Floats) -> Smoothed:
    even = np.full(paths.shape[:2], 1 / paths.shape[1])
    return Smoothed(paths, even, paths[:-1], paths[1:], even[1:])


def from_pairs(particles: Floats, pairs: Pairs) -> Smoothed:
    """Each of the filter's `particles` (K + 1, n, N) steps to all those at the next node."""
    x = particles.transpose(0, 2, 1)
    return Smoothed(x, pairs.weights, x[:-1], pairs.following.transpose(0, 2, 1), pairs.weights[:-1])


def from_diagonal(particles: Floats, pairs: Pairs, shifts: Ints) -> Smoothed:
    """Each of the filter's `particles` (K + 1, n, N) comes from just one partner, `shifts` places on."""
    x = particles.transpose(0, 2, 1)
    N = x.shape[1]
    partners = (np.arange(N) + shifts[:, None]) % N
    before = np.take_along_axis(x[:-1], partners[..., None], axis=1)
    step_weights = np.nan_to_num(pairs.diagonal / pairs.diagonal.sum(axis=1, keepdims=True))
    return Smoothed(x, pairs.weights, before, x[1:], step_weights)


def terms_of(run: int, grid: Grid, densities: Densities, settings: Settings, smoothed: Smoothed) -> list[Term]:
    """The terms of run number `run` that have any points and that some unknown moves."""
    observation = grid.run.observation
    x = smoothed.x
    terms = [_step_term(run, densities.step, grid.schedule.steps, smoothed)]
    readings = np.column_stack([grid.points, observation.cells])
    for (j, is_censored), density in densities.measurements.items():
        own = (observation.output == j) & ((observation.side != 0) == is_censored)
        nodes = grid.nodes[own]
        terms.append(_term(run, density, readings[own], x[nodes], smoothed.weights[nodes], nodes))
    start = np.zeros(1, dtype=int)
    for i in np.flatnonzero(settings.variance > 0):
        x0 = x[:1, :, i : i + 1]
        terms.append(_term(run, densities.initials[i], np.zeros((1, 1)), x0, smoothed.weights[:1], start))
    return [term for term in terms if len(term.density.columns) and len(term.nodes)]


def _step_term(run: int, density: Density, steps: Floats, smoothed: Smoothed) -> Term:
    K, _, n = smoothed.before.shape
    templates = np.hstack([steps, np.zeros((K, n + triangle(n)))])
    term = _term(run, density, templates, smoothed.before, smoothed.step_weights, np.arange(K))
    _put(term.points[:, steps.shape[1] :], smoothed.after, smoothed.step_weights >= SLIGHT)
    return term


def _term(run: int, density: Density, templates: Floats, states: Floats, weights: Floats, nodes: Ints) -> Term:
    """Each of the points `templates` (K, .), filled with each of its `states` (K, P, .) that has any weight."""
    kept = weights >= SLIGHT
    points = templates.repeat(kept.sum(axis=1), axis=0)
    _put(points, states, kept)
    return Term(run, density, points, weights[kept], nodes)


def _put(points: Floats, parts: Floats, kept: Mask) -> None:
    """Copy the `kept` rows of `parts` (K, P, .) to the first columns of `points`, one at a time to save memory."""
    for a in range(parts.shape[2]):
        points[:, a] = parts[..., a][kept]
