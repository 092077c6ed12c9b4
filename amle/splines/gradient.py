"""The exact gradient of the Laplace likelihood, at the cost of a few smoother passes for all unknowns.

With the path held, the chain's moments give the gradient in every residual, slope and variance. But the
slopes also depend on the path, giving a gradient g in it, and the path moves with the unknowns. In the
notation of `curvature`, one adjoint solve for lam and eta turns that movement into

    -d(mu' J lam) - eta' d(residuals) + (eta * mu)' dW.
"""

import numpy as np

from amle.statespace.settings import Settings
from amle.splines.curvature import Curvature
from amle.splines.linearised import Linearised

TOLERANCE = 1e-7


def laplace_gradient(linear: Linearised, tolerance: float = TOLERANCE) -> Settings:
    """The gradient in one run's settings."""
    mesh, n, moments = linear.mesh, linear.n, linear.chain.moments
    leftover, mu, (_, r, u) = linear.correction
    curvature = Curvature(linear, linear.correction)
    F_bar, Q_bar = linear.steps.spread(linear.settings.Q, moments.A, moments.W[1:])
    F_left, H_left = curvature.slopes(curvature.sampled(leftover))  # what the inner solve left undone
    F_bar, H_bar = F_bar + F_left, moments.H + H_left
    adjoint = None if linear.system.is_linear else curvature.solve(curvature.pull(F_bar, H_bar)[0], tolerance)
    eta, r_eta, u_eta = np.zeros(mu.shape), np.zeros(n), np.zeros(len(u))
    if adjoint is not None:
        eta, r_eta, u_eta = adjoint.multipliers, adjoint.smoothed.r[0], adjoint.smoothed.u
        F_moved, H_moved = curvature.slopes(curvature.sampled(adjoint.path))
        F_bar, H_bar = F_bar + F_moved, H_bar + H_moved
    theta = curvature.pull(F_bar, H_bar, mesh.h[:, None, None] * (mu + eta), u + u_eta)[1]
    Q_bar += (mu * mesh.share[:, :, None]).reshape(-1, n).T @ (0.5 * mu + eta).reshape(-1, n)
    each = u * (0.5 * u + u_eta) - 0.5 * linear.chain.slack
    R_bar, proper = np.diag(linear.by_output(each / linear.weights)), ~linear.start.flat
    variance = moments.W[0].diagonal() + r[0] * (0.5 * r[0] + r_eta)
    return Settings(theta, Q_bar, R_bar, proper * (r[0] + r_eta), proper * variance, np.zeros(len(R_bar)))
