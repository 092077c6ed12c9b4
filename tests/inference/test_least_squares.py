"""With no disturbances and one unknown variance, every figure is that of nonlinear least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.stats import chi2, f, t

import amle

TIMES = np.linspace(4, 10, 9)
Y = np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
DATA = amle.Experiment({"time": TIMES, "y": Y}, start=0)
FREEDOM = len(TIMES) - 2


def residuals(k, x0):
    return x0 * np.exp(-k * TIMES) - Y


def slopes(k, x0, times=TIMES):
    return np.column_stack([-times * x0, np.ones(len(times))]) * np.exp(-k * times)[:, None]


BEST = least_squares(lambda p: residuals(*p), [0.3, 1], lambda p: slopes(*p), xtol=1e-14, ftol=1e-14).x
SQUARES = np.sum(residuals(*BEST) ** 2)
COVARIANCE = SQUARES / FREEDOM * np.linalg.inv(slopes(*BEST).T @ slopes(*BEST))
T = t.ppf(0.975, FREEDOM)


def decay(start="unknown", variance="unknown"):
    m = amle.Model()
    k = m.parameter("k", 0.2)
    x = m.state("x", guess=1) if start == "unknown" else m.state("x", initial=m.parameter("x0", 0.8))
    m.ode(x, -k * x, intensity=0)
    tied = {"sd": lambda: m.parameter("s", 0.1, lower=0) ** 2, "log": lambda: amle.exp(m.parameter("s", -4.0))}
    m.measure("y", x, variance=tied[variance]() if variance in tied else None)
    return m


@pytest.fixture(scope="module")
def fit():
    return amle.fit(decay("parameter"), DATA)


@pytest.mark.parametrize(
    ("start", "variance", "method"),
    [
        ("unknown", "unknown", "auto"),
        ("unknown", "unknown", "ekf"),
        ("parameter", "unknown", "auto"),
        ("unknown", "sd", "auto"),
        ("parameter", "log", "auto"),
    ],
)
def test_errors_and_t_intervals(start, variance, method):
    fit = amle.fit(decay(start, variance), DATA, method)
    names = ["k", "x0[x]" if start == "unknown" else "x0"]
    assert not fit.warnings
    np.testing.assert_allclose(fit.covariance.loc[names, names], COVARIANCE, rtol=2e-3)
    for level in (0.5, 0.95, 0.99):
        table = fit.intervals(level).loc[names]
        np.testing.assert_allclose(table["estimate"], BEST, rtol=1e-4)
        reach = t.ppf((1 + level) / 2, FREEDOM) * np.sqrt(COVARIANCE.diagonal())
        np.testing.assert_allclose(table["upper"] - table["estimate"], reach, rtol=2e-3)


@pytest.mark.parametrize("start", ["unknown", "parameter"])
def test_profile_t_limits(start):
    table = amle.fit(decay(start), DATA).intervals(kind="profile")
    for i, name in enumerate(["k", "x0[x]" if start == "unknown" else "x0"]):

        def excess(value, i=i):
            order = 1 if i == 0 else -1
            best = minimize_scalar(lambda other: np.sum(residuals(*(value, other)[::order]) ** 2), (0.2, 0.4))
            return (best.fun - SQUARES) / (SQUARES / FREEDOM) - T**2

        ends = [brentq(excess, BEST[i], BEST[i] * factor) for factor in (0.5, 2)]
        assert list(table.loc[name, ["lower", "upper"]] - BEST[i]) == pytest.approx(ends - BEST[i], rel=3e-3)


def test_the_variance_keeps_its_estimate_and_gets_the_chi_squared_interval(fit):
    row = fit.intervals().loc["R[y]"]
    assert row["estimate"] == pytest.approx(SQUARES / len(TIMES), rel=1e-3)
    assert [row["lower"], row["upper"]] == pytest.approx(SQUARES / chi2.ppf([0.975, 0.025], FREEDOM), rel=0.01)


def test_wald_is_still_the_curvature_with_the_normal_quantile(fit):
    row = fit.intervals(kind="wald").loc["k"]
    assert row["stderr"] == pytest.approx(np.sqrt(COVARIANCE[0, 0] * FREEDOM / len(TIMES)), rel=0.02)
    assert row["upper"] - row["estimate"] == pytest.approx(1.95996 * row["stderr"], rel=1e-5)


def test_a_derived_value_has_students_interval(fit):
    found = fit.derived(lambda values: values["x0"] / values["k"])
    gradient = np.array([-BEST[1] / BEST[0] ** 2, 1 / BEST[0]])
    assert found["upper"] - found["estimate"] == pytest.approx(T * np.sqrt(gradient @ COVARIANCE @ gradient), rel=2e-3)


def test_regions_are_those_of_the_f_test(fit):
    limit = 2 * f.ppf(0.9, 2, FREEDOM)
    offsets = fit.region("k", "x0", 0.9)[["k", "x0"]].to_numpy() - BEST
    np.testing.assert_allclose((offsets @ np.linalg.inv(COVARIANCE) * offsets).sum(axis=1), limit, rtol=5e-3)
    outline = fit.region("k", "x0", 0.9, "profile")[["k", "x0"]].to_numpy()
    squares = np.array([np.sum(residuals(*point) ** 2) for point in outline])
    np.testing.assert_allclose((squares - SQUARES) / (SQUARES / FREEDOM), limit, rtol=0.02)


def test_prediction_bands(fit):
    times = np.array([0.0, 2.0, 7.0, 12.0])
    bands = fit.predict({"time": times})
    J = slopes(*BEST, times)
    sd = np.sqrt(SQUARES / FREEDOM + (J @ COVARIANCE * J).sum(axis=1))
    np.testing.assert_allclose(bands["y_upper"] - bands["y"], T * sd, rtol=3e-3)


def test_a_gain_times_an_unknown_initial_state_is_not_identifiable():
    m = amle.Model()
    x = m.state("x", guess=1)
    m.ode(x, -m.parameter("k", 0.2) * x, intensity=0)
    m.measure("y", m.parameter("gain", 2, lower=0) * x)
    fit = amle.fit(m, DATA)
    assert [(found.code, found.names) for found in fit.findings] == [("not_identifiable", ("gain", "x0[x]"))]
    assert np.isnan([fit.stderr["gain"], fit.stderr["x0[x]"]]).all()
    assert fit.stderr["k"] == pytest.approx(np.sqrt(COVARIANCE[0, 0]), rel=2e-3)


def rise(m, b1, b2):
    y = m.state("x", initial=0)
    m.ode(y, b2 * (b1 - y), intensity=0)
    return y


def misra1b(m, b1, b2):
    a = m.state("a", initial=1)
    m.ode(a, -b2 * a**1.5, intensity=0)
    return b1 * (1 - a)


def rat42(m, b1, b2, b3):
    y = m.state("x", initial=b1 / (1 + amle.exp(b2)))
    m.ode(y, b3 * y * (1 - y / b1), intensity=0)
    return y


def lanczos3(m, *b):
    states = [m.state(f"x{i}", initial=amount) for i, amount in enumerate(b[::2])]
    for state, rate in zip(states, b[1::2]):
        m.ode(state, -rate * state, intensity=0)
    return sum(states)


# The equations, NIST's two starts, and the certified values and standard deviations.
NIST = {
    "misra1a": (rise, [(500, 1e-4), (250, 5e-4)], (238.942, 5.50156e-4), (2.70701, 7.26687e-6)),
    "boxbod": (rise, [(1, 1), (100, 0.75)], (213.809, 0.547237), (12.3545, 0.104560)),
    "misra1b": (misra1b, [(500, 1e-4), (300, 2e-4)], (337.997, 3.90391e-4), (3.16440, 4.25473e-6)),
    "rat42": (rat42, [(100, 1, 0.1), (75, 2.5, 0.07)], (72.4622, 2.61808, 0.0673592), (1.73403, 0.0882952, 0.00344657)),
    "lanczos3": (
        lanczos3,
        [(1.2, 0.3, 5.6, 5.5, 6.5, 7.6), (0.5, 0.7, 3.6, 4.2, 4, 6.3)],
        (0.0868164, 0.954981, 0.844008, 2.95160, 1.58257, 4.98636),
        (0.0171979, 0.0970416, 0.0414887, 0.107663, 0.0583716, 0.0344364),
    ),
}


def fitted(path, equations, guesses):
    m = amle.Model()
    m.measure("y", equations(m, *(m.parameter(f"b{i}", guess) for i, guess in enumerate(guesses, 1))))
    times, y = pd.read_csv(path).to_numpy(float).T
    return amle.fit(m, amle.Experiment({"time": times, "y": y}, start=0))


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nists_certified_values(shared, name, start):
    equations, starts, values, deviations = NIST[name]
    fit = fitted(shared / "lab" / f"nist_{name}.csv", equations, starts[start])
    table = fit.intervals().drop("R[y]")
    np.testing.assert_allclose(table["estimate"], values, rtol=1e-4)
    np.testing.assert_allclose(table["stderr"], deviations, rtol=0.01)
    assert not fit.warnings


def test_the_profile_t_limits_of_oxygen_demand(shared):
    table = fitted(shared / "lab" / "bod.csv", rise, (20, 0.5)).intervals(kind="profile", names=["b1", "b2"])
    np.testing.assert_allclose(table[["lower", "upper"]], [[14.0494, 38.4562], [0.131398, 1.80817]], rtol=0.005)
