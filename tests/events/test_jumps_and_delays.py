"""Doses, withdrawals and dead times, against checked fits and the exact Kalman likelihood."""

import numpy as np
import pytest
from scipy import stats

import amle
from amle.estimators.gaussian.engine import path_of
from amle.estimators.gaussian.kalman import ExtendedKalman
from amle.estimators.gaussian.likelihood import Laplace

TIMES = np.arange(0, 12.1, 0.5)
DOSES = np.where(TIMES % 3 == 0, 1 + TIMES / 6, np.nan)


def assert_gives(fit, **answers):
    assert fit.converged
    for name, (value, error) in answers.items():
        assert abs(fit.estimates[name] - value) < 0.05 * error and fit.stderr[name] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "ekf"])
def test_repeated_doses_of_theophylline(shared, method):
    m = amle.Model()
    ka, ke, V = (m.parameter(name, guess, lower=0) for name, guess in {"ka": 1, "ke": 0.1, "V": 10}.items())
    gut, C = m.state("gut", initial=0), m.state("C", initial=0)
    m.ode(gut, -ka * gut, intensity=0)
    m.ode(C, ka * gut / V - ke * C, intensity=0)
    m.jump(gut, gut + m.event("dose"))
    m.measure("conc", C)
    fit = amle.fit(m, shared / "lab/theo_md_subject1.csv", method)
    assert_gives(fit, ka=(1.48650, 0.242), ke=(0.0682387, 0.00729), V=(28.1831, 2.10))


def test_a_fed_batch_that_loses_volume_to_sampling(shared):
    m = amle.Model()
    volume = m.input("volume")
    M = m.state("M", initial=800 * m.parameter("X0", 1, lower=0))
    m.ode(M, m.parameter("mu", 0.05, lower=0) * M, intensity=0)
    m.jump(M, M * (1 - m.event("withdrawn") / volume))
    m.measure("biomass", m.parameter("offset", 1) + M / volume)
    fit = amle.fit(m, amle.read(shared / "lab/biolector_C03.csv", start=0))
    assert_gives(fit, X0=(0.405650, 0.0152), mu=(0.123595, 0.00107), offset=(2.52712, 0.0588))


@pytest.mark.parametrize("guess", [1, 80])
def test_the_dead_time_of_a_heater(shared, guess):
    m = amle.Model()
    x = m.state("x", initial=0)
    late = m.delay(m.input("Q2"), m.parameter("lag", guess, lower=0))
    m.ode(x, (m.parameter("K", 1, lower=0) * (late - 30) - x) / m.parameter("tau", 50, lower=0), intensity=0)
    m.measure("T1", m.parameter("y0", 40) + x)
    fit = amle.fit(m, shared / "lab/tclab_ecam.csv")
    assert_gives(fit, K=(0.306671, 0.00250), tau=(153.256, 2.60), lag=(26.4949, 0.487))


def tank(when=5.2, lag=0.7, dt=None):
    """`when` and `lag` may be functions that declare a parameter."""
    m = amle.Model()
    x = m.state("x", initial=1)
    late = m.delay(m.input("u"), lag(m) if callable(lag) else lag, before=0)
    m.ode(x, late - m.parameter("k", 0.4, lower=0) * x, intensity=amle.Unknown(0.01))
    m.jump(x, x + m.parameter("share", 0.8) * m.event("dose"))
    m.jump(x, 0.5 * x, at=when(m) if callable(when) else when)
    m.measure("x", x, variance=0.0025)
    return m if dt is None else m.discretize(dt)


def plan():
    return {"time": TIMES, "dose": DOSES, "u": 1.0 * (TIMES < 4) + 0.5 * (TIMES >= 8)}


def tank_loglik(y, k, share, Q, when=5.2, lag=0.7):
    """The textbook filter, stepping from each happening to the next."""
    u = plan()["u"]
    mean, P, now, total = 1.0, 0.0, 0.0, 0.0
    for t in np.unique([*TIMES, when, *(TIMES + lag)[TIMES + lag < 12]]):
        feed = 0.0 if now < lag else u[np.searchsorted(TIMES + lag, now, side="right") - 1]
        pull = np.exp(-k * (t - now))
        mean, P, now = pull * mean + (1 - pull) * feed / k, pull**2 * P + Q * (1 - pull**2) / (2 * k), t
        for row in np.flatnonzero(t == TIMES):
            total += stats.norm.logpdf(y[row], mean, np.sqrt(P + 0.0025))
            mean, P = mean + P / (P + 0.0025) * (y[row] - mean), P * 0.0025 / (P + 0.0025)
            mean += share * np.nan_to_num(DOSES[row])
        if t == when:
            mean, P = mean / 2, P / 4
    return total


