"""The parametric bootstrap: data are drawn from the fitted model, and fitted by the same method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from amle.arrays import Floats
from amle.errors import AmleError
from amle.estimators import abilities, methods
from amle.estimators.emitting import emit
from amle.estimators.solution import Controls, Solution
from amle.findings import Caution, finding
from amle.inference.wald import Interval
from amle.parallel import run_all
from amle.problem.problem import Problem
from amle.progress import meter
from amle.sampling import draw
from amle.symbolic.quantities import count

FEWEST_RUNS = 20
MOST_RUNS = 1_000_000


class Replicates(NamedTuple):
    estimates: dict[str, Floats]  # from the runs that converged, in the order of their numbers
    runs: int
    failed: int

    @property
    def failures(self) -> str:
        return f"{self.failed} of {self.runs} runs failed" if self.failed else ""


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
        try:
            samples = draw(self.problem, self.problem.guess, self.starts, np.random.SeedSequence([self.seed, number]))
            # A method that estimates covariances adds them to the problem itself.
            problem = self.problem.with_tables([sample.table for sample in samples]).uncorrelated()
            problem = problem.with_prior_means(self._prior_means(number))
            solution = methods.estimate(problem, self.method, Controls(seed=number), self.options)
        except AmleError:
            return None
        if not solution.converged:
            return None
        return solution.estimates[[solution.names.index(name) for name in self.names]]

    def _prior_means(self, number: int) -> dict[str, float]:
        """A prior is a measurement of its value, so it too is drawn afresh. Kept as it is, it would count as exact."""
        rng = np.random.default_rng([self.seed, number, 1])
        free = [item for item in self.problem.quantities if not item.fixed]
        return {item.name: rng.normal(item.guess, item.prior.sd) for item in free if item.prior}


def replicate(solution: Solution, runs: Any, seed: Any, jobs: int, progress: bool | None) -> Replicates:
    runs = count(runs, "runs", FEWEST_RUNS, MOST_RUNS)
    seed = count(seed, "seed", 0)
    solution.require_convergence("bootstrap")
    if not solution.can_give(abilities.BOOTSTRAP):
        raise AmleError("A learned function has no parameters to bootstrap. Judge it by predict() on new data.")
    problem = solution.problem_at_estimates()
    # A flat prior cannot be drawn from, so such a state starts where it was fitted.
    starts = [np.where(run.initial.flat, path.mean[0], np.nan) for run, path in zip(problem.runs, solution.states)]
    task = _Replicate(problem, solution.method, solution.engine.refit_options(), starts, solution.names, seed)
    found = {}
    with meter(progress, "Bootstrap", runs) as advance:
        for number, estimates in run_all(task, range(runs), jobs):
            found[number] = estimates
            advance("")
    converged = [found[number] for number in range(runs) if found[number] is not None]
    by_name = dict(zip(solution.names, np.array(converged).T))
    return Replicates(by_name, runs, runs - len(converged))


def bootstrap_intervals(rows: list[Interval], kind: str, replicates: Replicates, level: float) -> list[Interval]:
    """`rows` are of that `kind`. They stand where the replicates cannot speak."""
    if replicates.failed > replicates.runs / 2:
        raise AmleError(
            f"In the bootstrap, {replicates.failures}, which is too many for intervals. Use kind='profile'."
        )
    runs_in_one_tail = replicates.runs * (1 - level) / 2
    if replicates.failed > runs_in_one_tail:
        emit([finding(Caution.BOOTSTRAP_FAILURES, failed=replicates.failed, runs=replicates.runs)])
    return [_from_percentiles(row, kind, replicates, level) for row in rows]


def _from_percentiles(row: Interval, kind: str, replicates: Replicates, level: float) -> Interval:
    # Refits would leave an unidentifiable value where it started, which looks precise; and from a bound,
    # or for an initial state that is itself drawn at random, their spread is not the uncertainty.
    is_drawn = row.item.kind == "x0" and row.item.prior is not None
    if row.lack or is_drawn:
        return row.kept_as(kind) if np.isfinite(row.upper) else row
    sample = replicates.estimates[row.item.name]
    lower, upper = corrected_percentiles(sample, row.estimate, level)
    return row._replace(stderr=sample.std(ddof=1), lower=lower, upper=upper, remarks=(replicates.failures,))


def corrected_percentiles(sample: Floats, estimate: float, level: float) -> Floats:
    """Efron's bias-corrected interval. Plain percentiles would count an estimator's bias twice."""
    below = (np.sum(sample < estimate) + 0.5 * np.sum(sample == estimate) + 0.5) / (len(sample) + 1)
    return np.quantile(sample, ndtr(2 * ndtri(below) + ndtri([(1 - level) / 2, (1 + level) / 2])))
