"""One experiment through the extended Kalman filter: the filter's path, the chain about it, and its gradient."""

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.filters.advancing import spread_for
from amle.filters.extended import Dynamics, Readings, Weighing, extended_kalman_filter, predict
from amle.filters.extended_adjoint import Filtered, filter_adjoint
from amle.splines.gradient import with_volume
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh
from amle.statespace.initial import Start
from amle.statespace.settings import Settings
from amle.symbolic.system import System
from amle.symbolic.tape import Tape


def run_filter(
    mesh: Mesh,
    settings: Settings,
    start: Start,
    scale: Floats,
    earlier: Floats,
    sites: tuple[Floats, Floats] | None,
    correlated: bool = False,
) -> tuple[Linearised, Mask]:
    """The linearisation about the filter's path, and the intervals that the filter could not cross.

    `sites` are the measurements' weights and shifts. Without them, the filter weighs each as it comes, under
    its output's law.
    """
    system = mesh.run.system
    observation = mesh.run.observation
    settings = settings._replace(theta=_without_corrections(system, settings.theta))
    P0 = start.covariance(settings)
    R = observation.variances(settings)
    if correlated:  # the errors are further states, and the measurements of those are exact
        P0 = np.pad(P0, (0, system.m))
        P0[system.n :, system.n :] = settings.R
        R = np.zeros(len(R))
    to_choose = observation.heavy_tailed[observation.output] & (R > 0) & (sites is None)
    weights, shifts = (np.ones(len(R)), np.zeros(len(R))) if sites is None else sites
    weighing = Weighing(R, weights, to_choose, system.precision_tape, settings.shape)
    values = observation.y + shifts
    readings = _readings(mesh, system.output.slope_tape, observation.points, values)
    dynamics = _dynamics(mesh, settings, earlier)
    path, failed = extended_kalman_filter(dynamics, readings, weighing, start.origin, P0, scale, earlier)
    linear = Linearised(mesh, settings, path, scale, start, weights, correlated, shifts)
    chain = linear.kalman
    if not failed.any() and not np.isfinite(chain.means[-1]).all():  # the mean got through, but not its covariance
        broken = ~np.isfinite(chain.means.sum(axis=(1, 2)) + chain.filtered.sum(axis=(1, 2)))
        failed[max(broken.argmax() - 1, 0)] = True
    return linear, failed


def predict_ahead(linear: Linearised, x: Floats, P: Floats, begin: Ints, end: Ints) -> None:
    """Carry each mean x[i] and covariance P[i], in place, from knot begin[i] to knot end[i]."""
    dynamics = _dynamics(linear.mesh, linear.settings, linear.path)
    predict(dynamics, linear.scale, linear.path, x, P, begin, end)


def filter_gradient(linear: Linearised, integrated: bool) -> Settings:
    """As `laplace_gradient`; or, if the flat initial states are not `integrated`, that of `profile_loglik`."""
    mesh = linear.mesh
    chain = linear.kalman
    system = linear.system
    steps = linear.steps
    observation = linear.observation
    n = linear.n
    readings = _readings(mesh, system.output.adjoint_tape, linear.points, observation.y)
    of_steps = steps.stages, steps.points, linear.settings.theta, linear.settings.Q
    filtered = Filtered(*of_steps, chain.A, chain.H, chain.gain, chain.F, chain.V, chain.means, chain.filtered)
    weights = np.outer(chain.mix[:, 0], chain.mix[:, 0])
    if integrated:
        weights -= chain.pinning_mix @ chain.pinning_mix.T
    found = filter_adjoint(
        system.dynamics.adjoint_tape, readings, system.m, filtered, weights, spread_for(mesh.scheme, n)
    )
    theta, Q, each, errors, mean, P = found
    R = (errors + P)[n:, n:] if linear.error_states else np.diag(linear.by_output(each / linear.weights))
    proper = ~linear.start.flat
    theta = _without_corrections(system, theta)
    gradient = Settings(theta, Q, R, proper * mean[:n, 0], proper * P.diagonal()[:n], np.zeros(system.m), P[:n, :n])
    return with_volume(linear, gradient) if integrated else gradient


def _without_corrections(system: System, theta: Floats) -> Floats:
    """The filter follows the mean, which obeys Ito's drift as it was declared (see `symbolic.disturbances`)."""
    return np.where(np.arange(system.p) < len(system.parts.parameters), theta, 0.0)


def _dynamics(mesh: Mesh, settings: Settings, path: Floats) -> Dynamics:
    interval = mesh.interval_from(path[0, 0], settings.theta)
    return Dynamics(interval, spread_for(mesh.scheme, mesh.system.n), mesh.spans, mesh.points, settings.Q)


def _readings(mesh: Mesh, tape: Tape, points: Floats, values: Floats) -> Readings:
    entries = np.column_stack(mesh.system.output.entries)
    return Readings(tape, entries, points, mesh.first, mesh.run.observation.output, values)
