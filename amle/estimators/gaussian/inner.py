"""The inner problem of AMLE as a function of the intensities, and the variance miss that it leaves.

For an output with N measurements of variance R, miss = (SSE + trace) / (N R) - 1. It also tends to zero as Q
grows without bound. The balance log(SSE / (N R - trace)) has the same sign and the same roots, but falls
without limit there, almost linearly in log Q, so Newton's method cannot run away on it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.splines import propagation
from amle.splines.banded import BandedPosterior
from amle.splines.boxes import box_step
from amle.splines.iterate import Iterate, Solver
from amle.splines.nlp import InnerNLP
from amle.splines.placing import placed

WEIGHT_TOLERANCE = 1e-5  # of the sites' weights and the laws' shapes; each change costs a solve
SHAPE_STEPS = 20
LONGEST_SHAPE_STEP = 0.7  # in its logarithm: about a doubling


class Miss(NamedTuple):
    """For each output."""

    squares: Floats  # SSE / R
    freedom: Floats  # N - trace / R
    size: Floats  # N

    @property
    def miss(self) -> Floats:
        return (self.squares - self.freedom) / self.size

    @property
    def balance(self) -> Floats:
        return np.log(np.maximum(self.squares / self.freedom, 1e-300))


def _summed(point: Iterate, terms: list[tuple[Floats, Floats, Floats]]) -> Miss:
    """From each run's terms of `Miss`, measurement by measurement."""
    totals = np.zeros((3, point.problem.system.m))
    for mesh, own in zip(point.meshes, terms):
        totals += [mesh.run.observation.by_output(part) for part in own]
    return Miss(*totals)


class InnerProblem:
    """Solves for the paths and the parameters at `free`, at given intensities.

    With `per_state`, the trace inverts each state's block of the Hessian alone, as the paper does.
    """

    def __init__(self, backend: Solver, free: Ints, per_state: bool, limit: int | None = None) -> None:
        self.backend = backend
        self.free = free
        self.per_state = per_state
        self.limit = limit
        self._nlp: InnerNLP | None = None

    def solve(self, point: Iterate) -> Iterate:
        solved = self._at_given_shapes(point)
        shapes = point.problem.indices("shape")
        return self._with_best_shapes(solved, shapes) if len(shapes) else solved

    def _at_given_shapes(self, point: Iterate) -> Iterate:
        def solve(start: Iterate) -> Iterate:
            return self.backend.solve(placed(start), self.free, self.limit)

        return propagation.solve_with_sites(solve, point, WEIGHT_TOLERANCE)

    def _with_best_shapes(self, point: Iterate, shapes: Ints) -> Iterate:
        """Newton's method on the logarithm of each law's shape, with a secant for the curvature once there is one."""
        problem = point.problem
        outputs = problem.places(shapes)
        last: tuple[Floats, Floats] | None = None
        for _ in range(SHAPE_STEPS):
            if point.failure:
                break
            here = point.values[shapes]
            slope = here * np.sum([propagation.shape_slopes(x) for x in point.linear], axis=0)[outputs]
            curvature = here**2 * np.sum([propagation.shape_information(x) for x in point.linear], axis=0)[outputs]
            if last is not None:
                secant = (last[1] - slope) / np.log(here / last[0])
                curvature = np.where(secant > 0.1 * curvature, secant, curvature)
            last = (here, slope)
            step = np.nan_to_num(slope / curvature).clip(-LONGEST_SHAPE_STEP, LONGEST_SHAPE_STEP)
            values = point.values.copy()
            values[shapes] = (here * np.exp(step)).clip(problem.lower[shapes], problem.upper[shapes])
            if np.allclose(values, point.values, rtol=WEIGHT_TOLERANCE, atol=0):
                break
            point = self._at_given_shapes(point.changed(values=values))
        return point

    def is_banded(self, point: Iterate) -> bool:
        """Whether the paper's recipe is asked for, which the Kalman chain cannot follow."""
        return self.per_state or point.smooth is not None

    def banded(self, point: Iterate) -> BandedPosterior:
        if self._nlp is None or not self._nlp.fits(point, self.free):
            self._nlp = InnerNLP(point, self.free)
        return BandedPosterior(self._nlp, point)

    def miss(self, point: Iterate) -> Miss:
        if not point.problem.has_gaussian_noise:  # the stated variance is for the sound measurements to meet
            trimmed = [propagation.trimmed(linear) for linear in point.linear]
            return _summed(point, [(sound * x.squares, sound * x.freedom, sound) for x, sound in trimmed])
        terms = []
        for run, freedom in enumerate(self._freedoms(point)):
            squares = point.errors(run) ** 2 / point.variances(run).errors
            terms.append((squares, freedom, np.ones(len(squares))))
        return _summed(point, terms)

    def _freedoms(self, point: Iterate) -> list[Floats]:
        if not self.is_banded(point):
            return [linear.freedom for linear in point.linear]
        try:
            return [1 - leverage for leverage in self.banded(point).leverages(self.per_state)]
        except np.linalg.LinAlgError:
            raise ModelError(
                "The paths are not determined on these knots, so knots= and trace='per-state' cannot be "
                "used. Leave them out, or give the unmeasured states an initial value."
            ) from None

    def miss_nearby(self, point: Iterate, values: Floats) -> Miss:
        """The miss at intensities near those of a solved point, by its linearisation where that will do."""
        problem = point.problem
        moved = point.changed(values=values)
        if self.is_banded(point) or not problem.has_gaussian_noise or point.touching().any():
            return self.miss(self.solve(moved))
        linears = [linear.reweighed(settings, linear.weights) for linear, settings in zip(point.linear, moved.settings)]
        information, gradient = replace(moved, known=linears).information(self.free, variances=False)
        change = np.zeros(len(values))
        change[self.free] = box_step(
            information, gradient, (problem.lower - values)[self.free], (problem.upper - values)[self.free]
        )
        terms = []
        for run, linear in enumerate(linears):
            slopes = problem.own_slopes(linear.settings, run)
            own = change[problem.acting(run)]
            u = linear.moved(slopes.theta @ own, slopes.mean @ own).smoothed.u
            terms.append((linear.R * u**2, linear.freedom, np.ones(len(u))))
        return _summed(point, terms)
