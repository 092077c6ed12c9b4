"""Models with states and algebraic equations."""

import implicit_cases as cases
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import amle
from amle.symbolic.model import system_of


def test_the_dow_reactor(shared):
    m = amle.Model()
    k1, k2, kr, b1 = (m.parameter(*x, lower=0) for x in (("k1", 1.726), ("k2", 2.312), ("kr", 240.5), ("b1", 0.006)))
    starts = {"HA": 1.6497, "BM": 8.2262, "HABM": 0, "AB": 0, "MBMH": 0, "M": 0.0131}
    HA, BM, HABM, AB, MBMH, M = states = [m.state(name, initial=x) for name, x in starts.items()]
    H = m.algebraic("H", guess=1e-7, lower=0)
    A, ABM, MBM = (K * c / (K + H) for K, c in zip((4.03e-11, 0.0048 * 4.03e-11, b1 * 4.03e-11), (HA, HABM, MBMH)))
    m.equation(M + A + ABM + MBM - 0.0131 - H)
    ra, rb, rc = k1 * M * BM - kr * MBM, k2 * A * BM, k1 * M * AB - kr / 2 * ABM
    for state, rate in zip(states, (-rb, -ra - rb, rb + rc, -rc, ra, -ra - rc)):
        m.ode(state, rate, intensity=0)
    for state, variance in zip(states, (4.09e-4, 1.04e-3, 4.69e-4, 3.28e-4)):
        m.measure(str(state), state, variance=variance)
    fit = amle.fit(m, amle.read(shared / "lab/dow_67C.csv", start=0))
    errors = np.array([0.0590, 0.0445, 111, 9.1e-5])
    assert fit.converged and not fit.warnings
    assert (
        np.abs((list(fit.estimates.values()) - np.array([1.89453, 2.7572, 1729.67, 0.0061898])) / errors).max() < 0.05
    )
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=0.05)
    assert fit.plot().axes[6].get_yscale() == "log"


def test_the_akzo_nobel_problem():
    m = amle.Model()
    y1, y2, y3, y4, y5 = states = [m.state(f"y{i + 1}", initial=x) for i, x in enumerate((0.444, 0.00123, 0, 0.007, 0))]
    y6 = m.algebraic("y6", lower=0)
    m.equation(115.83 * y1 * y4 - y6)
    r1, r2, r3 = 18.7 * y1**4 * amle.sqrt(y2), 0.58 * y3 * y4, 0.58 / 34.4 * y1 * y5
    r4, r5 = 0.09 * y1 * y4**2, 0.42 * y6**2 * amle.sqrt(y2)
    absorbed = 3.3 * (0.9 / 737 - y2)
    rates = -2 * r1 + r2 - r3 - r4, -r1 / 2 - r4 - r5 / 2 + absorbed, r1 - r2 + r3, -r2 + r3 - 2 * r4, r2 - r3 + r5
    for state, rate in zip(states, rates):
        m.ode(state, rate, intensity=0)
    last = amle.simulate(m, [0, 180], states=True).iloc[-1, 1:]
    published = [0.115079, 0.00120383, 0.161156, 0.000365616, 0.0170801, 0.00487353]
    assert last.tolist() == pytest.approx(published, rel=5e-6)


def proportional(m, free):
    return (m.parameter("sigma", 0.15, lower=0) * free) ** 2


@pytest.mark.parametrize(
    ("method", "intensity"),
    [
        *((method, q) for method in ("amle", "laplace", "ekf") for q in (0.0, amle.Unknown(5e-3))),
        ("laplace", proportional),
        ("ekf", proportional),
    ],
)
def test_it_equals_its_twin(method, intensity):
    models = cases.dimer(True, intensity), cases.dimer(False, intensity)
    data, same = (amle.simulate(model, cases.FEED, seed=0) for model in models)
    pd.testing.assert_frame_equal(data, same, atol=1e-7)
    fit, twin = (amle.fit(model, data, method, guess={"k": 0.5, "K": 1.0}) for model in models)
    assert fit.converged and fit.warnings == twin.warnings
    assert fit.loglik == pytest.approx(twin.loglik, abs=1e-6)
    assert fit.estimates == pytest.approx(twin.estimates, rel=1e-6)
    assert fit.stderr == pytest.approx(twin.stderr, rel=1e-4)


@pytest.fixture(scope="module")
def fitted():
    model = cases.dimer(True, amle.Unknown(5e-3))
    data = amle.simulate(model, cases.FEED, seed=1, states=True)
    return amle.fit(model, data, "laplace"), data


def test_variables_are_consistent_after_each_step_and_have_the_right_errors(fitted):
    fit, data = fitted
    for table in (fit.states(), fit.filter(data)):
        K = fit.estimates["K"] * (1 + 0.2 * data["feed"].to_numpy())
        assert table["paired"].to_numpy() == pytest.approx(K * table["free"] ** 2, rel=1e-10)
        assert (table["free"] + 2 * table["paired"]).to_numpy() == pytest.approx(table["total"], rel=1e-10)
    # At the known start, only the error of K is left.
    free = fit.states()["free"].iloc[0]
    slope = 1.1 * free**2 / (1 + 4 * 1.1 * fit.estimates["K"] * free)
    assert fit.states()["paired_sd"].iloc[0] == pytest.approx(slope * fit.intervals(kind="wald").loc["K", "stderr"])
    misses = (fit.states()["paired"].to_numpy() - data["paired_true"]) / fit.states()["paired_sd"].to_numpy()
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.5
    assert fit.states([3.1])["free_sd"].iloc[0] > 0


