"""Student-t measurement noise, by reweighting.

A Student-t error is Gaussian with variance R / lam, for lam ~ Gamma(nu/2, nu/2). Taking the path and the lam
as independent given the data gives a lower bound on the likelihood: the Gaussian one at weights E[lam], plus
`bound`. The weights that maximise it are E[lam] = (nu + 1) / (nu + E[error**2] / R).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import digamma, gammaln, polygamma

from amle.arrays import Floats
from amle.problem.run import Run
from amle.splines.linearised import Linearised
from amle.splines.state import Splines

TOLERANCE = 1e-6  # relative, in any weight
PASSES = 300
NEIGHBOURS = 5  # a running median of this many points ignores two spikes in a row
MAD_TO_SD = 1.4826


def first_weights(run: Run) -> Floats:
    """Low weights for points far from a running median, so that the first path does not chase spikes."""
    weights = np.ones(len(run.y))
    for j, output in enumerate(run.system.parts.outputs):
        y = run.y[run.output == j]
        if output.noise is not None and len(y) >= NEIGHBOURS:
            sd = MAD_TO_SD * np.median(np.abs(np.diff(y))) / np.sqrt(2)
            distance = np.abs(y - median_filter(y, NEIGHBOURS, mode="mirror")) / (sd or np.inf)
            weights[run.output == j] = np.where(distance > 3, np.maximum(distance, 3) ** -2.0, 1.0)
    return weights


def _next_weights(linear: Linearised) -> Floats:
    dof, chain = linear.settings.dof[linear.output], linear.chain
    squared = (1 + linear.R * (chain.smoothed.u**2 - chain.slack)) / linear.weights  # E[error**2] / R
    return np.where(dof > 0, (dof + 1) / (dof + np.maximum(squared, 0)), 1.0)


def reweighting(
    solve: Callable[[Splines], Splines], tolerance: float = TOLERANCE
) -> Callable[[Splines], Splines]:
    """`solve`, repeated until the weights agree with the paths."""

    def robust(splines: Splines) -> Splines:
        solved = solve(splines)
        for _ in range(PASSES if splines.problem.system.is_robust else 0):
            if solved.failure:
                break
            # Most of the passes keep the linearisation, which makes them cheap.
            linears, moved = [], 0.0
            for linear in solved.linear:
                before = linear.weights
                for _ in range(10):
                    linear, last = linear.reweighed(linear.settings, _next_weights(linear)), linear.weights
                    if np.abs(linear.weights / last - 1).max() < tolerance / 10:
                        break
                moved = max(moved, np.abs(linear.weights / before - 1).max())
                linears.append(linear)
            weights = [linear.weights for linear in linears]
            if moved < tolerance:
                return replace(solved, weights=weights, known=linears)
            solved = solve(solved.changed(weights=weights))
        return solved

    return robust


def bound(linear: Linearised) -> tuple[float, Floats, Floats]:
    """What the weights add to the Gaussian log-likelihood; its gradient in each nu; and their information."""
    heavy = linear.settings.dof > 0
    nu = np.where(heavy, linear.settings.dof, 1.0)
    count = heavy * linear.by_output(np.ones(len(linear.weights)))
    spread = heavy * linear.by_output(np.log(linear.weights) - linear.weights)
    half, shape = nu / 2, (nu + 1) / 2
    constant = half * np.log(half) - gammaln(half) + gammaln(shape) - shape * np.log(shape) + shape
    slope = np.log(half / shape) + 1 - digamma(half) + digamma(shape)
    information = (polygamma(1, half) - polygamma(1, shape)) / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
    return float(count @ constant + half @ spread), (count * slope + spread) / 2, count * information
