"""Pulses between the rows, and switches that parameters or states place."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import curve_fit

import amle
from amle.symbolic.enclosures import _RULES, Enclosure
from amle.symbolic.tape import NAME_OF

STARTS = np.arange(5.3, 48, 12)
WIDTH = 5 / 60
FEEDS = {
    "comparisons": lambda t: sum((t >= s) * (t < s + WIDTH) for s in STARTS),
    "modulo": lambda t: amle.where((t + 6.7) % 12 < WIDTH, 1, 0),
    "tanh": lambda t: sum(amle.tanh((t - s) * 120) - amle.tanh((t - s - WIDTH) * 120) for s in STARTS) / 2,
}


def codes(fit):
    return {found.code for found in fit.findings}


def assert_is_least_squares(fit, curve, times, y, start):
    best, covariance = curve_fit(curve, times, y, list(start.values()), xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(covariance.diagonal())
    assert fit.converged and not fit.warnings
    assert np.abs(([fit.estimates[name] for name in start] - best) / errors).max() < 0.05
    assert [fit.stderr[name] for name in start] == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("feed", FEEDS)
def test_five_minutes_of_feed_every_twelve_hours(feed):
    def curve(t, k):
        on = np.clip(t[:, None] - STARTS, 0, WIDTH)
        since = np.maximum(t[:, None] - STARTS - on, 0)
        return np.exp(-k * t) - (np.expm1(-k * on) * np.exp(-k * since)).sum(axis=1) / (k * WIDTH)

    times = np.arange(2, 48.1, 2)
    y = curve(times, 0.15) + np.random.default_rng(0).normal(0, 0.01, len(times))
    m = amle.Model()
    A = m.state("A", initial=1)
    m.ode(A, FEEDS[feed](m.time) / WIDTH - m.parameter("k", 0.1, lower=0) * A, intensity=0)
    m.measure("A", A)
    fit = amle.fit(m, amle.Experiment({"time": times, "A": y}, start=0))
    assert_is_least_squares(fit, curve, times, y, {"k": 0.15})


SHAPES = {
    "box": lambda z: amle.where(ca.fabs(z) < 1, 1, 0),
    "bell": lambda z: amle.exp(-(z**2)),
    "triangle": lambda z: amle.fmax(0, 1 - ca.fabs(z)),
    "plateau": lambda z: amle.tanh(5 * (z + 1)) - amle.tanh(5 * (z - 1)),
    "Lorentzian": lambda z: 1 / (1 + z**2) ** 2,
    "logistic": lambda z: 1 / ((1 + amle.exp(-4 * z - 4)) * (1 + amle.exp(4 * z - 4))),
    "arch": lambda z: amle.sqrt(amle.fmax(1 - z**2, 0)),
}


@settings(max_examples=40)
@given(st.sampled_from(list(SHAPES)), st.floats(0.5, 9.5), st.floats(-3.3, -0.5), st.booleans(), st.booleans())
def test_no_pulse_is_stepped_over(shape, centre, log_width, on_a_slow_wave, by_parameters):
    width = 10**log_width
    z = ca.SX.sym("z")
    pulse = ca.Function("pulse", [z], [SHAPES[shape](z)])
    times = np.arange(11.0)

    def added(t):
        marks = [x for x in (-30, -3, -1, 0, 1, 3, 30) if -centre / width < x < (t - centre) / width]
        decayed = lambda z: float(pulse(z)) * np.exp(-0.3 * (t - centre - width * z))  # noqa: E731
        return quad(decayed, -centre / width, (t - centre) / width, points=marks or None, limit=200)[0]

    of_wave = (0.3 * np.sin(times) - np.cos(times) + np.exp(-0.3 * times)) / 1.09
    right = np.array([added(t) for t in times]) + on_a_slow_wave * of_wave
    m = amle.Model()
    x = m.state("x", initial=0)
    place = m.parameter("centre", centre, fixed=True) if by_parameters else centre
    feed = SHAPES[shape]((m.time - place) / width) / width + on_a_slow_wave * amle.sin(m.time)
    m.ode(x, feed - m.parameter("k", 0.5, lower=0) * x, intensity=0)
    m.measure("x", x, variance=1e-12)
    assert amle.simulate(m, times, {"k": 0.3}, seed=0)["x"].to_numpy() == pytest.approx(right, abs=1e-4)
    m.measure("y", x, variance=1e-4)
    fit = amle.fit(m, {"time": times, "x": np.nan, "y": right}, "laplace")
    assert fit.estimates["k"] == pytest.approx(0.3, rel=1e-3)


def test_a_forcing_too_intricate_to_follow_is_named():
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, 1e-3 * (amle.sin(1e7 * m.time) > 0) - m.parameter("k", 0.5) * x, intensity=0)
    m.measure("x", x, variance=1e-2)
    fit = amle.fit(m, {"time": np.arange(6.0), "x": np.exp(-0.3 * np.arange(6))}, "laplace")
    assert "forcing_unresolved" in codes(fit)


def test_a_discretised_model_warns_of_a_pulse_within_a_step():
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, (m.time > 2.3) * (m.time < 2.31) - m.parameter("k", 0.5) * x, intensity=0)
    m.measure("x", x, variance=1e-2)
    data = {"time": np.arange(6.0), "x": np.exp(-0.3 * np.arange(6))}
    assert "forcing_unresolved" in codes(amle.fit(m.discretize(1), data, "laplace"))


@pytest.mark.parametrize("name", NAME_OF.values())
def test_bounds_hold_every_value_of_every_operation(name):
    operation = next(code for code, own in NAME_OF.items() if own == name)
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    takes_two = name in ("mul", "add", "sub", "div", "pow", "constpow", "fmin", "fmax", "fmod", "atan2", "hypot")
    takes_two |= name in ("lt", "le", "eq", "ne", "and", "or", "if_else_zero", "copysign")
    exponent = ca.SX(3) if name in ("pow", "constpow") else y
    expression = ca.SX.binary(operation, x, exponent) if takes_two else ca.SX.unary(operation, x)
    rng = np.random.default_rng(0)
    low = rng.uniform(-4, 4, (300, 2))
    high = low + rng.exponential(1, low.shape)
    least, most = Enclosure([expression], ca.vertcat(x, y))(low, high)
    evaluate = ca.Function("f", [x, y], [expression])
    for _ in range(10):
        inside = rng.uniform(low, high)
        values = np.array(evaluate(*inside.T[:, None])).T
        assert name in _RULES and not np.any((values < least - 1e-12) | (values > most + 1e-12))


@pytest.mark.parametrize("method", ["auto", "ekf"])
def test_a_feed_of_unknown_length(method):
    def curve(t, k, D):
        on = np.minimum(t, D)
        return -10 / (k * D) * np.expm1(-k * on) * np.exp(-k * (t - on))

    times = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12])
    y = curve(times, 0.1, 2.3) + np.random.default_rng(0).normal(0, 0.1, len(times))
    m = amle.Model()
    x, D = m.state("y", initial=0), m.parameter("D", 2, lower=0)
    m.ode(x, amle.where(m.time < D, 10 / D, 0) - m.parameter("k", 0.5, lower=0) * x, intensity=0)
    m.measure("y", x)
    fit = amle.fit(m, amle.Experiment({"time": times, "y": y}, start=0), method)
    assert_is_least_squares(fit, curve, times, y, {"k": 0.1, "D": 2.3})


def test_a_dead_time_written_as_a_switch():
    def curve(t, K, tau, lag):
        return -5 * K * np.expm1(-np.maximum(t - 5 - lag, 0) / tau)

    times = np.arange(51.0)
    y = curve(times, 0.8, 6, 7.3) + np.random.default_rng(0).normal(0, 0.03, len(times))
    m = amle.Model()
    K, tau, lag = (m.parameter(name, guess, lower=0) for name, guess in {"K": 1, "tau": 5, "lag": 10}.items())
    x = m.state("y", initial=0)
    m.ode(x, (amle.where(m.time >= 5 + lag, 5 * K, 0) - x) / tau, intensity=0)
    m.measure("y", x)
    assert_is_least_squares(amle.fit(m, {"time": times, "y": y}), curve, times, y, {"K": 0.8, "tau": 6, "lag": 7.3})


@pytest.mark.parametrize(("cooling", "is_named"), [(lambda T: 0.5, True), (lambda T: 0.5 * (T - 3), False)])
def test_a_switch_that_a_state_throws_is_named_if_a_rate_jumps(cooling, is_named):
    m = amle.Model()
    T = m.state("T", initial=0)
    m.ode(T, m.parameter("heating", 1, lower=0) - amle.where(T > 3, cooling(T), 0), intensity=0)
    m.measure("T", T, variance=1e-3)
    fit = amle.fit(m, amle.simulate(m, np.linspace(0, 8, 20), seed=0))
    assert ("The switch 3 < T makes a rate jump" in " ".join(fit.warnings)) == is_named


@pytest.mark.parametrize(
    ("origin", "first", "start", "code"),
    [(0, 1, None, "late_first_row"), (0, 1, 0, None), (1, 1, None, None), (-20, 0, None, "start_contradicted")],
)
def test_a_first_row_that_does_not_bear_out_the_initial_value(origin, first, start, code):
    times = first + np.array([0, 0.5, 1.5, 3, 4, 5.5, 6.5, 8, 9])
    y = 1 - 1 / (1 + 0.17 * (times - origin)) + np.random.default_rng(0).normal(0, 0.02, len(times))
    m = amle.Model()
    x = m.state("product", initial=0)
    m.ode(x, m.parameter("k", 1, lower=0) * (1 - x) ** 2, intensity=0)
    m.measure("product", x)
    fit = amle.fit(m, amle.Experiment({"time": times, "product": y}, start=start))
    assert codes(fit) & {"late_first_row", "start_contradicted"} == {code} - {None}
    assert code != "late_first_row" or "start=0" in " ".join(fit.warnings)
