"""One experiment's share of a `Regression`: its columns, whitened under many sets of variances."""

from functools import cached_property

import numpy as np

from amle.arrays import Floats, Ints
from amle.filters.batched import apply_transposed
from amle.filters.condensed import Condensed, condensed
from amle.splines.linearised import Linearised
from amle.statespace.settings import Settings

MOST_KEPT = 3e7  # numbers in a condensed chain's noises


class Whitening:
    """The columns are those along `slopes` in the settings, and then the data's own. `linear` has no flat state."""

    def __init__(self, linear: Linearised, slopes: Settings) -> None:
        self.linear = linear
        self._slopes = slopes
        self._offsets = linear.offsets(slopes)  # this also works out the sensitivities, which every copy then shares
        mesh = linear.mesh
        self._noisy = mesh.noisy if mesh.run.transition.is_disturbed else mesh.noisy[:0]
        self._is_condensable = len(self._noisy) * len(mesh.rows) * linear.n**2 < MOST_KEPT and not linear.error_states

    @property
    def numbers(self) -> int:
        """About how many one set of variances takes."""
        n = self.linear.n if len(self._noisy) else len(self.linear.system.effects)
        return (len(self.linear.mesh.rows) * n + len(self.linear.R)) * (n + self._slopes.theta.shape[1] + 1)

    def at(self, settings: Settings) -> tuple[Floats, Floats]:
        """The columns (N, M, C) and the innovations' variances (N, M), for `settings` that have a first axis of N.

        Their parameters count only for the size of the noises.
        """
        linear = self.linear
        intensities = settings.Q[:, self._noisy, self._noisy]
        are_independent = np.count_nonzero(settings.Q) == np.count_nonzero(intensities)
        resizes_noises = linear.system.noises and np.any(settings.theta != linear.settings.theta)
        if resizes_noises or not (self._is_condensable and are_independent):
            return self._one_by_one(settings)
        chain, states = self._condensed
        P0 = settings.stationary[:, states[:, None], states] + settings.variance[:, states, None] * np.eye(len(states))
        if linear.observation.is_general.any():
            R = np.array([self._variances(each) for each in settings.each()])
        else:
            R = linear.observation.variances(settings) / linear.weights
        V, F = chain.innovations(intensities, P0, R)
        return V / np.sqrt(np.where(F == 0, np.inf, F))[:, :, None], F

    @cached_property
    def _condensed(self) -> tuple[Condensed, Ints]:
        """The chain, and the states that it carries. Without disturbances those are only the random effects."""
        linear = self.linear
        node = linear.mesh.node
        m0, b, e = self._offsets
        added = np.concatenate([np.column_stack([m0, linear.m0])[None], np.dstack([b, linear.b])])
        e = np.column_stack([e, linear.errors])
        if len(self._noisy):
            dense = linear.steps.dense(linear.settings.Q)
            units = (dense.W(np.diag(1.0 * (np.arange(linear.n) == i))) for i in self._noisy)
            return condensed(dense.A, units, added, node, linear.H, e), np.arange(linear.n)
        effects = np.asarray(linear.system.effects)
        q = len(effects)
        of_effects = np.zeros((*added.shape[:2], q))
        of_effects[0, effects, np.arange(q)] = 1.0
        outputs = apply_transposed(linear.steps.forward(np.dstack([of_effects, added]))[node], linear.H)
        no_steps = np.empty((0, q, q)), np.empty((0, 0, q, q))
        at_zero = np.zeros((1, q, e.shape[1]))
        return Condensed(*no_steps, at_zero, np.array([0, len(e)]), outputs[:, :q], e + outputs[:, q:]), effects

    def _variances(self, settings: Settings) -> Floats:
        """Those (M,) that the chain is to take."""
        linear = self.linear
        observation = linear.observation
        if not observation.is_general.any():
            return observation.variances(settings) / linear.weights
        old = observation.variances_at(linear.points, linear.settings)
        new = observation.variances_at(linear.points, settings)
        # What a censored measurement says is hardly a matter of the noise's size, so its site stays as it is.
        return linear.R * np.where((observation.side == 0) & (old > 0) & (new > 0), new / old, 1.0)

    def _one_by_one(self, settings: Settings) -> tuple[Floats, Floats]:
        others = (self._with_noise_of(each) for each in settings.each())
        found = [
            (np.column_stack([x.columns(self._slopes, variances=False), x.chain.white]), x.chain.F) for x in others
        ]
        columns, variances = map(np.array, zip(*found))
        return columns, variances

    def _with_noise_of(self, settings: Settings) -> Linearised:
        """The linearisation under the variances of `settings`, with every noise as large as its parameters make it."""
        linear = self.linear
        system = linear.system
        weights = linear.observation.variances(settings) / self._variances(settings)
        if not system.noises or np.array_equal(settings.theta, linear.settings.theta):
            return linear.reweighed(settings._replace(theta=linear.settings.theta), weights)
        # The path stays, so each noise shrinks as its factor grows.
        sizes = [system.noise_sizes(linear.steps.points, own.theta) for own in (linear.settings, settings)]
        path = linear.path.copy()
        path[..., -system.noises :] *= np.sqrt(np.nan_to_num(sizes[0] / sizes[1], posinf=0.0))
        return Linearised(linear.mesh, settings, path, linear.scale, linear.start, weights, shifts=linear.shifts)
