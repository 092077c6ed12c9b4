import math
import pickle

import casadi as ca
import cases
import numpy as np
import pytest

import amle
from amle.symbolic.model import system_of
from amle.symbolic.tape import OPERATIONS, evaluate, record


def tank():
    m = amle.Model("tank", time_unit="min")
    return m, m.parameter("k", 0.2, lower=0), m.state("x")


MISTAKES = {
    "amle.exp": lambda m, k, x: m.ode(x, -math.exp(k) * x),
    "cannot be negative.*intensity of 'x'": lambda m, k, x: m.ode(x, -x, intensity=-1),
    "cannot be negative.*variance of 'y'": lambda m, k, x: m.measure("y", x, variance=amle.Unknown(-1)),
    r"'c' \(3\) is outside its bounds": lambda m, k, x: m.parameter("c", 3, upper=2),
    "not below its upper": lambda m, k, x: m.parameter("c", 3, lower=4, upper=2),
    "finite number": lambda m, k, x: m.parameter("c", math.nan),
    "already used": lambda m, k, x: m.state("k"),
    "not a state": lambda m, k, x: m.ode(k, x),
    "already has an equation": lambda m, k, x: (m.ode(x, -x), m.ode(x, -x)),
    "another model": lambda m, k, x: m.ode(x, tank()[1]),
    "Only parameters": lambda m, k, x: m.state("z", initial=x),
    "one expression": lambda m, k, x: m.ode(x, ca.vertcat(x, x)),
    "discrete model": lambda m, k, x: m.step(x, x),
    "'previous' or 'linear'": lambda m, k, x: m.input("u", hold="cubic"),
    "starts at -1": lambda m, k, x: m.state("z", initial=-1, lower=0),
    "'x' has no equation.*ode": lambda m, k, x: system_of(m),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(amle.ModelError, match=message):
        MISTAKES[message](*tank())


def test_a_model_prints_as_its_equations():
    m, k, x = tank()
    m.ode(x, m.input("F") * (1 - x) - k * x / (2 - (k - x)), intensity=0)
    m.measure("y", amle.log(x), variance=k**2)
    assert "dx/dt = F*(1 - x) - k*x/(2 - (k - x))    Q: 0" in str(m)
    assert "y = log(x)    R: k^2" in str(m)


@pytest.mark.parametrize("name", [x for x in OPERATIONS.split() if x != "assign"])
def test_the_tape_agrees_with_casadi(name):
    x, operation = ca.SX.sym("x", 2), getattr(ca, f"OP_{name.upper()}")
    binary = "add sub mul div pow constpow fmin fmax lt le eq ne and or if_else_zero copysign fmod atan2 hypot"
    value = ca.SX.binary(operation, x[0], x[1]) if name in binary.split() else ca.SX.unary(operation, x[0])
    points = np.random.default_rng(0).uniform(-2, 2, (300, 2)).round(1)
    expected = ca.Function("f", [x], [value]).map(300)(points.T).full().T
    np.testing.assert_allclose(evaluate(record(x, ca.SX(0, 1), value), points, np.zeros(0)), expected, atol=1e-14)


def test_derivatives_are_finite_behind_a_guard():
    m, k, x = tank()
    m.ode(x, amle.sqrt(amle.fmax(x, 0)) + m.input("u") ** k)
    field, point, theta = system_of(m).dynamics, np.array([[-1.0, 0.0, 0.0]]), np.array([0.5])
    assert field.slopes(point, theta)[1].item() == field.sensitivities(point, theta).item() == 0


def test_a_switch_on_a_state_is_not_linear():
    m, k, x = tank()
    m.ode(x, amle.where(x > 1, -1, 1) + amle.where(m.time < 7, k, 0))
    assert not system_of(m).is_linear
    assert system_of(cases.armadillo()).is_linear


def test_a_model_survives_pickling():
    model = cases.armadillo().discretize(0.5)
    assert str(pickle.loads(pickle.dumps(model))) == str(model)


def test_functions_take_numbers_too():
    assert amle.exp(0.0) == amle.where(2 > 1, 1, 5) == amle.fmax(1, -3) == 1


@pytest.mark.parametrize("choose", [lambda x: max(x, 0), lambda x: np.min([2 * x, 1]), lambda x: x if x > 0 else 0])
def test_pythons_own_choices_name_what_to_write_instead(choose):
    with pytest.raises(amle.ModelError, match="amle.fmax.*amle.where"):
        choose(amle.Model().state("x"))


@pytest.mark.filterwarnings("error")
def test_numpys_maximum_is_fmax():
    x = amle.Model().state("x")
    assert str(np.maximum(2 * x, 1)) == str(amle.fmax(2 * x, 1))
    assert str(np.minimum(0, x)) == str(amle.fmin(0, x))


def test_a_denominator_may_hold_an_input_within_an_exponential():
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, -x / (1 + amle.exp(m.input("u")) * x), intensity=0)
    end = amle.simulate(m, {"time": [0, 1], "u": 0.0}, states=True)["x_true"][1]
    assert end == pytest.approx(0.5671432904)  # the root of log(x) + x = 0
