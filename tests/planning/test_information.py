"""The expected information, against the dense Gaussian formula and other closed forms."""

import numpy as np
import pandas as pd
import pytest
from design_cases import pyomo_plan, pyomo_reactor, scaled_log_det, series
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import amle

TIMES = np.array([0.3, 0.5, 1.0, 1.1, 2.0, 3.5, 4.0, 6.0])
PLAN = {"time": [0, *TIMES], "y": [None, *[1] * len(TIMES)]}


def dense(moments, values, kept):
    """For y ~ N(*moments(values)): the information about the first `kept` values, when all are estimated."""
    values = np.array(values, dtype=float)
    inverse = np.linalg.inv(moments(*values)[1])
    slopes = []
    for step in np.diag(1e-5 * values):
        ahead, behind = moments(*values + step), moments(*values - step)
        slopes.append([(a - b) / (2 * step.sum()) for a, b in zip(ahead, behind)])
    full = [[m @ inverse @ n + np.trace(inverse @ S @ inverse @ T) / 2 for n, T in slopes] for m, S in slopes]
    return np.linalg.inv(np.linalg.inv(full)[:kept, :kept])


def assert_agrees(best, expected, tolerance=2e-4):
    unit = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(best.information / unit, expected / unit, atol=tolerance)
    np.testing.assert_allclose(list(best.stderr.values()), np.sqrt(np.linalg.inv(expected).diagonal()), rtol=1e-3)


def tank(initial=0.0, intensity=0.05, variance=0.01):
    m = amle.Model("tank")
    k = m.parameter("k", 0.8)
    feed = m.parameter("feed", 2.0)
    x = m.state("x", initial=initial, guess=1.0)
    m.ode(x, feed - k * x, intensity=intensity)
    m.measure("y", x, variance=variance)
    return m


def tank_moments(k, feed, Q=0.05, R=0.01, x0=0.0, P0=0.0):
    decay = np.exp(-k * TIMES)
    stationary = Q / (2 * k) * np.exp(-k * np.abs(TIMES - TIMES[:, None]))
    covariance = stationary + (P0 - Q / (2 * k)) * np.outer(decay, decay) + R * np.eye(len(TIMES))
    return feed / k + (x0 - feed / k) * decay, covariance


def test_a_disturbed_tank():
    assert_agrees(amle.design(tank(), PLAN), dense(tank_moments, [0.8, 2], 2))


def test_unknown_variances_and_an_unknown_start_are_nuisances():
    values = {"Q[x]": 0.05, "R[y]": 0.01, "x0[x]": 0.5}
    best = amle.design(tank(None, None, None), PLAN, values)
    assert_agrees(best, dense(tank_moments, [0.8, 2, 0.05, 0.01, 0.5], 2))


def test_a_variance_can_be_planned_for():
    best = amle.design(tank(intensity=None), PLAN, {"Q[x]": 0.05}, names="Q[x]")
    assert_agrees(best, dense(tank_moments, [0.8, 2, 0.05], 3))


def test_a_start_with_a_prior():
    expected = dense(lambda k, feed: tank_moments(k, feed, x0=1.0, P0=0.09), [0.8, 2], 2)
    assert_agrees(amle.design(tank(amle.Normal(1.0, 0.3)), PLAN), expected)


def test_a_steady_start_shows_the_rate_constant_only_through_the_disturbance():
    expected = dense(lambda k, feed: tank_moments(k, feed, x0=feed / k, P0=0.05 / (2 * k)), [0.8, 2], 2)
    assert_agrees(amle.design(tank("steady"), PLAN), expected)


def test_a_path_at_rest_still_gets_knots_for_its_sensitivities():
    m = amle.Model("at rest")
    x = m.state("x", initial=2.0)
    m.ode(x, m.parameter("feed", 2.0) - x, intensity=0)
    m.measure("y", x, sd=1)
    assert amle.design(m, [0, 6]).information.iloc[0, 0] == pytest.approx((1 - np.exp(-6)) ** 2, rel=1e-4)


def test_two_states_with_a_named_noise_and_a_parameter_in_the_output():
    m = amle.Model("pair")
    k1, k2, gain = m.parameter("k1", 0.7), m.parameter("k2", 0.2), m.parameter("gain", 1.5)
    A, B = m.state("A", initial=1), m.state("B", initial=0.2)
    w = m.noise("r", intensity=None)
    m.ode(A, -(k1 * A + w), intensity=0)
    m.ode(B, k1 * A + w - k2 * B, intensity=0.002)
    m.measure("y", gain * B + A, sd=0.05)

    def moments(k1, k2, gain, q):
        F = np.array([[-k1, 0], [k1, -k2]])
        Q = q * np.array([[1, -1], [-1, 1]]) + np.diag([0, 0.002])
        h = np.array([1, gain])
        stationary = solve_continuous_lyapunov(F, -Q)
        P = [stationary - expm(F * t) @ stationary @ expm(F * t).T for t in TIMES]
        lower = np.tril([[h @ expm(F * (t - s)) @ P[j] @ h for j, s in enumerate(TIMES)] for t in TIMES])
        covariance = lower + np.tril(lower, -1).T + 0.05**2 * np.eye(len(TIMES))
        return np.array([h @ expm(F * t) @ [1, 0.2] for t in TIMES]), covariance

    assert_agrees(amle.design(m, PLAN, {"Q[r]": 0.01}), dense(moments, [0.7, 0.2, 1.5, 0.01], 3))


