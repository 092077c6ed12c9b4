"""The end of a climb: is this the maximum, and how sharply does the likelihood fall from it?"""

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.ascent import Ascent, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import History
from amle.estimators.uncertainty import AtValues, Uncertainty, assess
from amle.findings import Caution, Status, finding
from amle.splines.iterate import Iterate
from amle.splines.kinks import meets_a_kink

# In standard errors: how far from the maximum a climb may end before it is made to go on, and after that.
SHORT_OF_MAXIMUM = 0.05
STILL_SHORT = 0.3
FURTHER_ITERATIONS = 15
LEVEL = 0.01  # of log-likelihood: all that those may gain on a ridge
TOUCHING = 1e-3  # conditional standard errors
# The gradient allows for a step of the paths that is left undone, so one this small changes no difference.
DIFFERENCING = 1e-5


def information_near(likelihood: Likelihood, point: Iterate, free: Ints) -> AtValues:
    def information_at(values: Floats) -> Floats:
        near = likelihood.at(values, point, 1e-3)
        return np.full((len(free), len(free)), np.nan) if near.failure else likelihood.information(near, free)

    return information_at


def curvature_at(likelihood: Likelihood, point: Iterate, free: Ints, *, observed: bool = True) -> Uncertainty:
    """The uncertainty of the values at `free`, by the `observed` curvature or else by the information."""

    def gradient_at(values: Floats) -> Floats:
        near = likelihood.at(values, point, DIFFERENCING if point.problem.has_gaussian_noise else 0.0)
        return np.full(len(values), np.nan) if near.failure else likelihood.gradient(near)

    information = likelihood.information(point, free)
    gradient = likelihood.gradient(point)[free]
    information_at = information_near(likelihood, point, free)
    # Differences of the gradient would measure a kink, not the data, so there the information must serve.
    has_kinks = meets_a_kink(point) or len(point.problem.timing_parameters()) > 0
    differenced = gradient_at if observed and not has_kinks else None
    return assess(point.problem, point.values, free, information, gradient, differenced, information_at)


def confirmed(likelihood: Likelihood, ascent: Ascent, history: History) -> tuple[Ascent, Uncertainty | None]:
    """Check a maximum against the observed curvature, and climb on once if it falls short."""
    if ascent.failure:
        return ascent, None
    free = ascent.point.problem.free
    point = _polished(likelihood, ascent.point)
    uncertainty = curvature_at(likelihood, point, free)
    if uncertainty.distance < SHORT_OF_MAXIMUM:
        return Ascent(point), uncertainty
    start = point if np.isfinite(uncertainty.distance) else _off_the_saddle(likelihood, point, uncertainty.blind)
    last_row = len(history) + FURTHER_ITERATIONS

    def give_up(here: Iterate, promise: float) -> bool:
        return len(history) > last_row and likelihood.gain(point, here) < LEVEL

    ascent = maximise(likelihood, start, free, history, tolerance=1e-10, adaptations=0, give_up=give_up)
    # A ridge that curves can look like a slope or a saddle, though nothing is to be gained along it.
    is_level = likelihood.gain(point, ascent.point) < LEVEL
    if ascent.failure and not (is_level and ascent.status is Status.ITERATION_LIMIT):
        return ascent, None
    point = _polished(likelihood, ascent.point)
    uncertainty = curvature_at(likelihood, point, free)
    if is_level and np.isinf(uncertainty.distance):
        uncertainty = curvature_at(likelihood, point, free, observed=False)
        uncertainty.findings.append(finding(Caution.NOT_SMOOTH))
    if uncertainty.distance < STILL_SHORT:
        return Ascent(point), uncertainty
    return Ascent(point, finding(Status.NOT_A_MAXIMUM)), None


def _off_the_saddle(likelihood: Likelihood, point: Iterate, directions: Floats) -> Iterate:
    """The highest of some steps along the `directions` in which the likelihood does not fall."""
    problem = point.problem
    steps = [length * direction for direction in directions.T for length in (-1, -0.1, 0.1, 1)]
    trials = [likelihood.at((point.values + step).clip(problem.lower, problem.upper), point) for step in steps]
    return max([point, *trials], key=lambda trial: likelihood.gain(point, trial))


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
    if np.array_equal(values, point.values) and likelihood.is_exact(point):
        return point
    exact = likelihood.at(values, point)
    return point if exact.failure else exact
