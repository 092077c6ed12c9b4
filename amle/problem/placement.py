"""From a problem's values to one experiment's `Settings`, and the derivatives of that map.

Settings are laid end to end in one vector. A value is simply copied to its place there. To that is added what the
model itself states, as numbers or as expressions of the parameters, which is `System.setup`.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from amle.arrays import Floats, Ints
from amle.problem.quantities import Quantity
from amle.statespace.run import Run
from amle.statespace.settings import Settings
from amle.symbolic.system import System


class Layout:
    """Where each setting stands in the vector."""

    def __init__(self, system: System) -> None:
        n = system.n
        m = system.m
        self._shapes = [(system.p,), (n, n), (m, m), (n,), (n,), (m,), (n, n)]
        self._ends = np.cumsum([0, *(math.prod(shape) for shape in self._shapes)]).tolist()
        self.size = self._ends[-1]
        self.index = self.split(np.arange(self.size))
        # Ito's correction needs some intensities within the equations, so theta ends with copies of those.
        self.copied_from = np.diag(self.index.Q)[system.corrected]
        self.copied_to = self.index.theta[len(system.parts.parameters) :]
        self.setup = np.concatenate(
            [np.diag(self.index.Q), np.diag(self.index.R), self.index.mean, self.index.variance]
        )

    def split_each(self, vectors: Floats) -> Settings:
        """Views of several `vectors` (N, .), with a first axis of N."""
        pieces = zip(self._ends, self._ends[1:], self._shapes)
        return Settings(*(vectors[:, first:last].reshape(len(vectors), *shape) for first, last, shape in pieces))

    def split(self, vector: Floats) -> Settings:
        """Views of `vector`, which may have further axes."""
        pieces = zip(self._ends, self._ends[1:], self._shapes)
        return Settings(*(vector[first:last].reshape(shape + vector.shape[1:]) for first, last, shape in pieces))


class Placement:
    """The map for one experiment. Of the `quantities`, only those at `acting` have a part in it."""

    def __init__(self, layout: Layout, quantities: Sequence[Quantity], run: Run, acting: Ints) -> None:
        self._layout = layout
        self._run = run
        self.acting = acting
        self._is_tied = bool(run.system.setup.theta_pattern.any())
        self._steady = run.system.steady if run.transition.is_disturbed else None
        targets = {
            "parameter": layout.index.theta,
            "Q": layout.index.Q,
            "R": layout.index.R,
            "Omega": layout.index.variance,
            "shape": layout.index.shape,
            "x0": layout.index.mean,
        }
        places = {}
        for k, i in enumerate(acting.tolist()):
            item = quantities[i]
            target = targets[item.kind]
            places[target[item.place]] = k
            places[target[item.place[::-1]]] = k  # a covariance stands on both sides of the diagonal
        self._to = np.array(list(places), dtype=np.int64)
        self._which = np.array(list(places.values()), dtype=np.int64)  # of those that act
        self._source = acting[self._which]
        self._constants = np.zeros(layout.size)
        if not self._is_tied:
            self._constants[layout.setup] = self._stated(run.system.guessed_theta)

    def settings(self, values: Floats) -> Settings:
        vector = self._constants.copy()
        vector[self._to] += values[self._source]
        if self._is_tied:
            vector[self._layout.setup] += self._stated(vector[: self._run.system.p])
        if len(self._layout.copied_to):
            vector[self._layout.copied_to] = vector[self._layout.copied_from]
        settings = self._layout.split(vector)
        if self._steady is not None:
            settings.stationary[:] = self._steady.covariance(self._run.timeline.first_point, settings.theta, settings.Q)
        return settings

    def many_settings(self, values: Floats) -> Settings:
        """Those of N sets of `values` (N, .), along a first axis."""
        vectors = np.tile(self._constants, (len(values), 1))
        vectors[:, self._to] += values[:, self._source]
        thetas = vectors[:, : self._run.system.p]
        if self._steady is not None or (self._is_tied and np.any(thetas != thetas[0])):
            return Settings(*map(np.array, zip(*map(self.settings, values))))
        if self._is_tied:
            vectors[:, self._layout.setup] += self._stated(thetas[0])
        vectors[:, self._layout.copied_to] = vectors[:, self._layout.copied_from]
        return self._layout.split_each(vectors)

    @cached_property
    def _copies(self) -> Floats:
        """The slopes of the vector in the values that act, if nothing is tied."""
        copies = np.zeros((self._layout.size, len(self.acting)))
        copies[self._to, self._which] = 1.0
        copies[self._layout.copied_to] = copies[self._layout.copied_from]
        return copies

    @cached_property
    def _plain_slopes(self) -> Settings:
        return self._layout.split(self._copies)

    def slopes(self, settings: Settings) -> Settings:
        """The derivatives of `settings` in the values that act, along a last axis."""
        if not self._is_tied and self._steady is None:
            return self._plain_slopes
        system = self._run.system
        held = self._run.initial.is_held
        stated = system.setup.sensitivities(self._run.timeline.first_point, settings.theta)[0]
        stated[system.setup_rows.mean[held]] = 0.0
        stated[system.setup_rows.variance[held]] = 0.0
        slopes = self._copies.copy()
        slopes[self._layout.setup] += stated @ self._copies[: system.p]
        slopes[self._layout.copied_to] = slopes[self._layout.copied_from]
        found = self._layout.split(slopes)
        if self._steady is not None:
            at = self._run.timeline.first_point, settings.theta, settings.Q
            found.stationary[:] = self._steady.covariance_slopes(*at, np.vstack([found.mean, found.theta]), found.Q)
        return found

    def _stated(self, theta: Floats) -> Floats:
        """`System.setup`, except that an initial state that fix= holds is exactly at its value."""
        system = self._run.system
        held = self._run.initial.is_held
        stated = system.setup(self._run.timeline.first_point, theta)[0]
        if held.any():
            stated[system.setup_rows.mean[held]] = self._run.initial.held[held]
            stated[system.setup_rows.variance[held]] = 0.0
        return stated


def in_columns(slopes: Settings, acting: Ints, wanted: Ints) -> Settings:
    """The slopes in the values at `wanted`, from those in the values at `acting`. The others' are zero."""
    places, columns = np.nonzero(acting[:, None] == wanted)
    found = Settings(*(np.zeros((*part.shape[:-1], len(wanted))) for part in slopes))
    for part, whole in zip(found, slopes):
        part[..., columns] = whole[..., places]
    return found
