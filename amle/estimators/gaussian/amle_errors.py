"""The end of an AMLE fit: its standard errors, and the check on what the method neglects."""

import numpy as np

from amle.arrays import Floats
from amle.estimators.gaussian.conclusion import conclude, without_errors
from amle.estimators.gaussian.curvature import information_near
from amle.estimators.gaussian.intensities import FINE_ACCURACY, IntensitySearch
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.solution import Solution
from amle.estimators.uncertainty import Uncertainty, assess, on_bounds
from amle.findings import Caution, Finding, Note, finding
from amle.splines.boxes import box_step
from amle.splines.iterate import Iterate
from amle.splines.refinement import mesh_findings
from amle.statespace.settings import Settings

TOLERABLE_BIAS = 1.0  # standard errors


def conclude_search(search: IntensitySearch) -> Solution:
    """The parameters' errors are those of the inner problem, at the intensities found. `loglik` is Laplace's."""
    if search.failure:
        return without_errors("amle", search.point, search.failure, np.nan, search.history)
    likelihood = Laplace()
    point = _solved_finely(search)
    problem = point.problem
    parameters = problem.indices("parameter")
    if not search.history:
        search.history.record(point.values, loglik=likelihood.loglik(point))
    if point.smooth is None:
        information = point.information(parameters, variances=False)[0]
    else:
        information = search.inner.banded(point).information() + np.diag(problem.prior_precision[parameters])
        with_kinks = likelihood.solve(point.changed(smooth=None))  # the likelihood and the states need the chain
        point = point if with_kinks.failure else with_kinks
    slope = likelihood.gradient(point)
    information_at = information_near(likelihood, point, parameters)
    uncertainty = assess(problem, point.values, parameters, information, slope[parameters], None, information_at)
    _add_by_likelihood(search, point, slope, uncertainty)
    _check_unmet_variances(search, point, uncertainty)
    _add_intensities(search, point, uncertainty)
    solution = conclude("amle", point, uncertainty, likelihood.loglik(point), search.history)
    solution.findings = _bias(point, information, slope, TOLERABLE_BIAS) + solution.findings
    if search.point.smooth is None:
        solution.findings += mesh_findings(point)
    return solution


def _solved_finely(search: IntensitySearch) -> Iterate:
    if not search.history or search.accuracy <= FINE_ACCURACY:
        return search.point
    exact = search.inner.solve(search.point.changed(accuracy=FINE_ACCURACY))
    return search.point if exact.failure else exact


def _add_by_likelihood(search: IntensitySearch, point: Iterate, slope: Floats, uncertainty: Uncertainty) -> None:
    """No balance fixes an intensity on a bound, or a law's shape, so the likelihood speaks for those."""
    problem = point.problem
    for group in (np.array(list(search.unmet), dtype=np.int64), problem.indices("shape")):
        if len(group):
            uncertainty.include(assess(problem, point.values, group, Laplace().information(point, group), slope[group]))


def _check_unmet_variances(search: IntensitySearch, point: Iterate, uncertainty: Uncertainty) -> None:
    problem = point.problem
    for i in search.unmet:
        name = problem.names[i]
        fall, curvature = uncertainty.edges.get(name, (0.0, 0.0))
        if -fall > 2 * np.sqrt(curvature):  # the likelihood's maximum is over two standard errors from the bound
            uncertainty.findings.insert(0, finding(Caution.AMLE_BIASED_AT_BOUND, [name]))


def _add_intensities(search: IntensitySearch, point: Iterate, uncertainty: Uncertainty) -> None:
    """Standard errors for the intensities, from the sampling variance of the balances that fix them."""
    if search.jacobian is None or not len(search.free):
        return
    problem = point.problem
    outputs = search.outputs
    miss = search.inner.miss(search.point)
    # With outputs to spare, the misses were minimised, and a miss is its balance times this.
    weight = np.ones(len(outputs)) if search.is_square else (miss.freedom / miss.size)[outputs]
    # A balance is twice the likelihood's slope in log R, over the degrees of freedom.
    response = np.linalg.pinv(weight[:, None] * search.jacobian) * (weight * 2 / miss.freedom[outputs])
    spreads, axes = np.linalg.eigh(_information_in_log_R(point)[outputs[:, None], outputs])
    root = np.zeros((len(point.values), len(outputs)))
    root[search.free] = point.values[search.free, None] * (response @ axes) * np.sqrt(spreads.clip(0))
    uncertainty.root = np.hstack([uncertainty.root, root])
    for i in search.free[~root[search.free].any(axis=1) | on_bounds(problem, point.values, search.free)]:
        uncertainty.withhold(Note.NO_EFFECT, finding(Caution.INTENSITY_UNDETERMINED, [problem.names[i]]))


def _information_in_log_R(point: Iterate) -> Floats:
    """(m, m). It is also the covariance of the likelihood's slopes in log R."""
    m = point.problem.system.m
    each = np.arange(m)
    information = np.zeros((m, m))
    for linear in point.with_plain_weights().linear:
        slopes = Settings(*(np.zeros((*part.shape, m)) for part in linear.settings))
        slopes.R[each, each, each] = linear.settings.R.diagonal()
        columns = linear.columns(slopes, variances=True)
        information += columns.T @ columns
    return information


def self_check(point: Iterate, tolerable: float) -> list[Finding]:
    """A finding if amle's answer is biased by more than `tolerable` standard errors."""
    information = point.information(point.problem.indices("parameter"), variances=False)[0]
    return _bias(point, information, Laplace().gradient(point), tolerable)


def _bias(point: Iterate, information: Floats, slope: Floats, tolerable: float) -> list[Finding]:
    """How far would one Newton step on the full likelihood move each parameter?"""
    problem = point.problem
    free = problem.indices("parameter")
    if not len(free):
        return []
    size = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
    scaled_covariance = np.linalg.pinv(information / size / size[:, None], rcond=1e-11, hermitian=True)
    stderr = np.sqrt(scaled_covariance.diagonal()) / size
    step = box_step(
        information, -slope[free], (problem.lower - point.values)[free], (problem.upper - point.values)[free]
    )
    shift = np.nan_to_num(np.abs(step) / stderr)
    if shift.max() <= tolerable:
        return []
    return [finding(Caution.AMLE_BIASED, [problem.names[free[shift.argmax()]]], shift=shift.max())]
