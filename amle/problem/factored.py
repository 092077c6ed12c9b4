"""Full covariances in coordinates where any point within simple bounds is positive semi-definite."""

from collections.abc import Callable

import numpy as np

from amle.arrays import Floats, Ints
from amle.problem.problem import Problem
from amle.statespace.settings import Settings


class Factored(Problem):
    """`natural`, with each covariance as L D L': D stands in the variances' places, and L in the others.

    Variances are eliminated in order of `strength`, one for each value. A zero in D leaves the entries of L
    below it undefined, so the variances that may well end at zero must come last.
    """

    def __init__(self, natural: Problem, strength: Floats) -> None:
        self.__dict__.update(natural.__dict__)
        self.natural, self._orders = natural, {}
        for kind, size in (("Q", natural.system.n), ("R", natural.system.m)):
            own = np.zeros(size)
            for item, value in zip(natural.quantities, strength):
                if item.kind == kind and item.is_variance:
                    own[item.place[0]] = value
            self._orders[kind] = np.argsort(-own, kind="stable")

    def _each(self, function: Callable[..., Floats], *settings: Settings) -> Settings:
        """The last of `settings`, with `function` applied to the reordered Q and R of all."""
        changes = {}
        for kind, order in self._orders.items():
            found, back = function(*(getattr(x, kind)[order][:, order] for x in settings)), np.argsort(order)
            changes[kind] = np.ascontiguousarray(found[back][:, back])
        return settings[-1]._replace(**changes)

    def settings(self, values: Floats, run: int) -> Settings:
        return self._each(_multiply, super().settings(values, run))

    def slopes(self, settings: Settings, run: int) -> Settings:
        return self._each(_derive, self._each(_factor, settings), super().slopes(settings, run))

    def to_natural(self, values: Floats) -> Floats:
        return self._read(self.settings(values, 0), values)

    def from_natural(self, values: Floats) -> Floats:
        return self._read(self._each(_factor, self.natural.settings(values, 0)), values)

    def singular(self, values: Floats) -> list[Ints]:
        """The free entries of each matrix that has a zero in D."""
        blocks = [self.indices(kind) for kind in "QR"]
        return [x for x in blocks if len(x) > 1 and any(self.quantities[i].is_variance and values[i] == 0 for i in x)]

    def _read(self, settings: Settings, values: Floats) -> Floats:
        values = values.copy()
        for kind in "QR":
            for i in self.indices(kind):
                values[i] = getattr(settings, kind)[self.quantities[i].place]
        return values


def _parts(packed: Floats) -> tuple[Floats, Floats]:
    return np.tril(packed, -1) + np.eye(len(packed)), packed.diagonal()


def _multiply(packed: Floats) -> Floats:
    L, D = _parts(packed)
    product = L * D @ L.T
    return (product + product.T) / 2


def _derive(packed: Floats, changes: Floats) -> Floats:
    (L, D), changes = _parts(packed), np.moveaxis(changes, -1, 0)
    half = np.tril(changes, -1) * D @ L.T + 0.5 * L @ (changes * np.eye(len(L))) @ L.T
    return np.moveaxis(half + half.transpose(0, 2, 1), 0, -1)


def _factor(covariance: Floats) -> Floats:
    """D on the diagonal and L on both sides of it. What rounding leaves of a zero pivot counts as zero."""
    left, packed = covariance.copy(), np.zeros(covariance.shape)
    for j in range(len(left)):
        if left[j, j] > 1e-12 * covariance[j, j]:
            column = left[j + 1 :, j] / left[j, j]
            packed[j, j], packed[j + 1 :, j], packed[j, j + 1 :] = left[j, j], column, column
            left[j + 1 :, j + 1 :] -= np.outer(column, left[j, j + 1 :])
    return packed
