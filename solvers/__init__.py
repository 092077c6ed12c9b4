"""Back ends for the inner problem. Each module has a class `Backend(options)` and a function `version()`."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from amle.errors import ModelError, suggest

from .options import plain

if TYPE_CHECKING:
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


def solve_pyomo(block: Any, solver_options: Mapping[str, Any] | None = None) -> None:
    """Solve a Pyomo model in place, such as one from `amle.to_pyomo`, with or without an ipopt executable.

    If there is no solution, this raises AmleError and leaves the variables as they were.
    """
    module_of("pyomo").solve_block(block, plain(solver_options))
