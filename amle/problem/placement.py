"""From a problem's values to one experiment's `Settings`, and the derivatives of that map.

Settings are laid end to end in one vector. A value is simply copied to its place there. To that is added what the
model itself states, as numbers or as expressions of the parameters, which is `System.setup`.
"""

import math
from collections.abc import Sequence

import numpy as np

from amle.arrays import Floats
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

    def split(self, vector: Floats) -> Settings:
        """Views of `vector`, which may have further axes."""
        pieces = zip(self._ends, self._ends[1:], self._shapes)
        return Settings(*(vector[first:last].reshape(shape + vector.shape[1:]) for first, last, shape in pieces))


class Placement:
    """The map for experiment number `index`."""

    def __init__(self, layout: Layout, quantities: Sequence[Quantity], run: Run, index: int) -> None:
        self._layout = layout
        self._run = run
        self._is_tied = bool(run.system.setup.theta_pattern.any())
        self._steady = run.system.steady if run.transition.is_disturbed else None
        self._copies = np.zeros((layout.size, len(quantities)))
        targets = {
            "parameter": layout.index.theta,
            "Q": layout.index.Q,
            "R": layout.index.R,
            "Omega": layout.index.variance,
            "shape": layout.index.shape,
            "x0": layout.index.mean,
        }
        for k, item in enumerate(quantities):
            if item.run in (None, index):
                target = targets[item.kind]
                self._copies[target[item.place], k] = 1
                self._copies[target[item.place[::-1]], k] = 1  # a covariance stands on both sides of the diagonal
        self._copies[layout.copied_to] = self._copies[layout.copied_from]
        self._constants = np.zeros(layout.size)
        if not self._is_tied:
            self._constants[layout.setup] = self._stated(run.system.guessed_theta)

    def settings(self, values: Floats) -> Settings:
        vector = self._copies @ values + self._constants
        if self._is_tied:
            vector[self._layout.setup] += self._stated(vector[: self._run.system.p])
        vector[self._layout.copied_to] = vector[self._layout.copied_from]
        settings = self._layout.split(vector)
        if self._steady is not None:
            settings.stationary[:] = self._steady.covariance(self._run.timeline.first_point, settings.theta, settings.Q)
        return settings

    def slopes(self, settings: Settings) -> Settings:
        """The derivatives of `settings` in the values, along a last axis."""
        if not self._is_tied and self._steady is None:
            return self._layout.split(self._copies)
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
