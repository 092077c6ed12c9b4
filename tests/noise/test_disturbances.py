"""Noises on rates, and intensities that vary, against exact likelihoods and moments."""

import exact
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import amle
from amle.estimators.gaussian.engine import path_of
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace

TIMES = np.linspace(0, 10, 41)


def isomers(dt=None):
    m = amle.Model()
    A, w = m.state("A", initial=1), m.noise("r")
    B = m.state("B", initial=0)
    rate = m.parameter("k", 0.5, lower=0) * A - 0.2 * B + w
    m.ode(A, -rate, intensity=0)
    m.ode(B, rate, intensity=0)
    m.measure("A", A, variance=1e-4)
    m.measure("B", B, variance=4e-4)
    return m if dt is None else m.discretize(dt)


def isomer_loglik(data, k, Q):
    """B is 1 - A, so A alone is a linear model with an input of 1."""
    y = np.column_stack([data["A"], 1 - data["B"]])
    arguments = np.array([[-k - 0.2]]), np.array([0.2]), np.array([[Q]]), np.ones((2, 1)), np.diag([1e-4, 4e-4])
    return exact.kalman_loglik(*arguments, np.ones(1), np.zeros((1, 1)), TIMES, np.ones(len(TIMES)), y)


@pytest.mark.parametrize(
    ("method", "solver"),
    [("laplace", None), ("ekf", None), ("amle", "ipopt"), ("amle", "gauss-newton"), ("amle", "pyomo")],
)
def test_a_noise_on_a_rate_has_the_exact_likelihood_and_conserves_mass(method, solver):
    data = amle.simulate(isomers(), TIMES, {"Q[r]": 2e-3}, seed=0, states=True)
    assert np.abs(data["A_true"] + data["B_true"] - 1).max() < 1e-13
    fit = amle.fit(isomers(), data[["time", "A", "B"]], method, solver=solver)
    assert fit.converged and list(fit.estimates) == ["k", "Q[r]"]
    assert fit.loglik == pytest.approx(isomer_loglik(data, *fit.estimates.values()), abs=1e-3)
    states = fit.states(np.linspace(0, 10, 97))
    assert list(states) == ["A", "A_sd", "B", "B_sd"] and np.abs(states["A"] + states["B"] - 1).max() < 1e-12
    disturbances = fit.disturbances()
    assert disturbances["A"].std() > 0.01 and np.abs(disturbances["A"] + disturbances["B"]).max() < 1e-9


def test_a_discretised_noise_is_added_at_the_end_of_each_step():
    data = amle.simulate(isomers(0.25), TIMES, {"Q[r]": 5e-4}, seed=0, states=True)
    assert np.abs(data["A_true"] + data["B_true"] - 1).max() < 1e-13
    fit = amle.fit(isomers(0.25), data[["time", "A", "B"]], "laplace")
    k, Q = fit.estimates.values()
    same_variance = Q * 2 * (k + 0.2) / (1 - expm(np.array([[-0.5 * (k + 0.2)]]))[0, 0])
    assert fit.loglik == pytest.approx(isomer_loglik(data, k, same_variance), abs=2e-3)


@pytest.mark.parametrize("named", [False, True])
def test_square_root_noise_gives_the_estimates_of_the_exact_density(shared, named):
    data = pd.read_csv(shared / "lab/irates_1month.csv")
    m = amle.Model()
    x = m.state("rate", initial=data["rate"][0])
    drift = m.parameter("kappa", 1, lower=0) * (m.parameter("mu", 5, lower=0) - x)
    if named:
        m.ode(x, drift + amle.sqrt(x) * m.noise("w"), intensity=0)
    else:
        m.ode(x, drift, intensity=m.parameter("sigma", 0.5, lower=0) ** 2 * x)
    m.measure("rate", x, variance=0)
    fit = amle.fit(m, data)
    kappa, mu, size = fit.estimates.values()
    misses = np.array([kappa, mu, np.sqrt(size) if named else size]) - [0.486683, 7.17231, 0.894819]
    assert np.abs(misses / [0.199, 1.04, 0.0375]).max() < 0.05 and fit.loglik == pytest.approx(-285.9475, abs=0.01)
    assert [fit.stderr["kappa"], fit.stderr["mu"]] == pytest.approx([0.199, 1.04], rel=0.03)


