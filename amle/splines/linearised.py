"""One experiment's model, linearised about a path: a Kalman chain in the corrections to that path.

One pass of the smoother is a Gauss-Newton step on the inner objective, and the filter's likelihood at the
most likely path is the Laplace approximation. About a filter's own path, it is the extended Kalman filter.

The smoother's r and u (see `filters.chain`) are the Lagrange multipliers of the steps and of the measurements:
each is a residual over its variance, and stays finite where that variance is zero.
"""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from amle.arrays import Floats, Ints
from amle.filters.batched import LARGE, mixed
from amle.filters.chain import Chain, Measured, Smoothed
from amle.filters.kalman_chain import KalmanChain
from amle.filters.undisturbed_chain import UndisturbedChain
from amle.splines.mesh import Mesh, knot_states
from amle.statespace.initial import Start
from amle.statespace.observation import Reference
from amle.statespace.settings import Settings
from amle.statespace.steps import LinearSteps

HUGE = 500_000  # numbers in a path, whose linearisation then takes over 100 MB
_OF_THE_PATH = ("points", "steps", "b", "sensitivities", "_b_slopes")
_OF_THE_VARIANCES = ("chain", "kalman", "correction", "_defect_variances")
_huge: "WeakSet[Linearised]" = WeakSet()  # those that hold their steps


class Correction(NamedTuple):
    """A solution of the linearised problem: the change in the path, and the multipliers of each residual."""

    path: Floats  # (K, d+1, n)
    multipliers: Floats  # (K, d, n): the defects over their variances
    smoothed: Smoothed


