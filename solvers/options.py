"""The user's `solver_options`. Only IPOPT knows which are valid, so each route asks its own first."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from amle.errors import ModelError

# These are checked here: a trial solve must not print, and CasADi would round a fractional limit.
HIGHEST = {"print_level": 12, "max_iter": 2**31 - 1}


def plain(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options as Python's own strings and numbers, whole numbers being ints."""
    if options is not None and not isinstance(options, Mapping):
        raise ModelError("solver_options= must be a dict of IPOPT options, such as {'tol': 1e-10}.")
    return {name: _value(name, value) for name, value in (options or {}).items()}


def _value(name: Any, value: Any) -> Any:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][\w.]*", name):
        raise ModelError(f"{name!r} in solver_options is not the name of an IPOPT option.")
    if name == "option_file_name":
        raise ModelError("solver_options cannot take 'option_file_name'. Put the file's options in the dict.")
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        whole = float(value).is_integer() and abs(float(value)) <= HIGHEST["max_iter"]
        value = int(float(value)) if whole else float(value)
    elif isinstance(value, str | Path) and re.fullmatch(r'[^"\n\r]+', str(value)):
        value = str(value)
    else:
        raise ModelError(
            f"The solver option {name!r} cannot be {value!r}. Give a finite number, or text such as 'yes'."
        )
    if name in HIGHEST and not (isinstance(value, int) and 0 <= value <= HIGHEST[name]):
        raise ModelError(
            f"The solver option {name!r} must be a whole number from 0 to {HIGHEST[name]:,}, not {value!r}."
        )
    return value


def doubtful(options: dict[str, Any]) -> dict[str, Any]:
    """The options that only a trial solve can check."""
    return {name: value for name, value in options.items() if name not in HIGHEST}


def checked(options: dict[str, Any], accepts: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
    """`options`, if the IPOPT behind `accepts` starts with them; or an error that names those it refuses."""
    tried = doubtful(options)
    if not tried or accepts(tried):
        return options
    # Options that are each accepted alone may still be refused together.
    wrong = [name for name, value in tried.items() if not accepts({name: value})] or list(tried)
    remedy = "Check the name and the value against IPOPT's list of options."
    if wrong == ["linear_solver"]:
        remedy = (
            "This build of IPOPT does not have that linear solver, or cannot run it. Leave it out, or use your own "
            "build through solver='pyomo' or solver='cyipopt'."
        )
    named = ", ".join(f"{name}={options[name]!r}" for name in wrong)
    raise ModelError(f"IPOPT refused {named} in solver_options. {remedy}")
