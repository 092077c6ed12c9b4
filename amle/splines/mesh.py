"""The knots of one experiment, and paths on them.

A path is an array (K, d+1, n) of Bernstein coefficients on the K intervals. Each knot has full multiplicity,
so a path is continuous but may have a kink there, as the most likely path does at every measurement.
"""

from math import comb

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.filters.collocation import GAUSS, STEP, bernstein
from amle.statespace.run import Run

MAX_KNOTS = 5_000_000
MAX_BYTES = 4e9  # for the condensed intervals, the largest array of a fit


class Mesh:
    """`knots` hold all of the run's times. Measurement i is at knot `node[i]`, and time k at `rows[k]`."""

    def __init__(self, run: Run, knots: Floats, *, checked: bool = True) -> None:
        self.run, self.knots, self.K = run, knots, len(knots) - 1
        if checked and most_knots(run) < self.K:
            raise ModelError(
                f"{self.K:,} knots are over the limit of {most_knots(run):,} for a model of "
                f"{run.system.n} states. Use fewer knots or rows."
            )
        self.scheme = STEP if run.system.discrete else GAUSS
        self.d = len(self.scheme.nodes)
        self.h = np.ones(self.K) if run.system.discrete else np.diff(knots)
        self.share = self.h[:, None] / self.scheme.weights  # each residual's variance, over Q
        self.points = run.timeline.points((knots[:-1, None] + self.h[:, None] * self.scheme.nodes).ravel())
        self.rows = np.searchsorted(knots, run.timeline.times)
        self.node = self.rows[run.observation.node]
        self.first = np.searchsorted(self.node, np.arange(self.K + 2))

    def stage_points(self, path: Floats) -> Floats:
        """The points (K d, .) at which the equations are evaluated."""
        points, n = self.points.copy(), path.shape[2]
        points[:, :n] = combine(self.scheme.value, path).reshape(-1, n)
        return points

    def measured_points(self, states: Floats) -> Floats:
        """The points (M, .) of the measurements, from the states at the knots."""
        points = self.run.observation.points.copy()
        points[:, : states.shape[1]] = states[self.node]
        return points

    def defects(self, path: Floats, rates: Floats) -> Floats:
        """The collocation residuals (K, d n), given the equations at the stage points."""
        change = combine(self.scheme.slope, path).reshape(self.K, -1)
        return change - self.h[:, None] * rates.reshape(self.K, -1)

    def straight(self, states: Floats) -> Floats:
        """The path that joins the states at the knots by straight lines."""
        along = np.linspace(0, 1, self.d + 1)[:, None]
        return states[:-1, None] * (1 - along) + states[1:, None] * along

    def carry_over(self, path: Floats, finer: "Mesh") -> Floats:
        """The same path on a mesh that holds these knots. Beyond their ends it stays level."""
        if self.d == 1:
            return finer.straight(self.values(path, finer.knots, np.arange(finer.K + 1).clip(max=self.K - 1)))
        along = np.linspace(0, 1, self.d + 1)
        parent = (np.searchsorted(self.knots, finer.knots[:-1], side="right") - 1).clip(0, self.K - 1)
        times = finer.knots[:-1, None] + finer.h[:, None] * along
        samples = self.values(path, times.ravel(), parent.repeat(self.d + 1)).reshape(finer.K, self.d + 1, -1)
        carried = combine(np.linalg.inv(bernstein(self.d, along)), samples)
        carried[:, 0], carried[:-1, -1] = samples[:, 0], samples[1:, 0]
        return carried

    def values(self, path: Floats, times: Floats, interval: Ints) -> Floats:
        """The states at `times`, each by the polynomial of the given interval."""
        length = np.diff(self.knots)[interval]
        along = ((times - self.knots[interval]) / np.where(length > 0, length, np.inf)).clip(0, 1)
        return np.einsum("ti,tin->tn", bernstein(self.d, along), path[interval])


def most_knots(run: Run) -> int:
    size = run.system.n * (1 if run.system.discrete else len(GAUSS.nodes))
    return min(MAX_KNOTS, int(MAX_BYTES / (8 * size**2)))


def combine(matrix: Floats, path: Floats) -> Floats:
    """matrix @ path[k] for each k, as one large product."""
    K, size, n = path.shape
    if n > 4:
        return matrix @ path
    wide = (matrix.T[:, None, :, None] * np.eye(n)[:, None, :]).reshape(size * n, -1)
    return (path.reshape(K, size * n) @ wide).reshape(K, -1, n)


def knot_states(path: Floats) -> Floats:
    """The states (K+1, n) at the knots; where a filter's path jumps, those before the jump."""
    return np.concatenate([path[:1, 0], path[:, -1]])


def halves(path: Floats) -> Floats:
    """The same path with every interval cut in two, by de Casteljau's rule."""
    K, size, n = path.shape
    left = np.array([[comb(i, j) / 2**i for j in range(size)] for i in range(size)])
    return combine(np.vstack([left, left[::-1, ::-1]]), path).reshape(2 * K, size, n)
