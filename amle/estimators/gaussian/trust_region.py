"""One step of a bounded trust-region method on a likelihood.

The model's curvature is the likelihood's `information`, corrected by BFGS with the latest short steps. A
positive quantity v moves in log(v + c), for c about its standard error: it moves by factors while it is far
from zero, and can land exactly on zero once it is near. A point that cannot be evaluated only shrinks the
region.
"""

from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.estimators.gaussian.likelihood import Likelihood
from amle.splines.boxes import box_step
from amle.splines.iterate import Iterate
from amle.splines.refinement import LOOSE, SEEN

# Gains are in log-likelihood; a gain g is a distance of sqrt(2 g) standard errors.
CONVERGED = 5e-7
NEARLY = 0.05  # from here the meshes are checked; also the most that a rough likelihood may leave ungained
INEXACT = 1e-4  # of a step's promise: the error that is allowed in evaluating it
# With sites, or along a state's bound, the gradient is not quite the likelihood's. Steps that promise less than
# this are then judged by the slopes at their two ends.
SHORT = 2.0
WIDEST_FACTOR = 10.0  # by which one step may change a positive quantity
SECANTS = 12  # how many steps correct the curvature
LOCAL = 50.0  # the squared distance, in standard errors, beyond which an old step says nothing of it
LEAST_RATIO = 1e-3  # of a step's gain to its promise
FAR = 0.2  # a parameter that has changed by this share may need other knots
TRIALS = 25  # each a third as long as the last


def looseness_for(gain: float) -> float:
    """That of meshes whose error is a hundredth of this gain."""
    return max(LOOSE, 0.01 * gain / SEEN)


def looseness_at(point: Iterate) -> float:
    """That of meshes which suit a start. A poor one has much to gain, and its misfit would magnify their errors."""
    return looseness_for(sum(np.sum(linear.chain.white**2 - 1) for linear in point.linear) / 2)


class _Visit(NamedTuple):
    """The free values at some point, and the gradient there."""

    values: Floats
    gradient: Floats


class _Coordinates:
    """Those of one iteration, whose origin is the current point. A step lies between `down` and `up`."""

    def __init__(self, point: Iterate, free: Ints, gradient: Floats, information: Floats) -> None:
        problem = point.problem
        self.values = point.values[free]
        self.lower = problem.lower[free]
        self.upper = problem.upper[free]
        self.positive = self.lower >= 0
        resolution = np.where(information.diagonal() > 0, information.diagonal(), 1.0) ** -0.5
        # The information understates the curvature of a variance that is far too large.
        near = np.abs(gradient * self.values) < 2
        self.offset = np.where(near, resolution, np.minimum(resolution, 0.02 * self.values))
        # A parameter that the data hardly see must still move by factors, or one step would carry it out of reach.
        is_parameter = np.array([problem.quantities[i].kind == "parameter" for i in free], dtype=bool)
        own_size = np.where(self.values > 0, self.values, np.abs(problem.guess[free]))
        limited = is_parameter & self.positive & (own_size > 0)
        self.offset = np.where(limited, np.minimum(self.offset, own_size), self.offset)
        self._rounding = 1e-9 * np.where(self.positive, 1.0, resolution)
        typical = np.fmax(np.abs(self.values), np.abs(problem.guess[free]))
        freely = np.where(typical > 0, np.minimum(10 * resolution, WIDEST_FACTOR * typical), 10 * resolution)
        self.reach = np.where(
            self.positive,
            np.log(WIDEST_FACTOR),
            np.maximum(3 * typical, np.where(is_parameter, freely, 10 * resolution)),
        )
        self.down = self.of(self.lower)
        self.up = self.of(self.upper)

    def stretch(self, values: Floats) -> Floats:
        """The derivative of each value in its coordinate."""
        return np.where(self.positive, values + self.offset, 1.0)

    def of(self, values: Floats) -> Floats:
        return np.where(self.positive, np.log(self.stretch(values) / self.stretch(self.values)), values - self.values)

    def values_at(self, step: Floats) -> Floats:
        """The inverse of `of`. A step to within rounding of a bound lands on it."""
        moved = self.values + np.where(self.positive, self.stretch(self.values) * np.expm1(step), step)
        moved = np.where(step <= self.of(self.lower) + self._rounding, self.lower, moved)
        moved = np.where(step >= self.of(self.upper) - self._rounding, self.upper, moved)
        return moved.clip(self.lower, self.upper)


