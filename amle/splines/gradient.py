"""The exact gradient of the Laplace likelihood, at the cost of a few smoother passes for all unknowns.

With the path held, the chain's moments give the gradient in every residual, slope and variance. But the
slopes also depend on the path, giving a gradient g in it, and the path moves with the unknowns. Write J for
the Jacobian of the residuals, W for their variances, mu for their multipliers, and S for the curvature
sum(mu * hessian(residual)) that Gauss-Newton leaves out. One adjoint solve,

    (J' W^-1 J + S) lam = g,    eta = W^-1 J lam,

turns that movement into  -d(mu' J lam) - eta' d(residuals) + (eta * mu)' dW.  It is solved by conjugate
gradients, with the smoother, which inverts the first term, as the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.filters.batched import apply, apply_transposed
from amle.problem.problem import Settings
from amle.splines.linearised import Correction, Linearised
from amle.splines.mesh import combine, knot_states

ADJOINT_TOLERANCE = 1e-7  # g is measured against the posterior covariance of the path, so this has no unit
ADJOINT_STEPS = 50


class Tilt(NamedTuple):
    """A gradient in the states at the stage points (K d, n) and at the measurements (M, n)."""

    stages: Floats
    measured: Floats


def _sampled(linear: Linearised, path: Floats) -> Tilt:
    mesh = linear.mesh
    return Tilt(combine(mesh.scheme.value, path).reshape(-1, linear.n), knot_states(path)[mesh.node])


def _dot(a: Tilt, b: Tilt) -> float:
    return float(np.vdot(a.stages, b.stages) + np.vdot(a.measured, b.measured))


def _sum(a: Tilt, factor: float, b: Tilt) -> Tilt:
    return Tilt(a.stages + factor * b.stages, a.measured + factor * b.measured)


def _respond(linear: Linearised, tilt: Tilt) -> Correction:
    """(J' W^-1 J)^-1 tilt, with its multipliers."""
    mesh, steps, n = linear.mesh, linear.steps, linear.n
    coefficients = combine(mesh.scheme.value.T, tilt.stages.reshape(mesh.K, mesh.d, n))
    later = coefficients[:, 1:].reshape(mesh.K, -1)
    on_noise = apply_transposed(steps.inverse, later)
    on_knots = np.stack([np.bincount(mesh.node, column, mesh.K + 1) for column in tilt.measured.T], axis=1)
    on_knots[:-1] += coefficients[:, 0] + apply_transposed(steps.carry, later)
    b = apply(steps.G, linear.disturbance(on_noise.reshape(mesh.K, mesh.d, n)).reshape(mesh.K, -1))
    smoothed = linear.chain.respond(np.zeros(n), b, np.zeros(len(mesh.node)), on_knots)
    return linear.expand(smoothed, 0.0, np.zeros(later.shape), on_noise)


def _pull(linear: Linearised, f: Floats, F: Floats, h: Floats, H: Floats) -> tuple[Tilt, Floats]:
    stages, through_rates = linear.system.dynamics.pull(linear.steps.points, linear.settings.theta, f, F)
    measured, through_outputs = linear.output_pull(h, H)
    return Tilt(stages, measured), through_rates + through_outputs


def laplace_gradient(linear: Linearised) -> Settings:
    """The gradient in one run's settings."""
    mesh, n, moments = linear.mesh, linear.n, linear.chain.moments
    leftover, mu, (_, r, u) = linear.correction
    length = mesh.h[:, None, None]
    f_bar = (length * mu).reshape(-1, n)
    no_f, no_h = np.zeros(f_bar.shape), np.zeros(len(u))

    def along(change: Tilt) -> tuple[Floats, Floats]:
        """The gradients in the slopes of -mu' J change."""
        return (f_bar[:, :, None] * change.stages[:, None, :]).reshape(-1, n * n), u[
            :, None
        ] * change.measured

    def curvature(change: Tilt) -> Tilt:
        F, H = along(change)
        return _pull(linear, no_f, -F, no_h, -H)[0]

    F_bar, Q_bar = linear.steps.spread(linear.settings.Q, moments.A, moments.W[1:])
    F_left, H_left = along(_sampled(linear, leftover))  # what the inner solve left undone
    F_bar, H_bar = F_bar + F_left, moments.H + H_left
    eta, r_eta, u_eta = np.zeros(mu.shape), np.zeros(n), np.zeros(len(u))
    if not linear.system.is_linear:
        residual = _pull(linear, no_f, F_bar, no_h, H_bar)[0]
        lam = direction = weighted = Tilt(no_f, np.zeros(H_bar.shape))
        duals, last = [0.0, 0.0, 0.0], np.inf
        for _ in range(ADJOINT_STEPS):
            response = _respond(linear, residual)
            sampled = _sampled(linear, response.path)
            size = _dot(residual, sampled)
            if not size > ADJOINT_TOLERANCE**2:
                break
            # `weighted` is J' W^-1 J times `direction`, kept so that W is never inverted.
            direction, weighted = _sum(sampled, size / last, direction), _sum(residual, size / last, weighted)
            fresh = response.multipliers, response.smoothed.r[0], response.smoothed.u
            duals, last = [new + size / last * old for new, old in zip(fresh, duals)], size
            image = _sum(weighted, 1.0, curvature(direction))
            bend = _dot(direction, image)
            if not bend > 0:
                break
            lam, residual = _sum(lam, size / bend, direction), _sum(residual, -size / bend, image)
            eta, r_eta, u_eta = (x + size / bend * dual for x, dual in zip((eta, r_eta, u_eta), duals))
        F_moved, H_moved = along(lam)
        F_bar, H_bar = F_bar + F_moved, H_bar + H_moved
    theta = _pull(linear, (length * (mu + eta)).reshape(-1, n), F_bar, u + u_eta, H_bar)[1]
    Q_bar += (mu * mesh.share[:, :, None]).reshape(-1, n).T @ (0.5 * mu + eta).reshape(-1, n)
    each = u * (0.5 * u + u_eta) - 0.5 * linear.chain.slack
    R_bar, proper = np.diag(linear.by_output(each / linear.weights)), ~linear.start.flat
    variance = moments.W[0].diagonal() + r[0] * (0.5 * r[0] + r_eta)
    return Settings(theta, Q_bar, R_bar, proper * (r[0] + r_eta), proper * variance, np.zeros(len(R_bar)))
