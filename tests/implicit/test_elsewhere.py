"""Each kind of implicit model in Pyomo, in a saved fit and in a Monte Carlo study."""

import implicit_cases as cases
import pandas as pd
import pyomo.environ as pyo
import pytest
from amle.solvers import solve_pyomo

import amle

STUDIES = {
    "algebraic": lambda: amle.Study(cases.dimer(True, 5e-3), cases.FEED, {"k": 0.8}),
    "steady": lambda: amle.Study(cases.tanks((0, 0)), cases.FEED, {"k": 0.8}),
    "stationary": lambda: amle.Study(cases.tanks((0.02, 0.01)), cases.FEED, {"k": 0.8}),
    "no states": lambda: amle.Study(cases.stirred_tank(), cases.operating_points(20), cases.RATES),
}


@pytest.fixture(params=STUDIES)
def study(request):
    return STUDIES[request.param]()


def test_its_export_solves_to_the_fit(study):
    data = amle.simulate(study, seed=0)
    fit = amle.fit(study.model, data)
    m = amle.to_pyomo(study.model, data)
    assert max(abs(pyo.value(row.body)) for row in m.component_data_objects(pyo.Constraint)) < 1e-6
    for parameter in m.parameter.values():
        parameter.value *= 0.8
    solve_pyomo(m)
    for name, parameter in m.parameter.items():
        # The export has the inner objective alone, without the determinants that the likelihood adds.
        assert parameter.value == pytest.approx(fit.estimates[name], abs=0.1 * fit.stderr[name])


def test_a_loaded_fit_predicts_the_same(study, tmp_path):
    data = amle.simulate(study, seed=0)
    fit = amle.fit(study.model, data)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(amle.load(tmp_path / "fit.json").predict(data), fit.predict(data))


def test_a_study_of_it_covers_the_truth(study, tmp_path):
    found = amle.montecarlo(study, runs=12, method="laplace", jobs=1, out=tmp_path)
    table = found.table
    assert (table.loc[list(study.truth), "coverage"] > 0.6).all()


def test_a_variable_is_consistent_on_both_sides_of_a_jump():
    m = amle.Model()
    x = m.state("x", initial="steady")
    z = m.algebraic("z", lower=0)
    m.equation(z**2 - x)
    m.ode(x, 1 - m.parameter("k", 0.5) * z, intensity=0)
    m.jump(x, x + z, at=[3])
    m.measure("z", z, variance=1e-3)
    fit = amle.fit(m, amle.simulate(m, range(10), seed=0))
    rest = 1 / fit.estimates["k"]
    assert fit.states().loc[3.0, "z"].tolist() == pytest.approx([rest, (rest**2 + rest) ** 0.5])
