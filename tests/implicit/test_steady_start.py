"""States that start at rest."""

import exact
import implicit_cases as cases
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.optimize import brentq, minimize
from scipy.stats import multivariate_normal

import amle
from amle.fitting import bind

UNKNOWN = amle.Unknown(0.02), amle.Unknown(0.01)
INLET = np.array([1.0, 0.0])


def flows(k):
    return np.array([[-0.5 - k, 0.3], [k, -0.6]])


def stationary_loglik(data, k, *intensities):
    F, Q = flows(k), np.diag(intensities)
    mean = -np.linalg.solve(F, INLET) * data["feed"][0]
    P = solve_continuous_lyapunov(F, -Q)
    rows = data["time"].to_numpy(), data["feed"].to_numpy(), data[["first", "second"]].to_numpy()
    return exact.kalman_loglik(F, INLET, Q, np.eye(2), 1e-3 * np.eye(2), mean, P, *rows)


@pytest.fixture(scope="module")
def data():
    return amle.simulate(cases.tanks(UNKNOWN), cases.FEED, seed=0)


@pytest.fixture(scope="module")
def best(data):
    options = {"xatol": 1e-6, "fatol": 1e-9}
    start = np.log([0.8, 0.02, 0.01])
    return minimize(lambda x: -stationary_loglik(data, *np.exp(x)), start, method="Nelder-Mead", options=options)


@pytest.mark.parametrize("options", [{"method": "auto"}, {"method": "ekf"}, {"method": "laplace", "solver": "ipopt"}])
def test_it_has_the_exact_stationary_likelihood(data, best, options):
    fit = amle.fit(cases.tanks(UNKNOWN), data, **options)
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    misses = (list(fit.estimates.values()) - np.exp(best.x)) / list(fit.stderr.values())
    assert np.abs(misses).max() < 0.005


def test_a_discrete_model_has_it_too():
    model = cases.tanks((0.02, 0.01), dt=0.3)
    row = {"time": [0.0], "feed": [0.5], "first": [0.7], "second": [0.8]}
    P = solve_discrete_lyapunov(np.eye(2) + 0.3 * flows(0.8), np.diag([0.02, 0.01]))
    law = multivariate_normal(-np.linalg.solve(flows(0.8), INLET) * 0.5, P + 1e-3 * np.eye(2))
    assert amle.fit(model, row, fix={"k": 0.8}).loglik == pytest.approx(law.logpdf([0.7, 0.8]), abs=1e-9)


@pytest.mark.parametrize("method", ["amle", "laplace", "ekf"])
def test_without_disturbances_it_moves_with_the_parameters(method):
    model = cases.tanks((0, 0))
    data = amle.simulate(model, cases.FEED, seed=0)
    fit = amle.fit(model, data, method, guess={"k": 0.3})
    best = minimize(
        lambda x: -stationary_loglik(data, x[0], 0, 0), [0.8], method="Nelder-Mead", options={"xatol": 1e-7}
    )
    assert fit.estimates == pytest.approx({"k": best.x[0]}, abs=0.005 * fit.stderr["k"])


