"""Variances that move, log-normal errors and limits of detection, against published fits and plain sums."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import amle

TIMES = np.linspace(0.5, 10, 20)
LIMIT = 0.1


def decay(*, intensity=0, flat=False, **error):
    """`error` has measure()'s options, or functions of the model and the state that give them."""
    m = amle.Model()
    c = m.state("c", initial=None if flat else m.parameter("c0", 1.0, lower=0))
    m.ode(c, -m.parameter("k", 1.0, lower=0) * c, intensity=intensity)
    m.measure("c", c, **{name: value(m, c) if callable(value) else value for name, value in error.items()})
    return m


def proportional(m, c):
    return m.parameter("rsd", 0.3, lower=0) * c


def recorded(y, limit=-np.inf, **columns):
    cells = [f"<{limit}" if value < limit else value for value in y]
    return amle.Experiment({"time": TIMES, "c": cells, **columns}, start=0)


def maximum(loglik, start):
    found = optimize.minimize(lambda p: -loglik(np.exp(p)), np.log(start), method="Nelder-Mead", tol=1e-10)
    return np.exp(found.x), -found.fun


def parent_and_metabolite(low, rsd):
    m = amle.Model()
    k, km = m.parameter("k", 0.5, lower=0), m.parameter("km", 0.05, lower=0)
    share = m.parameter("f", 0.3, lower=0, upper=1)
    low, rsd = m.parameter("low", low, lower=0), m.parameter("rsd", rsd, lower=0)
    parent, m1 = m.state("parent", initial=m.parameter("P0", 50, lower=0)), m.state("m1", initial=0)
    m.ode(parent, -k * parent, intensity=0)
    m.ode(m1, share * k * parent - km * m1, intensity=0)
    for name, state in (("parent", parent), ("m1", m1)):
        m.measure(name, state, variance=low**2 + (rsd * state) ** 2)
    return m


@pytest.mark.parametrize(("method", "low", "rsd"), [("auto", 1, 0.1), ("auto", 10, 0.001), ("ekf", 0.001, 1)])
def test_a_two_part_error_gives_mkins_answer(shared, method, low, rsd):
    fit = amle.fit(parent_and_metabolite(low, rsd), shared / "lab/focus_d.csv", method)
    published = {"P0": 100.734, "k": 0.100556, "km": 0.00516671, "f": 0.508393, "low": 0.00305, "rsd": 0.0792812}
    assert fit.converged and fit.loglik == pytest.approx(-64.983, abs=1e-3)
    assert all(abs(fit.estimates[name] - value) < 0.01 * fit.stderr[name] for name, value in published.items())


@pytest.mark.parametrize("method", ["auto", "ekf"])
def test_a_log_normal_assay_with_a_limit_gives_survregs_answer(shared, method):
    rows = pd.read_csv(shared / "lab/simazine_iv.csv").sort_values("time")
    data = amle.Experiment({"time": rows.time, "c": rows.conc.astype(object).mask(rows.below == 1, "<0.001")}, start=0)
    fit = amle.fit(decay(noise=amle.LogNormal()), data, method)
    assert fit.loglik == pytest.approx(50.2301, abs=1e-3)
    assert [fit.estimates[name] for name in ("c0", "k", "R[c]")] == pytest.approx([0.117111, 2.69752, 0.184935], 1e-4)
    assert fit.intervals(kind="wald").loc["k", "stderr"] == pytest.approx(0.180, abs=1e-3)


LAWS = {
    "normal": ({}, lambda h, s: stats.norm(h, s)),
    "proportional": ({"sd": proportional}, lambda h, s: stats.norm(h, s * h)),
    "log-normal": ({"noise": amle.LogNormal()}, lambda h, s: stats.lognorm(s, scale=h)),
    "Student": ({"noise": amle.StudentT(4)}, lambda h, s: stats.t(4, h, s)),
    "proportional Student": ({"noise": amle.StudentT(4), "sd": proportional}, lambda h, s: stats.t(4, h, s * h)),
}


@pytest.mark.parametrize("limit", [-np.inf, LIMIT])
@pytest.mark.parametrize("law", LAWS)
def test_without_disturbances_each_law_has_its_own_density(law, limit):
    options, density = LAWS[law]
    y = density(2 * np.exp(-0.4 * TIMES), 0.08).rvs(random_state=0)

    def loglik(p):
        own = density(p[0] * np.exp(-p[1] * TIMES), p[2])
        return np.where(y < limit, own.logcdf(limit), own.logpdf(y)).sum()

    best, height = maximum(loglik, [2, 0.4, 0.08])
    fit = amle.fit(decay(**options), recorded(y, limit))
    assert fit.loglik == pytest.approx(height, abs=2e-3)
    assert [fit.estimates["c0"], fit.estimates["k"]] == pytest.approx(best[:2], rel=1e-3)


