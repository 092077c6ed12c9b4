"""Measurements that are not plainly Gaussian, by expectation propagation.

Given all other data, a fitted output is about Gaussian, with variance V, and misses its measurement by d. (This is
the "cavity".) The law gives the true density Z(d) of that miss, and `statespace.sites` a Gaussian site with
the slope and the curvature of log Z. Each site changes the others' cavities, so they are updated until they agree.

Solvers see only a weight that gives the same slope, and so the same path. The usual weight of iteratively
reweighted least squares takes the path as known: that underestimates the intensities severalfold where they are
comparable with the noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from amle import watch
from amle.arrays import Floats, Mask
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.mesh import knot_states
from amle.splines.shooting import is_undisturbed, starts_are_known
from amle.statespace.observation import OUTLIER_WEIGHT, Observation, Reference
from amle.statespace.sites import Cavities, Sites, sites_for

TOLERANCE = 1e-6  # relative, in any weight
PASSES = 200  # over the sites, about one path
COST_OF_A_PASS = 5e-4  # nominal seconds
PATHS = 50
NEIGHBOURS = 5  # a running median of this many points ignores two spikes in a row
MAD_TO_SD = 1.4826
AT_ITS_LIMIT = 0.01  # the first weight of a censored measurement, whose limit is a poor guess at its value

Solve = Callable[[Iterate], Iterate]
SitesOf = Callable[[Linearised], Sites]


def first_weights(observation: Observation) -> Floats:
    """Low weights for points far from a running median, so that the first path does not chase spikes."""
    weights = np.ones(len(observation))
    for j in np.flatnonzero(observation.heavy_tailed):
        own = observation.output == j
        y = observation.y[own]
        if len(y) >= NEIGHBOURS:
            sd = MAD_TO_SD * np.median(np.abs(np.diff(y))) / np.sqrt(2)
            distance = np.abs(y - median_filter(y, NEIGHBOURS, mode="mirror")) / (sd or np.inf)
            weights[own] = np.where(distance > 3, np.maximum(distance, 3) ** -2.0, 1.0)
    return weights


def with_first_variances(point: Iterate) -> Iterate:
    """`point`, with weights that also allow for the noise's size along its paths."""
    weights = []
    for mesh, path, settings, own in zip(point.meshes, point.paths, point.settings, point.weights):
        observation = mesh.run.observation
        if observation.is_general.any():
            points = mesh.measured_points(knot_states(path))
            factors = np.nan_to_num(observation.variances_at(points, settings) / observation.variances(settings))
            for j in np.unique(observation.output):  # no reading may outweigh the rest because of a poor guess
                of_output = observation.output == j
                factors[of_output] = np.maximum(factors[of_output], 1e-4 * factors[of_output].max() or 1.0)
            factors *= np.where(observation.is_logarithmic, observation.y**2, 1.0)
            own = own * np.where(observation.side == 0, 1.0, AT_ITS_LIMIT) / factors
        weights.append(own)
    return point.changed(weights=weights, shifts=None, sites=None)


def has_site(linear: Linearised) -> Mask:
    """A symmetric law needs no site where it is Gaussian or exact, or where the path simply goes through the value."""
    observation = linear.observation
    is_noisy = observation.variances(linear.settings) > 0
    is_heavy = observation.heavy_tailed[observation.output] & is_noisy & (linear.freedom > 1e-9)
    return observation.is_general | is_heavy


def cavity_slack(linear: Linearised) -> Floats:
    """One over the variance of each site's value, given the other data.

    The general measurements take the flat initial states as known. With no disturbances they then have their exact
    likelihood, so that those states and the parameters get the usual estimates of maximum likelihood.
    """
    general = linear.observation.is_general
    return np.where(general, linear.chain.pinned_slack, linear.chain.slack) if general.any() else linear.chain.slack


def cavities_of(linear: Linearised) -> tuple[Cavities, Reference]:
    """From all the other data."""
    smoothed = linear.chain.smoothed
    spread = np.maximum(1 / cavity_slack(linear) - linear.R, 0)
    reference = linear.reference(smoothed.x)
    return Cavities(reference.predicted - spread * smoothed.u, spread), reference


