"""`to_pyomo`: the inner problem of a fit, for a user to read, change and solve."""

import warnings

import numpy as np
import pyomo.environ as pyo

from amle.errors import FitWarning, ModelError
from amle.estimators import methods
from amle.estimators.amle import obstacle
from amle.estimators.emitting import emit
from amle.estimators.solution import Controls
from amle.findings import Status, finding
from amle.fitting import bind
from amle.hints import Data, NamedValues
from amle.interop.program import Program
from amle.splines.start import generous_start
from amle.symbolic.model import Model

UNSOLVED = "The exported model holds rough starting values, and its intensities and knots are not those of a fit."


def to_pyomo(
    model: Model, data: Data, *, guess: NamedValues | None = None, fix: NamedValues | None = None
) -> pyo.ConcreteModel:
    """Export the inner problem of AMLE as a Pyomo model.

    The model is fitted first, by "amle" where that applies and otherwise by "laplace". That gives the knots, the
    variables' values, and the values of the mutable Params that hold the intensities and the variances.

    Parameters
    ----------
    model
        The model to fit.
    data
        A path, DataFrame, dict or Experiment, or a list of them.
    guess
        Starting values by name, in place of the model's own.
    fix
        Values by name, at which those unknowns are held.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Its Vars include `parameter[name]` and `state[name, t]`; the manual's page on Pyomo lists all its
        components. `amle.solvers.solve_pyomo` solves it.

    Raises
    ------
    ModelError
        If the model or an argument is wrong, the model uses a function that Pyomo lacks, or it is not finite
        at its starting values.
    DataError
        If the data cannot be read, or do not suit the model.

    Warns
    -----
    FitWarning
        For each warning of the fit, and if the fit failed so early that the values are only rough.

    Examples
    --------
    >>> import amle
    >>> from amle.models import cstr
    >>> nlp = amle.to_pyomo(cstr.model(), amle.simulate(cstr.study(), seed=1))
    >>> nlp.parameter["b"].fix(0.5)
    >>> amle.solvers.solve_pyomo(nlp)
    """
    problem = bind(model, data, guess, fix)
    method = "laplace" if obstacle(problem) else "amle"
    solution = methods.estimate(problem, method, Controls(), {"solver": "gauss-newton"})
    with np.errstate(all="ignore"):
        point = solution.point or generous_start(solution.problem)[0]
        program = Program(point, point.problem.indices("parameter"))
        if not program.begin(point):
            raise ModelError(finding(Status.NOT_FINITE).text)
    emit(solution.findings)
    if solution.point is None:
        warnings.warn(UNSOLVED, FitWarning, stacklevel=2)
    return program.model
