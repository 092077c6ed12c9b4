"""The knots of one experiment, and paths on them.

A path is an array (K, d+1, n) of Bernstein coefficients on the K intervals. Each knot has full multiplicity,
so a path is continuous but may have a kink there, as the most likely path does at every measurement.
"""

from math import comb

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError
from amle.filters.collocation import bernstein
from amle.statespace.run import Run
from amle.statespace.transition import Intervals, combine

MAX_KNOTS = 5_000_000
MAX_BYTES = 4e9  # for one linearisation
COVARIANCES = 6  # matrices of n by n that the Kalman chain keeps for each interval


class Mesh(Intervals):
    """`knots` hold all of the run's times: time k is knot `rows[k]`, and measurement i is at knot `node[i]`.

    The measurements at knot k are first[k] <= i < first[k + 1].
    """

    def __init__(self, run: Run, knots: Floats) -> None:
        if len(knots) - 1 > most_knots(run):
            raise ModelError(
                f"{len(knots) - 1:,} knots are over the limit of {most_knots(run):,} for a model of "
                f"{run.system.n} states. Use fewer knots or rows."
            )
        super().__init__(run.transition, knots)
        self.run = run
        self.rows = np.searchsorted(knots, run.timeline.times)
        self.node = self.rows[run.observation.node]
        self.first = np.searchsorted(self.node, np.arange(self.K + 2))

    def measured_points(self, states: Floats) -> Floats:
        """The points (M, .) of the measurements, from the states at the knots."""
        return self.run.observation.points_at(states.take(self.node, axis=0))

    def straight(self, states: Floats) -> Floats:
        """The path that joins the states at the knots by straight lines."""
        along = np.linspace(0, 1, self.d + 1)[:, None]
        return states[:-1, None] * (1 - along) + states[1:, None] * along

    def carry_over(self, path: Floats, finer: "Mesh") -> Floats:
        """The same path on another mesh, exactly if that holds these knots. Beyond their ends it stays level."""
        if self.d == 1:
            return finer.straight(self.values(path, finer.knots, np.arange(finer.K + 1).clip(max=self.K - 1)))
        along = np.linspace(0, 1, self.d + 1)
        times = (finer.knots[:-1, None] + np.diff(finer.knots)[:, None] * along).ravel()
        parent = (np.searchsorted(self.knots, times, side="right") - 1).clip(0, self.K - 1).reshape(finer.K, -1)
        parent[:, -1] = parent[:, -2]  # a filter's path jumps at its knots
        samples = self.values(path, times, parent.ravel()).reshape(finer.K, self.d + 1, -1)
        path = self._through(samples)
        if finer.is_jump.any():
            path[finer.is_jump] = finer.straight(knot_states(path))[finer.is_jump]
        return path

    def thinned(self, path: Floats, kept: Mask) -> tuple["Mesh", Floats]:
        """The mesh of the `kept` knots, and the path on it that meets this one at d + 1 times of each interval."""
        coarser = Mesh(self.run, self.knots[kept])
        along = np.linspace(0, 1, self.d + 1)
        times = (coarser.knots[:-1, None] + coarser.h[:, None] * along).ravel()
        interval = (np.searchsorted(self.knots, times, side="right") - 1).clip(0, self.K - 1)
        samples = self.values(path, times, interval).reshape(coarser.K, self.d + 1, -1)
        return coarser, self._through(samples)

    def _through(self, samples: Floats) -> Floats:
        """The path through `samples` (., d+1, n), which are evenly spaced over each interval."""
        path = combine(np.linalg.inv(bernstein(self.d, np.linspace(0, 1, self.d + 1))), samples)
        # Neighbours must share their knot's state exactly, which rounding would spoil.
        path[:, 0] = samples[:, 0]
        path[:-1, -1] = samples[1:, 0]
        return path

    def values(self, path: Floats, times: Floats, interval: Ints) -> Floats:
        """The states at `times`, each by the polynomial of the given interval."""
        length = np.diff(self.knots)[interval]
        along = ((times - self.knots[interval]) / np.where(length > 0, length, np.inf)).clip(0, 1)
        return np.einsum("ti,tin->tn", bernstein(self.d, along), path[interval])


def most_knots(run: Run) -> int:
    transition = run.transition
    numbers = len(transition.pattern.columns) * len(transition.scheme.nodes) ** 2
    if transition.is_disturbed:
        numbers += COVARIANCES * run.system.n**2
    return min(MAX_KNOTS, int(MAX_BYTES / (8 * numbers)))


def knot_states(path: Floats) -> Floats:
    """The states (K+1, n) at the knots; where a filter's path jumps, those before the jump."""
    return np.concatenate([path[:1, 0], path[:, -1]])


def halves(path: Floats) -> Floats:
    """The same path with every interval cut in two, by de Casteljau's rule."""
    K, size, n = path.shape
    left = np.array([[comb(i, j) / 2**i for j in range(size)] for i in range(size)])
    return combine(np.vstack([left, left[::-1, ::-1]]), path).reshape(2 * K, size, n)
