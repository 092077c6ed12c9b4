"""A first mesh and path for one experiment, by integrating its equations."""

import numpy as np

from amle.arrays import Floats
from amle.splines.mesh import Mesh
from amle.statespace.run import Run
from amle.statespace.transition import ROUGH_TOLERANCE, SMALL

BUSY = 4  # a row interval that the integrator crosses in this many steps gets those steps as knots
RUNAWAY = 1e9  # times a state's size


def path_through(run: Run, theta: Floats, x0: Floats, anchors: Floats, size: Floats) -> tuple[Mesh, Floats]:
    """States with `anchors` at the timeline's breaks go straight through those.

    The rest follow their equations from x0, or stay there if that fails. `size` is each state's typical size.
    """
    times = run.timeline.breaks
    anchored = ~np.isnan(anchors[0])
    keep = 0 if run.system.is_linear else 500 + 2 * len(times)  # one solve mends a linear model's path on any mesh
    _, states, between = run.transition.integrate(theta, x0, SMALL * size, ROUGH_TOLERANCE, anchors=anchors, keep=keep)
    if not np.all(np.abs(states) < RUNAWAY * size):
        states = np.where(anchored, anchors, x0)
        between = between[:0]
    interval = np.searchsorted(times, between[:, 0])
    between = between[np.bincount(interval, minlength=1)[interval] >= BUSY - 1]
    mesh = Mesh(run, run.timeline.with_times(between[:, 0]))

    every_time = np.append(times, between[:, 0])
    order = np.argsort(every_time)
    every_state = np.vstack([states, between[:, 1:]])[order]
    at_knots = np.empty((mesh.K + 1, len(x0)))
    for i in range(len(x0)):
        if anchored[i]:
            at_knots[:, i] = np.interp(mesh.knots, times, states[:, i])
        else:
            at_knots[:, i] = np.interp(mesh.knots, every_time[order], every_state[:, i])
    return mesh, mesh.straight(at_knots)
