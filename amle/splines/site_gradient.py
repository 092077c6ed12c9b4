"""The slope of a likelihood that has sites, and what its variances and its laws' shapes add to the information."""

from collections.abc import Callable

import numpy as np

from amle.arrays import Floats, Ints
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.propagation import cavities_of, cavity_slack, has_site, shape_information, shape_slopes, sites_of
from amle.statespace import tilting
from amle.statespace.settings import Settings

STIFFENING = 0.02  # relative: the step of a finite difference in the sites' weights
NEGLIGIBLE = 1e-9


def gradient(linear: Linearised, of_chain: Callable[[Linearised], Settings]) -> Settings:
    """The gradient of the chain's log-likelihood and its `loglik_correction` together.

    Where a site matches log Z, their difference has no slope. Where it is bent too much, the difference
    depends on V, and that part is the change in the Gaussian gradient as those sites grow a little stiffer.
    """
    sites = sites_of(linear)
    chain = linear.chain
    observation = linear.observation
    found = of_chain(linear)
    stiffer = np.where(sites.excess > 0, sites.excess / (cavity_slack(linear) ** 2 * linear.R), 0.0)
    if stiffer.any():
        step = STIFFENING / stiffer.max()
        shifts = linear.shifts - step * stiffer * linear.R * chain.smoothed.u  # keeps the path
        other = of_chain(linear.reweighed(linear.settings, linear.weights / (1 - step * stiffer), shifts))
        found = Settings(*(a + (a - b) / step for a, b in zip(found, other)))
    # R and the shape act through Z alone. A cavity that leaves out the flat initial states lacks their volume's share.
    of_volume = (cavity_slack(linear) - chain.slack) * linear.R / 2
    of_sites = sites.exact.variance_slope + of_volume / observation.variances(linear.settings)
    in_variance = linear.by_output(np.where(has_site(linear), of_sites, (chain.smoothed.u**2 - chain.slack) / 2))
    R = np.where(observation.has_sites, np.diag(in_variance), found.R)
    found = found._replace(R=R, shape=shape_slopes(linear))
    return _with_moving_variances(linear, found, of_volume) if linear.system.moving_variances.any() else found


def _with_moving_variances(linear: Linearised, found: Settings, of_volume: Floats) -> Settings:
    """A site's slope already has the variance follow the output. This adds all else that moves it."""
    observation = linear.observation
    cavities, reference = cavities_of(linear)
    in_states = np.zeros(linear.H.shape)
    in_theta = np.zeros(linear.system.p)
    moving = linear.system.moving_variances[observation.output]
    for own, readings in observation.readings(moving, reference, linear.settings):
        in_states[own], more = tilting.through_variance(readings, *cavities.only(own), of_volume[own])
        in_theta += more
    along = (in_states * reference.direction).sum(axis=1)
    in_theta -= along @ observation.sensitivities(reference.points, linear.settings.theta)
    found = found._replace(theta=found.theta + in_theta)
    across = in_states - along[:, None] * linear.H
    if not np.abs(across * linear.scale).max() > NEGLIGIBLE * np.abs(in_states * linear.scale).max():
        return found
    # The variance depends on states that the output does not, and those follow theta and the initial mean.
    p = linear.system.p
    units = np.eye(p + linear.n)
    slopes = Settings(*(np.zeros((*part.shape, len(units))) for part in found))
    slopes = slopes._replace(theta=units[:p], mean=units[p:] * ~linear.start.flat[:, None])
    through_states = np.einsum("ia,iaq->q", across, linear.responses(slopes)[linear.mesh.node])
    return found._replace(theta=found.theta + through_states[:p], mean=found.mean + through_states[p:])


def information(point: Iterate, free: Ints) -> Floats:
    """That of the values at `free`."""
    problem = point.problem
    point = point.with_plain_weights()
    total = point.information(free, variances=True)[0]
    for run, linear in enumerate(point.linear):
        own = np.flatnonzero(problem.acts_on(run)[free])
        slopes = problem.slopes(linear.settings, run, free[own])
        if slopes.shape.any():
            total[own[:, None], own] += slopes.shape.T * shape_information(linear) @ slopes.shape
        if problem.system.moving_variances.any():
            columns = _log_variance_columns(linear, slopes)
            total[own[:, None], own] += columns.T @ columns / 2
    return total


def _log_variance_columns(linear: Linearised, slopes: Settings) -> Floats:
    """(M, q): how each measurement's log variance moves, in so far as the states leave that measurement free."""
    observation = linear.observation
    points = linear.reference(linear.chain.smoothed.x).points
    in_states, in_theta = observation.log_variance_slopes(points, linear.settings.theta)
    columns = in_theta @ slopes.theta
    if in_states.any():
        columns += np.einsum("ia,iaq->iq", in_states, linear.responses(slopes)[linear.mesh.node])
    return columns * (linear.freedom * (observation.side == 0))[:, None]
