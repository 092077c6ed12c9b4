"""What every route to IPOPT shares: its settings, and its statuses as sentences."""

from typing import Any

import numpy as np

from amle.splines import newton
from amle.splines.iterate import Iterate, residuals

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

INFEASIBLE = (
    "The inner problem is infeasible: no path obeys the equations, the known initial states and the bounds "
    "together. Widen the bounds on the states, or allow a disturbance where the intensity is zero."
)
BESIDE_NAN = (
    "It stopped beside states at which the model is NaN or infinite, so guard roots and logarithms with "
    "amle.fmax, or bound the states."
)
BESIDE = 1e-3  # of a state's scale: steps that are cut short by a NaN end much nearer than this
OUT_OF_TIME = "The inner problem ran out of time. Raise the time limit in solver_options."


def settings(options: dict[str, Any], max_iterations: int | None = None) -> dict[str, Any]:
    """The defaults, under the user's options."""
    return {**DEFAULTS, "max_iter": max_iterations or MAX_ITERATIONS, **options}


def out_of_iterations(limit: int, options: dict[str, Any]) -> str:
    """The sentence, naming whichever setting imposed the limit."""
    sentence = newton.OUT_OF_ITERATIONS.format(limit)
    return sentence.replace("max_iterations", "max_iter in solver_options") if "max_iter" in options else sentence


def failure_of(status: str, iterations: int, options: dict[str, Any]) -> str:
    """Nothing for success, or a sentence with a remedy. `status` is IPOPT's name for its return code."""
    if status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small"):
        return ""
    return {
        "Infeasible_Problem_Detected": INFEASIBLE,
        "Not_Enough_Degrees_Of_Freedom": INFEASIBLE,
        "Maximum_Iterations_Exceeded": out_of_iterations(iterations, options),
        "Maximum_CpuTime_Exceeded": OUT_OF_TIME,
        "Maximum_WallTime_Exceeded": OUT_OF_TIME,
        "Invalid_Number_Detected": newton.NOT_FINITE,
        "Diverging_Iterates": "The inner problem ran off to infinity. Bound the parameters, or fix some.",
    }.get(status, f"IPOPT stopped with the status {status}. {newton.NO_PROGRESS}")


def diagnosed(solved: Iterate) -> Iterate:
    """A solver that backs away from a NaN only seems slow or stuck. Say so if one is next to the path."""
    if solved.failure in ("", newton.NOT_FINITE, INFEASIBLE):
        return solved
    for shift in (-BESIDE * solved.scale, BESIDE * solved.scale):
        moved = solved.changed(paths=[path + shift for path in solved.paths])
        if not all(np.isfinite(part).all() for run in range(len(moved.paths)) for part in residuals(moved, run)):
            return solved.changed(failure=f"{solved.failure} {BESIDE_NAN}")
    return solved
