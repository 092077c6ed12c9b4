"""Profile likelihoods: some unknowns are moved along a line, and the rest are fitted again at each place."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from amle.arrays import Floats, Ints
from amle.errors import AmleError, FitWarning
from amle.estimators.gaussian.ascent import maximise
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Controls, History, Solution
from amle.inference.resuming import likelihood_of, point_of
from amle.splines.iterate import Iterate

TOLERANCE = 1e-3  # in the signed root of the deviance, which counts standard errors
GAIN = 1e-5  # of log-likelihood that each refit may leave
FARTHEST = 1e4  # times the estimate's size: a profile still flat there is open
TRIES = 40


class End(NamedTuple):
    """Where a profile crosses its threshold. `status` is "" there, or else "open" or "failed"."""

    values: Floats
    status: str


class Profiler:
    """For an `amle` fit the likelihood is that of `laplace`, which is first taken to its own maximum."""

    def __init__(self, solution: Solution) -> None:
        if solution.method in PARTICLE_METHODS or any(x.is_covariance for x in solution.problem.quantities):
            raise AmleError("A particle likelihood or a full covariance cannot be profiled. Use kind='bootstrap'.")
        self.problem, self.likelihood = solution.problem, likelihood_of(solution)
        point = self.likelihood.solve(point_of(solution, "profiles").changed())
        best = self._refit(point, self.problem.free, 1e-9)
        if best is None:
            raise AmleError("The likelihood could not be maximised, so it has no profiles. Fit by 'laplace'.")
        self.best, self.top = best, self.likelihood.objective(best)
        self.stderr = np.full(len(solution.values), np.nan)
        self.stderr[self.problem.free] = np.sqrt(solution.covariance.diagonal()[: len(self.problem.free)])
        for name, (slope, curvature) in solution.edges.items():
            self.stderr[self.problem.names.index(name)] = 1 / (abs(slope) + np.sqrt(curvature) or np.nan)
        self.stderr = np.where(self.stderr > 0, self.stderr, 0.1 * np.abs(best.values) + (best.values == 0))

    def _refit(self, point: Iterate, free: Ints, gain: float = GAIN) -> Iterate | None:
        history = History(self.problem, Controls(100))
        point, failure = maximise(self.likelihood, point, free, history, tolerance=gain, adaptations=1)
        return None if failure else point

    def at(self, held: Ints, values: Floats, near: Iterate) -> tuple[float, Iterate]:
        """The root of the deviance with `values` at `held`, or NaN; and the point, to start the next from."""
        moved = near.values.copy()
        moved[held] = values
        point = self._refit(self.likelihood.at(moved, near), np.setdiff1d(self.problem.free, held))
        if point is None:
            return np.nan, near
        drop = self.top - self.likelihood.objective(point)
        if drop < -0.05:
            names = ", ".join(f"{self.problem.names[i]} = {x:.6g}" for i, x in zip(held, values))
            warnings.warn(f"The profile found a better fit at {names}. Fit again from there.", FitWarning, stacklevel=2)
        return float(np.sqrt(2 * max(drop, 0.0))), point

    def crossing(
        self, held: Ints, line: Callable[[float], Floats], root: float, near: Iterate | None = None, depth: float = 0.0
    ) -> End:
        """Follow `line`, whose argument is about the root of the deviance, until that reaches `root`.

        It starts at the best point, or else at `near`, where the root is `depth`.
        """
        lower, upper = self.problem.lower[held], self.problem.upper[held]
        limit = FARTHEST * np.maximum(np.abs(self.best.values), self.stderr)[held]
        inside, outside, near, ceiling, along = (0.0, depth), None, near or self.best, np.inf, root
        miss = np.inf
        for _ in range(TRIES):
            values = np.clip(line(along), lower, upper)
            found, point = self.at(held, values, near)
            if abs(found - root) < TOLERANCE:
                return End(values, "")
            if found < root:
                ended = (values != line(along)) | (np.abs(values) > limit)
                if ended.any():
                    return End(np.where(np.abs(values) > limit, np.sign(values) * np.inf, values), "open")
                inside, near = (along, found), point
            elif found > root:
                outside = along, found
            else:
                ceiling = along
            if outside is None:
                along = inside[0] * min(3.0, 1.02 * root / max(inside[1], 1e-9)) or along
            else:
                width = outside[0] - inside[0]
                # The secant crawls where the profile has a wall, so a step that gains little is followed by a halving.
                share = 0.5 if abs(found - root) > 0.5 * miss else (root - inside[1]) / (outside[1] - inside[1])
                along, miss = inside[0] + width * share, abs(found - root)
                if width < 1e-5 * along:
                    return End(values, "")
            if along >= ceiling:
                if ceiling - inside[0] < 0.01 * ceiling:
                    break
                along = (inside[0] + ceiling) / 2
        return End(np.clip(line(inside[0]), lower, upper), "failed")

    def line(self, held: Ints, direction: Floats) -> Callable[[float], Floats]:
        """A line from the best point, in standard errors. Positive values rise faster than they fall."""
        start, step = self.best.values[held], direction * self.stderr[held]
        size = np.maximum(start, self.stderr[held])
        grows = (self.problem.lower[held] >= 0) & (step > 0)
        return lambda s: start + np.where(grows, s * step * (1 + 0.5 * s * step / size), s * step)

    def ends(self, i: int, level: float) -> tuple[End, End]:
        """The interval's two ends. From an estimate on a bound it is one-sided."""
        held, value = np.array([i]), self.best.values[i]
        edges = value <= self.problem.lower[i], value >= self.problem.upper[i]
        root = float(ndtri(level if any(edges) else (1 + level) / 2))
        low, high = (
            End(np.array([value]), "") if edge else self.crossing(held, self.line(held, np.array([sign])), root)
            for edge, sign in zip(edges, (-1.0, 1.0))
        )
        return low, high

    def curve(self, i: int, level: float, points: int = 9) -> tuple[Floats, Floats]:
        """Values, to a little beyond the interval, and the fall in log-likelihood at each."""
        centre, pairs = self.best.values[i], [(self.best.values[i], 0.0)]
        for (end, _), sign in zip(self.ends(i, level), (-1, 1)):
            far = end[0] if np.isfinite(end[0]) else centre + sign * 10 * max(abs(centre), self.stderr[i])
            near = self.best
            for value in np.linspace(centre, centre + 1.2 * (far - centre), points)[1:]:
                root, near = self.at(
                    np.array([i]), np.clip([value], self.problem.lower[i], self.problem.upper[i]), near
                )
                pairs.append((np.clip(value, self.problem.lower[i], self.problem.upper[i]), root**2 / 2))
        values, drops = np.array(sorted(pairs)).T
        return values, drops
