"""Intervals that allow for estimated variances, against dense Gaussian algebra and against their own promises."""

import json
import math
import pickle
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import amle
from amle.estimators.solution import Preliminary

TIMES = np.arange(12.0)
ENDS = ["lower", "upper"]


def drift(intensity=None, variance=None, initial=None, **options):
    m = amle.Model("drift")
    x = m.state("x", initial=initial)
    m.ode(x, m.parameter("slope", 1.0), intensity=intensity)
    m.measure("y", x, variance=variance, **options)
    return m


def drifting(intensity, seed, times=TIMES):
    return amle.simulate(drift(intensity, 0.04, 0), times, seed=seed)


def dense_mixture(y):
    """On a grid of both variances: the weights, Q, and the slope's mean and sd, by generalised least squares."""
    X = np.column_stack([np.ones(len(y)), TIMES])
    rows = []
    for q in np.exp(np.linspace(-9, 2, 70)):
        for r in np.exp(np.linspace(-9, 2, 70)):
            V = q**2 * np.minimum.outer(TIMES, TIMES) + r**2 * np.eye(len(y))
            precision = np.linalg.inv(V)
            C = np.linalg.inv(X.T @ precision @ X)
            beta = C @ X.T @ precision @ y
            left = y - X @ beta
            log_det = np.linalg.slogdet(V)[1]
            restricted = (np.linalg.slogdet(C)[1] - log_det - left @ precision @ left) / 2
            prior = np.log(q * r)  # flat in each sd
            rows.append([restricted + prior, q**2, beta[1], np.sqrt(C[1, 1])])
    heights, Q, means, sds = np.array(rows).T
    weights = np.exp(heights - heights.max())
    return weights / weights.sum(), Q, means, sds


@pytest.fixture(scope="module")
def still():
    """Errors that alternate are the opposite of a disturbance, so the intensity is estimated at zero."""
    return amle.fit(drift(), {"time": TIMES, "y": TIMES + 0.2 * (-1) ** TIMES + 0.1 * np.sin(2 * TIMES)})


@pytest.mark.parametrize(("intensity", "seed"), [(0, 0), (0.02, 1), (0.5, 2)])
def test_the_interval_has_the_tails_of_the_dense_mixture(intensity, seed):
    data = drifting(intensity, seed)
    row = amle.fit(drift(), data).intervals().loc["slope"]
    weights, _, means, sds = dense_mixture(data["y"].to_numpy())
    tails = [weights @ norm.cdf(row["lower"], means, sds), weights @ norm.sf(row["upper"], means, sds)]
    assert tails == pytest.approx([0.025, 0.025], abs=0.005)


def test_an_intensity_at_zero_is_a_note_and_is_allowed_for(still):
    table = still.intervals()
    assert still.estimates["Q[x]"] == 0 and not still.warnings
    assert table.loc["Q[x]", "note"] == "at zero; one-sided" and table.attrs["kind"] == "calibrated"
    weights, Q, _, _ = dense_mixture(still._solution.problem.runs[0].observation.y)
    assert weights[table.loc["Q[x]", "upper"] > Q].sum() == pytest.approx(0.95, abs=0.02)
    assert still.stderr["slope"] == table.loc["slope", "stderr"] > 1.5 * still.intervals(kind="wald")["stderr"]["slope"]


def test_a_linear_models_profile_and_derived_value_make_the_same_allowance(still):
    row = still.intervals().loc["slope"]
    profile = still.intervals(kind="profile", names="slope").loc["slope"]
    assert profile["upper"] - profile["lower"] == pytest.approx(row["upper"] - row["lower"], rel=0.1)
    assert list(still.derived(lambda values: values["slope"])[ENDS]) == pytest.approx(list(row[ENDS]))


