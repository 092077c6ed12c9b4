"""The inner problem by Gauss-Newton steps, each one pass of a filter and smoother.

    minimise  sum r**2 / 2w  over the paths and some parameters,

for the residuals r of `state.residuals`, with variances w that may be zero. The line search uses Huber's
loss, whose corner lies beyond every multiplier: that is the objective itself where w is large, and an exact
penalty where it is zero. Parameters also keep within a box that shrinks when the line search cuts a step.
Near the end, or where Gauss-Newton labours, the paths' steps are corrected into Newton's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.splines.boxes import box_step
from amle.splines.curvature import newton_step
from amle.splines.linearised import Correction
from amle.splines.iterate import Residuals, Iterate, residuals, variances

# Steps are measured in standard deviations of the innovations, or as a share of the states' scales.
TOLERANCE = 1e-7
TRUSTED = 1e-2  # a step this small is taken unchecked, as long as steps keep shrinking
SETTLED = 1e-4  # a step this small that cannot be made smaller is rounding error
STALLED = 1e-2  # at a kink, no step helps; the solve counts if it promises a gain below this
ROUGH = 10.0  # with parameters held, a path this short of the best still lets an outer loop pass the kink
MAX_ITERATIONS = 200
ROUGH_ITERATIONS = 25  # for the paths alone, when only a loose tolerance is asked for
SHORTEST_CUT = 1e-6
NO_PARAMETERS = np.zeros(0, dtype=np.int64)

NOT_FINITE = (
    "The model or its derivatives became NaN or infinite during the solve. Bound the parameters, guard roots "
    "and logarithms with amle.fmax, or give guesses nearer the answer."
)
OUT_OF_ITERATIONS = (
    "The inner problem reached its limit of {} iterations. Raise max_iterations, or give guesses nearer the answer."
)
NO_PROGRESS = (
    "The inner problem could make no more progress. Give guesses nearer the answer, for unmeasured states "
    "too, or smooth any sharp switch in the equations."
)


class Step(NamedTuple):
    values: Floats
    corrections: list[Correction]
    size: float


def solve(
    splines: Iterate, free: Ints = NO_PARAMETERS, max_iterations: int | None = None, tolerance: float = TOLERANCE
) -> Iterate:
    """The most likely paths and values at `free`. The result carries its linearisation, or its `failure`."""
    limit, current, reach = max_iterations or MAX_ITERATIONS, splines, 1.0
    tolerance = max(tolerance, splines.accuracy)
    last_size, prices, laboured = np.inf, None, False
    for iteration in range(1, limit + 1):
        step = _step(current, free, reach)
        if step is None:
            return current.changed(failure=NOT_FINITE, iterations=iteration)
        # A linear model is solved by any one step, and a step of modest size loses no digits.
        exact = current.problem.system.is_linear and not len(free) and step.size < 10
        if exact or step.size < tolerance or SETTLED > step.size >= last_size:
            return replace(_moved(current, step, 1.0), known=current.linear, iterations=iteration)
        shrinking = step.size < min(TRUSTED, 0.7 * last_size)
        # While parameters move, the second step is often as long as the first without anything being amiss.
        laboured |= 1 > step.size > (0.6 if len(free) else 0.4) * last_size and (iteration > 3 or not len(free))
        if laboured or (not len(free) and 30 * tolerance < step.size < TRUSTED):
            precision = min(0.1, max(step.size, 0.1 * tolerance / step.size))
            pairs = zip(current.linear, step.corrections)
            step = step._replace(corrections=[newton_step(*pair, precision) for pair in pairs])
        tired = not len(free) and iteration == (limit if tolerance <= TOLERANCE else ROUGH_ITERATIONS)
        if (shrinking or current.problem.system.is_linear and not len(free)) and not tired:
            current, last_size = _moved(current, step, 1.0), step.size
            continue
        prices = _prices(current, step, prices)
        trial, cut, promise = _search(current, step, prices)
        used = np.max(np.abs(step.values - current.values)[free] / _typical(current)[free], initial=0.0)
        if cut == 0 and used > 1e-3 and promise > STALLED:
            reach = used / 10
        elif cut == 0 or (tired and max_iterations is None):
            failure = "" if promise < (STALLED if len(free) else ROUGH) else NO_PROGRESS
            return replace(
                current, known=current.linear, failure=failure, iterations=iteration, shortfall=max(promise, 0.0)
            )
        elif len(free):
            reach = min(10.0, 2 * reach) if cut == 1 else max(used * np.sqrt(cut), 1e-3) if used else reach
        current, last_size = trial, step.size
    return current.changed(failure=OUT_OF_ITERATIONS.format(limit), iterations=limit)


def _typical(splines: Iterate) -> Floats:
    size = np.fmax(np.abs(splines.values), 0.1 * np.abs(splines.problem.guess))
    return np.where(splines.problem.guess != 0, size, np.inf)


def _step(splines: Iterate, free: Ints, reach: float) -> Step | None:
    problem, values, size = splines.problem, splines.values, 0.0
    if not all(np.isfinite(linear.chain.white.sum() + linear.chain.means[-1].sum()) for linear in splines.linear):
        return None
    if len(free):
        information, gradient = splines.information(free, variances=False)
        if not np.isfinite(information).all():
            return None
        typical, now = _typical(splines)[free], values[free]
        # A parameter nears its bound by stages, since the others may lose all effect once it is there.
        room = [np.abs(bound[free] - now) for bound in (problem.lower, problem.upper)]
        down, up = (np.minimum(np.where(x > 0.3 * typical, 0.9 * x, x), reach * typical) for x in room)
        change = np.zeros(len(values))
        change[free] = box_step(information, gradient, -down, up)
        size = float(np.sqrt(abs(change[free] @ information @ change[free])))
        slopes = [problem.slopes(settings, run) for run, settings in enumerate(splines.settings)]
        corrections = [x.moved(s.theta @ change, s.mean @ change) for x, s in zip(splines.linear, slopes)]
        values = (values + change).clip(problem.lower, problem.upper)
    else:
        corrections = [linear.correction for linear in splines.linear]
    for linear, correction in zip(splines.linear, corrections):
        seen = np.einsum("ia,ia->i", linear.H, correction.smoothed.x[linear.mesh.node])
        spread = np.sqrt(np.where(linear.chain.F > 0, linear.chain.F, np.inf))
        sizes = (size, np.max(np.abs(seen) / spread, initial=0.0), np.abs(correction.path / splines.scale).max())
        size = float(np.max(sizes))
    return Step(values, corrections, size) if np.isfinite(size) else None


def _moved(splines: Iterate, step: Step, cut: float) -> Iterate:
    paths = [path + cut * correction.path for path, correction in zip(splines.paths, step.corrections)]
    values = step.values if cut == 1 else splines.values + cut * (step.values - splines.values)
    return splines.changed(paths=paths, values=values)


def _multipliers(splines: Iterate, run: int, correction: Correction) -> Residuals:
    _, r, u = correction.smoothed
    return Residuals(correction.multipliers, -u, np.where(splines.problem.runs[run].initial.flat, 0.0, r[0]))


def _prices(splines: Iterate, step: Step, earlier: list[Residuals] | None) -> list[Residuals]:
    """The slope of each residual's loss beyond its corner. Prices fall slowly, so that steps cannot cycle."""
    prices = []
    for run, correction in enumerate(step.corrections):
        defects, errors, initial = (2 * np.abs(part) for part in _multipliers(splines, run, correction))
        output = splines.meshes[run].run.observation.output
        highest = np.zeros(splines.problem.system.m)
        np.maximum.at(highest, output, errors)
        floor = 1 / splines.scale  # so that a state which no measurement sees must still obey its equation
        fresh = np.maximum(defects.max(axis=(0, 1)), floor), highest[output], np.maximum(initial, floor)
        old = earlier[run] if earlier else fresh
        prices.append(Residuals(*(np.maximum(new, 0.5 * (new + past)) for new, past in zip(fresh, old))))
    return prices


