"""A Pyomo model solved by the user's own ipopt executable, through AMPL's .nl and .sol files."""

import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common import Executable
from pyomo.common.errors import InfeasibleConstraintException, InvalidValueError

from amle import watch
from amle.errors import ModelError
from amle.findings import Status

from . import common
from .duals import store_duals
from .nl_file import Template, write_once

SUMMARY_LEVEL = 3  # the lowest print_level at which IPOPT tells its iterations and why it stopped
LOOK_EVERY = 0.1  # seconds, between looks at the clock while the program runs
LAST_LINES = 3  # of the log, quoted when the program fails
AMPL_OPTIONS = ("halt_on_ampl_error",)  # these belong to the program around IPOPT, and go on its command line

# The codes in a .sol file differ between versions of IPOPT, but these words of its last line do not.
ENDINGS = {
    "Optimal Solution Found": "Solve_Succeeded",
    "Solved To Acceptable Level": "Solved_To_Acceptable_Level",
    "Search Direction is becoming Too Small": "Search_Direction_Becomes_Too_Small",
    "local infeasibility": "Infeasible_Problem_Detected",
    "too few degrees of freedom": "Not_Enough_Degrees_Of_Freedom",
    "Maximum Number of Iterations": "Maximum_Iterations_Exceeded",
    "time exceeded": "Maximum_CpuTime_Exceeded",
    "Iterates diverging": "Diverging_Iterates",
    "Restoration Failed": "Restoration_Failed",
    "Error in step computation": "Error_In_Step_Computation",
    "Not enough memory": "Insufficient_Memory",
    "Invalid number": "Invalid_Number_Detected",
    "can't evaluate": "Invalid_Number_Detected",  # AMPL's library, when it stops the program itself
}


def find() -> str:
    """The executable that Pyomo itself would use; nothing if there is none."""
    known = Executable("ipopt")
    known.rehash()
    return os.path.abspath(known.path()) if known.path() else ""


def version(path: str) -> str:
    found = re.search(r"\d+(\.\d+)+", _call(path, "-v") or "")
    return f"IPOPT {found[0] if found else 'of unknown version'} at {path}"


def accepts(path: str, options: dict[str, Any]) -> bool:
    """Whether this IPOPT works with these options."""
    trial = pyo.ConcreteModel()
    trial.x = pyo.Var([0, 1], initialize=0)
    trial.total = pyo.Constraint(expr=trial.x[0] + trial.x[1] == 1)
    trial.size = pyo.Objective(expr=trial.x[0] ** 2 + trial.x[1] ** 2)
    solve(path, trial, common.settings({}))  # a program that fails anyway must not be blamed on the options
    try:
        return_code, _ = solve(path, trial, common.settings(options))
    except ModelError:
        return False
    # A linear solver may be built in and still not run, as SPRAL does not without its OpenMP settings.
    return common.status_of(return_code) is not Status.IPOPT_FAILED


def solve(path: str, block: Any, settings: dict[str, Any], template: Template | None = None) -> tuple[str, int]:
    """Leave the solution, if there is one, in the variables. Returns IPOPT's return code and its iterations."""
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "inner.nl")
        try:
            with problem.open("w", newline="") as stream:
                written = template.write(stream) if template else write_once(block, stream)
        except InfeasibleConstraintException:
            return "Infeasible_Problem_Detected", 0
        except (InvalidValueError, ArithmeticError):
            return "Invalid_Number_Detected", 0
        Path(folder, "ipopt.opt").write_text(_options_file(settings))
        flags = [f"{name}={settings[name]}" for name in AMPL_OPTIONS if name in settings]
        log = _call(path, problem.name, "-AMPL", *flags, folder=folder, should_stop=watch.time_is_up)
        if log is None:
            return "User_Requested_Stop", 0
        if settings["print_level"]:
            print(log)
        values = _last_numbers(problem.with_suffix(".sol"), len(written.variables))
        duals = _last_numbers(problem.with_suffix(".sol"), len(written.constraints) + len(values))[: -len(values)]
    return_code = _return_code(log)
    if return_code is None or (common.status_of(return_code) is Status.SOLVED and not values):
        raise _broken(path, " ".join(log.strip().splitlines()[-LAST_LINES:]) or "it printed nothing")
    for variable, value, factor in zip(written.variables, values, written.variable_factors):
        variable.set_value(value / factor, skip_validation=True)
    store_duals(block, written.constraints, (dual * x for dual, x in zip(duals, written.constraint_factors)))
    count = re.search(r"Number of Iterations\.*: *(\d+)", log)
    return return_code, int(count[1]) if count else 0


def _options_file(settings: dict[str, Any]) -> str:
    """IPOPT reads this from the folder that it runs in, so the user's relative paths are made absolute."""
    settings = {**settings, "print_level": max(settings["print_level"], SUMMARY_LEVEL)}
    lines = []
    for name, value in settings.items():
        if name in AMPL_OPTIONS:
            continue
        is_library_file = name.endswith("lib") and os.path.isfile(str(value))
        text = os.path.abspath(str(value)) if name == "output_file" or is_library_file else str(value)
        lines.append(f'{name} "{text}"' if " " in text else f"{name} {text}")
    return "\n".join([*lines, ""])


def _call(*command: str, folder: str | None = None, should_stop: Callable[[], bool] = lambda: False) -> str | None:
    """What the program printed, or None if it was stopped. It never outlives this call."""
    try:
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise _broken(command[0], error.strerror or str(error)) from None
    with process:
        try:
            while not should_stop():
                with suppress(subprocess.TimeoutExpired):
                    return process.communicate(timeout=LOOK_EVERY)[0]
            return None
        finally:
            process.kill()


def _return_code(log: str) -> str | None:
    ending = log.rpartition("EXIT:")[2].lower()
    return next((return_code for words, return_code in ENDINGS.items() if words.lower() in ending), None)


def _last_numbers(solution: Path, count: int) -> list[float]:
    """Those before the line "objno", which are the multipliers and then the variables."""
    if not solution.is_file():
        return []
    numbers, found, _ = solution.read_text(errors="replace").partition("\nobjno")
    if not found:
        return []
    try:
        values = [float(word) for word in numbers.split()[-count:]]
    except ValueError:
        return []
    return values if len(values) == count else []


def _broken(path: str, said: str) -> ModelError:
    return ModelError(
        f"The ipopt executable at {path} gave no solution: {said.rstrip('.')}. Repair it, take it off the "
        "PATH, or use solver='ipopt', which needs no executable."
    )