def test_bands_allow_for_a_disturbance_that_was_estimated_at_zero(still):
    known = amle.fit(drift(0), {"time": TIMES, "y": still._solution.problem.runs[0].observation.y})
    later = {"time": [0.0, 20.0], "y": [0.0, np.nan]}
    free, held = (fit.predict(later).iloc[-1] for fit in (still, known))
    assert free["y"] == pytest.approx(held["y"], rel=1e-4)
    weights, Q, _, _ = dense_mixture(still._solution.problem.runs[0].observation.y)
    intensity_allowed_for = (free["y_sd"] ** 2 - held["y_sd"] ** 2) / 20
    assert weights[intensity_allowed_for > Q].sum() > 0.25


def test_a_function_of_a_variance_at_zero_takes_its_interval(still):
    found = still.derived(lambda values: math.sqrt(values["Q[x]"]))
    assert list(found[ENDS]) == pytest.approx([0, math.sqrt(still.intervals().loc["Q[x]", "upper"])])
    with pytest.raises(amle.ModelError, match="is nan at the estimates"):
        still.derived(lambda values: math.log(-values["slope"]))


def test_with_many_data_the_allowance_vanishes():
    """The rate is seen only through the fluctuations, where a regression alone would misjudge its error."""
    data = amle.simulate(cases.decay(0.5, 0.1, 0.1, 0), np.arange(3000.0) / 2, seed=0)
    fit = amle.fit(cases.decay(0.4, None, None, 0), data)
    calibrated, wald = fit.intervals(), fit.intervals(kind="wald")
    np.testing.assert_allclose(calibrated["upper"] - calibrated["lower"], wald["upper"] - wald["lower"], rtol=0.1)


def test_known_variances_need_no_allowance():
    fit = amle.fit(drift(0.02, 0.04), drifting(0.02, 0))
    pd.testing.assert_frame_equal(fit.intervals(), fit.intervals(kind="wald"))


def test_it_is_repeatable_and_does_not_depend_on_the_guesses():
    data = drifting(0.02, 1)
    first = amle.fit(drift(), data).intervals()
    pd.testing.assert_frame_equal(first, amle.fit(drift(), data).intervals(), check_exact=True)
    other = amle.fit(drift(), data, guess={"slope": -5, "Q[x]": 3, "R[y]": 1e-4}).intervals()
    pd.testing.assert_frame_equal(first, other, rtol=2e-3)


def two_outputs():
    m = drift()
    m.measure("z", 2 * m._parts.states[0].symbol)
    data = drifting(0.02, 3)
    return m, data.assign(z=2 * data["y"] + np.random.default_rng(0).normal(0, 0.5, len(data)))


def discrete():
    m = amle.Model(dt=1.0)
    x = m.state("x")
    m.step(x, x + m.parameter("slope", 1.0))
    m.measure("y", x)
    return m, drifting(0.02, 1)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (lambda: (drift(noise=amle.StudentT(4)), drifting(0.02, 1)), {}),
        (lambda: (drift(initial=amle.Normal(0, 0.5)), drifting(0.02, 1)), {}),
        (lambda: (drift(variance=0), drifting(0.02, 1)), {}),
        (lambda: (drift(variance=0.04), drifting(0.02, 1)), {"method": "amle"}),
        (lambda: (drift(amle.Unknown(0.02, lower=0.01, upper=0.03)), drifting(0.02, 1)), {}),
        (lambda: (drift(), [drifting(0.02, seed, TIMES[:6]) for seed in (1, 2)]), {}),
        (lambda: (drift(variance=0.04), drifting(0.02, 1)), {"method": "extended-em", "initial": "parameter"}),
        (two_outputs, {"method": "ekf", "covariance": "full"}),
        (discrete, {}),
    ],
    ids=["student", "normal start", "exact sensor", "amle", "bounded", "two runs", "em", "full", "discrete"],
)
def test_every_feature_is_averaged_over(problem, options):
    fit = amle.fit(*problem(), **options)
    row, wald = (fit.intervals(kind=kind).loc["slope"] for kind in ("calibrated", "wald"))
    assert fit._solution.calibration.is_averaged and not row["note"]
    assert 0.9 < (row["upper"] - row["lower"]) / (wald["upper"] - wald["lower"]) < 8
    known = fit.correlation.dropna(how="all").dropna(axis=1, how="all")
    assert np.linalg.eigvalsh(known).min() > -1e-8


