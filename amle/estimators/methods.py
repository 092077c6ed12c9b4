"""What is done around any method: checks before it runs, and the finishing of its solution."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from amle.data import read
from amle.errors import ModelError, suggest
from amle.estimators.abilities import AVERAGING, check_features, imported, method_named
from amle.estimators.solution import Controls, Solution
from amle.findings import Caution, Finding, finding
from amle.problem.problem import Problem
from amle.problem.substeps import resolved
from amle.splines.mesh import knot_states
from amle.splines.start import begin
from amle.symbolic.system import System

# Standard errors beyond a bound at which the likelihood must peak, for the bound to be in conflict with the data.
PRESSED = 2.5


def estimator(method: str) -> Callable[..., Solution]:
    return imported(method_named(method).estimator)


def attach_engine(solution: Solution) -> None:
    engine = method_named(solution.method).engine
    if engine is None:
        raise ModelError(f"{solution.method!r} only chooses a method, so no fit is by it.")
    solution.engine_class = imported(engine)


def options_of(method: str) -> list[str]:
    parameters = inspect.signature(estimator(method)).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_options(method: str, options: Mapping[str, Any]) -> None:
    known = options_of(method)
    for name in options:
        if name not in known:
            is_for_reading = name in inspect.signature(read).parameters
            hint = "It is an option of amle.read; pass what that returns." if is_for_reading else suggest(name, known)
            raise ModelError(f"Method {method!r} has no option {name!r}. {hint}")


@np.errstate(all="ignore")  # failures are found by their NaNs, and reported in words
def estimate(problem: Problem, method: str, controls: Controls, options: Mapping[str, Any]) -> Solution:
    """One fit from one start."""
    check_options(method, options)
    problem.require_measurements()
    problem.require_possible_times()
    check_features(method, problem)
    if len(problem.system.effects):
        imported("gaussian.batches.require_estimable_effects")(problem)

    def fit(problem: Problem) -> Solution:
        return estimator(method)(problem, controls, **options)

    is_discretised = problem.system.parts.substeps is not None
    solution = _with_enough_substeps(problem, fit) if is_discretised else fit(problem)
    attach_engine(solution)
    _record_how_to_repeat(solution, controls, options)
    for run in problem.runs:
        solution.findings += run.findings
    if solution.converged:
        solution.findings += solution.problem.root_findings(solution.values, [path.mean for path in solution.states])
    solution.findings = [found for found in solution.findings if not _is_allowed_for(solution, found)]
    solution.findings += _poorly_determined(solution)
    return solution


def _with_enough_substeps(problem: Problem, fit: Callable[[Problem], Solution]) -> Solution:
    """Fit a discretised model again until its Runge-Kutta steps are accurate along the fitted path."""
    problem = _resolved_at_the_guesses(problem)
    while True:
        solution = fit(problem)
        if not solution.converged:
            return solution
        values = solution.values[: len(problem.names)]  # without any covariances that the method added
        finer = resolved(problem, values, {run: path.mean for run, path in enumerate(solution.states)})
        if finer is problem:
            return solution
        problem = finer


def _resolved_at_the_guesses(problem: Problem) -> Problem:
    """The first path comes from the equations themselves, since too long a step may not even be finite."""
    continuous = System(replace(problem.system.parts, dt=None, substeps=None))
    first = begin(problem.with_system(continuous)).point
    states = []
    for run, mesh, path in zip(problem.runs, first.meshes, first.paths):
        columns = [np.interp(run.timeline.times, mesh.knots, state) for state in knot_states(path).T]
        states.append(np.stack(columns, axis=1))
    return resolved(problem, first.values, dict(enumerate(states)))


def _record_how_to_repeat(solution: Solution, controls: Controls, options: Mapping[str, Any]) -> None:
    """After `auto`, only the options of the method that it chose are kept."""
    known = options_of(solution.method)
    given = {name: _plain(value) for name, value in options.items() if name in known}
    solution.options = given | solution.options
    solution.seed = controls.seed


def _plain(value: Any) -> Any:
    """With Python's numbers and lists in place of NumPy's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if np.ndim(value) or isinstance(value, np.generic):
        return np.asarray(value).tolist()
    return value


def _is_allowed_for(solution: Solution, found: Finding) -> bool:
    """Whether this only says that a value is on its bound, which the intervals allow for, and note."""
    if found.code not in (Caution.AT_ZERO, Caution.ON_BOUND) or not solution.can_give(AVERAGING):
        return False
    [name] = found.names
    if found.code == Caution.AT_ZERO or solution.quantities[solution.place_of(name)].kind == "shape":
        return True
    slope, curvature = solution.edges[name]
    return bool(slope < PRESSED * np.sqrt(curvature))


def _poorly_determined(solution: Solution) -> list[Finding]:
    """Parameters that the data hardly constrain, though the information is not quite singular.

    A value that is merely near zero also has an error larger than itself. But its likelihood is still a parabola, so
    that error is right, and it is not named.
    """
    free = solution.problem.free
    names = []
    for k, item in enumerate(solution.quantities[: len(free)]):
        value = solution.estimates[k]
        error = solution.stderr[k]
        if item.kind == "parameter" and error > abs(value):
            # One standard error away from zero, with the other values following.
            direction = np.zeros(len(solution.values))
            direction[free] = np.nan_to_num(solution.covariance[k, : len(free)]) / np.copysign(error, value)
            if not solution.engine.is_parabolic_along(direction):
                names.append(item.name)
    return [finding(Caution.POORLY_DETERMINED, names)] if names else []
