"""One local descent from a plan, by SciPy's SLSQP, with the order of the times and the limits as constraints."""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from amle.arrays import Floats
from amle.planning.appraisal import Appraisal
from amle.planning.course import NoCourse
from amle.planning.decisions import ROUNDING

IMPASSABLE = 1e3  # the loss of a plan that has no course
PENALTY = 1e3  # the loss that passing a limit by its own size counts for, when plans are compared
# Plans in a row that are no better than the best, after which a descent ends. Where the limits cannot be kept, or on a
# kink, SLSQP would otherwise spend all its steps on line searches that fail.
PATIENCE = 25
# A descent also ends once this many steps gain less than CREEP times the square of the number of decisions. That is
# what the steps cost, and it comes to 0.1% of a standard error for fifty decisions.
RECENT = 5
CREEP = 1e-6


def merit(plan: Appraisal, limit_sizes: Floats) -> float:
    """The loss, with a penalty for passing a limit. Lower is better."""
    return plan.loss - PENALTY * float((plan.room / limit_sizes[:, None]).min(initial=0.0))


class _Stalled(Exception):
    pass


class Descent:
    """It keeps the knots of its start, so that it sees a smooth function."""

    def __init__(self, start: Appraisal, limit_sizes: Floats) -> None:
        self._start = start
        self._best = start
        self._sizes = limit_sizes
        self._C, self._d = start.task.decisions.order(start.shares)
        self._shares = start.shares  # that SLSQP last asked about
        self._plan: Appraisal | None = start
        self._in_vain = 0
        self._merits: list[float] = []  # after each step

    def run(self, steps: int, tolerance: float) -> Appraisal:
        """The best plan that it meets."""
        is_constrained = self._start.room.size + len(self._d) > 0
        with suppress(_Stalled):
            minimize(
                self._loss,
                self._start.shares,
                jac=self._loss_slopes,
                method="SLSQP",
                bounds=[(0, 1)] * len(self._start.shares),
                constraints=[{"type": "ineq", "fun": self._room, "jac": self._room_slopes}] if is_constrained else [],
                options={"maxiter": steps, "ftol": tolerance},
            )
        return self._best

    def _at(self, shares: Floats) -> Appraisal | None:
        if np.array_equal(shares, self._shares):
            return self._plan
        self._in_vain += 1
        if self._in_vain > PATIENCE:
            raise _Stalled
        self._shares = shares.copy()
        self._plan = None
        # What only rounding keeps from the end of its range is put there.
        tidy = np.where(shares < ROUNDING / 10, 0.0, np.where(shares > 1 - ROUNDING / 10, 1.0, shares))
        with suppress(NoCourse):
            self._plan = plan = self._start.at(tidy)
            is_in_order = np.all(self._C @ tidy + self._d > -ROUNDING)
            if is_in_order and merit(plan, self._sizes) < merit(self._best, self._sizes):
                self._best = plan
                self._in_vain = 0
        return self._plan

    def _loss(self, shares: Floats) -> float:
        plan = self._at(shares)
        return IMPASSABLE if plan is None else plan.loss

    def _loss_slopes(self, shares: Floats) -> Floats:
        plan = self._at(shares) or self._best
        self._merits.append(merit(plan, self._sizes))
        if len(self._merits) > RECENT and np.ptp(self._merits[-RECENT:]) < CREEP * len(shares) ** 2:
            raise _Stalled
        return plan.slopes[0]

    def _room(self, shares: Floats) -> Floats:
        plan = self._at(shares)
        room = -np.ones(self._start.room.size) if plan is None else plan.room / self._sizes[:, None]
        return np.append(room, self._C @ shares + self._d)

    def _room_slopes(self, shares: Floats) -> Floats:
        slopes = (self._at(shares) or self._best).slopes[1] / self._sizes[:, None, None]
        return np.vstack([slopes.reshape(-1, len(shares)), self._C])
