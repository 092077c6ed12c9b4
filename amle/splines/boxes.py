"""The small bounded quadratic problem inside each Newton step."""

import numpy as np

from amle.arrays import Floats

# Relative to the diagonal: a direction with less curvature than the first is given the second, or else
# rounding would send the step far along it.
UNSEEN = 1e-12
STILL = 1e-3


def box_step(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, damping: float = 0.0) -> Floats:
    """The step within the bounds that minimises the quadratic model; none along a row of zeros."""
    step = np.zeros(len(gradient))
    live = np.flatnonzero((hessian.diagonal() > 0) & (upper > lower))
    if not len(live):
        return step
    # Scaled to a unit diagonal, the problem does not depend on units.
    size = np.sqrt(hessian.diagonal()[live])
    low = lower[live] * size
    high = upper[live] * size
    curvatures, axes = np.linalg.eigh(hessian[live[:, None], live] / size / size[:, None])
    curvatures = np.where(np.abs(curvatures) < UNSEEN, STILL, np.abs(curvatures)) + damping
    descent = -(gradient[live] / size) @ axes
    scaled = axes @ (descent / curvatures)
    if np.any(scaled < low) or np.any(scaled > high):
        scaled = _active_set(axes * curvatures @ axes.T, gradient[live] / size, low, high)
    # A step that reaches a bound lands exactly on it, which scaling back would spoil.
    step[live] = np.select([scaled <= low, scaled >= high], [lower[live], upper[live]], scaled / size)
    return step


def _active_set(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The primal active-set method, for a positive definite `hessian`.

    It starts from no step, and every move lowers the model. SciPy's bounded least squares do not promise that: on a
    nearly singular problem they can end above their start, which an optimiser would take for convergence.
    """
    x = np.zeros(len(gradient)).clip(lower, upper)
    held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    for _ in range(10 * len(x)):
        moving = np.flatnonzero(~held)
        move = -np.linalg.solve(hessian[moving[:, None], moving], (gradient + hessian @ x)[moving])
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
