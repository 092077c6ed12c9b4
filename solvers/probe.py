"""Whether a back end works, found by giving it a problem whose answer is known."""

from typing import NamedTuple

import numpy as np

from amle.errors import ModelError
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.splines.start import begin
from amle.symbolic.model import Model, system_of

from . import load, module_of

RATE = 0.5
GUESS = 0.3
TOLERANCE = 1e-5  # well above the error of the mesh, and far below that of the guess


class Verdict(NamedTuple):
    state: str  # "works", "missing" or "fails"
    version: str
    reason: str = ""


def probe(name: str) -> Verdict:
    try:
        version = module_of(name).version()
    except (ModelError, ImportError) as error:
        return Verdict("missing", "", str(error))
    try:
        reason = _second_order_decay(name)
    except Exception as error:  # a broken installation may raise anything
        reason = str(error) or type(error).__name__
    return Verdict("fails" if reason else "works", version, reason)


@np.errstate(all="ignore")
def _second_order_decay(name: str) -> str:
    """What goes wrong when this back end fits dx/dt = -k x^2 to its exact solution; nothing if all is well."""
    times = np.linspace(0, 2, 11)
    model = Model("probe")
    x = model.state("x", initial=1)
    model.ode(x, -model.parameter("k", GUESS, lower=0) * x**2, intensity=0)
    model.measure("y", x, variance=1e-4)
    system = system_of(model)
    problem = Problem(system, read_tables(system, {"time": times, "y": 1 / (1 + RATE * times)}))
    solved = load(name).solve(begin(problem).point, problem.free)
    if solved.failure:
        return solved.failure.text
    if abs(solved.values[0] - RATE) < TOLERANCE:
        return ""
    return f"It found a rate constant of {solved.values[0]:.6g} in place of {RATE}. Use another solver."
