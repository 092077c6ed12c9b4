"""The parametric bootstrap: data are drawn from the fitted model, and fitted by the same method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from amle.arrays import Floats
from amle.errors import AmleError
from amle.estimators import methods
from amle.estimators.solution import Controls, Solution
from amle.inference.resuming import at_estimates, require_convergence
from amle.inference.sampling import draw
from amle.parallel import run_all
from amle.problem.problem import Problem
from amle.progress import meter


@dataclass
class _Replicate:
    problem: Problem  # with the estimates as its guesses
    method: str
    options: dict[str, Any]
    starts: list[Floats]
    names: list[str]
    seed: int

    def __call__(self, number: int) -> Floats | None:
        """The estimates from one sample, or None if the simulation or the fit fails."""
        problem, seed = self.problem, np.random.SeedSequence([self.seed, number])
        try:
            samples = draw(problem, problem.guess, self.starts, seed)
            problem = problem.with_tables([sample.table for sample in samples])
            solution = methods.estimate(problem.uncorrelated(), self.method, Controls(seed=number), self.options)
        except AmleError:
            return None
        found = dict(zip(solution.names, solution.estimates))
        return np.array([found[name] for name in self.names]) if solution.converged else None


def replicates(solution: Solution, runs: int, seed: int, jobs: int, progress: bool | None) -> Floats:
    """The estimates (successes, names) of the runs that converged, in the order of their numbers."""
    require_convergence(solution, "bootstrap")
    if solution.method == "rbf-em":
        raise AmleError("A learned function has no parameters to bootstrap. Judge it by predict() on new data.")
    problem, options = at_estimates(solution), dict(solution.options)
    options.pop("seed", None)
    if solution.method in ("amle", "laplace"):
        options["solver"] = "gauss-newton"  # the same answers, sooner
    starts = [np.where(problem.runs[run].initial.flat, path.mean[0], np.nan) for run, path in enumerate(solution.states)]
    task, found = _Replicate(problem, solution.method, options, starts, solution.names, seed), {}
    with meter(progress, "Bootstrap", runs) as advance:
        for number, estimates in run_all(task, range(runs), jobs):
            found[number] = estimates
            advance("")
    return np.array([found[k] for k in range(runs) if found[k] is not None]).reshape(-1, len(solution.names))


def corrected_percentiles(sample: Floats, estimate: float, level: float) -> Floats:
    """Efron's bias-corrected interval. Plain percentiles would count an estimator's bias twice."""
    below = (np.sum(sample < estimate) + 0.5 * np.sum(sample == estimate) + 0.5) / (len(sample) + 1)
    return np.quantile(sample, ndtr(2 * ndtri(below) + ndtri([(1 - level) / 2, (1 + level) / 2])))
