"""A fit as strict JSON, with its model and data, and back.

The top-level results are for other programs to read. `fit` holds what `amle.load` needs. Every format that has
been released must stay readable: raise FORMAT for any change of layout, and migrate older files in `decode`.
"""

import hashlib
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import amle
from amle.data import Table
from amle.errors import AmleError, DataError
from amle.estimators.solution import Solution, StatePath
from amle.inference.intervals import intervals
from amle.inference.tables import information_criteria
from amle.problem.problem import Problem
from amle.symbolic import storing
from amle.symbolic.system import System

FORMAT = 1
_INFINITE = {np.inf: "inf", -np.inf: "-inf"}


def plain(value: Any, infinite: bool = True) -> Any:
    """JSON has no NaN, which becomes null; and no infinity, which becomes a string, or else null too."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist(), infinite)
    if isinstance(value, dict):
        return {key: plain(item, infinite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, infinite) for item in value]
    if isinstance(value, float | np.floating) and not np.isfinite(value):
        return _INFINITE.get(float(value)) if infinite else None
    return value.item() if isinstance(value, np.generic) else value


def floats(stored: Any) -> np.ndarray:
    """The inverse of `plain`, for numbers."""
    return np.array(stored, dtype=float)


def checksum(problem: Problem) -> str:
    """SHA-256 of the numbers that were fitted, whatever kind of file they came from."""
    digest = hashlib.sha256()
    for table in (run.table for run in problem.runs):
        for name, column in [("", np.append(table.start, table.time)), *sorted(table.columns.items())]:
            digest.update(name.encode() + np.where(np.isnan(column), np.inf, column + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def source_of(table: Table) -> str:
    """Where a table came from, without the folders, which a shared file should not give away."""
    return Path(table.source).name if os.path.isabs(table.source) else table.source


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("casadi", "numba", "numpy", "scipy")}
    return {"amle": amle.__version__, "python": platform.python_version(), **libraries}


def results(solution: Solution, table: Any = None) -> dict[str, Any]:
    """What `amle fit --json` prints. `table` gives the intervals, if they are not the usual ones."""
    table, (aic, bic) = intervals(solution) if table is None else table, information_criteria(solution)
    found = {
        "format": FORMAT,
        "converged": bool(solution.converged),
        "model": solution.problem.system.parts.name,
        "method": solution.method,
        "reason": solution.reason,
        "loglik": solution.loglik,
        "aic": aic,
        "bic": bic,
        "n_observations": solution.problem.n_observations,
        "warnings": solution.warnings,
        "intervals": table.attrs,
        "estimates": table.rename(columns={"estimate": "value"}).to_dict("index"),
        "data_sha256": checksum(solution.problem),
        "versions": solution.versions or versions(),
    }
    return plain(found, infinite=False)


def encode(solution: Solution, table: Any = None) -> dict[str, Any]:
    problem = solution.problem
    every = [x for x in (*problem.quantities, *problem.initials) if not np.isnan(x.guess) and not x.is_covariance]
    whole = {
        "model": storing.encode(problem.system.parts),
        "data": [
            {"name": x.name, "source": source_of(x), "start": x.start, "time": x.time, "columns": x.columns}
            for x in (run.table for run in problem.runs)
        ],
        "guess": {x.name: x.guess for x in every if not x.fixed},
        "fix": {x.name: x.guess for x in every if x.fixed},
        "correlated": any(x.is_covariance for x in problem.quantities),
        "seed": solution.seed,
        "values": dict(zip(problem.names, solution.values)),
        "states": [path._asdict() for path in solution.states],
    }
    for name in (
        "names",
        "estimates",
        "covariance",
        "loglik",
        "weights",
        "notes",
        "edges",
        "history",
        "options",
        "optima",
    ):
        whole[name] = getattr(solution, name)
    return {**results(solution, table), "fit": plain(whole)}


def decode(stored: dict[str, Any]) -> Solution:
    whole = stored["fit"]
    tables = [
        Table(x["name"], floats(x["time"]), x["start"], {k: floats(v) for k, v in x["columns"].items()}, x["source"])
        for x in whole["data"]
    ]
    problem = Problem(System(storing.decode(whole["model"])), tables, whole["guess"], whole["fix"])
    problem, size = problem.correlated() if whole["correlated"] else problem, len(whole["names"])
    return Solution(
        problem=problem,
        method=stored["method"],
        values=floats([whole["values"][name] for name in problem.names]),
        converged=stored["converged"],
        names=whole["names"],
        estimates=floats(whole["estimates"]),
        covariance=floats(whole["covariance"]).reshape(size, size),
        loglik=float(floats(whole["loglik"])),
        states=[StatePath(**{part: floats(x) for part, x in path.items()}) for path in whole["states"]],
        weights=[floats(weights) for weights in whole["weights"]],
        warnings=stored["warnings"],
        notes=whole["notes"],
        edges={name: tuple(floats(edge)) for name, edge in whole["edges"].items()},
        history=[_row(row) for row in whole["history"]],
        reason=stored["reason"],
        options=whole["options"],
        seed=whole["seed"],
        optima=[_row(row) for row in whole["optima"]],
        versions=stored["versions"],
    )


def _row(row: dict[str, Any]) -> dict[str, Any]:
    return {name: float(floats(x)) if x in (None, "inf", "-inf") else x for name, x in row.items()}


def read(path: str | os.PathLike[str]) -> Solution:
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON, or is cut short. Only a fit saved as .json can be loaded.") from error
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise DataError(f"{path} is not a fit that amle saved.")
    if stored["format"] > FORMAT:
        raise DataError(f"{path} is in format {stored['format']}, from a later amle than this. Upgrade amle.")
    try:
        solution = decode(stored)
        intervals(solution)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError, AmleError) as error:
        raise DataError(f"{path} is damaged or incomplete ({error!r}). Save the fit again.") from error
    return solution
