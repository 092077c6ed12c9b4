"""Solving with the exact Hessian of the inner problem.

Write J for the Jacobian of the residuals, W for their variances, mu for their multipliers, and S for the
curvature sum(mu * hessian(residual)) that Gauss-Newton leaves out. Conjugate gradients solve

    (J' W^-1 J + S) lam = g,    eta = W^-1 J lam,

with the smoother, which inverts the first term, as the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.filters.batched import apply, apply_transposed
from amle.filters.chain import Smoothed
from amle.splines.linearised import Correction, Linearised
from amle.splines.mesh import combine, knot_states

STEPS = 50


class Tilt(NamedTuple):
    """States, or a gradient in them, at the stage points (K d, n) and at the measurements (M, n)."""

    stages: Floats
    measured: Floats

    def dot(self, other: "Tilt") -> float:
        return float(np.vdot(self.stages, other.stages) + np.vdot(self.measured, other.measured))

    def plus(self, factor: float, other: "Tilt") -> "Tilt":
        return Tilt(self.stages + factor * other.stages, self.measured + factor * other.measured)


def plus(a: Correction, factor: float, b: Correction) -> Correction:
    smoothed = Smoothed(*(x + factor * y for x, y in zip(a.smoothed, b.smoothed)))
    return Correction(a.path + factor * b.path, a.multipliers + factor * b.multipliers, smoothed)


class Curvature:
    """The second-order terms at the multipliers of `correction`."""

    def __init__(self, linear: Linearised, correction: Correction) -> None:
        self.linear, self.u = linear, correction.smoothed.u
        self.f_bar = (linear.mesh.h[:, None, None] * correction.multipliers).reshape(-1, linear.n)

    def sampled(self, path: Floats) -> Tilt:
        mesh = self.linear.mesh
        return Tilt(combine(mesh.scheme.value, path).reshape(self.f_bar.shape), knot_states(path)[mesh.node])

    def slopes(self, change: Tilt) -> tuple[Floats, Floats]:
        """The gradients of -mu' J change in df/dx and in dh/dx."""
        F = self.f_bar[:, :, None] * change.stages[:, None, :]
        return F.reshape(len(F), -1), self.u[:, None] * change.measured

    def pull(self, F: Floats, H: Floats, f: Floats | None = None, h: Floats | None = None) -> tuple[Tilt, Floats]:
        """Gradients in the states and in theta, from those in the slopes and the values of f and h."""
        linear = self.linear
        f, h = np.zeros(self.f_bar.shape) if f is None else f, np.zeros(len(self.u)) if h is None else h
        stages, through_rates = linear.system.dynamics.pull(linear.steps.points, linear.settings.theta, f, F)
        measured, through_outputs = linear.output_pull(h, H)
        return Tilt(stages, measured), through_rates + through_outputs

    def minus_S(self, change: Tilt) -> Tilt:
        return self.pull(*self.slopes(change))[0]

    def solve(self, tilt: Tilt, absolute: float, relative: float = 0.0) -> Correction | None:
        """lam and eta, or None if they are negligible. It stops early where the Hessian is not positive.

        The tolerances are on g in the norm of the path's posterior covariance, so they have no unit.
        """
        found: Correction | None = None
        last, enough = np.inf, absolute**2
        for _ in range(STEPS):
            response = self._respond(tilt)
            sampled = self.sampled(response.path)
            size = tilt.dot(sampled)
            if not size > enough:
                break
            # `weighted` is J' W^-1 J times the direction, kept so that W is never inverted.
            if found is None:
                direction, along, weighted = response, sampled, tilt
                enough = max(enough, relative**2 * size)
            else:
                direction = plus(response, size / last, direction)
                along, weighted = sampled.plus(size / last, along), tilt.plus(size / last, weighted)
            image, last = weighted.plus(-1.0, self.minus_S(along)), size
            bend = along.dot(image)
            if not bend > 0:
                break
            found = (
                plus(direction, size / bend - 1, direction) if found is None else plus(found, size / bend, direction)
            )
            tilt = tilt.plus(-size / bend, image)
        return found

    def _respond(self, tilt: Tilt) -> Correction:
        """(J' W^-1 J)^-1 tilt, with its multipliers."""
        linear = self.linear
        mesh, steps, n = linear.mesh, linear.steps, linear.n
        coefficients = combine(mesh.scheme.value.T, tilt.stages.reshape(mesh.K, mesh.d, n))
        later = coefficients[:, 1:].reshape(mesh.K, -1)
        on_noise = apply_transposed(steps.inverse, later)
        on_knots = np.stack([np.bincount(mesh.node, column, mesh.K + 1) for column in tilt.measured.T], axis=1)
        on_knots[:-1] += coefficients[:, 0] + apply_transposed(steps.carry, later)
        b = apply(steps.G, linear.disturbance(on_noise.reshape(mesh.K, mesh.d, n)).reshape(mesh.K, -1))
        smoothed = linear.chain.respond(np.zeros(n), b, np.zeros(len(mesh.node)), on_knots)
        return linear.expand(smoothed, 0.0, np.zeros(later.shape), on_noise)


def newton_step(linear: Linearised, correction: Correction, relative: float) -> Correction:
    """A Gauss-Newton step made into Newton's."""
    if linear.system.is_linear:
        return correction
    curvature = Curvature(linear, correction)
    extra = curvature.solve(curvature.minus_S(curvature.sampled(correction.path)), 0.0, relative)
    return correction if extra is None else plus(correction, 1.0, extra)
