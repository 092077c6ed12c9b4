"""What `from_pyomo` cannot carry over, it names."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo_cases import SCHEMES, convert, decay, discretised, evaluate

import amle

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")


def test_what_is_not_carried_over_is_named():
    m = decay()
    m.z.setlb(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t])
    m.cost = pyo.Objective(expr=m.x[10])
    with pytest.warns(amle.FitWarning) as caught:
        convert(m)
    assert [str(x.message)[:22] for x in caught] == ["The bounds on z are no", "The objective cost is "]


def over_time(**rules):
    return lambda m: [m.add_component(name, pyo.Constraint(m.t, rule=rule)) for name, rule in rules.items()]


def single(make):
    return lambda m: m.add_component("extra", pyo.Constraint(expr=make(m)))


def second_set(m):
    m.length = ContinuousSet(bounds=(0, 1))
    m.C = pyo.Var(m.length)
    m.dC = DerivativeVar(m.C)


def integral(m):
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.extra = pyo.Constraint(expr=m.total == 1)


def integral_of_time(m):
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: t**2)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.total)


def whole_number(m):
    m.z.domain = pyo.Integers
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t])


def external(m):
    m.f = pyo.ExternalFunction(lambda x: 2 * x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.f(m.x[t]))


def start_of_an_implicit_variable(m):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + pyo.exp(m.z[t]) == m.x[t])
    m.z[0].fix(1)


def fixed_profile(m):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.z[t])
    m.z[0].fix(1)
    m.z[10].fix(2)


def dose(name, scheme):
    def change(m):
        equation = discretised(m, scheme).component(name)[5]
        left, right = equation.expr.args
        equation.set_value(left == right + 1e-3)

    return change


def scaled_state(m):
    discretised(m).scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 10
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (over_time(extra=lambda m, t: m.x[t] == 1), "extra is one too many"),
        (over_time(extra=lambda m, t: m.dx[t] == 1), "extra is one too many.*by ode"),
        (over_time(extra=lambda m, t: m.x[t] * m.k <= 1), "constraint extra. An inequality"),
        (over_time(law=lambda m, t: m.z[t] == m.x[t], cap=lambda m, t: m.z[t] <= 1), "cap bounds z"),
        (over_time(step=lambda m, t: m.z[t] == (1 if t < 5 else 2)), "rule of step.*Expr_if"),
        (over_time(table=lambda m, t: m.z[t] == {0: 1, 10: 2}[t]), "constraint table. At time 0"),
        (over_time(cast=lambda m, t: m.z[t] == float(t)), "rule of cast"),
        (over_time(end=lambda m, t: m.z[t] == (1 if t == 10 else 2)), "constraint end. At time 10"),
        (over_time(ahead=lambda m, t: m.z[t] == m.x[10]), "constraint ahead. It uses x at time 10"),
        (single(lambda m: m.x[10] == 1), "constraint extra. It holds at time 10 only"),
        (single(lambda m: m.x[0] >= 1), "constraint extra. An inequality"),
        (single(lambda m: m.k == 1), "extra is one too many"),
        (lambda m: (m.x[0].fix(2), single(lambda m: m.x[0] == 1)(m)), "extra is one too many"),
        (lambda m: m.x[10].fix(1), "x is fixed at time 10"),
        (lambda m: m.ode[10].deactivate(), "constraint ode. It holds at some times only"),
        (lambda m: m.ode[10].set_value(m.dx[10] == 0), "constraint ode. At time 10"),
        (lambda m: m.ode.deactivate(), "no state"),
        (lambda m: m.add_component("pick", pyo.SOSConstraint(var=m.z, sos=1)), "SOSConstraint pick"),
        (lambda m: setattr(m.x, "domain", pyo.Integers), "x takes whole numbers"),
        (lambda m: m.x.setub(m.k), "bound of x depends on a parameter"),
        (second_set, "dC is a derivative over length"),
        (lambda m: m.add_component("ddx", DerivativeVar(m.x, wrt=(m.t, m.t))), "ddx is a higher derivative"),
        (integral, "constraint extra. total is an integral"),
        (integral_of_time, "constraint law. total is an integral"),
        (whole_number, "z takes whole numbers"),
        (external, "constraint law. amle cannot evaluate 'f'"),
        (lambda m: m.add_component("mode", Disjunction(expr=[[m.x[0] == 1], [m.x[0] == 2]])), "Disjunct.* mode"),
        (single(lambda m: m.x[0] + pyo.exp(m.x[0]) == 2), "initial conditions in extra cannot be solved"),
        (start_of_an_implicit_variable, "initial condition z, fixed at the first time is on z"),
        (fixed_profile, "z changes with time"),
        (lambda m: discretised(m).x[5].setub(2), "bounds of x change with time"),
        (dose("dx_disc_eq", SCHEMES[0]), "dx_disc_eq was changed at some time"),
        (dose("x_t_cont_eq", SCHEMES[1]), "x_t_cont_eq was changed at some time"),
        (dose("dx_disc_eq", SCHEMES[2]), "dx_disc_eq was changed at some time"),
        (scaled_state, "dx is not the slope of x"),
    ],
)
def test_refusals_name_the_part(change, words):
    m = decay()
    change(m)
    with pytest.raises(amle.ModelError, match=words):
        convert(m)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda m: {"parameters": ["k"]}, "'k' is not a component"),
        (lambda m: {"parameters": [decay().k]}, "not a component|another model"),
        (lambda m: {"parameters": [m.k, m.fixed]}, "fixed in parameters= is not mutable"),
        (lambda m: {"parameters": [m.k, m.x]}, "x is a state"),
        (lambda m: {"inputs": [m.z]}, "depends on z"),
        (lambda m: {"inputs": [m.k]}, "k is in both"),
        (lambda m: {"measured": {"y": m.z}}, "Nothing determines z"),
        (lambda m: {"measured": {"y": m.x[10] - m.x[0]}}, "'y' measures. It mixes different times"),
        (lambda m: {"measured": {"y": "x"}}, "Give a variable"),
        (lambda m: {"measured": [m.x]}, "measured= must be a dict"),
        (lambda m: {"variance": {"yy": 1}}, "'yy'. Did you mean 'y'"),
        (lambda m: {"intensity": {"z": 1}}, "intensity= has the unknown name 'z'"),
    ],
)
def test_wrong_arguments(options, words):
    m = decay()
    m.fixed = pyo.Param(initialize=1)
    with pytest.raises(amle.ModelError, match=words):
        convert(m, **options(m))


def test_a_plain_bound_on_an_implicit_variable_picks_its_root():
    m = decay(lambda m, t: m.dx[t] == m.k * m.z[t])
    over_time(law=lambda m, t: m.z[t] ** 2 == m.x[t], cap=lambda m, t: m.z[t] <= -0.1)(m)
    assert evaluate(convert(m), "dynamics", 4, 0) == pytest.approx([-1])


def test_a_forgotten_input_is_named():
    with pytest.raises(amle.ModelError, match="ode cannot determine all of dx, z. List"):
        convert(decay(lambda m, t: m.dx[t] == m.k * m.z[t]))