def test_a_poorly_known_factor_follows_the_likelihood_whatever_the_guess():
    heat = np.linspace(1250, 1750, 9)
    left = np.exp(-2e6 * np.exp(-2e4 / heat)) + np.random.default_rng(2).normal(0, 0.08, len(heat))
    fits = []
    for guess in (1e10, 1e4):
        m = amle.Model()
        A, E = m.parameter("A", guess, lower=0), m.parameter("E", 1500 * np.log(guess), lower=0)
        m.measure("y", amle.exp(-A * amle.exp(-E / m.input("T"))) + m.disturbance("x", initial=0, intensity=0))
        fits.append(amle.fit(m, {"time": np.arange(1.0, 10), "T": heat, "y": left}))
    row = fits[0].intervals().loc["A"]
    assert row["stderr"] > row["estimate"] and row["note"] == "profile"

    def squares(A):
        E = np.linspace(5e3, 8e4, 75_000)[:, None]
        return ((np.exp(-A * np.exp(-E / heat)) - left) ** 2).sum(axis=1).min()

    limit = squares(row["estimate"]) * (1 + 2.36462**2 / 7)
    ends = [np.exp(brentq(lambda z: squares(np.exp(z)) - limit, np.log(row["estimate"]), far)) for far in (3, 45)]
    assert list(row[ENDS]) == pytest.approx(ends, rel=0.01)
    assert [[found.code for found in fit.findings] for fit in fits] == [["poorly_determined"]] * 2


def test_a_value_that_is_merely_near_zero_is_not_warned_of():
    fit = amle.fit(drift(0), {"time": TIMES, "y": (-1) ** TIMES}, guess={"slope": 1e-3})
    assert fit.stderr["slope"] > abs(fit.estimates["slope"]) and not fit.warnings


def reversible(guess):
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.2, lower=0) * x + m.parameter("back", guess, lower=0) * (1 - x), intensity=0)
    m.measure("y", x, variance=1e-4)
    return m


def test_a_rounding_error_from_a_bound_changes_nothing():
    data = {"time": TIMES, "y": np.exp(-0.3 * TIMES) - 3e-4 * TIMES + 0.01 * np.sin(2 * TIMES)}
    fits = [amle.fit(reversible(guess), data, method) for guess in (0, 1e-12, 1e-2) for method in ("amle", "laplace")]
    for fit in fits:
        assert fit.estimates["back"] == 0 and not fit.warnings
        pd.testing.assert_frame_equal(fit.intervals(), fits[0].intervals(), rtol=1e-3)
    # The reverse rate might be a little above zero, and the forward one would then be higher too.
    held = amle.fit(reversible(0), data, fix={"back": 0})
    assert fits[0].stderr["k"] > 1.1 * held.stderr["k"]


def test_a_bound_that_the_data_press_hard_on_is_a_warning():
    fit = amle.fit(reversible(0.01), {"time": TIMES, "y": np.exp(-0.3 * TIMES) - 3e-3 * TIMES})
    assert "on_bound" in [found.code for found in fit.findings]


def test_the_profile_of_a_start_on_its_bound_is_finite():
    data = amle.simulate(cases.decay(0.3, 0, 1e-4, 1), TIMES, seed=0)
    fit = amle.fit(cases.decay(0.3, 0, 1e-4, amle.Unknown(0.5, upper=0.97)), data, "laplace")
    for kind in ("calibrated", "profile"):
        row = fit.intervals(kind=kind).loc["x0[x]"]
        assert 0.94 < row["lower"] < row["upper"] == 0.97 and "one-sided" in row["note"]


