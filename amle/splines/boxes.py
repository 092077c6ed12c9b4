"""The small bounded quadratic problem inside each Newton step."""

import numpy as np
from scipy.linalg.lapack import dgesv, dpocon, dposv

from amle.arrays import Floats

# Relative to the diagonal: a direction with less curvature than the first is given the second, or else
# rounding would send the step far along it.
UNSEEN = 1e-12
STILL = 1e-3
SWAPS = 6
WELL_POSED = 1e-10  # one over a condition number that rules out such a direction, so that Cholesky's method will do


def box_step(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, damping: float = 0.0) -> Floats:
    """The step within the bounds that minimises the quadratic model; none along a row of zeros."""
    diagonal = hessian.diagonal()
    is_live = (diagonal > 0) & (upper > lower)
    if not is_live.all() or not len(gradient):
        step = np.zeros(len(gradient))
        if is_live.any():
            live = np.flatnonzero(is_live)
            step[live] = box_step(hessian[live[:, None], live], gradient[live], lower[live], upper[live], damping)
        return step
    # Scaled to a unit diagonal, the problem does not depend on units.
    size = np.sqrt(diagonal)
    low = lower * size
    high = upper * size
    slope = gradient / size
    curvature, scaled = _newton(hessian / size / size[:, None], slope, damping)
    if ((scaled > low) & (scaled < high)).all():
        return scaled / size
    if ((scaled < low) | (scaled > high)).any():
        swapped = _by_swapping(curvature, slope, low, high, scaled)
        scaled = _active_set(curvature, slope, low, high) if swapped is None else swapped
    # A step that reaches a bound lands exactly on it, which scaling back would spoil.
    return np.where(scaled <= low, lower, np.where(scaled >= high, upper, scaled / size))


def _newton(hessian: Floats, gradient: Floats, damping: float) -> tuple[Floats, Floats]:
    """`hessian`, damped and made positive definite; and the unbounded step with that."""
    factor, step, failed = dposv(hessian, -gradient)
    if failed or not dpocon(factor, len(hessian))[0] > WELL_POSED:
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.where(np.abs(curvatures) < UNSEEN, STILL, np.abs(curvatures)) + damping
        return axes * curvatures @ axes.T, axes @ (-gradient @ axes / curvatures)
    if damping:
        hessian = hessian + damping * np.eye(len(hessian))
        step = dposv(hessian, -gradient)[1]
    return hessian, step


def _by_swapping(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, x: Floats) -> Floats | None:
    """From the unbounded minimum `x`: hold all that are out of bounds, free all that pull inwards, and repeat.

    That most often settles in a few rounds, however many bounds are met. But it can cycle, and then gives None.
    """
    at_lower = x < lower
    at_upper = x > upper
    for _ in range(SWAPS):
        x = np.where(at_lower, lower, np.where(at_upper, upper, 0.0))
        moving = (~(at_lower | at_upper)).nonzero()[0]
        if len(moving):
            _, x[moving], failed = dposv(hessian[moving[:, None], moving], -(gradient + hessian @ x)[moving])
            if failed:
                return None
        slope = gradient + hessian @ x
        to_lower = (x < lower) | (at_lower & (slope >= 0))
        to_upper = (x > upper) | (at_upper & (slope <= 0))
        if ((to_lower == at_lower) & (to_upper == at_upper)).all():
            return x
        at_lower = to_lower
        at_upper = to_upper
    return None


def _active_set(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The primal active-set method, for a positive definite `hessian`.

    It starts from no step, and every move lowers the model. SciPy's bounded least squares do not promise that: on a
    nearly singular problem they can end above their start, which an optimiser would take for convergence.
    """
    x = np.zeros(len(gradient)).clip(lower, upper)
    held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    for _ in range(10 * len(x)):
        moving = np.flatnonzero(~held)
        move = -dgesv(hessian[moving[:, None], moving], (gradient + hessian @ x)[moving])[2] if len(moving) else x[:0]
        bound = np.where(move < 0, lower[moving], upper[moving])
        room = np.divide(bound - x[moving], move, out=np.full(len(move), np.inf), where=move != 0)
        if room.min(initial=np.inf) < 1:
            first = room.argmin()
            x[moving] += max(room[first], 0.0) * move
            x[moving[first]] = bound[first]
            held[moving[first]] = True
            continue
        x[moving] += move
        slope = gradient + hessian @ x
        inwards = np.where(held, np.where(x <= lower, -slope, slope), 0.0)
        if inwards.max() <= 1e-12 * np.abs(gradient).max():
            break
        held[inwards.argmax()] = False
    return x
