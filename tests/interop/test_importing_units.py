"""Pyomo's units label the model, and a model that mixes them is refused."""

import os

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo_cases import convert, decay, discretised, evaluate

import amle
from amle.symbolic.model import system_of

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")


@pytest.fixture
def units():
    try:
        import pint  # noqa: F401
    except ImportError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Pyomo's units need pint")
    return pyo.units


def tank(u, flow, rate, *, derivative=None, converted=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.F, m.V = pyo.Param(initialize=600, units=flow), pyo.Param(initialize=2, units=u.m**3)
    m.k = pyo.Var(initialize=0.5, units=rate)
    m.x = pyo.Var(m.t, units=u.mol / u.m**3)
    m.dx = DerivativeVar(m.x, units=derivative)
    dilution = u.convert(m.F / m.V, rate) if converted else m.F / m.V
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == dilution * (1 - m.x[t]) - m.k * m.x[t])
    return m


@pytest.mark.parametrize("declared", [False, True])
def test_units_are_converted_where_the_model_says_so(units, declared):
    u = units
    derivative = u.mol / u.m**3 / u.min if declared else None
    model = convert(tank(u, u.L / u.hr, 1 / u.min, derivative=derivative, converted=True))
    assert evaluate(model, "dynamics", 3, 0) == pytest.approx([-0.01 - 1.5])
    parts = system_of(model).parts
    assert (parts.time_unit, parts.states[0].unit, parts.parameters[0].unit) == ("min", "mol/m**3", "1/min")


def test_units_in_a_discretised_model_with_a_profile(units):
    u = units
    m = decay(None, units=u.mol)
    m.rate, m.F = pyo.Param(initialize=30, units=1 / u.hr), pyo.Param(m.t, default=500, units=u.mmol / u.min)

    def balance(m, t):
        return m.dx[t] == u.convert(m.F[t], u.mol / u.min) - m.k * u.convert(m.rate, 1 / u.min) * m.x[t]

    m.ode = pyo.Constraint(m.t, rule=balance)
    for t in discretised(m).t:
        m.F[t] = 2000 if t > 5 else 500
    model = convert(m)
    assert [evaluate(model, "dynamics", 4, t)[0] for t in (4, 6)] == pytest.approx([-0.5, 1])


def test_a_conversion_by_hand_does_not_set_the_unit_of_time(units):
    m = decay(None, units=units.mol)
    m.fast = pyo.Var(initialize=1, units=1 / units.s)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -60 * m.fast * m.x[t])
    assert system_of(convert(m, parameters=[m.fast])).parts.time_unit is None


def test_mixed_units_are_refused(units):
    u = units
    for m in (
        tank(u, u.L / u.min, 1 / u.min),
        tank(u, u.m**3 / u.min, 1 / u.s),
        tank(u, u.m**3 / u.min, 1 / u.min, derivative=u.mol / u.m**3 / u.s),
    ):
        with pytest.raises(amle.ModelError, match="^ode mixes the units"):
            convert(m)


def test_mixed_units_in_an_exponent_are_refused(units):
    u, m = units, decay()
    m.E, m.RT = pyo.Param(initialize=5, units=u.kJ / u.mol), pyo.Param(initialize=2500, units=u.J / u.mol)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == pyo.exp(-m.E / m.RT))
    with pytest.raises(amle.ModelError, match="^law mixes the units kJ / J and 1"):
        convert(m)