UNKNOWN = {"when": lambda m: m.parameter("when", 5.2), "lag": lambda m: m.parameter("lag", 0.7, lower=0)}


@pytest.mark.parametrize(
    ("method", "solver", "unknown"),
    [
        ("laplace", None, []),
        ("laplace", None, ["when", "lag"]),
        ("ekf", None, ["lag"]),
        ("extended-em", None, []),
        ("amle", "ipopt", ["lag"]),
        ("amle", "pyomo", []),
    ],
)
def test_a_linear_model_with_jumps_has_the_exact_likelihood(method, solver, unknown):
    data = amle.simulate(tank(), plan(), seed=0)
    fit = amle.fit(tank(**{name: UNKNOWN[name] for name in unknown}), data, method, solver=solver)
    values = {name.removesuffix("[x]"): value for name, value in fit.estimates.items()}
    assert fit.converged and fit.loglik == pytest.approx(tank_loglik(data["x"].to_numpy(), **values), abs=1e-3)
    assert fit.loglik > tank_loglik(data["x"].to_numpy(), 0.4, 0.8, 0.01)


@pytest.mark.parametrize("likelihood", [Laplace(), ExtendedKalman()], ids=["laplace", "ekf"])
@pytest.mark.parametrize(("intensity", "hold"), [(0, "previous"), (0, "linear"), (amle.Unknown(0.01), "previous")])
@np.errstate(all="ignore")
def test_gradients_in_a_size_a_time_and_a_lag_match_differences(likelihood, intensity, hold):
    m = amle.Model()
    x = m.state("x", initial=1)
    late = m.delay(m.input("u", hold), m.parameter("lag", 0.7, lower=0), before=0)
    pulse = amle.where(m.time % m.parameter("period", 3.32) < 0.4, x, 0)
    m.ode(x, late + pulse - m.parameter("k", 0.4, lower=0) * x**2, intensity=intensity)
    m.jump(x, x + m.parameter("share", 0.8) * m.event("dose") / (1 + x))
    m.jump(x, m.parameter("kept", 0.5) * x**2, at=[m.parameter("when", 5.2), 9.1])
    m.measure("x", x, variance=0.0025)
    solution = amle.fit(m, amle.simulate(m, plan(), seed=0), "laplace", max_iterations=1)._solution
    values = solution.problem.guess
    point = likelihood.adapt(likelihood.solve(path_of(solution).changed(values=values)))

    def height(change):
        return likelihood.gain(point, likelihood.at(values * (1 + change), point))

    differences = [(height(1e-4 * e) - height(-1e-4 * e)) / 2e-4 for e in np.eye(len(values))]
    assert likelihood.gradient(point) * values == pytest.approx(differences, rel=2e-3, abs=2e-3)


def test_rows_and_jumps_at_one_instant_keep_their_order():
    m = amle.Model()
    a, b = m.state("a", initial=1), m.state("b", initial=5)
    m.ode(a, 0, intensity=0)
    m.ode(b, 0, intensity=0)
    swap = m.event("swap")
    m.jump(a, b * swap * m.input("gain"))
    m.jump(b, a * swap)
    m.measure("a", a, variance=0)
    m.measure("b", b, variance=0)
    data = amle.simulate(m, {"time": [0, 0, 1, 1, 1, 2], "swap": [1, 0, 1, 1, np.nan, 0], "gain": [1, 9, 2, 3, 9, 9]})
    assert data["a"].tolist() == pytest.approx([1, 5, 5, 2, 15, 15]) and data["b"].tolist() == pytest.approx(
        [5, 1, 1, 5, 2, 2]
    )


@pytest.mark.parametrize("unknown", [{}, {"when": UNKNOWN["when"]}], ids=["known times", "unknown times"])
def test_results_show_both_sides_of_a_jump(unknown, tmp_path):
    data = amle.simulate(tank(), plan(), seed=0)
    fit = amle.fit(tank(**unknown), data)
    when = fit.estimates.get("when", 5.2)
    fit.save(tmp_path / "fit.json")
    for table in (fit.states(), amle.load(tmp_path / "fit.json").states(), fit.predict(data), fit.filter(data)):
        before, after = table.loc[when, "x"]
        assert after == pytest.approx(before / 2) and np.diff(table.loc[3.0, "x"]) == pytest.approx(
            1.5 * fit.estimates["share"]
        )
    drawn = fit.plot().axes[0].lines[0].get_xydata()
    assert np.ptp(drawn[np.isclose(drawn[:, 0], when), 1]) == pytest.approx(
        fit.states().loc[when, "x"].iloc[1], rel=1e-3
    )
    assert np.isfinite(fit.disturbances()["x"]).all()


