"""Profile intervals, which follow the likelihood however it bends. The engine's profiler finds their ends."""

import numpy as np
from scipy.special import stdtrit

from amle.estimators.calibration import Calibration
from amle.estimators.gaussian.profiles import End, Ending, Profiler
from amle.estimators.solution import Solution
from amle.inference.levels import profile_depth, upper_chance
from amle.inference.wald import Interval
from amle.progress import meter


def profile_intervals(
    solution: Solution, rows: list[Interval], level: float, calibration: Calibration, progress: bool | None
) -> list[Interval]:
    profiler = solution.engine.profiler()
    found = []
    with meter(progress, "Profiles", len(rows)) as advance:
        for row in rows:
            found.append(_profiled(solution, profiler, row, level, calibration))
            advance(row.item.name)
    return found


def target_depth(calibration: Calibration, place: int, level: float, *, is_one_sided: bool) -> float:
    """At which the profile of the estimate at `place` ends."""
    freedom = calibration.freedom[place]
    quantile = stdtrit(freedom, level if is_one_sided else upper_chance(level))
    return profile_depth(max(quantile, 0.0), freedom, calibration.stretch[place])


def _profiled(
    solution: Solution, profiler: Profiler, row: Interval, level: float, calibration: Calibration
) -> Interval:
    item = row.item
    is_on_bound = row.estimate in (item.lower, item.upper)
    if row.lack and not is_on_bound:  # the likelihood is flat along it
        return row._replace(lower=item.lower, upper=item.upper, remarks=("open below", "open above"))
    if item.kind == "x0":
        # With disturbances, a start held on the first measurement has an infinite likelihood as R goes to zero.
        if item.prior or solution.problem.is_disturbed:
            return row.kept_as(solution.default_kind)
        profiler = solution.engine.profiler(initial_state=item.name)
    i = profiler.problem.names.index(item.name)
    is_one_sided = profiler.is_on_bound(i)
    target = target_depth(calibration, solution.place_of(item.name), level, is_one_sided=is_one_sided)
    low, high = profiler.ends(i, target)
    remarks = [_remark(low, "below"), _remark(high, "above")]
    if is_one_sided:
        remarks.append("one-sided")
    if not profiler.is_at_estimates and solution.problem.is_disturbed:
        remarks.append(f"about the laplace estimate, {profiler.best.values[i]:.5g}")
    return row._replace(lower=_limit(low), upper=_limit(high), remarks=tuple(remarks))


def _limit(end: End) -> float:
    return np.nan if end.status is Ending.FAILED else end.values[0]


def _remark(end: End, side: str) -> str:
    if end.status is Ending.OPEN:
        return f"open {side}"
    if end.status is Ending.FAILED:
        return f"no end found {side} {end.values[0]:.4g}"
    return ""
