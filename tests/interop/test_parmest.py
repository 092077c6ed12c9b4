"""`from_parmest`, against parmest itself and against closed forms."""

import numpy as np
import parmest_cases
import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.examples.reactor_design.multisensor_data_example import MultisensorReactorDesignExperiment
from pyomo.contrib.parmest.parmest import Estimator
from pyomo.dae import ContinuousSet, DerivativeVar

import amle
from amle.problem.binding import read_tables
from amle.symbolic.model import system_of

pytestmark = [
    pytest.mark.filterwarnings("error::amle.FitWarning"),
    pytest.mark.filterwarnings("ignore:The stated variance:amle.FitWarning"),  # the data here are exact
]


def assert_matches_parmest(fit, experiments):
    _, theta = Estimator(parmest_cases.for_parmest(experiments), obj_function="SSE").theta_est()
    assert all(abs(fit.estimates[name] - value) < 0.05 * fit.stderr[name] for name, value in theta.items())


@pytest.mark.parametrize("make", parmest_cases.WITH_DATA[:3])
def test_the_steady_examples_match_parmest(make, real_ipopt):
    assert_matches_parmest(amle.fit(*amle.from_parmest(make())), make())


def test_the_semibatch_example_has_the_least_squares_of_an_exact_integration():
    """So its distance from parmest's answer is parmest's discretisation error."""
    experiments = parmest_cases.semibatch(2)
    with pytest.warns(amle.FitWarning, match="SecondStageCost is not used|bounds on Tj"):
        model, data = amle.from_parmest(experiments)
    assert set(data[0].headers) == {"time", "Ca", "Cb", "Cc", "Tr", "Fa", "Tc", "Ca0", "Cb0", "Cc0"}
    fit = amle.fit(model, data, fix={"E1": 30000, "E2": 40000})
    for name, true in {"k1": 15, "k2": 85, "measurement_sd": 0.2}.items():
        assert abs(fit.estimates[name] - true) < 4 * fit.stderr[name]

    runs = [experiment.data for experiment in experiments]
    measured = [[list(run[f"{name}_meas"].values()) for name in ("Ca", "Cb", "Cc", "Tr")] for run in runs]

    def residuals(k):
        return np.ravel(np.array([parmest_cases.semibatch_path(run, *k).T for run in runs]) - measured)

    k = np.array([fit.estimates["k1"], fit.estimates["k2"]])
    at_estimates = residuals(k)
    errors = np.diag([fit.stderr["k1"], fit.stderr["k2"]])
    slopes = [(residuals(k + error / 100) - at_estimates) * 100 for error in errors]
    gauss_newton_step = np.linalg.lstsq(np.transpose(slopes), at_estimates)[0]  # in standard errors
    assert np.abs(gauss_newton_step).max() < 0.005


def test_the_planned_reactor_follows_pyomos_own_solution():
    experiment = parmest_cases.doe_reactor(nfe=32)
    model, plan = amle.from_parmest(experiment, variance=0)
    m = experiment.get_labeled_model()
    assert not m.CA[0].fixed and not m.T[m.t.at(2)].fixed
    m.CA[0].fix()
    m.nothing = pyo.Objective(expr=0)
    amle.solvers.solve_pyomo(m)
    found = amle.simulate(model, plan)[0].dropna()
    assert found["time"].tolist() == list(m.t_control)
    for name in ("CA", "CB", "CC"):
        assert found[name].tolist() == pytest.approx([m.component(name)[t].value for t in m.t_control], abs=5e-3)
    with pytest.raises(amle.DataError, match="only planned"):
        amle.fit(model, plan)


def test_lists_of_values_are_replicates():
    table = parmest_cases.reactor_table()[:2].assign(ca1=1.0, ca2=2.0, ca3=3.0, cc1=4.0, cc2=5.0)
    model, data = amle.from_parmest([MultisensorReactorDesignExperiment(table, row) for row in table.index])
    found = read_tables(system_of(model), data)[0].columns
    assert np.nan_to_num([found["sv"], found["ca"], found["cc"]]).T.tolist() == [
        [sv, *pair] for sv in table.sv for pair in ([1, 4], [2, 5], [3, 0])
    ]


