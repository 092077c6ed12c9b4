"""How the state moves over an interval:  dx = f(x, u, theta, t) dt + dW,  or one step of a discrete model.

Both are collocation equations to the rest of the package (see `filters.collocation`). A *path* is an array
(K, d+1, n) of Bernstein coefficients on K intervals. Its *defects* are what the equations leave unexplained at the
d stages of each interval, and so are the disturbances that the path would need.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.filters.advancing import Interval, interval_for
from amle.filters.collocation import GAUSS, RADAU, STEP, read_stages
from amle.filters.elimination import Pattern, pattern_of
from amle.statespace.settings import Settings, root_of
from amle.statespace.stepping import Stepper, disturbances_for, draw_path, march
from amle.statespace.timeline import Timeline
from amle.symbolic.runge_kutta import INSIDE
from amle.symbolic.system import System

NOISY_STEP = 0.25  # with disturbances, no step is longer than this share of the time between rows
# A simulated step's error, relative to the state or to SMALL of its largest value; and that of a rough pass.
SIMULATION_TOLERANCE = 1e-9
ROUGH_TOLERANCE = 1e-3
SMALL = 1e-3
MARCHING_TOLERANCE = 1e-6  # of Newton's last step, whose error is its square; the whole path is then solved again
MOST_STEPS = 200_000  # that are tried between two rows


class Trajectory(NamedTuple):
    times: Floats  # the timeline's breaks
    states: Floats  # (times, n), NaN from where the integration failed
    between: Floats  # (., 1 + n): time and state after the steps that end between `times`


class Transition:
    """The equations along one experiment's timeline. They are `disturbed` unless every intensity is known to be 0.

    Gauss's nodes keep a disturbance's stationary variance exact, but they do not damp a fast mode, so a stiff model
    needs many knots. Without disturbances nothing is lost by Radau's, which do.
    """

    def __init__(self, system: System, timeline: Timeline, disturbed: bool) -> None:
        self._system = system
        self.timeline = timeline
        self.is_discrete = system.discrete
        self.is_disturbed = disturbed
        self._simulation_scheme = (STEP if self.is_discrete else RADAU)._replace(noises=system.noises)
        is_gauss = disturbed and not self.is_discrete
        self.scheme = GAUSS._replace(noises=system.noises) if is_gauss else self._simulation_scheme

    def integrate(
        self,
        theta: Floats,
        x0: Floats,
        scale: Floats,
        tolerance: float,
        *,
        root: Floats | None = None,
        rng: np.random.Generator | None = None,
        anchors: Floats | None = None,
        keep: int = 0,
        most_steps: int = MOST_STEPS,
    ) -> Trajectory:
        """The path from `x0`, disturbed if `root`, a factor of Q, is given.

        States are reset to `anchors` (breaks, n) where those are not NaN, and up to `keep` of the steps between
        the breaks are kept. A discretised model takes the same Runge-Kutta steps here as when it is fitted.
        """
        n = self._system.n
        times = self.timeline.breaks
        ends = self.timeline.ends(times)
        is_jump = self.timeline.jumps_among(times)[0]
        anchors = np.full((len(times), n), np.nan) if anchors is None else anchors
        disturbances = disturbances_for(self._simulation_scheme, root) if root is not None and root.any() else None
        longest = NOISY_STEP if disturbances and not self.is_discrete else 1.0
        between = np.empty((keep, 1 + n))
        stepper = self._stepper(theta, x0, scale, ends.shape[2])
        noise = (disturbances, rng) if disturbances else (None, None)  # None compiles a kernel without them
        states, filled = draw_path(stepper, ends, is_jump, x0, anchors, tolerance, longest, most_steps, between, *noise)
        return Trajectory(times, states, between[:filled])

    def draw(self, settings: Settings, x0: Floats, seed: np.random.SeedSequence) -> Floats:
        """The states (times, n) of one accurate path from `x0`, with its disturbances."""
        root = root_of(settings.Q)

        def integrated(size: Floats, tolerance: float) -> Trajectory:
            rng = np.random.default_rng(seed)
            return self.integrate(settings.theta, x0, SMALL * size, tolerance, root=root, rng=rng)

        # Errors are judged against each state's size. Rough passes find it for those that start at zero.
        size = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
        if not self.is_discrete and not x0.all():
            for _ in range(3):
                rough = integrated(size, ROUGH_TOLERANCE).states
                reached = np.abs(np.nan_to_num(rough, posinf=0, neginf=0)).max(axis=0)
                assumed = size
                size = np.where(reached > 0, reached, assumed)
                if np.all(size > 0.01 * assumed):
                    break
        times, states, _ = integrated(size, SIMULATION_TOLERANCE)
        return states[np.searchsorted(times, self.timeline.times)]

    def _stepper(self, theta: Floats, x0: Floats, scale: Floats, width: int) -> Stepper:
        scheme = self._simulation_scheme
        tape = self._system.dynamics_from(x0, theta).slope_tape
        d = len(scheme.nodes)
        n = self._system.n
        if len(self._system.corrected):
            # A noise drawn at a scheme's stages adds to the drift by the trace of its Butcher matrix. That is
            # Stratonovich's half for Gauss's nodes, but more for Radau's, so Ito's correction must be larger too.
            trace = np.trace(scheme.value[:, 1:] @ np.linalg.inv(scheme.slope[:, 1:]))
            theta = np.where(np.arange(len(theta)) < len(self._system.parts.parameters), theta, 2 * trace * theta)
        interval = interval_for(scheme, self.pattern, tape, theta, width)
        return Stepper(interval, scale, whole=np.empty(n), noise=np.zeros((d, n)))

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self._system.dynamics.state_pattern)


class Intervals:
    """The transition over the K intervals between `knots`, each of length `h` and with `d` stages.

    A jump has no length. The kernels take `spans`, in which it is -1, and its equations are multiplied by a
    `factor` of 1.
    """

    def __init__(self, transition: Transition, knots: Floats) -> None:
        self.system = transition._system
        self.knots = knots
        self.K = len(knots) - 1
        self.scheme = transition.scheme
        self.pattern = transition.pattern
        self.noisy = self.system.noisy_states
        self.d = len(self.scheme.nodes)
        self.is_jump, jump_points = transition.timeline.jumps_among(knots)
        self.spans = np.where(self.is_jump, -1.0, 1.0 if transition.is_discrete else np.diff(knots))
        self.h = np.maximum(self.spans, 0.0)
        self.factor = np.abs(self.spans)
        self.share = self.h[:, None] / self.scheme.weights  # (K, d): each defect's variance, over Q
        stage_times = knots[:-1, None] + self.h[:, None] * self.scheme.nodes
        if self.scheme.nodes[-1] == 1:  # a stage at the very end must not see an input or a switch that steps there
            inside = np.maximum(INSIDE * self.h, 4 * np.spacing(np.abs(knots[1:])))
            stage_times[:, -1] = np.maximum(knots[1:] - inside, knots[:-1])
        self.points = transition.timeline.points(stage_times.ravel())
        self.points[self.is_jump.repeat(self.d)] = jump_points.repeat(self.d, axis=0)

    def stage_points(self, path: Floats) -> Floats:
        """The points (K d, .) at which the equations are evaluated."""
        points = self.points.copy()
        read_stages(self.scheme, self.spans, np.ascontiguousarray(path), points)
        return points

    @property
    def state_weights(self) -> Floats:
        """(K, d, d+1): what gives a state at the stages, from its coefficients."""
        return np.where(self.is_jump[:, None, None], np.eye(1, self.d + 1), self.scheme.value)

    @cached_property
    def noise_weights(self) -> Floats:
        """(K, d, d+1): what gives a noise at the stages, from the coefficients of its integral."""
        return self.scheme.slope / np.where(self.h > 0, self.h, np.inf)[:, None, None]

    def at_stages(self, path: Floats) -> Floats:
        """The states, and the noises, that the equations are given (K, d, n)."""
        found = np.empty((self.K * self.d, path.shape[2]))
        read_stages(self.scheme, self.spans, np.ascontiguousarray(path), found)
        return found.reshape(self.K, self.d, -1)

    def on_coefficients(self, gradient: Floats) -> Floats:
        """A gradient in the path (K, d+1, n), from one in what `at_stages` gives."""
        found = combine(self.scheme.value.T, gradient)
        if self.system.events.has_jumps:
            found[self.is_jump] = np.eye(self.d + 1, 1) * gradient[self.is_jump].sum(axis=1, keepdims=True)
        if noises := self.scheme.noises:
            found[..., -noises:] = self.noise_weights.transpose(0, 2, 1) @ gradient[..., -noises:]
        return found

    def defects(self, path: Floats, theta: Floats) -> Floats:
        """(K, d, n)."""
        rates = self.system.dynamics_from(path[0, 0], theta)(self.stage_points(path), theta)
        return combine(self.scheme.slope, path) - self.factor[:, None, None] * rates.reshape(self.K, self.d, -1)

    def interval_from(self, x0: Floats, theta: Floats) -> Interval:
        """For a kernel that steps through these intervals from `x0`."""
        tape = self.system.dynamics_from(x0, theta).slope_tape
        return interval_for(self.scheme, self.pattern, tape, theta, self.points.shape[1])

    def undisturbed_path(self, theta: Floats, x0: Floats, shape: Floats, scale: Floats) -> Floats | None:
        """The path from `x0` that has no defects; None if Newton's method, from the path `shape`, cannot find it."""
        path = np.empty(shape.shape)
        path[0, 0] = x0
        interval = self.interval_from(x0, theta)._replace(tolerance=MARCHING_TOLERANCE)
        crossed = march(interval, self.spans, self.points, np.ascontiguousarray(shape), scale, path)
        return path if crossed else None

    def defect_variances(self, Q: Floats) -> Floats:
        """(K, d, n). A defect of variance zero is a constraint."""
        return (self.share.reshape(-1, 1) @ Q.diagonal()[None]).reshape(self.K, self.d, -1)


def combine(matrix: Floats, path: Floats) -> Floats:
    """matrix @ path[k] for each k. For few states, one large product is faster than K small ones."""
    K, size, n = path.shape
    if n > 4:
        return matrix @ path
    return (path.reshape(K, size * n) @ _widened(matrix.tobytes(), size, n)).reshape(K, -1, n)


@lru_cache(maxsize=64)
def _widened(matrix: bytes, size: int, n: int) -> Floats:
    return np.kron(np.frombuffer(matrix).reshape(-1, size).T, np.eye(n))
