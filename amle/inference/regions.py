"""Joint confidence regions for two unknowns."""

from functools import partial

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.errors import AmleError, ModelError
from amle.estimators.gaussian.profiles import End, Ending, Profiler
from amle.estimators.solution import Solution
from amle.inference import calibrated
from amle.inference.levels import joint_radius, pooled_freedom, profile_depth
from amle.statespace.settings import root_of

ELLIPSE_POINTS = 120
SLICES = 17  # each costs two profiles


@np.errstate(all="ignore")
def region(solution: Solution, first: str, second: str, level: float, kind: str | None) -> pd.DataFrame:
    """A closed outline, with a column for each unknown, and `note` where a profile is open or failed."""
    solution.require_convergence("confidence region")
    places = [solution.place_of(first), solution.place_of(second)]
    if kind not in (None, "calibrated", "wald", "profile") or first == second:
        raise ModelError("A region needs two different unknowns, and kind='calibrated', 'wald' or 'profile'.")
    ellipse_kind = None if kind == "profile" else kind
    calibration = calibrated.allowance(solution, ellipse_kind)
    covariance = calibrated.covariance(solution, ellipse_kind)[np.ix_(places, places)]
    for name, variance in zip((first, second), covariance.diagonal()):
        if not variance > 0:
            raise AmleError(f"{name} has no standard error ({solution.notes.get(name, 'it is exact')}), so no region.")
    freedom = pooled_freedom(calibration.freedom[places], np.ones(2))
    radius = joint_radius(level, freedom)
    if kind == "profile":
        depth = profile_depth(radius, freedom, calibration.stretch[places].mean())
        outline = _profiled(solution, first, second, depth, covariance)
    else:
        outline = _ellipse(solution, places, calibration.offset[places], radius, covariance)
    rows = [[*end.values, end.status.value] for end in (*outline, outline[0])]
    return pd.DataFrame(rows, columns=[first, second, "note"])


def _ellipse(solution: Solution, places: list[int], offset: Floats, radius: float, covariance: Floats) -> list[End]:
    """As in a Wald interval, a variance is taken in its logarithm."""
    centre = solution.estimates[places] + offset
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS, endpoint=False)
    steps = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1) @ root_of(covariance).T
    in_logarithm = [solution.quantities[k].is_variance for k in places]
    outline = np.where(in_logarithm, centre * np.exp(steps / centre), centre + steps)
    return [End(values, Ending.CLOSED) for values in outline]


def _profiled(solution: Solution, first: str, second: str, radius: float, covariance: Floats) -> list[End]:
    """Slices across the valley of the likelihood, which follow it however it bends."""
    known = solution.problem.names
    if first not in known or second not in known:
        raise AmleError("Initial states are integrated out of the likelihood, so leave out kind= for them.")
    profiler = solution.engine.profiler()
    held = np.array([known.index(first), known.index(second)])
    low = _tip(profiler, held, -1.0, radius)
    high = _tip(profiler, held, 1.0, radius)
    # The sd of the second given the first, which is the width of the valley.
    across = np.sqrt(max(covariance[1, 1] - covariance[0, 1] ** 2 / covariance[0, 0], 1e-12 * covariance[1, 1]))
    below: list[End] = []
    above: list[End] = []
    near = profiler.best
    for angle in np.linspace(0, np.pi, SLICES):  # closer together at the tips, where the outline turns
        value = low + (high - low) * (1 - np.cos(angle)) / 2
        depth, near = profiler.depth_at(held[:1], np.array([value]), near)
        floor = near.values[held]
        if depth < radius - 0.01:
            step = np.array([0.0, across * np.sqrt(1 - (depth / radius) ** 2)])
            below.append(profiler.crossing(held, partial(_along, floor, -step), radius, near, depth))
            above.append(profiler.crossing(held, partial(_along, floor, step), radius, near, depth))
        else:  # the two sides meet
            tip = End(floor, Ending.FAILED if np.isnan(depth) else Ending.CLOSED)
            below.append(tip)
            above.append(tip)
    return below + above[::-1]


def _tip(profiler: Profiler, held: Ints, sign: float, radius: float) -> float:
    """How far the region reaches in the first unknown."""
    end = profiler.end(held[0], sign, radius)
    if end.status is Ending.FAILED or not np.isfinite(end.values[0]):
        name = profiler.problem.names[held[0]]
        raise AmleError(f"The profile of {name} is open, so its region has no outline. See its profile plot.")
    return end.values[0]


def _along(start: Floats, step: Floats, distance: float) -> Floats:
    return start + distance * step
