"""Turning the last point of a Gaussian method into a Solution: states, covariance and findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from amle.arrays import Floats
from amle.estimators.gaussian.ascent import Ascent
from amle.estimators.gaussian.cautions import cautions
from amle.estimators.gaussian.curvature import confirmed
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.states import responses, smoothed_states
from amle.estimators.solution import History, Row, Solution, StatePath
from amle.estimators.uncertainty import Uncertainty, nearest_bounds
from amle.findings import Caution, Finding, Note, Status, finding
from amle.splines import propagation
from amle.splines.iterate import BOUND_SLACK, Iterate

ABSORBING = 1e-4  # of a state's scale: the least that its start moves, when a parameter doubles, to count as tied


def conclude_ascent(
    method: str, likelihood: Likelihood, ascent: Ascent, history: History, doubts: Sequence[Finding] = ()
) -> Solution:
    """The Solution at the end of a climb, however that ended. `doubts` are the search's, should it have converged."""
    ascent, uncertainty = confirmed(likelihood, ascent, history)
    point = ascent.point
    loglik = np.nan if point.failure else likelihood.loglik(point)
    if ascent.failure:
        return without_errors(method, point, ascent.failure, loglik, history)
    assert uncertainty is not None
    solution = conclude(method, point, uncertainty, loglik, history)
    solution.findings += [*likelihood.findings(point), *doubts]
    return solution


def without_errors(method: str, point: Iterate, failure: Finding, loglik: float, history: Sequence[Row]) -> Solution:
    """A fit that failed keeps its last values. So does an exact fit, which counts as converged."""
    states = []
    system = point.problem.system
    for mesh, path, settings in zip(point.meshes, point.paths, point.settings):
        mean = np.concatenate([path[:, 0], path[-1:, -1]])[mesh.rows]
        points = mesh.run.timeline.points(mesh.run.timeline.times)
        points[:, : system.n] = mean
        algebraic = system.algebraic(points, settings.theta) if system.algebraic_names else None
        states.append(StatePath(mesh.run.timeline.times, mean, mean, algebraic).without_errors())
    solution = _solution(method, point, states, loglik, history)
    solution.converged = failure.code == Status.EXACT_FIT
    solution.findings = [failure if solution.converged else failure.as_verdict()]
    solution.notes = dict.fromkeys(solution.names, Note.EXACT_FIT if solution.converged else Note.NOT_CONVERGED)
    return solution


def conclude(method: str, point: Iterate, uncertainty: Uncertainty, loglik: float, history: Sequence[Row]) -> Solution:
    """A fit that converged."""
    point = _put_on_bounds(point, uncertainty)
    _check_absorbed_parameters(point, uncertainty)
    states, covariance = _states_and_covariance(point, uncertainty)
    _check_initials(point, states, uncertainty)
    solution = _solution(method, point, states, loglik, history)
    _check_noise_is_seen(solution, uncertainty)
    withheld = [name in uncertainty.notes for name in solution.names]
    covariance[withheld] = covariance[:, withheld] = np.nan
    solution.covariance = covariance
    solution.findings = uncertainty.findings + cautions(point, uncertainty)
    solution.notes = uncertainty.notes
    solution.edges = uncertainty.edges
    solution.point = point
    return solution


def _put_on_bounds(point: Iterate, uncertainty: Uncertainty) -> Iterate:
    """A value that counts as on its bound may be a rounding error short of it, which the path does not feel."""
    on_bounds = [name in uncertainty.edges for name in point.problem.names]
    values = np.where(on_bounds, nearest_bounds(point.problem, point.values), point.values)
    return point if np.array_equal(values, point.values) else replace(point, values=values, known=point.linear)


def _solution(method: str, point: Iterate, states: list[StatePath], loglik: float, history: Sequence[Row]) -> Solution:
    """The estimates alone: the free values, and then the initial states that are not known."""
    problem = point.problem.placed(point.values)
    initials = [item for item in problem.initials if not item.fixed]
    names = [problem.names[i] for i in problem.free] + [item.name for item in initials]
    starts = [states[item.run or 0].mean[0, item.place[0]] for item in initials]
    return Solution(
        problem=problem,
        method=method,
        values=point.values,
        converged=True,
        names=names,
        estimates=np.append(point.values[problem.free], starts),
        covariance=np.full((len(names), len(names)), np.nan),
        loglik=float(loglik),
        states=states,
        weights=_precisions(point),
        history=list(history),
    )


