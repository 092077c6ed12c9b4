"""Drawing data from a model: what a simulation and a parametric bootstrap share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.data import Table
from amle.errors import ModelError
from amle.problem.problem import Problem
from amle.statespace.settings import Settings
from amle.statespace.run import Run
from amle.problem.substeps import resolved
from amle.splines.integration import integrate

TOLERANCE = 1e-9  # of one step, relative to the state or to SMALL of its largest value
SMALL = 1e-3


class Sample(NamedTuple):
    table: Table  # the run's own, with new values in the cells that held a measurement
    states: Floats  # (run.timeline.times, n)


def root_of(covariance: Floats) -> Floats:
    """A square root of a covariance that may be singular and badly scaled."""
    sd = np.sqrt(covariance.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    spreads, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return sd[:, None] * (axes * np.sqrt(spreads.clip(0)) @ axes.T)


@np.errstate(all="ignore")
def draw(problem: Problem, values: Floats, starts: Sequence[Floats], seed: np.random.SeedSequence) -> list[Sample]:
    """One sample of each run. `starts` (n,) gives each initial state, or NaN to draw it from its prior."""
    samples = []
    for k, own in enumerate(seed.spawn(len(problem.runs))):
        settings, (first, process, sensors) = problem.settings(values, k), own.spawn(3)
        if min(settings.Q.diagonal().min(), settings.R.diagonal().min(initial=0)) < 0:
            raise ModelError("At these values a variance is negative. Correct the parameters that it is tied to.")
        drawn = settings.mean + np.sqrt(settings.variance) * np.random.default_rng(first).standard_normal(
            problem.system.n
        )
        x0 = np.where(np.isnan(starts[k]), drawn, starts[k])
        states = _path(problem.runs[k], settings, x0, process)
        while problem.system.parts.substeps is not None:
            finer = resolved(problem, values, {k: states})
            if finer is problem:
                break
            problem, states = finer, _path(finer.runs[k], settings, x0, process)
        run = problem.runs[k]
        for row in np.flatnonzero(~np.isfinite(states).all(axis=1))[:1]:
            raise ModelError(
                f"The simulation became NaN or infinite between times {run.timeline.times[max(row - 1, 0)]:g} and "
                f"{run.timeline.times[row]:g}. Check the values, lower the intensities, or guard roots and logarithms "
                "with amle.fmax."
            )
        samples.append(Sample(_measure(run, settings, states, np.random.default_rng(sensors)), states))
    return samples


def _path(run: Run, settings: Settings, x0: Floats, seed: np.random.SeedSequence) -> Floats:
    """Errors are judged against each state's size, which a rough pass finds for those that start at zero."""
    root, size = root_of(settings.Q), np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
    for _ in range(0 if run.system.discrete or x0.all() else 3):
        rough = integrate(run, settings.theta, x0, SMALL * size, 1e-3, root=root, rng=np.random.default_rng(seed))
        found = np.abs(np.nan_to_num(rough.states, posinf=0, neginf=0)).max(axis=0)
        size, before = np.where(found > 0, found, size), size
        if np.all(size > 0.01 * before):
            break
    times, states, _ = integrate(
        run, settings.theta, x0, SMALL * size, TOLERANCE, root=root, rng=np.random.default_rng(seed)
    )
    return states[np.searchsorted(times, run.timeline.times)]


def _measure(run: Run, settings: Settings, states: Floats, rng: np.random.Generator) -> Table:
    system, table, points = run.system, run.table, run.observation.points.copy()
    points[:, : system.n] = states[run.observation.node]
    clean = system.output(points, settings.theta)[np.arange(len(run.observation.y)), run.observation.output]
    for i in np.flatnonzero(~np.isfinite(clean))[:1]:
        raise ModelError(
            f"Output {system.output_names[run.observation.output[i]]!r} is not finite at time {run.timeline.times[run.observation.node[i]]:g} "
            "of the simulation. Guard roots and logarithms with amle.fmax."
        )
    noise = rng.standard_normal((len(table.time), system.m)) @ root_of(settings.R).T
    for j in np.flatnonzero(settings.shape):
        noise[:, j] /= np.sqrt(rng.chisquare(settings.shape[j], len(noise)) / settings.shape[j])
    cells = np.full(noise.shape, np.nan)
    cells[run.observation.row, run.observation.output] = clean + noise[run.observation.row, run.observation.output]
    return replace(table, columns={**table.columns, **dict(zip(system.output_names, cells.T))}, notes=[])
