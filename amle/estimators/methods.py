"""The table of methods, and what is done around any of them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from amle.data import read
from amle.errors import ModelError, suggest
from amle.estimators.solution import Controls, Solution
from amle.problem.problem import Problem
from amle.problem.substeps import resolved
from amle.splines.mesh import knot_states
from amle.splines.start import begin
from amle.symbolic.system import System

# Each module has `estimate(problem, controls, *, options...) -> Solution`.
MODULES = {
    "auto": "auto",
    "amle": "amle",
    "laplace": "laplace",
    "ekf": "ekf",
    "extended-em": "extended_em",
    "particle-em": "particle_em",
    "rbf-em": "rbf_em",
}
PARTICLE_METHODS = ("particle-em", "rbf-em")


def estimator(method: str) -> Callable[..., Solution]:
    if not isinstance(method, str) or method not in MODULES:
        raise ModelError(f"There is no method {method!r}. {suggest(method, MODULES)}")
    return import_module(f"amle.estimators.{MODULES[method]}").estimate


def options_of(method: str) -> list[str]:
    parameters = inspect.signature(estimator(method)).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_options(method: str, options: Mapping[str, Any]) -> None:
    known = options_of(method)
    for name in options:
        if name not in known:
            reading = name in inspect.signature(read).parameters
            hint = "It is an option of amle.read; pass what that returns." if reading else suggest(name, known)
            raise ModelError(f"Method {method!r} has no option {name!r}. {hint}")


@np.errstate(all="ignore")  # failures are found by their NaNs, and reported in words
def estimate(problem: Problem, method: str, controls: Controls, options: Mapping[str, Any]) -> Solution:
    """One fit from one start. A discretised model gets as many Runge-Kutta steps as its path needs."""
    check_options(method, options)
    problem.require_measurements()
    if problem.system.parts.substeps is not None:
        problem = _resolved_at_the_guesses(problem)
    while True:
        solution = estimator(method)(problem, controls, **options)
        if problem.system.parts.substeps is None or not solution.converged:
            break
        finer = resolved(
            problem,
            solution.values[: len(problem.names)],
            dict(enumerate(path.mean for path in solution.states)),
        )
        if finer is problem:
            break
        problem = finer
    kept, solution.seed = options_of(solution.method), controls.seed
    solution.options = {**{k: _plain(v) for k, v in options.items() if k in kept}, **solution.options}
    solution.warnings += [note for run in problem.runs for note in run.notes] + _vague(solution)
    return solution


def _resolved_at_the_guesses(problem: Problem) -> Problem:
    """The first path comes from the equations themselves, since too long a step may not even be finite."""
    system = System(replace(problem.system.parts, dt=None, substeps=None))
    first = begin(problem.with_system(system)).splines
    states = []
    for run, mesh, path in zip(problem.runs, first.meshes, first.paths):
        states.append(np.stack([np.interp(run.timeline.times, mesh.knots, x) for x in knot_states(path).T], axis=1))
    return resolved(problem, first.values, dict(enumerate(states)))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist() if np.ndim(value) or isinstance(value, np.generic) else value


def _vague(solution: Solution) -> list[str]:
    """Parameters that the data hardly constrain, though the information is not quite singular."""
    stderr, found = np.sqrt(solution.covariance.diagonal()), []
    for item, value, error in zip(solution.quantities, solution.estimates, stderr):
        if item.kind == "parameter" and item.guess != 0 and error > max(abs(value), abs(item.guess)):
            found.append(item.name)
    sentence = (
        f"The data say little about {', '.join(found)}: the standard error is larger than the estimate, so a "
        "Wald interval is only a rough guide. See estimability(), and intervals(kind='profile')."
    )
    return [sentence] if found else []
