"""The end of a climb: is this the maximum, and how sharply does the likelihood fall from it?"""

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.ascent import Ascent, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import History
from amle.estimators.uncertainty import AtValues, Uncertainty, assess
from amle.findings import Status, finding
from amle.splines.iterate import Iterate
from amle.splines.kinks import meets_a_kink

# In standard errors: how far from the maximum a climb may end before it is made to go on, and after that.
SHORT_OF_MAXIMUM = 0.05
STILL_SHORT = 0.3
TOUCHING = 1e-3  # conditional standard errors


def information_near(likelihood: Likelihood, point: Iterate, free: Ints) -> AtValues:
    def information_at(values: Floats) -> Floats:
        near = likelihood.at(values, point, 1e-3)
        return np.full((len(free), len(free)), np.nan) if near.failure else likelihood.information(near, free)

    return information_at


def curvature_at(likelihood: Likelihood, point: Iterate, free: Ints) -> Uncertainty:
    """The uncertainty of the values at `free`, by the observed curvature."""

    def gradient_at(values: Floats) -> Floats:
        near = likelihood.at(values, point)
        return np.full(len(values), np.nan) if near.failure else likelihood.gradient(near)

    information = likelihood.information(point, free)
    gradient = likelihood.gradient(point)[free]
    information_at = information_near(likelihood, point, free)
    # Differences of the gradient would measure a kink, not the data, so there the information must serve.
    observed = None if meets_a_kink(point) else gradient_at
    return assess(point.problem, point.values, free, information, gradient, observed, information_at)


def confirmed(likelihood: Likelihood, ascent: Ascent, history: History) -> tuple[Ascent, Uncertainty | None]:
    """Check a maximum against the observed curvature, and climb on once if it falls short."""
    if ascent.failure:
        return ascent, None
    free = ascent.point.problem.free
    point = _polished(likelihood, ascent.point)
    uncertainty = curvature_at(likelihood, point, free)
    if uncertainty.distance < SHORT_OF_MAXIMUM:
        return Ascent(point), uncertainty
    ascent = maximise(likelihood, point, free, history, tolerance=1e-10, adaptations=0)
    if ascent.failure:
        return ascent, None
    point = _polished(likelihood, ascent.point)
    uncertainty = curvature_at(likelihood, point, free)
    if uncertainty.distance < STILL_SHORT:
        return Ascent(point), uncertainty
    return Ascent(point, finding(Status.NOT_A_MAXIMUM)), None


def _polished(likelihood: Likelihood, point: Iterate) -> Iterate:
    """The point solved exactly, with any value that presses on a bound, and is negligibly short of it, moved there."""
    problem = point.problem
    free = problem.free
    values = point.values.copy()
    slope = likelihood.gradient(point)
    bound = np.where(slope < 0, problem.lower, problem.upper)
    gap = np.abs(values - bound)
    in_standard_errors = gap[free] * np.sqrt(likelihood.information(point, free).diagonal())
    for i in free[(in_standard_errors < TOUCHING) & (slope[free] != 0)]:
        # A parameter that the data hardly see is near any bound by that measure, so its own size must agree.
        if problem.quantities[i].is_variance or gap[i] < TOUCHING * abs(problem.guess[i]):
            values[i] = bound[i]
    exact = likelihood.at(values, point)
    return point if exact.failure else exact
