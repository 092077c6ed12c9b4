"""Tables of steady states."""

import implicit_cases as cases
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import fsolve, least_squares

import amle


@pytest.fixture(scope="module")
def data():
    return amle.simulate(cases.stirred_tank(), cases.operating_points(20), cases.RATES, seed=0)


def solved(rates, tau, T):
    return fsolve(lambda c: cases.balances(*np.abs(c), tau, T, *rates, exp=np.exp), [0.5] * 3, xtol=1e-12)


@pytest.fixture(scope="module")
def by_scipy(data):
    def errors(rates):
        return (
            np.ravel([np.abs(solved(rates, row.tau, row.T)[:2]) - (row.A, row.B) for row in data.itertuples()]) / 0.02
        )

    return least_squares(errors, list(cases.RATES.values()), jac="3-point", xtol=1e-12, ftol=1e-12)


@pytest.mark.parametrize("method", ["auto", "amle", "laplace", "ekf"])
def test_a_stirred_tank_matches_least_squares(data, by_scipy, method):
    fit = amle.fit(cases.stirred_tank(), data, method)
    errors = np.sqrt(np.linalg.inv(by_scipy.jac.T @ by_scipy.jac).diagonal())
    assert fit.converged and not fit.warnings
    assert np.abs((list(fit.estimates.values()) - by_scipy.x) / errors).max() < 1e-3
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=0.03)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(by_scipy.fun * 0.02, scale=0.02).sum(), abs=1e-6)


def test_its_results_are_by_row(data, by_scipy, tmp_path):
    data.assign(remark="steady", time=5).to_csv(tmp_path / "tank.csv", index=False)
    fit = amle.fit(cases.stirred_tank(), tmp_path / "tank.csv")
    assert list(data) == ["tau", "T", "A", "B"] and not fit.warnings
    assert list(fit.states()) == ["A", "A_sd", "B", "B_sd", "C", "C_sd"] and fit.states().index.name == "row"
    assert fit.residuals().abs().to_numpy().ravel() == pytest.approx(np.abs(by_scipy.fun), abs=2e-3)
    assert fit.residual_tests()["passed"].all() and fit.estimability()["estimable"].all()

    band = fit.predict({"tau": [2.0], "T": [350.0]})
    rates = np.array(list(fit.estimates.values()))
    slopes = [(solved(rates + step, 2, 350) - solved(rates - step, 2, 350))[2] / 2e-5 for step in 1e-5 * np.eye(4)]
    assert band["C"].tolist() == pytest.approx([solved(rates, 2, 350)[2]])
    assert band["C_sd"].tolist() == pytest.approx([np.sqrt(slopes @ fit.covariance.to_numpy() @ slopes)], rel=5e-3)

    assert [panel.get_xlabel() for panel in fit.plot().axes[-2:]] == ["tau [min]", "T [K]"]
    assert fit.plot("parity").axes[0].get_xlabel() == "measured A [mol/L]"
    with pytest.raises(amle.ModelError, match="has no states"):
        fit.disturbances()
    for suffix in ("json", "html", "xlsx"):
        fit.save(tmp_path / f"fit.{suffix}")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Parity" in page and "Disturbances" not in page and "(none)" not in page
    loaded = amle.load(tmp_path / "fit.json")
    assert str(loaded.model) == str(cases.stirred_tank())
    pd.testing.assert_frame_equal(loaded.intervals(kind="profile"), fit.intervals(kind="profile"), rtol=1e-3)
    pd.testing.assert_frame_equal(loaded.states(), fit.states())


def line(uses_time):
    m = amle.Model()
    x = m.time if uses_time else m.input("x")
    m.measure("y", m.parameter("intercept", 0) + m.parameter("slope", 1) * x)
    return m


@pytest.mark.parametrize("uses_time", [False, True])
def test_an_explicit_line_has_students_intervals(uses_time):
    x = np.array([3.0, 1, 1, 7, 4, 9, 2, 6])
    y = 2 + 0.5 * x + np.random.default_rng(0).normal(0, 0.3, 8)
    fit = amle.fit(line(uses_time), {"time" if uses_time else "x": x, "y": y})
    expected = stats.linregress(x, y)
    ends = expected.slope + np.array([-1, 1]) * stats.t.ppf(0.975, 6) * expected.stderr
    assert fit.intervals().loc["slope", ["lower", "upper"]].tolist() == pytest.approx(ends, rel=2e-3)
    assert fit.plot().axes[0].get_xlabel() == ("time" if uses_time else "x")


def test_a_faulty_row_is_named():
    with pytest.raises(amle.DataError, match="row 2: input 'x' is empty"):
        amle.fit(line(False), {"x": [1, np.nan, 3], "y": [1, 2, 3]})
    m = amle.Model()
    z = m.algebraic("z", lower=0)
    m.equation(z**2 - m.parameter("k", 1) * m.input("x"))
    m.measure("y", z)
    with pytest.raises(amle.ModelError, match="no root .* row 3, where x = -3"):
        amle.fit(m, {"x": [1, 2, -3], "y": [1, 2, 3]})
