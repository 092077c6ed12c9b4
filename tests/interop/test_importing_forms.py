"""Pyomo.DAE models, written in the ways that people write them, against their equations."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo_cases import convert, decay, evaluate

import amle
from amle.problem.binding import read_tables
from amle.symbolic.model import system_of

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")


@pytest.mark.parametrize(
    ("rule", "rate"),
    [
        (lambda m, t: -m.k * m.x[t] == m.dx[t], -1.0),
        (lambda m, t: m.x[t] * 4 * m.dx[t] + m.k == 0, -1 / 16),
        (lambda m, t: m.dx[t] + m.k * m.dx[t] == m.x[t], 4 / 3),
        (lambda m, t: (m.dx[t] + m.k * m.x[t], 0), -1.0),
        (lambda m, t: m.dx[t] == m.k * t + pyo.sin(t) + 1 / (t + 1), 1.75 + np.sin(3)),
        (lambda m, t: m.dx[t] == pyo.Expr_if(t < 2, 0, m.k), 0.5),
        (lambda m, t: m.dx[t] == pyo.Expr_if(pyo.inequality(1, m.x[t], 3), m.k, 0), 0.5),
        (lambda m, t: m.dx[t] == abs(-m.k) * pyo.log10(50 * m.x[t]), 1.0),
        (lambda m, t: m.dx[t] == m.k if t > 0 else pyo.Constraint.Skip, 0.5),
        (lambda m, t: m.dx[t] == m.k if t != m.t.last() else pyo.Constraint.Skip, 0.5),
    ],
)
def test_forms_of_a_balance(rule, rate):
    assert evaluate(convert(decay(rule)), "dynamics", 2, 3) == pytest.approx([rate])


@pytest.mark.parametrize(
    ("law", "z"),
    [
        (lambda m, t: pyo.log(m.z[t]) == m.k * m.x[t], np.e),
        (lambda m, t: m.k == m.x[t] / m.z[t], 4.0),
        (lambda m, t: m.z[t] == m.k * (m.x[t] - m.z[t]), 2 / 3),
    ],
)
def test_forms_of_an_algebraic_equation(law, z):
    m = decay(lambda m, t: m.dx[t] == m.z[t])
    m.law = pyo.Constraint(m.t, rule=law)
    assert evaluate(convert(m), "dynamics", 2, 3) == pytest.approx([z])


def test_sub_blocks_references_and_constants_that_are_computed():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.A, m.k = pyo.Param(initialize=3, mutable=True), pyo.Var()
    m.arrhenius = pyo.Constraint(expr=m.k == 2 * m.A)
    m.tank = pyo.Block([1, 2])
    for i, b in m.tank.items():
        b.C, b.V = pyo.Var(m.t, ["A"]), pyo.Var(initialize=i)
        b.V.fix()
        b.dC, b.CA = DerivativeVar(b.C), pyo.Reference(b.C[:, "A"])
        b.ode = pyo.Constraint(m.t, rule=lambda b, t: b.V * b.dC[t, "A"] == m.tank[1].CA[t] - m.k * b.C[t, "A"])
    model = amle.from_pyomo(m, parameters=[m.A], measured={"y": m.tank[2].CA})
    assert system_of(model).state_names == ["tank[1].C[A]", "tank[2].C[A]"]
    assert evaluate(model, "dynamics", 1, 2, 0) == pytest.approx([-5, -5.5])
    assert evaluate(model, "output", 1, 2, 0) == [2]


def test_a_derivative_of_a_derivative_and_one_in_another_balance():
    m = decay(None)
    m.ddx, m.dz = DerivativeVar(m.dx), DerivativeVar(m.z)
    m.product = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] * m.dz[t] + m.z[t] * m.ddx[t] == 0)
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == -m.k * m.x[t])
    model = convert(m)
    assert system_of(model).state_names == ["x", "dx", "z"]
    assert evaluate(model, "dynamics", 2, 7, 3, 0) == pytest.approx([7, -1, 1.5])


def test_measured_expressions():
    m = decay()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t] ** 2)
    m.x[0].fix(8)
    m.conversion = pyo.Expression(m.t, rule=lambda m, t: 1 - m.x[t] / m.x[0])
    m.late = pyo.Expression(m.t, rule=lambda m, t: t * m.x[t])
    measured = {"z": m.z, "X": m.conversion, "sum": m.x[0] + m.z[0] + m.late[0], "k": m.k, "one": m.x[10]}
    model = convert(m, measured=measured)
    assert evaluate(model, "output", 2, 3) == pytest.approx([4, 0.75, 12, 0.5, 2])


@pytest.mark.parametrize(
    ("change", "initial"),
    [
        (lambda m: m.x[0].fix(3), 3),
        (lambda m: m.add_component("c", pyo.Constraint(expr=2 * m.x[0] == m.k)), 0.25),
        (lambda m: m.add_component("c", pyo.ConstraintList(rule=lambda m: (x for x in [m.x[0] == 4]))), 4),
        (lambda m: m.dx[0].fix(-1), 2),
        (lambda m: m.ode[0].set_value(m.x[0] == 5), 5),
        (
            lambda m: m.add_component(
                "c", pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 6 if t == 0 else pyo.Constraint.Skip)
            ),
            6,
        ),
    ],
)
def test_initial_conditions(change, initial):
    m = decay()
    change(m)
    assert evaluate(convert(m), "setup", 0, 0)[2] == pytest.approx(initial)


def test_fixing_a_derivative_where_its_equation_is_skipped_says_nothing_of_the_state():
    m = decay()
    m.ode[0].deactivate()
    m.dx[0].fix(0)
    assert isinstance(system_of(convert(m)).parts.states[0].initial, amle.Unknown)


def test_bounds_and_guesses():
    m = decay(bounds=(0, 9), initialize=2)
    m.x[0].setlb(1)
    m.top = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.x[t] <= 14)
    m.range = pyo.Constraint(expr=(0.1, m.k, 0.9))
    parts = system_of(convert(m)).parts
    (state,), (parameter,) = parts.states, parts.parameters
    assert (state.lower, state.upper, state.guess, state.initial.lower) == (0, 7, 2, 1)
    assert (parameter.lower, parameter.upper, parameter.guess) == (0.1, 0.9, 0.5)


@pytest.mark.parametrize("mutable", [False, True])
def test_params_over_time(mutable):
    m = decay(None)
    m.u = pyo.Param(m.t, initialize={0: 1, 10: 2}, mutable=mutable)
    m.steady = pyo.Param(m.t, default=4, mutable=mutable)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t] * m.steady[t])
    assert evaluate(convert(m, inputs=[m.u]), "dynamics", 0, 7, 0) == [14]
    with pytest.raises(amle.ModelError, match="u changes with time. List it in inputs="):
        convert(m)


@pytest.mark.parametrize("keyword", ["initialize", "default"])
def test_a_pulse_between_the_times_of_the_set_is_not_taken_for_a_constant(keyword):
    m = decay(None)
    m.u = pyo.Param(m.t, **{keyword: lambda m, t: float(2 < t < 3)})
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k + m.u[t])
    with pytest.raises(amle.ModelError, match="u changes with time"):
        convert(m)


def test_noise_may_be_known_unknown_or_tied():
    m = decay()
    m.sd = pyo.Var(initialize=3)
    model = convert(m, parameters=[m.k, m.sd], variance={"y": m.sd**2}, intensity={"x": amle.Unknown(7)})
    assert evaluate(model, "setup", 0, 0)[1] == 9
    assert system_of(model).parts.states[0].noise.guess == 7


def test_time_keeps_its_own_origin():
    m = decay(lambda m, t: m.dx[t] == m.k * t, times=(5, 9))
    m.x[5].fix(1)
    model = convert(m, variance={"y": 1e-4}, intensity={"x": 0})
    times = np.arange(6.0, 10)
    data = {"time": times, "y": 1 + (times**2 - 25) + 0.01 * (-1) ** times}
    assert amle.fit(model, data).estimates["k"] == pytest.approx(2, abs=1e-3)
    assert read_tables(system_of(model), amle.Experiment(data, start=6))[0].start == 6
    (late,) = read_tables(system_of(model), {**data, "time": times + 100})
    assert "start=5" in late.findings[0].text


@pytest.mark.parametrize("initial_is_stated", [True, False])
@pytest.mark.parametrize(("span", "end", "warns"), [(1, 60, True), (1, 1.2, False), (10, 600, False)])
def test_times_far_beyond_a_span_of_one_are_announced(span, end, warns, initial_is_stated):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, span))
    m.k, m.x = pyo.Var(initialize=1), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    if initial_is_stated:
        m.x[0].fix(1)
    model = amle.from_pyomo(m, parameters=[m.k], measured={"y": m.x})
    [table] = read_tables(system_of(model), {"time": [0.1, 0.5, end], "y": [0.9, 0.6, 0.3]})
    assert [found.code for found in table.findings] == ["time_may_be_scaled"] * warns
    assert table.start == (0 if initial_is_stated else 0.1)