def sites_of(linear: Linearised) -> Sites:
    """The sites that this linearisation's cavities call for."""
    if "sites" not in linear.memo:
        observation = linear.observation
        cavities, reference = cavities_of(linear)
        wanted = has_site(linear)
        linear.memo["sites"] = sites_for(
            observation, cavities, wanted, observation.is_general, reference, linear.settings
        )
    return linear.memo["sites"]


def loglik_correction(linear: Linearised) -> float:
    """What the true densities add to the chain's log-likelihood, which is that of the sites."""
    own = has_site(linear)
    slack = cavity_slack(linear)[own]
    of_sites = 0.5 * (np.log(slack / (2 * np.pi)) - linear.chain.smoothed.u[own] ** 2 / slack)
    return float(np.sum(sites_of(linear).exact.log_density[own] - of_sites))


def propagate(linear: Linearised, tolerance: float, wanted_by: SitesOf = sites_of) -> tuple[Linearised, Sites]:
    """Update all sites together until they agree, with more damping whenever they swing."""
    sd = np.sqrt(np.maximum(linear.observation.variances(linear.settings), 1e-300))
    share = 1.0
    last_change = np.inf
    for _ in range(PASSES):
        watch.spend(COST_OF_A_PASS)
        wanted = wanted_by(linear)
        # Damping acts on a site's natural parameters: its weight, and its weighted shift.
        weighted_shifts = linear.weights * linear.shifts
        weight_change = wanted.site_weights - linear.weights
        shift_change = wanted.site_weights * wanted.site_shifts - weighted_shifts
        # A general site is judged by its pull on the output, since its shift may be any number of sds.
        offset = np.where(linear.observation.is_general, wanted.site_shifts, 0.0)
        pull_change = np.abs(shift_change - weight_change * offset) / sd
        change = np.max((np.abs(weight_change) / wanted.usual**0.5 + pull_change) / wanted.weights**0.5)
        if not change > tolerance:
            break
        if change > last_change:
            share = max(0.2, 0.7 * share)
        last_change = change
        weights = (1 - share) * linear.weights + share * wanted.site_weights
        shifts = ((1 - share) * weighted_shifts + share * wanted.site_weights * wanted.site_shifts) / weights
        linear = linear.reweighed(linear.settings, weights, shifts)
    return linear, wanted


def _with_sites(point: Iterate, tolerance: float, wanted_by: SitesOf) -> Iterate:
    """The solved `point`, with sites that agree with each other about its paths."""
    starts = point.sites or [(linear.weights, linear.shifts) for linear in point.linear]
    found = [
        propagate(linear.reweighed(linear.settings, *start), tolerance, wanted_by)
        for linear, start in zip(point.linear, starts)
    ]
    return replace(
        point,
        weights=[wanted.weights for _, wanted in found],
        shifts=[wanted.shifts for _, wanted in found],
        sites=[(linear.weights, linear.shifts) for linear, _ in found],
        known=[linear for linear, _ in found],
    )


def solve_with_sites(
    solve: Solve, point: Iterate, tolerance: float = TOLERANCE, wanted_by: SitesOf = sites_of
) -> Iterate:
    """`solve`, repeated until the weights agree with the paths. The result is linearised with the sites."""
    solved = solve(point)
    if point.problem.has_gaussian_noise:
        return solved
    paths_ignore_the_data = is_undisturbed(point) and starts_are_known(point)
    for attempt in range(1, PATHS + 1):
        if solved.failure:
            break
        before = solved
        solved = _with_sites(solved, tolerance, wanted_by)
        is_settled = not _change_of_weights(before, solved) > 10 * tolerance
        if is_settled or attempt == PATHS or (paths_ignore_the_data and np.array_equal(solved.values, point.values)):
            break
        solved = solve(solved.changed())
    return solved


def _change_of_weights(before: Iterate, after: Iterate) -> float:
    """The largest, relative to the weight or in standard deviations."""
    changes = [0.0]
    for run, (old, new) in enumerate(zip(before.weights, after.weights)):
        linear = after.linear[run]
        observation = linear.observation
        moved = (after.shifts_of(run) - before.shifts_of(run)) * np.sqrt(new / observation.variances(linear.settings))
        # A censored measurement's weight may be next to nothing, and still change by factors.
        changes += [*np.abs(new / old - 1)[observation.side == 0], *np.abs(moved[observation.is_general])]
    return float(np.max(changes))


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
