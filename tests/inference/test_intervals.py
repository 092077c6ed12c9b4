import cases
import exact
import numpy as np
import pandas as pd
import pytest
from amle.models import cstr
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import amle


@pytest.fixture(scope="module")
def line():
    """A straight line with a known variance, for which every kind of interval is the same."""
    m = amle.Model()
    slope, level = m.parameter("slope", 1.0), m.parameter("level", 1.0)
    x = m.state("x", initial=level)
    m.ode(x, slope, intensity=0)
    m.measure("y", x, variance=0.25)
    return amle.fit(m, amle.simulate(m, np.arange(10.0), seed=0), "laplace"), slope, level


def test_nile_profiles_match_the_exact_likelihood(shared):
    times, y = pd.read_csv(shared / "nile.csv").to_numpy(float).T
    table = amle.fit(cases.nile(), shared / "nile.csv").intervals(kind="profile")
    for name, order in (("Q[level]", 1), ("R[volume]", -1)):

        def fall(value, order=order):
            best = minimize_scalar(
                lambda z: -exact.scalar_loglik(0, *(value, np.exp(z))[::order], times, y), bounds=(0, 12)
            )
            return best.fun - 632.5456 - chi2.ppf(0.95, 1) / 2

        centre = table.loc[name, "estimate"]
        ends = brentq(fall, centre / 50, centre), brentq(fall, centre, centre * 50)
        assert list(table.loc[name, ["lower", "upper"]]) == pytest.approx(ends, rel=0.01)


def test_the_profile_of_a_is_asymmetric(reactor_fit, reactor_data):
    row = reactor_fit.intervals(kind="profile", names=["a"]).iloc[0]
    assert row["upper"] - row["estimate"] > 1.3 * (row["estimate"] - row["lower"])
    held = amle.fit(cstr.model(), reactor_data, "laplace", fix={"a": row["upper"]})
    # Half of chi-squared's 3.84, and a few percent more because the intensities were estimated.
    assert 1.92 < reactor_fit.loglik - held.loglik < 2.05


def test_an_open_end_is_said_to_be_open():
    data = {"time": np.arange(6.0), "y": [1.0, 0.02, -0.01, 0.01, -0.02, 0.01]}
    fit = amle.fit(cases.decay(3.0, 0, 4e-4, 1, lower=0), data, "laplace")
    row = fit.intervals(kind="profile").loc["k"]
    assert row["upper"] == np.inf and row["note"] == "open above" and 2 < row["lower"] < row["estimate"]


def test_the_bootstrap_is_seeded_and_agrees_where_wald_is_exact(line):
    fit = line[0]
    table, wald = fit.intervals(0.8, "bootstrap", runs=800, jobs=1), fit.intervals(0.8)
    assert table.attrs["failed"] == 0
    for end in ("lower", "upper"):  # four Monte Carlo errors of a corrected percentile, each 0.12 standard errors
        assert ((table[end] - wald[end]).abs() < 0.5 * wald["stderr"]).all()
    alone = fit.intervals(kind="bootstrap", runs=20, seed=3, jobs=1)
    pd.testing.assert_frame_equal(alone, fit.intervals(kind="bootstrap", runs=20, seed=3, jobs=2))
    assert (alone["lower"] != fit.intervals(kind="bootstrap", runs=20, seed=4, jobs=1)["lower"]).all()


def test_the_bootstrap_counts_failures(line, monkeypatch):
    from amle.inference import bootstrap

    usual = bootstrap._Replicate.__call__
    monkeypatch.setattr(bootstrap._Replicate, "__call__", lambda self, k: usual(self, k) if k % 4 else None)
    with pytest.warns(amle.FitWarning, match="5 of 20 runs failed"):
        assert line[0].intervals(kind="bootstrap", runs=20, jobs=1).loc["slope", "note"] == "5 of 20 runs failed"


@pytest.mark.parametrize("kind", ["wald", "profile"])
def test_a_region_of_a_linear_model_is_the_ellipse(line, kind):
    fit = line[0]
    offsets = fit.region("slope", "level", 0.9, kind)[["slope", "level"]] - pd.Series(fit.estimates)
    distances = (offsets @ np.linalg.inv(fit.covariance) * offsets.to_numpy()).sum(axis=1)
    assert len(distances) > 30 and (offsets.min() < 0).all() and (offsets.max() > 0).all()
    np.testing.assert_allclose(distances, chi2.ppf(0.9, 2), rtol=0.01)


