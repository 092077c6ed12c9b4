"""Learning a transition, an output or both."""

import pickle

import numpy as np
import pytest
from amle.models import growth

import amle

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(amle.FitWarning):
        return amle.fit(growth.model(10), amle.simulate(growth.study(), seed=0), "rbf-em", particles=100)


def saturating(step=None, output=None):
    m = amle.Model("saturating", dt=1)
    u, x = m.input("u"), m.state("x", initial=0)
    m.step(x, step or m.parameter("a", 0.6) * x + u, variance=None if step else 0.01)
    m.measure("y", output or amle.tanh(x))
    return m


def saturating_data(seed):
    design = {"time": np.arange(200), "u": np.random.default_rng(seed).standard_normal(200)}
    return amle.simulate(saturating(), design, {"a": 0.7, "R[y]": 0.01}, seed=seed)


def test_the_learned_growth_model_filters_fresh_data(fit):
    fresh = amle.simulate(growth.study(), seed=1, states=True)
    assert fit.converged and np.isnan(fit.stderr["Q[x]"])
    assert rms(fit.filter(fresh)["x"].to_numpy() - fresh["x_true"]) < 0.8


def test_where_the_sensor_sees_the_state_the_learned_function_is_within_the_noise_of_the_true_one(fit):
    x = amle.simulate(growth.study(), seed=1, states=True)["x_true"].to_numpy()
    x = x[0.05 * np.abs(x) ** 3 > 3]  # nearer zero the sensor reads only its own noise
    assert rms(fit.learned("x")(x=x, u=0.5) - (0.5 * x + 25 * x / (1 + x**2) + 4)) < 1
    with pytest.raises(amle.ModelError, match=r"x=\.\.\., u=\.\.\."):
        fit.learned("x")(x=1.0)
    with pytest.raises(amle.ModelError, match="Nothing named 'y'"):
        fit.learned("y")


def test_a_saved_fit_evaluates_plots_and_filters_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, fresh = amle.load(tmp_path / "fit.json"), amle.simulate(growth.study(40), seed=1)
    assert loaded.learned("x")(x=2, u=1) == pytest.approx(fit.learned("x")(x=2, u=1), rel=1e-12)
    assert loaded.filter(fresh).to_numpy() == pytest.approx(fit.filter(fresh).to_numpy())
    curve = loaded.plot("learned").axes[0].lines[1]
    assert np.ptp(curve.get_ydata() - fit.learned("x")(x=curve.get_xdata(), u=0)) < 1e-9


@pytest.mark.parametrize("smoother", ["map", "backward"])
def test_an_output_is_learned_beside_an_ordinary_parameter(smoother):
    fit = amle.fit(saturating(output=amle.Learned(6)), saturating_data(0), "rbf-em", particles=100, smoother=smoother)
    x = np.linspace(-2, 2, 21)
    assert rms(fit.learned("y")(x=x, u=0) - np.tanh(x)) < 0.06
    assert fit.estimates["a"] == pytest.approx(0.7, abs=0.05)
    assert fit.estimates["R[y]"] == pytest.approx(0.01, rel=0.4)


def test_with_both_unknown_the_outputs_are_still_predicted():
    model = saturating(amle.Learned(4), amle.Learned(6))
    fit, fresh = amle.fit(model, saturating_data(0), "rbf-em", particles=100), saturating_data(1)
    assert fit.converged and "own_coordinates" in [found.code for found in fit.findings]
    assert rms(fit.predict(fresh, steps=1)["y"].to_numpy() - fresh["y"]) < 0.35 * fresh["y"].std()


def test_without_bases_it_is_the_linear_maximum_likelihood_fit(longer):
    m = amle.Model("linear", dt=1)
    x = m.state("x", initial=amle.Normal(0, 1))
    m.input("u")
    m.step(x, amle.Learned(0))
    m.measure("y", x, variance=0.4)
    step = amle.fit(m, longer.data, "rbf-em", smoother="backward").learned("x")
    affine = amle.Model("affine", dt=1)  # a network always has a constant term
    x = affine.state("x", initial=amle.Normal(0, 1))
    a, b, c = affine.parameter("a", 0.5), affine.parameter("b", 0.5), affine.parameter("c", 0.1)
    affine.step(x, a * x + b * affine.input("u") + c)
    affine.measure("y", x, variance=0.4)
    exact = amle.fit(affine, longer.data, "laplace")
    for name, slope in (("a", step(x=1, u=0) - step(x=0, u=0)), ("b", step(x=0, u=1) - step(x=0, u=0))):
        assert slope == pytest.approx(exact.estimates[name], abs=exact.stderr[name])


@pytest.mark.parametrize("method", ["auto", "amle", "laplace", "ekf", "extended-em", "particle-em"])
def test_other_methods_refuse_what_is_not_yet_learned(method):
    with pytest.raises(amle.ModelError, match="Learned.*'rbf-em'"):
        amle.fit(growth.model(10), amle.simulate(growth.study(40), seed=0), method)


def test_mistakes_are_refused():
    data, continuous = amle.simulate(growth.study(20), seed=0), amle.Model()
    with pytest.raises(amle.ModelError, match="method='rbf-em'"):
        amle.simulate(growth.model(10), growth.design(), {"Q[x]": 1})
    with pytest.raises(amle.ModelError, match="declares nothing so"):
        amle.fit(growth.model(), data, "rbf-em")
    with pytest.raises(amle.DataError, match="fewer bases"):
        amle.fit(growth.model(10), data, "rbf-em")
    with pytest.raises(amle.ModelError, match="A rate cannot be Learned"):
        continuous.ode(continuous.state("x"), amle.Learned())
    continuous.measure("y", amle.Learned())
    with pytest.raises(amle.ModelError, match="Fit the continuous model"):
        continuous.discretize(1.0)
    with pytest.raises(amle.ModelError, match="whole number"):
        amle.Learned(2.5)


def test_an_unlearned_model_prints_and_pickles():
    assert "x[k+1] = (to be learned, with 10 bases)" in str(pickle.loads(pickle.dumps(growth.model(10))))