class TrustRegion:
    """Takes one step at a time, so that other updates can come between steps."""

    def __init__(self, likelihood: Likelihood, free: Ints) -> None:
        self.likelihood = likelihood
        self.free = free
        # The region is a ball, in standard errors, within a box. The box keeps a value that the data hardly see
        # from roaming, which the ball does not.
        self.radius = np.inf
        self.share = 1.0  # of each value's reach
        self.checked: Floats | None = None  # the values at which the meshes were last checked; None never checks
        self.looseness = LOOSE  # of that check
        self.unsolved = 0  # trial points whose inner problem was not solved
        self._secants: list[tuple[_Visit, _Visit]] = []
        self._last: _Visit | None = None
        self._damping = 0.0  # that last brought a step within the ball

    def forget(self) -> None:
        """The likelihood has changed a little, so the next gradient cannot be compared with the last."""
        self._last = None

    def model_at(self, point: Iterate) -> float:
        """Build the quadratic model at `point`, and return the gain that it promises; NaN if there is none."""
        gradient = self.likelihood.gradient(point)[self.free]
        information = self.likelihood.information(point, self.free)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            return np.nan
        self._coordinates = _Coordinates(point, self.free, gradient, information)
        here = _Visit(self._coordinates.values, gradient)
        if self._last is not None:
            self._secants = [*self._secants[1 - SECANTS :], (self._last, here)]
        self._last = here
        stretch = self._coordinates.stretch(here.values)
        information = information * stretch * stretch[:, None]
        self._gradient = gradient * stretch
        self._size = np.sqrt(information.diagonal())
        self._curvature = self._corrected(information)
        self._newton = self._step(0.0)
        return self._promise(self._newton)

    def _corrected(self, information: Floats) -> Floats:
        """The information after a BFGS update by each of the secants that are near."""
        if not self._secants:
            return information
        values, gradients = np.array(self._secants).transpose(2, 1, 0, 3)  # each is before and after, by secant
        before, after = self._coordinates.of(values)
        slopes = gradients * self._coordinates.stretch(values)
        is_near = ((before @ information) * before).sum(axis=1) < LOCAL
        curvature = information
        for step, change in zip((after - before)[is_near], (slopes[0] - slopes[1])[is_near]):
            image = curvature @ step
            bend = step @ image
            if bend > 0:
                blend = min(1.0, 0.9 * bend / max(bend - step @ change, 1e-300))  # Powell's damping keeps it positive
                change = blend * change + (1 - blend) * image
                curvature = curvature + change[:, None] * (change / (step @ change)) - image[:, None] * (image / bend)
        return curvature

    def step_from(self, point: Iterate) -> Iterate | None:
        """A point better than the one last modelled; None if there is none to be found."""
        for _ in range(TRIALS):
            step = self._step_within_region()
            promise = self._promise(step)
            if promise < CONVERGED / 10 or watch.time_is_up():
                break
            values = point.values.copy()
            values[self.free] = self._coordinates.values_at(step)
            trial = self.likelihood.at(values, point, min(INEXACT * promise, 1e-2))
            gain = self._gain(point, trial, step)
            if gain > LEAST_RATIO * promise and self._is_far_from_checked(trial):
                trial, gain = self._on_checked_meshes(point, trial, gain)
            if trial.failure or trial.shortfall > 1e-2:
                self.unsolved += 1
            self._resize(step, gain / promise)
            if gain > LEAST_RATIO * promise:
                return trial
        secants_may_mislead = bool(self._secants) and self._promise(self._newton) > NEARLY
        self.radius = np.inf
        self.share = 1.0
        self._secants = []
        if not secants_may_mislead:
            return None
        self.forget()
        self.model_at(point)
        return self.step_from(point)

    def _step_within_region(self) -> Floats:
        damping = max(1e-9, self._damping / 256)
        step = self._newton if self.share == 1 else self._step(0.0, self.share)
        while self._length(step) > self.radius:
            damping *= 4
            step = self._step(damping, self.share)
            self._damping = damping
        return step

    def _gain(self, point: Iterate, trial: Iterate, step: Floats) -> float:
        gain = self.likelihood.gain(point, trial)
        gradient_is_exact = point.problem.has_gaussian_noise and not point.is_held
        if gradient_is_exact or self._promise(step) >= SHORT or not np.isfinite(gain):
            return gain
        slope = self.likelihood.gradient(trial)[self.free] * self._coordinates.stretch(trial.values[self.free])
        return (self._gradient + slope) @ step / 2

    def _is_far_from_checked(self, trial: Iterate) -> bool:
        """Whether the parameters have moved so far that the meshes may no longer suit them."""
        if self.checked is None:
            return False
        parameters = trial.problem.indices("parameter")
        here = trial.values[parameters]
        there = self.checked[parameters]
        return bool(np.any(np.abs(here - there) > FAR * np.maximum(np.abs(here), np.abs(there))))

    def _on_checked_meshes(self, point: Iterate, trial: Iterate, gain: float) -> tuple[Iterate, float]:
        """A step can gain from the very error of a mesh. So judge it on meshes whose error is small beside its gain."""
        looseness = looseness_for(gain)
        adapted = self.likelihood.adapt(trial, looseness)
        if adapted is trial:
            adapted = self.likelihood.thin(trial, looseness)
        if adapted is not trial:
            gain = self.likelihood.gain(point, adapted)
        if gain > 0:
            self.checked = adapted.values
            self.looseness = looseness
        return adapted, gain

    def _resize(self, step: Floats, ratio: float) -> None:
        """By the `ratio` of a step's gain to its promise."""
        length = self._length(step)
        used = float(np.max(np.abs(step) / self._coordinates.reach))
        if ratio > 0.5:
            self.radius = max(self.radius, 3 * length)
            self.share = min(1.0, max(self.share, 2 * used))
        elif ratio > 0.1:
            self.radius = length
        else:
            self.radius = length / 3
            self.share = used / 2

    def _length(self, step: Floats) -> float:
        return float(np.linalg.norm(step * self._size))

    def _step(self, damping: float, share: float = 1.0) -> Floats:
        coordinates = self._coordinates
        down = np.maximum(coordinates.down, -share * coordinates.reach)
        up = np.minimum(coordinates.up, share * coordinates.reach)
        return box_step(self._curvature, -self._gradient, down, up, damping)

    def _promise(self, step: Floats) -> float:
        return float(self._gradient @ step - 0.5 * step @ self._curvature @ step)