class Linearised:
    """`weights` divide the measurement variances, and `shifts` are added to the measured values.

    The chain takes one scalar measurement at a time. So if the errors are `correlated`, it carries them as m
    further states, and takes each measurement as exact.
    """

    def __init__(
        self,
        mesh: Mesh,
        settings: Settings,
        path: Floats,
        scale: Floats,
        start: Start,
        weights: Floats,
        correlated: bool = False,
        shifts: Floats | None = None,
    ) -> None:
        self.mesh = mesh
        self.path = path
        self.scale = scale
        self.start = start
        self.system = mesh.run.system
        self.observation = mesh.run.observation
        self.n = self.system.n
        self.error_states = self.system.m if correlated else 0
        self._theta = settings.theta
        self.states = knot_states(path)
        self.states[0] = start.origin
        jumps = self.states[:-1] - path[:, 0]  # a filter's path jumps at each measurement
        self._jumps = jumps if jumps.any() else 0.0
        self.predicted, self.H = self.observation.linearised(self.points, settings.theta)
        self.shifts = np.zeros(len(weights)) if shifts is None else shifts
        self._weigh(settings, weights)

    def reweighed(self, settings: Settings, weights: Floats, shifts: Floats | None = None) -> "Linearised":
        """The same linearisation with other variances, and with `shifts` added to the measured values."""
        steps = self.steps
        other = copy.copy(self)
        other.steps = steps
        other._forget(_OF_THE_VARIANCES)
        if shifts is not None:
            other.shifts = shifts
        other._weigh(settings, weights)
        return other

    def _weigh(self, settings: Settings, weights: Floats) -> None:
        self.settings = settings
        self.weights = weights
        self.errors = self.predicted - self.observation.y - self.shifts
        self.memo: dict[Any, Any] = {}  # for what other modules work out from this linearisation
        self.R = self.observation.variances(settings) / weights
        self.m0 = self.start.mean(settings)

    def _forget(self, names: Iterable[str]) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    @cached_property
    def points(self) -> Floats:
        """Those of the measurements."""
        return self.mesh.measured_points(self.states)

    @cached_property
    def steps(self) -> LinearSteps:
        if self.path.size > HUGE:
            self._make_room()
        return LinearSteps(self.mesh, self._theta, self.path)

    def _make_room(self) -> None:
        """A climb keeps several old points at hand. They give up what they can work out again."""
        for linear in [x for x in _huge if x is not self and x.mesh.run.table is self.mesh.run.table]:
            linear._forget(_OF_THE_PATH + _OF_THE_VARIANCES)
            _huge.discard(linear)
        _huge.add(self)

    @cached_property
    def chain(self) -> Chain:
        if self.mesh.run.transition.is_disturbed:
            return self.kalman
        P0 = self.start.covariance(self.settings)
        uncertain = self._few_uncertain(P0)
        if uncertain is None:
            return self.kalman
        return UndisturbedChain(self._measured, m0=self.m0, P0=P0, steps=self.steps, b=self.b, uncertain=uncertain)

    @property
    def _measured(self) -> Measured:
        mesh = self.mesh
        return Measured(mesh.first, mesh.node, self.H, self.errors, self.R, self.start.flat_states, self.scale)

    def _few_uncertain(self, P0: Floats) -> Ints | None:
        """The initial states that all uncertainty comes from, if it pays to follow only those."""
        if self.error_states or self.settings.Q.diagonal().any():
            return None
        uncertain = np.flatnonzero(~self.mesh.run.initial.known | (P0.diagonal() != 0))
        are_few = self.n >= max(LARGE, 2 * len(uncertain))
        return uncertain if are_few or not len(uncertain) else None

    @cached_property
    def b(self) -> Floats:
        """That of the chain."""
        return self.steps.b if isinstance(self._jumps, float) else self.steps.b + self.steps.carried(self._jumps)

    @cached_property
    def kalman(self) -> KalmanChain:
        """`chain`, with whole covariances even if it needs none."""
        dense = self.steps.dense(self.settings.Q)
        A = dense.A
        W = dense.W(self.settings.Q)
        P0 = self.start.covariance(self.settings)
        if self.error_states:
            return self._with_error_states(A, W, P0)
        return KalmanChain(self._measured, m0=self.m0, P0=P0, A=A, b=self.b, W=W)

    def _with_error_states(self, A: Floats, W: Floats, P0: Floats) -> KalmanChain:
        """Each knot forgets the last errors, and draws new ones of covariance R."""
        n = self.n
        m = self.error_states
        square = ((0, 0), (0, m), (0, m))
        W = np.pad(W, square)
        P0 = np.pad(P0, (0, m))
        W[:, n:, n:] = P0[n:, n:] = self.settings.R
        H = np.hstack([self.H, np.eye(m)[self.observation.output]])
        exact = self._measured._replace(H=H, R=np.zeros(len(H)))
        return KalmanChain(
            exact, m0=self._padded(self.m0, 0), P0=P0, A=np.pad(A, square), b=self._padded(self.b, 1), W=W
        )

    def _padded(self, array: Floats, axis: int) -> Floats:
        """`array`, with zeros for the error states along `axis`."""
        if not self.error_states:
            return array
        return np.pad(array, [(0, self.error_states if k == axis else 0) for k in range(array.ndim)])

    @cached_property
    def correction(self) -> Correction:
        """The Gauss-Newton step, with the parameters held."""
        return self.expand(self.chain.smoothed, self._jumps, self.steps.defects)

    def expand(
        self, smoothed: Smoothed, jumps: Floats | float, defects: Floats, tilt: Floats | float = 0.0
    ) -> Correction:
        """Fill in the inside of each interval, from the smoother's results at the knots."""
        n = self.n
        multipliers = self.steps.multipliers(smoothed.r[1:, :n])
        multipliers += tilt
        path = np.empty(self.path.shape)
        path[:, 0] = smoothed.x[:-1, :n] + jumps
        if self.mesh.d > 1:
            noise = self.disturbance(multipliers).reshape(defects.shape)
            path[:, 1:] = self.steps.inside(noise - defects, path[:, 0])
        path[:, -1] = smoothed.x[1:, :n]
        return Correction(path, multipliers, smoothed)

    def disturbance(self, multipliers: Floats) -> Floats:
        """The defects (K, d, n) that these multipliers stand for."""
        Q = self.settings.Q
        if np.count_nonzero(Q) > np.count_nonzero(Q.diagonal()):
            return mixed(multipliers, Q) * self.mesh.share[:, :, None]
        return multipliers * self._defect_variances

    @cached_property
    def _defect_variances(self) -> Floats:
        return self.mesh.defect_variances(self.settings.Q)

    @cached_property
    def sensitivities(self) -> tuple[Floats, Floats]:
        """The derivatives in theta of the defects (K, d n, p) and of the measurement errors (M, p)."""
        return self.steps.sensitivities(), self.observation.sensitivities(self.points, self.settings.theta)

    def moved(self, theta: Floats, mean: Floats) -> Correction:
        """The Gauss-Newton step that goes with these changes in the parameters and the initial mean."""
        in_defects, in_errors = self.sensitivities
        defects = self.steps.defects + mixed(in_defects, theta[:, None])[..., 0]
        return self.cancelling(defects, self.errors + in_errors @ theta, self.m0 + mean)

    def cancelling(self, defects: Floats, errors: Floats, m0: Floats) -> Correction:
        """The Gauss-Newton step for these residuals in place of the path's own."""
        smoothed = self.chain.respond(m0, -self.steps.at_ends(defects), errors)
        return self.expand(smoothed, 0.0, defects)

    def columns(self, slopes: Settings, *, variances: bool) -> Floats:
        """The derivatives (M, q) of the standardised innovations along q directions in the settings.

        Their Gram matrix is the Gauss-Newton Hessian. With `variances`, a change of variance counts as the
        shift that it makes in the fitted errors, which gives the "average information" of REML.
        """
        m0, b, e = self.offsets(slopes)
        if variances:
            m0, b, e = self._with_variance_offsets(slopes, m0, b, e)
        return self.chain.whitened(self._padded(m0, 0), self._padded(b, 1), e)

    def responses(self, slopes: Settings) -> Floats:
        """How the smoothed states (K+1, n, q) move along q directions in the settings, with variances held."""
        m0, b, e = self.offsets(slopes)
        if not m0.shape[1]:
            return np.zeros((self.mesh.K + 1, self.n, 0))
        return self.chain.responses(self._padded(m0, 0), self._padded(b, 1), e).x[:, : self.n]

    def offsets(self, slopes: Settings) -> tuple[Floats, Floats, Floats]:
        """How the chain's m0, b and e move with the parameters and the initial mean."""
        return slopes.mean, mixed(self._b_slopes, slopes.theta), self.sensitivities[1] @ slopes.theta

    @cached_property
    def _b_slopes(self) -> Floats:
        """In theta: (K, n, p)."""
        return -self.steps.at_ends(self.sensitivities[0])

    def _with_variance_offsets(
        self, slopes: Settings, m0: Floats, b: Floats, e: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """At fixed multipliers, each fitted residual grows with its variance. The information has half its square."""
        mesh = self.mesh
        observation = self.observation
        n, m = self.n, self.system.m
        root_half = np.sqrt(0.5)
        multipliers = self.correction.multipliers
        _, r, u = self.correction.smoothed
        if self.system.noises:
            # A parameter that multiplies a noise sizes it as an sd does: twice as fast as a variance, times root half.
            fitted = mesh.at_stages(self.path + self.correction.path).reshape(-1, n)[:, -self.system.noises :]
            b = mixed(-self.steps.at_ends(self.steps.sensitivities(2 * root_half * fitted)), slopes.theta)
        if slopes.Q.any():
            b += root_half * self.steps.dense(self.settings.Q).disturbed_by(multipliers, slopes.Q)
        m0 = m0 + root_half * (slopes.variance * r[0, :n, None] + r[0, :n] @ slopes.stationary)
        # Row i of `companions` holds u for each output at measurement i's knot, for errors that are correlated there.
        at_knots = np.zeros((mesh.K + 1, m))
        at_knots[mesh.node, observation.output] = u
        companions = at_knots[mesh.node]
        companions[observation.own] = u / self.weights
        errors = mixed(companions, slopes.R.reshape(m, -1)).reshape(len(u), m, m0.shape[1])
        return m0, b, e + root_half * errors[observation.own]

    def reference(self, corrections: Floats) -> Reference:
        """The measurements' outputs at their states plus `corrections` (K+1, n)."""
        change = corrections[self.mesh.node, : self.n]
        points = self.points.copy()
        points[:, : self.n] += change
        return Reference(points, self.predicted + (self.H * change).sum(axis=1), self.H, self.scale)

    def by_output(self, values: Floats) -> Floats:
        """Sums over each output's measurements."""
        return self.observation.by_output(values)

    @property
    def squares(self) -> Floats:
        """For each measurement: its smoothed error squared, over its variance."""
        return self.R * self.chain.smoothed.u**2

    @property
    def freedom(self) -> Floats:
        """What `squares` is expected to be: 1, less the measurement's leverage on the path."""
        return self.R * self.chain.slack
