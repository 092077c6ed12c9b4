"""Turning the last filters of a particle method into a Solution."""

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles import health
from amle.estimators.particles.expectation import Expectation
from amle.estimators.particles.information import Quadratic, pooled_states, shares_of
from amle.estimators.particles.maximisation import log_posterior, moved
from amle.estimators.particles.newton import PRECISE, Verdict
from amle.estimators.particles.replicates import Replicate
from amle.estimators.particles.sampler import SampledRun, Sampler
from amle.estimators.solution import History, Solution, StatePath
from amle.estimators.uncertainty import Uncertainty, assess
from amle.findings import Caution, Finding, Note, finding
from amle.problem.problem import Problem

HIDDEN = 10.0  # how far below its floor a curvature that cannot be told from zero is taken to be
IMPLICATED = 0.5  # the share of variance which that may add before a standard error is withheld
ADRIFT = 1e4  # growth of an initial state's spread that shows a runaway, as along a sensor that saturates
IMPRECISE = 1.5 * PRECISE  # a near miss of the stopping rule is not worth a warning


def unconverged(
    method: str, sampler: Sampler, values: Floats, loglik: float, history: History, failure: Finding | None
) -> Solution:
    """Where a fit stopped, with no standard errors."""
    solution = _bare_solution(method, sampler, values, loglik, history)
    solution.converged = False
    solution.notes = dict.fromkeys(solution.names, Note.NOT_CONVERGED)
    if failure is not None:
        solution.findings.append(failure.as_verdict())
    return solution


def without_errors(
    method: str,
    sampler: Sampler,
    values: Floats,
    loglik: float,
    history: History,
    passes: list[Expectation],
    note: Note,
) -> Solution:
    """A fit that has no standard errors, for the reason `note`. Its states are the backward paths of `passes`."""
    solution = _bare_solution(method, sampler, values, loglik, history)
    solution.notes = dict.fromkeys(solution.names, note)
    for k, experiment in enumerate(sampler.experiments):
        paths = np.concatenate([one.paths[k] for one in passes], axis=1)
        settings = sampler.problem.settings(values, k)
        solution.states[k] = _on_timeline(experiment, paths.mean(axis=1), paths.std(axis=1))
        solution.weights[k] = sampler.precisions(experiment, settings, paths).mean(axis=1)
    for place, item in enumerate(solution.quantities):
        if item.kind == "x0":
            solution.estimates[place] = solution.states[item.run or 0].mean[0, item.place[0]]
    return solution


def conclude(method: str, sampler: Sampler, verdict: Verdict, history: History, first_scale: Floats) -> Solution:
    """The fit after its last Newton step. `first_scale` is what the states' proposals began with."""
    problem = sampler.problem
    quadratic = verdict.quadratic
    step = verdict.last_step
    passes = [one.expectation for one in verdict.replicates] if verdict.lost is None else [verdict.lost]
    failure = _failure(sampler, verdict, passes)
    if failure is not None or quadratic is None or step is None:
        loglik = np.nan if quadratic is None else quadratic.loglik
        return unconverged(method, sampler, verdict.values, loglik, history, failure)

    values = moved(problem, verdict.values, step)
    rise = (quadratic.gradient - quadratic.information @ step / 2) @ step
    log_prior, _ = problem.log_prior(values)
    loglik = log_posterior(problem, verdict.values, quadratic.loglik) + rise - log_prior
    history.record(values, loglik=loglik)

    gradient = quadratic.gradient - quadratic.information @ step
    uncertainty = assess(problem, values, problem.free, quadratic.information, gradient)
    _withhold_unresolved(problem, quadratic, uncertainty)
    solution = _bare_solution(method, sampler, values, loglik, history)
    _add_states_and_covariance(solution, sampler, verdict.replicates, step, uncertainty, first_scale)
    withheld = [name in uncertainty.notes for name in solution.names]
    solution.covariance[withheld] = np.nan
    solution.covariance[:, withheld] = np.nan
    solution.notes = uncertainty.notes
    solution.edges = uncertainty.edges
    solution.findings += uncertainty.findings
    solution.findings += health.cautions(sampler, passes) or _imprecision(quadratic)
    return solution


def _failure(sampler: Sampler, verdict: Verdict, passes: list[Expectation]) -> Finding | None:
    """A collapse comes first, since it would explain the rest. Ill health may explain steps that did not settle."""
    collapse = health.collapse(sampler, passes)
    if collapse is not None:
        return collapse
    failure = verdict.failure
    if failure is not None and verdict.replicates:
        for caution in health.cautions(sampler, passes):
            failure = failure.followed_by(caution)
    return failure


