"""Whole Pyomo.DAE models give the fits of the same models declared directly."""

import io
import subprocess
import sys

import cases
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import amle

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")


def reactor():
    m = pyo.ConcreteModel("cstr")
    m.t = ContinuousSet(bounds=(0, 64))
    for name in ("F", "CA0", "T0", "Tcin", "Fc"):
        m.add_component(name, pyo.Var(m.t))
    m.a = pyo.Var(initialize=0.839, within=pyo.NonNegativeReals)
    m.b = pyo.Param(initialize=0.25, mutable=True)
    m.ER = pyo.Param(initialize=4.165, mutable=True, within=pyo.NonNegativeReals)
    m.kref = pyo.Var(initialize=0.2305, bounds=(0, None))
    m.kref.fix()
    m.CA, m.T, m.rate, m.UA, m.heat = (pyo.Var(m.t) for _ in range(5))
    m.dCA, m.dT = DerivativeVar(m.CA), DerivativeVar(m.T)
    for name, rule in {
        "mass": lambda m, t: m.dCA[t] == m.F[t] * (m.CA0[t] - m.CA[t]) - m.rate[t],
        "energy": lambda m, t: m.F[t] * (m.T0[t] - m.T[t]) - m.heat[t] + 130 * m.rate[t] == m.dT[t],
        "cooling": lambda m, t: m.heat[t] * (m.Fc[t] + m.UA[t] / 2) == m.UA[t] * m.Fc[t] * (m.T[t] - m.Tcin[t]),
        "law": lambda m, t: m.rate[t] == m.kref * pyo.exp(-1000 * m.ER * (1 / m.T[t] - 1 / 350)) * m.CA[t],
        "transfer": lambda m, t: m.UA[t] == m.a * m.Fc[t] ** m.b,
    }.items():
        m.add_component(name, pyo.Constraint(m.t, rule=rule))
    return m


def convert_reactor(m):
    return amle.from_pyomo(
        m,
        parameters=[m.a, m.b, m.ER, m.kref],
        inputs=[m.F, m.CA0, m.T0, m.Tcin, m.Fc],
        measured={"CA": m.CA, "T": m.T},
        variance={"CA": 4e-4, "T": 0.64},
    )


def pinene():
    m = pyo.ConcreteModel()
    m.t, m.S = ContinuousSet(bounds=(0, 36420)), pyo.RangeSet(5)
    steps = {1: (1, 2), 2: (1, 3), 3: (3, 4), 4: (3, 5), 5: (5, 3)}
    m.p = pyo.Var(steps.keys(), initialize=1e-4, bounds=(0, None))
    m.y = pyo.Var(m.S, m.t)
    m.dy = DerivativeVar(m.y, wrt=m.t)
    m.r = pyo.Expression(steps.keys(), m.t, rule=lambda m, j, t: m.p[j] * m.y[steps[j][0], t])

    @m.Constraint(m.S, m.t)
    def balance(m, s, t):
        if t == m.t.first():
            return pyo.Constraint.Skip
        return m.dy[s, t] == sum(((s == to) - (s == source)) * m.r[j, t] for j, (source, to) in steps.items())

    m.start = pyo.Constraint(m.S, rule=lambda m, s: m.y[s, 0] == 100 * (s == 1))
    measured = {f"y{s}": m.y[s, :] for s in m.S}
    return amle.from_pyomo(
        m, parameters=[m.p], measured=measured, variance=dict.fromkeys(measured, 1), intensity={"y": 0}
    )


def printed(m):
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()


def assert_same_fit(found, expected):
    assert found.converged and expected.converged
    errors = np.array(list(expected.stderr.values()))
    gaps = np.subtract(list(found.estimates.values()), list(expected.estimates.values()))
    assert np.abs(gaps / errors).max() < 1e-3
    assert list(found.stderr.values()) == pytest.approx(errors, rel=1e-3)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)


@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_the_reactor_gives_the_built_in_fit(shared, method):
    found = amle.fit(convert_reactor(reactor()), shared / "cstr.csv", method)
    expected = amle.fit(cases.reactor(), shared / "cstr.csv", method)
    assert list(found.estimates) == list(expected.estimates)
    assert_same_fit(found, expected)


@pytest.mark.filterwarnings("ignore::amle.FitWarning")
@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_pinene_with_a_species_index(shared, method):
    data = amle.read(shared / "pinene.csv", start=0)
    found = amle.fit(pinene(), data, method)
    assert list(found.estimates) == [f"p[{j}]" for j in range(1, 6)]
    assert_same_fit(found, amle.fit(cases.pinene(), data, method))


def test_the_users_model_is_unchanged():
    m = reactor()
    m.spare = pyo.Param(m.t, default=2.0, mutable=True)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.CA[t])
    before = printed(m)
    convert_reactor(m)
    assert printed(m) == before


def test_importing_amle_does_not_import_pyomo():
    code = "import sys, amle, amle.cli.solvers; amle.fit; assert 'pyomo' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
