"""Maximum likelihood by EM with a particle smoother, after Gopaluni's paper on missing observations.

    E-step   weigh particles for p(x[k], x[k+1] | y) under the current values      particles.sampler
    M-step   maximise the weighted log density of states and measurements          particles.maximisation

Over-relaxed steps go on until the likelihood's rise is lost in its Monte Carlo noise. `particles.newton` then
closes in on the maximum, and measures the observed information there.
"""

from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.errors import ModelError
from amle.estimators.particles import conclusion, health
from amle.estimators.particles.grid import Path
from amle.estimators.particles.maximisation import log_posterior
from amle.estimators.particles.newton import finish
from amle.estimators.particles.observability import unobserved
from amle.estimators.particles.relaxation import EMIterate, iterates
from amle.estimators.particles.requirements import checked_particles, require_smoother
from amle.estimators.particles.sampler import Sampler
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Caution, Finding, Note, Status, finding
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.mesh import knot_states
from amle.splines.start import Beginning, begin, settle

METHOD = "particle-em"
SMOOTHERS = ("auto", "pairwise", "backward", "diagonal")
PAIRS_UP_TO = 200  # particles; beyond this, backward paths give the same precision sooner
MAX_ITERATIONS = 300
WINDOW = 5  # iterations whose median likelihood is compared with that of the ones before
DIAGONAL_WINDOW = 20  # the same for the diagonal shortcut, whose iterates are far noisier
DIAGONAL_PASSES = 10  # that give the shortcut's likelihood and states
LEAST_RISE = 0.5  # from one window to the next: what a step of one standard error is worth
OFF_TRACK = 0.2  # the share of measured nodes with one particle left, at which EM has nothing to learn from
WIDENED = 10.0  # on the cosine model with half its data missing, 29 of 30 climbs then end well instead of 7


class Pilot(NamedTuple):
    """A sampler that has been tried at its first values."""

    sampler: Sampler
    loglik: float
    follows_data: bool


class Climb(NamedTuple):
    """EM from one start, up to the iterate at which the likelihood stopped rising, or to a `failure`."""

    sampler: Sampler
    last: EMIterate
    history: History
    failure: Finding | None

    @property
    def height(self) -> float:
        """The log posterior that it reached. One pass is too noisy to judge by."""
        if not np.isfinite(self.last.log_posterior):
            return -np.inf
        loglik = float(np.median([row["loglik"] for row in self.history[-WINDOW:]]))
        return log_posterior(self.sampler.problem, self.last.values, loglik)


def estimate(
    problem: Problem, controls: Controls, *, particles: int = 500, smoother: str = "auto", relax: bool = True
) -> Solution:
    require_smoother(smoother, SMOOTHERS)
    if not isinstance(relax, bool):
        raise ModelError(f"relax must be True or False, not {relax!r}.")
    particles = checked_particles(particles, smoother)
    options = {"particles": particles, "smoother": smoother, "relax": relax}
    if smoother == "auto":
        smoother = "pairwise" if particles <= PAIRS_UP_TO and problem.system.discrete else "backward"
    limit = controls.max_iterations or MAX_ITERATIONS
    history = History(problem, controls)

    beginning = begin(problem)
    sampler, values = starting_point(beginning, particles, controls.seed, history)
    sampler, last, history, failure = _best_climb(sampler, values, smoother, relax, history, limit)
    if failure is not None:
        solution = conclusion.unconverged(METHOD, sampler, last.values, last.expectation.loglik, history, failure)
    elif smoother == "diagonal":
        solution = _averaged(sampler, last.values, history)
    else:
        verdict = finish(sampler, last.values, history, limit)
        solution = conclusion.conclude(METHOD, sampler, verdict, history, beginning.point.scale)
    solution.options = options
    return solution


def starting_point(beginning: Beginning, particles: int, seed: int, history: History) -> tuple[Sampler, Floats]:
    """The guesses; or if no particle can follow the data from there, the spline methods' first solve."""
    guessed = beginning.point
    parameters = guessed.problem.indices("parameter")
    first = _pilot(guessed, particles, seed)
    if not first.follows_data and len(parameters) and not watch.time_is_up():
        solved = settle(beginning, parameters)
        if all(np.isfinite(path).all() for path in solved.paths):
            second = _pilot(solved, particles, seed)
            if second.loglik > first.loglik:
                history.record(guessed.values, loglik=first.loglik)
                return second.sampler, solved.values
    return first.sampler, guessed.values


