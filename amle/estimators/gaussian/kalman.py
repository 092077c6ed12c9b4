"""The likelihood of the extended Kalman filter."""

from dataclasses import replace

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.gaussian.likelihood import Likelihood
from amle.splines.filtering import filter_gradient, run_filter
from amle.splines.linearised import FLAT_SPREAD, Linearised, Start
from amle.splines.refinement import cut, mesh_warnings, refine
from amle.splines.iterate import Iterate

HALVINGS, TRIAL_HALVINGS = 25, 4  # of an interval that Newton's method cannot cross; a mere trial gets fewer
LOST = 12.0  # an innovation of this many standard deviations is no chance event


class ExtendedKalman(Likelihood):
    """Unknown initial states are `integrated` over a flat prior, or else taken at their best values.

    If `monotone`, the filter's start is not fine-tuned where that would lower the likelihood.
    """

    def __init__(self, integrated: bool = True, monotone: bool = False) -> None:
        self.integrated, self.monotone = integrated, monotone

    def filter_run(self, point: Iterate, run: int) -> tuple[Linearised, Mask]:
        problem, settings, flat = point.problem, point.settings[run], point.problem.runs[run].initial.flat
        origin = point.paths[run][0, 0] if point.origins is None else point.origins[run]
        spread = self.integrated * (FLAT_SPREAD * point.scale) ** 2
        start = Start(flat, np.where(flat, origin, settings.mean), spread, problem.correlated_errors)
        return run_filter(point.meshes[run], settings, start, point.scale, point.paths[run], point.weights[run])

    def _filter(self, start: Iterate) -> tuple[Iterate, list[Mask]]:
        passes = [self.filter_run(start, run) for run in range(len(start.meshes))]
        linears, marks = [linear for linear, _ in passes], [failed for _, failed in passes]
        origins = [linear.start.origin for linear in linears]
        for run, failed in enumerate(marks):
            if failed.any():
                failure = start.problem.label(diverged(linears[run], failed), run)
                return start.changed(origins=origins, failure=failure), marks
        return replace(
            start, paths=[linear.path for linear in linears], origins=origins, known=linears, failure=""
        ), marks

    def at(self, values: Floats, near: Iterate, tolerance: float = 0.0) -> Iterate:
        return self._halving(near.changed(values=values), TRIAL_HALVINGS)

    def solve(self, start: Iterate, tolerance: float = 0.0) -> Iterate:
        return self._halving(start, HALVINGS)

    def _halving(self, start: Iterate, rounds: int) -> Iterate:
        point, marks = self._filter(start)
        for _ in range(0 if start.problem.system.discrete else rounds):
            # The fault may lie with the interval before, if that ended where the equations are undefined.
            finer = cut(point, [x | np.append(x[1:], False) for x in marks]) if point.failure else point
            if finer is point:
                break
            point, marks = self._filter(finer)
        return point

    def loglik(self, point: Iterate) -> float:
        return sum(x.chain.loglik if self.integrated else x.chain.profile_loglik for x in point.linear)

    def data_gradient(self, point: Iterate) -> Floats:
        parts = [filter_gradient(linear, self.integrated) for linear in point.linear]
        return np.sum([point.problem.gradient(point.settings[run], run, x) for run, x in enumerate(parts)], axis=0)

    def adapt(self, point: Iterate) -> Iterate:
        return refine(self._recentred(point), self.solve, smoothing=False)

    def _recentred(self, point: Iterate) -> Iterate:
        """Start the filter from the smoothed initial states, about which a nonlinear model is best linearised."""
        n = len(point.scale)
        for _ in range(0 if point.problem.system.is_linear else 5):
            shifts = [x.chain.smoothed.x[0, :n] * x.start.flat for x in point.linear]
            sds = [np.sqrt(x.chain.covariance(slice(1))[0].diagonal()[:n]) for x in point.linear]
            distance = np.nanmax(np.abs(shifts) / np.maximum(sds, 1e-6 * point.scale))
            if distance < 0.05:
                break
            moved = self.solve(point.changed(origins=[x.start.origin + s for x, s in zip(point.linear, shifts)]))
            if self.objective(moved) < self.objective(point) - (0 if self.monotone and distance < 1 else 5):
                break
            point = moved
        return point

    def warnings(self, point: Iterate) -> list[str]:
        found = mesh_warnings(point, smoothing=False)
        for run, linear in enumerate(point.linear):
            found += [point.problem.label(sentence, run) for sentence in lost_track(linear)]
        outside = np.array(point.problem.system.state_names)[point.clearance() < -0.01]
        return found + [f"State {name} leaves its bounds, which a Kalman filter cannot enforce." for name in outside]


def diverged(linear: Linearised, failed: Mask) -> str:
    return (
        f"The filter diverged at time {linear.mesh.knots[failed.argmax()]:.6g}: its state became NaN or "
        "infinite. Check the data and the inputs there, guard roots and logarithms with amle.fmax, and start "
        "the parameters and the initial states nearer the truth."
    )


def lost_track(linear: Linearised) -> list[str]:
    """A sentence if some measurement is absurdly far from its prediction."""
    far = np.flatnonzero(np.abs(linear.chain.white) > LOST)
    return [
        f"The filter diverged from the data at time {linear.mesh.knots[linear.mesh.node[i]]:.6g}, where "
        f"{linear.system.output_names[linear.output[i]]} is {abs(linear.chain.white[i]):.3g} standard "
        "deviations from its prediction. Look there for an outlier, or for a fault in the model."
        for i in far[:1]
    ]
