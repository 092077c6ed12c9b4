"""What the particle methods cannot do, refused with the reason."""

import numpy as np

from amle.errors import ModelError, suggest
from amle.filters.particle import floats_a_particle
from amle.statespace.settings import Settings
from amle.symbolic.quantities import count
from amle.symbolic.system import System

FEWEST_PARTICLES = 10
MOST_PARTICLES = 100_000
QUADRATIC = ("pairwise", "diagonal", "map")  # the smoothers whose time grows as the square of the particles
MOST_FOR_PAIRS = 5_000
MOST_BYTES = 2e9  # of one experiment's particles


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


def require_noise(system: System, settings: Settings) -> None:
    """A step or a measurement without noise has no density to weigh particles by."""
    disturbed = settings.Q.diagonal() > 0
    if not system.discrete:
        # Within a step, noise spreads to the states that a noisy one drives.
        for _ in range(system.n):
            disturbed = disturbed | system.equations.state_pattern[:, disturbed].any(axis=1)
    if not disturbed.all():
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
