"""Gauss-Newton steps by filter and smoother, which hands over to IPOPT where it cannot go on."""

from typing import Any

import numba

from amle.arrays import Ints
from amle.splines import newton
from amle.splines.state import Solver, Splines

from . import load


def version() -> str:
    return f"Numba {numba.__version__}"


class Backend:
    """`options` are for IPOPT, should it be needed."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.ipopt: Solver | None = None

    def solve(self, splines: Splines, free: Ints, max_iterations: int | None = None) -> Splines:
        if splines.smooth is None:
            solved = newton.solve(splines, free, max_iterations or self.options.get("max_iter"))
            if solved.failure not in ("", newton.NO_PROGRESS, newton.NOT_FINITE):
                return solved
            if solved.clearance().min() >= 0 and not (solved.failure and splines.problem.has_state_bounds):
                return solved
        self.ipopt = self.ipopt or load("ipopt", self.options)
        return self.ipopt.solve(splines, free, max_iterations)
