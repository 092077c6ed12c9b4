"""The exact gradient of the Laplace likelihood, at the cost of a few smoother passes for all unknowns.

With the path held, the chain's moments give the gradient in every residual, slope and variance. But the
slopes also depend on the path, giving a gradient g in it, and the path moves with the unknowns. In the
notation of `curvature`, one adjoint solve for lam and eta turns that movement into

    -d(mu' J lam) - eta' d(residuals) + (eta * mu)' dW.

The volume of flat initial states counts in the variances' gradient, but not in the parameters' (see `filters.chain`).
"""

import numpy as np

from amle.arrays import Floats
from amle.filters.chain import LowRankGradient, Moments
from amle.splines.curvature import Curvature
from amle.splines.linearised import Linearised
from amle.statespace.settings import Settings

TOLERANCE = 1e-7
SOLVED = 1e-9  # of the states' scales: a step this small changes no gradient


def laplace_gradient(linear: Linearised, tolerance: float = TOLERANCE) -> Settings:
    """The gradient in one run's settings."""
    mesh = linear.mesh
    n = linear.n
    moments = linear.chain.pinned_moments()
    mu = linear.correction.multipliers
    _, r, u = linear.correction.smoothed
    curvature = Curvature(linear, linear.correction)

    # The gradients in df/dx and dh/dx: from the determinant, and from the step that the inner solve left undone.
    F_bar, Q_bar = through_steps(linear, moments)
    F_undone, H_undone = curvature.slopes(curvature.sampled(linear.correction.path))
    F_bar = F_bar + F_undone
    H_bar = moments.H + H_undone

    # The path's movement. A linear model's slopes do not depend on the path, and a certain path has no determinant.
    is_certain = isinstance(moments.steps, LowRankGradient) and not moments.steps.x.size
    is_idle = linear.system.is_linear or (is_certain and np.abs(linear.correction.path / linear.scale).max() < SOLVED)
    movement = None if is_idle else curvature.solve(curvature.adjoint(F_bar, H_bar)[0], tolerance)
    if movement is None:
        eta = np.zeros(mu.shape)
        r_eta = np.zeros(n)
        u_eta = np.zeros(len(u))
    else:
        eta = movement.multipliers
        r_eta = movement.smoothed.r[0]
        u_eta = movement.smoothed.u
        F_moved, H_moved = curvature.slopes(curvature.sampled(movement.path))
        F_bar = F_bar + F_moved
        H_bar = H_bar + H_moved

    theta_bar = curvature.adjoint(F_bar, H_bar, mesh.factor[:, None, None] * (mu + eta), u + u_eta)[1]
    if len(mesh.noisy):
        Q_bar += (mu * mesh.share[:, :, None]).reshape(-1, n).T @ (0.5 * mu + eta).reshape(-1, n)
    each_variance_bar = u * (0.5 * u + u_eta) + moments.R
    R_bar = np.diag(linear.by_output(each_variance_bar / linear.weights))
    proper = ~linear.start.flat
    mean_bar = proper * (r[0] + r_eta)
    P0_bar = moments.P0 + r[0][:, None] * (0.5 * r[0] + r_eta)
    gradient = Settings(theta_bar, Q_bar, R_bar, mean_bar, proper * P0_bar.diagonal(), np.zeros(len(R_bar)), P0_bar)
    return with_volume(linear, gradient)


def through_steps(linear: Linearised, moments: Moments) -> tuple[Floats, Floats]:
    """The gradients in the entries of df/dx and in Q that come from the chain's A and W."""
    n = linear.n
    if isinstance(moments.steps, LowRankGradient):
        return linear.steps.slope_gradient(*moments.steps), np.zeros((n, n))
    Q = linear.settings.Q
    return linear.steps.dense(Q).adjoint(Q, *(part[:, :n, :n] for part in moments.steps))


def with_volume(linear: Linearised, gradient: Settings) -> Settings:
    """`gradient`, plus that of the chain's `log_volume` in the variances alone."""
    chain = linear.chain
    if not len(chain.flat):
        return gradient
    mesh = linear.mesh
    n = linear.n
    # Each response adds half the square of its multipliers, just as the data's own do.
    r = np.concatenate([chain.shifts.r, chain.pinned.r], axis=2)
    u = np.concatenate([chain.shifts.u, chain.pinned.u], axis=1)
    at_stages = linear.steps.multipliers(r[1:, :n]).reshape(mesh.K * mesh.d, n, -1)
    mu = (at_stages * np.sqrt(mesh.share).reshape(-1, 1, 1)).transpose(1, 0, 2).reshape(n, -1)
    if linear.error_states:
        R_bar = np.einsum("kac,kbc->ab", r[:, n:], r[:, n:])
    else:
        R_bar = np.diag(linear.by_output((u**2).sum(axis=1) / linear.weights))
    P0_bar = r[0, :n] @ r[0, :n].T
    return gradient._replace(
        Q=gradient.Q + mu @ mu.T / 2,
        R=gradient.R + R_bar / 2,
        variance=gradient.variance + ~linear.start.flat * P0_bar.diagonal() / 2,
        stationary=gradient.stationary + P0_bar / 2,
    )
