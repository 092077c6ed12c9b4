"""Built-in models. Each module has `model()` and `study()`, written as a user would write them.

In a `design()`, an output's column has 1 where it is to be measured and NaN where it is not.
"""

from importlib import import_module
from types import ModuleType

from amle.errors import ModelError, suggest

MODULES = {
    "cstr": "cstr",
    "fermenter": "fermenter",
    "cosine": "cosine",
    "coolant-cstr": "coolant_cstr",
    "growth": "growth",
}


def load(name: str) -> ModuleType:
    """The module of a built-in model, by the name that the command line uses."""
    if name not in MODULES:
        raise ModelError(f"There is no built-in model {name!r}. {suggest(name, MODULES)}")
    return import_module(f".{MODULES[name]}", __name__)
