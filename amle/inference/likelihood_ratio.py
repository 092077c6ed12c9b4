"""Comparing a model with a special case of it."""

from math import comb
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from amle.errors import AmleError
from amle.estimators import abilities
from amle.estimators.solution import Solution
from amle.inference.tables import degrees_of_freedom, flat_initial_states

RISK = 0.05
SLACK = 0.02  # of log-likelihood, by which the larger model may fall short through numerical error
NO_GAIN = 1e-5  # a statistic below this is zero but for the optimiser's tolerance


class Fitted(Protocol):
    """An `amle.Fit`, which stands in a layer above this one."""

    _solution: Solution


def likelihood_ratio(first: Fitted, second: Fitted) -> pd.Series:
    """Test the smaller of two nested fits of the same data against the larger, and compare their AICs.

    Where the smaller holds b quantities on bounds of the larger, such as an intensity at zero, the statistic
    follows a binomial mixture of chi-squared laws. That is exact for b = 1, and approximate beyond.

    Parameters
    ----------
    first, second : Fit
        In either order. One model must be a special case of the other, as when it holds a value by ``fix=``.

    Returns
    -------
    pandas.Series
        ``statistic`` (twice the gain in log-likelihood), ``df``, ``p_value``, ``on_boundary`` (the names that the
        smaller model holds on a bound), ``aic_smaller``, ``aic_larger``, and a ``verdict`` at the 5% level.

    Raises
    ------
    AmleError
        If a fit did not converge or is by a particle method; if the two differ in their data, their approximation
        or their number of unknown initial states; or if they are plainly not nested.

    Examples
    --------
    >>> full = amle.fit(model, data, "laplace")
    >>> simpler = amle.fit(model, data, "laplace", fix={"Q[CA]": 0})
    >>> amle.likelihood_ratio(simpler, full)["p_value"]
    """
    if not all(isinstance(getattr(fit, "_solution", None), Solution) for fit in (first, second)):
        raise AmleError("likelihood_ratio() takes two results of amle.fit.")
    small, large = sorted((first._solution, second._solution), key=degrees_of_freedom)
    small.require_convergence("likelihood ratio")
    large.require_convergence("likelihood ratio")
    if obstacle := _obstacle(small, large):
        raise AmleError(f"These fits cannot be compared by a likelihood ratio: {obstacle}.")
    return _test(small, large)


@np.errstate(all="ignore")
def _test(small: Solution, large: Solution) -> pd.Series:
    small_loglik = small.engine.highest_loglik()
    large_loglik = large.engine.highest_loglik()
    if large_loglik < small_loglik - SLACK:
        raise AmleError(
            "The larger model fits worse than the smaller, so they are not nested, or it is at a local "
            "optimum. Fit it again with guess= from the smaller one, or with starts=."
        )
    statistic = 2 * max(large_loglik - small_loglik, 0.0)
    freedom = degrees_of_freedom(large) - degrees_of_freedom(small)
    on_boundary = _on_boundary(small, large)
    p = _p_value(statistic, freedom, min(len(on_boundary), freedom))
    verdict = "The data need the larger model" if p < RISK else "The smaller model is enough for these data"
    return pd.Series(
        {
            "statistic": statistic,
            "df": freedom,
            "p_value": p,
            "on_boundary": ", ".join(on_boundary),
            "aic_smaller": 2 * degrees_of_freedom(small) - 2 * small_loglik,
            "aic_larger": 2 * degrees_of_freedom(large) - 2 * large_loglik,
            "verdict": f"{verdict} (p = {p:.2g}).",
        }
    )


def _p_value(statistic: float, freedom: int, bounded: int) -> float:
    """Each of the `bounded` quantities stays on its bound half the time, and then adds no degree of freedom."""
    total = 0.0
    for staying in range(bounded + 1):
        left = freedom - staying
        tail = chdtrc(left, statistic) if left else float(statistic < NO_GAIN)
        total += comb(bounded, staying) * tail
    return float(total / 2**bounded)


def _obstacle(small: Solution, large: Solution) -> str | None:
    if _measurements(small) != _measurements(large):
        return "they are of different data"
    if not (small.can_give(abilities.LIKELIHOOD_RATIOS) and large.can_give(abilities.LIKELIHOOD_RATIOS)):
        return "a particle likelihood is too noisy for it"
    if small.engine.approximation != large.engine.approximation:
        return "their methods approximate the likelihood differently. Fit both by one"
    if flat_initial_states(small) != flat_initial_states(large):
        return (
            "they have different numbers of unknown initial states, and a flat prior has no natural height. Give "
            "the extra states an initial value, or a parameter as one"
        )
    if degrees_of_freedom(small) == degrees_of_freedom(large):
        return "they have equally many unknowns, so neither is nested in the other. Compare their aic"
    return None


def _measurements(solution: Solution) -> list[bytes]:
    """The measured values and their times, whatever the order of the experiments or of the outputs."""
    observations = [run.observation for run in solution.problem.runs]
    return sorted(np.sort(x.y).tobytes() + x.times.tobytes() + np.sort(x.side).tobytes() for x in observations)


def _on_boundary(small: Solution, large: Solution) -> list[str]:
    """The larger model's extra unknowns that the smaller one holds on a bound, or leaves out at a bound of 0."""
    system = small.problem.system
    settings = small.problem.settings(small.values, 0)
    held = dict(zip(small.problem.names, small.values))
    held |= {f"Q[{name}]": value for name, value in zip(system.state_names, settings.Q.diagonal())}
    held |= {f"R[{name}]": value for name, value in zip(system.output_names, settings.R.diagonal())}
    extra = [item for item in large.quantities if item.kind != "x0" and item.name not in small.names]
    return [item.name for item in extra if held.get(item.name, 0.0) in (item.lower, item.upper)]
