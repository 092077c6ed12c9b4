"""Integrating one experiment's equations from a given state."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.filters.collocation import RADAU, STEP, scratch
from amle.filters.stepping import trace
from amle.statespace.run import Run
from amle.splines.mesh import Mesh

# With disturbances, no step is longer than this share of the time between rows.
NOISY_STEP = 0.25
ROUGH_TOLERANCE = 1e-3
BUSY = 4  # a row interval that the integrator crosses in this many steps gets those steps as knots
RUNAWAY = 1e9  # times a state's size


class Trajectory(NamedTuple):
    times: Floats
    states: Floats  # (times, n), NaN from where the integration failed
    between: Floats  # (., 1 + n): time and state after the steps that end between `times`


def integrate(
    run: Run,
    theta: Floats,
    x0: Floats,
    scale: Floats,
    tolerance: float,
    *,
    root: Floats | None = None,
    rng: np.random.Generator | None = None,
    anchors: Floats | None = None,
    keep: int = 0,
) -> Trajectory:
    """The path at the run's times and switches. `root` is a factor of Q; `stepping.trace` has the rest.

    A discretised model is integrated here by its Runge-Kutta steps, as it is when it is fitted.
    """
    system, times = run.system, run.timeline.breaks
    scheme, tape = STEP if system.discrete else RADAU, system.dynamics.slope_tape
    root = np.zeros((system.n, system.n)) if root is None else np.ascontiguousarray(root)
    anchors = np.full((len(times), system.n), np.nan) if anchors is None else anchors
    longest = NOISY_STEP if root.any() and not system.discrete else 1.0
    between = np.empty((keep, 1 + system.n))
    states, filled = trace(
        scheme, tape, theta, run.timeline.ends(times), x0, root, anchors, scale, tolerance, longest,
        rng or np.random.default_rng(0), scratch(scheme, tape, system.n), between,
    )  # fmt: skip
    return Trajectory(times, states, between[:filled])


def path_through(run: Run, theta: Floats, x0: Floats, anchors: Floats, size: Floats) -> tuple[Mesh, Floats]:
    """A first mesh and path. States with `anchors` at the run's times and switches go straight through those.

    The rest follow their equations from x0, or stay there if that fails. `size` is each state's typical size.
    """
    times, anchored = run.timeline.breaks, ~np.isnan(anchors[0])
    keep = 0 if run.system.is_linear else 500 + 2 * len(times)
    _, found, between = integrate(run, theta, x0, 1e-3 * size, ROUGH_TOLERANCE, anchors=anchors, keep=keep)
    if not np.all(np.abs(found) < RUNAWAY * size):
        found, between = np.where(anchored, anchors, x0), between[:0]
    interval = np.searchsorted(times, between[:, 0])
    between = between[np.bincount(interval, minlength=1)[interval] >= BUSY - 1]
    when, every = np.append(times, between[:, 0]), np.vstack([found, between[:, 1:]])
    mesh, order = Mesh(run, run.timeline.with_times(between[:, 0])), np.argsort(when)
    sources = [(times, found[:, i]) if anchored[i] else (when[order], every[order, i]) for i in range(len(x0))]
    return mesh, mesh.straight(np.stack([np.interp(mesh.knots, *source) for source in sources], axis=1))
