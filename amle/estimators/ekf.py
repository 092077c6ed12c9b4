"""Maximum likelihood by the extended Kalman filter, and the stages that extended EM shares with it."""

import numpy as np

from amle.errors import DataError, ModelError
from amle.estimators.gaussian.ascent import Ascent, Climb, maximise
from amle.estimators.gaussian.conclusion import conclude, conclude_ascent, curvature_at
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.laplace import climb_from_starts
from amle.estimators.solution import Controls, History, Solution
from amle.problem.factored import Factored
from amle.problem.problem import Problem


def estimate(problem: Problem, controls: Controls, *, covariance: str = "diagonal", initial: str = "flat") -> Solution:
    return by_filter("ekf", maximise, problem, controls, covariance, initial)


def by_filter(
    method: str, climb: Climb, problem: Problem, controls: Controls, covariance: str, initial: str
) -> Solution:
    """Climb the filter's likelihood with diagonal covariances, and from there with full ones if asked."""
    if covariance not in ("diagonal", "full"):
        raise ModelError(f"covariance= must be 'diagonal' or 'full', not {covariance!r}.")
    if initial not in ("flat", "parameter"):
        raise ModelError(f"initial= must be 'flat' or 'parameter', not {initial!r}.")
    if problem.system.is_robust:
        raise ModelError(
            f"method={method!r} cannot honour Student-t noise. Use 'laplace', 'amle' or 'particle-em', or "
            "leave noise= out of the model."
        )
    full = _with_covariances(problem) if covariance == "full" else problem
    likelihood, history = (
        ExtendedKalman(initial == "flat", monotone=method == "extended-em"),
        History(problem, controls),
    )
    ascent = climb_from_starts(likelihood, problem, history, climb)
    if len(full.names) == len(problem.names):
        return conclude_ascent(method, likelihood, ascent, history)
    strength = np.zeros(len(problem.names))  # how many standard errors each value is from zero
    if not ascent.failure:
        resolution = np.sqrt(likelihood.information(ascent.point, problem.free).diagonal())
        strength[problem.free] = ascent.point.values[problem.free] * resolution
    factored, added = Factored(full, strength), full.names[len(problem.names) :]
    history[:] = [{**row, **dict.fromkeys(added, 0.0)} for row in history]
    history.problem, history.convert = full, factored.to_natural
    point = ascent.point.changed(problem=factored, values=np.pad(ascent.point.values, (0, len(added))))
    if not ascent.failure:
        point, failure = climb(likelihood, likelihood.solve(point), factored.free, history)
        ascent = ascent._replace(failure=failure)
    natural = likelihood.solve(point.changed(problem=full, values=factored.to_natural(point.values)))
    if ascent.failure:
        return conclude_ascent(method, likelihood, Ascent(natural, ascent.failure), history)
    singular = factored.singular(point.values)
    uncertainty = curvature_at(likelihood, natural, np.setdiff1d(full.free, np.concatenate([[], *singular])))
    for block in singular:
        uncertainty.withhold(
            [full.names[i] for i in block],
            "singular matrix",
            f"The best {full.quantities[block[0]].kind} is singular, so its entries have no standard errors. "
            "The data support fewer independent sources of noise; covariance='diagonal' may be enough.",
        )
    solution = conclude(method, natural, "", uncertainty, likelihood.loglik(natural), history)
    solution.warnings += likelihood.warnings(natural)
    return solution


def _with_covariances(problem: Problem) -> Problem:
    full = problem.correlated()
    paired = {(x.kind, k) for x in full.quantities if x.is_covariance for k in x.place}
    for item in problem.quantities:
        if (item.kind, item.place[0]) in paired and (item.lower > 0 or item.upper < np.inf or item.prior):
            raise ModelError(f"covariance='full' cannot honour the bounds or the prior of {item.name}. Drop them.")
    for run in problem.runs if full.correlated_errors else ():
        for i in np.flatnonzero((np.diff(run.observation.node) == 0) & (np.diff(run.observation.row) != 0))[:1]:
            if len(set(zip(run.observation.node, run.observation.output))) < len(run.observation.node):
                raise DataError(
                    f"{run.table.where(run.observation.row[i + 1])} shares its time with the row before, and a full R "
                    "cannot take replicates. Average them, or use covariance='diagonal'."
                )
    return full
