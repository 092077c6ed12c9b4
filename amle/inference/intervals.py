"""Confidence intervals of each kind, in one layout.

Calibrated intervals start from Wald's, and profiles and the bootstrap start from the calibrated ones. Each kind
replaces the rows that it can, and notes those that it cannot.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.inference.calibrated import allowance, calibrated_intervals, with_profiles_near_bounds
from amle.inference.levels import check_level
from amle.inference.wald import wald_intervals

KINDS = ("calibrated", "wald", "profile", "bootstrap")


@np.errstate(all="ignore")
def intervals(
    solution: Solution,
    level: float = 0.95,
    kind: str | None = None,
    names: Iterable[str] | None = None,
    *,
    runs: Any = 500,
    seed: Any = 0,
    jobs: int = -1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """As `Fit.intervals`."""
    level = check_level(level)
    if kind is None:
        kind = solution.default_kind
    if kind not in KINDS:
        raise ModelError(f"There is no kind of interval {kind!r}. {suggest(kind, KINDS)}")
    rows = wald_intervals(solution, chosen_names(names, solution.names), level)
    if kind == "calibrated" or (kind != "wald" and solution.default_kind == "calibrated"):
        rows = calibrated_intervals(solution, rows, level)
    about: dict[str, Any] = {}
    if kind == "calibrated":
        rows = with_profiles_near_bounds(solution, rows, level)
    elif kind == "profile":
        from amle.inference.profiles import profile_intervals

        rows = profile_intervals(solution, rows, level, allowance(solution), progress)
    elif kind == "bootstrap":
        from amle.inference.bootstrap import bootstrap_intervals, replicate

        replicates = replicate(solution, runs, seed, jobs, progress)
        rows = bootstrap_intervals(rows, solution.default_kind, replicates, level)
        about = {"runs": replicates.runs, "failed": replicates.failed}
    table = pd.DataFrame(
        [[row.estimate, row.stderr, row.lower, row.upper, row.item.unit, row.note] for row in rows],
        index=pd.Index([row.item.name for row in rows], name="name"),
        columns=["estimate", "stderr", "lower", "upper", "unit", "note"],
    )
    table.attrs |= {**about, "level": level, "kind": kind}
    return table


def chosen_names(names: Iterable[str] | None, every: Iterable[str]) -> list[str]:
    """The user's `names`, which may be a single one, or else `every` name."""
    if names is None:
        return list(every)
    return [names] if isinstance(names, str) else list(names)
