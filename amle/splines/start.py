"""Where a fit begins: paths, scales and variances that the data suggest, and then a forgiving first solve."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError
from amle.findings import Status, wording
from amle.problem.problem import Problem
from amle.splines import newton
from amle.splines.first_path import first_path
from amle.splines.iterate import Iterate, scale_of
from amle.splines.mesh import knot_states
from amle.splines.propagation import first_weights, with_first_variances
from amle.splines.refinement import LOOSE, refine
from amle.splines.suggestions import suggest
from amle.statespace import consistency
from amle.statespace.settings import Settings

EASING = (1.0, 1e-2, 1e-4)  # shares of the generous intensity that an exact equation passes through
START_ITERATIONS = 60
START_TOLERANCE = 1e-2
HIGHEST_START = 100.0  # times the generous intensity; any higher and the residuals are lost in rounding
_NO_NOISE_AT_THE_START = (
    "is zero, yet the measurement is not the known initial value. Add a constant part to the variance, or leave "
    "that cell out."
)


class Beginning(NamedTuple):
    point: Iterate  # every value is filled in, but nothing is solved
    generous: Floats  # (n,) intensities that would explain all of each state's movement
    anchored: Mask  # (n,) whether the data give the state directly


def begin(problem: Problem, guess: Floats | None = None) -> Beginning:
    """The first paths, at the problem's own guesses or at others. Raises ModelError if the model is not finite."""
    guess = problem.guess if guess is None else guess
    provisional = np.nan_to_num(guess, nan=1.0)
    placed = problem.placed(provisional)
    meshes = []
    paths = []
    anchored = np.zeros(problem.system.n, dtype=bool)
    for k, run in enumerate(placed.runs):
        settings = problem.settings(provisional, k)
        consistency.require_start(run, settings, _at_the_guesses(problem, k))
        _check_setup(problem, settings)
        mesh, path, own_anchored = first_path(run, settings)
        meshes.append(mesh)
        paths.append(path)
        anchored |= own_anchored
    weights = [first_weights(run.observation) for run in problem.runs]
    point = Iterate(problem, provisional, meshes, paths, weights, scale_of(paths, np.zeros(problem.system.n)))
    _check_finite(point)
    suggested = suggest(point)
    values = guess.copy()
    for i in np.flatnonzero(np.isnan(values)):
        item = problem.quantities[i]
        variances = {"Q": suggested.generous, "R": suggested.noise, "Omega": (2 * suggested.scale) ** 2}[item.kind]
        values[i] = np.clip(variances[item.place[0]], item.lower, item.upper)
    point = with_first_variances(point.changed(values=values, scale=suggested.scale))
    _check_variances(point)
    return Beginning(point, suggested.generous, anchored)


def eased(beginning: Beginning, free: Ints, max_iterations: int | None = None) -> Iterate:
    """Solve for the paths and the values at `free`, with a generous intensity that is withdrawn by stages.

    With much noise the paths follow the data and the parameters only match slopes, which has a wide basin.
    """
    point = beginning.point
    least = np.min([settings.Q.diagonal() for settings in point.settings], axis=0)
    lacking = np.where(beginning.anchored & (least < 0.1 * beginning.generous), beginning.generous, 0.0)
    solved_in_one_step = point.problem.system.is_linear and not len(free)
    if not lacking.any() or solved_in_one_step:
        return point
    for share in EASING:
        if np.all(share * lacking <= least):  # the model's own intensities take over from here
            break
        solved = newton.solve(point.changed(added_noise=share * lacking), free, _limit(max_iterations), START_TOLERANCE)
        if solved.status is Status.NOT_FINITE:
            break
        point = solved.changed(added_noise=None)
    return point


def _limit(max_iterations: int | None) -> int:
    return min(max_iterations or START_ITERATIONS, START_ITERATIONS)


def settle(beginning: Beginning, free: Ints, max_iterations: int | None = None) -> Iterate:
    """Solve for the paths and the values at `free`, from where easing leaves them."""
    limit = _limit(max_iterations)

    def solve(start: Iterate) -> Iterate:
        return newton.solve(start, free, limit, START_TOLERANCE)

    solved = solve(eased(beginning, free, limit))
    if solved.status is Status.NOT_FINITE or (solved.failure and limit < START_ITERATIONS):
        return solved
    # The parameters may yet move far, so this mesh need only be good enough to move them on.
    return refine(solved, solve, looseness=LOOSE, most=1000 + 1.5 * sum(mesh.K for mesh in solved.meshes))


