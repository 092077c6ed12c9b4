"""Where a fit begins: paths, scales and variances that the data suggest, and then a forgiving first solve."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.problem.problem import Problem
from amle.statespace.settings import Settings
from amle.statespace.run import Run
from amle.splines import newton
from amle.splines.integration import path_through
from amle.splines.mesh import Mesh, knot_states
from amle.splines.refinement import refine
from amle.splines.robust import first_weights
from amle.splines.iterate import Iterate, residuals, scale_of
from amle.splines.suggestions import suggest

EASING = (1.0, 1e-2, 1e-4)  # shares of the generous intensity that an exact equation passes through
START_ITERATIONS = 60


class Beginning(NamedTuple):
    splines: Iterate  # every value is filled in, but nothing is solved
    generous: Floats  # (n,) intensities that would explain all of each state's movement
    anchored: Floats  # (n,) whether the data give the state directly


def begin(problem: Problem) -> Beginning:
    """The first paths. Raises ModelError if the model is not finite there."""
    system = problem.system
    provisional = np.nan_to_num(problem.guess, nan=1.0)
    meshes, paths, anchored = [], [], np.zeros(system.n, dtype=bool)
    for k, run in enumerate(problem.runs):
        settings = problem.settings(provisional, k)
        _check_setup(problem, settings)
        mesh, path, direct = _first_path(problem, k, run, settings)
        meshes.append(mesh)
        paths.append(path)
        anchored |= direct
    weights = [first_weights(run) for run in problem.runs]
    splines = Iterate(problem, provisional, meshes, paths, weights, scale_of(paths, np.zeros(system.n)))
    _check_finite(splines)
    scale, generous, noise = suggest(splines)
    values = problem.guess.copy()
    for i in np.flatnonzero(np.isnan(values)):
        item = problem.quantities[i]
        values[i] = np.clip((generous if item.kind == "Q" else noise)[item.place[0]], item.lower, item.upper)
    return Beginning(splines.changed(values=values, scale=scale), generous, anchored)


def settle(beginning: Beginning, free: Ints, max_iterations: int | None = None) -> Iterate:
    """Solve for the paths and the values at `free`, with a generous intensity that is then withdrawn.

    With much noise the paths follow the data and the parameters only match slopes, which has a wide basin.
    """
    splines, limit = beginning.splines, min(max_iterations or START_ITERATIONS, START_ITERATIONS)
    least = np.min([settings.Q.diagonal() for settings in splines.settings], axis=0)
    lacking = beginning.generous * (beginning.anchored & (least < 0.1 * beginning.generous))
    needless = splines.problem.system.is_linear and not len(free)
    for share in EASING if lacking.any() and not needless else ():
        eased = newton.solve(splines.changed(added_noise=share * lacking), free, limit, tolerance=1e-2)
        if eased.failure == newton.NOT_FINITE:
            break
        splines = eased.changed(added_noise=None)

    def solve(start: Iterate) -> Iterate:
        return newton.solve(start, free, limit, tolerance=1e-2)

    solved = solve(splines)
    if solved.failure == newton.NOT_FINITE or (solved.failure and limit < START_ITERATIONS):
        return solved
    # The parameters may yet move far, so this mesh need only be good enough to move them on.
    return refine(solved, solve, looseness=100.0, most=1000 + 1.5 * sum(mesh.K for mesh in solved.meshes))


def _initial_state(problem: Problem, k: int, settings: Settings) -> Floats:
    system, x0 = problem.system, settings.mean.copy()
    for i in np.flatnonzero(problem.runs[k].initial.flat):
        item, state = problem.initials_of(k)[i], system.parts.states[i]
        # Zero suits a random walk, but is a fixed point or a pole of many rate laws.
        drifts = (
            system.dynamics.state_pattern[i].sum() <= system.discrete and not system.dynamics.theta_pattern[i].any()
        )
        default = float(not drifts) if state.guess is None else state.guess
        if not item.lower <= default <= item.upper:
            finite = [bound for bound in (item.lower, item.upper) if np.isfinite(bound)]
            default = float(np.mean(finite))
        x0[i] = default if np.isnan(item.guess) else item.guess
    return x0


def _anchors(problem: Problem, k: int, settings: Settings, x0: Floats, times: Floats) -> Floats:
    """At `times`, the states that some output gives directly, joined by straight lines; NaN for the rest."""
    run, system = problem.runs[k], problem.system
    anchors = np.full((len(times), system.n), np.nan)
    points = run.observation.points.copy()
    points[:, : system.n] = x0
    outputs, H = system.output.slopes(points, settings.theta)
    for j, i in system.direct_outputs:
        own = (run.observation.output == j) & (first_weights(run) == 1)
        implied = x0[i] + (run.observation.y[own] - outputs[own, j]) / H[own, j, i]
        when = run.timeline.times[run.observation.node[own]][np.isfinite(implied)]
        implied = implied[np.isfinite(implied)]
        if len(when) and np.isnan(anchors[0, i]):
            if not problem.runs[k].initial.flat[i]:
                implied, when = (np.append(x0[i], implied[when > times[0]]), np.append(times[0], when[when > times[0]]))
            state = system.parts.states[i]
            margin = 1e-3 * np.ptp(implied)
            anchors[:, i] = np.interp(times, when, implied).clip(state.lower + margin, state.upper - margin)
    return anchors


def _first_path(problem: Problem, k: int, run: Run, settings: Settings) -> tuple[Mesh, Floats, Floats]:
    """Measured states follow the data, and the others follow their equations, driven by those."""
    times, x0 = run.timeline.breaks, _initial_state(problem, k, settings)
    anchors = _anchors(problem, k, settings, x0, times)
    direct = ~np.isnan(anchors[0])
    states = np.where(direct, anchors, x0)
    if direct.all() and (settings.Q.diagonal().all() or problem.system.is_linear):
        mesh = Mesh(run, times)
        return mesh, mesh.straight(states), direct
    size = np.abs(states).max(axis=0)
    return *path_through(run, settings.theta, states[0], anchors, np.where(size > 0, size, size.max() or 1.0)), direct


def _check_setup(problem: Problem, settings: Settings) -> None:
    system = problem.system
    for kind, names, found in (
        ("intensity", system.state_names, settings.Q.diagonal()),
        ("variance", system.output_names, settings.R.diagonal()),
        ("initial value", system.state_names, settings.mean + 0 * settings.variance),
    ):
        for name, value in zip(names, found):
            if not np.isfinite(value) or (value < 0 and kind != "initial value"):
                raise ModelError(
                    f"At the guesses, the {kind} of {name!r} is {value:g}, which is not possible. "
                    "Change the guesses, and bound the parameters that it is tied to."
                )


def _check_finite(splines: Iterate) -> None:
    system = splines.problem.system
    for k, (mesh, path) in enumerate(zip(splines.meshes, splines.paths)):
        defects, errors, _ = residuals(splines, k)
        for interval, stage, i in np.argwhere(~np.isfinite(defects))[:1]:
            point = mesh.stage_points(path)[interval * mesh.d + stage]
            raise _not_finite(splines, k, f"equation of {system.state_names[i]!r}", point)
        for i in np.flatnonzero(~np.isfinite(errors))[:1]:
            point = mesh.measured_points(knot_states(path))[i]
            raise _not_finite(splines, k, f"output {system.output_names[mesh.run.observation.output[i]]!r}", point)


def _not_finite(splines: Iterate, k: int, what: str, point: Floats) -> ModelError:
    system = splines.problem.system
    names = [*system.state_names, *system.input_names, *(item.name for item in system.parts.parameters)]
    where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(names, [*point[:-1], *splines.settings[k].theta]))
    sentence = (
        f"The {what} is not finite at the start of the fit, near time {point[-1]:.6g}, where {where}. Look "
        "for a division by zero or a root or logarithm of a negative number. Change the guesses (states "
        "take guess= and lower=), or guard the term with amle.fmax."
    )
    return ModelError(splines.problem.label(sentence, k))
