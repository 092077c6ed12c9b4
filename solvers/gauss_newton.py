"""Gauss-Newton steps by filter and smoother, which hands over to IPOPT where it cannot go on."""

import warnings
from typing import Any

import numba

from amle.arrays import Ints
from amle.errors import FitWarning
from amle.findings import Status
from amle.splines import newton
from amle.splines.iterate import Iterate, Solver

from . import common


def version() -> str:
    return f"Numba {numba.__version__}"


def _ipopt(options: dict[str, Any]) -> Solver:
    from .ipopt import Backend  # slow to import, and most fits never need it

    return Backend(options)


class Backend:
    """`max_iter` limits the steps. Other options are for IPOPT, should it be needed."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._ipopt = _ipopt(options) if options else None  # it checks them
        if idle := [name for name in options if name != "max_iter"]:
            warnings.warn(
                f"The gauss-newton solver does not use {', '.join(idle)} from solver_options, except where a "
                "bound on a state or knots= makes it call IPOPT. Give solver='ipopt' to use them throughout.",
                FitWarning,
                stacklevel=2,
            )

    @property
    def ipopt(self) -> Solver:
        self._ipopt = self._ipopt or _ipopt(self.options)
        return self._ipopt

    def solve(self, point: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        limit = self.options.get("max_iter", max_iterations)
        # The filter needs a path that may kink at every knot, and always takes at least one step.
        if point.smooth is not None or limit == 0:
            return self.ipopt.solve(point, free, max_iterations)
        solved = newton.solve(point, free, limit)
        if solved.status is Status.INNER_ITERATION_LIMIT:
            failure = common.out_of_iterations(solved.iterations, self.options)
            return common.diagnosed(solved.changed(failure=failure))
        # The steps ignore bounds on the states, which might also have kept a failed path where the model is defined.
        within_bounds = solved.clearance().min() >= 0
        bounds_may_help = solved.failure is not None and point.problem.has_state_bounds
        if not within_bounds or bounds_may_help:
            return self.ipopt.solve(point, free, max_iterations)
        return common.diagnosed(solved)