def test_simulation_and_prediction_start_with_the_stationary_law(data):
    P = solve_continuous_lyapunov(flows(0.8), -np.diag([0.02, 0.01]))
    runs = amle.simulate(cases.tanks((0.02, 0.01)), [{"time": [0], "feed": [0.5]}] * 600, seed=0, states=True)
    assert pd.concat(runs)[["first_true", "second_true"]].cov().to_numpy() == pytest.approx(P, rel=0.3)
    fit = amle.fit(cases.tanks((0.02, 0.01)), data, fix={"k": 0.8})
    plan = {"time": [0, 1, 5], "feed": 3.0}
    band = fit.predict(plan)
    assert band["second"].to_numpy() == pytest.approx(-3 * np.linalg.solve(flows(0.8), INLET)[1])
    assert band["second_sd"].to_numpy() ** 2 == pytest.approx(P[1, 1] + 1e-3, rel=1e-3)
    assert fit.predict(plan, initial={"second": 1.0})["second_sd"].iloc[0] ** 2 == pytest.approx(1e-3)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_covariance_has_the_right_slopes(dt):
    """A nonlinear model, with an algebraic variable, a noise that varies, and a state that is not steady."""
    m = amle.Model(dt=dt)
    k, K = m.parameter("k", 0.8), m.parameter("K", 1.5)
    activity = m.state("activity", initial=K / 2)
    x, y = m.state("x", initial="steady"), m.state("y", initial="steady")
    z = m.algebraic("z", lower=0)
    m.equation(z + K * z**2 - x)
    rate = k * activity * z + K * z * m.noise("r", intensity=amle.Unknown(0.1))
    for state, change, noise in ((activity, -0.1 * activity, 0), (x, 1 - x * y - rate, 0), (y, rate - y, UNKNOWN[0])):
        m.ode(state, change, intensity=noise) if dt is None else m.step(state, state + dt * change, variance=noise)
    m.measure("y", y, variance=1)
    problem = bind(m, {"time": [0, 1], "y": [1, 1]}, None, None)
    slopes = problem.slopes(problem.settings(problem.guess, 0), 0)
    for i, step in enumerate(1e-6 * np.eye(len(problem.guess))):
        above, below = (problem.settings(problem.guess + sign * step, 0) for sign in (1, -1))
        assert np.abs(slopes.stationary[..., i]).max() > 1e-3
        assert slopes.stationary[..., i] == pytest.approx((above.stationary - below.stationary) / 2e-6, abs=1e-7)
        assert slopes.mean[:, i] == pytest.approx((above.mean - below.mean) / 2e-6, abs=1e-7)


def started(rates, *guesses, **options):
    m = amle.Model()
    states = [m.state(name, initial="steady", guess=guess, **options) for name, guess in zip("xy", guesses)]
    for state, rate in zip(states, rates(*states)):
        m.ode(state, rate, intensity=0)
    m.measure("x", states[0], variance=0)
    return m


@pytest.mark.parametrize(("guess", "bracket"), [(290, (280, 320)), (440, (400, 460)), (375, (400, 460))])
def test_the_guess_picks_among_the_stable_states(guess, bracket):
    def heating(T):
        k = amle.exp(-8000 * (1 / T - 1 / 370))
        return [300 - T + 150 * k / (1 + k)]

    expected = brentq(lambda T: float(heating(T)[0]), *bracket)
    assert amle.simulate(started(heating, guess), [0, 1])["x"].tolist() == pytest.approx([expected] * 2)


def test_a_chemostat_does_not_start_washed_out():
    model = started(lambda X, S: [(S / (1 + S) - 0.5) * X, 0.5 * (20 - S) - S / (1 + S) * X], 0.1, 19, lower=0)
    assert amle.simulate(model, [0])["x"][0] == pytest.approx(19)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: started(lambda x: [x - 1], 2), "no stable steady state of 'x' .* x = 1 is unstable"),
        (lambda: started(lambda x, y: [y, (1 - x * x) * y - x], 0.5, 0.5), "'x', 'y' .* is unstable"),
        (lambda: started(lambda x: [1 + x * x], 2), "no stable steady state of 'x' .* none was found"),
        (lambda: started(lambda x: [-1 - x], 2, lower=0), "x = -1 is outside the bounds"),
        (lambda: started(lambda x, y: [1 - x, x], 1, 1), "do not determine a steady state of 'y'"),
        (lambda: started(lambda x, y: [0.3 * y - x, x - 0.3 * y], 1, 1), "do not determine a steady state of 'x', 'y'"),
    ],
)
def test_a_start_that_does_not_exist_is_refused(model, message):
    for attempt in (amle.fit, amle.simulate):
        with pytest.raises(amle.ModelError, match=message):
            attempt(model(), {"time": [0, 1], "x": [1, 1]})


def test_what_cannot_take_it_says_so(data):
    with pytest.raises(amle.ModelError, match="disturbed steady start of 'first', 'second'.*laplace"):
        amle.fit(cases.tanks(UNKNOWN), data, "amle")
    with pytest.raises(amle.ModelError, match="covariance='full' cannot honour a disturbed steady start"):
        amle.fit(cases.tanks(UNKNOWN), data, "ekf", covariance="full")
    m = amle.Model()
    x = m.state("x", initial="steady")
    m.ode(x, m.disturbance("d") - x)
    with pytest.raises(amle.ModelError, match="depends on 'd', whose initial value is uncertain"):
        amle.simulate(m, [0, 1])
