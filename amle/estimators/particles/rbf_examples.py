"""What rbf-em trains its networks on: one experiment's smoothed states, as rows for least squares."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.rbf_model import Equation
from amle.estimators.particles.rbf_network import Examples
from amle.estimators.particles.sampler import SampledRun, Sampler
from amle.filters.particle import Filtered
from amle.filters.particle_smoothing import most_likely
from amle.statespace.settings import Settings

# A parent is left out of the least squares if its chance is slight, both by itself and beside the likeliest one's.
SLIGHT = 1e-3
SLIGHT_BESIDE_BEST = 0.1


class RunExamples(NamedTuple):
    steps: list[Examples]  # for each state
    outputs: list[Examples]


def pooled(runs: list[RunExamples], equation: Equation) -> Examples:
    """One equation's examples from all the experiments."""
    own = [(run.steps if equation.is_step else run.outputs)[equation.place] for run in runs]
    return Examples(*(np.concatenate(part) for part in zip(*own)))


def from_paths(experiment: SampledRun, paths: Floats, precisions: Floats) -> RunExamples:
    """From `paths` (nodes, P, n); `precisions` (M, P) weigh the measurements."""
    _, P, n = paths.shape
    grid = experiment.grid
    observation = experiment.run.observation

    def points(x: Floats, at: Floats) -> Floats:
        return np.hstack([x.reshape(-1, n), _inputs(experiment, at).repeat(P, axis=0)])

    before = points(paths[:-1], grid.schedule.steps)
    steps = [Examples(before, after, np.ones(len(before))) for after in paths[1:].reshape(-1, n).T]
    outputs = []
    for j in range(experiment.run.system.m):
        own = observation.output == j
        measured = points(paths[grid.nodes[own]], grid.points[own])
        outputs.append(Examples(measured, observation.y[own].repeat(P), precisions[own].ravel()))
    return RunExamples(steps, outputs)


def from_best_path(sampler: Sampler, experiment: SampledRun, settings: Settings, filtered: Filtered) -> RunExamples:
    """The outputs along the most likely path, and the steps onto it from every particle that may have come before."""
    path, chances = best_path(experiment, settings, filtered)
    least = np.minimum(SLIGHT, SLIGHT_BESIDE_BEST * chances.max(axis=1, keepdims=True))
    node, particle = np.nonzero(chances > least)
    before = np.hstack([filtered.x[node, :, particle], _inputs(experiment, experiment.grid.schedule.steps)[node]])
    steps = [Examples(before, after, chances[node, particle]) for after in path[node + 1].T]
    precisions = sampler.precisions(experiment, settings, path[:, None])
    return RunExamples(steps, from_paths(experiment, path[:, None], precisions).outputs)


def best_path(experiment: SampledRun, settings: Settings, filtered: Filtered) -> tuple[Floats, Floats]:
    """The most likely path (nodes, n), and the chance of each particle (nodes - 1, N) to come before it."""
    run = experiment.run
    x = filtered.x[experiment.grid.nodes].transpose(0, 2, 1)
    log_densities = np.zeros(filtered.weights.shape)
    np.add.at(log_densities, experiment.grid.nodes, run.observation.log_densities(x, settings))
    log_densities[0] += run.initial.log_density(settings, filtered.x[0]).sum(axis=0)
    chosen, chances = most_likely(filtered, np.where(filtered.weights > 0, log_densities, -np.inf))
    return filtered.x[np.arange(len(chosen)), :, chosen], chances


def _inputs(experiment: SampledRun, points: Floats) -> Floats:
    system = experiment.run.system
    return points[:, system.n : system.n + len(system.input_names)]
