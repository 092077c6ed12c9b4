"""One iterate of a fit: the unknowns' values, and a path for each experiment. Solvers take one and return another."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.findings import Finding, Status
from amle.problem.problem import Problem
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh, knot_states
from amle.statespace.settings import Settings

# A path that hardly moves is scaled by this share of its level instead of by its range.
LEVEL_SHARE = 1e-3
# A bound may be missed by this share of the state's scale, which is the accuracy of the mesh.
BOUND_SLACK = 1e-5


class Residuals(NamedTuple):
    """One run's defects (K, d, n), measurement errors (M,) and initial errors (n,); or something of each of them."""

    defects: Floats
    errors: Floats
    initial: Floats


def status_of(failure: Finding | None) -> Status:
    return Status.SOLVED if failure is None else Status(failure.code)


@dataclass(frozen=True, eq=False)
class Iterate:
    """It never changes, so a failed trial spoils nothing and any iterate is a warm start."""

    problem: Problem
    values: Floats
    meshes: Sequence[Mesh]
    paths: Sequence[Floats]
    weights: Sequence[Floats]  # divide the measurements' variances
    scale: Floats  # (n,) how far each state moves
    smooth: Sequence[Floats] | None = None  # for each experiment, knots on which paths must be smooth cubics
    origins: Sequence[Floats] | None = None  # for a filter's paths: where each run's flat initial states start
    sites: Sequence[tuple[Floats, Floats]] | None = None  # of expectation propagation, to start the next from
    shifts: Sequence[Floats] | None = None  # are added to the measured values; they go with `weights`
    added_noise: Floats | None = None  # (n,) intensities that loosen the equations during a start
    accuracy: float = 0.0  # in standard deviations, where the next solve need not be exact
    # What the last solve left.
    failure: Finding | None = None
    iterations: int = 0
    shortfall: float = 0.0  # of the inner objective, where a kink kept the solve from its minimum
    known: list[Linearised] = field(default_factory=list)  # the linearisation, where it is at hand

    def changed(self, **changes: Any) -> "Iterate":
        """A copy that forgets the last solve."""
        return replace(self, **{"failure": None, "shortfall": 0.0, "accuracy": 0.0, "known": [], **changes})

    @property
    def status(self) -> Status:
        """How the last solve ended."""
        return status_of(self.failure)

    @cached_property
    def settings(self) -> list[Settings]:
        settings = [self.problem.settings(self.values, run) for run in range(len(self.meshes))]
        if self.added_noise is None:
            return settings
        return [item._replace(Q=item.Q + np.diag(self.added_noise)) for item in settings]

    @cached_property
    def linear(self) -> list[Linearised]:
        """Each experiment, linearised about its path."""
        if self.known:
            return self.known
        return [self._linearised(run) for run in range(len(self.meshes))]

    def _linearised(self, run: int) -> Linearised:
        mesh = self.meshes[run]
        path = self.paths[run]
        start = mesh.run.initial.about(path[0, 0], self.scale)
        return Linearised(
            mesh, self.settings[run], path, self.scale, start, self.weights[run], shifts=self.shifts_of(run)
        )

    def shifts_of(self, run: int) -> Floats:
        return np.zeros(len(self.weights[run])) if self.shifts is None else self.shifts[run]

    def with_plain_weights(self) -> "Iterate":
        """The same, linearised with `weights` and `shifts` instead of with sites."""
        if self.problem.has_gaussian_noise:
            return self
        own = zip(self.linear, self.weights)
        return self.changed(known=[x.reweighed(x.settings, w, self.shifts_of(k)) for k, (x, w) in enumerate(own)])

    def smoothed(self) -> "Iterate":
        """The paths after one pass of the smoother, which also closes the jumps in a filter's."""
        return self.changed(paths=[linear.path + linear.correction.path for linear in self.linear], origins=None)

    def errors(self, run: int) -> Floats:
        """The fitted outputs less the measurements."""
        mesh = self.meshes[run]
        states = knot_states(self.paths[run])[mesh.node]
        return mesh.run.observation.predicted(states, self.settings[run].theta) - mesh.run.observation.y

    def residuals(self, run: int) -> Residuals:
        mesh = self.meshes[run]
        path = self.paths[run]
        settings = self.settings[run]
        initial = mesh.run.initial.residuals(settings, path[0, 0])
        return Residuals(mesh.defects(path, settings.theta), self.errors(run) - self.shifts_of(run), initial)

    def variances(self, run: int) -> Residuals:
        """The variance of each residual. Where it is zero, the residual is a constraint."""
        mesh = self.meshes[run]
        settings = self.settings[run]
        errors = mesh.run.observation.variances(settings) / self.weights[run]
        initial = mesh.run.initial.residual_variances(settings, self.scale)
        return Residuals(mesh.defect_variances(settings.Q), errors, initial)

    def initial_coupling(self, run: int) -> Floats | None:
        """What makes a steady start's initial residuals from independent ones, which have the `variances`."""
        return self.meshes[run].run.initial.coupling(self.settings[run])

    def columns(self, free: Ints, *, variances: bool) -> list[tuple[Ints, Floats]]:
        """For each run, which of `free` act on it, and `Linearised.columns` for those."""
        places = np.full(len(self.values), -1)
        places[free] = np.arange(len(free))
        found = []
        for run, linear in enumerate(self.linear):
            own = places[self.problem.acting(run)]
            is_free = own >= 0
            slopes = self.problem.own_slopes(linear.settings, run)
            if not is_free.all():
                slopes = Settings(*(part[..., is_free] for part in slopes))
            found.append((own[is_free], linear.columns(slopes, variances=variances)))
        return found

    def information(self, free: Ints, *, variances: bool) -> tuple[Floats, Floats]:
        """The Gram matrix of the columns, with the priors; and the inner objective's gradient."""
        key = (free.tobytes(), variances)
        if key not in self._informations:
            self._informations[key] = self._information(free, variances)
        information, gradient = self._informations[key]
        return information.copy(), gradient.copy()

    @cached_property
    def _informations(self) -> dict[tuple[bytes, bool], tuple[Floats, Floats]]:
        return {}

    def _information(self, free: Ints, variances: bool) -> tuple[Floats, Floats]:
        information = np.diag(self.problem.prior_precision[free])
        gradient = -self.problem.log_prior(self.values)[1][free]
        for linear, (own, columns) in zip(self.linear, self.columns(free, variances=variances)):
            information[own[:, None], own] += columns.T @ columns
            gradient[own] += linear.chain.white @ columns
        return information, gradient

    def state_bounds(self, run: int) -> tuple[Floats, Floats]:
        """Lower and upper bounds (K+1, n) on the states at the knots."""
        mesh = self.meshes[run]
        states = self.problem.system.parts.states
        initial = mesh.run.initial
        slack = BOUND_SLACK * self.scale
        lower = np.tile([state.lower for state in states] - slack, (mesh.K + 1, 1))
        upper = np.tile([state.upper for state in states] + slack, (mesh.K + 1, 1))
        # A known initial state is already held by its own constraint.
        lower[0] = np.where(initial.known, -np.inf, initial.lower)
        upper[0] = np.where(initial.known, np.inf, initial.upper)
        return lower, upper

    def clearance(self) -> Floats:
        """How far each state stays inside its bounds, over its scale; negative if it leaves them."""
        return self._clearance

    @cached_property
    def _clearance(self) -> Floats:
        least = np.full(len(self.scale), np.inf)
        if not self.problem.has_state_bounds:
            return least
        for run, path in enumerate(self.paths):
            lower, upper = self.state_bounds(run)
            states = knot_states(path)
            least = np.minimum(least, np.minimum(states - lower, upper - states).min(axis=0) / self.scale)
        return least

    def touching(self) -> Mask:
        """Which states are held by a bound somewhere. One that merely starts on it, or decays to it, is not."""
        return self.clearance() < BOUND_SLACK / 10

    @property
    def is_held(self) -> bool:
        """Whether a solver kept the paths within bounds that they would otherwise leave."""
        return self.origins is None and bool(self.touching().any()) and self.clearance().min() >= -BOUND_SLACK


def scale_of(paths: Sequence[Floats], fallback: Floats) -> Floats:
    """How far each state moves; `fallback` for one that stays at zero."""
    states = np.concatenate([knot_states(path) for path in paths])
    scale = np.maximum(np.ptp(states, axis=0), LEVEL_SHARE * np.abs(states).max(axis=0))
    return np.where(scale > 1e-12 * fallback, scale, fallback)


class Solver(Protocol):
    """A back end for the inner problem."""

    def solve(self, point: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        """Minimise over the paths and the values at `free`, from where they are. Sets `failure` if it fails."""
        ...
