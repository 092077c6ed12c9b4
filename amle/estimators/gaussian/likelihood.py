"""The marginal likelihood as the outer problem sees it, and its Laplace approximation."""

from abc import ABC, abstractmethod

import numpy as np

from amle.arrays import Floats, Ints
from amle.splines import newton, robust
from amle.splines.gradient import laplace_gradient
from amle.splines.refinement import mesh_warnings, refine
from amle.splines.iterate import Solver, Iterate


class Likelihood(ABC):
    """A point is a solved `Iterate`, which also serves as the warm start of the points near it."""

    @abstractmethod
    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        """The point at the values and on the meshes of `start`; its log-likelihood may be off by `tolerance`."""

    @abstractmethod
    def data_gradient(self, point: Iterate) -> Floats:
        """The gradient of `loglik` in all the values."""

    @abstractmethod
    def adapt(self, point: Iterate) -> Iterate:
        """The point on better meshes, or `point` itself if there is no need."""

    @abstractmethod
    def warnings(self, point: Iterate) -> list[str]:
        """What is in doubt about the approximation at this point."""

    def at(self, values: Floats, near: Iterate, tolerance: float = 0.0) -> Iterate:
        return self.solve(near.changed(values=values), tolerance)

    def loglik(self, point: Iterate) -> float:
        return sum(linear.chain.loglik for linear in point.linear)

    def objective(self, point: Iterate) -> float:
        """The log-likelihood with the priors; minus infinity where it cannot be had."""
        negative = any(x.Q.diagonal().min() < 0 or x.R.diagonal().min() < 0 for x in point.settings)
        if point.failure or negative:
            return -np.inf
        total = self.loglik(point) + point.problem.log_prior(point.values)[0]
        return total if np.isfinite(total) else -np.inf

    def gradient(self, point: Iterate) -> Floats:
        return self.data_gradient(point) + point.problem.log_prior(point.values)[1]

    def information(self, point: Iterate, free: Ints) -> Floats:
        """A positive semi-definite stand-in for the negative Hessian, which costs one pass of the filter."""
        return point.information(free, variances=True)[0]


class Laplace(Likelihood):
    """`solver` finds the most likely paths; without one, Gauss-Newton does, and ignores state bounds."""

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = solver

    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        def paths(start: Iterate) -> Iterate:
            if self.solver is not None:
                return self.solver.solve(start, newton.NO_PARAMETERS)
            return newton.solve(start, tolerance=max(tolerance, newton.TOLERANCE))

        return robust.reweighting(paths, max(tolerance, robust.TOLERANCE))(start)

    def adapt(self, point: Iterate) -> Iterate:
        # Along a bound, every solve is IPOPT's, so the mesh must stay small.
        most = 100 + 2 * sum(len(run.timeline.times) for run in point.problem.runs) if point.is_held else np.inf
        return refine(point, self.solve, most=most)

    def warnings(self, point: Iterate) -> list[str]:
        kink = (
            "The most likely path lies on a kink of the equations, where Laplace's approximation is poor. "
            "Smooth any sharp switch or root, or compare with method='ekf'."
        )
        return mesh_warnings(point) + [kink] * (point.shortfall > newton.STALLED)

    def loglik(self, point: Iterate) -> float:
        heavy = sum(robust.tails(x).loglik.sum() for x in point.linear) if point.problem.system.is_robust else 0.0
        return super().loglik(point) + heavy - point.shortfall

    def data_gradient(self, point: Iterate) -> Floats:
        problem, total = point.problem, np.zeros(len(point.values))
        for run, linear in enumerate(point.linear):
            adjoint = robust.gradient(linear) if problem.system.is_robust else laplace_gradient(linear)
            total += problem.gradient(linear.settings, run, adjoint)
        return total

    def information(self, point: Iterate, free: Ints) -> Floats:
        point = point.changed() if point.problem.system.is_robust else point  # with weights, not sites
        information = super().information(point, free)
        for run, linear in enumerate(point.linear if point.problem.system.is_robust else ()):
            slopes = point.problem.slopes(linear.settings, run).dof[:, free]
            information += slopes.T * robust.dof_information(linear) @ slopes
        return information
