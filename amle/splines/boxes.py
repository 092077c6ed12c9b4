"""The small bounded quadratic problem inside each Newton step."""

import numpy as np
from scipy.optimize import lsq_linear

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
        root = np.sqrt(curvatures)
        scaled = lsq_linear(root[:, None] * axes.T, descent / root, (low, high), method="bvls", tol=1e-13).x
    # A step that reaches a bound lands exactly on it, which scaling back would spoil.
    step[live] = np.select([scaled <= low, scaled >= high], [lower[live], upper[live]], scaled / size)
    return step
