"""Turning the last filters of a particle method into a Solution, with what is to be said of their health."""

import numpy as np

from amle.arrays import Floats
from amle.estimators.particles.expectation import ALONE, Expectation, Swarm, Track
from amle.estimators.particles.finish import PRECISE, Ending
from amle.estimators.particles.information import Survey, shares_of
from amle.estimators.particles.steps import moved
from amle.estimators.solution import History, Solution, StatePath, not_converged
from amle.estimators.uncertainty import Uncertainty, assess, listing

ERRATIC = 2.0  # the sd, from filter to filter, of one node's log-likelihood when the data are out of reach
ROUGH = 2.0  # the sd of the whole log-likelihood from which its bias of half the variance matters
STRAYING = 0.01  # the mean share of particles lost at a node that is worth a warning
HIDDEN = 10.0  # how far below its floor a curvature that cannot be told from zero is taken to be
IMPLICATED = 0.5  # the share of variance which that may add before a standard error is withheld
ADRIFT = 1e4  # growth of an initial state's proposal that shows that nothing holds it


def collapse(swarm: Swarm, passes: list[Expectation]) -> str:
    """Where a filter collapsed and what to do, or nothing if none did."""
    for track in swarm.tracks[: min(len(one.sizes) for one in passes)]:
        sizes, gains = (np.array([getattr(one, part)[track.index] for one in passes]) for part in ("sizes", "gains"))
        if not sizes[:, -1].all():
            when = track.times[np.argmin(sizes.min(axis=0))]
            sentence = (
                f"The particle filter collapsed at time {when:.6g}: every particle was out of bounds, or the "
                "model was not finite there. Change the guesses, widen the states' bounds, or guard roots "
                "and logarithms with amle.fmax."
            )
            return swarm.problem.label(sentence, track.index)
        quartiles = np.percentile(gains, [25, 75], axis=0)
        erratic = (np.median(sizes, axis=0) < ALONE) & (quartiles[1] - quartiles[0] > 1.35 * ERRATIC)
        if erratic.any():
            others = f" (and at {erratic.sum() - 1} later times)" * bool(erratic.sum() > 1)
            sentence = (
                f"The particle filter collapsed at time {track.times[erratic][0]:.6g}{others}: none of its "
                f"{swarm.particles:,} particles came near the measurement. If that is a spike, declare "
                "noise=amle.StudentT(). Otherwise use more particles or better guesses, or method='laplace' "
                "if the measurements are much more precise than the model."
            )
            return swarm.problem.label(sentence, track.index)
    return ""


def health(swarm: Swarm, passes: list[Expectation]) -> list[str]:
    """Warnings about filters that did not collapse."""
    found, logliks = [], np.array([one.loglik for one in passes])
    spread = float(np.subtract(*np.percentile(logliks, [75, 25]))) / 1.35
    if spread > ROUGH:
        found.append(
            f"With {swarm.particles:,} particles the log-likelihood varies by {spread:.2g} from one filter "
            "to the next, so it is too low and the estimates may be biased. Check them with about "
            f"{float(f'{swarm.particles * 2 * (spread / ROUGH) ** 2:.1g}'):,.0f} particles."
        )
    if (share := np.mean([own.mean() for one in passes for own in one.strayed])) > STRAYING:
        found.append(
            f"At each step {share:.0%} of the particles left the states' bounds or made the model NaN, and "
            "were dropped. The fit favours values that avoid that, so it is approximate."
        )
    return found


def on_rows(track: Track, mean: Floats, sd: Floats) -> StatePath:
    rows = np.searchsorted(track.times, track.run.timeline.times)
    return StatePath(track.run.timeline.times, mean[rows], sd[rows])


def without_errors(
    method: str, swarm: Swarm, values: Floats, loglik: float, history: History, failure: str, note: str
) -> Solution:
    """A Solution with no standard errors, and with the tracks' latest paths for its states."""
    problem = swarm.problem
    initials = [item for item in problem.initials if not item.fixed]
    names = [problem.names[i] for i in problem.free] + [item.name for item in initials]
    starts = [swarm.tracks[item.run or 0].path[0, item.place[0]] for item in initials]
    return Solution(
        problem, method, values, not failure, names, np.append(values[problem.free], starts),
        np.full((len(names), len(names)), np.nan), loglik if np.isfinite(loglik) else np.nan,
        [on_rows(track, track.path, np.full(track.path.shape, np.nan)) for track in swarm.tracks],
        [np.ones(len(run.observation.y)) for run in problem.runs], [not_converged(failure)] * bool(failure),
        dict.fromkeys(names, "not converged" if failure else note), history=list(history),
    )  # fmt: skip


def fill_states(solution: Solution, swarm: Swarm, passes: list[Expectation]) -> None:
    """Give a Solution without errors the states and weights of backward paths, at its values as they are."""
    for k, track in enumerate(swarm.tracks):
        paths = np.concatenate([one.paths[k] for one in passes], axis=1)
        solution.states[k] = on_rows(track, paths.mean(axis=1), paths.std(axis=1))
        solution.weights[k] = swarm.precisions(track, solution.problem.settings(solution.values, k), paths).mean(1)
    for place, item in enumerate(solution.quantities):
        if item.kind == "x0":
            solution.estimates[place] = solution.states[item.run or 0].mean[0, item.place[0]]


