"""The state of the inner problem, which solvers take and return."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.problem.problem import Problem
from amle.statespace.settings import Settings
from amle.splines.linearised import FLAT_SPREAD, Linearised, Start
from amle.splines.mesh import Mesh, knot_states

# A path that hardly moves is scaled by this share of its level instead of by its range.
LEVEL_SHARE = 1e-3
# A bound may be missed by this share of the state's scale, which is the accuracy of the mesh.
BOUND_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class Iterate:
    """A mesh, a path and measurement weights for each experiment, with the values that they go with."""

    problem: Problem
    values: Floats
    meshes: Sequence[Mesh]
    paths: Sequence[Floats]
    weights: Sequence[Floats]
    scale: Floats  # (n,) how far each state moves
    smooth: Sequence[Floats] | None = None  # for each experiment, knots on which paths must be smooth cubics
    origins: Sequence[Floats] | None = None  # for a filter's paths: where each run's flat initial states start
    sites: Sequence[tuple[Floats, Floats]] | None = None  # of Student-t noise, to start the next search from
    added_noise: Floats | None = None  # (n,) intensities that loosen the equations during a start
    failure: str = ""  # a sentence with a remedy, if the last solve failed
    iterations: int = 0
    accuracy: float = 0.0  # in standard deviations, where the next solve need not be exact
    shortfall: float = 0.0  # of the inner objective, where a kink kept the last solve from its minimum
    known: list[Linearised] = field(default_factory=list)  # the linearisation, where it is at hand

    def changed(self, **changes: Any) -> "Iterate":
        """A copy that forgets the last solve."""
        return replace(self, **{"failure": "", "shortfall": 0.0, "accuracy": 0.0, "known": [], **changes})

    @cached_property
    def settings(self) -> list[Settings]:
        settings = [self.problem.settings(self.values, run) for run in range(len(self.meshes))]
        if self.added_noise is None:
            return settings
        return [item._replace(Q=item.Q + np.diag(self.added_noise)) for item in settings]

    @cached_property
    def linear(self) -> list[Linearised]:
        spread = (FLAT_SPREAD * self.scale) ** 2
        return self.known or [
            Linearised(mesh, settings, path, self.scale, Start(self.problem.runs[k].initial.flat, path[0, 0], spread), weights)
            for k, (mesh, settings, path, weights) in enumerate(
                zip(self.meshes, self.settings, self.paths, self.weights)
            )
        ]

    def smoothed(self) -> "Iterate":
        """The paths after one pass of the smoother, which also closes the jumps in a filter's."""
        return self.changed(paths=[linear.path + linear.correction.path for linear in self.linear], origins=None)

    def columns(self, free: Ints, *, variances: bool) -> list[tuple[Ints, Floats]]:
        """For each run, which of `free` act on it, and `Linearised.columns` for those."""
        found = []
        for run, linear in enumerate(self.linear):
            own = np.flatnonzero([self.problem.quantities[i].run in (None, run) for i in free])
            slopes = Settings(*(part[..., free[own]] for part in self.problem.slopes(linear.settings, run)))
            found.append((own, linear.columns(slopes, variances=variances)))
        return found

    def information(self, free: Ints, *, variances: bool) -> tuple[Floats, Floats]:
        """The Gram matrix of the columns, with the priors; and the inner objective's gradient."""
        information = np.diag(self.problem.prior_precision[free])
        gradient = -self.problem.log_prior(self.values)[1][free]
        for linear, (own, columns) in zip(self.linear, self.columns(free, variances=variances)):
            information[own[:, None], own] += columns.T @ columns
            gradient[own] += linear.chain.white @ columns
        return information, gradient

    def state_bounds(self, run: int) -> tuple[Floats, Floats]:
        """Lower and upper bounds (K+1, n) on the states at the knots."""
        states, initials = self.problem.system.parts.states, self.problem.initials_of(run)
        limits = []
        for side, sign in (("lower", -1), ("upper", 1)):
            limit = np.array([getattr(x, side) for x in states]) + sign * BOUND_SLACK * self.scale
            limit = np.tile(limit, (self.meshes[run].K + 1, 1))
            limit[0] = [sign * np.inf if x.fixed else getattr(x, side) for x in initials]
            limits.append(limit)
        return limits[0], limits[1]

    def clearance(self) -> Floats:
        """How far each state stays inside its bounds, over its scale; negative if it leaves them."""
        least = np.full(len(self.scale), np.inf)
        for run, path in enumerate(self.paths if self.problem.has_state_bounds else ()):
            (lower, upper), states = self.state_bounds(run), knot_states(path)
            least = np.minimum(least, np.minimum(states - lower, upper - states).min(axis=0) / self.scale)
        return least

    @property
    def is_held(self) -> bool:
        """Whether a solver kept the paths within bounds that they would otherwise leave."""
        return self.origins is None and bool(self.touching().any()) and self.clearance().min() >= -BOUND_SLACK

    def touching(self) -> Mask:
        """Which states are held by a bound somewhere. One that merely starts on it, or decays to it, is not."""
        return self.clearance() < BOUND_SLACK / 10


class Residuals(NamedTuple):
    """One run's collocation residuals (K, d, n), measurement errors (M,) and initial errors (n,)."""

    defects: Floats
    errors: Floats
    initial: Floats


def errors(splines: Iterate, run: int) -> Floats:
    """The fitted outputs less the measurements."""
    mesh, theta = splines.meshes[run], splines.settings[run].theta
    outputs = splines.problem.system.output(mesh.measured_points(knot_states(splines.paths[run])), theta)
    return outputs[np.arange(len(mesh.node)), mesh.run.observation.output] - mesh.run.observation.y


def residuals(splines: Iterate, run: int) -> Residuals:
    mesh, path, settings = splines.meshes[run], splines.paths[run], splines.settings[run]
    defects = mesh.defects(path, splines.problem.system.dynamics(mesh.stage_points(path), settings.theta))
    initial = np.where(splines.problem.runs[run].initial.flat, 0.0, path[0, 0] - settings.mean)
    return Residuals(defects.reshape(mesh.K, mesh.d, -1), errors(splines, run), initial)


def variances(splines: Iterate, run: int) -> Residuals:
    """The variance of each residual. Where it is zero, the residual is a constraint."""
    mesh, settings = splines.meshes[run], splines.settings[run]
    noise = settings.R.diagonal()[mesh.run.observation.output] / splines.weights[run]
    initial = np.where(splines.problem.runs[run].initial.flat, splines.scale**2, settings.variance)  # any will do if flat
    return Residuals(mesh.share[:, :, None] * settings.Q.diagonal(), noise, initial)


def scale_of(paths: Sequence[Floats], fallback: Floats) -> Floats:
    """How far each state moves; `fallback` for one that stays at zero."""
    states = np.concatenate([knot_states(path) for path in paths])
    scale = np.maximum(np.ptp(states, axis=0), LEVEL_SHARE * np.abs(states).max(axis=0))
    return np.where(scale > 1e-12 * fallback, scale, fallback)


class Solver(Protocol):
    """A back end for the inner problem."""

    def solve(self, splines: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        """Minimise over the paths and the values at `free`, from where they are. Sets `failure` if it fails."""
        ...
