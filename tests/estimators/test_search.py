"""The default fit reaches the best optimum from poor guesses, or says that it may not have."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint
from scipy.optimize import least_squares

import amle


def codes(fit):
    return {found.code for found in fit.findings}


def by_scipy(residuals, start):
    """Least squares from the truth: the estimates, and their standard errors with n - p in the variance."""
    best = least_squares(residuals, start, x_scale=np.abs(start), xtol=1e-13, ftol=1e-13)
    J = best.jac * best.x
    return best.x, np.abs(best.x) * np.sqrt(np.linalg.inv(J.T @ J).diagonal() * 2 * best.cost / (len(J) - len(start)))


def assert_agrees(fit, names, right, within=0.2):
    estimates, errors = right
    assert fit.converged
    assert np.abs(([fit.estimates[name] for name in names] - estimates) / errors).max() < within


def test_free_intensities_do_not_end_below_the_plain_ode():
    """Influenza in a boarding school (British Medical Journal, 4 March 1978)."""
    m = amle.Model()
    infection, recovery = m.parameter("b", 0.01, lower=0), m.parameter("g", 0.1, lower=0)
    well, ill = m.state("well", initial=762), m.state("ill", initial=1)
    m.ode(well, -infection * well * ill)
    m.ode(ill, infection * well * ill - recovery * ill)
    m.measure("ill", ill)
    data = {"time": np.arange(15.0), "ill": [1, 3, 6, 25, 73, 222, 294, 258, 237, 191, 125, 69, 27, 11, 4]}
    plain = amle.fit(m, data, fix={"Q[well]": 0, "Q[ill]": 0})
    free = amle.fit(m, data)
    assert plain.loglik == pytest.approx(-60.29, abs=0.01)
    assert free.converged and free.loglik >= plain.loglik


def series(stated=None):
    m = amle.Model()
    k1, k2 = m.parameter("k1", 1.0, lower=0), m.parameter("k2", 0.1, lower=0)
    A, B = m.state("A", initial=1), m.state("B", initial=0)
    m.ode(A, -k1 * A**2)
    m.ode(B, k1 * A**2 - k2 * B)
    m.measure("A", A, variance=stated)
    m.measure("B", B, variance=stated)
    return m


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(8, 16), st.sampled_from([0, 1e-4, 2e-3]), st.sampled_from([None, 4e-4]))
def test_freeing_a_variance_never_lowers_the_likelihood(seed, rows, intensity, stated):
    truth = {"k1": 0.6, "k2": 0.25, "Q[A]": intensity, "Q[B]": intensity, "R[A]": 4e-4, "R[B]": 4e-4}
    data = amle.simulate(series(), np.linspace(0, 8, rows + 1), truth, seed=seed).iloc[1:]
    data = amle.Experiment(data, start=0)
    free = amle.fit(series(stated), data)
    assert free.converged
    variances = [name for name in free.estimates if name[0] in "QR"]
    for held in [["Q[A]", "Q[B]"], *([name] for name in variances)]:
        special = amle.fit(series(stated), data, fix=dict.fromkeys(held, 0))
        assert not special.loglik > free.loglik + 0.01, held


@pytest.mark.parametrize("guarded", [False, True])
def test_a_reactant_of_fractional_order_runs_out(guarded):
    times = np.arange(0.5, 12.1, 0.5)

    def curve(k, n):
        return np.maximum(1 - (1 - n) * k * times, 0) ** (1 / (1 - n))

    y = curve(0.25, 0.3) + np.random.default_rng(0).normal(0, 0.01, len(times))
    m = amle.Model()
    c = m.state("c", initial=1)
    left = amle.fmax(c, 0) if guarded else c
    m.ode(c, -m.parameter("k", 1, lower=0) * left ** m.parameter("n", 1, lower=0), intensity=0)
    m.measure("c", c)
    fit = amle.fit(m, amle.Experiment({"time": times, "c": y}, start=0))
    right = by_scipy(lambda p: curve(*p) - y, [0.25, 0.3])
    assert_agrees(fit, "kn", right)
    assert [fit.stderr["k"], fit.stderr["n"]] == pytest.approx(right[1], rel=0.08)


@pytest.mark.parametrize("intensity", [0, None])
def test_robertsons_kinetics_from_guesses_of_one(intensity):
    def rates(c, _, k1, k2, k3):
        slow, fast, back = k1 * c[0], k2 * c[1] ** 2, k3 * c[1] * c[2]
        return [back - slow, slow - fast - back, fast]

    def path(k):
        return odeint(rates, [1, 0, 0], np.append(0, times), tuple(k), rtol=1e-11, atol=1e-18, mxstep=50_000)[1:]

    times = np.logspace(-4, 5, 37)
    sd = np.array([0.01, 5e-7, 0.01])
    Y = path([0.04, 3e7, 1e4]) + sd * np.random.default_rng(0).normal(size=(37, 3))
    m = amle.Model()
    k = [m.parameter(name, 1, lower=0) for name in ("k1", "k2", "k3")]
    c = [m.state(name, initial=start) for name, start in zip("abc", (1, 0, 0))]
    for name, state, rate in zip("abc", c, rates(c, 0, *k)):
        m.ode(state, rate, intensity=intensity)
        m.measure(name, state)
    fit = amle.fit(m, amle.Experiment({"time": times, **dict(zip("abc", Y.T))}, start=0))
    assert_agrees(fit, ["k1", "k2", "k3"], by_scipy(lambda p: ((path(p) - Y) / sd).ravel(), [0.04, 3e7, 1e4]))


@pytest.mark.parametrize("guess", [0.15, 8.0])
def test_growth_from_a_seed_far_below_the_noise(guess):
    times = np.arange(1.0, 25)

    def curve(rate, capacity):
        return capacity / (1 + (capacity / 1e-6 - 1) * np.exp(-rate * times))

    y = curve(1.0, 2.0) + np.random.default_rng(0).normal(0, 0.05, len(times))
    m = amle.Model()
    x = m.state("x", initial=1e-6)
    m.ode(x, m.parameter("rate", guess, lower=0) * x * (1 - x / m.parameter("capacity", 1, lower=0)), intensity=0)
    m.measure("x", x)
    fit = amle.fit(m, amle.Experiment({"time": times, "x": y}, start=0))
    assert_agrees(fit, ["rate", "capacity"], by_scipy(lambda p: curve(*p) - y, [1.0, 2.0]), within=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_an_igniting_batch_from_guesses_ten_times_off(seed):
    def rates(x, _, k, heat, cooling):
        rate = k * amle.exp(6000 * (1 / 330 - 1 / x[1])) * x[0]
        return [-rate, heat * rate - cooling * (x[1] - 320)]

    def temperature(p):
        return odeint(rates, [1, 320], times, tuple(p), rtol=1e-10, atol=1e-12)[:, 1]

    rng = np.random.default_rng(seed)
    times = np.linspace(0, 30, 31)
    truth = np.array([0.03, 120.0, 0.08])
    y = temperature(truth) + rng.normal(0, 0.5, len(times))
    m = amle.Model()
    names = ["k", "heat", "cooling"]
    p = [m.parameter(name, guess, lower=0) for name, guess in zip(names, truth * 10.0 ** rng.choice([-1, 1], 3))]
    x = [m.state("c", initial=1), m.state("T", initial=320)]
    for state, rate in zip(x, rates(x, 0, *p)):
        m.ode(state, rate, intensity=0)
    m.measure("T", x[1])
    assert_agrees(amle.fit(m, {"time": times, "T": y}), names, by_scipy(lambda p: temperature(p) - y, truth))


@pytest.mark.parametrize("guess", [1.0, -1.0])
def test_a_guess_does_not_decide_where_the_model_is_defined(guess):
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, x / (m.parameter("K", guess) + x), intensity=0)
    m.measure("y", x, variance=0)
    right = odeint(lambda x, _: x / (x - 5), 1.0, [0, 1, 2], rtol=1e-11)[:, 0]
    assert amle.simulate(m, [0.0, 1.0, 2.0], {"K": -5})["y"].to_numpy() == pytest.approx(right, rel=1e-5)


def heater(**bounds):
    m = amle.Model()
    loss, contact = m.parameter("Ua", 0.0535, lower=0), m.parameter("Ub", 0.0148, lower=0)
    per_heater, per_sensor = m.parameter("iH", 1 / 6.911, lower=0), m.parameter("iS", 1 / 0.318, lower=0)
    H, S = m.state("H", initial=22.2, **bounds), m.state("S", initial=22.2, **bounds)
    m.ode(H, per_heater * (0.032 * m.input("Q1") - loss * (H - 22.2) - contact * (H - S)), intensity=0)
    m.ode(S, per_sensor * contact * (H - S), intensity=0)
    m.measure("T1", S, variance=0.0625)
    return m


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_idle_state_bounds_change_nothing(shared, method):
    unbounded = amle.fit(heater(), shared / "tclab_sine.csv", method)
    bounded = amle.fit(heater(lower=0, upper=85), shared / "tclab_sine.csv", method)
    assert bounded.converged and bounded.loglik == pytest.approx(unbounded.loglik, abs=0.01)
    assert bounded.estimates["Ua"] == pytest.approx(unbounded.estimates["Ua"], rel=1e-4)


def test_overflow_metabolism_goes_to_the_filter(shared):
    m = amle.Model()
    guesses = {"qsmax": 1.6, "qcrit": 0.4, "Yox": 0.5, "Yred": 0.05, "Yxe": 0.7, "qemax": 0.2}
    p = {name: m.parameter(name, guess, lower=0) for name, guess in guesses.items()}
    X, S = m.state("X", initial=m.input("X0")), m.state("S", initial=m.input("S0"))
    E, V = m.state("E", initial=0), m.state("V", initial=0.5)
    feed = 0.0069 * m.input("on")
    uptake = p["qsmax"] * S / (S + 0.1)
    respired = amle.fmin(uptake, p["qcrit"])
    on_ethanol = p["qemax"] * E / (E + 0.1) * (1 - respired / p["qcrit"])
    growth = p["Yox"] * respired + p["Yred"] * (uptake - respired) + p["Yxe"] * on_ethanol
    m.ode(X, (growth - feed / V) * X)
    m.ode(S, feed / V * (200 - S) - uptake * X)
    m.ode(E, (0.48 * (uptake - respired) - on_ethanol) * X - feed / V * E)
    m.ode(V, feed, intensity=0)
    for column, state in {"cX": X, "cS": S, "cE": E}.items():
        m.measure(column, state)
    batches = []
    conditions = pd.read_excel(shared / "lab/yeast_metadata.xlsx", index_col="Experiment")
    for name, row in conditions.loc["F4":"F8"].iterrows():
        samples = pd.read_csv(shared / f"lab/yeast_{name}.csv", usecols=["time", "cX", "cS", "cE"])
        pump = pd.DataFrame({"time": [0, row.feed_on], "on": [float(row.feed_on == 0), 1.0]})
        table = pd.concat([samples, pump]).sort_values("time", kind="stable")
        batches.append(amle.Experiment(table.assign(S0=row.cS0, X0=row.cX0), name=name, start=0))
    fit = amle.fit(m, batches)
    assert fit.converged and fit.method == "ekf" and "kink" in fit.summary()
    assert fit.loglik == pytest.approx(-22.86, abs=0.1)


def test_a_kink_that_the_path_never_meets_changes_nothing():
    def fitted(guard):
        m = amle.Model()
        c = m.state("c", initial=1)
        m.ode(c, 0.5 - m.parameter("k", 1, lower=0) * guard(c) ** 2)
        m.measure("c", c)
        data = amle.simulate(m, np.linspace(0, 20, 81), {"k": 0.7, "Q[c]": 2e-3, "R[c]": 2e-4}, seed=0)
        return amle.fit(m, amle.Experiment(data.iloc[1:], start=0))

    plain, guarded = fitted(lambda c: c), fitted(lambda c: amle.fmax(c, 0))
    assert guarded.method == "laplace" and guarded.estimates["k"] == pytest.approx(plain.estimates["k"], rel=1e-5)


def wave(guess, **bounds):
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, amle.cos(m.parameter("w", guess, **bounds) * m.time), intensity=0)
    m.measure("y", x)
    return m


def test_a_frequency_is_found_past_lower_optima():
    data = amle.simulate(wave(2.0), np.linspace(0, 12, 80), {"R[y]": 0.01}, seed=0)
    fit = amle.fit(wave(0.6, lower=0.3, upper=3), data)
    assert abs(fit.estimates["w"] - 2) < 3 * fit.stderr["w"] and "lack_of_fit" not in codes(fit)


def test_an_optimum_that_does_not_follow_the_data_is_not_silent():
    data = amle.simulate(wave(2.0), np.linspace(0, 12, 80), {"R[y]": 0.01}, seed=0)
    assert "lack_of_fit" in codes(amle.fit(wave(0.6, lower=0.3, upper=1.2), data))


@pytest.mark.parametrize(("k1", "k2"), [(2.0, 0.1), (0.1, 2.0)])
def test_of_two_equal_optima_the_one_near_the_guesses_is_taken(k1, k2):
    """The product of two steps in series is the same whichever of them is the faster."""
    m = amle.Model()
    first, second = m.parameter("k1", k1, lower=0), m.parameter("k2", k2, lower=0)
    A, B = m.state("A", initial=1), m.state("B", initial=0)
    m.ode(A, -first * A, intensity=0)
    m.ode(B, first * A - second * B, intensity=0)
    m.measure("C", 1 - A - B)
    data = amle.simulate(m, np.linspace(0, 15, 31), {"k1": 1.0, "k2": 0.3, "R[C]": 1e-5}, seed=0)
    fit = amle.fit(m, data)
    assert (fit.estimates["k1"] > fit.estimates["k2"]) == (k1 > k2)
    assert sorted([fit.estimates["k1"], fit.estimates["k2"]]) == pytest.approx([0.3, 1.0], rel=0.05)


def test_an_unknown_initial_state_does_not_pull_on_the_rate():
    times = np.linspace(2, 10, 9)
    y = 3 * np.exp(-0.3 * times) + np.random.default_rng(0).normal(0, 0.1, len(times))
    m = amle.Model()
    c = m.state("c")
    m.ode(c, -m.parameter("k", 1, lower=0) * c, intensity=0)
    m.measure("c", c)
    right = by_scipy(lambda p: p[1] * np.exp(-p[0] * times) - y, [0.3, 3.0])[0][0]
    for start in (2, 0, -10):
        for method in ("laplace", "ekf"):
            fit = amle.fit(m, amle.Experiment({"time": times, "c": y}, start=start), method)
            assert fit.estimates["k"] == pytest.approx(right, rel=1e-4)


def test_a_gain_times_an_unknown_initial_state_is_not_identifiable():
    times = np.linspace(0, 10, 15)
    y = 3 * np.exp(-0.3 * times) + np.random.default_rng(0).normal(0, 0.05, len(times))
    m = amle.Model()
    c = m.state("c")
    m.ode(c, -m.parameter("k", 1, lower=0) * c, intensity=0)
    m.measure("y", m.parameter("gain", 2, lower=0) * c)
    fit = amle.fit(m, {"time": times, "y": y})
    assert fit.converged and np.isnan(fit.stderr["gain"]) and np.isnan(fit.stderr["x0[c]"])
    assert np.isfinite(fit.stderr["k"]) and "not_identifiable" in codes(fit)


def test_a_root_of_a_difference_that_turns_negative_is_not_silent():
    m = amle.Model()
    level = m.state("level", initial=2)
    m.ode(level, -m.parameter("k", 0.5, lower=0) * amle.sqrt(level - m.input("outside")), intensity=0)
    m.measure("level", level, variance=1e-4)
    times = np.linspace(0, 4, 21)
    for tide, is_named in ((0.0, False), (3.0, True)):
        data = amle.simulate(m, {"time": times, "outside": tide * (times > 2)}, seed=0)
        assert ("root_of_negative" in codes(amle.fit(m, data))) == is_named


def test_a_rate_that_amle_carries_to_zero_is_not_accepted():
    """On these data amle ends at k = 0 with a mean of a million, 2.5 below the optimum of the exact filter."""
    m = amle.Model()
    x = m.state("x")
    m.ode(x, m.parameter("k", 0.5, lower=0) * (m.parameter("mean", 2.0) - x))
    m.measure("y", x, variance=0.01)
    data = amle.simulate(m, np.arange(30.0), {"Q[x]": 0.1, "x0[x]": 2.3}, seed=21)
    fit, exact = amle.fit(m, data), amle.fit(m, data, "ekf")
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.01)
    assert fit.estimates["k"] == pytest.approx(exact.estimates["k"], rel=0.01)


def overflow(uptake, capacity, Y, Yp):
    """With a capacity above the uptake, nothing overflows, and two parameters have no effect."""
    m = amle.Model()
    guesses = {"uptake": uptake, "capacity": capacity, "Y": Y, "Yp": Yp}
    uptake, capacity, Y, Yp = (m.parameter(name, guess, lower=0) for name, guess in guesses.items())
    X, S, P = m.state("X", initial=0.5), m.state("S", initial=12), m.state("P", initial=0)
    q = uptake * S / (3 + S)
    m.ode(X, Y * amle.fmin(q, capacity) * X)
    m.ode(S, 0.6 - q * X, intensity=0)
    m.ode(P, Yp * amle.fmax(q - capacity, 0) * X, intensity=0)
    for name, state in zip("XSP", (X, S, P)):
        m.measure(name, state)
    return m


@pytest.mark.parametrize("seed", [11, 19])
def test_the_search_leaves_a_plateau_and_then_tries_the_new_optimums_edges(seed):
    """In the first, most scattered starts end on the plateau. In the second, the variances have two modes."""
    truth = np.array([1.5, 0.6, 0.45, 0.4])
    noise = {"Q[X]": 1e-3, "R[X]": 2.5e-3, "R[S]": 0.02, "R[P]": 2.5e-3}
    data = amle.simulate(overflow(*truth), np.linspace(0, 14, 22), noise, seed=seed)
    fit = amle.fit(overflow(*truth * 10 ** np.random.default_rng([seed, 1]).uniform(-1, 1, 4)), data, "ekf")
    assert fit.converged and fit.loglik > amle.fit(overflow(*truth), data, "ekf", guess=noise).loglik - 0.1


def series_from(start):
    """A -> B, with all four variances free. `start` is how the first measurement of A can be matched."""
    m = amle.Model()
    k = m.parameter("k", 0.5, lower=0)
    initial = {"parameter": lambda: m.parameter("A0", 1.0), "unknown": lambda: amle.Unknown(1.0), "gain": lambda: 1}
    A, B = m.state("A", initial=initial[start]()), m.state("B", initial=0)
    m.ode(A, -k * A)
    m.ode(B, k * A - m.parameter("k2", 0.2, lower=0) * B)
    m.measure("A", A * (m.parameter("gain", 1.0) if start == "gain" else 1))
    m.measure("B", B)
    return m


def series_data(intensity, seed):
    truth = {"Q[A]": intensity, "Q[B]": 0, "R[A]": 4e-4, "R[B]": 4e-4}
    return amle.simulate(series_from("parameter"), np.linspace(0, 10, 12), truth, seed=seed)


@pytest.mark.parametrize("method", ["auto", "ekf"])
@pytest.mark.parametrize("start", ["parameter", "gain"])
def test_a_parameter_that_can_match_the_first_measurement_does_not_spoil_the_fit(start, method):
    """The likelihood is unbounded there. Without disturbances, most data sets still give least squares on them all."""
    kept = 0
    for seed in range(4):
        data = series_data(0.0, seed)
        fit = amle.fit(series_from(start), data, method)
        plain = amle.fit(series_from(start), data, fix={"Q[A]": 0, "Q[B]": 0})
        assert fit.converged and abs(fit.estimates["k"] - plain.estimates["k"]) < fit.stderr["k"]
        if "first_value_left_out" not in [found.code for found in fit.findings]:
            kept += 1
            assert fit.loglik > plain.loglik - 1e-3
    assert kept >= 2


def test_a_first_measurement_that_is_left_out_is_not_silent(tmp_path):
    data = series_data(0.02, 0)
    fit = amle.fit(series_from("parameter"), data)
    [found] = [found for found in fit.findings if found.code == "first_value_left_out"]
    assert fit.converged and found.names == ("A",)
    by_hand = amle.fit(series_from("parameter"), data.assign(A=data["A"].where(data["time"] > 0)))
    assert fit.loglik == pytest.approx(by_hand.loglik, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        amle.load(tmp_path / "fit.json").intervals(), by_hand.intervals(), rtol=1e-3, atol=1e-6
    )
    pd.testing.assert_frame_equal(amle.load(tmp_path / "fit.json").residuals(), fit.residuals(), atol=1e-4)