@pytest.mark.parametrize("method", ["ekf", "extended-em"])
def test_a_filters_errors_of_the_states_are_laplaces(method):
    times = np.linspace(4, 10, 13)
    data = amle.Experiment({"time": times, "y": np.exp(-0.3 * times) + 0.01 * np.sin(5 * times)}, start=0)
    model = cases.decay(0.3, 0, 1e-4, amle.Normal(0, 10))
    filtered, smoothed = amle.fit(model, data, method), amle.fit(model, data, "laplace")
    assert filtered.stderr == pytest.approx(smoothed.stderr, rel=1e-3)
    np.testing.assert_allclose(filtered.states()["x_sd"], smoothed.states()["x_sd"], rtol=1e-3)


def test_the_bootstrap_draws_the_priors_too():
    """Only the sum is seen, so the slope is as uncertain as the other term's prior."""
    m = amle.Model()
    x = m.state("x", initial=0)
    m.ode(x, m.parameter("slope", 1.0) + m.parameter("c", 0.1, prior=amle.Normal(0.1, 0.3)), intensity=0)
    m.measure("y", x, variance=1e-4)
    fit = amle.fit(m, amle.simulate(m, TIMES, seed=0), "laplace")
    assert fit.intervals(kind="bootstrap", runs=60, jobs=1).loc["slope", "stderr"] == pytest.approx(0.3, rel=0.35)


def test_variances_that_differ_are_shown_by_experiment():
    m = amle.Model()
    sd = m.parameter("sd", 0.05, lower=0, per_experiment=True)
    m.measure("y", m.disturbance("x", initial=0, intensity=0), variance=sd**2)
    fit = amle.fit(m, [{"time": TIMES + 1, "y": size * (-1) ** TIMES} for size in (0.01, 0.1)])
    assert list(fit.R["y"]) == pytest.approx([1e-4, 1e-2], rel=1e-3) and fit.R.index.names[0] == "experiment"
    assert fit.Q.shape == (1, 1)


def test_a_saved_fit_keeps_its_calibration(still, tmp_path):
    still.save(tmp_path / "fit.json")
    for again in (amle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(still))):
        pd.testing.assert_frame_equal(again.intervals(0.8), still.intervals(0.8), check_exact=True)
        pd.testing.assert_frame_equal(again.covariance, still.covariance, check_exact=True)


def test_a_fit_of_format_1_keeps_its_numbers_even_when_saved_again(tmp_path):
    path = Path(__file__).parents[1] / "stored" / "fit-1.json"
    stored = json.loads(path.read_bytes())["estimates"]
    old = amle.load(path)
    calibrated = old.intervals(kind="calibrated")
    old.save(tmp_path / "again.json")
    for fit in (old, amle.load(tmp_path / "again.json")):
        assert "Wald intervals" in fit.summary()
        assert fit.stderr == pytest.approx({name: row["stderr"] for name, row in stored.items()}, rel=1e-12)
    assert calibrated.attrs["kind"] == "calibrated" and calibrated.loc["k", "upper"] > stored["k"]["upper"]


def test_the_amle_fit_that_was_corrected_is_shown_and_saved(tmp_path):
    data = drifting(0.1, 1)
    fit = amle.fit(drift(variance=0.04), data, "laplace")
    first = Preliminary.of(amle.fit(drift(variance=0.04), data, "amle")._solution)
    fit._solution.preliminary = first._replace(estimates=np.array([1.234, *first.estimates[1:]]))
    fit.save(tmp_path / "fit.json")
    fit.save(tmp_path / "fit.html")
    for shown in (
        fit.summary(),
        amle.load(tmp_path / "fit.json").summary(),
        (tmp_path / "fit.html").read_text("utf-8"),
    ):
        assert "correction by the full likelihood" in shown and "1.234" in shown
