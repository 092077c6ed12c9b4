"""Variation between experiments, against published fits and the exact likelihood of a linear model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import amle

TIMES = np.linspace(0, 6, 10)
PLAN = {"time": TIMES}
TRUTH = {"k": 0.4, "Omega[eta]": 0.25**2, "R[c]": 0.02**2}


def codes(fit):
    return {found.code for found in fit.findings}


def by_group(path, column):
    groups = pd.read_csv(path).groupby(column)
    return [amle.Experiment(rows.drop(columns=column), name=str(name), start=0) for name, rows in groups]


@pytest.mark.parametrize("method", ["auto", "ekf"])
def test_orange_trees_give_lme4s_answer(shared, method):
    m = amle.Model()
    top, middle, width = (m.parameter(name, x, lower=0) for name, x in {"Asym": 100, "xmid": 500, "scal": 200}.items())
    g = m.state("g", initial=1 / (1 + amle.exp(middle / width)))
    m.ode(g, g * (1 - g) / width, intensity=0)
    m.measure("circumference", (top + m.random_effect("b")) * g)
    fit = amle.fit(m, by_group(shared / "lab/orange.csv", "tree"), method)
    assert fit.loglik == pytest.approx(-131.5719, abs=1e-3) and not fit.warnings
    assert list(fit.estimates.values()) == pytest.approx([192.053, 727.906, 348.073, 7.84301**2, 31.6463**2], rel=1e-3)
    assert list(fit.intervals(kind="wald")["stderr"][:3]) == pytest.approx([15.7, 35.2, 27.1], rel=0.01)


def test_theophylline_is_close_to_the_quadrature_answer(shared):
    m = amle.Model()
    ke = amle.exp(m.parameter("lke", -2))
    ka = amle.exp(m.parameter("lka", 0) + m.random_effect("a"))
    clearance = amle.exp(m.parameter("lCl", -3) + m.random_effect("c"))
    gut, C = m.state("gut", initial=m.input("dose")), m.state("C", initial=0)
    m.ode(gut, -ka * gut, intensity=0)
    m.ode(C, ka * ke * gut / clearance - ke * C, intensity=0)
    m.measure("conc", C)
    subjects = by_group(shared / "lab/theoph.csv", "subject")
    fit = amle.fit(m, subjects)
    found = np.array(list(fit.estimates.values()))
    assert np.abs((found[:3] - [-2.45905, 0.48086, -3.22674]) / [0.051, 0.198, 0.059]).max() < 0.2
    assert np.sqrt(found[3:]) == pytest.approx([0.70822, 0.6592, 0.1675], rel=0.01)
    assert "filter_biased" in codes(amle.fit(m, subjects, "ekf"))


def charged(dt=None):
    """The charge differs between batches, and the model is linear in that."""
    m = amle.Model()
    c = m.state("c", initial=m.parameter("c0", 1.0) + m.random_effect("eta"))
    m.ode(c, -m.parameter("k", 0.2, lower=0) * c, intensity=0)
    m.measure("c", c)
    return m if dt is None else m.discretize(dt)


@pytest.mark.parametrize(("method", "dt"), [("laplace", None), ("ekf", None), ("laplace", TIMES[1])])
def test_an_effect_in_an_initial_value_has_the_exact_likelihood(method, dt, tmp_path):
    batches = amle.simulate(charged(dt), [PLAN] * 6, TRUTH, seed=0, states=True)
    assert [x["c_true"][0] - 1 for x in batches] == pytest.approx([x["eta_true"][0] for x in batches])
    fit = amle.fit(charged(dt), [x[["time", "c"]] for x in batches], method)
    c0, k, R, Omega = fit.estimates.values()
    shape = np.exp(-k * TIMES)
    covariance = Omega * np.outer(shape, shape) + R * np.eye(len(TIMES))
    misses = np.array([x["c"] for x in batches]) - c0 * shape
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(misses, cov=covariance).sum(), abs=2e-3)
    gain = Omega * np.linalg.solve(covariance, shape)
    fit.save(tmp_path / "fit.json")
    for each in (fit, amle.load(tmp_path / "fit.json")):
        assert list(each.effects()) == ["eta", "eta_sd"]
        assert each.effects()["eta"].to_numpy() == pytest.approx(misses @ gain, abs=1e-4)
        starts = each.states().xs(0.0, level="time")["c"].to_numpy()
        assert starts == pytest.approx(c0 + misses @ gain, abs=1e-4) and len(each.states()) == 60
        assert each.states([0.0])["c"].to_numpy() == pytest.approx(starts, abs=1e-4)
    learned = fit.filter(batches[0][["time", "c"]])
    assert learned["eta"].iloc[-1] == pytest.approx(misses[0] @ gain, abs=1e-4) and len(learned) == len(TIMES)
    assert np.all(fit.predict(PLAN)["c_sd"].to_numpy() ** 2 > covariance.diagonal())


def catalysed(effect=True, **options):
    m = amle.Model()
    k = m.parameter("k", 0.2, lower=0, **options)
    c = m.state("c", initial=1)
    m.ode(c, -k * (amle.exp(m.random_effect("eta")) if effect else 1) * c, intensity=0)
    m.measure("c", m.parameter("gain", 1) * c)
    return m


def test_pooled_batches_that_disagree_name_the_parameter_that_varies():
    batches = amle.simulate(catalysed(), [PLAN] * 5, TRUTH, seed=0)
    pooled, mixed = amle.fit(catalysed(effect=False), batches), amle.fit(catalysed(), batches)
    assert [found.names for found in pooled.findings if found.code == "experiments_disagree"] == [("k",)]
    assert "help most on k" in " ".join(pooled.residual_tests()["verdict"]) and not mixed.warnings
    assert amle.likelihood_ratio(pooled, mixed)["p_value"] < 1e-6 and mixed.stderr["k"] > 2 * pooled.stderr["k"]


def test_an_omega_at_zero_is_an_ordinary_answer():
    alike = [amle.simulate(catalysed(), PLAN, TRUTH | {"Omega[eta]": 0}, seed=0)] * 4
    pooled, mixed = amle.fit(catalysed(effect=False), alike), amle.fit(catalysed(), alike)
    assert mixed.converged and mixed.estimates["Omega[eta]"] == 0 and not mixed.warnings and not pooled.warnings
    assert mixed.intervals().loc["Omega[eta]", "upper"] > 0 and not mixed.effects()["eta"].any()
    assert amle.likelihood_ratio(pooled, mixed)["on_boundary"] == "Omega[eta]"


def test_the_bootstrap_draws_new_effects():
    fit = amle.fit(charged(), amle.simulate(charged(), [PLAN] * 4, TRUTH, seed=0))
    width = np.diff(fit.intervals(kind="bootstrap", runs=40, jobs=1).loc["c0", ["lower", "upper"]])[0]
    assert width == pytest.approx(2 * 1.96 * np.sqrt(fit.estimates["Omega[eta]"] / 4), rel=0.4)


def test_the_report_divides_the_variation(tmp_path):
    from amle.inference.effects import variation

    fit = amle.fit(charged(), amle.simulate(charged(), [PLAN] * 7, TRUTH, seed=0))
    _, k, R, Omega = fit.estimates.values()
    between = Omega * np.exp(-2 * k * TIMES).mean()
    assert list(variation(fit._solution).loc["c"]) == pytest.approx(np.array([between, 0, R]) / (between + R), abs=1e-4)
    fit.save(tmp_path / "fit.html")
    assert "Variation between experiments" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert sum(panel.get_visible() for panel in fit.plot("experiments").axes) == 7


def test_a_model_without_states_may_have_an_effect():
    m = amle.Model()
    m.measure("y", m.parameter("slope", 1.0) * m.input("u") + m.random_effect("day"))
    u = np.arange(5.0)
    days = amle.simulate(m, [{"u": u}] * 6, {"Omega[day]": 1, "R[y]": 0.01}, seed=0)
    fit = amle.fit(m, days)
    slope, R, Omega = fit.estimates.values()
    exact = stats.multivariate_normal.logpdf([day["y"] for day in days], slope * u, Omega + R * np.eye(5)).sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-3) and len(fit.effects()) == 6


def test_an_effect_that_the_data_cannot_show_is_refused():
    batches = amle.simulate(catalysed(), [PLAN] * 3, TRUTH, seed=0)
    with pytest.raises(amle.ModelError, match="one experiment cannot show it"):
        amle.fit(catalysed(), batches[0])
    assert amle.fit(catalysed(), batches[0], fix={"Omega[eta]": 0.05}).converged
    with pytest.raises(amle.ModelError, match="'eta' cannot be told from k,"):
        amle.fit(catalysed(per_experiment=True), batches)
    m = amle.Model()
    c, eta = m.state("c"), m.random_effect("eta")
    m.ode(c, -m.parameter("k", 0.2) * c, intensity=0)
    with pytest.raises(amle.ModelError, match="'eta' cannot be in the lag"):
        m.delay(m.input("u"), amle.exp(eta))
    m.measure("c", amle.exp(eta) * c)
    with pytest.raises(amle.ModelError, match=r"'eta' cannot be told from x0\[c\]"):
        amle.fit(m, [batch.assign(u=0) for batch in batches])
