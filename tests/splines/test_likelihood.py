import cases
import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import amle
from amle.estimators.gaussian.engine import path_of
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace


@pytest.mark.parametrize("method", ["laplace", "ekf"])
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 3), fastest=st.sampled_from([1.0, 10.0, 100.0]))
def test_the_likelihood_of_a_linear_model_is_exact(method, seed, n, fastest):
    """Irregular times, gaps, replicates, a hidden state, and a time constant down to 1% of the interval."""
    rng = np.random.default_rng(seed)
    rates = rng.permutation(np.append(fastest, rng.uniform(0.1, 2, n - 1)))
    F = np.diag(-rates) + np.tril(rng.uniform(-1, 1, (n, n)), -1) * rates[:, None]
    Q = np.diag(rates * rng.uniform(0.2, 2, n) * (rng.random(n) < 0.8))
    B, H = rates * rng.normal(size=n), rng.normal(size=(2, n)) * (np.arange(n) >= n - 2)
    R, mean, sd = np.diag(rng.uniform(0.01, 0.5, 2)), rng.normal(size=n), rng.uniform(0.1, 1, n)
    m = amle.Model()
    u, x = m.input("u"), [m.state(f"x{i}", initial=amle.Normal(mean[i], sd[i])) for i in range(n)]
    for i in range(n):
        m.ode(x[i], sum(F[i, j] * x[j] for j in range(n)) + B[i] * u, intensity=Q[i, i])
    for j in range(2):
        m.measure(f"y{j}", sum(H[j, i] * x[i] for i in range(n)), variance=R[j, j])
    times = np.cumsum(rng.uniform(0.2, 1.8, 40) * (rng.random(40) > 0.15))
    gaps = {f"y{j}": np.where(rng.random(40) < 0.3, np.nan, 0) for j in range(2)}
    data = amle.simulate(m, {"time": times, "u": rng.normal(size=40), **gaps}, seed=seed)
    y = data[["y0", "y1"]].to_numpy()
    expected = exact.kalman_loglik(F, B, Q, H, R, mean, np.diag(sd**2), times, data["u"].to_numpy(), y)
    assert amle.fit(m, data, method).loglik == pytest.approx(expected, abs=1e-3)


def awkward(dt=None, noise=None):
    """Nonlinear in states and outputs, with tied variances, a tied start, a prior and explicit time."""
    m = amle.Model()
    k, c = m.parameter("k", 0.7, lower=0), m.parameter("c", 0.4, prior=amle.Normal(0.4, 0.2))
    s, gain = m.parameter("s", 0.1, lower=0), m.parameter("gain", 1.0, per_experiment=True)
    x, z, w = m.state("x", guess=1), m.state("z", initial=amle.Normal(c, s)), m.state("w", initial=2 * k)
    m.ode(x, -k * x**3 + gain * amle.sin(m.time) + z, intensity=amle.Unknown(0.05))
    m.ode(z, c * amle.tanh(x) - z, intensity=s**2)
    m.ode(w, x * z - w, intensity=0)
    m.measure("y", x + c * x * z, variance=amle.Unknown(0.01), noise=noise)
    m.measure("v", amle.exp(0.5 * w), variance=amle.Unknown(0.004))
    return m.discretize(dt) if dt else m


@pytest.mark.parametrize(
    ("method", "dt", "options"),
    [
        ("laplace", None, {}),
        ("laplace", 0.5, {}),
        ("ekf", None, {"initial": "parameter"}),
        ("ekf", None, {"covariance": "full"}),
        ("ekf", 0.5, {}),
    ],
)
@np.errstate(all="ignore")
def test_gradients_match_differences(method, dt, options):
    data = amle.simulate(awkward(dt), [{"time": np.arange(0, 12, 0.5)}] * 2, seed=0)
    solution = amle.fit(awkward(dt), data, method, max_iterations=1, **options)._solution
    likelihood = Laplace() if method == "laplace" else ExtendedKalman("initial" not in options)
    values = np.where(np.isnan(solution.problem.guess) | (solution.problem.guess == 0), 1e-3, solution.problem.guess)
    point = likelihood.solve(path_of(solution).changed(values=values))

    def height(change):
        return likelihood.gain(point, likelihood.at(values * (1 + change), point))

    differences = [(height(1e-3 * e) - height(-1e-3 * e)) / 2e-3 for e in np.eye(len(values))]
    np.testing.assert_allclose(likelihood.gradient(point) * values, differences, rtol=1e-3, atol=2e-4, equal_nan=False)


@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_doubling_the_knots_changes_nothing(method, reactor_data):
    stiff = amle.simulate(cases.robertson(1), np.append(0, np.geomspace(1e-4, 1e4, 40)), seed=0)
    for model, data in ((cases.reactor(), reactor_data), (cases.robertson(), stiff)):
        usual, double = (amle.fit(model, data, method, subdivide=parts) for parts in (1, 2))
        assert double._solution.point.meshes[0].K >= 2 * usual._solution.point.meshes[0].K
        for name, value in usual.estimates.items():
            assert abs(double.estimates[name] - value) < 0.05 * usual.stderr[name]
    for name, truth in cases.ROBERTSON.items():
        assert abs(usual.estimates[name] - truth) < 3 * usual.stderr[name] < 0.03 * truth


@pytest.mark.parametrize("method", ["amle", "laplace"])
def test_knots_are_added_for_a_reaction_far_faster_than_its_guess(method):
    """The first mesh suits the guess. Only a finer one finds the rate that made the exact solution."""
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.01, lower=0) * x**2, intensity=0)
    m.measure("y", x, variance=1e-8)
    times = np.arange(8.0)
    fit = amle.fit(m, {"time": times, "y": 1 / (1 + 30 * times)}, method)
    assert abs(fit.estimates["k"] - 30) < 0.05 * fit.stderr["k"] < 0.01


def test_a_short_pulse_between_rows_is_not_missed():
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, m.parameter("dose", 1.0) * (m.time > 3.01) * (m.time < 3.02), intensity=0)
    m.measure("x", x, variance=1e-4)
    data = amle.simulate(m, [0.0, 2.0, 10.0], {"dose": 500}, seed=0, states=True)
    assert data["x_true"].iloc[-1] == pytest.approx(5, rel=1e-6)
    assert amle.fit(m, data).estimates["dose"] == pytest.approx(100 * data["x"].iloc[-1], rel=1e-6)
