"""Varying variances, log-normal errors and limits, against a filter that integrates on a fine grid."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from exact import maximum
from scipy import stats

import amle
from amle.estimators.particles import tails
from amle.symbolic.laws import GAUSSIAN

GRID = np.linspace(0.5, 5.5, 201)
ROWS = 120
STEP_SD = 0.25


class Case:
    """An output, with its `law` in SciPy's terms as a function of (true output, size of the error, row's sd)."""

    def __init__(self, declare, law, truth, limit=None):
        self.declare = declare
        self.law = law
        self.truth = {"gain": 1.0, **truth}
        self.limit = limit

    def model(self):
        m = amle.Model(dt=1)
        x = m.state("x", initial=amle.Normal(3, 0.3))
        m.step(x, 0.6 * x + 1.2, variance=STEP_SD**2)
        h = x + m.parameter("gain", 0.5, lower=0) * m.input("u")
        m.measure("y", h, **self.declare(m, h))
        return m

    def data(self):
        rng = np.random.default_rng(0)
        design = {"time": np.arange(ROWS), "u": rng.uniform(0, 2, ROWS), "s": rng.uniform(0.2, 0.8, ROWS)}
        if self.limit:
            design["y"] = [self.limit] * ROWS
        return amle.simulate(self.model(), design, self.truth, seed=0).assign(s=design["s"])

    def filter(self, data, gain, *size):
        """The log-likelihood, each cell's chance of a lower value given those before, and the filtered means."""
        text = data["y"].astype(str)
        y = text.str.lstrip("<>").astype(float).to_numpy()[:, None]
        law = self.law(GRID + gain * data[["u"]].to_numpy(), data[["s"]].to_numpy(), *size)
        below = law.cdf(y)
        mark = text.str[0].to_numpy()[:, None]
        likelihoods = np.where(mark == "<", below, np.where(mark == ">", 1 - below, law.pdf(y)))
        width = GRID[1] - GRID[0]
        step = stats.norm.pdf(GRID[:, None], 0.6 * GRID + 1.2, STEP_SD) * width
        mass = stats.norm.pdf(GRID, 3, 0.3) * width
        loglik = 0.0
        chances = []
        means = []
        for likelihood, chance in zip(likelihoods, below):
            chances.append(mass @ chance)
            loglik += np.log(mass @ likelihood)
            mass = mass * likelihood / (mass @ likelihood)
            means.append(mass @ GRID)
            mass = step @ mass
        return loglik, np.array(chances), np.array(means)


def proportional(m, h):
    return {"sd": m.parameter("rsd", 0.3, lower=0) * h}


CASES = {
    "sd column": Case(lambda m, h: {"sd": m.input("s")}, lambda h, s: stats.norm(h, s), {}),
    "proportional": Case(proportional, lambda h, s, rsd: stats.norm(h, rsd * h), {"rsd": 0.12}),
    "censored": Case(lambda m, h: {}, lambda h, s, R: stats.norm(h, R**0.5), {"R[y]": 0.25}, "<3.7"),
    "proportional, censored above": Case(proportional, lambda h, s, rsd: stats.norm(h, rsd * h), {"rsd": 0.12}, ">4.4"),
    "log-normal, censored": Case(
        lambda m, h: {"noise": amle.LogNormal()},
        lambda h, s, R: stats.lognorm(R**0.5, scale=h),
        {"R[y]": 0.02},
        "<3.5",
    ),
    "Student, proportional, censored": Case(
        lambda m, h: {"noise": amle.StudentT(), **proportional(m, h)},
        lambda h, s, rsd, nu: stats.t(nu, h, rsd * h),
        {"rsd": 0.12, "nu[y]": 2.0},
        "<3.5",
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_fit_its_filter_and_its_residuals_are_the_exact_ones(case, tmp_path):
    data = case.data()
    names = list(case.truth)
    best, stderr, height = maximum(lambda values: case.filter(data, *values)[0], list(case.truth.values()))
    fit = amle.fit(case.model(), data, "particle-em")
    estimates = np.array([fit.estimates[name] for name in names])
    assert fit.converged and np.all(np.abs(estimates - best) < 0.3 * stderr)
    assert fit._solution.stderr[: len(names)] == pytest.approx(stderr, rel=0.2)
    assert fit.loglik == pytest.approx(height, abs=0.4)

    _, chances, means = case.filter(data, *estimates)
    assert fit.filter(data)["x"].to_numpy() == pytest.approx(means, abs=0.05)
    side = data["y"].astype(str).str[0].map({"<": -1, ">": 1}).fillna(0).to_numpy()
    misses = fit.residuals()["y"].to_numpy() - stats.norm.ppf(chances)
    assert np.abs(misses[side == 0]).max() < 0.15 and np.all(misses * side > -0.15)
    assert stats.kstest(fit.residuals()["y"], "norm").pvalue > 1e-3

    fit.save(tmp_path / "fit.json")
    loaded = amle.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))


@pytest.mark.parametrize("dof", [None, 0.5, 4.0, 200.0])
def test_a_tape_has_the_chance_beyond_a_limit(dof):
    law, exact = (GAUSSIAN, stats.norm) if dof is None else (amle.StudentT(), stats.t(dof))
    series = tails.mills_series(law, dof or 0.0)
    for z in (-40.0, -11.0, -3.0, -0.2, 0.0, 0.01, 1.0, 6.0, 1e3):
        found = tails.log_chance_below(ca.SX(z), ca.SX(exact.logpdf(z)), ca.SX(series))
        assert float(found) == pytest.approx(exact.logcdf(z), rel=1e-7 if z > -12 else 1e-2, abs=1e-7)


def test_a_row_without_noise_is_refused_by_its_place():
    case = CASES["sd column"]
    data = case.data()
    data.loc[4, "s"] = 0.0
    with pytest.raises(amle.ModelError, match="row.*: the variance of 'y' is zero"):
        amle.fit(case.model(), data, "particle-em")