def test_jumps_and_delays_in_discrete_time():
    m = amle.Model(dt=1)
    x = m.state("x", initial=0)
    m.step(x, m.parameter("a", 0.5) * x + m.delay(m.input("u"), 2, before=0), variance=0)
    m.jump(x, x + 8, at=1)
    m.measure("x", x, variance=1e-12)
    data = amle.simulate(m, {"time": np.arange(6), "u": [1, 0, 0, 0, 0, 0]}, seed=0)
    assert data["x"].tolist() == pytest.approx([0, 0, 4, 3, 1.5, 0.75], abs=1e-5)
    for method in ("amle", "laplace", "ekf"):
        assert amle.fit(m, data, method, guess={"a": 0.3}).estimates["a"] == pytest.approx(0.5, abs=1e-5)
    stepped = tank(when=5.5, lag=1, dt=0.5)
    fit = amle.fit(stepped, amle.simulate(stepped, plan(), seed=0))
    assert abs(fit.estimates["k"] - 0.4) < 3 * fit.stderr["k"] < 0.15


def test_the_model_prints_its_jumps_and_delays():
    for line in ("dx/dt = u(t - lag) - k*x", "x -> x + share*dose    at each dose", "x -> 0.5*x    at when"):
        assert line in str(tank(**UNKNOWN))


def test_what_cannot_be_is_refused():
    m = amle.Model()
    x, u, dose = m.state("x", initial=1), m.input("u"), m.event("dose")
    for attempt, message in [
        (lambda: m.delay(x, 1), "chain of tanks"),
        (lambda: m.delay(2 * u, 1), "Only an input"),
        (lambda: m.delay(u, -1), "cannot be negative"),
        (lambda: m.delay(u, x), "Only parameters"),
        (lambda: m.ode(x, dose), "only a jump can use it"),
        (lambda: m.jump(x, x + 1), "in one way"),
        (lambda: m.jump(x, x + dose, at=1), "in one way"),
        (lambda: m.jump(u, 1, at=1), "not a state"),
        (lambda: amle.simulate(tank(when=13), plan()), "time 13 is outside the experiment"),
        (lambda: amle.simulate(tank(when=5.2, dt=0.5), plan()), "not on the model's grid"),
        (lambda: amle.simulate(tank(lag=lambda m: m.parameter("lag", -1)), plan()), "cannot be negative"),
        (lambda: amle.fit(tank(5.5, UNKNOWN["lag"], dt=0.5), plan() | {"x": 1.0}), "cannot estimate lag"),
    ]:
        with pytest.raises(amle.AmleError, match=message):
            attempt()


@pytest.mark.parametrize("dt", [None, 0.5])
def test_particles_follow_known_jumps_and_delays(dt):
    model = tank(when=5.5, lag=1, dt=dt)
    data = amle.simulate(model, plan(), seed=0)
    exact = amle.fit(model, data, "laplace", fix={"share": 0.8})
    fit = amle.fit(model, data, "particle-em", fix={"share": 0.8}, seed=0)
    assert fit.converged and abs(fit.estimates["k"] - exact.estimates["k"]) < 0.3 * exact.stderr["k"]
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.6)
    assert np.abs((fit.states()["x"] - exact.states()["x"]).to_numpy()).max() < 0.03
    assert np.diff(fit.predict(data).loc[3.0, "x"]) == pytest.approx(1.2, abs=0.02)
    with pytest.raises(amle.ModelError, match="a jump whose size moves with share"):
        amle.fit(model, data, "particle-em")


def test_particles_take_a_switch_at_a_parameter_that_is_held():
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, (m.time < m.parameter("D", 4.3, fixed=True)) - m.parameter("k", 0.4, lower=0) * x, intensity=0.01)
    m.measure("x", x, variance=0.0025)
    data = amle.simulate(m, TIMES, seed=0)
    exact, fit = amle.fit(m, data, "laplace"), amle.fit(m, data, "particle-em", seed=0)
    assert fit.converged and abs(fit.estimates["k"] - exact.estimates["k"]) < 0.3 * exact.stderr["k"]
