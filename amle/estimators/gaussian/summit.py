"""The end of one climb, and how far it can be believed on its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian import misfit
from amle.estimators.gaussian.ascent import Ascent
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.starts import free_variances
from amle.findings import Finding
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.shooting import is_undisturbed

WEAK = 3.0  # standard errors: a variance this near zero is not well determined
MANY = 50  # measurements for each parameter
BESIDE = 0.3  # of each value's standard error, and of its size
LOST = 30.0  # a standard error, over its parameter's size
NEARER = 0.3  # about what a factor of two in one parameter adds to the distance from the guesses


@dataclass(frozen=True)
class Summit:
    likelihood: Likelihood
    ascent: Ascent

    @property
    def point(self) -> Iterate:
        return self.ascent.point

    @property
    def failure(self) -> Finding | None:
        return self.ascent.failure

    @cached_property
    def is_suspect(self) -> bool:
        return misfit.is_suspect(self.point) or not _is_in_bounds(self.point)

    @cached_property
    def is_stranded(self) -> bool:
        """Whether the model plainly misses the data while some parameter lies idle, as behind a switch."""
        return not self.failure and self.is_suspect and len(self.lost) > 0 and bool(misfit.lack_of_fit(self.point))

    @property
    def is_plain(self) -> bool:
        """Whether a higher optimum is so unlikely that no second climb is needed, unless the fit is suspect."""
        return not self.has_weak_variance and (self._follows_the_data or self._is_pinned_down)

    @property
    def _follows_the_data(self) -> bool:
        """Whether every state is measured, and its path free to follow."""
        system = self.point.problem.system
        all_measured = system.output.state_pattern[:, : system.n - system.noises].any(axis=0).all()
        return bool(all_measured) and not is_undisturbed(self.point)

    @property
    def _is_pinned_down(self) -> bool:
        """With many measurements a wrong optimum shows in the residuals, or leaves some parameter idle."""
        problem = self.point.problem
        parameters = problem.indices("parameter")
        if not has_many_measurements(problem) or misfit.is_patterned(self.point):
            return False
        return bool(np.all(self.standard_errors[parameters] < np.abs(self.point.values[parameters])))

    @cached_property
    def has_weak_variance(self) -> bool:
        """Whether the split between the sources of noise is in doubt."""
        if len(self.point.problem.rival_noise_parameters()):
            return True
        if not (self.point.problem.is_disturbed or len(self.point.problem.system.effects)):
            return False
        variances = free_variances(self.point)
        return bool(np.any(self.point.values[variances] < WEAK * self.standard_errors[variances]))

    def is_beside(self, other: Iterate) -> bool:
        """Whether a climb that has come so near can only end here."""
        free = self.point.problem.free
        gaps = np.abs(other.values - self.point.values)[free]
        return bool(np.all(gaps <= BESIDE * np.minimum(self.standard_errors, np.abs(self.point.values))[free]))

    @cached_property
    def lost(self) -> Ints:
        """The parameters that have hardly any effect here, as when a rate has run away or two have merged."""
        problem = self.point.problem
        parameters = problem.indices("parameter")
        sizes = np.fmax(np.abs(self.point.values), np.abs(problem.guess))[parameters]
        return parameters[(self.standard_errors[parameters] > LOST * sizes) & (sizes > 0)]

    @cached_property
    def standard_errors(self) -> Floats:
        """By the information. They are huge or infinite where that is singular."""
        free = self.point.problem.free
        information = self.likelihood.information(self.point, free)
        errors = np.full(len(self.point.values), np.inf)
        if np.isfinite(information).all():
            size = np.sqrt(information.diagonal().clip(1e-300))
            scaled = information / size / size[:, None] + 1e-12 * np.eye(len(free))
            errors[free] = np.sqrt(np.abs(np.linalg.inv(scaled).diagonal())) / size
        return errors


def has_many_measurements(problem: Problem) -> bool:
    return problem.n_observations >= MANY * max(len(problem.indices("parameter")), 2)


def is_more_plausible(point: Iterate, other: Iterate) -> bool:
    """Whether it alone keeps the states' bounds, or else lies clearly nearer the guesses."""
    if _is_in_bounds(point) != _is_in_bounds(other):
        return _is_in_bounds(point)
    return _distance_from_guesses(point) < _distance_from_guesses(other) - NEARER


def _is_in_bounds(point: Iterate) -> bool:
    return bool(point.clearance().min() >= 0)


def _distance_from_guesses(point: Iterate) -> float:
    parameters = point.problem.indices("parameter")
    values = point.values[parameters]
    guess = point.problem.guess[parameters]
    return float(np.nansum(np.abs(values - guess) / (np.abs(values) + np.abs(guess))))
