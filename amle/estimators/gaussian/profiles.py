"""Profile likelihoods: some unknowns are held along a line, and the rest are fitted again at each place.

The *depth* of a place is the root of its deviance, sqrt(2 (highest log-likelihood - its own)). Where the likelihood
is Gaussian, that counts standard errors, so an interval ends where the depth reaches a normal quantile, or a
little more if the variances were estimated.
"""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import AmleError
from amle.estimators.emitting import emit
from amle.estimators.gaussian.ascent import maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.solution import Controls, History, Solution
from amle.findings import Caution, finding
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate

TOLERANCE = 1e-3  # in the depth
GAIN = 1e-5  # of log-likelihood that each refit may leave
NEGLIGIBLE = 5e-3  # of log-likelihood: all that a refit on a ridge has gained in its last CRAWL iterations
CRAWL = 10
BETTER = 0.05  # a rise in log-likelihood that no change of mesh explains
FARTHEST = 1e4  # times the estimate's size: a profile still flat there is open
LEVEL = 0.01  # the least gain in depth, from one trial to the next, of a profile that is not flat
NEAR = 1.5  # a bound within this many times the expected distance of an end may well come first
WIDEST_FACTOR = 100.0  # from one trial of a positive value to the next
TRIES = 40

Line = Callable[[float], Floats]  # from a distance, which is about the depth, to the held values


class Ending(StrEnum):
    """How a profile ended. The values are the notes on a region's outline."""

    CLOSED = ""  # it reached its threshold
    OPEN = "open"  # it met a bound or ran off first
    FAILED = "failed"  # the model could not be fitted that far out


class End(NamedTuple):
    values: Floats
    status: Ending


class Profiler:
    """`best` is the likelihood's maximum. Unless `is_at_estimates`, that is not where the fit ended."""

    def __init__(self, solution: Solution, likelihood: Likelihood, point: Iterate, is_at_estimates: bool) -> None:
        self.problem = point.problem
        self.likelihood = likelihood
        self.is_at_estimates = is_at_estimates
        best = self._refit(likelihood.solve(point.changed()), self.problem.free, gain=1e-9)
        if best is None:
            raise AmleError("The likelihood could not be maximised, so it has no profiles. Fit by 'laplace'.")
        self.best = best
        self.stderr = _step_sizes(solution, self.problem, best.values)

    def _refit(self, point: Iterate, free: Ints, gain: float = GAIN) -> Iterate | None:
        history = History(self.problem, Controls(max_iterations=100))
        heights: list[float] = []
        is_level = False

        def give_up(here: Iterate, promise: float) -> bool:
            """Two parameters may run off together, along a ridge that only nears its height."""
            nonlocal is_level
            heights.append(self.likelihood.objective(here))
            is_level = len(heights) > CRAWL and max(heights[-1] - heights[-1 - CRAWL], promise) < NEGLIGIBLE
            return is_level

        ascent = maximise(self.likelihood, point, free, history, tolerance=gain, adaptations=1, give_up=give_up)
        return None if ascent.failure and not is_level else ascent.point

    def depth_at(self, held: Ints, values: Floats, near: Iterate) -> tuple[float, Iterate]:
        """The depth with `values` at `held`, or NaN; and the point from which to start the next."""
        moved = near.values.copy()
        moved[held] = values
        point = self._refit(self.likelihood.at(moved, near), np.setdiff1d(self.problem.free, held))
        if point is None:
            return np.nan, near
        drop = -self.likelihood.gain(self.best, point)
        if drop < -BETTER:
            emit([finding(Caution.PROFILE_FOUND_BETTER, [self.problem.names[i] for i in held], values=values)])
        return float(np.sqrt(2 * max(drop, 0.0))), point

    def crossing(
        self, held: Ints, line: Line, target: float, near: Iterate, start_depth: float = 0.0, stride: float = np.inf
    ) -> End:
        """Follow `line` until the depth reaches `target`. It starts at `near`, whose depth is `start_depth`.

        No trial goes more than `stride` beyond the last that was inside.
        """
        lower = self.problem.lower[held]
        upper = self.problem.upper[held]
        farthest = FARTHEST * np.maximum(np.abs(self.best.values), self.stderr)[held]
        bracket = _Bracket(target, start_depth)
        distance = target
        for _ in range(TRIES):
            values = np.clip(line(distance), lower, upper)
            depth, point = self.depth_at(held, values, near)
            if abs(depth - target) < TOLERANCE:
                return End(values, Ending.CLOSED)
            if depth < target:
                # A pre-exponential factor may go on for many decades, so a profile that still falls is followed.
                is_level = depth - bracket.inside.depth < LEVEL
                limit = farthest if is_level else farthest * FARTHEST**3
                ran_off = (np.abs(values) > limit) & (bracket.outside is None)
                if ran_off.any() or np.any(values != line(distance)):
                    return End(np.where(ran_off, np.sign(values) * np.inf, values), Ending.OPEN)
                near = point
            distance = min(bracket.next_after(distance, depth), bracket.inside.distance + stride)
            if bracket.is_tight(distance):
                return End(values, Ending.CLOSED)
            if distance >= bracket.unsolvable:
                if bracket.has_no_room:
                    break
                distance = (bracket.inside.distance + bracket.unsolvable) / 2
        return End(np.clip(line(bracket.inside.distance), lower, upper), Ending.FAILED)

    def end(self, i: int, sign: float, target: float) -> End:
        """Where the profile of value `i` reaches the depth `target`, on the side of this `sign`."""
        held = np.array([i])
        start = self.best.values[held]
        step = sign * self.stderr[held]
        if self.problem.lower[i] < 0:
            return self.crossing(held, lambda s: start + s * step, target, self.best)
        if sign > 0:
            # The likelihood of a positive value falls slowly as that rises, so the line goes by factors.
            size = np.maximum(start, step)
            stride = np.log(WIDEST_FACTOR) * float(size[0] / step[0])
            return self.crossing(held, lambda s: start + size * np.expm1(s * step / size), target, self.best, 0, stride)
        bound = self.problem.lower[held]
        room = start - bound
        if room > -NEAR * target * step:
            return self.crossing(held, lambda s: start + s * step, target, self.best)
        if self.depth_at(held, bound, self.best)[0] < target:
            return End(bound, Ending.OPEN)
        # The end lies somewhere short of the bound, perhaps by many decades.
        rate = np.minimum(-step / room, 1.0)
        stride = np.log(WIDEST_FACTOR) / float(rate[0])
        return self.crossing(held, lambda s: bound + room * np.exp(-s * rate), target, self.best, 0, stride)

    def is_on_bound(self, i: int) -> bool:
        return not self.problem.lower[i] < self.best.values[i] < self.problem.upper[i]

    def ends(self, i: int, target: float) -> tuple[End, End]:
        """The interval's two ends, at the depth `target`. An estimate on a bound is itself one of them."""
        value = self.best.values[i]
        on_lower = value <= self.problem.lower[i]
        on_upper = value >= self.problem.upper[i]
        here = End(np.array([value]), Ending.CLOSED)
        low = here if on_lower else self.end(i, -1.0, target)
        high = here if on_upper else self.end(i, 1.0, target)
        return low, high

    def curve(self, i: int, target: float, points: int = 9) -> tuple[Floats, Floats]:
        """Values, to a little beyond the interval, and the fall in log-likelihood at each."""
        centre = self.best.values[i]
        pairs = [(centre, 0.0)]
        for end, sign in zip(self.ends(i, target), (-1, 1)):
            far = end.values[0]
            if not np.isfinite(far):
                far = centre + sign * 10 * max(abs(centre), self.stderr[i])
            grid = np.linspace(centre, centre + 1.2 * (far - centre), points)[1:]
            near = self.best
            for value in grid.clip(self.problem.lower[i], self.problem.upper[i]):
                depth, near = self.depth_at(np.array([i]), np.array([value]), near)
                pairs.append((value, depth**2 / 2))
        values, drops = np.array(sorted(pairs)).T
        return values, drops