def test_an_upper_limit_counts_as_a_chance():
    y = stats.norm(2 * np.exp(-0.4 * TIMES), 0.08).rvs(random_state=1)
    data = amle.Experiment({"time": TIMES, "c": [">1.2" if x > 1.2 else x for x in y]}, start=0)

    def loglik(p):
        own = stats.norm(p[0] * np.exp(-p[1] * TIMES), p[2])
        return np.where(y > 1.2, own.logsf(1.2), own.logpdf(y)).sum()

    assert amle.fit(decay(), data).loglik == pytest.approx(maximum(loglik, [2, 0.4, 0.08])[1], abs=1e-3)


@pytest.mark.parametrize("method", ["laplace", "ekf"])
def test_a_variance_may_follow_a_state_that_is_not_measured(method):
    m = amle.Model()
    k = m.parameter("k", 1.0, lower=0)
    c, heat = m.state("c", initial=2), m.state("heat", initial=1)
    m.ode(c, -k * c, intensity=0)
    m.ode(heat, 3 * k, intensity=0)
    m.measure("c", c, sd=m.parameter("s", 0.1, lower=0) * heat)
    y = stats.norm(2 * np.exp(-0.4 * TIMES), 0.05 * (1 + 1.2 * TIMES)).rvs(random_state=0)
    best, height = maximum(
        lambda p: stats.norm.logpdf(y, 2 * np.exp(-p[0] * TIMES), p[1] * (1 + 3 * p[0] * TIMES)).sum(), [0.4, 0.05]
    )
    fit = amle.fit(m, recorded(y), method)
    assert fit.loglik == pytest.approx(height, abs=1e-3) and list(fit.estimates.values()) == pytest.approx(best, 1e-3)


@pytest.mark.parametrize("method", ["amle", "laplace", "ekf"])
def test_each_replicate_has_its_own_sd(method):
    times = TIMES.repeat(2)
    sd = np.tile([0.01, 0.2], len(TIMES))
    y = 2 * np.exp(-0.4 * times) + sd * np.random.default_rng(0).normal(size=len(sd))
    best = optimize.curve_fit(lambda t, c0, k: c0 * np.exp(-k * t), times, y, [2, 0.4], sd)[0]
    data = amle.Experiment({"time": times, "c": y, "sd": sd}, start=0)
    fit = amle.fit(decay(sd=lambda m, c: m.input("sd")), data, method)
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-4)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, best[0] * np.exp(-best[1] * times), sd).sum(), abs=1e-3)


def on_a_grid(y, density, Q, limit):
    """The likelihood of dx = (1 - x) / 2 dt + dW from x = 1, by a filter that carries the whole law of x."""
    x = np.linspace(-1, 3, 801)
    pull = np.exp(-0.25)
    sd = np.sqrt(Q * (1 - pull**2))
    moves = stats.norm.pdf(x[:, None], 1 + pull * (x - 1), sd) * 0.005
    law, total = stats.norm.pdf(x, 1, sd) * 0.005, 0.0
    for value in y:
        with np.errstate(all="ignore"):
            law = law * np.nan_to_num(density(x).cdf(limit) if value < limit else density(x).pdf(value))
        total += np.log(law.sum())
        law = moves @ law / law.sum()
    return total


@pytest.mark.parametrize("method", ["laplace", "ekf"])
@pytest.mark.parametrize("law", ["normal", "proportional", "log-normal"])
def test_with_a_disturbance_the_likelihood_is_that_of_a_grid_filter(law, method):
    options, density = LAWS[law]
    m = amle.Model()
    c = m.state("c", initial=1)
    m.ode(c, (1 - c) / 2)
    m.measure("c", c, noise=options.get("noise"), sd=0.15 * c if "sd" in options else 0.15)
    y = amle.simulate(m, np.append(0, TIMES), {"Q[c]": 0.05}, seed=0)["c"][1:].to_numpy()
    limit = round(np.quantile(y, 0.3), 2)
    fit = amle.fit(m, recorded(y, limit), method)
    best, height = maximum(lambda p: on_a_grid(y, lambda x: density(x, 0.15), p[0], limit), [0.05])
    assert fit.loglik == pytest.approx(height, abs=0.02) and fit.estimates["Q[c]"] == pytest.approx(best[0], rel=0.03)