def test_a_derived_value_has_the_delta_methods_error(line):
    fit, slope, level = line
    for expression in (level + 4 * slope, lambda values: values["level"] + 4 * values["slope"]):
        assert fit.derived(expression)["stderr"] == pytest.approx(fit.states([4])["x_sd"].item(), rel=1e-4)
    with pytest.raises(amle.ModelError, match="'slop'.*Did you mean 'slope'"):
        fit.derived(lambda values: values["slop"])


def test_a_zero_intensity_is_tested_on_its_boundary():
    """The level wanders far beyond the noise, so its intensity is not estimated at zero by chance."""
    data = amle.simulate(cases.nile(0.5, 1), np.arange(150.0), {"x0[level]": 0}, seed=0)
    full = amle.fit(cases.nile(), data)
    still = amle.fit(cases.nile(0), data)
    test = amle.likelihood_ratio(full, still)
    assert test["statistic"] == pytest.approx(2 * (full.loglik - still.loglik)) and test["statistic"] > 4
    assert test["p_value"] == pytest.approx(chi2.sf(test["statistic"], 1) / 2, rel=1e-6, abs=0)
    assert test["on_boundary"] == "Q[level]" and test["p_value"] > 0
    inner = amle.likelihood_ratio(full, amle.fit(cases.nile(2 * full.estimates["Q[level]"]), data))
    assert inner["p_value"] == pytest.approx(chi2.sf(inner["statistic"], 1)) and not inner["on_boundary"]
    with pytest.raises(amle.AmleError, match="different data"):
        amle.likelihood_ratio(full, amle.fit(cases.nile(0), data[1:]))


def test_an_intensity_that_stays_at_zero_has_a_p_value_of_one():
    """Values that alternate are the opposite of a wandering level."""
    data = {"time": np.arange(40.0), "volume": (-1.0) ** np.arange(40)}
    full = amle.fit(cases.nile(), data)
    assert full.estimates["Q[level]"] == 0
    assert amle.likelihood_ratio(full, amle.fit(cases.nile(0), data))["p_value"] == pytest.approx(1, abs=1e-3)


def test_a_profile_that_takes_too_long_is_given_up_once_and_for_all(monkeypatch, tmp_path):
    """Km is poorly known, so its default interval is a profile if there is time for one."""
    m = amle.Model()
    S = m.state("S", initial=10)
    m.ode(S, -m.parameter("V", 1.0, lower=0) * S / (m.parameter("Km", 8.0, lower=0) + S), intensity=0)
    m.measure("S", S, variance=0.02)
    data = amle.simulate(m, np.arange(1.0, 14), seed=0)
    assert "profile" in amle.fit(m, data).intervals().loc["Km", "note"].split("; ")
    monkeypatch.setattr("amle.inference.calibrated.PROFILE_EFFORT", 0.01)
    fit = amle.fit(m, data)
    assert "rough: ask for its profile" in fit.intervals().loc["Km", "note"]
    fit.save(tmp_path / "fit.json")
    monkeypatch.undo()
    assert amle.load(tmp_path / "fit.json").intervals().equals(fit.intervals())


@pytest.mark.parametrize("seed", [0, 1])  # in the first, the estimates themselves lie at that limit
def test_a_profile_finds_its_end_though_two_parameters_run_off_together(seed):
    """As V falls, Km and Ki go to zero in a fixed ratio. The reference fits that limit, which has one parameter."""

    def enzyme(in_the_limit):
        m = amle.Model()
        V = m.parameter("V", 3.0, lower=0)
        S0 = m.input("S0")
        S = m.state("S", initial=S0)
        if in_the_limit:
            inhibition = m.parameter("ratio", 1.0, lower=0) * (S0 - S)
        else:
            inhibition = m.parameter("Km", 2.0, lower=0) * (1 + (S0 - S) / m.parameter("Ki", 2.0, lower=0))
        m.ode(S, -V * S / (inhibition + S), intensity=0)
        m.measure("S", S, variance=0.01)
        return m

    data = amle.simulate(enzyme(False), [{"time": np.arange(0, 12, 0.5), "S0": S0} for S0 in (10, 11)], seed=seed)
    fit = amle.fit(enzyme(False), data)
    lower = fit.intervals(kind="profile", names=["V"]).loc["V", "lower"]
    assert 2 * (fit.loglik - amle.fit(enzyme(True), data, fix={"V": lower}).loglik) == pytest.approx(3.84, abs=0.1)
