"""Solving with the exact Hessian of the inner problem.

Write J for the Jacobian of the residuals, W for their variances, mu for their multipliers, and S for the
curvature sum(mu * hessian(residual)) that Gauss-Newton leaves out. Conjugate gradients solve

    (J' W^-1 J + S) lam = g,    eta = W^-1 J lam,

with the smoother, which inverts the first term, as the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.filters.chain import Smoothed
from amle.filters.kalman import add_at_nodes
from amle.splines.linearised import Correction, Linearised
from amle.splines.mesh import knot_states

STEPS = 50


class Samples(NamedTuple):
    """A change of path, or a gradient in it, where the model sees it: at the stages and at the measurements."""

    stages: Floats  # (K d, n)
    measured: Floats  # (M, n)

    def dot(self, other: "Samples") -> float:
        return float(np.vdot(self.stages, other.stages) + np.vdot(self.measured, other.measured))

    def plus(self, factor: float, other: "Samples") -> "Samples":
        return Samples(self.stages + factor * other.stages, self.measured + factor * other.measured)


def plus(a: Correction, factor: float, b: Correction) -> Correction:
    smoothed = Smoothed(*(x + factor * y for x, y in zip(a.smoothed, b.smoothed)))
    return Correction(a.path + factor * b.path, a.multipliers + factor * b.multipliers, smoothed)


class Curvature:
    """The second-order terms at the multipliers of `correction`. A name in _bar is a gradient in what it names."""

    def __init__(self, linear: Linearised, correction: Correction) -> None:
        self.linear = linear
        self.f_bar = (linear.mesh.factor[:, None, None] * correction.multipliers).reshape(-1, linear.n)
        self.h_bar = correction.smoothed.u
        self._points = linear.steps.points
        self._f_bar_by_entry = self.f_bar.take(linear.system.dynamics.entries[0], axis=1)

    def sampled(self, path: Floats) -> Samples:
        mesh = self.linear.mesh
        return Samples(mesh.at_stages(path).reshape(self.f_bar.shape), knot_states(path).take(mesh.node, axis=0))

    def slopes(self, change: Samples) -> tuple[Floats, Floats]:
        """The gradients of -mu' J change in the entries of df/dx and in dh/dx."""
        F_bar = self._f_bar_by_entry * change.stages.take(self.linear.system.dynamics.entries[1], axis=1)
        return F_bar, self.h_bar[:, None] * change.measured

    def adjoint(
        self, F_bar: Floats, H_bar: Floats, f_bar: Floats | None = None, h_bar: Floats | None = None
    ) -> tuple[Samples, Floats]:
        """Gradients in the states and in theta, from those in the slopes and the values of f and h."""
        linear = self.linear
        theta = linear.settings.theta
        f_bar = np.zeros(self.f_bar.shape) if f_bar is None else f_bar
        h_bar = np.zeros(self.h_bar.shape) if h_bar is None else h_bar
        stages, through_rates = linear.system.dynamics.adjoint(self._points, theta, f_bar, F_bar)
        measured, through_outputs = linear.observation.adjoint(linear.points, theta, h_bar, H_bar)
        return Samples(stages, measured), through_rates + through_outputs

    def minus_S(self, change: Samples) -> Samples:
        return self.adjoint(*self.slopes(change))[0]

    def solve(self, gradient: Samples, absolute: float, relative: float = 0.0) -> Correction | None:
        """lam and eta, or None if there are none to be had. It stops early where the Hessian is not positive.

        The tolerances are on g in the norm of the path's posterior covariance, so they have no unit.
        """
        solution: Correction | None = None
        remainder = gradient
        enough = absolute**2
        last_size = np.inf
        for _ in range(STEPS):
            preconditioned = self._gauss_newton_solve(remainder)
            sampled = self.sampled(preconditioned.path)
            size = remainder.dot(sampled)
            if not size > enough:
                # What is left moves no path. But on states that the equations fix, it still gives multipliers.
                if np.isfinite(size):
                    solution = preconditioned if solution is None else plus(solution, 1.0, preconditioned)
                break
            # `along` samples the direction. `weighted` is J' W^-1 J times it, kept so that W is never inverted.
            if solution is None:
                direction = preconditioned
                along = sampled
                weighted = remainder
                enough = max(enough, relative**2 * size)
            else:
                direction = plus(preconditioned, size / last_size, direction)
                along = sampled.plus(size / last_size, along)
                weighted = remainder.plus(size / last_size, weighted)
            last_size = size
            image = weighted.plus(-1.0, self.minus_S(along))
            bend = along.dot(image)
            if not bend > 0:
                break
            length = size / bend
            solution = plus(direction, length - 1, direction) if solution is None else plus(solution, length, direction)
            remainder = remainder.plus(-length, image)
        return solution

    def _gauss_newton_solve(self, gradient: Samples) -> Correction:
        """(J' W^-1 J)^-1 gradient, with its multipliers."""
        linear = self.linear
        mesh = linear.mesh
        steps = linear.steps
        K, d, n = mesh.K, mesh.d, linear.n
        # An interval's later coefficients follow from its first and from its noise, so their gradient passes to those.
        on_coefficients = mesh.on_coefficients(gradient.stages.reshape(K, d, n))
        on_noise = steps.on_drive(on_coefficients[:, 1:])
        on_knots = np.zeros((K + 1, n))
        on_knots[:-1] = on_coefficients[:, 0] + steps.on_start(on_noise)
        add_at_nodes(
            mesh.node,
            np.ascontiguousarray(gradient.measured),
            np.ones((len(mesh.node), 1)),
            on_knots.reshape(K + 1, n, 1),
        )
        b = steps.at_ends(linear.disturbance(on_noise).reshape(K, -1))
        smoothed = linear.chain.respond(np.zeros(n), b, np.zeros(len(mesh.node)), on_knots)
        return linear.expand(smoothed, 0.0, np.zeros((K, d * n)), on_noise)


def newton_step(linear: Linearised, correction: Correction, relative: float) -> Correction:
    """A Gauss-Newton step made into Newton's."""
    if linear.system.is_linear:
        return correction
    curvature = Curvature(linear, correction)
    extra = curvature.solve(curvature.minus_S(curvature.sampled(correction.path)), 0.0, relative)
    return correction if extra is None else plus(correction, 1.0, extra)