def test_simulated_growth_is_itos():
    """dX = mu X dt + sigma X dW is log-normal, with a drift in log X of mu - sigma^2 / 2."""
    m = amle.Model()
    X = m.state("X", initial=1)
    m.ode(X, 0.1 * X, intensity=(0.6 * X) ** 2)
    m.measure("X", X, variance=0)
    runs = amle.simulate(m, [{"time": np.arange(501.0)}] * 20, seed=0)
    steps = np.concatenate([np.diff(np.log(run["X"])) for run in runs])
    assert steps.mean() == pytest.approx(0.1 - 0.18, abs=3 * 0.006)
    assert stats.kstest(steps, stats.norm(0.1 - 0.18, 0.6).cdf).pvalue > 0.01


def test_an_intensity_may_follow_an_input():
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, 0, intensity=m.parameter("q", 1, lower=0) * m.input("stirring"))
    m.measure("x", x, variance=0)
    stirring = 1 + 9.0 * (np.arange(len(TIMES)) % 2)
    data = amle.simulate(m, {"time": TIMES, "stirring": stirring}, seed=0)
    best = np.mean(np.diff(data["x"]) ** 2 / (0.25 * stirring[:-1]))
    for method in ("laplace", "ekf"):
        assert amle.fit(m, data, method).estimates["q"] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("likelihood", [Laplace(), ExtendedKalman()], ids=["laplace", "ekf"])
@pytest.mark.parametrize("dt", [None, 0.25])
@np.errstate(all="ignore")
def test_gradients_match_differences(likelihood, dt):
    m = amle.Model()
    A, B = m.state("A", initial=amle.Unknown(1.0)), m.state("B", initial=0.1)
    rate = m.parameter("k", 0.5, lower=0) * A**2 + A * m.noise("r", intensity=amle.Unknown(0.01))
    m.ode(A, 0.2 - rate, intensity=amle.Unknown(1e-3))
    m.ode(B, rate - 0.3 * B, intensity=(m.parameter("s", 0.1, lower=0) * B) ** 2)
    m.measure("A", A, variance=amle.Unknown(1e-3))
    m.measure("B", B, variance=1e-3)
    m = m if dt is None else m.discretize(dt)
    solution = amle.fit(m, amle.simulate(m, TIMES, seed=0), "laplace", max_iterations=1)._solution
    values = solution.problem.guess
    point = likelihood.solve(path_of(solution).changed(values=values))

    def height(change):
        return likelihood.gain(point, likelihood.at(values * (1 + change), point))

    differences = [(height(1e-3 * e) - height(-1e-3 * e)) / 2e-3 for e in np.eye(len(values))]
    assert likelihood.gradient(point) * values == pytest.approx(differences, rel=1e-3, abs=2e-4)


@pytest.mark.parametrize(
    "term", [lambda x, w: w**2, lambda x, w: amle.exp(w) * x, lambda x, w: amle.fmax(w, 0), lambda x, w: x * (w > 0)]
)
def test_a_noise_must_enter_linearly(term):
    m = amle.Model()
    x = m.state("x")
    with pytest.raises(amle.ModelError, match="noise 'w' enters the equation of 'x' nonlinearly"):
        m.ode(x, term(x, m.noise("w")))


def test_a_noise_belongs_in_an_equation():
    m = amle.Model()
    x, w = m.state("x"), m.noise("w")
    m.ode(x, -x)
    with pytest.raises(amle.ModelError, match="only a state's equation"):
        m.measure("y", x + w)
    with pytest.raises(amle.ModelError, match="multiply the noise itself"):
        m.noise("v", intensity=x**2)
    m.measure("y", x)
    with pytest.raises(amle.ModelError, match="'w' is in no equation"):
        amle.simulate(m, TIMES)


def test_the_printed_model_shows_its_noises():
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, m.noise("feed") - x, intensity=0.5 * x)
    m.measure("y", x, sd=0.1 * x, noise=amle.LogNormal())
    for line in ("dx/dt = feed - x    Q: 0.5*x", "feed: white, Q: unknown", "y = x    sd: 0.1*x, log-normal"):
        assert line in str(m)
    assert "noise[x]" not in str(m)
