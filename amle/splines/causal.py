"""Measurements that are not plainly Gaussian, as a filter meets them: knowing only what came before each."""

import numpy as np
from scipy.special import ndtri_exp

from amle.arrays import Floats, Mask
from amle.filters.chain import UNKNOWN
from amle.splines.linearised import Linearised
from amle.splines.propagation import TOLERANCE, propagate
from amle.statespace import tilting
from amle.statespace.observation import Reference
from amle.statespace.sites import Cavities, Sites, sites_for


def sites_of(linear: Linearised) -> Sites:
    """Each site depends on the earlier ones alone, so that sites which agree are those of one forward pass."""
    cavities, reference = _predictions(linear)
    own = _needs_a_site(linear)
    return sites_for(linear.observation, cavities, own, own, reference, linear.settings)


def quantile_residuals(linear: Linearised, rng: np.random.Generator) -> Floats:
    """The normal quantile of each measurement's place in its one-step prediction; NaN where there is no prediction.

    A censored one gets a random place among those beyond its limit, so that all are standard normal under the model.
    """
    if not linear.observation.has_any_site:
        return linear.chain.innovations()
    linear = propagate(linear, TOLERANCE, sites_of)[0]
    residuals = linear.chain.innovations()
    is_predicted = np.isfinite(residuals)
    cavities, reference = _predictions(linear)
    for own, readings in linear.observation.readings(_needs_a_site(linear), reference, linear.settings):
        below, above = (tilting.log_chances(readings, *cavities.only(own), side) for side in (-1, 1))
        place = np.where(readings.side == 0, 0.0, np.log(rng.random(len(own))))
        # The smaller of the two tails is the more accurate.
        is_low = np.where(readings.side == 0, below < above, readings.side < 0)
        residuals[own] = np.where(
            is_low, ndtri_exp((below + place).clip(max=0)), -ndtri_exp((above + place).clip(max=0))
        )
    return np.where(is_predicted, residuals, np.nan)


def _needs_a_site(linear: Linearised) -> Mask:
    observation = linear.observation
    is_noisy = observation.variances(linear.settings) > 0
    return observation.is_general | (observation.heavy_tailed[observation.output] & is_noisy)


def _predictions(linear: Linearised) -> tuple[Cavities, Reference]:
    chain = linear.chain
    errors, inflation = chain.one_step_errors()
    mean = linear.observation.y + linear.shifts - errors
    spread = np.maximum(np.minimum(inflation, UNKNOWN) * chain.F - linear.R, 0)
    return Cavities(mean, spread), linear.reference(_filtered(linear))


def _filtered(linear: Linearised) -> Floats:
    """The filtered corrections (K+1, n), with the flat initial states at their best."""
    return linear.kalman.means @ linear.chain.mix[:, 0]
