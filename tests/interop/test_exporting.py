"""The exported model, used as a Pyomo user would use it."""

import io

import casadi as ca
import cases
import numpy as np
import pyomo.environ as pyo
import pytest
from amle.solvers import solve_pyomo

import amle
from amle.interop.writing import Writer
from amle.symbolic.model import system_of
from amle.symbolic.tape import NAME_OF

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")

TIMES = np.linspace(0, 4, 9)
DATA = {"time": TIMES, "y": 2 * np.exp(-0.5 * TIMES) + 0.1 * np.random.default_rng(0).standard_normal(9)}


def decay(**options):
    return cases.decay(0.3, **{"intensity": 0.01, "variance": 0.01, **options})


def test_it_solves_to_the_fit_from_elsewhere(shared):
    fit = amle.fit(cases.reactor(), shared / "cstr.csv", "amle")
    m = amle.to_pyomo(cases.reactor(), shared / "cstr.csv")
    assert m.intensity["T"].value == pytest.approx(fit.estimates["Q[T]"], rel=1e-3)
    for name in cases.CSTR:
        m.parameter[name].value *= 0.9
    solve_pyomo(m)
    for name in cases.CSTR:
        assert m.parameter[name].value == pytest.approx(fit.estimates[name], abs=0.01 * fit.stderr[name])


def test_an_added_constraint_acts_as_the_same_bound_in_the_model(tmp_path):
    m = amle.to_pyomo(decay(), DATA)
    free = pyo.value(m.objective)
    m.cap = pyo.Constraint(expr=m.parameter["k"] ** 2 <= 0.16)
    solve_pyomo(m)
    bounded = amle.fit(decay(upper=0.4), DATA, "amle")
    assert m.parameter["k"].value == pytest.approx(0.4, abs=1e-6)
    assert m.state["x", 0].value == pytest.approx(bounded.estimates["x0[x]"], abs=1e-5)
    assert pyo.value(m.objective) > free

    m.write(str(tmp_path / "inner.nl"), io_options={"symbolic_solver_labels": True})
    variables, constraints = map(int, (tmp_path / "inner.nl").read_text().splitlines()[1].split()[:2])
    assert (variables, constraints) == (m.nvariables(), m.nconstraints())
    assert "cap" in (tmp_path / "inner.row").read_text().split()


def test_a_constraint_on_a_state():
    m = amle.to_pyomo(decay(), DATA)
    m.assay = pyo.Constraint(expr=m.state["x", 0] == 2.5)
    solve_pyomo(m)
    known = amle.fit(decay(initial=2.5), DATA, "amle")
    assert m.parameter["k"].value == pytest.approx(known.estimates["k"], rel=1e-5)


def test_the_intensity_is_a_mutable_param():
    m = amle.to_pyomo(decay(), DATA)
    m.intensity["x"] = 0
    solve_pyomo(m)
    exact = amle.fit(decay(intensity=0), DATA, "amle")
    assert m.parameter["k"].value == pytest.approx(exact.estimates["k"], rel=1e-5)


def test_it_prints_with_the_models_names():
    text = io.StringIO()
    amle.to_pyomo(decay(), DATA).pprint(ostream=text)
    for words in ("parameter[k]", "state[x,0.5]", "intensity[x]", "balance :", "data[y,0.5,1]"):
        assert words in text.getvalue()


def test_several_experiments_are_blocks():
    runs = [amle.Experiment(DATA, name=name) for name in ("a", "b")]
    m = amle.to_pyomo(decay(per_experiment=True), runs, fix={"k@b": 0.2})
    assert (m.parameter["k@a"].fixed, m.parameter["k@b"].fixed) == (False, True)
    m.same = pyo.Constraint(expr=m.experiment["a"].state["x", 4] == m.experiment["b"].state["x", 4])
    solve_pyomo(m)
    assert m.experiment["a"].state["x", 4].value == pytest.approx(m.experiment["b"].state["x", 4].value)


def test_an_unknown_variance_takes_its_estimate():
    model = decay(variance=None)
    expected = amle.fit(model, DATA, "laplace").estimates["R[y]"]
    assert amle.to_pyomo(model, DATA).variance["y"].value == pytest.approx(expected)


def test_a_model_that_cannot_be_fitted_is_exported_with_a_warning():
    model = amle.Model()
    x = model.state("x", initial=2, lower=1)
    model.ode(x, -model.parameter("k", 1.5, lower=1), intensity=0)
    model.measure("y", x, variance=0.01)
    with pytest.warns(amle.FitWarning, match="rough starting values"):
        assert "k" in amle.to_pyomo(model, DATA).parameter


def test_a_failed_solve_raises_and_changes_nothing():
    m = amle.to_pyomo(decay(), DATA)
    before = m.parameter["k"].value
    m.low, m.high = pyo.Constraint(expr=m.parameter["k"] <= 0.1), pyo.Constraint(expr=m.parameter["k"] >= 0.2)
    with pytest.raises(amle.AmleError, match="infeasible"):
        solve_pyomo(m)
    assert m.parameter["k"].value == before


def test_a_maximum_is_found_and_whole_numbers_are_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(None, 5))
    m.gain = pyo.Objective(expr=-((m.x - 1.5) ** 2), sense=pyo.maximize)
    solve_pyomo(m)
    assert m.x.value == pytest.approx(1.5)
    m.x.domain = pyo.Integers
    with pytest.raises(amle.ModelError, match="cannot keep x to whole numbers"):
        solve_pyomo(m)


@pytest.mark.parametrize("operation", NAME_OF, ids=NAME_OF.values())
def test_every_operation_keeps_its_value(operation):
    model, name = amle.Model(), NAME_OF[operation]
    a, b = model.state("a"), model.state("b")
    two = "add sub mul div pow fmin fmax lt le eq ne and or if_else_zero copysign fmod atan2 hypot"
    if name in ("constpow", *two.split()):
        rate = ca.SX.binary(operation, a, ca.SX(1.7) if name == "constpow" else b)
    else:
        rate = ca.SX.unary(operation, a)
    model.ode(a, rate)
    model.ode(b, 0)
    field, m = system_of(model).dynamics, pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    write = Writer(field, [0], lambda term: term)
    if name == "erf":
        with pytest.raises(amle.ModelError, match="Pyomo has no erf"):
            write([m.a, m.b, 0.0], [])
        return
    for m.a.value, m.b.value in [(0.3, 0.7), (1.9, -0.4), (-0.8, -0.3), (0.5, 0.5), (0.0, 0.2)]:
        with np.errstate(all="ignore"):
            expected = field(np.array([[m.a.value, m.b.value, 0.0]]), np.zeros(0))[0, 0]
        for point in [(m.a, m.b), (m.a.value, m.b), (m.a, m.b.value)] if np.isfinite(expected) else []:
            assert pyo.value(write([*point, 0.0], [])[0]) == pytest.approx(expected)
