"""Learning an unknown transition or output as a radial-basis network, after Gorji and Menhaj.

    E-step   a particle filter with residual resampling, then the most likely path xM through its particles
    M-step   least squares: of xM[k+1] on each particle x[k], weighted by w[k] p(xM[k+1] | x[k])
             as in their Eq. 26; and of y[k] on xM[k]

The most likely path hides the noise, so variances estimated from it shrink without end. They, and any
ordinary parameters, get particle EM's update from backward paths instead. It stops when neither the
likelihood nor the networks' errors improve.
"""

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.estimators.particles import conclusion, health, rbf_examples
from amle.estimators.particles import rbf_network as rbf
from amle.estimators.particles.expectation import Expectation
from amle.estimators.particles.grid import Path
from amle.estimators.particles.information import log_mean_likelihood
from amle.estimators.particles.maximisation import maximise
from amle.estimators.particles.rbf_examples import RunExamples
from amle.estimators.particles.rbf_model import Equation, NetworkModel
from amle.estimators.particles.requirements import checked_particles, require_smoother
from amle.estimators.particles.sampler import SampledRun, Sampler
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Caution, Finding, Note, Status, finding
from amle.problem.problem import Problem

METHOD = "rbf-em"
SMOOTHERS = ("map", "backward")
MAX_ITERATIONS = 200
# The variances tried for a step of which not even the scale is known: each sd is three times the last.
WIDENS_BY = 9.0
WIDENINGS = 8
OPENING = 4  # first iterations, on backward paths: with a crude network the most likely path hugs it
PLACING = 12  # iterations in which the bases follow the states; after them they stay, so the fit can settle
WINDOW = 5  # iterations whose median likelihood is compared with that of the ones before
LEAST_RISE = 2e-3  # for each measurement, from one window to the next
LEAST_FALL = 0.02  # the same for the log of a network's error, which is far less noisy
PATHS_USED = 20  # of the backward smoother's, for the least squares
LAST_PASSES = 6  # enough to give quartiles of the likelihood, by which the filter's health is judged

Errors = dict[Equation, float]  # each network's mean square error


def estimate(problem: Problem, controls: Controls, *, particles: int = 500, smoother: str = "map") -> Solution:
    require_smoother(smoother, SMOOTHERS)
    particles = checked_particles(particles, smoother)
    model = NetworkModel(problem)
    history = History(problem, controls)

    sampler, values, errors = _start(model, particles, controls.seed)
    watch.doing("training the networks")
    values, failure = _iterate(model, sampler, values, errors, smoother, history)
    if failure is None:
        solution = _conclude(model, sampler, values, history)
    else:
        solution = conclusion.unconverged(METHOD, sampler, values, history[-1]["loglik"], history, failure)
    solution.problem = model.written_out(values)
    solution.values = values[model.own]
    solution.options = {"particles": particles, "smoother": smoother}
    return solution


def _start(model: NetworkModel, particles: int, seed: int) -> tuple[Sampler, Floats, Errors]:
    """Networks from the rough paths, and variances that are at least those networks' errors."""
    working = model.working
    values, rough, scale = model.first_states()
    errors, white = _train_on_rough_paths(model, values, rough, scale)
    sampler = Sampler(working, values, rough, scale, particles, seed, residual=True)
    if white:
        errors = _with_likeliest_white_noise(sampler, values, errors, white, scale)
    for i in (*working.indices("Q"), *working.indices("R")):
        item = working.quantities[i]
        error = errors.get(Equation(is_step=item.kind == "Q", place=item.place[0]), 0.0)
        values[i] = np.clip(error, values[i], item.upper)
    return sampler, values, errors


def _train_on_rough_paths(
    model: NetworkModel, values: Floats, rough: list[Path], scale: Floats
) -> tuple[Errors, list[Equation]]:
    """Put first networks into `values`. Returns their errors, and the steps that start as white noise.

    Those are the steps of states that the rough paths leave constant, so that there is nothing to learn from.
    """
    experiments = [SampledRun(run, k, rough[k], scale) for k, run in enumerate(model.working.runs)]
    runs = [
        rbf_examples.from_paths(own, own.states[:, None], np.ones((len(own.run.observation), 1))) for own in experiments
    ]
    constant = np.ptp(np.vstack([own.states for own in experiments]), axis=0) == 0
    errors = {}
    white = []
    for part in model.learned:
        examples = rbf_examples.pooled(runs, part.equation)
        if part.equation.is_step and constant[part.equation.place]:
            white.append(part.equation)
            examples = examples._replace(points=np.zeros(examples.points.shape))
        network, errors[part.equation] = rbf.on_new_bases(examples, part.bases, model.working.system.n)
        values[part.numbers] = network.flat()
    return errors, white


