"""The marginal likelihood as the outer problem sees it, and its Laplace approximation."""

from abc import ABC, abstractmethod

import numpy as np

from amle.arrays import Floats, Ints
from amle.findings import Caution, Finding, finding
from amle.splines import newton, propagation, shooting, site_gradient
from amle.splines.gradient import laplace_gradient
from amle.splines.iterate import Iterate, Solver
from amle.splines.linearised import Linearised
from amle.splines.placing import placed
from amle.splines.refinement import mesh_findings, refine, thinned
from amle.statespace.settings import Settings

TIME_STEP = 1e-5  # relative


class Likelihood(ABC):
    """A point is a solved `Iterate`, which also serves as the warm start of the points near it."""

    smooths = True  # whether a point's paths are the smoother's, and not a filter's
    integrated = True  # whether flat initial states are integrated out

    @abstractmethod
    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        """The point at the values and on the meshes of `start`; its log-likelihood may be off by `tolerance`."""

    @abstractmethod
    def chain_gradient(self, linear: Linearised) -> Settings:
        """The slope of one run's share of `gain` in its settings, were its measurements Gaussian."""

    @abstractmethod
    def adapt(self, point: Iterate, looseness: float = 1.0) -> Iterate:
        """The point on meshes whose errors are within `looseness` times the usual; `point` itself if they are."""

    @abstractmethod
    def findings(self, point: Iterate) -> list[Finding]:
        """What is in doubt about the approximation at this point."""

    def with_features_found(self, point: Iterate, looseness: float) -> Iterate:
        """The parameters may have made a term in the time so sharp that no error estimate would see it.

        Looking for that costs several solves, so a loose check on the way up does without.
        """
        sharper = placed(point, thoroughly=looseness <= 1)
        solved = point if sharper is point else self.solve(sharper)
        return point if solved.failure else solved

    def thin(self, point: Iterate, looseness: float) -> Iterate:
        """The point without knots that it does not need at this `looseness`."""
        coarser = thinned(point, looseness, self.smooths)
        solved = point if coarser is point else self.solve(coarser, 1e-3)
        return point if solved.failure else solved

    def at(self, values: Floats, near: Iterate, tolerance: float = 0.0) -> Iterate:
        return self.solve(near.changed(values=values), tolerance)

    def is_exact(self, point: Iterate) -> bool:
        """Whether solving `point` again, with no tolerance, would change nothing."""
        return point.problem.has_gaussian_noise

    def loglik(self, point: Iterate) -> float:
        total = sum(x.chain.loglik if self.integrated else x.chain.profile_loglik for x in point.linear)
        return total + sum(propagation.loglik_correction(x) for x in point.linear if x.observation.has_any_site)

    def objective(self, point: Iterate) -> float:
        """The log-likelihood with the priors; minus infinity where it cannot be had."""
        if point.failure or any(settings.has_negative_variance for settings in point.settings):
            return -np.inf
        total = self.loglik(point) + point.problem.log_prior(point.values)[0]
        return total if np.isfinite(total) else -np.inf

    def gain(self, point: Iterate, other: Iterate) -> float:
        """How much better `other` is than `point`. `gradient` is its slope.

        It is the rise in `objective`, except that the parameters get no credit for making flat initial states less
        certain. So the volume of those is held at that of `point`, and follows only the change in the variances.
        """
        rise = self.objective(other) - self.objective(point)
        if not (self.integrated and np.isfinite(rise)):
            return rise
        for here, there in zip(point.linear, other.linear):
            same_slopes = here.system.is_linear and np.array_equal(here.settings.theta, there.settings.theta)
            if len(here.chain.flat) and not same_slopes:
                rise -= there.chain.log_volume - _log_volume(here, there.settings)
        return rise

    def data_gradient(self, point: Iterate) -> Floats:
        """The slope of `gain` in all the values, without the priors."""
        total = np.zeros(len(point.values))
        for run, linear in enumerate(point.linear):
            total += point.problem.gradient(point.settings[run], run, self._run_gradient(linear))
        system = point.problem.system
        # An instant that moves also shifts noise from one side of a jump to the other, which the chain does not see.
        if (system.parts.jumps or system.noises) and not shooting.is_undisturbed(point):
            for i in point.problem.timing_parameters():
                total[i] = self._differenced(point, i, total[i])
        return total

    def _run_gradient(self, linear: Linearised) -> Settings:
        key = ("gradient", self.smooths, self.integrated)
        if key not in linear.memo:
            has_sites = linear.observation.has_any_site
            own = site_gradient.gradient(linear, self.chain_gradient) if has_sites else self.chain_gradient(linear)
            linear.memo[key] = own
        return linear.memo[key]

    def _differenced(self, point: Iterate, i: int, fallback: float) -> float:
        """The slope in value `i` by differences. A row may lie just to one side, where the likelihood steps."""
        step = np.zeros(len(point.values))
        step[i] = TIME_STEP * (abs(point.values[i]) or abs(point.problem.guess[i]) or 1.0)
        prior_slope = point.problem.log_prior(point.values)[1][i]
        slopes = [sign * self.gain(point, self.at(point.values + sign * step, point)) / step[i] for sign in (1, -1)]
        near, far = sorted(np.nan_to_num(slopes - prior_slope, nan=np.inf), key=lambda slope: abs(slope - fallback))
        is_smooth = abs(far - near) * step[i] < 1e-4
        return (near + far) / 2 if is_smooth else near if abs(near) < 1e300 else fallback

    def gradient(self, point: Iterate) -> Floats:
        return self.data_gradient(point) + point.problem.log_prior(point.values)[1]

    def information(self, point: Iterate, free: Ints) -> Floats:
        """A positive semi-definite stand-in for the negative Hessian, which costs one pass of the filter."""
        if point.problem.has_gaussian_noise:
            return point.information(free, variances=True)[0]
        return site_gradient.information(point, free)


