"""What every Gaussian method must do, whatever its mathematics."""

import cases
import numpy as np
import pandas as pd
import pytest
from amle.models import cstr

import amle

pytestmark = pytest.mark.parametrize("method", ["amle", "laplace", "ekf", "extended-em"])

TIMES = np.linspace(0, 10, 41)


def batch(k=0.4, initial=None, variance=1e-4, intensity=0, **options):
    m = amle.Model("batch")
    x = m.state("x", initial=initial, guess=1.0)
    m.ode(x, -m.parameter("k", k, **options) * x, intensity=intensity)
    m.measure("y", x, variance=variance)
    return m


@pytest.fixture(scope="module")
def data():
    return amle.simulate(batch(0.3), TIMES, seed=0)


def test_units_do_not_matter(method, reactor_data):
    """`a` near 1e6, ER near 1e4, seconds, and a unit of concentration that is a million times larger."""
    m = amle.Model()
    F, CA0, T0, Tcin, Fc = map(m.input, ("F", "CA0", "T0", "Tcin", "Fc"))
    factors = {"a": 1e6, "b": 1, "ER": 1e3, "kref": 1 / 60, "Q[CA]": 1e-12 / 60, "Q[T]": 1 / 60}
    a, b, ER, kref = (m.parameter(x, 0.5 * cstr.TRUTH[x] * factors[x], lower=0) for x in cases.CSTR)
    CA, T = m.state("CA"), m.state("T")
    rate, UA = kref * amle.exp(-ER * (1 / T - 1 / 350)) * CA, a / 1e6 * Fc**b
    m.ode(CA, F / 60 * (CA0 - CA) - rate)
    m.ode(T, (F * (T0 - T) - UA * Fc / (Fc + UA / 2) * (T - Tcin)) / 60 + 130e6 * rate)
    m.measure("CA", CA, variance=4e-16)
    m.measure("T", T, variance=0.64)
    scaled = reactor_data * pd.Series({"time": 60, "CA": 1e-6, "CA0": 1e-6}, reactor_data.columns).fillna(1)
    usual, other = amle.fit(cstr.model(), reactor_data, method), amle.fit(m, scaled, method)
    for name, factor in factors.items():
        assert abs(other.estimates[name] / factor - usual.estimates[name]) < 0.01 * usual.stderr[name]
        assert other.stderr[name] / factor == pytest.approx(usual.stderr[name], rel=0.01)


def test_two_copies_shrink_the_errors_by_root_two(method, reactor_data):
    one, two = (amle.fit(cstr.model(), [reactor_data] * n, method) for n in (1, 2))
    for name in (*cases.CSTR, "Q[CA]", "Q[T]"):
        assert abs(two.estimates[name] - one.estimates[name]) < 0.01 * one.stderr[name]
        assert two.stderr[name] * np.sqrt(2) == pytest.approx(one.stderr[name], rel=0.01)
    assert two.estimates["x0[T]@run2"] == pytest.approx(one.estimates["x0[T]"], abs=0.05)


def test_uneven_experiments_in_any_order(method):
    """A condition as an input, a parameter for each run, a run without one output, and one of one point."""
    m = amle.Model()
    A, B = m.state("A", guess=1), m.state("B", initial=0)
    rate = m.parameter("k", 0.3, lower=0) * m.input("catalyst") * A
    m.ode(A, -rate, intensity=0)
    m.ode(B, rate, intensity=0)
    m.measure("A", A, variance=1e-4)
    m.measure("B", B + m.parameter("bias", 0.1, per_experiment=True, prior=amle.Normal(0, 1)), variance=1e-4)
    designs = [{"time": TIMES, "catalyst": level} for level in (1.0, 2.0, 0.5, 1.0)]
    a, b, c, d = amle.simulate(m, designs, {"k": 0.2, "bias@run2": -0.3}, seed=0)
    frames = {"a": a, "b": b, "c": c.drop(columns="B"), "d": d.iloc[[8]].assign(B=np.nan)}
    runs = [amle.Experiment(frame, start=0, name=name) for name, frame in frames.items()]
    forward, backward = amle.fit(m, runs, method), amle.fit(m, runs[::-1], method)
    for name, truth in {"k": 0.2, "bias@a": 0.1, "bias@b": -0.3, "x0[A]@d": 1.0}.items():
        assert abs(forward.estimates[name] - truth) < 3 * forward.stderr[name] < 0.1
        assert abs(forward.estimates[name] - backward.estimates[name]) < 0.01 * forward.stderr[name]
    assert forward.stderr["bias@c"] == pytest.approx(1, rel=1e-3)
    assert list(forward.states().index.names) == ["experiment", "time"]


