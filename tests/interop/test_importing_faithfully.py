"""Models that are easy to misread in silence. Each must match an integration by SciPy, or be refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo_cases import SCHEMES, convert, decay, discretised, evaluate
from scipy.integrate import solve_ivp

import amle

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")

RADAU, LEGENDRE, BACKWARD, FORWARD = SCHEMES


def assert_follows(m, rate, start=3.0):
    times = np.linspace(0, m.t.last(), 5)
    exact = solve_ivp(rate, times[[0, -1]], [start], t_eval=times, rtol=1e-8, atol=1e-10, max_step=times[1] / 4).y[0]
    found = amle.simulate(convert(m, intensity=0, variance=0), times)["y"]
    assert found.tolist() == pytest.approx(exact, rel=1e-4)


def fed(**options):
    m = decay(lambda m, t: m.dx[t] == m.z[t] - m.k * m.x[t], **options)
    m.x[0].fix(3)
    return m


@pytest.mark.parametrize(
    ("scheme", "is_after", "switch"),
    [
        (RADAU, lambda t: t > 5, 5),  # the point at 5 has the old value, and the next one's holds back to it
        (RADAU, lambda t: t >= 5, 5 - 2.5 / 9),
        (LEGENDRE, lambda t: t > 5, 5),
        (LEGENDRE, lambda t: t >= 5, 5),
        (BACKWARD, lambda t: t > 5, 5),
        (BACKWARD, lambda t: t >= 5, 2.5),
        (FORWARD, lambda t: t > 5, 7.5),
        (FORWARD, lambda t: t >= 5, 5),
    ],
)
def test_when_a_step_at_the_end_of_an_element_acts(scheme, is_after, switch):
    m = discretised(fed(), scheme)
    for t in m.t:
        m.z[t].fix(2 if is_after(t) else 1)
    model = convert(m)
    assert [evaluate(model, "dynamics", 0, switch + shift)[0] for shift in (-1e-5, 1e-5)] == [1, 2]


def test_with_one_point_for_each_element_its_value_holds_back_to_the_one_before():
    m = fed()
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=4, ncp=3)
    collocation.reduce_collocation_points(m, var=m.z, ncp=1, contset=m.t)
    for t in m.t.get_finite_elements():
        m.z[t].fix(t)
    assert_follows(m, lambda t, x: 2.5 * np.ceil(t / 2.5) - 0.5 * x)


@pytest.mark.parametrize(
    "rate",
    [
        lambda m, t, u: u - m.k * pyo.sqrt(m.x[t] - 2),
        lambda m, t, u: u * m.k * pyo.exp(-5000 / m.x[t]),
        lambda m, t, u: pyo.Expr_if(m.x[t] > 2, u * m.k, 0),
        lambda m, t, u: u * 1e-12 - m.k * m.x[t],
    ],
    ids=["undefined", "underflow", "branch", "tiny"],
)
def test_a_switch_is_seen_though_the_variables_values_hide_it(rate):
    m = discretised(decay(lambda m, t: m.dx[t] == rate(m, t, 1 if t <= 5 else 2)))
    with pytest.raises(amle.ModelError, match="constraint ode. At time"):
        convert(m)


def test_a_rule_that_has_changed_since_it_was_called():
    settings = {"factor": 1e6}
    m = decay(lambda m, t: m.dx[t] == -m.k * settings["factor"] * pyo.exp(-5000 / m.x[t]))
    m.start = pyo.Constraint(expr=m.x[0] == 350)
    built = discretised(m.clone())
    settings["factor"] = 2e7
    assert_follows(built, lambda t, x: -5e5 * np.exp(-5000 / x), start=350)
    with pytest.raises(amle.ModelError, match="constraint ode. At time 10"):
        convert(m)


def test_a_clone_whose_rule_uses_the_original():
    m = decay(None)
    m.F = pyo.Param(initialize=1, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == m.F - m.k * m.x[t])
    m.x[0].fix(3)
    clone = discretised(m).clone()
    clone.F = 2
    assert_follows(clone, lambda t, x: 2 - 0.5 * x)


def test_an_expression_that_was_overwritten():
    m = decay(None)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.rate[t])
    m.x[0].fix(3)
    for t in discretised(m, LEGENDRE).t:
        m.rate[t] = m.k * m.x[t] ** 2
    assert_follows(m, lambda t, x: -0.5 * x**2)


def test_a_factor_that_pyomo_drops_where_its_profile_is_zero():
    m = decay(None)
    m.F = pyo.Param(m.t, default=lambda m, t: float(2.5 < t <= 5))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == pyo.exp(m.F[t] / m.x[t]) - m.k * m.x[t])
    m.x[0].fix(3)
    assert_follows(discretised(m, BACKWARD), lambda t, x: np.exp((2.5 < t <= 5) / x) - 0.5 * x)


def test_scaled_time():
    m = decay(None, times=(0, 1))
    m.length = pyo.Param(initialize=10, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] / m.length == 2 + pyo.sin(m.length * t) - m.k * m.x[t])
    m.x[0].fix(3)
    assert_follows(discretised(m, FORWARD), lambda t, x: 10 * (2 + np.sin(10 * t) - 0.5 * x))


def test_the_simulators_profile_on_the_model_around_a_block():
    plant = pyo.ConcreteModel()
    plant.tank = m = fed()
    m.z.fix(1)
    plant.var_input = pyo.Suffix()
    plant.var_input[m.z] = {0: 1, 5: 2}
    assert_follows(m, lambda t, x: 1 + (t > 5) - 0.5 * x)


def test_a_steady_start_takes_the_profiles_first_value():
    m = discretised(fed())
    m.x[0].unfix()
    m.dx[0].fix(0)
    m.z.fix(1)
    m.z[0].fix(2)
    assert_follows(m, lambda t, x: 1 - 0.5 * x, start=4)


def pulse(t):
    return 1 + (2.5 < t <= 5)


def pulse_in_a_block():
    m = decay(None)
    m.feed = pyo.Block(m.t, rule=lambda b, t: b.add_component("F", pyo.Param(initialize=pulse(t), mutable=True)))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t].F - m.k * m.x[t])
    return m


def pulse_in_a_var():
    m = decay(None)
    m.F = pyo.Var(m.t, initialize=lambda m, t: pulse(t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.F[t] - m.k * m.x[t])
    return m


@pytest.mark.parametrize("make", [pulse_in_a_block, pulse_in_a_var])
def test_a_pulse_that_only_a_discretisation_shows(make):
    plain, m = make(), discretised(make())
    for each in (plain, m):
        each.x[0].fix(3)
        if make is pulse_in_a_var:
            each.F.fix()
    assert_follows(m, lambda t, x: pulse(t) - 0.5 * x)
    with pytest.raises(amle.ModelError, match="F changes with time"):
        convert(plain)


def test_a_var_that_is_fixed_apart_from_its_rule_is_constant():
    m = pulse_in_a_var()
    m.F.fix(4)
    assert evaluate(convert(m), "dynamics", 0, 3) == [4]


@pytest.mark.parametrize("prepare", [lambda m: m, discretised])
def test_the_time_before_is_not_taken_for_the_start(prepare):
    m = decay(lambda m, t: m.dx[t] == -m.k * m.x[m.t.prev(t)] if t > 0 else pyo.Constraint.Skip)
    with pytest.raises(amle.ModelError, match="constraint ode"):
        convert(prepare(m))


def test_a_derivative_that_is_declared_on_a_reference():
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 10)), pyo.Var(initialize=0.5)
    m.props = pyo.Block(m.t, rule=lambda b, t: b.add_component("n", pyo.Var()))
    m.x = pyo.Reference(m.props[:].n)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.props[t].n)
    m.x[0].fix(3)
    assert_follows(discretised(m), lambda t, x: -0.5 * x)


def test_a_branch_that_only_sets_a_profile_and_a_fixed_switch():
    m = decay(None)
    m.is_fed = pyo.Var(domain=pyo.Binary)
    m.is_fed.fix(1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.is_fed * m.z[t] - m.k * m.x[t])
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == pulse(t))
    m.x[0].fix(3)
    assert_follows(discretised(m), lambda t, x: pulse(t) - 0.5 * x)
