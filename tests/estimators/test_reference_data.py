"""Published answers, and those of independent fits."""

import cases
import numpy as np
import pandas as pd
import pytest
from amle.models import cstr

import amle


def distances(fit, row):
    estimates, errors, _ = cases.CSTR_ANSWERS[row]
    return np.abs([fit.estimates[name] for name in cases.CSTR] - np.array(estimates)) / errors


@pytest.mark.parametrize(
    ("method", "row", "within", "errors", "intensities"),
    [
        ("amle", "amle", 0.1, 0.05, 0.03),
        ("auto", "amle", 0.1, 0.05, 0.03),
        ("laplace", "laplace", 0.05, 0.03, 0.03),
        ("ekf", "ekf", 0.15, 0.05, 0.05),
        ("extended-em", "ekf", 0.5, 0.05, 0.15),
    ],
)
def test_cstr(shared, method, row, within, errors, intensities):
    fit = amle.fit(cstr.model(), shared / "cstr.csv", method)
    assert fit.converged and not fit.warnings
    assert distances(fit, row).max() < within
    assert [fit.stderr[name] for name in cases.CSTR] == pytest.approx(cases.CSTR_ANSWERS[row][1], rel=errors)
    assert np.diag(fit.Q) == pytest.approx(cases.CSTR_ANSWERS[row][2], rel=intensities)
    assert method != "laplace" or fit.loglik == pytest.approx(-226.162, abs=0.05)


def test_cstr_from_the_papers_random_starts(shared):
    rng, data, reached = np.random.default_rng(0), pd.read_csv(shared / "cstr.csv"), 0
    for _ in range(20):
        guess = {name: next(x for x in rng.normal(0.5, 0.15, 9) if x > 0) * cstr.TRUTH[name] for name in cases.CSTR}
        fit = amle.fit(cstr.model(), data, "amle", guess=guess)
        reached += fit.converged and distances(fit, "amle").max() < 0.1
    assert reached >= 19


def test_the_papers_recipe_raises_the_temperature_intensity_by_a_third(shared):
    fit = amle.fit(cstr.model(), shared / "cstr.csv", "amle", knots=200, trace="per-state")
    assert fit.estimates["Q[T]"] / 3.954 == pytest.approx(4 / 3, abs=0.05)
    assert distances(fit, "amle").max() < 1


@pytest.mark.parametrize("options", [{}, {"trace": "per-state"}], ids=["chain", "banded"])
@pytest.mark.parametrize("guess", [1, 1e8])
def test_nile_by_amle(shared, guess, options):
    fit = amle.fit(cases.nile(amle.Unknown(guess), 15098.5), shared / "nile.csv", "amle", **options)
    assert fit.estimates["Q[level]"] == pytest.approx(1469.19, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "ekf", "extended-em"])
@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_nile(shared, method, dt, factor):
    model = cases.nile(amle.Unknown(1469 * factor), amle.Unknown(15099 / factor), dt=dt)
    fit = amle.fit(model, shared / "nile.csv", method)
    assert [fit.estimates["Q[level]"], fit.estimates["R[volume]"]] == pytest.approx([1469.1, 15099], rel=5e-3)
    assert fit.loglik == pytest.approx(-632.5456, abs=1e-3)
    assert fit.aic == pytest.approx(2 * 632.5456 + 6, abs=2e-3)


def test_nile_with_its_start_as_a_parameter(shared):
    fit = amle.fit(cases.nile(), shared / "nile.csv", "extended-em", initial="parameter")
    assert fit.estimates["Q[level]"] == pytest.approx(1280, rel=5e-3)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_refinery(shared, factor):
    fit = amle.fit(cases.refinery(0.003, factor), shared / "refinery.csv", "amle")
    assert list(fit.estimates.values())[:3] == pytest.approx([0.023291, -0.20943, 1.798e-4], rel=0.01)
    assert list(fit.intervals(kind="wald")["stderr"][["b", "a"]]) == pytest.approx([0.00113, 0.0073], rel=0.01)
    fit = amle.fit(cases.refinery(None, factor), shared / "refinery.csv")
    assert list(fit.estimates.values())[:4] == pytest.approx([0.022143, -0.19923, 1.9627e-3, 0], rel=1e-3)
    assert fit.loglik == pytest.approx(329.80, abs=0.01)
    assert "at zero" in fit.intervals().loc["R[Tray47]", "note"] and np.isnan(fit.stderr["R[Tray47]"])
    assert fit.intervals().loc["R[Tray47]", "lower"] == 0 < fit.intervals().loc["R[Tray47]", "upper"] < 1e-4


@pytest.mark.parametrize(
    ("name", "squares", "parameters"),
    [
        ("pinene", 19.8721, np.array([5.9258, 2.9634, 2.0473, 27.447, 3.9979]) * 1e-5),
        ("gasoil", 5.2366e-3, [11.847, 8.3445, 1.0014]),
    ],
)
def test_least_squares(shared, name, squares, parameters):
    path = shared / f"{name}.csv"
    fit, data = amle.fit(getattr(cases, name)(), amle.read(path, start=0)), pd.read_csv(path, index_col=0)
    assert ((fit.states(data.index)[data.columns] - data) ** 2).sum().sum() == pytest.approx(squares, rel=1e-3)
    assert list(fit.estimates.values()) == pytest.approx(parameters, rel=5e-3)


@pytest.mark.parametrize("factors", [(2, 0.5, 2, 0.5), (0.5, 2, 0.5, 2), (2, 2, 2, 2), (0.5, 0.5, 0.5, 0.5)])
def test_armadillo(shared, factors):
    fit = amle.fit(cases.armadillo(factors), shared / "armadillo.csv")
    assert fit.loglik == pytest.approx(331.0576, abs=0.02)
    for name, (value, error) in cases.ARMADILLO.items():
        assert abs(fit.estimates[name] - value) < 0.1 * error
    assert np.sqrt([fit.estimates["Q[Tw]"], fit.estimates["R[T_int]"]]) == pytest.approx([0.52134, 0.034325], 5e-3)


def test_tanks_from_either_file(shared):
    fit = amle.fit(cases.tanks(), shared / "tanks_est.csv")
    assert fit.converged and fit.loglik >= 1632
    original = amle.read(shared / "as-saved/dataBenchmark.csv", columns={"u": "uEst", "y": "yEst"}, dt=4)
    assert amle.fit(cases.tanks(), original).estimates == pytest.approx(fit.estimates)


@pytest.mark.parametrize("variance", [1.0, None])
def test_tclab_has_three_identifiable_combinations(shared, variance):
    fit = amle.fit(cases.tclab(variance), shared / "tclab_sine.csv")
    assert "only three combinations" in fit.warnings[0] and "Ub, CpH and CpS" in fit.warnings[0]
    assert fit.intervals().loc[["Ub", "CpH", "CpS"], ["stderr", "lower", "upper"]].isna().all(axis=None)
    assert fit.intervals(kind="profile", names=["CpS"])["upper"].item() == np.inf
    assert fit.estimability()["estimable"].tolist() == [True, True, True, False]
    fit = amle.fit(cases.tclab(variance), shared / "tclab_sine.csv", fix={"Ub": 0.0094407})
    assert [fit.estimates[x] for x in ("Ua", "CpH", "CpS")] == pytest.approx([0.041672, 6.1459, 0.15769], rel=1e-3)
    assert fit.estimability()["estimable"].all()
