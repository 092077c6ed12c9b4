"""Turning the last point of a Gaussian method into a Solution: states, covariance and warnings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.ascent import EXACT, Ascent, maximise
from amle.estimators.gaussian.cautions import cautions
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import History, Solution, StatePath, not_converged
from amle.estimators.uncertainty import Uncertainty, assess, listing
from amle.statespace.settings import Settings
from amle.splines import robust
from amle.splines.iterate import BOUND_SLACK, Iterate

SHORT_OF_MAXIMUM = 0.05  # standard errors
TOUCHING = 1e-3  # conditional standard errors
NOT_A_MAXIMUM = "It stopped at a point that is not a maximum of the likelihood. Try other guesses, or starts=."


def information_near(likelihood: Likelihood, point: Iterate, free: Ints) -> Callable[[Floats], Floats]:
    def information_at(values: Floats) -> Floats:
        near = likelihood.at(values, point, 1e-3)
        return np.full((len(free), len(free)), np.nan) if near.failure else likelihood.information(near, free)

    return information_at


def curvature_at(likelihood: Likelihood, point: Iterate, free: Ints) -> Uncertainty:
    def gradient_at(values: Floats) -> Floats:
        near = likelihood.at(values, point)
        return np.full(len(values), np.nan) if near.failure else likelihood.gradient(near)

    information, gradient = likelihood.information(point, free), likelihood.gradient(point)[free]
    return assess(
        point.problem, point.values, free, information, gradient, gradient_at, information_near(likelihood, point, free)
    )


def conclude_ascent(method: str, likelihood: Likelihood, ascent: Ascent, history: History) -> Solution:
    """Check the maximum against the observed curvature, and climb on once if it falls short."""
    free, uncertainty = ascent.point.problem.free, None
    for last_try in (False, True):
        if ascent.failure:
            break
        exact = likelihood.at(_snapped(likelihood, ascent.point), ascent.point)
        ascent = ascent if exact.failure else Ascent(exact, "")
        uncertainty = curvature_at(likelihood, ascent.point, free)
        if uncertainty.distance < SHORT_OF_MAXIMUM * (6 if last_try else 1):
            break
        if last_try:
            ascent = ascent._replace(failure=NOT_A_MAXIMUM)
        else:
            ascent = maximise(likelihood, ascent.point, free, history, tolerance=1e-10, adaptations=0)
    point, failure = ascent
    if failure == EXACT:
        solution = conclude(method, point, failure, None, likelihood.loglik(point), history)
        return replace(solution, converged=True, warnings=[EXACT], notes=dict.fromkeys(solution.names, "exact fit"))
    loglik = np.nan if point.failure else likelihood.loglik(point)
    solution = conclude(method, point, failure, uncertainty, loglik, history)
    solution.warnings += [] if failure else likelihood.warnings(point)
    return solution


def _snapped(likelihood: Likelihood, point: Iterate) -> Floats:
    """The values, with any that presses on a bound, and is negligibly short of it, moved onto it."""
    problem, values, slope = point.problem, point.values.copy(), likelihood.gradient(point)
    bound, free = np.where(slope < 0, problem.lower, problem.upper), problem.free
    gap = np.abs(values - bound)[free]
    close = free[(gap * np.sqrt(likelihood.information(point, free).diagonal()) < TOUCHING) & (slope[free] != 0)]
    close = [
        i
        for i in close
        if problem.quantities[i].is_variance or abs(values[i] - bound[i]) < TOUCHING * abs(problem.guess[i])
    ]
    values[close] = bound[close]
    return values


def moves(point: Iterate, run: int, directions: Floats) -> Floats:
    """How the smoothed states (K+1, n, r) follow the parameters along each of `directions` (values, r)."""
    linear, slopes = point.linear[run], point.problem.slopes(point.settings[run], run)
    acting = np.flatnonzero((slopes.theta.any(axis=0) | slopes.mean.any(axis=0)) & directions.any(axis=1))
    return linear.responses(Settings(*(part[..., acting] for part in slopes))) @ directions[acting]


def smoothed_states(point: Iterate, run: int, root: Floats, blind: Floats) -> tuple[Floats, Floats, Floats]:
    """At every knot: the mean, the sd with the parameters' share, and that share's factor (K+1, n, r)."""
    linear, n = point.linear[run], len(point.scale)
    both = moves(point, run, np.hstack([root, blind]))
    shared, unseen = both[..., : root.shape[1]], both[..., root.shape[1] :]
    own = np.maximum(np.einsum("kaa->ka", linear.chain.covariance())[:, :n], 0)
    sd = np.sqrt(own + (shared**2).sum(axis=2))
    sd[np.linalg.norm(unseen, axis=2) > 0.05 * sd + 1e-9 * point.scale] = np.inf
    if linear.chain.unseen.size:
        sd[linear.chain.undetermined(np.pad(point.scale, (0, linear.extra), constant_values=np.inf))[:, :n]] = np.inf
    return linear.states + (0 if point.is_held else linear.chain.smoothed.x[:, :n]), sd, shared


def conclude(
    method: str, point: Iterate, failure: str, uncertainty: Uncertainty | None, loglik: float, history: Sequence[dict]
) -> Solution:
    """A fit that failed keeps its last values, and gets no standard errors."""
    problem, n, free = point.problem, len(point.scale), point.problem.free
    initials = [item for item in problem.initials if not item.fixed]
    names = [problem.names[i] for i in free] + [item.name for item in initials]
    covariance = np.full((len(names), len(names)), np.nan)
    if failure or uncertainty is None:
        states = [_unsure(point, run) for run in range(len(problem.runs))]
        uncertainty = Uncertainty(
            covariance, covariance, dict.fromkeys(names, "not converged"), [not_converged(failure)]
        )
    else:
        states, factors, own = [], [uncertainty.root[free]], np.zeros(covariance.shape)
        for run, mesh in enumerate(point.meshes):
            mean, sd, shared = smoothed_states(point, run, uncertainty.root, uncertainty.blind)
            states.append(StatePath(mesh.run.timeline.times, mean[mesh.rows], sd[mesh.rows]))
            places = [item.place[0] for item in initials if item.run == run]
            block = sum(map(len, factors)) + np.arange(len(places))
            own[block[:, None], block] = point.linear[run].chain.covariance(slice(1))[0, :n, :n][places][:, places]
            factors.append(shared[0, places])
        covariance = own + np.vstack(factors) @ np.vstack(factors).T
        _check_initials(point, states, uncertainty)
        measured = {f"R[{problem.system.output_names[j]}]" for j in problem.measured_outputs()}
        if any(uncertainty.notes.get(name) == "no effect" for name in measured):
            sentence = "The data do not show the size of the noise, so nothing has a standard error."
            uncertainty.withhold([x for x in names if x not in uncertainty.notes], "noise unknown", sentence)
        missing = [name in uncertainty.notes for name in names]
        covariance[missing] = covariance[:, missing] = np.nan
        uncertainty.warnings += cautions(point, uncertainty)
    starts = [states[item.run or 0].mean[0, item.place[0]] for item in initials]
    return Solution(
        problem, method, point.values, not failure, names, np.append(point.values[free], starts), covariance,
        float(loglik), states, _weights(point), uncertainty.warnings, uncertainty.notes, uncertainty.edges,
        list(history), splines=None if failure else point,
    )  # fmt: skip


def _weights(point: Iterate) -> list[Floats]:
    heavy = point.problem.system.is_robust and not point.failure
    return [robust.tails(linear).precisions for linear in point.linear] if heavy else list(point.weights)


def _unsure(point: Iterate, run: int) -> StatePath:
    mesh, path = point.meshes[run], point.paths[run]
    mean = np.concatenate([path[:, 0], path[-1:, -1]])[mesh.rows]
    return StatePath(mesh.run.timeline.times, mean, np.full(mean.shape, np.nan))


def _check_initials(point: Iterate, states: list[StatePath], uncertainty: Uncertainty) -> None:
    vague = []
    for item in point.problem.initials:
        path, i = states[item.run or 0], item.place[0]
        mean, sd = path.mean[0, i], path.sd[0, i]
        if item.fixed:
            continue
        if np.isinf(sd):
            vague.append(item.name)
        for side, bound in (("lower", item.lower), ("upper", item.upper)):
            if abs(mean - bound) <= min(1e-3 * sd, BOUND_SLACK * point.scale[i]):
                path.mean[0, i] = bound
                sentence = f"{item.name} is on its {side} bound, {bound:g}, so it has no standard error."
                uncertainty.withhold([item.name], f"at {side} bound", sentence)
    if vague:
        uncertainty.withhold(
            vague,
            "not identifiable",
            f"The data do not determine {listing(vague)}, so there is no standard error, and the level of such "
            "a state is arbitrary. Give initial= a number or a Normal, or measure the state.",
        )
