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
from amle.splines import robust
from amle.splines.banded import BandedPosterior
from amle.splines.boxes import box_step
from amle.splines.nlp import InnerNLP
from amle.splines.iterate import Solver, Iterate, errors

WEIGHT_TOLERANCE = 1e-5  # of Student-t weights and degrees of freedom; each change costs a solve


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


class Inner:
    """Solves for the paths and the parameters at given intensities."""

    def __init__(self, backend: Solver, free: Ints, per_state: bool, limit: int | None = None) -> None:
        self.backend, self.free, self.per_state, self.limit = backend, free, per_state, limit
        self._nlp: InnerNLP | None = None

    def _reweighted(self, splines: Iterate) -> Iterate:
        return robust.reweighting(lambda x: self.backend.solve(x, self.free, self.limit), WEIGHT_TOLERANCE)(splines)

    def solve(self, splines: Iterate) -> Iterate:
        solved, problem = self._reweighted(splines), splines.problem
        before: tuple[Floats, Floats] | None = None
        for _ in range(robust.PASSES // 10 if len(tails := problem.indices("shape")) else 0):
            if solved.failure:
                break
            values, outputs = solved.values.copy(), [problem.quantities[i].place[0] for i in tails]
            slope = values[tails] * np.sum([x.by_output(robust.tails(x).dof_slope) for x in solved.linear], 0)[outputs]
            curvature = values[tails] ** 2 * np.sum([robust.dof_information(x) for x in solved.linear], 0)[outputs]
            if before is not None:  # the secant, in log nu
                secant = (before[1] - slope) / np.log(values[tails] / before[0])
                curvature = np.where(secant > 0.1 * curvature, secant, curvature)
            before, step = (values[tails], slope), np.nan_to_num(slope / curvature).clip(-0.7, 0.7)
            values[tails] = (values[tails] * np.exp(step)).clip(problem.lower[tails], problem.upper[tails])
            if np.allclose(values, solved.values, rtol=WEIGHT_TOLERANCE, atol=0):
                break
            solved = self._reweighted(solved.changed(values=values))
        return solved

    def is_banded(self, splines: Iterate) -> bool:
        return self.per_state or splines.smooth is not None

    def banded(self, splines: Iterate) -> BandedPosterior:
        if self._nlp is None or not self._nlp.fits(splines, self.free):
            self._nlp = InnerNLP(splines, self.free)
        return BandedPosterior(self._nlp, splines)

    def miss(self, splines: Iterate) -> Miss:
        runs, m = range(len(splines.meshes)), splines.problem.system.m
        if splines.problem.system.is_robust:
            totals = np.zeros((3, m))
            for linear, sound in map(robust.trimmed, splines.linear):  # the stated variance is theirs to meet
                parts = linear.R * linear.chain.smoothed.u**2, linear.R * linear.chain.slack, 1.0
                totals += [linear.by_output(sound * part) for part in parts]
            return Miss(*totals)
        if self.is_banded(splines):
            try:
                freedom = [1 - leverage for leverage in self.banded(splines).leverages(self.per_state)]
            except np.linalg.LinAlgError:
                raise ModelError(
                    "The paths are not determined on these knots, so knots= and trace='per-state' cannot be "
                    "used. Leave them out, or give the unmeasured states an initial value."
                ) from None
        else:
            freedom = [linear.R * linear.chain.slack for linear in splines.linear]
        totals = np.zeros((3, m))
        for run in runs:
            output = splines.meshes[run].run.observation.output
            R = splines.settings[run].R.diagonal()[output] / splines.weights[run]
            squares = errors(splines, run) ** 2 / R
            totals += [np.bincount(output, part, m) for part in (squares, freedom[run], None)]
        return Miss(*totals)

    def nearby(self, splines: Iterate, values: Floats) -> Miss:
        """The miss at intensities near those of a solved point, by its linearisation where that will do."""
        problem, moved = splines.problem, splines.changed(values=values)
        if self.is_banded(splines) or problem.system.is_robust or splines.touching().any():
            return self.miss(self.solve(moved))
        linears = [x.reweighed(settings, x.weights) for x, settings in zip(splines.linear, moved.settings)]
        moved, change = replace(moved, known=linears), np.zeros(len(values))
        room = (bound[self.free] - values[self.free] for bound in (problem.lower, problem.upper))
        change[self.free] = box_step(*moved.information(self.free, variances=False), *room)
        totals = np.zeros((3, problem.system.m))
        for run, x in enumerate(linears):
            slopes = problem.slopes(x.settings, run)
            u = x.moved(slopes.theta @ change, slopes.mean @ change).smoothed.u
            totals += [x.by_output(part) for part in (x.R * u**2, x.R * x.chain.slack, np.ones(len(u)))]
        return Miss(*totals)