def conclude(method: str, swarm: Swarm, ending: Ending, history: History, first_spread: Floats) -> Solution:
    """The states are moved with the last step, by d E[x] / d values = Cov(x, score)."""
    problem, found, free = swarm.problem, ending.survey, swarm.problem.free
    passes = [one.filters for one in ending.draws] if ending.lost is None else [ending.lost]
    failure = (collapse(swarm, passes) if passes else "") or ending.failure
    if failure or found is None:
        failure = " ".join([failure, *(health(swarm, passes) if found and failure == ending.failure else ())])
        return without_errors(method, swarm, ending.values, found.loglik if found else np.nan, history, failure, "")
    values, step = moved(problem, ending.values, ending.step), ending.step
    loglik = found.loglik + (found.gradient - found.information @ step / 2) @ step
    loglik += problem.log_prior(ending.values)[0] - problem.log_prior(values)[0]
    history.record(values, loglik=loglik)
    solution = without_errors(method, swarm, values, loglik, history, "", "")
    uncertainty = assess(problem, values, free, found.information, found.gradient - found.information @ step)
    _withhold_unresolved(swarm, found, uncertainty)
    factors, own = [uncertainty.root[free]], np.zeros(solution.covariance.shape)
    for track in swarm.tracks:
        mean, variance, responses, initial = pooled(ending, track.index)
        shared, mean = responses @ uncertainty.root[free], mean + responses @ step
        sd = np.sqrt(variance + (shared**2).sum(axis=2))
        initials = [item for item in problem.initials_of(track.index) if not item.fixed]
        places = [item.place[0] for item in initials]
        block = sum(map(len, factors)) + np.arange(len(places))
        own[block[:, None], block], solution.estimates[block] = initial[places][:, places], mean[0, places]
        factors.append(shared[0, places])
        for item, i in zip(initials, places):
            if problem.runs[track.index].initial.flat[i] and sd[0, i] > ADRIFT * first_spread[i]:
                sd[:, i] = np.inf
                sentence = f"The data do not determine {item.name}. Give initial= a number or a Normal."
                uncertainty.withhold([item.name], "not identifiable", sentence)
        solution.states[track.index] = on_rows(track, mean, sd)
        solution.weights[track.index] = shares_of(ending.draws) @ [one.weights[track.index] for one in ending.draws]
    solution.covariance = own + np.vstack(factors) @ np.vstack(factors).T
    missing = [name in uncertainty.notes for name in solution.names]
    solution.covariance[missing] = solution.covariance[:, missing] = np.nan
    solution.notes, solution.edges = uncertainty.notes, uncertainty.edges
    solution.warnings += uncertainty.warnings + (health(swarm, passes) or _imprecision(found))
    return solution


def pooled(ending: Ending, run: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Over all the filters: the states' mean, variance and covariance with the score, and x0's covariance."""
    shares, draws = shares_of(ending.draws), ending.draws
    means, variances, responses = (np.array(part) for part in zip(*(one.states[run] for one in draws)))
    scores = np.array([one.blocks[run].sum(axis=0) for one in draws])
    mean = np.tensordot(shares, means, 1)
    apart, initial = means - mean, np.tensordot(shares, [one.initial[run] for one in draws], 1)
    responses += apart[..., None] * (scores - shares @ scores)[:, None, None]
    initial += apart[:, 0].T * shares @ apart[:, 0]
    return mean, np.tensordot(shares, variances + apart**2, 1), np.tensordot(shares, responses, 1), initial


def _withhold_unresolved(swarm: Swarm, found: Survey, uncertainty: Uncertainty) -> None:
    """A curvature that was not resolved may be far below the floor that stands in for it."""
    problem, parts = swarm.problem, found.axes**2 / found.raised
    lowest = np.maximum(found.curvatures - 2 * found.curvature_errors, found.raised / HIDDEN)
    lacking = parts @ np.where(found.resolved, 0.0, found.raised / lowest - 1)
    doubtful = lacking > IMPLICATED * parts.sum(axis=1)
    least = {problem.names[i]: np.sqrt(part.sum()) for i, part in zip(problem.free[doubtful], parts[doubtful])}
    names = [name for name in least if name not in uncertainty.notes]
    if names:
        uncertainty.withhold(
            names,
            "not resolved",
            "In one direction the likelihood is flat to within its Monte Carlo noise, so EM may have "
            f"stalled anywhere along it, and there is no standard error for {listing(names)}: only that it "
            f"is at least {listing([f'{least[name]:.2g}' for name in names])}, and may be far more. The "
            "data may say little there, or a variance may belong at zero. Use more particles, fix= a value, "
            "or try method='laplace'.",
        )


def _imprecision(found: Survey) -> list[str]:
    """When the filters ran out before the stopping rule's precision was reached."""
    seen = found.resolved
    noise = np.max(found.slope_errors[seen] / np.sqrt(found.raised[seen]), initial=0)
    blur = np.max(found.curvature_errors[seen] / found.raised[seen] / 2, initial=0)
    sentence = (
        f"Another seed could move the estimates by {noise:.2g} standard errors, and change those errors by "
        f"{blur:.0%}. Use more particles for closer figures."
    )
    return [sentence] if max(noise, blur) > 1.5 * PRECISE else []