class Laplace(Likelihood):
    """`solver` finds the most likely paths; without one, Gauss-Newton does, and ignores state bounds."""

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = solver

    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        def solve_paths(point: Iterate) -> Iterate:
            if self.solver is not None:
                return self.solver.solve(point, newton.NO_PARAMETERS)
            return _most_likely_paths(point, max(tolerance, newton.TOLERANCE))

        return propagation.solve_with_sites(solve_paths, placed(start), max(tolerance, propagation.TOLERANCE))

    def adapt(self, point: Iterate, looseness: float = 1.0) -> Iterate:
        # Along a bound, every solve is IPOPT's, so the mesh must stay small.
        most = 100 + 2 * sum(len(run.timeline.times) for run in point.problem.runs) if point.is_held else np.inf
        return refine(self.with_features_found(point, looseness), self.solve, looseness=looseness, most=most)

    def is_exact(self, point: Iterate) -> bool:
        return super().is_exact(point) and self.solver is None and newton.is_solved(point)

    def findings(self, point: Iterate) -> list[Finding]:
        found = mesh_findings(point)
        if point.shortfall > newton.STALLED:
            found.append(finding(Caution.PATH_ON_KINK))
        return found

    def loglik(self, point: Iterate) -> float:
        # The chain's likelihood counts on a last step that a kink may have barred.
        return super().loglik(point) - point.shortfall

    def chain_gradient(self, linear: Linearised) -> Settings:
        return laplace_gradient(linear)


def _log_volume(linear: Linearised, variances: Settings) -> float:
    """That of this linearisation under the variances of other settings."""
    own = linear.settings
    changes = {part: getattr(variances, part) for part in ("Q", "R", "variance", "stationary")}
    if all(np.array_equal(getattr(own, part), changed) for part, changed in changes.items()):
        return linear.chain.log_volume
    return linear.reweighed(own._replace(**changes), linear.weights).chain.log_volume


def _most_likely_paths(point: Iterate, tolerance: float) -> Iterate:
    if not shooting.is_undisturbed(point) or point.problem.system.is_linear:
        return newton.solve(point, tolerance=tolerance)
    if not shooting.starts_are_known(point):
        # The old path follows the data, so it is a better start than one that a wrong initial state leads astray.
        solved = newton.solve(point, tolerance=tolerance)
        if not solved.failure:
            return solved
    shot = shooting.shoot(point)
    return shot if shot.failure else newton.solve(shot, tolerance=tolerance)