def test_a_nonlinear_model_whose_path_moves_its_covariance():
    m = amle.Model("second order")
    x = m.state("x", initial=m.parameter("x0", 2.0))
    m.ode(x, -m.parameter("k", 0.6) * x**2, intensity=(0.2 * x) ** 2)
    m.measure("y", x, sd=0.02)

    def moments(x0, k):
        def rates(t, z):
            # The path that a fit linearises about has Ito's correction: it is the median, not the mean.
            x, P, log_response = z
            slope = -2 * k * x - 0.2**2 / 2
            return [-k * x**2 - 0.2**2 / 2 * x, 2 * slope * P + (0.2 * x) ** 2, slope]

        mean, P, log_response = solve_ivp(rates, (0, 6), [x0, 0, 0], "DOP853", TIMES, rtol=1e-12, atol=1e-14).y
        lower = np.tril(np.exp(log_response[:, None] - log_response) * P)
        return mean, lower + np.tril(lower, -1).T + 0.02**2 * np.eye(len(TIMES))

    assert_agrees(amle.design(m, PLAN), dense(moments, [2, 0.6], 2))


def test_a_discrete_model():
    m = amle.Model("steps", dt=1)
    x = m.state("x", initial=1)
    m.step(x, m.parameter("a", 0.8) * x, variance=0.04)
    m.measure("y", x, variance=0.01)
    steps = np.array([1, 2, 5])

    def moments(a):
        response = np.tril(a ** (np.arange(5)[:, None] - np.arange(5.0)))[steps - 1]
        return a**steps, 0.04 * response @ response.T + 0.01 * np.eye(3)

    assert_agrees(amle.design(m, {"time": [0, *steps], "y": [None, 1, 1, 1]}), dense(moments, [0.8], 1))


def decay(measure, effect=False):
    m = amle.Model("decay")
    x = m.state("x", initial=m.parameter("x0", 2.0))
    k = m.parameter("k", 0.4)
    m.ode(x, -(k * amle.exp(m.random_effect("eta")) if effect else k) * x, intensity=0)
    measure(m, x)
    return m


def curve(x0, k):
    return x0 * np.exp(-k * TIMES)


def test_a_variance_that_moves():
    m = decay(lambda m, x: m.measure("y", x, variance=0.01 + (m.parameter("rsd", 0.3) * x) ** 2))
    expected = dense(lambda x0, k, rsd: (curve(x0, k), np.diag(0.01 + (rsd * curve(x0, k)) ** 2)), [2, 0.4, 0.3], 3)
    assert_agrees(amle.design(m, PLAN), expected)


def test_log_normal_errors_with_a_random_effect():
    m = decay(lambda m, x: m.measure("y", x, sd=0.1, noise=amle.LogNormal()), effect=True)

    def moments(x0, k, omega=0.09):
        return np.log(curve(x0, k)), omega * np.outer(k * TIMES, k * TIMES) + 0.01 * np.eye(len(TIMES))

    three = amle.design(m, [PLAN] * 3, {"Omega[eta]": 0.09})
    assert_agrees(three, 3 * dense(moments, [2, 0.4, 0.09], 2))


def test_student_errors_say_less_of_the_mean_and_of_their_scale():
    def information(noise):
        m = decay(lambda m, x: m.measure("y", x, noise=noise))
        return np.diag(amle.design(m, PLAN, {"R[y]": 0.01}, names="R[y]").information)

    np.testing.assert_allclose(information(amle.StudentT(4)) / information(None), [5 / 7, 5 / 7, 4 / 7], rtol=1e-3)


def test_an_algebraic_variable():
    def measure(m, x):
        z = m.algebraic("z", guess=1, lower=0)
        m.equation(z**2 - x)
        m.measure("y", z, sd=0.1)

    expected = dense(lambda x0, k: (np.sqrt(curve(x0, k)), 0.01 * np.eye(len(TIMES))), [2, 0.4], 2)
    assert_agrees(amle.design(decay(measure), PLAN), expected)


def test_a_dose_and_an_unknown_dead_time():
    m = amle.Model("late")
    k, lag = m.parameter("k", 0.5), m.parameter("lag", 0.7)
    x = m.state("x", initial=0)
    m.ode(x, m.delay(m.input("u"), lag, before=0) - k * x, intensity=0)
    m.jump(x, x + m.event("dose"))
    m.measure("y", x, sd=0.1)

    def moments(k, lag):
        return 3 * np.exp(-k * TIMES) + (1 - np.exp(-k * (TIMES - lag).clip(0))) / k, 0.01 * np.eye(len(TIMES))

    plan = pd.DataFrame(PLAN).assign(u=1.0, dose=[3] + [None] * len(TIMES))
    assert_agrees(amle.design(m, plan), dense(moments, [0.5, 0.7], 2))


def test_pyomo_does_own_design_has_its_determinant():
    assert scaled_log_det(amle.design(pyomo_reactor(), pyomo_plan(481.88))) == pytest.approx(19.2855, abs=1e-4)


def test_a_plan_that_cannot_identify_a_parameter_says_so():
    with pytest.warns(amle.FitWarning, match="cannot identify k1, k2"):
        assert amle.design(series(), [0, 2]).stderr == {"k1": np.inf, "k2": np.inf}