def test_a_prediction_has_them_without_the_noise_of_a_measurement(fitted):
    fit, data = fitted
    band = fit.predict(data, steps=2)
    assert band["paired"].to_numpy() == pytest.approx(band["dimer"])
    assert (band["paired_sd"] ** 2 + 4e-4).to_numpy() == pytest.approx(band["dimer_sd"] ** 2)


def test_it_is_saved_whole(fitted, tmp_path):
    fit, _ = fitted
    for suffix in ("json", "html", "xlsx"):
        fit.save(tmp_path / f"fit.{suffix}")
    loaded = amle.load(tmp_path / "fit.json")
    assert str(loaded.model) == str(fit.model) and "0 = free + 2*paired - total" in str(fit.model)
    pd.testing.assert_frame_equal(loaded.states(), fit.states())
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), atol=0.02)


def test_roots_are_found_over_many_decades():
    """Phosphoric acid is titrated from pH 1 to pH 13, with one poor guess for all six species."""
    m = amle.Model()
    base = m.input("base")
    H, OH, *forms = (m.algebraic(name, guess=1e-3, lower=0) for name in ("H", "OH", "H3P", "H2P", "HP", "P"))
    constants = 7e-3, 6e-8, 4e-13
    for K, acid, anion in zip(constants, forms, forms[1:]):
        m.equation(H * anion - K * acid)
    m.equation(H * OH - 1e-14)
    m.equation(sum(forms) - 0.5)
    m.equation(base + H - OH - sum(charge * form for charge, form in enumerate(forms)))

    def excess(pH, base):
        shares = np.cumprod([1, *np.multiply(constants, 10**pH)])
        return base + 10**-pH - 10 ** (pH - 14) - 0.5 * np.arange(4) @ shares / shares.sum()

    added = np.linspace(0, 2, 81)
    found = -np.log10(amle.simulate(m, {"base": added}, states=True)["H_true"])
    assert found.to_numpy() == pytest.approx([brentq(excess, 0, 15, (x,)) for x in added], abs=1e-8)


def test_derivatives_are_those_of_the_twin():
    implicit, twin = (system_of(cases.dimer(x)).dynamics for x in (True, False))
    rng = np.random.default_rng(0)
    entries = twin.state_pattern.sum()
    points, theta, a, b = (rng.uniform(0.5, 2, shape) for shape in ((200, 4), 2, (200, 2), (200, entries)))
    assert (implicit.state_pattern == twin.state_pattern).all() and not implicit.is_linear
    for name, more in (("slopes", ()), ("sensitivities", ()), ("adjoint", (a, b)), ("curvature", (a,))):
        for own, expected in zip(*(getattr(field, name)(points, theta, *more) for field in (implicit, twin))):
            assert own == pytest.approx(expected, rel=1e-9, abs=1e-12)


def decay(equations, count=1, **options):
    m = amle.Model()
    x = m.state("x", initial=1.0)
    z = [m.algebraic(name, **options) for name in "zwv"[:count]]
    for residual in equations(x, *z, m.time):
        m.equation(residual)
    m.ode(x, -m.parameter("k", 0.1) * z[0], intensity=0)
    m.measure("x", x, variance=1e-4)
    return m


@pytest.mark.parametrize(
    ("equations", "count", "message"),
    [
        (lambda x, z, w, v, t: [z - x, w + v - x], 3, "too few equations to determine 'w', 'v'"),
        (lambda x, z, w, t: [w - x, z - x, z * z - 2], 2, r"too many among equations 2 \(z - x = 0\), 3 "),
        (lambda x, z, t: [x - amle.exp(-t)], 1, r"index .* above 1: 'z' .* equation 1 \(x - "),
        (lambda x, z, w, t: [z + w - x, 0.1 * z + 0.1 * w - t], 2, "'z', 'w' appear only in comb.* index is above 1"),
        (lambda x, z, t: [z * z + x], 1, "no root of equation 1 .* bounds of 'z', at time 0, where x = 1"),
        (lambda x, z, t: [z + x], 1, "no root .* one outside them, with z = -1"),
        (lambda x, z, t: [z - amle.where(t > 1.5, -1, 1)], 1, "no root .* at time 1.5"),
    ],
)
def test_a_bad_model_is_refused(equations, count, message):
    model = decay(equations, count, lower=0)
    for attempt in (amle.fit, amle.simulate):
        with pytest.raises(amle.ModelError, match=message):
            attempt(model, {"time": [0, 1, 2, 3], "x": [1, 0.9, 0.8, 0.7]})


def test_a_root_that_leaves_its_bounds_or_its_branch_is_reported():
    times = np.linspace(0, 4, 11)
    falling = decay(lambda x, z, t: [z - x + t / 2], lower=0)
    with pytest.raises(amle.ModelError, match="In the simulation, no root .* at time 2"):
        amle.simulate(falling, times)
    data = amle.simulate(decay(lambda x, z, t: [z - x + t / 2]), times, seed=0)
    assert [(x.code, x.names) for x in amle.fit(falling, data).findings] == [("root_out_of_bounds", ("z",))]
    # The roots are t + 1 and t - 1. From time 1.1 on, the second is the nearer to the guess.
    with pytest.raises(amle.ModelError, match="Near time 1.2, the guess picks another root for z"):
        amle.simulate(decay(lambda x, z, t: [(z - t) ** 2 - 1], guess=1.1), times)


def test_what_cannot_take_them_says_so():
    model = cases.dimer(True, 1e-3)
    with pytest.raises(amle.ModelError, match="cannot be discretised"):
        amle.simulate(model.discretize(0.3), cases.FEED)
    for method in ("particle-em", "extended-em"):
        with pytest.raises(amle.ModelError, match="algebraic equations for 'free', 'paired'. Use laplace|'laplace'"):
            amle.fit(model, amle.simulate(model, cases.FEED, seed=0), method)