def generous_start(problem: Problem, limit: int | None = None) -> tuple[Iterate, Floats]:
    """A roughly solved point whose free intensities are all generous; and those intensities, in the values' places."""
    beginning = begin(problem)
    intensities = problem.indices("Q")
    generous = np.ones(len(problem.names))
    generous[intensities] = beginning.generous[problem.places(intensities)]
    values = beginning.point.values.copy()
    raised = values.clip(generous, HIGHEST_START * generous).clip(problem.lower, problem.upper)
    values[intensities] = raised[intensities]
    beginning = beginning._replace(point=beginning.point.changed(values=values))
    point = settle(beginning, np.setdiff1d(problem.indices("parameter"), problem.timing_parameters()), limit)
    return (point if np.isfinite(point.paths[0]).all() else beginning.point), generous


def _at_the_guesses(problem: Problem, run: int) -> str:
    return "At the guesses" if len(problem.runs) == 1 else f"At the guesses, in experiment {problem.run_names[run]!r}"


def _check_setup(problem: Problem, settings: Settings) -> None:
    """What is tied to parameters must make sense at their guesses."""
    system = problem.system
    initial = np.where(np.isfinite(settings.variance), settings.mean, np.nan)
    for noun, names, values, least in (
        ("intensity", system.state_names, settings.Q.diagonal(), 0.0),
        ("variance", system.output_names, settings.R.diagonal(), 0.0),
        ("initial value", system.state_names, initial, -np.inf),
    ):
        for name, value in zip(names, values):
            if not np.isfinite(value) or value < least:
                raise ModelError(
                    f"At the guesses, the {noun} of {name!r} is {value:g}, which is not possible. "
                    "Change the guesses, and bound the parameters that it is tied to."
                )


def _check_finite(point: Iterate) -> None:
    system = point.problem.system
    for run, (mesh, path) in enumerate(zip(point.meshes, point.paths)):
        defects, errors, _ = point.residuals(run)
        if not np.isfinite(defects).all():
            interval, stage, i = np.argwhere(~np.isfinite(defects))[0]
            place = mesh.stage_points(path)[interval * mesh.d + stage]
            raise _not_finite(point, run, f"equation of {system.state_names[i]!r}", place)
        if not np.isfinite(errors).all():
            i = np.flatnonzero(~np.isfinite(errors))[0]
            place = mesh.measured_points(knot_states(path))[i]
            raise _not_finite(point, run, f"output {system.output_names[mesh.run.observation.output[i]]!r}", place)


def _check_variances(point: Iterate) -> None:
    """A variance that moves must make sense along the first paths."""
    system = point.problem.system
    if not system.moving_variances.any():
        return
    for mesh, path, settings in zip(point.meshes, point.paths, point.settings):
        observation = mesh.run.observation
        states = knot_states(path)
        variances = observation.variances_at(mesh.measured_points(states), settings)
        is_certain = (mesh.node == 0) & ~(system.output.state_pattern @ ~mesh.run.initial.known)[observation.output]
        misses = observation.predicted(states[mesh.node], settings.theta) != observation.y
        for faulty, fault in (
            (~(variances >= 0), "is negative or undefined at the guesses. Correct it, or change the guesses."),
            (is_certain & misses & (variances == 0) & (observation.side == 0), _NO_NOISE_AT_THE_START),
        ):
            if faulty.any():
                i = int(faulty.argmax())
                name = system.output_names[observation.output[i]]
                raise ModelError(f"{observation.where(i)}: the variance of {name!r} {fault}")


def _not_finite(point: Iterate, run: int, what: str, place: Floats) -> ModelError:
    problem = point.problem
    system = problem.system
    theta = point.settings[run].theta
    consistency.require_roots(problem.runs[run], place[None], theta, _at_the_guesses(problem, run))
    parameters = zip((item.name for item in system.parts.parameters), theta)
    where = ", ".join(f"{name} = {x:.4g}" for name, x in [*consistency.named(system, place), *parameters])
    near = consistency.place_of(problem.runs[run], place[-1], "near")
    message = (
        f"The {what} is not finite at the start of the fit, {near}, where {where}. Look "
        "for a division by zero or a root or logarithm of a negative number. Change the guesses (states "
        "take guess= and lower=), or guard the term with amle.fmax."
    )
    return ModelError(message if len(problem.runs) == 1 else wording.in_experiment(problem.run_names[run], message))
