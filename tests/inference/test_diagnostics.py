import cases
import numpy as np
import pytest
from amle.models import cstr
from scipy import stats

import amle

KNOWN = {"k": 0.5, "Q[x]": 0.3}


@pytest.fixture(scope="module")
def known():
    """An Ornstein-Uhlenbeck process with nothing to estimate, and its filter worked out by hand."""
    model = cases.decay(initial=amle.Normal(1, 0.5))
    data = amle.simulate(model, np.arange(20.0), KNOWN, seed=0)
    A, W = np.exp(-0.5), 0.3 * (1 - np.exp(-1))
    rows, mean, P = [], 1.0, 0.25
    for y in data["y"]:
        gain = P / (P + 0.04)
        rows.append((mean, P, mean + gain * (y - mean), P * (1 - gain)))
        mean, P = A * rows[-1][2], A * A * rows[-1][3] + W
    return amle.fit(model, data, fix=KNOWN), data, A, W, *np.array(rows).T


def test_filter_residuals_and_predictions_are_the_textbooks(known):
    fit, data, A, W, ahead, ahead_variance, mean, variance = known
    close = {"rtol": 1e-4, "atol": 1e-5}
    np.testing.assert_allclose(fit.filter(data), np.c_[mean, np.sqrt(variance)], **close)
    np.testing.assert_allclose(fit.residuals()["y"], (data["y"] - ahead) / np.sqrt(ahead_variance + 0.04), **close)
    np.testing.assert_allclose(
        fit.predict(data, 1)[["y", "y_sd"]], np.c_[ahead, np.sqrt(ahead_variance + 0.04)], **close
    )
    two = np.c_[A**2 * mean, np.sqrt(A**4 * variance + A**2 * W + W + 0.04)]
    np.testing.assert_allclose(fit.predict(data, 2)[["y", "y_sd"]][2:], two[:-2], **close)
    np.testing.assert_allclose(fit.predict(data)["y"], mean[0] * A ** np.arange(20), **close)
    assert fit.predict({"time": [0, 2]}, initial={"x": 3})["y"].iloc[1] == pytest.approx(3 * A**2, rel=1e-4)


def test_states_between_rows_have_the_bridges_variance():
    fit = amle.fit(cases.nile(2.0, 0), {"time": [0, 4], "volume": [1, 5]})
    assert fit.states([1]).iloc[0].tolist() == pytest.approx([2, np.sqrt(2 * 1 * 3 / 4)])
    with pytest.raises(amle.DataError, match="outside the data"):
        fit.states([5])


def test_bands_cover_fresh_data():
    """With 16,000 rows to fit and as many to predict, the coverage has an sd of about 0.003."""
    truth = {"k": 0.5, "Q[x]": 0.3, "x0[x]": 0}
    fit = amle.fit(cases.decay(), amle.simulate(cases.decay(), np.arange(16000.0), truth, seed=0), "laplace")
    fresh = amle.simulate(cases.decay(), np.arange(16000.0), truth, seed=1)
    y = fresh["y"].to_numpy()
    for steps in (1, 3, None):
        band = fit.predict(fresh, steps)
        assert 0.935 < np.mean((band["y_lower"] < y) & (y < band["y_upper"])) < 0.965


def test_residual_tests_reject_a_right_model_at_their_stated_rate():
    """At a rate of 5%, 200 fits give more than 24 rejections, or none, once in 15,000 tries."""
    model = cases.decay(initial=amle.Normal(1, 0.5))
    samples = [amle.simulate(model, np.arange(60.0), KNOWN, seed=seed) for seed in range(200)]
    tables = [amle.fit(model, data, "ekf", fix=KNOWN).residual_tests() for data in samples]
    assert 0 < sum(not table["passed"].all() for table in tables) <= 24
    for row in range(4):  # each test's p-values are uniform, which a NaN is not
        assert stats.kstest([table["p_value"][row] for table in tables], "uniform").pvalue > 1e-4