@pytest.mark.parametrize("law", LAWS)
def test_residuals_are_standard_normal_and_bands_cover(law):
    options = LAWS[law][0]
    m = amle.Model()
    c = m.state("c", initial=1)
    m.ode(c, m.parameter("k", 1.0, lower=0) * (1 + 0.6 * amle.sin(m.time / 3) - c), intensity=0.01)
    m.measure("c", c, noise=options.get("noise"), sd=0.2 * c if "sd" in options else 0.2)
    times = np.arange(600) / 2
    whole = amle.simulate(m, times, seed=0)
    data = amle.simulate(m, {"time": times, "c": ["<0.6"] * len(times)}, seed=0)
    assert (data["c"].astype(str) == "<0.6").tolist() == (whole["c"] < 0.6).tolist()
    fit = amle.fit(m, data)
    z = fit.residuals()["c"].dropna()
    assert len(z) > 590 and stats.kstest(z, "norm").pvalue > 0.01 and abs(z.std() - 1) < 0.1
    band = fit.predict(data, steps=1, level=0.8)
    assert 0.75 < np.mean((whole["c"].to_numpy() > band["c_lower"]) & (whole["c"].to_numpy() < band["c_upper"])) < 0.86


def test_a_log_normal_error_has_the_intervals_of_a_regression_on_logarithms():
    y = stats.lognorm(0.2, scale=2 * np.exp(-0.4 * TIMES)).rvs(random_state=0)
    line = stats.linregress(TIMES, np.log(y))
    for flat in (False, True):
        row = amle.fit(decay(noise=amle.LogNormal(), flat=flat), recorded(y)).intervals().loc["k"]
        assert row.estimate == pytest.approx(-line.slope, abs=0.02 * line.stderr)
        assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, 18) * line.stderr, rel=0.03)


def test_a_spread_that_grows_is_diagnosed_with_the_line_that_models_it():
    times = np.linspace(0, 10, 80)
    data = amle.simulate(decay(sd=proportional), times, {"k": 0.4, "rsd": 0.1}, seed=0)
    wrong, right = (amle.fit(m, data).residual_tests().set_index("test") for m in (decay(), decay(sd=proportional)))
    assert "m.measure('c', c, variance=low**2 + (rsd * c)**2)" in wrong.loc["growth", "verdict"]
    assert right["passed"].all()


def column_of_sds(m, c):
    return m.input("sd")


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"noise": amle.LogNormal()}, {"c": 0.0}, "row 4: c = 0 is not positive"),
        ({"sd": column_of_sds}, {"sd": np.nan}, "row 4: c = 1 has no 'sd'"),
        ({"sd": column_of_sds}, {"sd": -0.1}, "row 4: c = 1 has a negative sd"),
        ({"variance": column_of_sds}, {"sd": -0.1}, "row 4: c = 1 has a negative sd or variance"),
        ({}, {"c": "<LOQ"}, "row 4.*limit of 'c' is not known"),
        ({"variance": lambda m, c: c - 0.5}, {"c": 0.1}, "row 4: the variance of 'c' is negative"),
    ],
)
def test_a_bad_row_is_named(options, changes, message):
    data = pd.DataFrame({"time": TIMES, "c": 1.0, "sd": 0.1}).astype({"c": object})
    data.loc[3, list(changes)] = list(changes.values())
    with pytest.raises(amle.AmleError, match=message):
        amle.fit(decay(**options), data)


def test_a_purely_proportional_error_cannot_miss_a_known_zero():
    m = amle.Model()
    c = m.state("c", initial=0)
    m.ode(c, m.parameter("k", 1.0), intensity=0)
    m.measure("c", c, sd=proportional(m, c))
    with pytest.raises(amle.ModelError, match="row 1: the variance of 'c' is zero"):
        amle.fit(m, {"time": [0, 1, 2, 3], "c": [0.01, 1.1, 1.9, 3.2]})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sd": 1, "variance": 1}, "not both"), ({"sd": -1}, "cannot be negative"), ({"sd": amle.Unknown()}, "parameter")],
)
def test_a_bad_declaration_is_refused(options, message):
    with pytest.raises(amle.ModelError, match=message):
        decay(**options)
