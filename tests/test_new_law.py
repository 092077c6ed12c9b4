"""A measurement law that is added by one class alone, against a filter that integrates on a fine grid."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import amle
from amle.symbolic.laws import Law

GRID = np.linspace(-5, 5, 601)
STEP_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class DoubleExponential(Law):
    """Laplace's law: no shape, and a kink at zero."""

    label = "double exponential"

    @staticmethod
    def log_kernel(square, shape):
        return -ca.sqrt(square)

    def log_constant(self, shape):
        return -np.log(2)

    def cdf(self, z, shape):
        return stats.laplace.cdf(z)

    def quantile(self, chance, shape):
        return stats.laplace.ppf(chance)


def model():
    """The gain is in the output, so its standard error hangs on the curvature at the kink."""
    m = amle.Model("kinked", dt=1)
    x = m.state("x", initial=amle.Normal(0, 0.5))
    m.step(x, 0.7 * x, variance=STEP_VARIANCE)
    m.measure("y", x + m.parameter("gain", 0.5) * m.input("u"), noise=DoubleExponential())
    return m


def exact_filter(data, gain, R):
    """The log-likelihood, and each measurement's chance of being lower, given those before it."""
    width = GRID[1] - GRID[0]
    step = stats.norm.pdf(GRID[:, None], 0.7 * GRID, STEP_VARIANCE**0.5) * width
    mass = stats.norm.pdf(GRID, 0, 0.5) * width
    errors = (data["y"] - gain * data["u"]).to_numpy()[:, None] - GRID
    noise = stats.laplace(scale=R**0.5)
    loglik = 0.0
    chances = []
    for density, below in zip(noise.pdf(errors), noise.cdf(errors)):
        chances.append(mass @ below)
        loglik += np.log(mass @ density)
        mass = step @ (mass * density) / (mass @ density)
    return loglik, np.array(chances)


@pytest.fixture(scope="module")
def exact():
    """Data, with the exact estimates and standard errors."""
    design = {"time": np.arange(100), "u": np.random.default_rng(0).standard_normal(100)}
    data = amle.simulate(model(), design, {"gain": 1.0, "R[y]": 0.3}, seed=0)

    def loglik(values):
        return exact_filter(data, *values)[0]

    best = minimize(lambda values: -loglik(values), [1.0, 0.3], method="Nelder-Mead", options={"xatol": 2e-3}).x
    steps = 0.02 * np.eye(2)
    corners = [(s, t) for s in (1, -1) for t in (1, -1)]
    hessian = [[sum(s * t * loglik(best + s * i + t * j) for s, t in corners) for i in steps] for j in steps]
    stderr = np.sqrt(np.linalg.inv(-np.array(hessian) / 0.04**2).diagonal())
    return data, best, stderr


def test_it_is_simulated():
    design = {"time": np.arange(5000), "u": 0.0}
    data = amle.simulate(model(), design, {"R[y]": 0.3}, seed=0, states=True)
    errors = (data["y"] - data["x_true"]) / 0.3**0.5
    assert stats.kstest(errors, "laplace").pvalue > 1e-3 > stats.kstest(errors / errors.std(), "norm").pvalue


def test_a_method_that_cannot_honour_it_names_it(exact):
    data, _, _ = exact
    with pytest.raises(amle.ModelError, match="cannot honour double exponential noise"):
        amle.fit(model(), data, "ekf")


@pytest.mark.parametrize("method", ["auto", "particle-em"])
def test_it_is_fitted_to_its_exact_estimates_and_errors_and_saved(exact, method, tmp_path):
    data, best, stderr = exact
    fit = amle.fit(model(), data, method)
    estimates = np.array([fit.estimates["gain"], fit.estimates["R[y]"]])
    assert np.all(np.abs(estimates - best) < 0.5 * stderr)
    assert [fit.stderr["gain"], fit.stderr["R[y]"]] == pytest.approx(stderr, rel=0.3)
    assert fit.loglik == pytest.approx(exact_filter(data, *best)[0], abs=0.5)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(amle.load(tmp_path / "fit.json").residuals(), fit.residuals(), atol=1e-3)


def test_the_particles_residuals_are_the_exact_ones(exact):
    data, _, _ = exact
    fit = amle.fit(model(), data, "particle-em")
    estimates = fit.estimates["gain"], fit.estimates["R[y]"]
    residuals = stats.norm.ppf(exact_filter(data, *estimates)[1])
    assert fit.residuals()["y"].to_numpy() == pytest.approx(residuals, abs=0.15)
