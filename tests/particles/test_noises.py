"""Named noises and intensities that vary, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
from exact import kalman_loglik, maximum
from scipy import stats

import amle

TIMES = np.linspace(0, 15, 61)


def assert_is_the_maximum(fit, loglik, truth, shortfall=0.0):
    best, stderr, height = maximum(loglik, list(truth.values()))
    places = [fit._solution.names.index(name) for name in truth]
    assert fit.converged and np.all(np.abs(fit._solution.estimates[places] - best) < 0.35 * stderr)
    assert fit._solution.stderr[places] == pytest.approx(stderr, rel=0.25)
    assert fit.loglik == pytest.approx(height - shortfall, abs=0.6)


def reaction(*, Y=1.0, A0=1.0, own=0.0, dilution=0.0, dt=None):
    """A turns into Y times as much B, and back, at a noisy rate. Text stands for a parameter of that name."""
    m = amle.Model()
    Y, A0, dilution = (m.parameter(x, 0.7, lower=0) if isinstance(x, str) else x for x in (Y, A0, dilution))
    A = m.state("A", initial=A0)
    B = m.state("B", initial=0)
    rate = m.parameter("k", 0.8, lower=0) * A - 0.2 * B + m.noise("r")
    m.ode(A, dilution * (2 - A) - rate, intensity=own)
    m.ode(B, Y * rate - dilution * B, intensity=0)
    m.measure("A", A, sd=0.05)
    m.measure("B", B, sd=0.08)
    return m if dt is None else m.discretize(dt)


def reaction_loglik(data, k, Q, Y=1.0, A0=1.0, own=0.0, dilution=0.0):
    g = np.array([-1, Y])
    rates = np.outer(g, [k, -0.2]) - max(dilution, 1e-7) * np.eye(2)  # the filter needs a stable model
    laws = Q * np.outer(g, g) + np.diag([own, 0]), np.eye(2), np.diag([0.05, 0.08]) ** 2
    start = np.array([A0, 0.0]), np.zeros((2, 2))
    feed = np.array([2 * dilution, 0])
    return kalman_loglik(rates, feed, *laws, *start, TIMES, np.ones(len(TIMES)), data[["A", "B"]].to_numpy())


@pytest.mark.parametrize("known", [{}, {"own": 0.01}, {"dilution": 0.3}], ids=["batch", "own noise too", "tank"])
def test_a_noise_on_a_rate_has_the_exact_likelihood(known, tmp_path):
    truth = {"k": 0.4, "Q[r]": 0.01}
    data = amle.simulate(reaction(**known), TIMES, truth, seed=0)
    fit = amle.fit(reaction(**known), data, "particle-em")
    assert_is_the_maximum(fit, lambda values: reaction_loglik(data, *values, **known), truth)

    kalman = amle.fit(reaction(**known), data, "ekf", fix=dict(fit.estimates))
    assert fit.residuals().to_numpy() == pytest.approx(kalman.residuals().to_numpy(), abs=0.2)
    for found, expected in ((fit.filter(data), kalman.filter(data)), (fit.predict(data), kalman.predict(data))):
        pd.testing.assert_frame_equal(found, expected, atol=0.04)
    pd.testing.assert_frame_equal(fit.disturbances(), kalman.disturbances(), atol=0.01)
    fit.save(tmp_path / "fit.json")
    loaded = amle.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    assert list(loaded.states()) == ["A", "A_sd", "B", "B_sd"] and loaded.plot().axes
    if not known:
        assert np.abs(fit.states()["A"] + fit.states()["B"] - 1).max() < 1e-12


def test_an_exact_balance_may_hold_an_unknown_yield_and_charge():
    truth = {"k": 0.4, "Q[r]": 0.01, "Y": 1.5, "A0": 1.2}
    model = reaction(Y="Y", A0="A0")
    data = amle.simulate(model, TIMES, truth, seed=0)
    fit = amle.fit(model, data, "particle-em")
    assert_is_the_maximum(fit, lambda values: reaction_loglik(data, *values), truth)
    states = fit.states()
    assert (states["A"] + states["B"] / fit.estimates["Y"]).to_numpy() == pytest.approx(fit.estimates["A0"], abs=1e-3)
    pd.testing.assert_frame_equal(states[1:], amle.fit(model, data, "laplace").states()[1:], atol=0.012)


def test_a_discretised_noise_agrees_with_the_kalman_filter():
    model = reaction(dt=0.25)
    data = amle.simulate(model, TIMES, {"k": 0.4, "Q[r]": 0.003}, seed=0)
    kalman = amle.fit(model, data, "ekf")
    fit = amle.fit(model, data, "particle-em", particles=200)
    assert fit.loglik == pytest.approx(kalman.loglik, abs=0.6)
    for name, value in kalman.estimates.items():
        assert fit.estimates[name] == pytest.approx(value, abs=0.35 * kalman.stderr[name])


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"A0": amle.Normal(1, 0.1)}, "its first value is uncertain"), ({"dilution": "D"}, "depends on the unknowns")],
)
def test_a_balance_that_particles_cannot_follow_is_refused(options, reason):
    data = amle.simulate(reaction(), TIMES, {"Q[r]": 0.01}, seed=0)
    with pytest.raises(amle.ModelError, match=f"balance of 'A', 'B' exact.*{reason}"):
        amle.fit(reaction(**options), data, "particle-em")


def stirred():
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, 0, intensity=m.parameter("q", 1, lower=0) * m.input("stirring") * m.time)
    m.measure("x", x, sd=1)
    return m


def test_an_intensity_may_follow_an_input_and_the_time():
    stirring = 1 + 9.0 * (np.arange(len(TIMES)) % 2)
    data = amle.simulate(stirred(), {"time": TIMES, "stirring": stirring}, {"q": 0.1}, seed=0)
    gathered = np.append(0, np.cumsum(stirring[:-1] * np.diff(TIMES**2) / 2))

    def loglik(values):
        covariance = values[0] * np.minimum.outer(gathered, gathered) + np.eye(len(TIMES))
        return stats.multivariate_normal(cov=covariance).logpdf(data["x"])

    assert_is_the_maximum(amle.fit(stirred(), data, "particle-em"), loglik, {"q": 0.1})


def test_a_stretch_without_noise_is_refused():
    data = {"time": TIMES, "stirring": 1.0 * (TIMES < 5), "x": np.sin(TIMES)}
    with pytest.raises(amle.ModelError, match="From time 5 of .*'x' has no noise"):
        amle.fit(stirred(), data, "particle-em")


def on_a_grid(grid, transition, first, likelihoods):
    """The log-likelihood, for a `transition` density (to, from) and the density of the `first` measured state."""
    width = np.gradient(grid)
    mass = first * width
    loglik = 0.0
    for likelihood in likelihoods:
        loglik += np.log(mass @ likelihood)
        mass = transition @ (mass * likelihood) / (mass @ likelihood) * width
    return loglik


@pytest.mark.parametrize("named", [False, True])
def test_square_root_noise_gives_the_estimates_of_the_exact_density(named):
    """Cox, Ingersoll and Ross's process, whose steps are non-central chi-squared."""
    m = amle.Model()
    x = m.state("x", initial=2)
    drift = m.parameter("kappa", 1, lower=0) * (m.parameter("mu", 1, lower=0) - x)
    if named:
        m.ode(x, drift + amle.sqrt(x) * m.noise("w"), intensity=0)
    else:
        m.ode(x, drift, intensity=m.parameter("q", 0.1, lower=0) * x)
    m.measure("y", x, sd=0.25)
    truth = {"kappa": 0.5, "mu": 2.0, "Q[w]" if named else "q": 0.3}
    data = amle.simulate(m, np.arange(121) / 2, truth, seed=0)
    grid = np.linspace(0.05, 3, 120) ** 2

    def loglik(values):
        kappa, mu, q = values
        c = 4 * kappa / (q * -np.expm1(-kappa / 2))

        def density(start):
            return stats.ncx2.pdf(c * grid[:, None], 4 * kappa * mu / q, c * start * np.exp(-kappa / 2)) * c

        likelihoods = stats.norm.pdf(data[["y"]].to_numpy()[1:], grid, 0.25)
        return stats.norm.logpdf(data["y"][0], 2, 0.25) + on_a_grid(grid, density(grid), density(2)[:, 0], likelihoods)

    # The normal steps' lack of skewness costs 0.4 here, which filters of 5,000 particles regain with shorter steps.
    assert_is_the_maximum(amle.fit(m, data, "particle-em"), loglik, truth, shortfall=0.4)


def test_growth_is_itos():
    """With log-normal errors, log X is a linear model whose drift is mu - sigma^2 / 2."""
    m = amle.Model()
    X = m.state("X", initial=1)
    m.ode(X, m.parameter("mu", 0.2) * X, intensity=(m.parameter("sigma", 0.2, lower=0) * X) ** 2)
    m.measure("X", X, sd=0.15, noise=amle.LogNormal())
    truth = {"mu": 0.15, "sigma": 0.18}
    times = np.arange(61.0)
    data = amle.simulate(m, times, truth, seed=0)
    logs = np.log(data["X"])

    def loglik(values):
        mu, sigma = values
        covariance = sigma**2 * np.minimum.outer(times, times) + 0.15**2 * np.eye(len(times))
        return stats.multivariate_normal((mu - sigma**2 / 2) * times, covariance).logpdf(logs) - logs.sum()

    assert_is_the_maximum(amle.fit(m, data, "particle-em"), loglik, truth)