def _bare_solution(method: str, sampler: Sampler, values: Floats, loglik: float, history: History) -> Solution:
    """With no standard errors yet, and with the sampler's latest paths for its states."""
    problem = sampler.problem
    initials = [item for item in problem.initials if not item.fixed]
    names = [problem.names[i] for i in problem.free] + [item.name for item in initials]
    starts = [sampler.experiments[item.run or 0].states[0, item.place[0]] for item in initials]
    return Solution(
        problem=problem,
        method=method,
        values=values,
        converged=True,
        names=names,
        estimates=np.append(values[problem.free], starts),
        covariance=np.full((len(names), len(names)), np.nan),
        loglik=loglik if np.isfinite(loglik) else np.nan,
        states=[_on_timeline(own, own.states, np.full(own.states.shape, np.nan)) for own in sampler.experiments],
        weights=[np.ones(len(run.observation)) for run in problem.runs],
        history=list(history),
    )


def _on_timeline(experiment: SampledRun, mean: Floats, sd: Floats) -> StatePath:
    rows = experiment.grid.rows
    return StatePath(experiment.run.timeline.times, mean[rows], sd[rows])


def _add_states_and_covariance(
    solution: Solution,
    sampler: Sampler,
    replicates: list[Replicate],
    step: Floats,
    uncertainty: Uncertainty,
    first_scale: Floats,
) -> None:
    """Fill in the states, the weights, the estimated initial states and the covariance of all the estimates.

    The states' mean moves with the values as d E[x] / d values = Cov(x, score). That carries it along with the last
    `step`, and passes the values' uncertainty on to it.
    """
    problem = sampler.problem
    root = uncertainty.root[problem.free]
    through_values = np.zeros((len(solution.names), root.shape[1]))  # a factor of what the values' errors cause
    through_values[: len(root)] = root
    given_values = np.zeros(solution.covariance.shape)  # the initial states' covariance, were the values exact
    shares = shares_of(replicates)
    for k, experiment in enumerate(sampler.experiments):
        states = pooled_states(replicates, k)
        mean = states.mean + states.with_score @ step
        inherited = states.with_score @ root
        sd = np.sqrt(states.variance + (inherited**2).sum(axis=2))

        estimated = [item for item in problem.initials_of(k) if not item.fixed]
        elements = [item.place[0] for item in estimated]
        places = np.array([solution.names.index(item.name) for item in estimated], dtype=int)
        solution.estimates[places] = mean[0, elements]
        through_values[places] = inherited[0, elements]
        given_values[np.ix_(places, places)] = states.initial[np.ix_(elements, elements)]

        path = _on_timeline(experiment, mean, sd)
        path.sd[:, experiment.run.initial.flat & (sd[0] > ADRIFT * first_scale)] = np.inf
        path.sd[experiment.unobserved.arbitrary] = np.inf
        path.sd[0, experiment.unobserved.held] = np.inf
        if undetermined := [item.name for item in estimated if np.isinf(path.sd[0, item.place[0]])]:
            uncertainty.withhold(Note.NOT_IDENTIFIABLE, finding(Caution.INITIAL_STATE_UNDETERMINED, undetermined))
        solution.states[k] = path
        solution.weights[k] = shares @ [one.precisions[k] for one in replicates]
    solution.covariance = given_values + through_values @ through_values.T


def _withhold_unresolved(problem: Problem, quadratic: Quadratic, uncertainty: Uncertainty) -> None:
    """A curvature that was not resolved may be far below the floor that stands in for it."""
    from_each_axis = quadratic.axes**2 / quadratic.raised
    variances = from_each_axis.sum(axis=1)
    lowest = np.maximum(quadratic.curvatures - 2 * quadratic.curvature_errors, quadratic.raised / HIDDEN)
    may_add = from_each_axis @ np.where(quadratic.resolved, 0.0, quadratic.raised / lowest - 1)
    least_errors = {}
    for k in np.flatnonzero(may_add > IMPLICATED * variances):
        name = problem.names[problem.free[k]]
        if name not in uncertainty.notes:
            least_errors[name] = float(np.sqrt(variances[k]))
    if least_errors:
        unresolved = finding(Caution.NOT_RESOLVED, least_errors.keys(), least=list(least_errors.values()))
        uncertainty.withhold(Note.NOT_RESOLVED, unresolved)


def _imprecision(quadratic: Quadratic) -> list[Finding]:
    """When the replicates ran out before the stopping rule's precision was reached."""
    noise = float(quadratic.estimate_noise[quadratic.resolved].max(initial=0))
    blur = float(quadratic.stderr_noise[quadratic.resolved].max(initial=0))
    if max(noise, blur) > IMPRECISE:
        return [finding(Caution.SEED_MATTERS, noise=noise, blur=blur)]
    return []