def _with_likeliest_white_noise(
    sampler: Sampler, values: Floats, errors: Errors, white: list[Equation], scale: Floats
) -> Errors:
    """`errors`, with the most likely of several variances for the `white` steps."""

    def widened(times: int) -> Errors:
        return errors | {step: scale[step.place] ** 2 * WIDENS_BY**times for step in white}

    def loglik(trial: Errors) -> float:
        found, _ = _e_step(sampler, values, "backward", trial)
        return found.loglik

    return max(map(widened, range(WIDENINGS)), key=loglik)


def _iterate(
    model: NetworkModel, sampler: Sampler, values: Floats, errors: Errors, smoother: str, history: History
) -> tuple[Floats, Finding | None]:
    """The last values, and why they are not to be used if they are not."""
    limit = history.controls.max_iterations or MAX_ITERATIONS
    progress = []  # at each iteration, the likelihood and each network's fit, in units of a rise that counts
    while True:
        is_opening = len(history) < OPENING
        is_placing = len(history) < PLACING
        # Until the bases are placed, a network's own error stands in for a variance that is smaller.
        least_variances = errors if is_placing else {}
        found, runs = _e_step(sampler, values, "backward" if is_opening else smoother, least_variances)
        history.record(values[model.own], loglik=found.loglik)
        if not np.isfinite(found.loglik):
            return values, health.collapse(sampler, [found])
        sampler.adapt(found.moments)

        each_measurement = found.loglik / model.working.n_observations
        progress.append([each_measurement / LEAST_RISE, *(-np.log(list(errors.values())) / LEAST_FALL)])
        if _has_levelled_off(progress[PLACING:]):
            return values, None
        if watch.time_is_up():
            return values, watch.out_of_time()
        if len(history) > limit:
            return values, finding(Status.ITERATION_LIMIT, limit=limit)

        values, errors = _retrained(model, values, runs, move_bases=is_placing)
        if len(model.working.free):
            values, _ = maximise(sampler, values, found.terms)


def _has_levelled_off(progress: list[list[float]]) -> bool:
    if len(progress) < 2 * WINDOW:
        return False
    rises = np.median(progress[-WINDOW:], axis=0) - np.median(progress[-2 * WINDOW : -WINDOW], axis=0)
    return not np.any(rises > 1)


def _e_step(
    sampler: Sampler, values: Floats, smoother: str, least_variances: Errors
) -> tuple[Expectation, list[RunExamples]]:
    """One pass of the backward smoother, and each experiment's examples by this `smoother`."""
    found = Expectation()
    runs = []
    for experiment in sampler.experiments:
        settings = sampler.problem.settings(values, experiment.index)
        for (is_step, i), least in least_variances.items():
            variances = settings.Q if is_step else settings.R
            variances[i, i] = max(variances[i, i], least)
        filtered = sampler.filter(experiment, settings)
        sampler.smooth_into(found, experiment, settings, filtered, "backward")
        if filtered.is_lost:
            break
        if smoother == "map":
            runs.append(rbf_examples.from_best_path(sampler, experiment, settings, filtered))
        else:
            paths = found.paths[-1][:, :PATHS_USED]
            runs.append(rbf_examples.from_paths(experiment, paths, sampler.precisions(experiment, settings, paths)))
    return found, runs


def _retrained(model: NetworkModel, values: Floats, runs: list[RunExamples], move_bases: bool) -> tuple[Floats, Errors]:
    """The networks' M-step."""
    values = values.copy()
    errors = {}
    for part in model.learned:
        examples = rbf_examples.pooled(runs, part.equation)
        if move_bases:
            trained = rbf.on_new_bases(examples, part.bases, model.working.system.n)
        else:
            kept = model.network(values, part)
            trained = rbf.on_bases(examples, kept.centres, kept.widths)
        values[part.numbers] = trained.network.flat()
        errors[part.equation] = trained.error
    return values, errors


def _conclude(model: NetworkModel, sampler: Sampler, values: Floats, history: History) -> Solution:
    passes = sampler.passes(values, LAST_PASSES)
    logliks = [one.loglik for one in passes]
    loglik = log_mean_likelihood(logliks)
    collapse = health.collapse(sampler, passes)
    # Only the loss of every particle is a failure: a network can be useful though its filter collapses here and there.
    if not np.isfinite(logliks).all():
        return conclusion.unconverged(METHOD, sampler, values, loglik, history, collapse)
    solution = conclusion.without_errors(METHOD, sampler, values, loglik, history, passes, Note.NONE_FROM_RBF_EM)
    solution.findings.append(finding(Caution.NETWORK_TAKEN_AS_EXACT))
    if model.has_own_coordinates:
        solution.findings.append(finding(Caution.OWN_COORDINATES))
    solution.findings += health.cautions(sampler, passes) if collapse is None else [collapse]
    return solution