def _pilot(point: Iterate, particles: int, seed: int) -> Pilot:
    rough = [Path(mesh.knots, knot_states(path)) for mesh, path in zip(point.meshes, point.paths)]
    sampler = Sampler(point.problem, point.values, rough, point.scale, particles, seed)
    for experiment in sampler.experiments:
        experiment.unobserved = unobserved(point, experiment.index)
    loglik, share_alone = sampler.pilot(point.values)
    return Pilot(sampler, loglik, follows_data=share_alone < OFF_TRACK)


def _best_climb(sampler: Sampler, values: Floats, smoother: str, relax: bool, history: History, limit: int) -> Climb:
    """The higher of the climbs from `values`, and from there with each guessed disturbance made wider.

    Particles with too little noise cannot reach the paths that the data need, and EM then explains the data
    as measurement noise. A variance that was not guessed is generous already.
    """
    problem = sampler.problem
    watch.doing("EM from the guesses")
    first = _climb(sampler.branch(), values, smoother, relax, history, limit)
    wide = np.minimum(values * _widening(sampler, values), problem.upper)
    if np.array_equal(wide, values) or watch.time_is_up():
        return first
    second_history = History(problem, history.controls)
    second_history.append(history[0])  # every history begins at the guesses
    watch.doing("EM from wider disturbances")
    second = _climb(sampler.branch(), wide, smoother, relax, second_history, limit)
    best = second if second.height > first.height else first
    return best._replace(failure=watch.out_of_time()) if watch.time_is_up() else best


def _widening(sampler: Sampler, values: Floats) -> Floats:
    """The factor for each value that makes the guessed disturbances WIDENED times as intense."""
    problem = sampler.problem
    factors = np.ones(len(values))
    factors[[i for i in problem.indices("Q") if not np.isnan(problem.guess[i])]] = WIDENED
    if not problem.system.noises:
        return factors

    def sizes(point: Floats) -> Floats:
        runs = [(own.points(), problem.settings(point, own.index).theta) for own in sampler.experiments]
        return np.sum([problem.system.noise_sizes(*run) for run in runs], axis=0)

    for i in problem.noise_parameters():
        doubled = values.copy()
        doubled[i] *= 2
        # An intensity is in proportion to a parameter that is a variance, and to the square of one that is an sd.
        powers = np.log2(sizes(doubled) / sizes(values))
        for power in (1, 2):
            if values[i] > 0 and np.isclose(powers, power).any():
                factors[i] = WIDENED ** (1 / power)
    return factors


def _climb(sampler: Sampler, values: Floats, smoother: str, relax: bool, history: History, limit: int) -> Climb:
    window = DIAGONAL_WINDOW if smoother == "diagonal" else WINDOW
    nothing_to_move = not len(sampler.problem.free)
    heights = []
    failure = None
    for current in iterates(sampler, values, smoother, relax):
        history.record(current.values, loglik=current.expectation.loglik)
        heights.append(current.log_posterior)
        if np.isfinite(current.log_posterior) and (nothing_to_move or _has_levelled_off(heights, window)):
            break
        if watch.time_is_up():
            failure = watch.out_of_time()
            break
        if len(history) > limit:
            failure = finding(Status.ITERATION_LIMIT, limit=limit)
            break
    else:  # the iterates end only when the particles are lost
        failure = health.collapse(sampler, [current.expectation])
    current.expectation.drop_terms()
    return Climb(sampler, current, history, failure)


def _has_levelled_off(heights: list[float], window: int) -> bool:
    if len(heights) < 2 * window:
        return False
    rise = np.median(heights[-window:]) - np.median(heights[-2 * window : -window])
    return bool(rise < LEAST_RISE)


def _averaged(sampler: Sampler, last: Floats, history: History) -> Solution:
    """The diagonal shortcut's own fixed point, which Newton steps on the likelihood would hide."""
    problem = sampler.problem
    values = last.copy()
    for i in problem.free:
        values[i] = np.mean([row[problem.names[i]] for row in history[-DIAGONAL_WINDOW:]])
    passes = sampler.passes(values, DIAGONAL_PASSES)
    loglik = float(np.mean([one.loglik for one in passes]))
    failure = health.collapse(sampler, passes)
    if failure is not None:
        return conclusion.unconverged(METHOD, sampler, values, loglik, history, failure)
    solution = conclusion.without_errors(METHOD, sampler, values, loglik, history, passes, Note.BIASED)
    solution.findings.append(finding(Caution.DIAGONAL_SHORTCUT))
    return solution
