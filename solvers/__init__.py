"""Back ends for the inner problem. Each module has a class `Backend(options)` and a function `version()`."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from amle.errors import ModelError, suggest

if TYPE_CHECKING:
    from amle.splines.state import Solver

MODULES = {
    "ipopt": "ipopt",
    "gauss-newton": "gauss_newton",
}


def module_of(name: str) -> ModuleType:
    if name not in MODULES:
        raise ModelError(f"There is no solver {name!r}. {suggest(name, MODULES)}")
    return import_module(f".{MODULES[name]}", __name__)


def load(name: str, options: Mapping[str, Any] | None = None) -> "Solver":
    """A fresh back end. `options` are IPOPT's."""
    if options is not None and not isinstance(options, Mapping):
        raise ModelError("solver_options= must be a dict of IPOPT options, such as {'tol': 1e-10}.")
    return module_of(name).Backend(dict(options or {}))
