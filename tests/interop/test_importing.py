"""Pyomo.DAE models, written in the ways that people write them, against their equations."""

import io
import os
import subprocess
import sys

import cases
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import amle
from amle.problem.binding import read_tables
from amle.symbolic.model import system_of

pytestmark = pytest.mark.filterwarnings("error::amle.FitWarning")


@pytest.fixture
def units():
    try:
        import pint  # noqa: F401
    except ImportError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Pyomo's units need pint")
    return pyo.units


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


def decay(rule=lambda m, t: m.dx[t] == -m.k * m.x[t], times=(0, 10), **options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.x, m.z = pyo.Var(m.t, **options), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    if rule:
        m.ode = pyo.Constraint(m.t, rule=rule)
    return m


def convert(m, **options):
    return amle.from_pyomo(m, **{"parameters": [m.k], "measured": {"y": m.x}, **options})


def evaluate(model, field, *point):
    """A field of the model at [states, inputs, time], with the parameters at their guesses."""
    system = system_of(model)
    theta = np.array([parameter.guess for parameter in system.parts.parameters], dtype=float)
    return getattr(system, field)(np.array([point], dtype=float), theta)[0]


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
    assert "start=5" in read_tables(system_of(model), {**data, "time": times + 100})[0].notes[0]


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


def loop(m):
    m.w, m.after = pyo.Var(m.t), pyo.Var(m.t)
    over_time(
        one=lambda m, t: m.z[t] == pyo.exp(m.w[t]),
        two=lambda m, t: m.w[t] == m.x[t] - m.z[t],
        three=lambda m, t: m.after[t] == m.w[t],
    )(m)


def second_set(m):
    m.length = ContinuousSet(bounds=(0, 1))
    m.C = pyo.Var(m.length)
    m.dC = DerivativeVar(m.C)


def integral(m):
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.extra = pyo.Constraint(expr=m.total == 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (loop, "^one, two cannot be solved for z, w"),
        (over_time(root=lambda m, t: m.z[t] ** 2 == m.x[t]), "^root cannot be solved for z"),
        (over_time(extra=lambda m, t: m.x[t] == 1), "extra is one too many"),
        (over_time(extra=lambda m, t: m.dx[t] == 1), "extra is one too many.*by ode"),
        (over_time(extra=lambda m, t: m.x[t] * m.k <= 1), "constraint extra. An inequality"),
        (over_time(law=lambda m, t: m.z[t] == m.x[t], cap=lambda m, t: m.z[t] <= 1), "cap bounds z"),
        (over_time(step=lambda m, t: m.z[t] == (1 if t < 5 else 2)), "rule of step.*Expr_if"),
        (over_time(table=lambda m, t: m.z[t] == {0: 1, 10: 1}[t]), "rule of table"),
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
        (lambda m: m.add_component("props", pyo.Block(m.t)), "block props is indexed by time"),
        (lambda m: m.add_component("pick", pyo.SOSConstraint(var=m.z, sos=1)), "SOSConstraint pick"),
        (lambda m: setattr(m.x, "domain", pyo.Integers), "x takes whole numbers"),
        (lambda m: m.x.setub(m.k), "bound of x depends on a parameter"),
        (lambda m: pyo.TransformationFactory("dae.collocation").apply_to(m), "t is already discretised"),
        (second_set, "dC is a derivative over length"),
        (integral, "constraint extra"),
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


def test_a_forgotten_input_is_named():
    with pytest.raises(amle.ModelError, match="ode cannot determine all of dx, z. List"):
        convert(decay(lambda m, t: m.dx[t] == m.k * m.z[t]))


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


def test_importing_amle_does_not_import_pyomo():
    code = "import sys, amle, amle.cli.solvers; amle.fit; assert 'pyomo' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
