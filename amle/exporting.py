"""`to_pyomo`: the inner problem of a fit, for a user to read, change and solve."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from amle.errors import FitWarning, ModelError
from amle.estimators import methods
from amle.estimators.amle import obstacle
from amle.estimators.solution import Controls
from amle.findings import Status, finding
from amle.interop.program import Program
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.splines.start import generous_start
from amle.symbolic.model import Model, system_of

UNSOLVED = "The exported model holds rough starting values, and its intensities and knots are not those of a fit."


def to_pyomo(
    model: Model, data: Any, *, guess: Mapping[str, float] | None = None, fix: Mapping[str, float] | None = None
) -> Any:
    """The inner problem of AMLE as a Pyomo ConcreteModel. The arguments are those of `amle.fit`.

    The model is fitted first, by `amle` or else by `laplace`. That gives the knots, the variables' values,
    and the values of the mutable Params that hold the intensities and the variances.
    """
    system = system_of(model)
    problem = Problem(system, read_tables(system, data), guess, fix)
    method = "laplace" if obstacle(problem) else "amle"
    solution = methods.estimate(problem, method, Controls(None, 0, lambda row: None), {"solver": "gauss-newton"})
    with np.errstate(all="ignore"):
        point = solution.point or generous_start(solution.problem)[0]
        program = Program(point, point.problem.indices("parameter"))
        if not program.begin(point):
            raise ModelError(finding(Status.NOT_FINITE).text)
    for sentence in [*solution.warnings, *([] if solution.point else [UNSOLVED])]:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return program.model
