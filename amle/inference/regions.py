"""Joint confidence regions for two unknowns."""

from functools import partial

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import AmleError, ModelError
from amle.estimators.solution import Solution
from amle.inference.intervals import place_of
from amle.inference.profiles import Profiler
from amle.inference.resuming import check_level, require_convergence
from amle.inference.sampling import root_of

POINTS = {"wald": 120, "profile": 32}


@np.errstate(all="ignore")
def region(solution: Solution, first: str, second: str, level: float, kind: str) -> pd.DataFrame:
    """A closed outline, with a column for each unknown, and `note` where a profile is open or failed."""
    require_convergence(solution, "confidence region")
    places = np.array([place_of(solution, first), place_of(solution, second)])
    if kind not in POINTS or first == second:
        raise ModelError("A region needs two different unknowns, and kind='wald' or kind='profile'.")
    covariance, centre = solution.covariance[places[:, None], places], solution.estimates[places]
    for name, variance in zip((first, second), covariance.diagonal()):
        if not variance > 0:
            raise AmleError(f"{name} has no standard error ({solution.notes.get(name, 'it is exact')}), so no region.")
    radius = float(np.sqrt(-2 * np.log1p(-check_level(level))))  # chi-squared with two degrees of freedom
    if kind == "wald":
        angles = np.linspace(0, 2 * np.pi, POINTS[kind], endpoint=False)
        steps = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1) @ root_of(covariance).T
        logged = [solution.quantities[k].is_variance for k in places]
        outline, notes = np.where(logged, centre * np.exp(steps / centre), centre + steps), [""] * len(angles)
    else:
        outline, notes = _profiled(solution, first, second, radius, covariance)
    table = pd.DataFrame({first: outline[:, 0], second: outline[:, 1], "note": notes})
    return pd.concat([table, table.iloc[:1]], ignore_index=True)


def _profiled(
    solution: Solution, first: str, second: str, radius: float, covariance: Floats
) -> tuple[Floats, list[str]]:
    """Slices across the valley of the likelihood, which follow it however it bends."""
    if not {first, second} <= set(solution.problem.names):
        raise AmleError("Initial states are integrated out of the likelihood, so use kind='wald' for them.")
    profiler, held = Profiler(solution), np.array([solution.problem.names.index(x) for x in (first, second)])
    tips = [profiler.crossing(held[:1], profiler.line(held[:1], np.array([sign])), radius) for sign in (-1.0, 1.0)]
    if not all(np.isfinite(tip.values[0]) and tip.status != "failed" for tip in tips):
        raise AmleError(f"The profile of {first} is open, so its region has no outline. See its profile plot.")
    low, high = (tip.values[0] for tip in tips)
    across = np.sqrt(max(covariance[1, 1] - covariance[0, 1] ** 2 / covariance[0, 0], 1e-12 * covariance[1, 1]))
    sides: tuple[list, list] = [], []
    near = profiler.best
    for angle in np.linspace(0, np.pi, POINTS["profile"] // 2 + 1):
        value = low + (high - low) * (1 - np.cos(angle)) / 2
        depth, near = profiler.at(held[:1], np.array([value]), near)
        for side, sign in zip(sides, (-1.0, 1.0)):
            floor, step = (
                near.values[held],
                np.array([0.0, sign * across * np.sqrt(max(1 - (depth / radius) ** 2, 0))]),
            )
            if depth < radius - 0.01:
                side.append(profiler.crossing(held, partial(_along, floor, step), radius, near, depth))
            else:
                side.append((floor, "failed" if np.isnan(depth) else ""))
    ends = sides[0] + sides[1][::-1]
    return np.array([values for values, _ in ends]), [status for _, status in ends]


def _along(start: Floats, step: Floats, distance: float) -> Floats:
    return start + distance * step
