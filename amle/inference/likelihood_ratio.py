"""Comparing a model with a special case of it."""

from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from amle.errors import AmleError
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution
from amle.inference.profiles import Profiler
from amle.inference.resuming import likelihood_of, require_convergence
from amle.inference.tables import degrees_of_freedom

RISK = 0.05
SLACK = 0.02  # of log-likelihood, by which the larger model may fall short through numerical error


@np.errstate(all="ignore")
def likelihood_ratio(first: Any, second: Any) -> pd.Series:
    """Test the smaller of two nested fits of the same data against the larger, and compare their AICs.

    Where the smaller holds b quantities on bounds of the larger, such as an intensity at zero, the statistic
    follows a binomial mixture of chi-squared laws. That is exact for b = 1, and approximate beyond.
    """
    if not all(isinstance(getattr(fit, "_solution", None), Solution) for fit in (first, second)):
        raise AmleError("likelihood_ratio() takes two results of amle.fit.")
    small, large = sorted((first._solution, second._solution), key=degrees_of_freedom)
    _check_comparable(small, large)
    logliks = [_maximum(solution) for solution in (small, large)]
    if logliks[1] < logliks[0] - SLACK:
        raise AmleError(
            "The larger model fits worse than the smaller, so they are not nested, or it is at a local "
            "optimum. Fit it again with guess= from the smaller one, or with starts=."
        )
    statistic, edges = 2 * max(logliks[1] - logliks[0], 0.0), _on_edges(small, large)
    freedom = degrees_of_freedom(large) - degrees_of_freedom(small)
    b = min(len(edges), freedom)
    tails = [chdtrc(freedom - k, statistic) if k < freedom else float(statistic < 1e-5) for k in range(b + 1)]
    p = float(sum(comb(b, k) * tail for k, tail in enumerate(tails)) / 2**b)
    aic = [2 * degrees_of_freedom(x) - 2 * loglik for x, loglik in zip((small, large), logliks)]
    verdict = "The data need the larger model" if p < RISK else "The smaller model is enough for these data"
    rows = {"statistic": statistic, "df": freedom, "p_value": p, "on_boundary": ", ".join(edges)}
    return pd.Series(rows | {"aic_smaller": aic[0], "aic_larger": aic[1], "verdict": f"{verdict} (p = {p:.2g})."})


def _maximum(solution: Solution) -> float:
    """The estimates of `amle` do not maximise the likelihood that it reports."""
    if solution.method != "amle":
        return solution.loglik
    profiler = Profiler(solution)
    return profiler.likelihood.loglik(profiler.best)


def _measurements(solution: Solution) -> list[bytes]:
    return sorted(np.sort(run.observation.y).tobytes() + run.timeline.times[run.observation.node].tobytes() for run in solution.problem.runs)


def _check_comparable(small: Solution, large: Solution) -> None:
    for solution in (small, large):
        require_convergence(solution, "likelihood ratio")
    flat = [degrees_of_freedom(x) - len(x.problem.free) for x in (small, large)]
    kinds = [(type(likelihood_of(x)), x.options.get("initial", "flat")) for x in (small, large)]
    obstacles = {
        "they are of different data": _measurements(small) != _measurements(large),
        "a particle likelihood is too noisy for it": {small.method, large.method} & set(PARTICLE_METHODS),
        "their methods approximate the likelihood differently. Fit both by one": kinds[0] != kinds[1],
        "they have different numbers of unknown initial states, and a flat prior has no natural height. Give "
        "the extra states an initial value, or a parameter as one": flat[0] != flat[1],
        "they have equally many unknowns, so neither is nested in the other. Compare their aic": (
            degrees_of_freedom(small) == degrees_of_freedom(large)
        ),
    }
    for reason in (reason for reason, holds in obstacles.items() if holds):
        raise AmleError(f"These fits cannot be compared by a likelihood ratio: {reason}.")


def _on_edges(small: Solution, large: Solution) -> list[str]:
    """The larger model's extra unknowns that the smaller one holds on a bound, or leaves out at a bound of 0."""
    system, settings = small.problem.system, small.problem.settings(small.values, 0)
    held = dict(zip(small.problem.names, small.values))
    held |= {f"Q[{name}]": x for name, x in zip(system.state_names, settings.Q.diagonal())}
    held |= {f"R[{name}]": x for name, x in zip(system.output_names, settings.R.diagonal())}
    extra = [x for x in large.quantities if x.kind != "x0" and x.name not in small.names]
    return [x.name for x in extra if held.get(x.name, 0.0) in (x.lower, x.upper)]