def _step_sizes(solution: Solution, problem: Problem, values: Floats) -> Floats:
    """Each value's standard error, or where it has none, some other fair first step."""
    errors = dict(zip(solution.names, solution.stderr))
    sizes = np.array([errors.get(name, np.nan) for name in problem.names])
    for name, (slope, curvature) in solution.edges.items():
        steepness = abs(slope) + np.sqrt(curvature)
        sizes[problem.names.index(name)] = 1 / steepness if steepness else np.nan
    return np.where(sizes > 0, sizes, np.where(values == 0, 1.0, 0.1 * np.abs(values)))


class _Trial(NamedTuple):
    distance: float
    depth: float


class _Bracket:
    """What is known of the distance at which the depth reaches `target`."""

    def __init__(self, target: float, start_depth: float) -> None:
        self.target = target
        self.inside = _Trial(0.0, start_depth)
        self.outside: _Trial | None = None
        self.unsolvable = np.inf  # the least distance at which a refit has failed
        self._last_miss = np.inf

    def next_after(self, distance: float, depth: float) -> float:
        """Take note of a trial, and give the distance to try next."""
        if depth < self.target:
            self.inside = _Trial(distance, depth)
        elif depth > self.target:
            self.outside = _Trial(distance, depth)
        else:
            self.unsolvable = distance
        inside = self.inside
        if self.outside is None:
            # Aim just beyond the target as if the depth were linear, but go at most three times as far.
            return inside.distance * min(3.0, 1.02 * self.target / max(inside.depth, 1e-9)) or distance
        miss = abs(depth - self.target)
        # The secant crawls where the profile has a wall, so a step that gains little is followed by a halving.
        if miss > 0.5 * self._last_miss:
            share = 0.5
        else:
            share = (self.target - inside.depth) / (self.outside.depth - inside.depth)
        self._last_miss = miss
        return inside.distance + (self.outside.distance - inside.distance) * share

    def is_tight(self, distance: float) -> bool:
        """Whether the crossing is pinned down, though the depth jumps there."""
        return self.outside is not None and self.outside.distance - self.inside.distance < 1e-5 * distance

    @property
    def has_no_room(self) -> bool:
        return self.unsolvable - self.inside.distance < 0.01 * self.unsolvable
