"""Full covariances in coordinates where any point within simple bounds is positive semi-definite."""

from collections.abc import Callable

import numpy as np

from amle.arrays import Floats, Ints
from amle.problem.problem import Problem
from amle.problem.quantities import Kind
from amle.statespace.settings import Settings, triangular_factors

MATRICES: tuple[Kind, ...] = ("Q", "R")


class Factored(Problem):
    """`natural`, with each covariance as L D L': D stands in the variances' places, and L in the others.

    Variances are eliminated in order of `strength`, one for each value. A zero in D leaves the entries of L
    below it undefined, so the variances that may well end at zero must come last.
    """

    def __init__(self, natural: Problem, strength: Floats) -> None:
        self.__dict__.update(natural.__dict__)
        self.natural = natural
        self._orders: dict[str, Ints] = {}
        for kind, size in (("Q", natural.system.n), ("R", natural.system.m)):
            diagonal = np.zeros(size)
            for item, value in zip(natural.quantities, strength):
                if item.kind == kind and item.is_variance:
                    diagonal[item.place[0]] = value
            self._orders[kind] = np.argsort(-diagonal, kind="stable")

    def settings(self, values: Floats, run: int) -> Settings:
        return self._on_matrices(_multiplied, super().settings(values, run))

    def many_settings(self, values: Floats, run: int) -> Settings:
        return Settings(*map(np.array, zip(*(self.settings(each, run) for each in values))))

    def own_slopes(self, settings: Settings, run: int) -> Settings:
        factors = self._on_matrices(_factored, settings)
        return self._on_matrices(_product_slopes, factors, super().own_slopes(settings, run))

    def to_natural(self, values: Floats) -> Floats:
        return self._values_of(self.settings(values, 0), values)

    def from_natural(self, values: Floats) -> Floats:
        factors = self._on_matrices(_factored, self.natural.settings(values, 0))
        return self._values_of(factors, values)

    def singular(self, values: Floats) -> list[Ints]:
        """The free entries of each matrix that has a zero in D."""
        found = []
        for kind in MATRICES:
            block = self.indices(kind)
            if len(block) > 1 and any(self.quantities[i].is_variance and values[i] == 0 for i in block):
                found.append(block)
        return found

    def _on_matrices(self, function: Callable[..., Floats], *settings: Settings) -> Settings:
        """The last of `settings`, with `function` applied to the Q and to the R of all, in elimination order."""
        changes = {}
        for kind, order in self._orders.items():
            result = function(*(getattr(each, kind)[order][:, order] for each in settings))
            back = np.argsort(order)
            changes[kind] = np.ascontiguousarray(result[back][:, back])
        return settings[-1]._replace(**changes)

    def _values_of(self, settings: Settings, values: Floats) -> Floats:
        """`values`, with the free entries of Q and R taken from `settings`."""
        values = values.copy()
        for kind in MATRICES:
            for i in self.indices(kind):
                values[i] = getattr(settings, kind)[self.quantities[i].place]
        return values


def _unpacked(packed: Floats) -> tuple[Floats, Floats]:
    """L and the diagonal of D."""
    return np.tril(packed, -1) + np.eye(len(packed)), packed.diagonal()


def _multiplied(packed: Floats) -> Floats:
    L, D = _unpacked(packed)
    product = L * D @ L.T
    return (product + product.T) / 2


def _product_slopes(packed: Floats, changes: Floats) -> Floats:
    """The changes in L D L' for `changes` (., ., q) in the packed factors."""
    L, D = _unpacked(packed)
    changes = np.moveaxis(changes, -1, 0)
    half = np.tril(changes, -1) * D @ L.T + 0.5 * L @ (changes * np.eye(len(L))) @ L.T
    return np.moveaxis(half + half.transpose(0, 2, 1), 0, -1)


def _factored(covariance: Floats) -> Floats:
    """D on the diagonal and L on both sides of it. What rounding leaves of a zero pivot counts as zero."""
    L, D = triangular_factors(covariance)
    below = np.tril(L, -1)
    return below + below.T + np.diag(D)
