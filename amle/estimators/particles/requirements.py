"""What the particle methods cannot do, refused with the reason."""

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.particles.densities import Densities
from amle.estimators.particles.grid import Grid, step_laws
from amle.estimators.particles.steps import least_variances
from amle.filters.particle import floats_a_particle
from amle.statespace.run import Run
from amle.statespace.settings import Settings
from amle.symbolic.quantities import count

FEWEST_PARTICLES = 10
MOST_PARTICLES = 100_000
QUADRATIC = ("pairwise", "diagonal", "map")  # the smoothers whose time grows as the square of the particles
MOST_FOR_PAIRS = 5_000
MOST_BYTES = 2e9  # of one experiment's particles
THINNEST = 100.0  # a step's variance, over the trace that a vanished noise keeps


def require_smoother(smoother: str, choices: tuple[str, ...]) -> None:
    if smoother not in choices:
        raise ModelError(f"There is no smoother {smoother!r}. {suggest(smoother, choices)}")


def checked_particles(particles: int, smoother: str) -> int:
    particles = count(particles, "particles", FEWEST_PARTICLES, MOST_PARTICLES)
    if smoother in QUADRATIC and particles > MOST_FOR_PAIRS:
        raise ModelError(
            f"The {smoother} smoother visits every pair of particles, so its limit is {MOST_FOR_PAIRS:,} of "
            f"them, not {particles:,}. Use fewer, or smoother='backward'."
        )
    return particles


def require_memory(particles: int, nodes: int, n: int) -> None:
    bytes_each = 8 * nodes * floats_a_particle(n)
    if bytes_each * particles > MOST_BYTES:
        raise ModelError(
            f"{particles:,} particles at {nodes:,} times are over the limit of "
            f"{MOST_BYTES / 1e9:g} GB. Use at most {int(MOST_BYTES / bytes_each):,} particles."
        )


def require_noise(run: Run, settings: Settings) -> None:
    """A step or a measurement without noise has no density to weigh particles by."""
    system = run.system
    disturbed = settings.Q.diagonal() > 0
    first_noise = system.n - system.noises
    if system.noises:
        disturbed |= system.dynamics.state_pattern[:, first_noise:][:, disturbed[first_noise:]].any(axis=1)
    if not system.discrete:
        # Within a step, noise spreads to the states that a noisy one drives.
        for _ in range(system.n):
            disturbed = disturbed | system.equations.state_pattern[:, disturbed].any(axis=1)
    if not disturbed[:first_noise].all():
        name = system.state_names[np.flatnonzero(~disturbed)[0]]
        raise ModelError(
            f"No disturbance reaches state {name!r}, and a particle smoother needs one on every state. Give its "
            "noise a positive value or guess, or use method='laplace', which takes exact equations."
        )
    exact = np.flatnonzero(settings.R.diagonal() == 0)
    if len(exact):
        raise ModelError(
            f"The variance of {system.output_names[exact[0]]!r} is zero, and no particle can hit an exact "
            "measurement. Give it a positive value or guess, or use method='laplace'."
        )
    exact = np.flatnonzero(run.observation.variances(settings) == 0)
    if len(exact):
        name = system.output_names[run.observation.output[exact[0]]]
        raise ModelError(
            f"{run.observation.where(exact[0])}: the variance of {name!r} is zero, and no particle can hit an exact "
            "measurement. Make it positive, or use method='laplace'."
        )


def require_density(grid: Grid, densities: Densities, settings: Settings, x: Floats) -> None:
    """Each step from the states `x` (nodes, n) must spread in every direction that no balance holds."""
    laws = step_laws(densities, densities.parameters(settings), grid.schedule.steps, x[:-1])
    own_variance = np.einsum("kaa->ka", laws.U) ** -2.0  # given the states before it
    is_exact = (own_variance < THINNEST * least_variances(laws.mean, laws.sd**2))[:, densities.independent]
    is_exact &= ~grid.run.timeline.jumps_among(grid.times)[0][:, None]
    if is_exact.any():
        step, place = np.argwhere(is_exact)[0]
        name = densities.system.state_names[densities.independent[place]]
        raise ModelError(
            f"From time {grid.times[step]:g} of {grid.run.name}, state {name!r} has no noise, or only what it shares "
            "exactly with other states, and a particle smoother needs some at every step. Add a constant to its "
            "intensity, or use method='laplace'."
        )
