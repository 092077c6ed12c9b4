"""Maximum likelihood by EM with a particle smoother, after Gopaluni's paper on missing observations.

    E-step   weigh particles for p(x[k], x[k+1] | y) under the current values      particles.expectation
    M-step   maximise the weighted log density of states and measurements          particles.steps

Over-relaxed steps go on until the likelihood's rise is lost in its Monte Carlo noise. `particles.finish` then
closes in on the maximum, and measures the observed information there.
"""

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.particles import conclusion
from amle.estimators.particles.expectation import Swarm, checked_particles
from amle.estimators.particles.finish import finish
from amle.estimators.particles.steps import EMIterate, iterates
from amle.estimators.solution import Controls, History, Solution, out_of_iterations
from amle.problem.problem import Problem
from amle.splines.mesh import knot_states
from amle.splines.start import Beginning, begin, settle
from amle.splines.iterate import Iterate

SMOOTHERS = ("auto", "pairwise", "backward", "diagonal")
PAIRS_UP_TO = 200  # particles; beyond this, backward paths give the same precision sooner
MAX_ITERATIONS = 300
WINDOW = 5  # iterations whose mean likelihood is compared with that of the ones before
LEAST_RISE = 0.5  # from one window to the next
OFF_TRACK = 0.2  # the share of measured nodes with one particle left, at which EM has nothing to learn from
WIDENED = 10.0  # on the cosine model with half its data missing, 29 of 30 climbs then end well instead of 7
PILOTS = 4  # passes that aim the initial state's proposal before anything is judged
SHORTCUT = (
    "The diagonal shortcut keeps only N of the N^2 pairs, so its estimates are biased and have no "
    "standard errors. It is there for comparison; leave smoother= out for a real fit."
)


def estimate(
    problem: Problem, controls: Controls, *, particles: int = 500, smoother: str = "auto", relax: bool = True
) -> Solution:
    if smoother not in SMOOTHERS:
        raise ModelError(f"There is no smoother {smoother!r}. {suggest(smoother, SMOOTHERS)}")
    if not isinstance(relax, bool):
        raise ModelError(f"relax must be True or False, not {relax!r}.")
    particles = checked_particles(particles, smoother if smoother in ("pairwise", "diagonal") else "")
    options = {"particles": particles, "smoother": smoother, "relax": relax}
    if smoother == "auto":
        smoother = "pairwise" if particles <= PAIRS_UP_TO and problem.system.discrete else "backward"
    history, limit = History(problem, controls), controls.max_iterations or MAX_ITERATIONS
    beginning = begin(problem)
    swarm, values = starting_point(beginning, particles, controls.seed, history)
    swarm, last, failure = _best_climb(swarm, values, smoother, relax, history, limit)
    if failure:
        solution = conclusion.without_errors(
            "particle-em", swarm, last.values, last.expectation.loglik, history, failure, ""
        )
    elif smoother == "diagonal":
        solution = _averaged(swarm, last, history)
    else:
        ending = finish(swarm, last.values, history, limit)
        solution = conclusion.conclude("particle-em", swarm, ending, history, beginning.splines.scale)
    solution.options = options
    return solution


def _piloted(splines: Iterate, particles: int, seed: int) -> tuple[Swarm, float, bool]:
    """Particles about `splines`; their log-likelihood; and whether they follow the measurements at all."""
    starts = [(mesh.knots, knot_states(path)) for mesh, path in zip(splines.meshes, splines.paths)]
    swarm = Swarm(splines.problem, splines.values, starts, splines.scale, particles, seed)
    loglik, alone = swarm.pilot(splines.values, PILOTS)
    return swarm, loglik, alone < OFF_TRACK


def starting_point(beginning: Beginning, particles: int, seed: int, history: History) -> tuple[Swarm, Floats]:
    """The guesses; or if no particle can follow the data from there, the spline methods' first solve."""
    splines, problem = beginning.splines, beginning.splines.problem
    swarm, loglik, follows = _piloted(splines, particles, seed)
    if not follows and len(problem.indices("parameter")):
        nearer = settle(beginning, problem.indices("parameter"))
        if all(np.isfinite(path).all() for path in nearer.paths):
            other, height, _ = _piloted(nearer, particles, seed)
            if height > loglik:
                history.record(splines.values, loglik=loglik)
                return other, nearer.values
    return swarm, splines.values


def _best_climb(
    swarm: Swarm, values: Floats, smoother: str, relax: bool, history: History, limit: int
) -> tuple[Swarm, EMIterate, str]:
    """The higher of the climbs from `values`, and from there with each guessed disturbance made wider.

    Particles with too little noise cannot reach the paths that the data need, and EM then explains the data
    as measurement noise. A variance that was not guessed is generous already.
    """
    problem, wide = swarm.problem, values.copy()
    guessed = [i for i in problem.indices("Q") if not np.isnan(problem.guess[i])]
    wide[guessed] = np.minimum(WIDENED * values[guessed], problem.upper[guessed])
    climbs, opening = [], list(history)
    for start in (values, wide) if guessed else (values,):
        own, rows = swarm.branch(), History(problem, history.controls)
        rows += opening
        last, failure = _climb(own, start, smoother, relax, rows, limit)
        last.expectation.terms.clear()
        height = np.median([row["loglik"] for row in rows[-WINDOW:]]) + problem.log_prior(last.values)[0]
        climbs.append((height if np.isfinite(last.height) else -np.inf, rows, own, last, failure))
        opening = rows[:1]
    _, history[:], swarm, last, failure = max(climbs, key=lambda climb: climb[0])
    return swarm, last, failure


def _climb(
    swarm: Swarm, values: Floats, smoother: str, relax: bool, history: History, limit: int
) -> tuple[EMIterate, str]:
    """The iterate at which the likelihood stopped rising, or the last one and why it is the last."""
    heights, window = [], WINDOW * (4 if smoother == "diagonal" else 1)
    for current in iterates(swarm, values, smoother, relax):
        history.record(current.values, loglik=current.expectation.loglik)
        heights.append(current.height)
        if len(heights) >= 2 * window or not len(swarm.problem.free):
            before, lately = heights[-2 * window : -window] or heights, heights[-window:]
            if np.median(lately) - np.median(before) < LEAST_RISE and np.isfinite(current.height):
                return current, ""
        if len(history) > limit:
            return current, out_of_iterations(limit)
    return current, conclusion.collapse(swarm, [current.expectation])


def _averaged(swarm: Swarm, last: EMIterate, history: History) -> Solution:
    """The diagonal shortcut's own fixed point, which Newton steps on the likelihood would hide."""
    problem, values, rows = swarm.problem, last.values.copy(), history[-4 * WINDOW :]
    values[problem.free] = [np.mean([row[problem.names[i]] for row in rows]) for i in problem.free]
    passes = [swarm.expect(values, "backward") for _ in range(2 * WINDOW)]
    loglik, failure = float(np.mean([one.loglik for one in passes])), conclusion.collapse(swarm, passes)
    solution = conclusion.without_errors("particle-em", swarm, values, loglik, history, failure, "biased")
    if not failure:
        solution.warnings.append(SHORTCUT)
        conclusion.fill_states(solution, swarm, passes)
    return solution
