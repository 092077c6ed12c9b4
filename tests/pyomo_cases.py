"""A small Pyomo.DAE model that the tests of `from_pyomo` vary."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import amle
from amle.symbolic.model import system_of

SCHEMES = [
    ("dae.collocation", {"scheme": "LAGRANGE-RADAU", "ncp": 3}),
    ("dae.collocation", {"scheme": "LAGRANGE-LEGENDRE", "ncp": 2}),
    ("dae.finite_difference", {"scheme": "BACKWARD"}),
    ("dae.finite_difference", {"scheme": "FORWARD"}),
]


def decay(rule=lambda m, t: m.dx[t] == -m.k * m.x[t], times=(0, 10), **options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.x, m.z = pyo.Var(m.t, **options), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    if rule:
        m.ode = pyo.Constraint(m.t, rule=rule)
    return m


def discretised(m, scheme=SCHEMES[0], nfe=4):
    pyo.TransformationFactory(scheme[0]).apply_to(m, nfe=nfe, **scheme[1])
    return m


def convert(m, **options):
    return amle.from_pyomo(m, **{"parameters": [m.k], "measured": {"y": m.x}, **options})


def evaluate(model, field, *point):
    """A field of the model at [states, inputs, time], with the parameters at their guesses."""
    system = system_of(model)
    theta = np.array([parameter.guess for parameter in system.parts.parameters], dtype=float)
    return getattr(system, field)(np.array([point], dtype=float), theta)[0]