def test_residual_tests_reject_a_reactor_without_its_disturbances(reactor_data):
    wrong = amle.fit(cstr.model(), reactor_data, "laplace", fix={"Q[CA]": 0, "Q[T]": 0}).residual_tests()
    assert "intervals too narrow" in " ".join(wrong.loc[~wrong["passed"], "verdict"])


@pytest.mark.parametrize("fault", ["whiteness", "normality"])
def test_each_residual_test_finds_its_own_fault(fault):
    """The other two tests have their usual risk of a false alarm, so they are held to a smaller one."""
    times = np.arange(600.0)
    rng = np.random.default_rng(0)
    y = np.sin(times / 9) + rng.normal(size=600) if fault == "whiteness" else rng.exponential(size=600)
    found = amle.fit(cases.nile(0), {"time": times, "volume": y}).residual_tests().set_index("test")
    assert not found.loc[fault, "passed"] and found.loc[fault, "p_value"] < 1e-10
    assert (found["p_value"].drop(fault) > 1e-4).all()


def test_a_heat_leak_shows_in_its_own_balance():
    """The same noise is drawn with and without the leak, so that chance disturbances cancel from the difference.
    The parameters are held, since they could take up a share of the leak."""
    design = cstr.design()
    held = {name: cstr.TRUTH[name] for name in cases.CSTR}

    def disturbances(cooling):
        data = amle.simulate(cstr.study(), design.assign(T0=design["T0"] - cooling), seed=0)
        return amle.fit(cstr.model(), data.assign(T0=design["T0"]), "laplace", fix=held).disturbances()

    leaking = design["time"].between(20, 30, inclusive="left")
    sound = disturbances(0)
    change = disturbances(8 * leaking) - sound
    during = (change.index >= 20) & (change.index < 30)
    lost = -8 * design["F"][leaking].mean()  # from the energy balance, in K/min
    # The smoother shrinks a disturbance towards zero: over many seeds it finds 72% of this one, with an sd of 4%.
    assert 0.5 < change["T"][during].mean() / lost < 1
    assert abs(change["T"][~during].mean() / lost) < 0.1
    assert abs(change["CA"][during].mean()) < 0.5 * sound["CA"].std()


def test_estimability_measures_relative_errors(reactor_fit):
    table = reactor_fit.estimability()
    last = table.index[-1]
    assert table["estimable"].all() and table["independent"].is_monotonic_decreasing
    assert 1 / table.loc[last, "independent"] == pytest.approx(
        reactor_fit.stderr[last] / reactor_fit.estimates[last], rel=0.05
    )


@pytest.mark.parametrize("rows", [[0, 10, 18, 30], np.arange(0, 73, 2)])
def test_a_forecast_does_not_leap_the_pole_of_a_rate_law(rows):
    """The substrate runs out between two rows. Beyond S = -Ks lies a smooth solution of runaway growth."""
    m = amle.Model()
    X, S = m.state("X", initial=0.5), m.state("S", initial=10)
    growth = m.parameter("mu", 0.3) * S / (m.parameter("Ks", 0.1, fixed=True) + S) * X
    m.ode(X, growth, intensity=0)
    m.ode(S, 0.5 - 2 * growth, intensity=0)
    m.measure("X", X, variance=0.01)
    fit = amle.fit(m, amle.simulate(m, np.arange(12.0), seed=0), "laplace")
    expected = amle.simulate(m, rows, fit.estimates, states=True)["X_true"]
    np.testing.assert_allclose(fit.predict({"time": rows})["X"], expected, rtol=1e-4)


def test_estimability_does_not_advise_fixing_the_size_of_an_error():
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.3, lower=0) * x, intensity=0)
    m.measure("x", x, sd=m.parameter("rsd", 0.05, lower=0) * x)
    table = amle.fit(m, amle.simulate(m, np.arange(1.0, 20), seed=0)).estimability()
    assert list(table.index) == ["k"] and table["estimable"].all()
