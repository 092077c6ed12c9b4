"""Maximum likelihood by the extended Kalman filter, and the stages that extended EM shares with it."""

import numpy as np

from amle.arrays import Floats
from amle.errors import DataError, ModelError
from amle.estimators.gaussian.amle_errors import self_check
from amle.estimators.gaussian.ascent import Ascent, Climb, maximise
from amle.estimators.gaussian.conclusion import conclude, conclude_ascent
from amle.estimators.gaussian.curvature import curvature_at
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.search import find_optimum
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Caution, Finding, Note, finding
from amle.problem.factored import Factored
from amle.problem.problem import Problem
from amle.statespace.run import Run

TOLERABLE_BIAS = 0.5  # standard errors


def estimate(problem: Problem, controls: Controls, *, covariance: str = "diagonal", initial: str = "flat") -> Solution:
    return by_filter("ekf", maximise, filter_likelihood(initial), problem, controls, covariance)


def filter_likelihood(initial: str, *, monotone: bool = False) -> ExtendedKalman:
    if initial not in ("flat", "parameter"):
        raise ModelError(f"initial= must be 'flat' or 'parameter', not {initial!r}.")
    return ExtendedKalman(integrated=initial == "flat", monotone=monotone)


def by_filter(
    method: str, climb: Climb, likelihood: ExtendedKalman, problem: Problem, controls: Controls, covariance: str
) -> Solution:
    """Climb the filter's likelihood with diagonal covariances, and from there with full ones if asked."""
    if covariance not in ("diagonal", "full"):
        raise ModelError(f"covariance= must be 'diagonal' or 'full', not {covariance!r}.")
    full = _with_covariances(problem) if covariance == "full" else problem
    history = History(problem, controls)
    diagonal, doubts = find_optimum(likelihood, problem, history, climb)
    if not full.has_covariances:
        solution = conclude_ascent(method, likelihood, diagonal, history, doubts)
        solution.findings += _bias_from_effects(solution)
        return solution
    full = diagonal.point.problem.correlated()  # the search may have left out a measurement
    factored = Factored(full, _strengths(likelihood, diagonal))
    added = full.names[len(problem.names) :]
    history[:] = [row | dict.fromkeys(added, 0.0) for row in history]
    history.problem = full
    history.convert = factored.to_natural
    # With no correlation, the factors' values are the variances themselves.
    start = diagonal.point.changed(problem=factored, values=np.pad(diagonal.point.values, (0, len(added))))
    if diagonal.failure:
        ascent = Ascent(start, diagonal.failure)
    else:
        ascent = climb(likelihood, likelihood.solve(start), factored.free, history)
    return _conclude_factored(method, likelihood, factored, ascent, history)


def _bias_from_effects(solution: Solution) -> list[Finding]:
    """The filter linearises about effects that it has yet to learn. Laplace's likelihood shows what that costs."""
    if solution.point is None or not len(solution.problem.system.effects):
        return []
    likeliest = Laplace().solve(solution.point.smoothed(), 1e-3)
    biased = [] if likeliest.failure else self_check(likeliest, TOLERABLE_BIAS)
    return [finding(Caution.FILTER_BIASED, found.names, **found.figures) for found in biased]


def _strengths(likelihood: ExtendedKalman, ascent: Ascent) -> Floats:
    """How many standard errors each value is from zero."""
    point = ascent.point
    free = point.problem.free
    strengths = np.zeros(len(point.values))
    if not ascent.failure:
        strengths[free] = point.values[free] * np.sqrt(likelihood.information(point, free).diagonal())
    return strengths


def _conclude_factored(
    method: str, likelihood: ExtendedKalman, factored: Factored, ascent: Ascent, history: History
) -> Solution:
    """The results are for the covariances themselves, not for their factors."""
    full = factored.natural
    point = likelihood.solve(ascent.point.changed(problem=full, values=factored.to_natural(ascent.point.values)))
    if ascent.failure:
        return conclude_ascent(method, likelihood, Ascent(point, ascent.failure), history)
    singular = factored.singular(ascent.point.values)
    uncertainty = curvature_at(likelihood, point, np.setdiff1d(full.free, np.concatenate([[], *singular])))
    for block in singular:
        names = [full.names[i] for i in block]
        reason = finding(Caution.SINGULAR_COVARIANCE, names, matrix=full.quantities[block[0]].kind)
        uncertainty.withhold(Note.SINGULAR_MATRIX, reason)
    solution = conclude(method, point, uncertainty, likelihood.loglik(point), history)
    solution.findings += likelihood.findings(point)
    return solution


def _with_covariances(problem: Problem) -> Problem:
    variances = [output.variance for output in problem.system.parts.outputs]
    if not problem.has_gaussian_noise or problem.system.noises or any(map(problem.system.parts.varies, variances)):
        raise ModelError(
            "covariance='full' needs plain Gaussian errors of constant variance, no censored cells, and one constant "
            "intensity for each state. Leave it out."
        )
    if len(problem.stationary_states):
        raise ModelError("covariance='full' cannot honour a disturbed steady start. Leave it out.")
    full = problem.correlated()
    paired = {(item.kind, k) for item in full.quantities if item.is_covariance for k in item.place}
    for item in problem.quantities:
        if (item.kind, item.place[0]) in paired and (item.lower > 0 or item.upper < np.inf or item.prior):
            raise ModelError(f"covariance='full' cannot honour the bounds or the prior of {item.name}. Drop them.")
    if full.correlated_errors:
        for run in problem.runs:
            _refuse_replicates(run)
    return full


def _refuse_replicates(run: Run) -> None:
    """Correlated errors are drawn once a knot, so two readings of one output there would share theirs."""
    observation = run.observation
    if len(set(zip(observation.node, observation.output))) == len(observation):
        return
    second_rows = observation.row[1:][(np.diff(observation.node) == 0) & (np.diff(observation.row) != 0)]
    raise DataError(
        f"{run.table.where(second_rows[0])} shares its time with the row before, and a full R "
        "cannot take replicates. Average them, or use covariance='diagonal'."
    )
