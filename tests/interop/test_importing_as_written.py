"""Models as people keep them: discretised, implicit, steady, in blocks, and with their input profiles."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Simulator
from pyomo_cases import SCHEMES, convert, decay, discretised, evaluate

import amle
from amle.findings import Caution

pytestmark = [
    pytest.mark.filterwarnings("error::amle.FitWarning"),
    # The data here are exact.
    pytest.mark.filterwarnings("ignore:The stated variance|The fit does not follow:amle.FitWarning"),
]


def fed_tank():
    m = decay(None)
    m.F = pyo.Param(m.t, initialize=1.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.F[t] - m.k * m.x[t])
    m.x[0].fix(0)
    return m


def test_the_simulators_profile_is_kept():
    m = fed_tank()
    m.var_input = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.var_input[m.F] = {0: 1.0, 5: 0.5}
    # The Simulator's default, LSODA, steps past the switch before it is told of it.
    t, path = Simulator(m, package="scipy").simulate(numpoints=41, varying_inputs=m.var_input, integrator="dopri5")
    exact = 2 * (1 - np.exp(-t / 2)) - (t > 5) * (1 - np.exp(-(t - 5) / 2))
    assert path[:, 0] == pytest.approx(exact, abs=1e-5)
    model = convert(m, intensity=0, variance=1e-4)
    assert amle.fit(model, {"time": t, "y": exact}, guess={"k": 0.3}).estimates["k"] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(amle.ModelError, match="one profile in the discretised model, and another"):
        convert(discretised(m))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("profile", [lambda t: 1.0 + (t >= 5), lambda t: 1.0 + (t > 5), np.sin])
def test_a_profile_feeds_what_the_discretised_model_feeds(scheme, profile):
    m = decay(lambda m, t: m.dx[t] == m.k * m.z[t])
    m.x[0].fix(0)
    for t in discretised(m, scheme).t:
        m.z[t].fix(profile(t))
    model = convert(m, intensity=0, variance=0)
    m.nothing = pyo.Objective(expr=0)
    amle.solvers.solve_pyomo(m)
    ends = m.t.get_finite_elements()
    assert amle.simulate(model, ends)["y"].tolist() == pytest.approx([m.x[t].value for t in ends], abs=1e-4)


def test_an_output_has_the_profiles_value_at_its_own_point():
    m = discretised(fed_tank())
    for t in m.t:
        m.F[t] = 1.0 if t <= 5 else 3.0
    model = convert(m, measured={"y": m.x, "F_seen": m.F}, intensity=0, variance=0)
    assert amle.simulate(model, [0, 5, 5.1])["F_seen"].tolist() == [1, 1, 3]


def test_a_broken_discretisation_is_refused():
    m = discretised(fed_tank())
    m.dx_disc_eq[5].deactivate()
    with pytest.raises(amle.ModelError, match="dx_disc_eq is deactivated at some times"):
        convert(m)


def test_one_start_for_runs_that_began_apart_is_doubted():
    m = decay()
    m.x[0].fix(1)
    t = np.arange(11) / 2
    noise = np.random.default_rng(0).normal(0, 0.01, 11)
    with pytest.warns(amle.FitWarning):
        fit = amle.fit(convert(m, intensity=0), [{"time": t, "y": c0 * np.exp(-t / 2) + noise} for c0 in (1, 2)])
    assert [x.code for x in fit.findings].count(Caution.START_CONTRADICTED) == 1


def test_a_suffix_as_the_parameters_and_points_added_later():
    m = fed_tank()
    m.unknown_parameters = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.unknown_parameters[m.k] = 0.5
    m.t.update([2.5, 5])
    assert evaluate(convert(m, parameters=m.unknown_parameters), "dynamics", 4, 3) == pytest.approx([-1])


def test_a_free_initial_value_in_an_equation_is_estimated():
    m = decay()
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.x[0] == m.x[t] + m.z[t])
    t = np.arange(8.0)
    model = convert(m, measured={"z": m.z}, intensity=0, variance=1e-4)
    estimates = amle.fit(model, {"time": t, "z": 3 * (1 - np.exp(-0.4 * t))}).estimates
    assert list(estimates.values()) == pytest.approx([0.4, 3], abs=1e-3)


@pytest.mark.parametrize(
    ("recycle", "root"),
    [(lambda a: 0.3 * a, lambda x: x / 0.7), (lambda a: -(a**2), lambda x: (x + 0.25) ** 0.5 - 0.5)],
)
def test_a_loop_is_solved(recycle, root):
    m = decay()
    m.x[0].fix(2)
    m.a, m.b = pyo.Var(m.t, bounds=(0, None)), pyo.Var(m.t)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == m.x[t] + m.b[t])
    m.recycle = pyo.Constraint(m.t, rule=lambda m, t: m.b[t] == recycle(m.a[t]))
    m.after = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.a[t])
    found = amle.simulate(convert(m, measured={"z": m.z}, intensity=0, variance=0), [0, 2])
    assert found["z"].tolist() == pytest.approx([2 * root(2), 2 * root(2 / np.e)], rel=1e-4)


def test_a_steady_model():
    m = pyo.ConcreteModel()
    m.k, m.feed, m.C = pyo.Var(initialize=2), pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.feed - m.C == m.k * m.C**2)
    model = amle.from_pyomo(m, parameters=[m.k], inputs=[m.feed], measured={"C": m.C}, variance=0)
    assert amle.simulate(model, {"feed": [3, 10]})["C"].tolist() == pytest.approx([1, 2])


def test_generated_rules_over_a_union_of_sets(caplog):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=3)
    m.a, m.b = pyo.Set(initialize=["A"]), pyo.Set(initialize=["V"])
    m.states = m.a | m.b
    m.x = pyo.Var(m.t, m.states)
    m.dx = DerivativeVar(m.x)

    def leaves(e):
        if not hasattr(e, "is_variable_type") or (e.is_variable_type() and not e.is_indexed()):
            return [e]
        return [leaf for part in e.args for leaf in leaves(part)]

    def rule(m, t, s):
        leaves(m.dx[t, s] + m.k * m.x[t, s])
        return m.dx[t, s] == -m.k * m.x[t, s]

    m.ode = pyo.Constraint(m.t, m.states, rule=rule)
    caplog.clear()
    model = amle.from_pyomo(m, parameters=[m.k], measured={"A": m.x[:, "A"]})
    assert evaluate(model, "dynamics", 1, 2, 0) == pytest.approx([-3, -6])
    assert not caplog.records


def with_properties(factor=lambda t: 1):
    m = decay(None)

    def properties(b, t):
        b.rate = pyo.Var(["A"])
        b.square = pyo.Expression(expr=b.model().x[t] ** 2)
        b.law = pyo.Constraint(expr=b.rate["A"] == factor(t) * b.model().k * b.square)

    m.props = pyo.Block(m.t, rule=properties)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.props[t].rate["A"])
    return m


@pytest.mark.parametrize("prepare", [lambda m: m, discretised])
def test_blocks_indexed_by_time(prepare):
    m = prepare(with_properties())
    model = convert(m, measured={"r": m.props[:].rate["A"], "s": m.props[:].square})
    assert evaluate(model, "dynamics", 4, 1) == pytest.approx([-8])
    assert evaluate(model, "output", 4, 1) == pytest.approx([8, 16])


@pytest.mark.parametrize("prepare", [lambda m: m, discretised])
def test_a_pulse_inside_a_block_is_refused(prepare):
    with pytest.raises(amle.ModelError, match=r"constraint props\.law"):
        convert(prepare(with_properties(lambda t: 1 + (2 < t < 3))))
