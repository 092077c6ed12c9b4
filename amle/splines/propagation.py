"""Student-t measurement noise, by reweighting.

A Student-t error is Gaussian with variance R / lam, for lam ~ Gamma(nu/2, nu/2). Given all other data, a fitted
output is about Gaussian, with variance V, and misses its measurement by d. Given lam too, d has variance
S = V + R / lam, and one integral over lam gives the measurement's true density Z(d).

Expectation propagation puts a Gaussian "site" in each measurement's place, whose log density has the slope
E[d / S] and the curvature of log Z. Solvers see only a weight that gives the same slope, and so the same
path. The usual weight, (nu + 1) / (nu + error**2 / R), takes the path as known: that underestimates the
intensities severalfold where they are comparable with the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import digamma, gammaln, polygamma

from amle.arrays import Floats
from amle.statespace.settings import Settings
from amle.statespace.run import Run
from amle.splines.gradient import laplace_gradient
from amle.splines.linearised import Linearised
from amle.splines.iterate import Iterate

TOLERANCE = 1e-6  # relative, in any weight
PASSES = 200
NODES = 64  # of the trapezoid rule in log lam
FLATTEST = 0.05  # a site's curvature over its weight's. Where log Z is convex, a Kalman filter cannot follow
STIFFENING = 0.02
# An outlier has an E[lam] below this: with 4 degrees of freedom, an error of over 5.4 scale units.
OUTLIER_WEIGHT = 0.15
NEIGHBOURS = 5  # a running median of this many points ignores two spikes in a row
MAD_TO_SD = 1.4826


def first_weights(run: Run) -> Floats:
    """Low weights for points far from a running median, so that the first path does not chase spikes."""
    weights = np.ones(len(run.observation.y))
    for j, output in enumerate(run.system.parts.outputs):
        y = run.observation.y[run.observation.output == j]
        if output.noise is not None and len(y) >= NEIGHBOURS:
            sd = MAD_TO_SD * np.median(np.abs(np.diff(y))) / np.sqrt(2)
            distance = np.abs(y - median_filter(y, NEIGHBOURS, mode="mirror")) / (sd or np.inf)
            weights[run.observation.output == j] = np.where(distance > 3, np.maximum(distance, 3) ** -2.0, 1.0)
    return weights


class Tails(NamedTuple):
    """The integrals over lam for one run's measurements (M,). Gaussian ones have weights of 1, and no terms."""

    weights: Floats  # for the solvers
    site_weights: Floats
    site_shifts: Floats  # of the measured values
    precisions: Floats  # E[lam]
    loglik: Floats  # what Z adds to the likelihood of the sites
    squares: Floats  # the slope of log Z in R is (squares - freedom) / 2
    freedom: Floats
    dof_slope: Floats
    excess: Floats  # of the site's curvature over that of log Z


def tails(linear: Linearised) -> Tails:
    chain, settings = linear.chain, linear.settings
    u, slack, every = chain.smoothed.u, chain.slack, settings.R.diagonal()[linear.output]
    found = Tails(*(np.zeros(len(u)) + x for x in (1, 1, 0, 1, 0, u**2, slack, 0, 0)))
    own = np.flatnonzero((settings.shape[linear.output] > 0) & (every > 0) & (slack * linear.R > 1e-9))
    R, nu, u, slack = (x[own, None] for x in (every, settings.shape[linear.output], u, slack))
    V, d = np.maximum(1 / slack - linear.R[own, None], 0), u / slack - linear.shifts[own, None]
    reach = 24 / (nu + 1) + 7 / np.sqrt(nu + 1)
    low, high = np.log(np.minimum(1, (nu + 1) * R / (nu * R + V + d**2))) - reach, np.log1p(reach)
    log_lam = low + (high - low) * np.linspace(0, 1, NODES)
    lam, half = np.exp(log_lam), nu / 2
    inverse = 1 / (V + R / lam)
    log_mass = half * (log_lam - lam) + 0.5 * (np.log(inverse) - d**2 * inverse)
    peak = log_mass.max(axis=1, keepdims=True)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=1, keepdims=True)

    def mean(x: Floats) -> Floats:
        return (mass * x).sum(axis=1, keepdims=True) / total

    pull = mean(inverse)
    true_bend = pull - d**2 * (mean(inverse**2) - pull**2)
    bend = np.maximum(true_bend, FLATTEST * pull)
    log_Z = peak + np.log(total * (high - low) / (NODES - 1)) + half * np.log(half) - gammaln(half)
    parts = (
        R / (1 / pull - V),
        R / (1 / bend - V),
        d * (pull / bend - 1),
        mean(lam),
        log_Z - 0.5 * (np.log(slack) - u**2 / slack),
        d**2 * mean(inverse**2 / lam),
        mean(inverse / lam),
        0.5 * (np.log(half) + 1 - digamma(half) + mean(log_lam - lam)),
        bend - true_bend,
    )
    for whole, part in zip(found, parts):
        whole[own] = part[:, 0]
    return found