def _precisions(point: Iterate) -> list[Floats]:
    """The weight that each measurement deserves, which marks the outliers."""
    if point.problem.has_gaussian_noise or point.failure:
        return list(point.weights)
    return [propagation.sites_of(linear).exact.precision for linear in point.linear]


def _states_and_covariance(point: Iterate, uncertainty: Uncertainty) -> tuple[list[StatePath], Floats]:
    """An initial state's error is what the values' errors move it by, plus an error of its own."""
    free = point.problem.free
    states = []
    shared = [uncertainty.root[free]]
    own = [np.zeros((len(free), len(free)))]
    for run, mesh in enumerate(point.meshes):
        path, moves = smoothed_states(point, run, uncertainty.root, uncertainty.blind)
        states.append(path.picked(mesh.rows, mesh.run.timeline.times))
        estimated = np.flatnonzero(mesh.run.initial.estimated)
        shared.append(moves[0, estimated])
        own.append(point.linear[run].chain.covariance(slice(1))[0][np.ix_(estimated, estimated)])
    root = np.vstack(shared)
    return states, block_diag(*own) + root @ root.T


def _check_absorbed_parameters(point: Iterate, uncertainty: Uncertainty) -> None:
    """A parameter seems to have no effect if unknown initial states can make up for it, as they can for a gain."""
    problem = point.problem
    for found in [found for found in uncertainty.findings if found.code == Caution.NO_EFFECT]:
        i = problem.names.index(found.names[0])
        direction = np.zeros((len(problem.names), 1))
        direction[i] = abs(point.values[i]) or 1.0
        partners = []
        for run in range(len(problem.runs)):
            moves = np.abs(responses(point, run, direction)[0, :, 0]) > ABSORBING * point.scale
            partners += [
                problem.initials_of(run)[k].name for k in np.flatnonzero(moves & problem.runs[run].initial.flat)
            ]
        if partners:
            names = [*found.names, *partners]
            uncertainty.findings.remove(found)
            uncertainty.blind = np.hstack([uncertainty.blind, direction])
            reason = finding(Caution.NOT_IDENTIFIABLE, names, among=len(names), lost=1, only_parameters=False)
            uncertainty.withhold(Note.NOT_IDENTIFIABLE, reason)


def _check_initials(point: Iterate, states: list[StatePath], uncertainty: Uncertainty) -> None:
    """Withhold the errors of initial states that are on a bound, which is then their value, or are undetermined."""
    undetermined = []
    for item in point.problem.initials:
        if item.fixed:
            continue
        path = states[item.run or 0]
        i = item.place[0]
        if np.isinf(path.sd[0, i]) and item.name not in uncertainty.notes:
            undetermined.append(item.name)
        touching = min(1e-3 * path.sd[0, i], BOUND_SLACK * point.scale[i])
        for side, bound, note in (
            ("lower", item.lower, Note.AT_LOWER_BOUND),
            ("upper", item.upper, Note.AT_UPPER_BOUND),
        ):
            if abs(path.mean[0, i] - bound) <= touching:
                path.mean[0, i] = bound
                uncertainty.withhold(note, finding(Caution.INITIAL_STATE_ON_BOUND, [item.name], side=side, bound=bound))
    if undetermined:
        uncertainty.withhold(Note.NOT_IDENTIFIABLE, finding(Caution.INITIAL_STATE_UNDETERMINED, undetermined))


def _check_noise_is_seen(solution: Solution, uncertainty: Uncertainty) -> None:
    """With no measurements to spare, a variance has no effect, and yet every standard error is proportional to it."""
    problem = solution.problem
    measured = problem.measured_outputs()
    variances = [item for item in problem.quantities if item.kind == "R" and item.is_variance]
    if any(item.place[0] in measured and uncertainty.notes.get(item.name) == Note.NO_EFFECT for item in variances):
        others = [name for name in solution.names if name not in uncertainty.notes]
        uncertainty.withhold(Note.NOISE_UNKNOWN, finding(Caution.NOISE_UNKNOWN, others))
