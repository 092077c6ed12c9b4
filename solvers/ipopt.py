"""The IPOPT inside CasADi's wheel, fed with the inner program's own sparse derivatives."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from amle.arrays import Ints
from amle.splines.iterate import Iterate
from amle.splines.nlp import InnerNLP

from . import common
from .options import checked
from .stopping import Brake

QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
FAILED = 1  # as CasADi reads the code that a function returns


def version() -> str:
    return f"the IPOPT in CasADi {ca.__version__}"


def accepts(options: dict[str, Any]) -> bool:
    """Whether this IPOPT starts with these options."""
    x = ca.SX.sym("x", 2)
    program = {"x": x, "f": ca.sumsqr(x), "g": x[0] + x[1] - 1}
    try:
        solver = ca.nlpsol("trial", "ipopt", program, {**QUIET, "ipopt": common.settings(options)})
        solver(lbg=0, ubg=0)
    except (RuntimeError, NotImplementedError):
        return False
    return solver.stats()["return_status"] != "Invalid_Option"


class _Function(ca.Callback):
    """A Python function of dense vectors, whose results are copied straight into CasADi's buffers.

    Each result has a sparsity and a function of all the arguments, which is called only if CasADi wants that result.
    """

    def __init__(
        self, name: str, sizes: list[int], results: list[tuple[ca.Sparsity, Callable[..., Any]]], brake: Brake
    ) -> None:
        ca.Callback.__init__(self)
        self.brake = brake
        self.sizes = sizes
        self.results = results
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_n_out(self) -> int:
        return len(self.results)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        sparsity, _ = self.results[i]
        return sparsity

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, buffers: Any) -> int:
        try:
            self._evaluate(arguments, buffers)
        except BaseException as error:
            self.brake.error = error
            return FAILED
        return 0

    def _evaluate(self, arguments: Any, buffers: Any) -> None:
        # CasADi passes no buffer for an argument that is zero, nor for a result that it does not want.
        given = [np.frombuffer(x) if x else np.zeros(size) for x, size in zip(arguments, self.sizes)]
        for buffer, (_, function) in zip(buffers, self.results):
            if buffer:
                np.frombuffer(buffer)[:] = function(*given)


def between_iterations(brake: Brake) -> ca.Callback:
    """The function that CasADi's "iteration_callback" takes. It asks for none of the iterate, and gives 1 to stop."""
    return _Function("stop", [0] * ca.nlpsol_n_out(), [(ca.Sparsity.dense(1), lambda *_: brake.is_on())], brake)


class Backend:
    def __init__(self, options: dict[str, Any]) -> None:
        self.options = checked(options, accepts)
        self.nlp: InnerNLP | None = None
        self.limit: int | None = None
        self.warm: dict[str, Any] = {}  # the multipliers that the next solve starts from
        self.solver: Any = None
        self.brake = Brake()
        self.stop = between_iterations(self.brake)
        self.functions: dict[str, _Function] = {}

    def solve(self, point: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        if self.nlp is not None and self.nlp.fits(point, free) and self.limit == max_iterations:
            self.nlp.begin(point)
        else:
            self._release()
            self.nlp = InnerNLP(point, free)
            self.limit = max_iterations
            self._build(self.nlp, common.settings(self.options, max_iterations))
        nlp = self.nlp
        with self.brake.around_solve():
            found = self.solver(x0=nlp.start, lbx=nlp.lower, ubx=nlp.upper, lbg=0, ubg=0, **self.warm)
        statistics = self.solver.stats()
        iterations = statistics.get("iter_count", 0)
        failure = common.failure_of(statistics["return_status"], iterations, self.options)
        if not failure:
            self.warm = {"lam_g0": found["lam_g"], "lam_x0": found["lam_x"]}
        return common.diagnosed(nlp.solution(found["x"].full().ravel(), failure, iterations))

    def _release(self) -> None:
        """Free the old program before a new one is built, so that the two are never in memory together."""
        self.solver = None
        self.functions = {}
        self.nlp = None

    def _build(self, nlp: InnerNLP, settings: dict[str, Any]) -> None:
        self.functions = _callbacks(nlp, self.brake)  # CasADi does not keep Python callbacks alive, so we do
        x = ca.MX.sym("x", nlp.size)
        program = {"x": x, "f": self.functions["f"](x), "g": self.functions["g"](x)}
        derivatives = {name: self.functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
        options = {**QUIET, **derivatives, "iteration_callback": self.stop, "ipopt": settings}
        self.solver = ca.nlpsol("inner", "ipopt", program, options)
        self.warm = {"lam_g0": nlp.multipliers}


def _callbacks(nlp: InnerNLP, brake: Brake) -> dict[str, _Function]:
    """The program under CasADi's names. Its derivatives also take CasADi's parameters, of which there are none."""
    size = nlp.size
    count = nlp.constraint_count
    jacobian_pattern = _pattern(count, size, nlp.jacobian_rows, nlp.jacobian_columns)
    hessian_pattern = _pattern(size, size, nlp.hessian_rows, nlp.hessian_columns)
    objective = (ca.Sparsity.dense(1), lambda x, *_: nlp.objective(x))
    gradient = (ca.Sparsity.dense(size), lambda x, *_: nlp.gradient(x))
    constraints = (ca.Sparsity.dense(count), lambda x, *_: nlp.constraints(x))
    jacobian = (jacobian_pattern, lambda x, *_: nlp.jacobian(x))
    hessian = (hessian_pattern, lambda x, _, factor, multipliers: nlp.hessian(x, multipliers, factor[0]))
    return {
        "f": _Function("f", [size], [objective], brake),
        "g": _Function("g", [size], [constraints], brake),
        "grad_f": _Function("grad_f", [size, 0], [objective, gradient], brake),
        "jac_g": _Function("jac_g", [size, 0], [constraints, jacobian], brake),
        "hess_lag": _Function("hess_lag", [size, 0, 1, count], [hessian], brake),
    }


def _pattern(height: int, width: int, rows: Ints, columns: Ints) -> ca.Sparsity:
    """CasADi's compressed columns, from entries that are sorted by column."""
    return ca.Sparsity(height, width, np.searchsorted(columns, np.arange(width + 1)).tolist(), rows.tolist())