def test_a_regression_is_exact(method):
    """A straight line is an equation without noise: estimates, errors and bands are those of least squares."""
    m = amle.Model()
    x = m.state("x")
    m.ode(x, m.parameter("slope", 0.0), intensity=0)
    m.measure("y", x, variance=0.25)
    y = 3 - 2 * TIMES + 0.5 * np.random.default_rng(0).normal(size=41)
    fit, X = amle.fit(m, {"time": TIMES, "y": y}, method), np.c_[TIMES, np.ones(41)]
    covariance = 0.25 * np.linalg.inv(X.T @ X)
    assert list(fit.estimates.values()) == pytest.approx(np.linalg.lstsq(X, y)[0], abs=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert fit.states([1.1])["x_sd"].item() ** 2 == pytest.approx([1.1, 1] @ covariance @ [1.1, 1], rel=1e-4)


def test_a_prior_adds_its_precision(method, data):
    free = amle.fit(batch(initial=1), data, method)
    value, error = free.estimates["k"], free.stderr["k"]
    held = amle.fit(batch(initial=1, prior=amle.Normal(value + error, error)), data, method)
    assert held.estimates["k"] == pytest.approx(value + error / 2, abs=0.02 * error)
    assert held.stderr["k"] == pytest.approx(error / np.sqrt(2), rel=0.02)


def test_a_bound_is_named(method, data):
    fit = amle.fit(batch(lower=0.32), data, method)
    assert fit.converged and fit.estimates["k"] == 0.32 and np.isnan(fit.stderr["k"])
    assert any("k is on its lower bound" in text for text in fit.warnings)
    assert any("larger than its stated variance" in text for text in fit.warnings)


def test_an_intensity_at_zero_is_named(method, data):
    fit = amle.fit(batch(variance=4e-4, intensity=None), data, method)
    assert fit.converged and fit.estimates["Q[x]"] == 0 and np.isnan(fit.stderr["Q[x]"])
    assert "at zero" in fit.intervals().loc["Q[x]", "note"] and "Q[x]" not in " ".join(fit.warnings)
    assert 0 < fit.intervals().loc["Q[x]", "upper"] < 1e-3


def test_what_the_data_cannot_see_has_no_standard_error(method, data):
    m = amle.Model()
    a, b, _ = m.parameter("a", 0.5), m.parameter("b", 0.8), m.parameter("unused", 1.0)
    x, product = m.state("x"), m.state("product")
    m.ode(x, -a * b * x, intensity=0)
    m.ode(product, x, intensity=0)
    m.measure("y", x, variance=1e-4)
    fit, plain = amle.fit(m, data, method), amle.fit(batch(), data, method)
    assert fit.converged and [name for name, x in fit.stderr.items() if np.isfinite(x)] == ["x0[x]"]
    assert fit.stderr["x0[x]"] == pytest.approx(plain.stderr["x0[x]"], rel=0.01)
    assert fit.estimates["a"] * fit.estimates["b"] == pytest.approx(plain.estimates["k"], rel=1e-3)
    for words in ("unused enters no equation", "singular", "separate a and b", "not determine x0[product]"):
        assert words in " ".join(fit.warnings)
    assert np.isinf(fit.states()["product_sd"]).all()


def test_a_fit_cut_short_says_so(method, reactor_data):
    with pytest.warns(amle.FitWarning, match="did not converge"):
        fit = amle.fit(cstr.model(), reactor_data, method, max_iterations=1)
    assert not fit.converged and fit.summary().startswith("NOT CONVERGED")
    assert np.isnan(list(fit.stderr.values())).all()


def test_a_discretised_model_agrees_with_its_equations(method, data):
    """The step is twenty time constants of the fast state, which no single Runge-Kutta step survives."""
    m = amle.Model()
    x, lagging = m.state("x", initial=1), m.state("lagging", initial=1)
    m.ode(x, -m.parameter("k", 0.4) * x, intensity=0)
    m.ode(lagging, 80 * (x - lagging), intensity=0)
    m.measure("y", lagging, variance=1e-4)
    gaps = data.drop([3, 4, 20])
    whole, stepped = amle.fit(m, gaps, method), amle.fit(m.discretize(0.25), gaps, method)
    assert abs(stepped.estimates["k"] - whole.estimates["k"]) < 0.01 * whole.stderr["k"]
    assert len(stepped.states()) == 41


BAD = {
    "output 'y'.*Did you mean 'yy'": ({"data": {"time": [0, 1], "yy": [1, 2]}}, amle.DataError),
    "no measurement": ({"data": {"time": [0, 1], "y": [np.nan, np.nan]}}, amle.DataError),
    "row 2: time 0.25 is not on the model's grid": ({"model": batch().discretize(0.1)}, amle.DataError),
    "no option 'particles'": ({"particles": 10}, amle.ModelError),
    "'kk' is not a parameter.*'k'": ({"fix": {"kk": 1}}, amle.ModelError),
    "outside its bounds": ({"model": batch(lower=0), "guess": {"k": -1}}, amle.ModelError),
    "max_iterations must be": ({"max_iterations": 0}, amle.ModelError),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_at_the_door(method, data, message):
    changes, error = BAD[message]
    with pytest.raises(error, match=message):
        amle.fit(**{"model": batch(), "data": data, "method": method, **changes})


def test_an_equation_that_is_not_finite_is_named(method, data):
    m = amle.Model()
    x = m.state("x")
    m.ode(x, amle.log(m.parameter("k", -1.0) * x))
    m.measure("y", x, variance=1e-4)
    with pytest.raises(amle.ModelError, match="equation of 'x' is not finite.*k = -1.*guess"):
        amle.fit(m, data, method)
