"""A first mesh and path for one experiment, by integrating its equations."""

import numpy as np

from amle.arrays import Floats, Mask
from amle.splines.mesh import Mesh
from amle.statespace.run import Run
from amle.statespace.transition import ROUGH_TOLERANCE, SMALL, Trajectory

BUSY = 4  # a row interval that the integrator crosses in this many steps gets those steps as knots
SPARE_KNOTS = 500  # beyond two a row
RUNAWAY = 1e9  # times a state's size


def path_through(run: Run, theta: Floats, x0: Floats, anchors: Floats, size: Floats) -> tuple[Mesh, Floats]:
    """States with `anchors` at the timeline's breaks go straight through those.

    The rest follow their equations from x0, or stay there if that fails. `size` is each state's typical size.
    """
    anchored = ~np.isnan(anchors[0])
    trajectory = _integrated(run, theta, x0, size, anchors)
    if trajectory is None:
        mesh = Mesh(run, run.timeline.breaks)
        return mesh, mesh.straight(np.where(anchored, anchors, x0))
    times, _, between = trajectory
    interval = np.searchsorted(times, between[:, 0])
    is_busy = np.bincount(interval, minlength=1)[interval] >= BUSY - 1
    return _joined(run, trajectory._replace(between=between[is_busy]), anchored)


def free_path(run: Run, theta: Floats, x0: Floats, size: Floats) -> tuple[Mesh, Floats] | None:
    """The undisturbed path from x0, on a knot for each step that the integrator took; None if it fails."""
    trajectory = _integrated(run, theta, x0, size, None)
    if trajectory is None:
        return None
    mesh, outline = _joined(run, trajectory, np.zeros(len(x0), dtype=bool))
    path = mesh.undisturbed_path(theta, x0, outline, size)
    return mesh, outline if path is None else path


def _integrated(run: Run, theta: Floats, x0: Floats, size: Floats, anchors: Floats | None) -> Trajectory | None:
    # One solve mends a linear model's path on any mesh.
    keep = 0 if run.system.is_linear else SPARE_KNOTS + 2 * len(run.timeline.breaks)
    trajectory = run.transition.integrate(
        theta, x0, SMALL * size, ROUGH_TOLERANCE, anchors=anchors, keep=keep, most_steps=4 * SPARE_KNOTS
    )
    return trajectory if np.all(np.abs(trajectory.states) < RUNAWAY * size) else None


def _joined(run: Run, trajectory: Trajectory, anchored: Mask) -> tuple[Mesh, Floats]:
    """Straight lines through the trajectory. `anchored` states go from break to break, past the steps between."""
    times, states, between = trajectory
    mesh = Mesh(run, run.timeline.with_times(between[:, 0]))
    every_time = np.append(times, between[:, 0])
    order = np.argsort(every_time)
    every_state = np.vstack([states, between[:, 1:]])[order]
    at_knots = np.empty((mesh.K + 1, len(anchored)))
    for i in range(len(anchored)):
        if anchored[i]:
            at_knots[:, i] = np.interp(mesh.knots, times, states[:, i])
        else:
            at_knots[:, i] = np.interp(mesh.knots, every_time[order], every_state[:, i])
    return mesh, mesh.straight(at_knots)
