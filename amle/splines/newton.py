"""The inner problem by Gauss-Newton steps, each one pass of a filter and smoother.

    minimise  sum r**2 / 2w  over the paths and some parameters,

for the residuals r of `Iterate.residuals`, with variances w that may be zero. Parameters keep within a trust region,
which shrinks when the line search cuts a step. Near the end, or where Gauss-Newton converges slowly, the paths'
steps are corrected into Newton's.
"""

from dataclasses import replace

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.findings import Finding, Status, finding
from amle.splines.boxes import box_step
from amle.splines.curvature import newton_step
from amle.splines.iterate import Iterate, Residuals
from amle.splines.line_search import Searched, Step, penalty_weights, search, taken
from amle.splines.linearised import Correction

# Steps are measured as `Step.size` is.
TOLERANCE = 1e-7
TRUSTED = 1e-2  # a step this small is taken unchecked, as long as steps keep shrinking
ROUNDING = 1e-4  # a step this small that cannot be made smaller is rounding error
# At a kink no step helps. The solve still counts if it promises a gain below the first of these; or, with the
# parameters held, below the second, since such a path lets an outer loop pass the kink.
STALLED = 1e-2
PASSABLE = 10.0
MAX_ITERATIONS = 200
LOOSE_ITERATIONS = 25  # for the paths alone, when only a loose tolerance is asked for
NO_PARAMETERS = np.zeros(0, dtype=np.int64)


def out_of_iterations(limit: int, setting: str = "max_iterations") -> Finding:
    """`setting` is the option that imposed the limit."""
    return finding(Status.INNER_ITERATION_LIMIT, limit=limit, setting=setting)


def solve(
    point: Iterate, free: Ints = NO_PARAMETERS, max_iterations: int | None = None, tolerance: float = TOLERANCE
) -> Iterate:
    """The most likely paths and values at `free`. The result carries its linearisation, or its `failure`."""
    limit = max_iterations or MAX_ITERATIONS
    tolerance = max(tolerance, point.accuracy)
    paths_only = not len(free)
    is_linear = paths_only and point.problem.system.is_linear
    last_iteration = limit if tolerance <= TOLERANCE else LOOSE_ITERATIONS
    radius = 1.0  # of the trust region, relative to each parameter's size
    last_size = np.inf
    penalties: list[Residuals] | None = None
    is_slow = False
    for iteration in range(1, limit + 1):
        if watch.time_is_up():
            return point.changed(failure=watch.out_of_time(), iterations=iteration)
        step = _gauss_newton_step(point, free, radius)
        if step is None:
            return point.changed(failure=finding(Status.NOT_FINITE), iterations=iteration)
        # A linear model is solved by any one step, and a step of modest size loses no digits.
        if step.size < tolerance or ROUNDING > step.size >= last_size or (is_linear and step.size < 10):
            return replace(taken(point, step), known=point.linear, iterations=iteration)

        is_slow = is_slow or _converges_slowly(step.size, last_size, iteration, paths_only)
        if is_slow or (paths_only and 30 * tolerance < step.size < TRUSTED):
            step = _as_newton_step(point, step, tolerance)

        is_last = paths_only and iteration == last_iteration
        is_safe = is_linear or step.size < min(TRUSTED, 0.7 * last_size)
        last_size = step.size
        if is_safe and not is_last:
            point = taken(point, step)
            continue

        penalties = penalty_weights(point, step, penalties)
        searched = search(point, step, penalties)
        reach = np.max(np.abs(step.values - point.values)[free] / _typical(point)[free], initial=0.0)
        if searched.share == 0 and reach > 1e-3 and searched.promise > STALLED:
            radius = reach / 10  # the parameters' step may be what misleads
        elif searched.share == 0 or (is_last and max_iterations is None):
            return _stalled(point, searched, paths_only, iteration)
        elif not paths_only:
            radius = _next_radius(radius, reach, searched.share)
        point = searched.point
    return point.changed(failure=out_of_iterations(limit), iterations=limit)


