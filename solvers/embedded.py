"""A Pyomo model solved by the IPOPT inside CasADi's wheel, for machines with no ipopt executable."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from amle import watch
from amle.arrays import Floats
from amle.errors import ModelError
from amle.interop.rows import Rows

from .duals import store_duals
from .ipopt import QUIET, between_iterations
from .stopping import Brake


class Embedded:
    """Translates the model once. Values, bounds, mutable Params and scales are read at each solve."""

    def __init__(self, block: Any, settings: dict[str, Any]) -> None:
        self.block = block
        self.settings = settings
        self.rows = list(block.component_data_objects(pyo.Constraint, active=True))
        goal = next(block.component_data_objects(pyo.Objective, active=True))
        self.sense = int(goal.sense)
        expressions = Rows(_while_there_is_time([goal.expr, *(row.body for row in self.rows)]))
        self.variables = expressions.variables
        self.constants = expressions.constants
        if not self.variables:
            raise ModelError("The model has no free variable. Unfix those that you want solved for.")
        program, derivatives = _scaled_program(expressions, self.sense, len(self.rows))
        self.brake = Brake()
        self.stop = between_iterations(self.brake)
        options = {**QUIET, **derivatives, "iteration_callback": self.stop, "ipopt": settings}
        self.solver = ca.nlpsol("pyomo", "ipopt", program, options)

    def solve(self) -> tuple[str, int]:
        """Leave the last iterate in the variables. Returns IPOPT's return code and its iterations."""
        origin = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        unit = 1 / self._factors(self.variables)
        factor = self._factors(self.rows)
        lbx, ubx = (_limits(self.variables) - origin) / unit
        lbg, ubg = _limits(self.rows) * factor
        if (lbx > ubx).any() or (lbg > ubg).any():  # CasADi would raise an error of its own
            return "Infeasible_Problem_Detected", 0
        constants = [pyo.value(constant) for constant in self.constants]
        p = np.concatenate([constants, origin, unit, factor])
        with self.brake.around_solve():
            found = self.solver(x0=0, p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        x = found["x"].full().ravel()
        # CasADi's multipliers have the opposite sign to AMPL's, which are the objective's slopes.
        store_duals(self.block, self.rows, -self.sense * factor * found["lam_g"].full().ravel())
        for variable, value in zip(self.variables, (origin + unit * x).tolist()):
            variable.set_value(value, skip_validation=True)
        statistics = self.solver.stats()
        return statistics["return_status"], statistics.get("iter_count", 0)

    def _factors(self, items: list[Any]) -> Floats:
        suffix = self.block.component("scaling_factor")
        factors = suffix if isinstance(suffix, pyo.Suffix) else pyo.ComponentMap()
        return np.abs(np.array([factors.get(item) or 1.0 for item in items], dtype=float))


def _scaled_program(expressions: Rows, sense: int, count: int) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The program and its derivatives, as nlpsol takes them. The objective comes before the `count` constraints.

    IPOPT moves x, for which a variable is origin + unit * x, and sees each constraint times its factor.
    """
    x, origin, unit = (ca.MX.sym(name, len(expressions.variables)) for name in ("x", "origin", "unit"))
    constants = ca.MX.sym("constant", len(expressions.constants))
    factor = ca.MX.sym("factor", count)
    p = ca.vertcat(constants, origin, unit, factor)
    objective_weight = ca.MX.sym("objective_weight")
    multipliers = ca.MX.sym("multipliers", count)
    factors = ca.vertcat(sense, factor)
    found = expressions.at(origin + unit * x, constants, factors * ca.vertcat(objective_weight, multipliers))
    values = factors * found.values
    jacobian = ca.diag(factors) @ found.jacobian @ ca.diag(unit)
    hessian = ca.diag(unit) @ found.hessian @ ca.diag(unit)
    f = values[0]
    g = values[1:, 0]
    derivatives = {
        "grad_f": ca.Function("grad_f", [x, p], [f, ca.densify(jacobian[0, :].T)]),
        "jac_g": ca.Function("jac_g", [x, p], [g, jacobian[1:, :]]),
        "hess_lag": ca.Function("hess_lag", [x, p, objective_weight, multipliers], [hessian]),
    }
    return {"x": x, "p": p, "f": f, "g": g}, derivatives


def _while_there_is_time(items: list[Any]) -> Iterator[Any]:
    for item in items:
        _look_at_the_clock()
        yield item


def _look_at_the_clock() -> None:
    if watch.time_is_up():
        raise TimeoutError("The time ran out while the model was being translated.")


def _limits(items: list[Any]) -> Floats:
    """The lower and the upper bounds (2, items). Pyomo's None arrives as NaN."""
    limits = np.array([(item.lb, item.ub) for item in items], dtype=float).reshape(-1, 2)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
