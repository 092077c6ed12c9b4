"""The IPOPT inside CasADi's wheel, fed with the inner program's own sparse derivatives."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.splines.iterate import Iterate
from amle.splines.nlp import InnerNLP

from . import common
from .options import checked

QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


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
    """A Python function of dense vectors, whose results are copied straight into CasADi's buffers."""

    def __init__(self, name: str, sizes: list[int], results: list[ca.Sparsity], call: Callable[..., Any]) -> None:
        ca.Callback.__init__(self)
        self.sizes, self.results, self.function = sizes, results, call
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_n_out(self) -> int:
        return len(self.results)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self.results[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = [np.frombuffer(x) if x else np.zeros(size) for x, size in zip(arguments, self.sizes)]
        for buffer, result in zip(results, self.function(*given)):
            if buffer:
                np.frombuffer(buffer)[:] = result()
        return 0


class Backend:
    def __init__(self, options: dict[str, Any]) -> None:
        self.options = checked(options, accepts)
        self.nlp: InnerNLP | None = None
        self.limit: int | None = None
        self.warm: dict[str, Any] = {}
        self.solver: Any = None
        self.functions: dict[str, _Function] = {}

    def solve(self, splines: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        if self.nlp is not None and self.nlp.fits(splines, free) and self.limit == max_iterations:
            self.nlp.begin(splines)
        else:
            self.solver, self.functions, self.nlp = None, {}, None  # free the old before building the new
            self.nlp, self.limit = InnerNLP(splines, free), max_iterations
            self._build(self.nlp, common.settings(self.options, max_iterations))
        nlp = self.nlp
        found = self.solver(x0=nlp.start, lbx=nlp.lower, ubx=nlp.upper, lbg=0, ubg=0, **self.warm)
        statistics = self.solver.stats()
        failure = common.failure_of(statistics["return_status"], statistics["iter_count"], self.options)
        if not failure:
            self.warm = {"lam_g0": found["lam_g"], "lam_x0": found["lam_x"]}
        return common.diagnosed(nlp.solution(found["x"].full().ravel(), failure, statistics["iter_count"]))

    def _build(self, nlp: InnerNLP, settings: dict[str, Any]) -> None:
        size, count, dense = nlp.size, nlp.constraint_count, ca.Sparsity.dense
        jacobian = _pattern(count, size, nlp.jacobian_rows, nlp.jacobian_columns)
        hessian = _pattern(size, size, nlp.hessian_rows, nlp.hessian_columns)

        def lazily(*methods: Callable[[Floats], Any]) -> Callable[..., Any]:
            return lambda x, *_: [lambda method=method: method(x) for method in methods]

        # CasADi does not keep Python callbacks alive, so they are kept here.
        self.functions = {
            "f": _Function("f", [size], [dense(1)], lazily(nlp.objective)),
            "g": _Function("g", [size], [dense(count)], lazily(nlp.constraints)),
            "grad_f": _Function("grad_f", [size, 0], [dense(1), dense(size)], lazily(nlp.objective, nlp.gradient)),
            "jac_g": _Function("jac_g", [size, 0], [dense(count), jacobian], lazily(nlp.constraints, nlp.jacobian)),
            "hess_lag": _Function(
                "hess_lag", [size, 0, 1, count], [hessian], lambda x, _, f, g: [lambda: nlp.hessian(x, g, f[0])]
            ),
        }
        x = ca.MX.sym("x", size)
        program = {"x": x, "f": self.functions["f"](x), "g": self.functions["g"](x)}
        derivatives = {name: self.functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
        self.solver = ca.nlpsol("inner", "ipopt", program, {**QUIET, **derivatives, "ipopt": settings})
        self.warm = {"lam_g0": nlp.multipliers}


def _pattern(height: int, width: int, rows: Ints, columns: Ints) -> ca.Sparsity:
    return ca.Sparsity(height, width, np.searchsorted(columns, np.arange(width + 1)).tolist(), rows.tolist())
