"""How much of a Gauss-Newton step to take.

A residual of variance zero is a constraint, so the objective itself cannot judge a step. The merit function here is
Huber's loss, whose corner lies beyond every multiplier: that is the objective where a variance is large, and an
exact penalty where it is zero.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.splines.iterate import Iterate, Residuals
from amle.splines.linearised import Correction

SHORTEST_SHARE = 1e-6


class Step(NamedTuple):
    values: Floats  # after the whole step
    corrections: list[Correction]
    size: float  # in standard deviations of the innovations, or as a share of the states' scales


class Searched(NamedTuple):
    point: Iterate
    share: float  # of the step that was taken; zero if none helps
    promise: float  # the fall in merit that the whole step promised


def taken(point: Iterate, step: Step, share: float = 1.0) -> Iterate:
    paths = [path + share * correction.path for path, correction in zip(point.paths, step.corrections)]
    values = step.values if share == 1 else point.values + share * (step.values - point.values)
    return point.changed(paths=paths, values=values)


def _multipliers(point: Iterate, run: int, correction: Correction) -> Residuals:
    _, r, u = correction.smoothed
    initial = np.where(point.meshes[run].run.initial.flat, 0.0, r[0])
    coupling = point.initial_coupling(run)
    return Residuals(correction.multipliers, -u, initial if coupling is None else initial @ coupling)


def penalty_weights(point: Iterate, step: Step, earlier: list[Residuals] | None) -> list[Residuals]:
    """The slope of each residual's loss beyond its corner. These fall only slowly, so that steps cannot cycle."""
    floor = 1 / point.scale  # so that a state which no measurement sees must still obey its equation
    found = []
    for run, correction in enumerate(step.corrections):
        needed = Residuals(*(2 * np.abs(part) for part in _multipliers(point, run, correction)))
        output = point.meshes[run].run.observation.output
        by_output = np.zeros(point.problem.system.m)
        np.maximum.at(by_output, output, needed.errors)
        by_state = np.maximum(needed.defects.max(axis=(0, 1)), floor)
        fresh = Residuals(by_state, by_output[output], np.maximum(needed.initial, floor))
        past = earlier[run] if earlier else fresh
        found.append(Residuals(*(np.maximum(new, 0.5 * (new + old)) for new, old in zip(fresh, past))))
    return found


class _Merit:
    """The merit function along one step, and what the linearisation expects of the residuals there."""

    def __init__(self, point: Iterate, step: Step, penalties: list[Residuals]) -> None:
        self._problem = point.problem
        self._penalties = penalties
        # The variances are held through the step, even if they are tied to a parameter.
        self._variances = [point.variances(run) for run in range(len(point.paths))]
        self.before = [
            Residuals(linear.steps.defects.reshape(linear.mesh.K, linear.mesh.d, -1), linear.errors, -linear.m0)
            for linear in point.linear
        ]
        self._after = [
            Residuals(*(mu * w for mu, w in zip(_multipliers(point, run, correction), self._variances[run])))
            for run, correction in enumerate(step.corrections)
        ]
        self._couplings = [point.initial_coupling(run) for run in range(len(point.paths))]
        self._after = [
            after if coupling is None else after._replace(initial=coupling @ after.initial)
            for after, coupling in zip(self._after, self._couplings)
        ]

    def expected(self, share: float) -> list[Residuals]:
        return [
            Residuals(*(old + share * (new - old) for old, new in zip(before, after)))
            for before, after in zip(self.before, self._after)
        ]

    def __call__(self, values: Floats, residuals: list[Residuals]) -> float:
        total = 0.0
        independent = [
            own if coupling is None else own._replace(initial=np.linalg.solve(coupling, own.initial))
            for own, coupling in zip(residuals, self._couplings)
        ]
        for run in zip(independent, self._variances, self._penalties):
            for residual, variance, penalty in zip(*run):
                size = np.abs(residual)
                slope = np.fmin(size / variance, penalty)
                total += float(np.vdot(slope, size - 0.5 * slope * variance))
        return total - self._problem.log_prior(values)[0]


def _residuals(point: Iterate) -> list[Residuals]:
    return [point.residuals(run) for run in range(len(point.paths))]


def search(point: Iterate, step: Step, penalties: list[Residuals]) -> Searched:
    """Backtrack until the merit falls by a twentieth of what its slope promises."""
    merit = _Merit(point, step, penalties)
    start = merit(point.values, merit.before)
    slope = (start - merit(point.values + 0.01 * (step.values - point.values), merit.expected(0.01))) / 0.01
    share = 1.0
    while share > SHORTEST_SHARE and slope > 1e-10 * abs(start):
        trial = taken(point, step, share)
        found = _residuals(trial)
        gain = start - merit(trial.values, found)
        if np.isfinite(gain) and gain < 0.25 * share * slope:
            corrected = _second_order_correction(point, trial, found, merit.expected(share))
            corrected_gain = start - merit(corrected.values, _residuals(corrected))
            if corrected_gain > gain:
                trial = corrected
                gain = corrected_gain
        if gain > 0.05 * share * slope:
            return Searched(trial, share, slope / 2)
        if np.isfinite(gain):
            vertex = 0.5 * slope * share / (slope * share - gain)  # of the parabola through what is known
            share *= min(0.6, max(0.2, vertex))
        else:
            share *= 0.25
    return Searched(point, 0.0, slope / 2)


def _second_order_correction(
    point: Iterate, trial: Iterate, found: list[Residuals], expected: list[Residuals]
) -> Iterate:
    """One more smoother pass takes back what the linearisation did not foresee."""
    paths = []
    for linear, path, actual, foreseen in zip(point.linear, trial.paths, found, expected):
        surprise = Residuals(*(a - b for a, b in zip(actual, foreseen)))
        correction = linear.cancelling(surprise.defects.reshape(len(path), -1), surprise.errors, -surprise.initial)
        paths.append(path + correction.path)
    return trial.changed(paths=paths)