def _propagate(linear: Linearised, tolerance: float) -> tuple[Linearised, Floats]:
    """Update all sites together until they agree, with more damping whenever they swing."""
    share, last = 1.0, np.inf
    for _ in range(PASSES):
        new = tails(linear)
        pulls = linear.weights * linear.shifts, new.site_weights * new.site_shifts
        sd = np.sqrt(np.maximum(linear.settings.R.diagonal()[linear.output], 1e-300))
        change = np.max(
            (np.abs(new.site_weights - linear.weights) + np.abs(pulls[1] - pulls[0]) / sd) / new.weights**0.5
        )
        if not change > tolerance:
            break
        share, last = max(0.2, 0.7 * share) if change > last else share, change
        weights = linear.weights + share * (new.site_weights - linear.weights)
        linear = linear.reweighed(linear.settings, weights, (pulls[0] + share * (pulls[1] - pulls[0])) / weights)
    return linear, new.weights


def reweighting(solve: Callable[[Iterate], Iterate], tolerance: float = TOLERANCE) -> Callable[[Iterate], Iterate]:
    """`solve`, repeated until the weights agree with the paths. The result is linearised with the sites."""

    def robust(splines: Iterate) -> Iterate:
        solved = solve(splines)
        for left in reversed(range(PASSES // 4 if splines.problem.system.is_robust else 0)):
            if solved.failure:
                break
            sites = solved.sites or [(linear.weights, linear.shifts) for linear in solved.linear]
            starts = [linear.reweighed(linear.settings, *site) for linear, site in zip(solved.linear, sites)]
            linears, weights = zip(*(_propagate(linear, tolerance) for linear in starts))
            moved = max(np.abs(new / old - 1).max() for new, old in zip(weights, solved.weights))
            solved = replace(
                solved, weights=weights, sites=[(x.weights, x.shifts) for x in linears], known=list(linears)
            )
            if moved < 10 * tolerance or not left:
                break
            solved = solve(solved.changed())
        return solved

    return robust


def gradient(linear: Linearised) -> Settings:
    """The gradient of the sites' likelihood and their `loglik` terms together.

    Where a site matches log Z, their difference has no slope. Where it is bent too much, the difference
    depends on V, and that part is the change in the Gaussian gradient as those sites grow a little stiffer.
    """
    found, adjoint = tails(linear), laplace_gradient(linear)
    stiffer = np.where(found.excess > 0, found.excess / (linear.chain.slack**2 * linear.R), 0.0)
    if stiffer.any():
        step = STIFFENING / stiffer.max()
        shifts = linear.shifts - step * stiffer * linear.R * linear.chain.smoothed.u  # keeps the path
        other = laplace_gradient(linear.reweighed(linear.settings, linear.weights / (1 - step * stiffer), shifts))
        adjoint = Settings(*(a + (a - b) / step for a, b in zip(adjoint, other)))
    heavy = np.diag(linear.by_output(found.squares - found.freedom) / 2)
    return adjoint._replace(
        R=np.where(linear.settings.shape > 0, heavy, adjoint.R), dof=linear.by_output(found.dof_slope)
    )


def trimmed(linear: Linearised) -> tuple[Linearised, Floats]:
    """The problem with Gaussian noise on the sound measurements, and how sound each is, from 0 to 1."""
    sound = 1 / (1 + (OUTLIER_WEIGHT / tails(linear).precisions) ** 4)
    return linear.reweighed(linear.settings, np.maximum(sound, 1e-9), 0 * sound), sound


def dof_information(linear: Linearised) -> Floats:
    """About how well each output's measurements determine its nu, in so far as the states leave them free."""
    nu = np.where(linear.settings.shape > 0, linear.settings.shape, 1.0)
    each = (polygamma(1, nu / 2) - polygamma(1, (nu + 1) / 2)) / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
    return each * linear.by_output((linear.R * linear.chain.slack) ** 2)
