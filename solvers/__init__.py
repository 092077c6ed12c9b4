"""Back ends for the inner problem. Each module has a class `Backend(options)` and a function `version()`."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from amle.errors import ModelError, suggest

from .options import plain

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData

    from amle.splines.iterate import Solver

MODULES = {
    "ipopt": "ipopt",
    "cyipopt": "cyipopt",
    "pyomo": "pyomo",
    "gauss-newton": "gauss_newton",
}


def module_of(name: str) -> ModuleType:
    if not isinstance(name, str) or name not in MODULES:
        raise ModelError(f"There is no solver {name!r}. {suggest(name, MODULES)}")
    return import_module(f".{MODULES[name]}", __name__)


def load(name: str, options: Mapping[str, Any] | None = None) -> "Solver":
    """A fresh back end. `options` are IPOPT's."""
    return module_of(name).Backend(plain(options))


def solve_pyomo(block: "BlockData", solver_options: Mapping[str, Any] | None = None) -> None:
    """Solve a Pyomo model in place, by your ipopt executable if there is one, and otherwise by CasADi's IPOPT.

    Parameters
    ----------
    block
        A ConcreteModel or a Block with one active Objective, such as `amle.to_pyomo` returns. Its variables
        are left at the solution.
    solver_options
        IPOPT's options, such as `{"tol": 1e-10}`.

    Raises
    ------
    ModelError
        If IPOPT cannot take the model, as when it has integer variables, or refuses an option.
    AmleError
        If no solution is found. The variables are then left as they were.
    """
    module_of("pyomo").solve_block(block, plain(solver_options))
