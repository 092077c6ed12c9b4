"""Gaussian stand-ins for the measurements that are not plainly Gaussian.

The Kalman chain knows only Gaussian errors of known variance. For any other measurement it is given a Gaussian *site*,
by expectation propagation: the site has the slope and the curvature of the measurement's true log density, given what
all the other data say of its output. That is the output's *cavity*.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.statespace import tilting
from amle.statespace.observation import Observation, Reference
from amle.statespace.readings import Readings
from amle.statespace.settings import Settings
from amle.symbolic.laws import Convolution

# Where a log density is convex, a Kalman filter cannot follow it. A site keeps this share of its secant's curvature.
FLATTEST = 0.05
IDLE = 1e-8  # of a plain reading's weight: that of one which says nothing, such as one far below its limit


class Cavities(NamedTuple):
    """For each measurement: what the other data say of its output."""

    mean: Floats
    spread: Floats  # a variance

    def only(self, which: Ints) -> "Cavities":
        return Cavities(self.mean[which], self.spread[which])


class Sites(NamedTuple):
    """For the M measurements. A Gaussian one stands for itself.

    Weights divide `Observation.variances`, and shifts are added to the measured values.
    """

    weights: Floats  # these and `shifts` give the slope alone, which is all that the most likely path depends on
    shifts: Floats
    site_weights: Floats  # these and `site_shifts` give the curvature too
    site_shifts: Floats
    usual: Floats  # the weight of a reading that is neither censored nor an outlier
    excess: Floats  # of the site's curvature over the true one
    exact: Convolution  # the true density and its derivatives; zero for a Gaussian one, whose precision is 1


def sites_for(
    observation: Observation, cavities: Cavities, wanted: Mask, general: Mask, reference: Reference, settings: Settings
) -> Sites:
    """For the `wanted` measurements. Those that are not `general` have a symmetric law and a fixed variance."""
    size = len(observation)
    exact = Convolution(*np.zeros((len(Convolution._fields), size)))
    exact.precision[:] = 1.0
    sites = Sites(np.ones(size), np.zeros(size), np.ones(size), np.zeros(size), np.ones(size), np.zeros(size), exact)
    variances = observation.variances(settings)
    for j in np.flatnonzero(observation.has_sites):
        symmetric = np.flatnonzero(wanted & ~general & (observation.output == j))
        if len(symmetric):
            miss = (observation.y - cavities.mean)[symmetric]
            spread = cavities.spread[symmetric]
            found = observation.laws[j].convolve(miss, spread, variances[symmetric], settings.shape[j])
            _fill_symmetric(sites, symmetric, found, miss, spread, variances[symmetric])
    for own, readings in observation.readings(general, reference, settings):
        _fill_general(sites, own, readings, cavities.only(own), variances[own])
    return sites


def _fill_symmetric(sites: Sites, own: Ints, found: Convolution, miss: Floats, spread: Floats, R: Floats) -> None:
    for whole, part in zip(sites.exact, found):
        whole[own] = part
    curvature = np.maximum(found.curvature, FLATTEST * found.secant)
    sites.weights[own] = R / (1 / found.secant - spread)
    sites.site_weights[own] = R / (1 / curvature - spread)
    sites.site_shifts[own] = miss * (found.secant / curvature - 1)
    sites.excess[own] = curvature - found.curvature


def _fill_general(sites: Sites, own: Ints, readings: Readings, cavities: Cavities, R: Floats) -> None:
    found = tilting.tilted(readings, *cavities)
    censored = readings.side != 0
    sd = readings.sd(found.output)
    sd = np.where(censored, np.fmax(sd, readings.sd(readings.y)), sd)
    # A site never lies much further off than the reading itself, or a step towards it could overshoot.
    secant = np.abs(found.slope) / (np.abs(readings.y - found.output) + 2 * sd)
    bend = np.maximum(np.maximum(found.bend, secant), IDLE / sd**2)
    expected_bend = np.where(censored, bend, np.maximum(found.precision / sd**2, secant))
    for weights, shifts, each in ((sites.site_weights, sites.site_shifts, bend), (*sites[:2], expected_bend)):
        weights[own] = R * each
        shifts[own] = found.output + found.slope / each - readings.y
    sites.usual[own] = R / sd**2
    true_bend = np.where(secant > IDLE / sd**2, found.bend, bend)
    sites.excess[own] = bend / (1 + bend * cavities.spread) - true_bend / (1 + true_bend * cavities.spread)
    sites.exact.log_density[own] = found.log_density
    sites.exact.precision[own] = found.precision
    sites.exact.variance_slope[own] = found.in_log_variance / R
    sites.exact.shape_slope[own] = found.in_shape
