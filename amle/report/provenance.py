"""What a reader needs to know that a fit is of these data, by this software."""

import hashlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np

import amle
from amle.data import Table
from amle.estimators.solution import Solution
from amle.problem.problem import Problem


def checksum(problem: Problem) -> str:
    """SHA-256 of the numbers that were fitted, whatever kind of file they came from."""
    digest = hashlib.sha256()
    for run in problem.runs:
        times = np.append(run.table.start, run.table.time)
        sides = [(f"{name} sides", 1.0 * side) for name, side in sorted(run.table.censoring.items())]
        for name, column in [("", times), *sorted(run.table.columns.items()), *sides]:
            # NaN has many bit patterns and zero has two, so each is brought to one.
            canonical = np.where(np.isnan(column), np.inf, column + 0.0)
            digest.update(name.encode() + canonical.astype("<f8").tobytes())
    return digest.hexdigest()


def source_of(table: Table) -> str:
    """Where a table came from, without the folders, which a shared file should not give away."""
    return Path(table.source).name if os.path.isabs(table.source) else table.source


def versions(solution: Solution) -> dict[str, str]:
    """Of the software that made the fit, which for a loaded one may not be this."""
    if solution.versions:
        return solution.versions
    libraries = {name: version(name) for name in ("casadi", "numba", "numpy", "scipy")}
    return {"amle": amle.__version__, "python": platform.python_version(), **libraries}
