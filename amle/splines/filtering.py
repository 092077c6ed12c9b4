"""One experiment through the extended Kalman filter: the filter's path, and the chain about it."""

import numpy as np

from amle.arrays import Floats, Mask
from amle.filters.collocation import scratch
from amle.filters.extended import follow, reverse
from amle.statespace.settings import Settings
from amle.splines.linearised import Linearised, Start
from amle.splines.mesh import Mesh


def run_filter(
    mesh: Mesh, settings: Settings, start: Start, scale: Floats, earlier: Floats, weights: Floats | None
) -> tuple[Linearised, Mask]:
    """The linearisation, and the intervals that the filter could not cross.

    Without `weights`, the filter weighs Student-t measurements as they come.
    """
    run, system = mesh.run, mesh.run.system
    P0, R = np.diag(np.where(start.flat, start.spread, settings.variance)), settings.R.diagonal()[run.observation.output]
    if start.correlated:
        P0, R = np.pad(P0, (0, system.m)), 0 * R
        P0[system.n :, system.n :] = settings.R
    dof = settings.shape[run.observation.output] * (weights is None)
    weights = np.ones(len(R)) if weights is None else weights
    tape = system.dynamics.slope_tape
    path, failed = follow(
        mesh.scheme, tape, system.output.slope_tape, settings.theta, mesh.h, mesh.points, run.observation.points,
        mesh.first, run.observation.output, run.observation.y, R, dof, weights, settings.Q, start.origin, P0, scale, earlier,
        scratch(mesh.scheme, tape, system.n),
    )  # fmt: skip
    linear = Linearised(mesh, settings, path, scale, start, weights)
    if not failed.any() and not np.isfinite(linear.chain.means[-1]).all():
        broken = ~np.isfinite(linear.chain.means.sum(axis=(1, 2)) + linear.chain.filtered.sum(axis=(1, 2)))
        failed[max(broken.argmax() - 1, 0)] = True
    return linear, failed


def filter_gradient(linear: Linearised, integrated: bool) -> Settings:
    """The gradient of the chain's `loglik`, or of its `profile_loglik` if not `integrated`."""
    mesh, chain, system, settings, n = linear.mesh, linear.chain, linear.system, linear.settings, linear.n
    mix = chain.mix if integrated else chain.mix[:, :1]
    theta, Q, each, errors, mean, P = reverse(
        mesh.scheme, system.dynamics.pull_tape, system.output.pull_tape, settings.theta, mesh.h,
        linear.steps.points, linear.points, mesh.first, linear.output, system.m, settings.Q,
        linear.steps.inverse, linear.steps.carry, chain.A, chain.H, chain.gain, chain.F, chain.V, chain.means,
        chain.filtered, mix @ mix.T,
    )  # fmt: skip
    R = (errors + P)[n:, n:] if linear.extra else np.diag(linear.by_output(each / linear.weights))
    proper = ~linear.start.flat
    return Settings(theta, Q, R, proper * mean[:n, 0], proper * P.diagonal()[:n], np.zeros(system.m))