def is_solved(point: Iterate) -> bool:
    """Whether the paths were linearised where a step would no longer move them."""
    return all(_path_size(point, run, linear.correction) < TOLERANCE for run, linear in enumerate(point.linear))


def _converges_slowly(size: float, last_size: float, iteration: int, paths_only: bool) -> bool:
    if paths_only:
        return 1 > size > 0.4 * last_size
    # While parameters move, the first steps are often equally long without anything being amiss.
    return iteration > 3 and 1 > size > 0.6 * last_size


def _as_newton_step(point: Iterate, step: Step, tolerance: float) -> Step:
    """Newton's step need be no more precise than its own error, or than the tolerance."""
    precision = min(0.1, max(step.size, 0.1 * tolerance / step.size))
    pairs = zip(point.linear, step.corrections)
    return step._replace(corrections=[newton_step(linear, correction, precision) for linear, correction in pairs])


def _next_radius(radius: float, reach: float, share: float) -> float:
    if share == 1:
        return min(10.0, 2 * radius)
    return max(reach * np.sqrt(share), 1e-3) if reach else radius


def _stalled(point: Iterate, searched: Searched, paths_only: bool, iteration: int) -> Iterate:
    near_enough = searched.promise < (PASSABLE if paths_only else STALLED)
    failure = None if near_enough else finding(Status.NO_PROGRESS)
    shortfall = max(searched.promise, 0.0)
    return replace(point, known=point.linear, failure=failure, iterations=iteration, shortfall=shortfall)


def _typical(point: Iterate) -> Floats:
    """The size of each value. A guess of zero says nothing of it, so such a value may move freely."""
    guess = point.problem.guess
    return np.where(guess != 0, np.fmax(np.abs(point.values), 0.1 * np.abs(guess)), np.inf)


def _gauss_newton_step(point: Iterate, free: Ints, radius: float) -> Step | None:
    """None if the linearisation is not finite."""
    if not all(linear.chain.is_finite for linear in point.linear):
        return None
    if len(free):
        step = _joint_step(point, free, radius)
    else:
        step = Step(point.values, [linear.correction for linear in point.linear], 0.0)
    if step is None:
        return None
    size = float(np.max([step.size, *(_path_size(point, *pair) for pair in enumerate(step.corrections))]))
    return step._replace(size=size) if np.isfinite(size) else None


def _joint_step(point: Iterate, free: Ints, radius: float) -> Step | None:
    """The parameters' step with the paths eliminated, and the paths' step that goes with it."""
    problem = point.problem
    information, gradient = point.information(free, variances=False)
    if not np.isfinite(information).all():
        return None
    typical = _typical(point)[free]

    def room(bound: Floats) -> Floats:
        # A parameter nears its bound by stages, since the others may lose all effect once it is there.
        gap = np.abs(bound[free] - point.values[free])
        return np.minimum(np.where(gap > 0.3 * typical, 0.9 * gap, gap), radius * typical)

    change = np.zeros(len(point.values))
    change[free] = box_step(information, gradient, -room(problem.lower), room(problem.upper))
    corrections = []
    for run, linear in enumerate(point.linear):
        slopes = problem.own_slopes(point.settings[run], run)
        own = change[problem.acting(run)]
        corrections.append(linear.moved(slopes.theta @ own, slopes.mean @ own))
    size = float(np.sqrt(abs(change[free] @ information @ change[free])))
    return Step((point.values + change).clip(problem.lower, problem.upper), corrections, size)


def _path_size(point: Iterate, run: int, correction: Correction) -> float:
    """The larger of what the measurements would see of a correction, and its share of the states' scales."""
    linear = point.linear[run]
    seen = np.einsum("ia,ia->i", linear.H, correction.smoothed.x.take(linear.mesh.node, axis=0))
    # NumPy is slow along a short last axis.
    by_state = np.abs(correction.path).reshape(-1, linear.n).T.copy().max(axis=1)
    return np.maximum(np.abs(linear.chain.standardised(seen)).max(initial=0.0), (by_state / point.scale).max())
