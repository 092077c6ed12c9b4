"""The likelihood of the extended Kalman filter."""

from dataclasses import replace
from functools import partial

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.gaussian.likelihood import Likelihood
from amle.findings import Caution, Finding, Status, finding
from amle.splines import propagation
from amle.splines.filtering import filter_gradient, run_filter
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.placing import placed
from amle.splines.refinement import halved, mesh_findings, refine
from amle.statespace.settings import Settings
from amle.statespace.step_control import halve_until_accurate

# Halvings of an interval that Newton's method cannot cross. A mere trial point gets fewer.
HALVINGS = 25
TRIAL_HALVINGS = 4
RECENTRINGS = 5
LOST = 12.0  # an innovation of this many standard deviations is no chance event

Pass = tuple[Iterate, list[Mask]]  # with the intervals of each run that the filter could not cross


class ExtendedKalman(Likelihood):
    """Unknown initial states are `integrated` over a flat prior, or else taken at their best values.

    If `monotone`, the filter's start is not fine-tuned where that would lower the likelihood.
    """

    smooths = False

    def __init__(self, integrated: bool = True, monotone: bool = False) -> None:
        self.integrated = integrated
        self.monotone = monotone

    def filter_run(self, point: Iterate, run: int) -> tuple[Linearised, Mask]:
        mesh = point.meshes[run]
        settings = point.settings[run]
        initial = mesh.run.initial
        origin = point.paths[run][0, 0] if point.origins is None else point.origins[run]
        start = initial.about(np.where(initial.flat, origin, settings.mean), point.scale)
        if not self.integrated:  # a state at its best value is taken as exact
            start = start._replace(spread=np.zeros(len(origin)))
        correlated = point.problem.correlated_errors
        sites = point.sites[run] if point.sites else (point.weights[run], point.shifts_of(run))
        return run_filter(mesh, settings, start, point.scale, point.paths[run], sites, correlated)

    def at(self, values: Floats, near: Iterate, tolerance: float = 0.0) -> Iterate:
        return self._solve(near.changed(values=values), TRIAL_HALVINGS, tolerance)

    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        return self._solve(start, HALVINGS, tolerance)

    def _solve(self, start: Iterate, halvings: int, tolerance: float) -> Iterate:
        """The filter gives the linearisation. Any sites are then found as they are about the most likely path."""
        filter_once = partial(self._filter_halving, rounds=halvings)
        return propagation.solve_with_sites(filter_once, placed(start), max(tolerance, propagation.TOLERANCE))

    def _filter(self, start: Iterate) -> Pass:
        passes = [self.filter_run(start, run) for run in range(len(start.meshes))]
        linears = [linear for linear, _ in passes]
        marks = [failed for _, failed in passes]
        origins = [linear.start.origin for linear in linears]
        for run, (linear, failed) in enumerate(passes):
            if failed.any():
                diverged = finding(Status.FILTER_DIVERGED, time=linear.mesh.knots[failed.argmax()])
                return start.changed(origins=origins, failure=start.problem.locate(diverged, run)), marks
        paths = [linear.path for linear in linears]
        return replace(start, paths=paths, origins=origins, known=linears, failure=None), marks

    def _filter_halving(self, start: Iterate, rounds: int) -> Iterate:
        """Filter, and halve the intervals that could not be crossed."""

        def uncrossed(last: Pass) -> list[Mask] | None:
            point, marks = last
            if not point.failure or point.problem.system.discrete:
                return None
            # The fault may lie with the interval before, if that ended where the equations are undefined.
            return [failed | np.append(failed[1:], False) for failed in marks]

        def halved_and_filtered(last: Pass, marks: list[Mask]) -> Pass | None:
            finer = halved(last[0], marks)
            return None if finer is None else self._filter(finer)

        return halve_until_accurate(self._filter(start), uncrossed, halved_and_filtered, rounds)[0]

    def chain_gradient(self, linear: Linearised) -> Settings:
        return filter_gradient(linear, self.integrated)

    def adapt(self, point: Iterate, looseness: float = 1.0) -> Iterate:
        # A loose check judges a step, so it must not change the likelihood in any other way.
        point = self.with_features_found(point, looseness)
        start = self._recentred(point) if looseness <= 1 else point
        return refine(start, self.solve, looseness=looseness, smoothing=False)

    def _recentred(self, point: Iterate) -> Iterate:
        """Start the filter from the smoothed initial states, about which a nonlinear model is best linearised."""
        if point.problem.system.is_linear:
            return point
        n = len(point.scale)
        for _ in range(RECENTRINGS):
            shifts = [linear.chain.smoothed.x[0, :n] * linear.start.flat for linear in point.linear]
            sds = [np.sqrt(linear.chain.covariance(slice(1))[0].diagonal()[:n]) for linear in point.linear]
            distance = np.nanmax(np.abs(shifts) / np.maximum(sds, 1e-6 * point.scale))
            if distance < 0.05:
                break
            origins = [linear.start.origin + shift for linear, shift in zip(point.linear, shifts)]
            moved = self.solve(point.changed(origins=origins))
            # A better linearisation may lower the likelihood a little, but not by much.
            allowed_fall = 0 if self.monotone and distance < 1 else 5
            if self.objective(moved) < self.objective(point) - allowed_fall:
                break
            point = moved
        return point

    def findings(self, point: Iterate) -> list[Finding]:
        found = mesh_findings(point, smoothing=False)
        for run, linear in enumerate(point.linear):
            found += [point.problem.locate(lost, run) for lost in lost_track(linear)]
        outside = np.array(point.problem.system.state_names)[point.clearance() < -0.01]
        return found + [finding(Caution.STATE_OUT_OF_BOUNDS, [name]) for name in outside]


def lost_track(linear: Linearised) -> list[Finding]:
    """A finding for the first measurement that is absurdly far from its prediction, if there is one."""
    distances = np.abs(linear.chain.white) * ~linear.observation.is_general
    if not np.any(distances > LOST):
        return []
    i = np.argmax(distances > LOST)
    name = linear.system.output_names[linear.observation.output[i]]
    return [finding(Caution.FILTER_LOST_TRACK, [name], time=linear.observation.times[i], distance=distances[i])]
