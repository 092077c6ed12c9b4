"""One experiment's first path: measured states follow the data, and the others their equations, driven by those."""

import numpy as np

from amle.arrays import Floats, Mask
from amle.splines.integration import path_through
from amle.splines.mesh import Mesh
from amle.splines.propagation import first_weights
from amle.statespace.run import Run
from amle.statespace.settings import Settings


def first_path(run: Run, settings: Settings) -> tuple[Mesh, Floats, Mask]:
    """A mesh, a path on it, and which states the data give directly."""
    x0 = guessed_start(run, settings)
    anchors = _anchors(run, settings, x0)
    anchored = ~np.isnan(anchors[0])
    states = np.where(anchored, anchors, x0)
    # An exact nonlinear equation may need more knots than the rows, and the integrator finds those.
    if anchored.all() and (settings.Q.diagonal().all() or run.system.is_linear):
        mesh = Mesh(run, run.timeline.breaks)
        return mesh, mesh.straight(states), anchored
    size = np.abs(states).max(axis=0)
    size = np.where(size > 0, size, size.max() or 1.0)
    return *path_through(run, settings.theta, states[0], anchors, size), anchored


def guessed_start(run: Run, settings: Settings) -> Floats:
    """The initial mean, with the best guess at hand for each flat state."""
    initial = run.initial
    x0 = settings.mean.copy()
    for i in np.flatnonzero(initial.flat).tolist():
        x0[i] = _default_start(run, i) if np.isnan(initial.guess[i]) else initial.guess[i]
    return x0


def _default_start(run: Run, i: int) -> float:
    system = run.system
    value = system.parts.states[i].guess
    if value is None:
        # Zero suits a random walk, but is a fixed point or a pole of many rate laws.
        own_terms = 1 if system.discrete else 0
        is_walk = system.dynamics.state_pattern[i].sum() <= own_terms and not system.dynamics.theta_pattern[i].any()
        value = 0.0 if is_walk else 1.0
    bounds = np.array([run.initial.lower[i], run.initial.upper[i]])
    if bounds[0] <= value <= bounds[1]:
        return value
    return float(bounds[np.isfinite(bounds)].mean())


def _anchors(run: Run, settings: Settings, x0: Floats) -> Floats:
    """At the breaks, the states that some output gives directly, joined by straight lines; NaN for the rest."""
    system = run.system
    observation = run.observation
    times = run.timeline.breaks
    anchors = np.full((len(times), system.n), np.nan)
    predicted, H = observation.linearised(observation.points_at(x0), settings.theta)
    sound = first_weights(observation) == 1
    for j, i in system.direct_outputs:
        implied = x0[i] - (predicted - observation.y) / H[:, i]  # exact, since the output is affine in this state
        own = (observation.output == j) & sound & np.isfinite(implied)
        if not own.any() or not np.isnan(anchors[0, i]):
            continue
        when = observation.times[own]
        implied = implied[own]
        if not run.initial.flat[i]:
            later = when > times[0]
            when = np.append(times[0], when[later])
            implied = np.append(x0[i], implied[later])
        state = system.parts.states[i]
        margin = 1e-3 * np.ptp(implied)  # the equations may be undefined on the bound itself
        lower = state.lower
        saturates = not system.discrete and system.equations.poles.state_pattern[:, i].any()
        if saturates and x0[i] >= 0 and implied.mean() > 0:
            lower = max(lower, 0.0)  # noise must not carry a substrate beyond the pole of its rate law
        anchors[:, i] = np.interp(times, when, implied).clip(lower + margin, state.upper - margin)
    return anchors
