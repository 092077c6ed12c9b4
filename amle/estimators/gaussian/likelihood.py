"""The marginal likelihood as the outer problem sees it, and its Laplace approximation."""

from abc import ABC, abstractmethod

import numpy as np

from amle.arrays import Floats, Ints
from amle.findings import Caution, Finding, finding
from amle.splines import newton, propagation
from amle.splines.gradient import laplace_gradient
from amle.splines.iterate import Iterate, Solver
from amle.splines.refinement import mesh_findings, refine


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
    def findings(self, point: Iterate) -> list[Finding]:
        """What is in doubt about the approximation at this point."""

    def at(self, values: Floats, near: Iterate, tolerance: float = 0.0) -> Iterate:
        return self.solve(near.changed(values=values), tolerance)

    def loglik(self, point: Iterate) -> float:
        return sum(linear.chain.loglik for linear in point.linear)

    def objective(self, point: Iterate) -> float:
        """The log-likelihood with the priors; minus infinity where it cannot be had."""
        if point.failure or any(settings.has_negative_variance for settings in point.settings):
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
        def most_likely_paths(point: Iterate) -> Iterate:
            if self.solver is not None:
                return self.solver.solve(point, newton.NO_PARAMETERS)
            return newton.solve(point, tolerance=max(tolerance, newton.TOLERANCE))

        return propagation.solve_with_sites(most_likely_paths, start, max(tolerance, propagation.TOLERANCE))

    def adapt(self, point: Iterate) -> Iterate:
        # Along a bound, every solve is IPOPT's, so the mesh must stay small.
        most = 100 + 2 * sum(len(run.timeline.times) for run in point.problem.runs) if point.is_held else np.inf
        return refine(point, self.solve, most=most)

    def findings(self, point: Iterate) -> list[Finding]:
        found = mesh_findings(point)
        if point.shortfall > newton.STALLED:
            found.append(finding(Caution.PATH_ON_KINK))
        return found

    def loglik(self, point: Iterate) -> float:
        # The chain's likelihood counts on a last step that a kink may have barred.
        total = super().loglik(point) - point.shortfall
        if point.problem.system.has_gaussian_noise:
            return total
        return total + sum(propagation.loglik_correction(linear) for linear in point.linear)

    def data_gradient(self, point: Iterate) -> Floats:
        problem = point.problem
        in_settings = laplace_gradient if problem.system.has_gaussian_noise else propagation.gradient
        total = np.zeros(len(point.values))
        for run, linear in enumerate(point.linear):
            total += problem.gradient(linear.settings, run, in_settings(linear))
        return total

    def information(self, point: Iterate, free: Ints) -> Floats:
        point = point.with_plain_weights()
        information = super().information(point, free)
        if len(point.problem.indices("shape")):
            for run, linear in enumerate(point.linear):
                slopes = point.problem.slopes(linear.settings, run).shape[:, free]
                information += slopes.T * propagation.shape_information(linear) @ slopes
        return information
