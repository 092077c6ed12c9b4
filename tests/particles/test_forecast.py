"""Filtering, forecasts and residuals by particles, against the joint normal law and the Kalman filter."""

import cases
import numpy as np
import pytest

import amle
from amle.estimators.forecast import Prior
from amle.estimators.particles import forecast as particle_forecast

OPTIONS, PRIOR = {"particles": 20_000}, Prior(np.zeros(1), np.ones(1))


@pytest.mark.parametrize("steps", [0, 1, 3, None])
def test_forecasts_are_the_exact_conditional_moments(linear, steps):
    found = particle_forecast.forecast(linear.problem, linear.values, 0, PRIOR, steps, OPTIONS)
    laws = [linear.given(linear.values, 0 if steps is None else k - steps) for k in range(len(linear.y))]
    mean, variance = np.array([(law[0][k], law[1][k, k]) for k, law in enumerate(laws)]).T
    assert np.abs((found.states[:, 0] - mean) / variance**0.5).max() < 0.08
    assert found.state_variances[:, 0] == pytest.approx(variance, rel=0.12)
    assert found.outputs == pytest.approx(found.states)


def test_innovations_are_the_whitened_measurements(linear):
    (mean, P), seen = linear.law(linear.values), linear.seen
    root = np.linalg.cholesky(P[np.ix_(seen, seen)] + 0.4 * np.eye(len(seen)))
    found = particle_forecast.innovations(linear.problem, linear.values, 0, PRIOR, OPTIONS, np.random.default_rng(0))
    assert found == pytest.approx(np.linalg.solve(root, (linear.y - mean)[seen]), abs=0.05)


def test_a_prior_far_wider_than_the_first_measurement_is_no_obstacle(linear):
    found = particle_forecast.forecast(linear.problem, linear.values, 0, Prior(np.zeros(1), np.full(1, 1e8)), 0, {})
    assert (found.states[0, 0], found.state_variances[0, 0]) == pytest.approx((linear.y[0], 0.4), abs=0.1)


@pytest.mark.filterwarnings("ignore::amle.FitWarning")
def test_a_continuous_fit_on_replicates_and_on_data_without_measurements():
    model, times = (cases.decay(2.0, 1.0, 0.2, amle.Normal(1, 0.5)), np.cumsum([0, 0.3, 0, 5, 0.2, 0, 0, 1] * 5))
    data = amle.simulate(model, times, seed=0)
    ours, exact = (amle.fit(model, data, method, fix={"k": 2.0}) for method in ("particle-em", "laplace"))
    assert ours.loglik == pytest.approx(exact.loglik, abs=0.3)
    assert ours.residuals().to_numpy() == pytest.approx(exact.residuals().to_numpy(), abs=0.15)
    assert ours.filter(data).to_numpy() == pytest.approx(exact.filter(data).to_numpy(), abs=0.06)
    plan = {"time": [0, 0.5, 4]}
    assert ours.predict(plan).to_numpy() == pytest.approx(exact.predict(plan).to_numpy(), abs=0.08)


def test_a_collapse_on_new_data_is_not_silent(linear):
    problem = linear.problem
    problem.runs[0].observation.y[10] += 40
    with pytest.warns(amle.FitWarning, match=f"first at {linear.seen[10]}:"):
        particle_forecast.forecast(problem, linear.values, 0, PRIOR, 0, {})
