"""Integration over a few variables, by importance sampling at fixed points.

Each round spreads points by a Student's law, which then moves to the mean and covariance found so far. Every point
is weighted against the mixture of all those laws (Cornuet, Marin, Mira and Robert, 2012). Nothing is random: the
points are a Latin hypercube of midpoints, so in one variable this is the midpoint rule, and is nearly exact.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from amle.arrays import Floats

ROUNDS = (48, 80, 128, 256, 512, 1024)  # the points that each adds


class Nodes(NamedTuple):
    points: Floats  # (N, d)
    weights: Floats  # (N,), which sum to 1; NaN if the density was zero at every point

    @property
    def effective(self) -> float:
        """How many points of equal weight would do as well."""
        return float(1 / np.sum(self.weights**2))

    @property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @property
    def covariance(self) -> Floats:
        offsets = self.points - self.mean
        return offsets.T * self.weights @ offsets


class _Law(NamedTuple):
    """Of `centre + root @ t`, where t has independent Student's elements."""

    centre: Floats
    root: Floats
    taken: int  # how many points came from it

    def log_share(self, points: Floats) -> Floats:
        """Its part in the mixture's density, up to a constant."""
        t = np.linalg.solve(self.root, (points - self.centre).T)
        tails = _tails(len(self.centre))
        log_density = -(tails + 1) / 2 * np.log1p(t**2 / tails).sum(axis=0) - np.linalg.slogdet(self.root)[1]
        return log_density + np.log(self.taken)


def ever_finer(log_density: Callable[[Floats], Floats], centre: Floats, covariance: Floats) -> Iterator[Nodes]:
    """The nodes after each round. `log_density` takes points (N, d), and sees each once, in their final order."""
    size = len(centre)
    laws: list[_Law] = []
    points = np.empty((0, size))
    heights = np.empty(0)
    for count in ROUNDS:
        law = _Law(centre, np.linalg.cholesky(covariance), count)
        laws.append(law)
        added = centre + stdtrit(_tails(size), _hypercube(count, size, len(points))) @ law.root.T
        points = np.vstack([points, added])
        heights = np.append(heights, log_density(added))
        log_weights = heights - logsumexp([each.log_share(points) for each in laws], axis=0)
        nodes = Nodes(points, np.exp(log_weights - logsumexp(log_weights)))
        yield nodes
        # A few points cannot show a covariance, so the last law keeps a say, widened by how far off it was.
        trust = nodes.effective / (nodes.effective + size + 2)
        miss = nodes.mean - centre
        covariance = trust * nodes.covariance + (1 - trust) * (covariance + np.outer(miss, miss) / 4)
        centre = nodes.mean


def _tails(size: int) -> int:
    """Degrees of freedom. Heavy tails make the rule accurate, but in many variables they waste most of the points."""
    return min(2 * size - 1, 5)


def _hypercube(count: int, size: int, skipped: int) -> Floats:
    """(count, size) in the unit cube. Each column holds the midpoints, in the order of a Kronecker sequence.

    SciPy's Sobol points would do, but importing `scipy.stats` takes longer than the whole integration.
    """
    steps = np.sqrt(_primes(size - 1))
    sequence = np.outer(np.arange(1, count + 1) + skipped, steps) % 1
    ranks = np.column_stack([np.arange(count), sequence.argsort(axis=0).argsort(axis=0)])
    return (ranks + 0.5) / count


def _primes(count: int) -> list[int]:
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return primes
