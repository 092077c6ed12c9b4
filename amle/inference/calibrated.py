"""Calibrated intervals, which allow for the variances having been estimated."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from amle import watch
from amle.arrays import Floats
from amle.errors import AmleError
from amle.estimators import abilities
from amle.estimators.calibration import SCORES, Calibration
from amle.estimators.solution import Solution
from amle.inference.levels import half_width, profile_depth
from amle.inference.wald import Interval, one_sided, two_sided

# A parameter within this many standard errors of a bound, such as zero, is poorly known. If it acts through its
# logarithm, as most positive ones do, a symmetric interval would cover less than 93% of the time.
NEAR_A_BOUND = 3.0
# Nominal seconds (see `watch.effort`) after which a table gives up its profiles, so that a summary stays quick.
PROFILE_EFFORT = 8.0


def calibration_of(solution: Solution) -> Calibration:
    """It is worked out on first use, since most refits, as in a bootstrap, never need it."""
    if solution.calibration is None:
        from amle.inference.averaging import calibrate

        solution.calibration = calibrate(solution)
    return solution.calibration


def allowance(solution: Solution, kind: str | None = None) -> Calibration:
    """What goes with this `kind` of interval, or with the fit's default: its calibration, or none for "wald"."""
    if (kind or solution.default_kind) == "wald":
        return Calibration.plain(solution.covariance, solution.values, solution.problem.system.m)
    return calibration_of(solution)


def covariance(solution: Solution, kind: str | None = None) -> Floats:
    """As it is shown: NaN wherever the fit gives no standard error."""
    return np.where(np.isnan(solution.covariance), np.nan, allowance(solution, kind).covariance)


def stderr(solution: Solution, kind: str | None = None) -> Floats:
    return np.sqrt(np.maximum(covariance(solution, kind).diagonal(), 0))


def calibrated_intervals(solution: Solution, wald: list[Interval], level: float) -> list[Interval]:
    """Those of the linearised model."""
    calibration = calibration_of(solution)
    errors = stderr(solution, "calibrated")
    rows = []
    for row in wald:
        name = row.item.name
        k = solution.place_of(name)
        bare = row._replace(stderr=errors[k], remarks=())
        if name in calibration.quantiles:
            rows.append(_of_a_variance(bare, calibration.quantiles[name], level))
        elif name in solution.edges:
            rows.append(_from_a_bound(row, solution, calibration, level))
        elif row.item.kind == "x0" and row.estimate in (row.item.lower, row.item.upper) and solution.converged:
            rows.append(_start_on_a_bound(bare, solution, calibration.freedom[k], level))
        else:
            rows.append(two_sided(bare, level, calibration.freedom[k], calibration.offset[k]))
    if not calibration.is_averaged and solution.can_give(abilities.AVERAGING):
        return [row._replace(remarks=(*row.remarks, "variances not averaged over")) for row in rows]
    return rows


def _from_a_bound(row: Interval, solution: Solution, calibration: Calibration, level: float) -> Interval:
    """Wald's one-sided interval, with the likelihood flattened by as much as a profile's would be."""
    k = solution.place_of(row.item.name)
    freedom = calibration.freedom[k]
    depth = profile_depth(max(stdtrit(freedom, level), 0.0), freedom, calibration.stretch[k])
    return one_sided(row, *solution.edges[row.item.name], float(ndtr(depth)))


def _start_on_a_bound(row: Interval, solution: Solution, freedom: float, level: float) -> Interval:
    """The smoother knows no bounds, so its sd says how far inside this one the state could have started."""
    sd = solution.states[row.item.run or 0].sd[0, row.item.place[0]]
    return one_sided(row, 0.0, sd**-2, float(ndtr(stdtrit(freedom, level))))


def _of_a_variance(row: Interval, quantiles: Floats, level: float) -> Interval:
    """Equal tails of the variance's own law, unless the data cannot tell it from its bound."""
    item = row.item

    def quantile(chance: float) -> float:
        return float(np.interp(ndtri(chance), SCORES, quantiles))

    if row.estimate <= item.lower:
        return row._replace(lower=item.lower, upper=quantile(level), remarks=("one-sided",))
    if row.estimate >= item.upper:
        return row._replace(lower=quantile(1 - level), upper=item.upper, remarks=("one-sided",))
    tail = (1 - level) / 2
    lower = min(quantile(tail), row.estimate)
    row = row._replace(lower=lower, upper=max(quantile(1 - tail), row.estimate))
    # The prior is flat in the sd, so densities in the sd compare as likelihoods do.
    power = 0.5 if item.is_variance else 1.0
    at_tail, at_quartile, at_median = (np.array([quantile(x) for x in (tail, 0.25, 0.5)]) - item.lower) ** power
    ratio = (tail / at_tail) / (0.25 / (at_median - at_quartile))
    if ratio > np.exp(-(half_width(level) ** 2) / 2):
        return row._replace(lower=item.lower, remarks=("may be zero",) if item.lower == 0 else ())
    return row


def with_profiles_near_bounds(solution: Solution, rows: list[Interval], level: float) -> list[Interval]:
    """`rows`, in which those of poorly known parameters follow the likelihood."""
    calibration = calibration_of(solution)
    if not solution.can_give(abilities.PROFILES):
        return rows
    deadline = watch.effort() + PROFILE_EFFORT
    found = []
    for row in rows:
        key = (row.item.name, level)
        if key not in calibration.profiled and row.item.name not in calibration.quantiles and _is_near_a_bound(row):
            calibration.profiled[key] = _profiled(solution, row, level, deadline)
        if key in calibration.profiled:
            lower, upper, remarks = calibration.profiled[key]
            row = row._replace(lower=lower, upper=upper, remarks=remarks)
        found.append(row)
    return found


def _is_near_a_bound(row: Interval) -> bool:
    item = row.item
    if item.kind != "parameter" or row.lack:
        return False
    room = min(row.estimate - item.lower, item.upper - row.estimate)
    return room < NEAR_A_BOUND * row.stderr or row.lower <= item.lower or row.upper >= item.upper


def _profiled(solution: Solution, row: Interval, level: float, deadline: float) -> tuple[float, float, tuple[str, ...]]:
    """An end that the profile cannot find is left at the bound, which claims nothing."""
    from amle.inference.profiles import profile_intervals

    try:
        with watch.effort_until(deadline):
            [found] = profile_intervals(solution, [row], level, calibration_of(solution), progress=False)
    except watch.EffortSpent:
        return row.lower, row.upper, (*row.remarks, "rough: ask for its profile")
    except AmleError:
        return row.lower, row.upper, (*row.remarks, "rough: it has no profile")
    lower = row.item.lower if np.isnan(found.lower) else found.lower
    upper = row.item.upper if np.isnan(found.upper) else found.upper
    return lower, upper, ("profile", *found.remarks)
