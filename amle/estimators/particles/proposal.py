"""The first particles, by importance sampling.

Few draws from a wide prior would land near the data, and a flat one cannot be drawn from at all. Such an initial
state is drawn from a heavy-tailed proposal about where it is thought to be, and weighted by prior / proposal. So a
flat prior has density 1, as in the other methods.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.statespace.initial import InitialState
from amle.statespace.settings import Settings

WIDER = 1.3  # the proposal's scale over the sd that it aims at: too wide wastes a few particles, too narrow all
EDGE = 1e-9  # keeps a stratified draw off the ends of its stratum, where the quantile may be infinite


class FirstParticles(NamedTuple):
    x: Floats  # (n, N)
    log_weights: Floats  # (N,)
    tilt: Floats  # (N,) what would make the weights equal; see `filters.particle`


def draw_standard(rng: np.random.Generator, particles: int) -> Floats:
    """Stratified draws from the density (2 + t^2)^(-3/2), whose tails are heavy and whose quantiles are simple."""
    chance = (rng.permutation(particles) + rng.uniform(EDGE, 1 - EDGE, particles)) / particles
    return (2 * chance - 1) / np.sqrt(2 * chance * (1 - chance))


def log_proposal(t: Floats, scale: Floats) -> Floats:
    """The log density of centre + scale * t, for t from `draw_standard`."""
    return -1.5 * np.log(2 + t**2) - np.log(scale)


def first_particles(
    initial: InitialState,
    settings: Settings,
    centre: Floats,
    scale: Floats,
    held: Mask,
    particles: int,
    rng: np.random.Generator,
) -> FirstParticles:
    """From the prior, except for states whose prior is flat or over twice as wide as the proposal's `scale`.

    A flat state that is `held` starts at its centre.
    """
    x = initial.draw(settings, rng, particles)
    # A draw outside the bounds gets no weight, whatever density it was drawn with.
    drawn_with = np.nan_to_num(initial.log_density(settings, x), neginf=0.0)
    aimed = initial.flat | (2 * scale < np.sqrt(settings.variance))
    x[held] = centre.clip(initial.lower, initial.upper)[held, None]
    drawn_with[held] = 0.0
    for i in np.flatnonzero(aimed & ~held):
        t = draw_standard(rng, particles)
        x[i] = centre[i] + scale[i] * t
        drawn_with[i] = log_proposal(t, scale[i])
    log_ratio = (initial.log_density(settings, x) - drawn_with).sum(axis=0)
    return FirstParticles(x, log_ratio - np.log(particles), np.nan_to_num(-log_ratio, posinf=0.0))
