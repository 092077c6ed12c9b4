"""Getting back from a Solution, perhaps a loaded one, to something that can be computed with."""

from collections.abc import Sequence

import numpy as np

import amle
from amle.arrays import Floats
from amle.data import Table
from amle.errors import AmleError, DataError, ModelError
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace, Likelihood
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution
from amle.inference.sampling import root_of
from amle.problem.problem import Problem
from amle.splines.integration import path_through
from amle.splines.start import begin, settle
from amle.splines.iterate import Iterate, scale_of
from amle.symbolic.quantities import number


def check_level(level: float) -> float:
    if not 0 < number(level, "The level") < 1:
        raise ModelError(f"The level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return float(level)


def require_convergence(solution: Solution, wanted: str) -> None:
    if not solution.converged:
        raise AmleError(f"The fit did not converge, so it can give no {wanted}. Its warnings say what to try.")


def likelihood_of(solution: Solution) -> Likelihood:
    if solution.method in ("ekf", "extended-em"):
        return ExtendedKalman(solution.options.get("initial", "flat") == "flat")
    return Laplace(amle.solvers.load("gauss-newton") if solution.problem.has_state_bounds else None)


def state_scale(solution: Solution) -> Floats:
    means = [np.stack([path.mean[:-1], path.mean[1:]], axis=1) for path in solution.states]
    return scale_of(means, np.ones(solution.problem.system.n))


def point_of(solution: Solution, wanted: str) -> Iterate:
    """The solved inner problem at the estimates. It is kept in the solution once it has been found."""
    require_convergence(solution, wanted)
    if solution.point is None:
        likelihood, found = likelihood_of(solution), []
        for start in (path_of, _from_data):
            point = likelihood.solve(start(solution))
            point = point if point.failure else likelihood.adapt(point)
            if not point.failure:
                found.append((abs(likelihood.loglik(point) - solution.loglik), point))
                if found[-1][0] < 0.05 or solution.method in PARTICLE_METHODS:
                    break
        if not found:
            raise AmleError(f"The fitted path could not be found again, so there are no {wanted}. Fit afresh.")
        solution.point = min(found, key=lambda pair: pair[0])[1]
    return solution.point


def path_of(solution: Solution) -> Iterate:
    """A path through the fitted states, from which a likelihood can solve."""
    problem, scale = solution.problem, state_scale(solution)
    meshes, paths = [], []
    for k, (run, stored) in enumerate(zip(problem.runs, solution.states)):
        anchors = np.stack([np.interp(run.timeline.breaks, stored.times, x) for x in stored.mean.T], axis=1)
        mesh, path = path_through(run, problem.settings(solution.values, k).theta, anchors[0], anchors, scale)
        meshes.append(mesh)
        paths.append(path)
    return Iterate(problem, solution.values, meshes, paths, solution.weights, scale)


def _from_data(solution: Solution) -> Iterate:
    beginning = begin(at_estimates(solution))
    return settle(beginning, solution.problem.free[:0]).changed(problem=solution.problem, weights=solution.weights)


def at_estimates(solution: Solution) -> Problem:
    """The problem with its estimates as its guesses."""
    pairs = zip(solution.quantities, solution.estimates)
    return solution.problem.changed(guess={x.name: np.clip(value, x.lower, x.upper) for x, value in pairs})


def value_root(solution: Solution) -> Floats:
    """A factor (values, r) of the covariance of the free values, with zeros where there is none."""
    free = solution.problem.free
    root = np.zeros((len(solution.values), len(free)))
    root[free] = root_of(np.nan_to_num(solution.covariance[: len(free), : len(free)]))
    return root


def rebound(solution: Solution, tables: Sequence[Table]) -> tuple[Problem, Floats]:
    """The model bound to other data, and the matrix that takes the fit's values to that problem's."""
    fitted = solution.problem
    held = {x.name: x.guess for x in fitted.quantities if x.fixed and x.run is None and x.kind != "shape"}
    problem = Problem(fitted.system, tables, fix=held)
    problem = problem.correlated() if any(x.is_covariance for x in fitted.quantities) else problem
    transfer = np.zeros((len(problem.names), len(fitted.names)))
    for i, item in enumerate(problem.quantities):
        same = [k for k, x in enumerate(fitted.quantities) if (x.kind, x.place) == (item.kind, item.place)]
        if len(same) > 1:
            name = problem.run_names[item.run or 0]
            if name not in fitted.run_names:
                raise DataError(
                    f"{fitted.system.parts.parameters[item.place[0]].name} differs between experiments, and "
                    f"{name!r} was not fitted. Name the data as one of: {', '.join(fitted.run_names)}."
                )
            same = [same[fitted.run_names.index(name)]]
        transfer[i, same[0]] = 1.0
    return problem, transfer
