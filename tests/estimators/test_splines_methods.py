"""What is particular to amle, laplace and auto."""

import cases
import exact
import numpy as np
import pytest
from amle.models import cstr
from scipy.optimize import minimize

import amle


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}])
def test_auto_leaves_amle_where_it_is_biased(bounds):
    times = np.arange(300) * 0.5
    data = amle.simulate(cases.decay(), times, {"k": 0.8, "Q[x]": 1.0, "x0[x]": 0.5}, seed=0)
    with pytest.warns(amle.FitWarning, match="amle method is biased"):
        amle.fit(cases.decay(**bounds), data, "amle")
    fit, y = amle.fit(cases.decay(**bounds), data), data["y"].to_numpy()
    best = minimize(lambda p: -exact.scalar_loglik(*np.exp(p), 0.04, times, y), [0, 0], method="Nelder-Mead")
    assert abs(fit.estimates["k"] - np.exp(best.x[0])) < 0.05 * fit.stderr["k"]
    assert fit.method == "laplace" and "self-check" in fit.summary()


def test_amle_refuses_what_it_cannot_do():
    data = {"time": [0, 1, 2], "y": [1, 2, 3]}
    with pytest.raises(amle.ModelError, match="variance of y is unknown.*laplace"):
        amle.fit(cases.decay(variance=None), data, "amle")
    with pytest.raises(amle.ModelError, match="over the limit"):
        amle.fit(cases.decay(), data, "amle", knots=10**9)


def test_least_squares_cut_short_has_not_converged(shared):
    assert not amle.fit(cases.gasoil(), shared / "gasoil.csv", "amle", max_iterations=1).converged


def test_amle_with_more_outputs_than_intensities():
    m = cases.nile(None, 4.0)
    m.measure("second", m._parts.states[0].symbol, variance=1.0)
    data = amle.simulate(m, np.arange(400.0), {"Q[level]": 0.5, "x0[level]": 0}, seed=0)
    fit = amle.fit(m, data, "amle")
    assert fit.converged and abs(fit.estimates["Q[level]"] - 0.5) < 3 * fit.stderr["Q[level]"] < 1.5


def test_a_tied_variance_is_the_same_fit_in_other_terms(shared):
    m = amle.Model()
    sd, ratio = m.parameter("sd", 60.0, lower=0), m.parameter("ratio", 0.2, lower=0)
    m.measure("volume", m.disturbance("level", intensity=ratio * sd**2), variance=sd**2)
    fit = amle.fit(m, shared / "nile.csv")
    assert fit.derived(sd**2)["estimate"] == pytest.approx(15099, rel=5e-3)
    assert fit.derived(ratio * sd**2)["stderr"] == pytest.approx(1280, rel=0.02)


@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_a_state_bound_holds_the_path(method):
    m = amle.Model()
    x = m.state("x", lower=0)
    m.ode(x, -m.parameter("k", 0.5, fixed=True) * x**2, intensity=0.05)
    m.measure("y", x, variance=0.01)
    times = np.arange(30.0)
    fit = amle.fit(m, {"time": times, "y": 0.5 + np.cos(times / 3)}, method, solver="gauss-newton")
    assert fit.converged and fit.states()["x"].min() == pytest.approx(0, abs=1e-4)
    assert "x is held by its bounds" in " ".join(fit.warnings)


def test_starts_find_the_distinct_optima():
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, amle.cos(m.parameter("w", 0.6, lower=-3, upper=3) * m.time), intensity=0)
    m.measure("y", x, variance=0.01)
    data = amle.simulate(m, np.linspace(0, 12, 80), {"w": 2.0}, seed=0)
    fit = amle.fit(m, data, starts=[{"w": w} for w in np.linspace(2.5, -2.5, 12)], solver="gauss-newton")
    assert abs(abs(fit.estimates["w"]) - 2) < 3 * fit.stderr["w"]
    assert "Another optimum fits almost as well" in " ".join(fit.warnings)
    assert len(fit.optima) > 1 and fit.optima["starts"].sum() == 12 and "Of 12 starts" in fit.summary()


@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_student_noise_sets_spikes_aside(method, reactor_data, reactor_fit):
    rng, spiked = np.random.default_rng(0), reactor_data.copy()
    rows = rng.choice(spiked["T"].dropna().index, 20, replace=False)
    spiked.loc[rows, "T"] += 0.8 * rng.uniform(10, 20, 20) * rng.choice([-1, 1], 20)
    parts = cstr.model()._parts
    model = amle.symbolic.model.model_of(parts.__class__(**{**vars(parts), "outputs": parts.outputs[:1]}))
    model.measure("T", parts.states[1].symbol, variance=0.64, noise=amle.StudentT())
    fit = amle.fit(model, spiked, method, solver="gauss-newton")
    assert len(set(fit.outliers().index) & set(spiked.loc[rows, "time"])) >= 18 and len(fit.outliers()) <= 24
    for name in cases.CSTR:
        assert abs(fit.estimates[name] - reactor_fit.estimates[name]) < 2 * reactor_fit.stderr[name]
    assert "T has very heavy tails" in " ".join(fit.warnings)
    with pytest.raises(amle.ModelError, match="cannot honour Student-t"):
        amle.fit(model, spiked, "ekf")


@pytest.mark.parametrize("method", ["laplace", "ekf"])
def test_a_run_in_which_the_reactor_ignites(method):
    design = cstr.design().assign(Tcin=lambda table: table["Tcin"].replace(340, 346))
    data = amle.simulate(cstr.study(), design, seed=0)
    fit = amle.fit(cstr.model(), data, method)
    assert data["T"].max() > 390 and fit.converged
    assert all(abs(fit.estimates[name] - cstr.TRUTH[name]) < 3.5 * fit.stderr[name] for name in cases.CSTR)


def test_a_first_row_that_repeats_the_initial_state_is_no_measurement():
    times = np.linspace(0, 10, 21)
    data = {"time": times, "y": np.exp(-0.3 * times).round(3)}
    fit = amle.fit(cases.decay(variance=None, initial=1), data)
    assert fit.converged and fit.n_observations == 20 and abs(fit.estimates["k"] - 0.3) < 3 * fit.stderr["k"] < 0.01


@pytest.mark.parametrize("intensity", [0, None])
def test_data_without_noise_are_fitted_exactly(intensity):
    times = np.linspace(0, 10, 21)
    fit = amle.fit(cases.decay(0.5, intensity, None), {"time": times, "y": np.exp(-0.3 * times)})
    assert fit.converged and fit.estimates["k"] == pytest.approx(0.3, rel=1e-6) and np.isnan(fit.stderr["k"])
    assert "fits the data exactly" in fit.warnings[0]


def test_student_noise_leaves_the_intensity_unbiased():
    """Weights that take the path as known give a third of this intensity, eight standard errors low."""
    m = amle.Model()
    x = m.state("x", guess=0)
    m.ode(x, -m.parameter("k", 1.0, lower=0) * x, intensity=amle.Unknown(2.0))
    m.measure("y", x, variance=amle.Unknown(0.5), noise=amle.StudentT(amle.Unknown(3)))
    fit = amle.fit(m, amle.simulate(m, np.arange(1500) * 0.3, seed=0))
    for name, truth in {"k": 1, "Q[x]": 2, "R[y]": 0.5, "nu[y]": 3}.items():
        assert abs(fit.estimates[name] - truth) < 3 * fit.stderr[name]
