"""What every route to IPOPT shares: its settings, and what its return codes mean.

A route only reports IPOPT's own name for the code. `STATUSES` alone turns that into a `Status`.
"""

from typing import Any

import numpy as np

from amle import watch
from amle.findings import Advice, Finding, Status, finding
from amle.splines import newton
from amle.splines.iterate import Iterate

MAX_ITERATIONS = 300

DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,  # the program is scaled to standard deviations
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "mumps_mem_percent": 50,  # IPOPT raises this by itself where it must
    "mumps_pivot_order": 6,  # the one ordering that stays linear beside the parameters' dense columns
    # Every solve starts near its answer, so the barrier starts low and the start is left where it is.
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-6,
    "warm_start_bound_frac": 1e-6,
    "warm_start_mult_bound_push": 1e-8,
    # CasADi and AMPL's library report a NaN as a failed evaluation, on which IPOPT's own check crashes.
    "check_derivatives_for_naninf": "no",
}

# The same start for a route that passes no multipliers: IPOPT then finds them by least squares.
WITHOUT_MULTIPLIERS: dict[str, Any] = {
    "warm_start_init_point": "no",
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e12,  # the multipliers of an exact equation are large
}

STATUSES = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Search_Direction_Becomes_Too_Small": Status.SOLVED,  # as near as rounding allows
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Not_Enough_Degrees_Of_Freedom": Status.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Status.INNER_ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.SOLVER_TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.SOLVER_TIME_LIMIT,
    "Invalid_Number_Detected": Status.NOT_FINITE,
    "Diverging_Iterates": Status.DIVERGED,
}
BESIDE = 1e-3  # of a state's scale: steps that are cut short by a NaN end much nearer than this


def settings(options: dict[str, Any], max_iterations: int | None = None) -> dict[str, Any]:
    """The defaults, under the user's options."""
    return {**DEFAULTS, "max_iter": max_iterations or MAX_ITERATIONS, **options}


def out_of_iterations(limit: int, options: dict[str, Any]) -> Finding:
    """The failure, naming whichever setting imposed the limit."""
    setting = "max_iter in solver_options" if "max_iter" in options else "max_iterations"
    return newton.out_of_iterations(limit, setting)


def status_of(return_code: str) -> Status:
    return STATUSES.get(return_code, Status.IPOPT_FAILED)


def failure_of(return_code: str, iterations: int, options: dict[str, Any]) -> Finding | None:
    """What went wrong, or None if the problem was solved."""
    status = status_of(return_code)
    if status is Status.SOLVED:
        return None
    if return_code == "Insufficient_Memory":
        raise MemoryError("IPOPT ran out of memory.")
    if watch.time_is_up():  # IPOPT's own word for it depends on where it was stopped
        return watch.out_of_time()
    if status is Status.INNER_ITERATION_LIMIT:
        return out_of_iterations(iterations, options)
    return finding(status, status=return_code)


def diagnosed(solved: Iterate) -> Iterate:
    """A solver that backs away from a NaN only seems slow or stuck. Say so if one is next to the path."""
    if solved.failure is None or solved.status in (Status.NOT_FINITE, Status.INFEASIBLE, Status.TIME_LIMIT):
        return solved
    for shift in (-BESIDE * solved.scale, BESIDE * solved.scale):
        moved = solved.changed(paths=[path + shift for path in solved.paths])
        if not all(np.isfinite(part).all() for run in range(len(moved.paths)) for part in moved.residuals(run)):
            return solved.changed(failure=solved.failure.followed_by(Advice.BESIDE_NAN))
    return solved