def tank(flow=0.5, feed=2.0, volume=2.0, start=1.0, sd=lambda t: 0.01, order=lambda C: C, unknown=lambda m: [m.k]):
    """Its measurements are exact for k = 0.3."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2, 4])
    m.k, m.C = pyo.Var(initialize=1, bounds=(0, None)), pyo.Var(m.t)
    m.dC = DerivativeVar(m.C)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == flow * (feed - m.C[t]) / volume - m.k * order(m.C[t]))
    m.C[0].fix(start)
    speed = flow / volume + 0.3
    final = flow * feed / volume / speed
    m.unknown_parameters, m.experiment_outputs, m.measurement_error = pyo.Suffix(), pyo.Suffix(), pyo.Suffix()
    m.unknown_parameters.update((part, None) for part in unknown(m))
    m.experiment_outputs.update((m.C[t], final + (start - final) * np.exp(-speed * t)) for t in (1, 2, 4))
    m.measurement_error.update((m.C[t], sd(t)) for t in (1, 2, 4))
    return m


@pytest.mark.parametrize("step", [1, -1])
def test_numbers_that_pyomo_leaves_out_become_data_too(step):
    settings = [{"feed": 0}, {"volume": 1}, {"flow": 1, "start": 0}, {"flow": 0}, {}][::step]
    fit = amle.fit(*amle.from_parmest([tank(**each) for each in settings]))
    assert fit.estimates["k"] == pytest.approx(0.3, abs=1e-4)
    assert fit.loglik == pytest.approx(-15 * np.log(0.01 * np.sqrt(2 * np.pi)), abs=1e-2)


def test_each_sample_keeps_its_own_error():
    fit = amle.fit(*amle.from_parmest([tank(sd=lambda t: t / 100), tank(start=3)]))
    assert fit.loglik == pytest.approx(-6 * np.log(0.01 * np.sqrt(2 * np.pi)) - np.log(8), abs=1e-2)


def test_an_initial_value_may_be_an_unknown_parameter():
    m = tank(start=4, unknown=lambda m: [m.k, m.C[0]])
    m.C[0].fix(2)
    assert amle.fit(*amle.from_parmest(m)).estimates == pytest.approx({"k": 0.3, "C[0]": 4}, abs=1e-3)


def test_an_intensity_adds_disturbances():
    exact, disturbed = (amle.fit(*amle.from_parmest(tank(), intensity=intensity)) for intensity in (0, 1e-3))
    assert disturbed.stderr["k"] > 2 * exact.stderr["k"]


@pytest.mark.parametrize("intensity", [None, 1e-3])
def test_an_intensity_is_refused_where_nothing_has_a_derivative(intensity):
    with pytest.raises(amle.ModelError, match="intensity= disturbs the states"):
        amle.from_parmest(parmest_cases.rooney_biegler(), intensity=intensity)


def test_a_fit_is_saved_and_loaded(tmp_path):
    model, data = amle.from_parmest([tank(sd=lambda t: t / 100), tank(start=3, feed=1)], intensity=1e-3)
    fit = amle.fit(model, data)
    fit.save(tmp_path / "fit.json")
    loaded = amle.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert amle.fit(loaded.model, data).estimates == pytest.approx(fit.estimates)


def test_a_design_has_the_closed_form_error():
    model, plan = amle.from_parmest([tank(flow=0, start=1), tank(flow=0, start=2)])
    t = np.array([1, 2, 4])
    information = (1 + 4) * np.sum((t * np.exp(-0.3 * t) / 0.01) ** 2)
    assert amle.design(model, plan, {"k": 0.3}).stderr["k"] == pytest.approx(information**-0.5, rel=1e-3)


def test_an_input_may_be_named_time():
    experiments = [tank(flow=0.5), tank(flow=0.25)]
    for m, flow in zip(experiments, (0.5, 0.25)):
        m.time = pyo.Param(initialize=2 / flow, mutable=True)  # the residence time
        m.del_component(m.balance)
        m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == (2 - m.C[t]) / m.time - m.k * m.C[t])
    assert amle.fit(*amle.from_parmest(experiments)).estimates["k"] == pytest.approx(0.3, abs=1e-4)


def with_constant(is_fixed):
    m = tank()
    m.V = pyo.Var(initialize=1)
    m.V.fixed = is_fixed
    m.holdup = pyo.Expression(m.t, rule=lambda m, t: m.V * m.C[t])
    m.experiment_outputs[m.holdup[1]] = 1.0
    return m


def with_one_list():
    m = tank()
    m.experiment_outputs[m.C] = [1.0, 0.9, 0.9, 0.9]
    return m


@pytest.mark.parametrize(
    ("experiments", "words"),
    [
        (lambda: [tank(), tank(order=lambda C: C * C)], "1 and 2 differ in structure: balance differs"),
        (lambda: [tank(), tank(unknown=lambda m: [m.k, m.C[0]])], "only one has C among its unknown parameters"),
        (lambda: [with_constant(is_fixed=True), with_constant(is_fixed=False)], "only one has fixed V"),
        (with_one_list, "share one list in experiment_outputs"),
        (lambda: [tank(), tank(sd=lambda t: None)], "only some samples of C"),
        (lambda: tank(sd=lambda t: 0), "must be one positive number"),
        (lambda: tank(unknown=lambda m: [m.C[1]]), "C in unknown_parameters is indexed by time"),
        (lambda: [tank(), pyo.ConcreteModel()], "experiment 2. The model has no Suffix unknown_parameters"),
        (lambda: ["run.csv"], "Experiment 1 gives a str"),
        (list, "at least one"),
    ],
)
def test_refusals(experiments, words):
    with pytest.raises(amle.ModelError, match=words):
        amle.from_parmest(experiments())
