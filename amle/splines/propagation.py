"""Measurement laws other than the Gaussian, by expectation propagation.

Given all other data, a fitted output is about Gaussian, with variance V, and misses its measurement by d. (This is
the "cavity".) The law gives the true density Z(d) of that miss, and `statespace.observation` a Gaussian site with
the slope and the curvature of log Z. Each site changes the others' cavities, so they are updated until they agree.

Solvers see only a weight that gives the same slope, and so the same path. The usual weight of iteratively
reweighted least squares takes the path as known: that underestimates the intensities severalfold where they are
comparable with the noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from amle.arrays import Floats, Mask
from amle.splines.gradient import laplace_gradient
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.statespace.observation import OUTLIER_WEIGHT, Observation, Sites
from amle.statespace.settings import Settings

TOLERANCE = 1e-6  # relative, in any weight
PASSES = 200  # over the sites, about one path
PATHS = 50
STIFFENING = 0.02  # relative: the step of a finite difference in the sites' weights
NEIGHBOURS = 5  # a running median of this many points ignores two spikes in a row
MAD_TO_SD = 1.4826

Solve = Callable[[Iterate], Iterate]


def first_weights(observation: Observation) -> Floats:
    """Low weights for points far from a running median, so that the first path does not chase spikes."""
    weights = np.ones(len(observation))
    for j in np.flatnonzero(observation.non_gaussian):
        own = observation.output == j
        y = observation.y[own]
        if len(y) >= NEIGHBOURS:
            sd = MAD_TO_SD * np.median(np.abs(np.diff(y))) / np.sqrt(2)
            distance = np.abs(y - median_filter(y, NEIGHBOURS, mode="mirror")) / (sd or np.inf)
            weights[own] = np.where(distance > 3, np.maximum(distance, 3) ** -2.0, 1.0)
    return weights


def _has_site(linear: Linearised) -> Mask:
    """A measurement needs no site if it is Gaussian or exact, or if the path simply goes through it."""
    observation = linear.observation
    is_noisy = observation.variances(linear.settings) > 0
    return observation.non_gaussian[observation.output] & is_noisy & (linear.freedom > 1e-9)


def sites_of(linear: Linearised) -> Sites:
    """The sites that this linearisation's cavities call for."""
    if "sites" not in linear.memo:
        # Leaving a measurement out, its site's value is missed by u / slack, with a variance of 1 / slack.
        slack = linear.chain.slack
        miss = linear.chain.smoothed.u / slack - linear.shifts
        spread = np.maximum(1 / slack - linear.R, 0)
        linear.memo["sites"] = linear.observation.sites(miss, spread, _has_site(linear), linear.settings)
    return linear.memo["sites"]


def loglik_correction(linear: Linearised) -> float:
    """What the true densities add to the chain's log-likelihood, which is that of the sites."""
    own = _has_site(linear)
    slack = linear.chain.slack[own]
    of_sites = 0.5 * (np.log(slack / (2 * np.pi)) - linear.chain.smoothed.u[own] ** 2 / slack)
    return float(np.sum(sites_of(linear).exact.log_density[own] - of_sites))


def _propagate(linear: Linearised, tolerance: float) -> tuple[Linearised, Floats]:
    """Update all sites together until they agree, with more damping whenever they swing. Gives their weights too."""
    sd = np.sqrt(np.maximum(linear.observation.variances(linear.settings), 1e-300))
    share = 1.0
    last_change = np.inf
    for _ in range(PASSES):
        wanted = sites_of(linear)
        # Damping acts on a site's natural parameters: its weight, and its weighted shift.
        weighted_shifts = linear.weights * linear.shifts
        weight_change = wanted.site_weights - linear.weights
        shift_change = wanted.site_weights * wanted.site_shifts - weighted_shifts
        change = np.max((np.abs(weight_change) + np.abs(shift_change) / sd) / wanted.weights**0.5)
        if not change > tolerance:
            break
        if change > last_change:
            share = max(0.2, 0.7 * share)
        last_change = change
        weights = linear.weights + share * weight_change
        linear = linear.reweighed(linear.settings, weights, (weighted_shifts + share * shift_change) / weights)
    return linear, wanted.weights


def _with_sites(point: Iterate, tolerance: float) -> Iterate:
    """The solved `point`, with sites that agree with each other about its paths."""
    starts = point.sites or [(linear.weights, linear.shifts) for linear in point.linear]
    linears = []
    weights = []
    for linear, start in zip(point.linear, starts):
        agreed, own_weights = _propagate(linear.reweighed(linear.settings, *start), tolerance)
        linears.append(agreed)
        weights.append(own_weights)
    sites = [(linear.weights, linear.shifts) for linear in linears]
    return replace(point, weights=weights, sites=sites, known=linears)


def solve_with_sites(solve: Solve, point: Iterate, tolerance: float = TOLERANCE) -> Iterate:
    """`solve`, repeated until the weights agree with the paths. The result is linearised with the sites."""
    solved = solve(point)
    if point.problem.system.has_gaussian_noise:
        return solved
    for attempt in range(1, PATHS + 1):
        if solved.failure:
            break
        old_weights = solved.weights
        solved = _with_sites(solved, tolerance)
        change = max(np.abs(new / old - 1).max() for new, old in zip(solved.weights, old_weights))
        if change < 10 * tolerance or attempt == PATHS:
            break
        solved = solve(solved.changed())
    return solved


def gradient(linear: Linearised) -> Settings:
    """The gradient of the chain's log-likelihood and its `loglik_correction` together.

    Where a site matches log Z, their difference has no slope. Where it is bent too much, the difference
    depends on V, and that part is the change in the Gaussian gradient as those sites grow a little stiffer.
    """
    sites = sites_of(linear)
    chain = linear.chain
    found = laplace_gradient(linear)
    stiffer = np.where(sites.excess > 0, sites.excess / (chain.slack**2 * linear.R), 0.0)
    if stiffer.any():
        step = STIFFENING / stiffer.max()
        shifts = linear.shifts - step * stiffer * linear.R * chain.smoothed.u  # keeps the path
        other = laplace_gradient(linear.reweighed(linear.settings, linear.weights / (1 - step * stiffer), shifts))
        found = Settings(*(a + (a - b) / step for a, b in zip(found, other)))
    # R and the shape act through Z alone.
    as_gaussian = (chain.smoothed.u**2 - chain.slack) / 2
    in_variance = linear.by_output(np.where(_has_site(linear), sites.exact.variance_slope, as_gaussian))
    R = np.where(linear.observation.non_gaussian, np.diag(in_variance), found.R)
    return found._replace(R=R, shape=shape_slopes(linear))


def shape_slopes(linear: Linearised) -> Floats:
    """The log-likelihood's slope in the shape of each output's law."""
    return linear.by_output(sites_of(linear).exact.shape_slope)


def shape_information(linear: Linearised) -> Floats:
    """About how well each output's measurements determine its shape, in so far as the states leave them free."""
    return linear.observation.shape_information(linear.settings) * linear.by_output(linear.freedom**2)


def trimmed(linear: Linearised) -> tuple[Linearised, Floats]:
    """The problem with Gaussian noise on the sound measurements, and how sound each is, from 0 to 1."""
    sound = 1 / (1 + (OUTLIER_WEIGHT / sites_of(linear).exact.precision) ** 4)
    return linear.reweighed(linear.settings, np.maximum(sound, 1e-9), np.zeros(len(sound))), sound
