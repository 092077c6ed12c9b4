"""Profile intervals, which follow the likelihood however it bends. The engine's profiler finds their ends."""

import numpy as np

from amle.estimators.gaussian.profiles import End, Ending, Profiler
from amle.estimators.solution import Solution
from amle.inference.wald import Interval
from amle.progress import meter


def profile_intervals(solution: Solution, wald: list[Interval], level: float, progress: bool | None) -> list[Interval]:
    profiler = solution.engine.profiler()
    rows = []
    with meter(progress, "Profiles", len(wald)) as advance:
        for row in wald:
            rows.append(_profiled(solution, profiler, row, level))
            advance(row.item.name)
    return rows


def _profiled(solution: Solution, profiler: Profiler, row: Interval, level: float) -> Interval:
    item = row.item
    is_on_bound = item.name in solution.edges
    if row.lack and not is_on_bound:  # the likelihood is flat along it
        return row._replace(lower=item.lower, upper=item.upper, remarks=("open below", "open above"))
    if item.kind == "x0":  # initial states are integrated out of the likelihood
        return row.kept_as_wald()
    i = solution.problem.names.index(item.name)
    low, high = profiler.ends(i, level)
    remarks = [_remark(low, "below"), _remark(high, "above")]
    if is_on_bound:
        remarks.append("one-sided")
    if not profiler.is_at_estimates:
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
