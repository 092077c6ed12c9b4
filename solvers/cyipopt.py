"""Whichever IPOPT cyipopt was built against, fed with the inner program's own sparse derivatives."""

from contextlib import suppress
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from amle.arrays import Ints
from amle.errors import ModelError
from amle.splines.iterate import Iterate
from amle.splines.nlp import InnerNLP

from . import common
from .options import checked, doubtful
from .stopping import Brake

CHECK_NAN = {"check_derivatives_for_naninf": "yes"}  # cyipopt passes a NaN on without remark
RETURN_CODES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
    -102: "Insufficient_Memory",
}


def _library() -> ModuleType:
    try:
        import cyipopt
    except ImportError as error:
        state = "is not installed" if error.name == "cyipopt" else f"does not load ({error})"
        raise ModelError(
            f"cyipopt {state}. Run 'amle solvers --install cyipopt', or use solver='ipopt' instead."
        ) from None
    return cyipopt


def version() -> str:
    library = _library()
    return f"cyipopt {library.__version__}, IPOPT {'.'.join(map(str, library.IPOPT_VERSION))}"


def _typed(options: dict[str, Any]) -> dict[str, Any] | None:
    """The options in the types that this IPOPT wants, as in max_cpu_time=60.0; None if it refuses them."""
    functions = SimpleNamespace(
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        constraints=lambda x: x.sum(keepdims=True) - 1,
        jacobian=np.ones_like,
        hessian=lambda x, multipliers, factor: factor * np.array([2.0, 0.0, 2.0]),
    )
    trial = _library().Problem(2, 1, functions, cl=[0.0], cu=[0.0])
    for name, value in common.DEFAULTS.items():
        trial.add_option(name, value)
    trial.solve(np.zeros(2))  # print_level takes effect here, so that the attempts below print nothing
    typed = {}
    for name, value in options.items():
        attempts = [value, float(value)] if isinstance(value, int) else [value]
        for attempt in attempts:
            with suppress(TypeError):
                trial.add_option(name, attempt)
                typed[name] = attempt
    if len(typed) < len(options):
        return None
    _, report = trial.solve(np.zeros(2))  # some options are refused only when a solve begins
    return None if _return_code(report) == "Invalid_Option" else typed


def _return_code(report: dict[str, Any]) -> str:
    return RETURN_CODES.get(report["status"], str(report["status"]))


class _Functions:
    """The program under the names that cyipopt calls."""

    def __init__(self, nlp: InnerNLP) -> None:
        self.nlp = nlp
        self.iterations = 0
        self.brake = Brake()
        self.objective = nlp.objective
        self.gradient = nlp.gradient
        self.constraints = nlp.constraints
        self.jacobian = nlp.jacobian
        self.hessian = self.brake.noting_errors(nlp.hessian)  # cyipopt passes on the errors of all but this one

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self.nlp.jacobian_rows, self.nlp.jacobian_columns

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self.nlp.hessian_columns, self.nlp.hessian_rows  # IPOPT takes the lower triangle

    def intermediate(self, mode: int, iterations: int, *_: float) -> bool:
        """Whether to go on."""
        self.iterations = iterations
        return not self.brake.is_on()


class Backend:
    def __init__(self, options: dict[str, Any]) -> None:
        _library()
        checked(options, lambda some: _typed(some) is not None)
        self.options = {**options, **(_typed(doubtful(options)) or {})}
        self.nlp: InnerNLP | None = None
        self.warm: dict[str, Any] = {}  # the multipliers that the next solve starts from

    def solve(self, point: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        if self.nlp is not None and self.nlp.fits(point, free):
            self.nlp.begin(point)
        else:
            self.nlp = InnerNLP(point, free)
            self.warm = {"lagrange": self.nlp.multipliers}
        nlp = self.nlp
        functions = _Functions(nlp)
        zeros = np.zeros(nlp.constraint_count)
        problem = _library().Problem(nlp.size, len(zeros), functions, nlp.lower, nlp.upper, zeros, zeros)
        for name, value in common.settings({**CHECK_NAN, **self.options}, max_iterations).items():
            problem.add_option(name, value)
        with functions.brake.around_solve():
            x, report = problem.solve(nlp.start, **self.warm)
        failure = common.failure_of(_return_code(report), functions.iterations, self.options)
        if not failure:
            self.warm = {"lagrange": report["mult_g"], "zl": report["mult_x_L"], "zu": report["mult_x_U"]}
        return common.diagnosed(nlp.solution(x, failure, functions.iterations))
