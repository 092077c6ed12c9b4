"""Maximising a likelihood by a bounded trust-region method.

The model's curvature is the likelihood's `information`, corrected by BFGS with the latest short steps. A
positive quantity v moves in log(v + c), for c about its standard error: it moves by factors while it is far
from zero, and can land exactly on zero once it is near. A point that cannot be evaluated only shrinks the
region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import History, out_of_iterations
from amle.splines.boxes import box_step
from amle.splines.iterate import Iterate

# Gains are in log-likelihood; a gain g is a distance of sqrt(2 g) standard errors.
CONVERGED = 5e-7
NEARLY = 0.05  # from here the meshes are checked; also the most that a rough likelihood may leave ungained
INEXACT = 1e-4  # of a step's promise: the error that is allowed in evaluating it
# With Student-t noise, or along a state's bound, the gradient is not quite the likelihood's. Steps that promise
# less than this are then judged by the slopes at their two ends.
SHORT = 2.0
MAX_ITERATIONS = 300
ADAPTATIONS = 6
WIDEST_FACTOR = 10.0  # by which one step may change a positive quantity
SECANTS, LOCAL = 12, 50.0  # how many steps correct the curvature, and their longest squared length
PATIENCE = 40
ROUGH = (
    "The model cannot be solved at many values near these. Guard roots and logarithms with amle.fmax, bound "
    "the parameters, or try other guesses."
)
NOISELESS = 1e-9  # of an output's size: prediction errors this small are not noise
EXACT = (
    "The model fits the data exactly, as if they had no noise, so the variances tend to zero and there are no "
    "standard errors. State the measurement variances to get intervals."
)
STUCK = "No step improves the likelihood, yet its slope is not zero. Try other guesses, or starts=."


class Ascent(NamedTuple):
    point: Iterate
    failure: str


Climb = Callable[[Likelihood, Iterate, Ints, History], Ascent]


class _Chart:
    """The coordinates of one iteration, whose origin is the current point."""

    def __init__(self, point: Iterate, free: Ints, gradient: Floats, information: Floats) -> None:
        problem, self.values = point.problem, point.values[free]
        self.lower, self.upper = problem.lower[free], problem.upper[free]
        self.positive = self.lower >= 0
        resolution = np.where(information.diagonal() > 0, information.diagonal(), 1.0) ** -0.5
        # The information understates the curvature of a variance that is far too large.
        near = np.abs(gradient * self.values) < 2
        self.offset = np.where(near, resolution, np.minimum(resolution, 0.02 * self.values))
        self._rounding = 1e-9 * np.where(self.positive, 1.0, resolution)
        typical = np.fmax(np.abs(self.values), np.abs(problem.guess[free]))
        reach = np.where(self.positive, np.log(WIDEST_FACTOR), np.maximum(3 * typical, 10 * resolution))
        self.down, self.up = np.maximum(self.of(self.lower), -reach), np.minimum(self.of(self.upper), reach)

    def stretch(self, values: Floats) -> Floats:
        """The derivative of each value in its coordinate."""
        return np.where(self.positive, values + self.offset, 1.0)

    def of(self, values: Floats) -> Floats:
        return np.where(self.positive, np.log(self.stretch(values) / self.stretch(self.values)), values - self.values)

    def values_at(self, step: Floats) -> Floats:
        moved = self.values + np.where(self.positive, self.stretch(self.values) * np.expm1(step), step)
        moved = np.where(step <= self.of(self.lower) + self._rounding, self.lower, moved)
        return np.where(step >= self.of(self.upper) - self._rounding, self.upper, moved).clip(self.lower, self.upper)


class Climber:
    """Takes one step at a time, so that other updates can come between steps."""

    def __init__(self, likelihood: Likelihood, free: Ints) -> None:
        self.likelihood, self.free = likelihood, free
        self.radius = np.inf
        self.mishaps = 0  # trial points whose inner problem was not solved
        self._secants: list[tuple[Floats, ...]] = []
        self._last: tuple[Floats, Floats] | None = None

    def forget(self) -> None:
        """The likelihood has changed a little, so the next gradient cannot be compared with the last."""
        self._last = None

    def survey(self, point: Iterate) -> float:
        """Build the quadratic model at `point`, and return the gain that it promises."""
        free = self.free
        gradient, information = (self.likelihood.gradient(point)[free], self.likelihood.information(point, free))
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            return np.nan
        chart = self._chart = _Chart(point, free, gradient, information)
        if self._last is not None:
            self._secants = [*self._secants[1 - SECANTS :], (*self._last, chart.values, gradient)]
        self._last, stretch = (chart.values, gradient), chart.stretch(chart.values)
        self._gradient, plain = gradient * stretch, information * stretch * stretch[:, None]
        self._size, curvature = np.sqrt(plain.diagonal()), plain
        for before, slope_before, after, slope_after in self._secants:
            start, step = chart.of(before), chart.of(after) - chart.of(before)
            change = slope_before * chart.stretch(before) - slope_after * chart.stretch(after)
            image = curvature @ step
            bend = step @ image
            if start @ plain @ start < LOCAL and bend > 0:
                blend = min(1.0, 0.9 * bend / max(bend - step @ change, 1e-300))  # Powell's damping
                change = blend * change + (1 - blend) * image
                curvature = curvature + np.outer(change, change) / (step @ change) - np.outer(image, image) / bend
        self._curvature = curvature
        self._newton = self._step(0.0)
        return self._promise(self._newton)

    def climb(self, point: Iterate, height: float) -> Iterate | None:
        """A higher point than the one last surveyed, or None if there is none to be found."""
        damping, step = 1e-9, self._newton
        for _ in range(25):
            while np.linalg.norm(step * self._size) > self.radius:
                damping *= 4
                step = self._step(damping)
            promise, length = self._promise(step), float(np.linalg.norm(step * self._size))
            if promise < CONVERGED / 10:
                break
            values = point.values.copy()
            values[self.free] = self._chart.values_at(step)
            trial = self.likelihood.at(values, point, min(INEXACT * promise, 1e-2))
            self.mishaps += bool(trial.failure) or trial.shortfall > 1e-2
            ratio = (self.likelihood.objective(trial) - height) / promise
            if (point.problem.system.is_robust or point.is_held) and promise < SHORT and np.isfinite(ratio):
                slopes = self.likelihood.gradient(trial)[self.free] * self._chart.stretch(values[self.free])
                ratio = (self._gradient + slopes) @ step / 2 / promise
            self.radius = max(self.radius, 3 * length) if ratio > 0.5 else length if ratio > 0.1 else length / 3
            if ratio > 1e-3:
                return trial
        self.radius, had, self._secants = np.inf, self._secants, []
        if had and self._promise(self._newton) > NEARLY:  # the secants may be what misleads
            self.forget()
            self.survey(point)
            return self.climb(point, height)
        return None

    def _step(self, damping: float) -> Floats:
        return box_step(self._curvature, -self._gradient, self._chart.down, self._chart.up, damping)

    def _promise(self, step: Floats) -> float:
        return float(self._gradient @ step - 0.5 * step @ self._curvature @ step)


def _noiseless(point: Iterate, free: Ints) -> bool:
    """Whether free variances have collapsed, on their way to an infinite likelihood."""
    if (
        not any(point.problem.quantities[i].is_variance for i in free)
        and not point.problem.system.setup.theta_pattern.any()
    ):
        return False
    votes = [x.by_output(np.where((NOISELESS * x.mesh.run.observation.y) ** 2 > x.chain.F, 1, -1)) for x in point.linear]
    return bool(np.any(np.sum(votes, axis=0) > 0))


def maximise(
    likelihood: Likelihood,
    point: Iterate,
    free: Ints,
    history: History,
    *,
    tolerance: float = CONVERGED,
    adaptations: int = ADAPTATIONS,
    patience: int = PATIENCE,
    between: Callable[[Iterate], Iterate] | None = None,
) -> Ascent:
    """Climb from a solved `point`. `between` may improve the point before each step.

    It gives up after more than `patience` trial points that could not be solved.
    """
    limit = history.controls.max_iterations or MAX_ITERATIONS
    climber, checked = Climber(likelihood, free), -np.inf
    if likelihood.objective(point) == -np.inf:
        return Ascent(point, point.failure or "The data are impossible at the guesses. Give larger variances.")
    if not history:
        history.record(point.values, loglik=likelihood.loglik(point))
    while True:
        point = between(point) if between else point
        if len(history) > 1 and _noiseless(point, free):
            return Ascent(point, EXACT)
        height, promise = likelihood.objective(point), climber.survey(point)
        if np.isnan(promise):
            return Ascent(point, "The likelihood's slope is not finite. Bound the parameters, or try other guesses.")
        higher = None
        if promise >= tolerance and (promise >= NEARLY or height < checked + 0.5 or not adaptations):
            if len(history) > limit:
                return Ascent(point, out_of_iterations(limit))
            if climber.mishaps > patience:
                return Ascent(point, ROUGH)
            higher = climber.climb(point, height)
        if higher is not None:
            point = higher
            history.record(point.values, loglik=likelihood.loglik(point))
        elif adaptations and height >= checked + 0.5:
            adapted, adaptations = likelihood.adapt(point), adaptations - 1
            point = adapted if likelihood.objective(adapted) > -np.inf else point
            checked = likelihood.objective(point)
            climber.forget()
        else:
            return Ascent(point, "" if promise < NEARLY else STUCK)