def _huber(found: list[Residuals], widths: list[Residuals], prices: list[Residuals]) -> float:
    total = 0.0
    for run in zip(found, widths, prices):
        for r, w, price in zip(*run):
            size = np.abs(r)
            slope = np.fmin(size / w, price)
            total += float(np.vdot(slope, size - 0.5 * slope * w))
    return total


def _search(splines: Iterate, step: Step, prices: list[Residuals]) -> tuple[Iterate, float, float]:
    """The point that the line search accepts, the share of the step taken, and the gain that was promised."""
    runs = range(len(splines.paths))
    widths = [variances(splines, run) for run in runs]  # held through the step, even if tied to a parameter
    before = [Residuals(x.steps.defects.reshape(x.mesh.K, x.mesh.d, -1), x.errors, -x.m0) for x in splines.linear]
    after = [
        [mu * w for mu, w in zip(_multipliers(splines, run, correction), widths[run])]
        for run, correction in enumerate(step.corrections)
    ]

    def planned(cut: float) -> list[Residuals]:
        return [Residuals(*(a + cut * (b - a) for a, b in zip(*pair))) for pair in zip(before, after)]

    def loss(values: Floats, found: list[Residuals]) -> float:
        return _huber(found, widths, prices) - splines.problem.log_prior(values)[0]

    start, cut = loss(splines.values, before), 1.0
    slope = (start - loss(splines.values + 0.01 * (step.values - splines.values), planned(0.01))) / 0.01
    while cut > SHORTEST_CUT and slope > 1e-10 * abs(start):
        trial = _moved(splines, step, cut)
        found = [residuals(trial, run) for run in runs]
        gain = start - loss(trial.values, found)
        if np.isfinite(gain) and gain < 0.25 * cut * slope:
            bent = _bent(splines, trial, found, planned(cut))
            better = start - loss(bent.values, [residuals(bent, run) for run in runs])
            trial, gain = (bent, better) if better > gain else (trial, gain)
        if gain > 0.05 * cut * slope:
            return trial, cut, slope / 2
        best = 0.5 * slope * cut / (slope * cut - gain)  # the least of the parabola through what is known
        cut *= min(0.6, max(0.2, best)) if np.isfinite(gain) else 0.25
    return splines, 0.0, slope / 2


def _bent(splines: Iterate, trial: Iterate, found: list[Residuals], planned: list[Residuals]) -> Iterate:
    """A second-order correction: one more smoother pass takes back what the linearisation did not foresee."""
    paths = []
    for linear, path, actual, expected in zip(splines.linear, trial.paths, found, planned):
        defects, errors, initial = (a - b for a, b in zip(actual, expected))
        paths.append(path + linear.cancelling(defects.reshape(len(path), -1), errors, -initial).path)
    return trial.changed(paths=paths)
