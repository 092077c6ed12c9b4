"""What is particular to ekf and extended-em."""

import exact
import numpy as np
import pytest
from amle.models import fermenter
from scipy.optimize import minimize

import amle

A = np.array([[0.8, 0.1], [-0.2, 0.5]])
Q, R = np.array([[1.0, 0.5], [0.5, 0.8]]), np.array([[0.6, -0.2], [-0.2, 0.4]])


def pair(scales=(1, 1), offset=0.0, variance=None, second=None):
    m = amle.Model(dt=1)
    x = [m.state(name, initial=amle.Normal(0, scale)) for name, scale in zip("XS", scales)]
    unit = [state / scale for state, scale in zip(x, scales)]
    m.step(x[0], scales[0] * (m.parameter("a", 0.6) * unit[0] + A[0, 1] * unit[1]))
    m.step(x[1], scales[1] * (A[1, 0] * unit[0] + A[1, 1] * unit[1]), variance=second)
    m.measure("y", unit[0] + offset, variance=variance)
    m.measure("z", unit[1])
    return m


def sample(rows):
    rng, x, y = np.random.default_rng(0), np.zeros(2), np.empty((rows, 2))
    for k in range(rows):
        y[k], x = rng.multivariate_normal(x, R), rng.multivariate_normal(A @ x, Q)
    y[rng.random(y.shape) < 0.2] = np.nan
    return {"time": np.arange(rows), "y": y[:, 0], "z": y[:, 1]}


def test_plain_em_never_falls_and_ends_where_the_others_do():
    data = sample(300)
    plain = amle.fit(pair(), data, "extended-em", accelerate=False)
    assert plain.converged and len(plain.history) > 30 and np.diff(plain.history["loglik"]).min() >= 0
    for method in ("extended-em", "ekf", "laplace"):
        fit = amle.fit(pair(), data, method)
        assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4) and np.diff(fit.history["loglik"]).min() >= 0
        assert all(abs(fit.estimates[x] - plain.estimates[x]) < 0.01 * fit.stderr[x] for x in fit.estimates)


def test_one_em_step_is_the_dense_expectation():
    """With partly observed rows and a correlated R, whose missing errors take their conditional moments."""
    from amle.estimators.extended_em import update
    from amle.estimators.gaussian.engine import path_of
    from amle.estimators.gaussian.kalman import ExtendedKalman

    data, likelihood = sample(12), ExtendedKalman()
    solution = amle.fit(pair(), data, "ekf", covariance="full", max_iterations=1)._solution
    values = np.array([0.8, *np.diag(Q), *np.diag(R), Q[0, 1], R[0, 1]])
    with np.errstate(all="ignore"):
        found = update(likelihood, likelihood.solve(path_of(solution).changed(values=values))).settings[0]
    y = np.c_[data["y"], data["z"]].ravel()
    seen, prior = (
        ~np.isnan(y),
        exact.joint_prior([A] * 11, np.zeros((11, 2)), [Q] * 11, np.zeros(2), np.eye(2))[1],
    )
    both = np.block([[prior, 0 * prior], [0 * prior, np.kron(np.eye(12), R)]])
    H = np.hstack([np.eye(24), np.eye(24)])[seen]
    mean, covariance, _ = exact.condition(np.zeros(48), both, H, np.zeros((len(H), len(H))), y[seen])
    second, step = covariance + np.outer(mean, mean), np.hstack([-A, np.eye(2)])
    steps = [step @ second[k : k + 4, k : k + 4] @ step.T for k in range(0, 22, 2)]
    errors = [second[24 + k : 26 + k, 24 + k : 26 + k] for k in range(0, 24, 2) if seen[k : k + 2].any()]
    np.testing.assert_allclose(found.Q, np.mean(steps, axis=0), atol=1e-8)
    np.testing.assert_allclose(found.R, np.mean(errors, axis=0), atol=1e-8)


@pytest.mark.parametrize("method", ["ekf", "extended-em"])
def test_full_covariances_maximise_the_exact_likelihood(method):
    data = sample(120)
    fit = amle.fit(pair(), data, method, covariance="full", fix={"a": 0.8})
    y = np.c_[data["y"], data["z"]].ravel()
    seen = ~np.isnan(y)

    def deviance(roots):
        Q, R = (np.array([[a, 0], [b, c]]) @ np.array([[a, b], [0, c]]) for a, b, c in roots.reshape(2, 3))
        mean, prior, _ = exact.joint_prior([A] * 119, np.zeros((119, 2)), [Q] * 119, np.zeros(2), np.eye(2))
        S = (prior + np.kron(np.eye(120), R))[seen][:, seen]
        return 0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + y[seen] @ np.linalg.solve(S, y[seen]))

    assert fit.loglik == pytest.approx(-minimize(deviance, [1, 0, 1, 1, 0, 1], tol=1e-3).fun, abs=1e-3)
    assert fit.Q.loc["X", "S"] == fit.estimates["Q[X,S]"] and fit.R.loc["z", "y"] == fit.estimates["R[y,z]"]


@pytest.mark.parametrize("method", ["ekf", "extended-em"])
def test_covariances_stay_sound_at_the_extremes(method):
    """R at zero, a state without noise, states twelve orders apart, and an output with an offset."""
    data = sample(200)
    plain = amle.fit(pair(variance=0, second=0), data, method)
    fit = amle.fit(pair((1e6, 1e-6), 1e4, 0, 0), {**data, "y": data["y"] + 1e4}, method)
    assert fit.converged and fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert fit.estimates["Q[X]"] == pytest.approx(1e12 * plain.estimates["Q[X]"], rel=1e-3)
    chain = fit._solution.point.linear[0].chain
    for covariances in (chain.predicted, chain.filtered, chain.covariance()):
        unit = covariances / np.outer([1e6, 1e-6], [1e6, 1e-6])
        np.testing.assert_allclose(unit, unit.transpose(0, 2, 1), atol=1e-12)
        assert np.linalg.eigvalsh(unit).min() > -1e-12


def test_a_filter_that_diverges_gives_the_time():
    m = amle.Model(dt=1)
    x = m.state("x", initial=amle.Normal(1, 0.1))
    m.step(x, 1 + amle.log(x) / 2, variance=amle.Unknown(0.01))
    m.measure("y", x, variance=1e-4)
    data = amle.simulate(m, np.arange(60), seed=0)
    fit = amle.fit(m, data, "ekf")
    data.loc[17, "y"] = -5
    with pytest.raises(amle.AmleError, match="diverged at time 17"):
        fit.filter(data)
    data.loc[17, "y"] = 5
    with pytest.warns(amle.FitWarning, match="diverged from the data at time 17"):
        fit.filter(data)


def test_the_fermenter_is_tuned_as_a_soft_sensor():
    data, fresh = (amle.simulate(fermenter.study(), seed=seed, states=True) for seed in (0, 1))
    fit = amle.fit(fermenter.model(), data, "extended-em")
    assert all(abs(fit.estimates[name] - x) < 3 * fit.stderr[name] for name, x in fermenter.TRUTH.items())
    true = amle.fit(fermenter.model(), data, "ekf", fix=fermenter.TRUTH)
    errors = [((x.filter(fresh)["X"].to_numpy() - fresh["X_true"]) ** 2).mean() for x in (fit, true)]
    assert errors[0] < 1.05 * errors[1]
    assert errors[1] == pytest.approx((true.filter(fresh)["X_sd"] ** 2).mean(), rel=0.25)
