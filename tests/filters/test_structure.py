"""What sparsity, low rank and the arrow shape make quick must be what dense algebra gives."""

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import amle
from amle.estimators.gaussian import pilot, search, whitening
from amle.estimators.gaussian.engine import path_of
from amle.estimators.gaussian.likelihood import Laplace
from amle.filters.elimination import eliminate, pattern_of, solve
from amle.splines import linearised
from amle.splines.boxes import box_step
from amle.splines.gradient import laplace_gradient
from amle.splines.mesh_errors import estimate_errors, outruns_the_mesh

eliminate_from_python = numba.njit(lambda pattern, LU, place: eliminate(pattern, LU, place))
TIMES = np.arange(0, 8.01, 0.25)
FEED = 1.0 + (TIMES % 4 < 2)


def rates(c, feed, k, D):
    """Tanks in series with backmixing, a recycle and a second-order reaction."""
    above = [0.8 * feed + 0.2 * c[-1], *c[:-1]]
    below = [*c[1:], c[-1]]
    return [D * (a - own) + 0.3 * D * (b - own) - k * own**2 for a, own, b in zip(above, c, below)]


def tube(n, starts=(), disturbed=False):
    m = amle.Model("tube")
    c = [m.state(f"c{i}", **(starts[i] if i < len(starts) else {"initial": 0})) for i in range(n)]
    slopes = rates(c, m.input("feed"), m.parameter("k", 0.4, lower=0), m.parameter("D", 0.7 * n, lower=0))
    for i in range(n):
        m.ode(c[i], slopes[i], intensity=amle.Unknown(0.01) if disturbed and i == 0 else 0)
    m.measure("near", c[2], variance=amle.Unknown(1e-4))
    m.measure("outlet", c[-1] + c[-2] ** 2, variance=1e-4)
    return m


def tube_data(m, **truth):
    return amle.simulate(m, {"time": TIMES, "feed": FEED}, truth, seed=0)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("density", [0.0, 0.15, 1.0])
def test_sparse_elimination_solves_what_a_dense_one_does(d, density):
    rng = np.random.default_rng(0)
    n = 12
    depends = rng.random((n, n)) < density
    pattern = pattern_of(depends)
    blocks = rng.normal(size=(n, n, d, d)) * depends[:, :, None, None] + 12 * np.einsum("ab,ij", np.eye(n), np.eye(d))
    LU = np.zeros((1, len(pattern.columns), d * d))
    for state, (first, _, end) in enumerate(pattern.rows):
        LU[0, first:end] = blocks[state, pattern.columns[first:end]].reshape(-1, d * d)
    eliminate_from_python(pattern, LU, np.empty(n, dtype=np.uint32))
    dense = blocks.transpose(2, 0, 3, 1).reshape(d * n, d * n)
    for transposed, matrix in ((False, dense), (True, dense.T)):
        x = rng.normal(size=(1, d, n, 5))
        expected = np.linalg.solve(matrix, x.reshape(d * n, 5))
        solve(pattern.sweep, LU, x, transposed)
        np.testing.assert_allclose(x.reshape(d * n, 5), expected, atol=1e-12)


def test_a_jacket_that_touches_every_tank_fills_in_nothing():
    depends = np.eye(40, dtype=bool) | np.eye(40, k=-1, dtype=bool)
    depends[0] = depends[:, 0] = True
    assert len(pattern_of(depends).columns) == depends.sum()


def test_thirty_tanks_give_scipys_estimates_and_errors():
    n = 30
    data = tube_data(tube(n), k=0.6, D=1.0 * n)
    fit = amle.fit(tube(n), data, fix={"R[near]": 1e-4})

    def errors(values):
        path = [np.zeros(n)]
        for feed in FEED[:-1:8]:
            slopes = lambda _, c, feed=feed: rates(c, feed, *values)  # noqa: E731
            path += list(solve_ivp(slopes, (0, 2), path[-1], "LSODA", TIMES[1:9], rtol=1e-9, atol=1e-11).y.T)
        c = np.array(path).T
        return np.append(c[2] - data["near"], c[-1] + c[-2] ** 2 - data["outlet"]) / 0.01

    found = least_squares(errors, [0.6, n], x_scale=[1, n], diff_step=1e-5)
    stderr = np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())
    assert np.all(np.abs([fit.estimates["k"], fit.estimates["D"]] - found.x) < 0.01 * stderr)
    np.testing.assert_allclose([fit.stderr["k"], fit.stderr["D"]], stderr, rtol=0.01)


UNCERTAIN = ({"guess": 0.3}, {"initial": amle.Normal(0.2, 0.1)}, {"initial": amle.Unknown(0.1)})


@pytest.mark.parametrize("starts", [(), UNCERTAIN])
@np.errstate(all="ignore")
def test_following_only_the_uncertain_states_changes_nothing(starts):
    m = tube(10, starts)
    data = tube_data(m, **({"x0[c0]": 0.3} if starts else {}))
    point = path_of(amle.fit(m, data, "laplace", max_iterations=1)._solution)
    few, every = (point.changed().linear[0] for _ in range(2))
    every.chain = every.kalman
    assert type(few.chain) is not type(every.chain)
    tilt = np.random.default_rng(0).normal(size=few.states.shape)

    def results(linear):
        chain = linear.chain
        tilted = chain.respond(linear.m0 + 0.01, linear.b, linear.errors, tilt)
        theta, _, R, *_ = laplace_gradient(linear)
        spread = chain.covariance(), chain.variances(), chain.predicted_outputs(), chain.slack, chain.pinned_slack
        return chain.loglik, chain.log_volume, *chain.smoothed, *tilted, *spread, theta, R

    for ours, dense in zip(results(few), results(every)):
        np.testing.assert_allclose(ours, dense, rtol=1e-6, atol=1e-7 * np.abs(dense).max() + 1e-14)
    ours, dense = (estimate_errors(linear, smoothing=True) for linear in (few, every))
    np.testing.assert_allclose(ours.own, dense.own, rtol=1e-3, atol=1e-6)
    assert 0.5 < np.linalg.norm(ours.seen) / np.linalg.norm(dense.seen) < 2


@np.errstate(all="ignore")
def test_the_gradient_of_a_large_disturbed_model_matches_differences():
    m = tube(10, UNCERTAIN[1:2], disturbed=True)
    likelihood = Laplace()
    point = path_of(amle.fit(m, tube_data(m), "laplace", max_iterations=1)._solution)
    point = likelihood.solve(point.changed(values=1.02 * point.values))

    def height(change):
        return likelihood.gain(point, likelihood.at(point.values * (1 + change), point))

    differences = [(height(1e-4 * e) - height(-1e-4 * e)) / 2e-4 for e in np.eye(len(point.values))]
    np.testing.assert_allclose(likelihood.gradient(point) * point.values, differences, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("gain", "is_too_fast"), [(9.0, True), (-9.0, False)])
def test_a_mode_that_grows_only_through_a_loop_outruns_the_mesh(gain, is_too_fast):
    m = amle.Model()
    x, y, z = (m.state(name, initial=0) for name in "xyz")
    for state, rate in ((x, 9 * y - x), (y, m.parameter("gain", -1.0) * x - y), (z, 100 * x - z)):
        m.ode(state, rate, intensity=0)
    m.measure("z", z, variance=1)
    point = path_of(amle.fit(m, {"time": [0, 1], "z": [0.1, 0.1]}, "laplace", fix={"gain": -1})._solution)
    assert outruns_the_mesh(point.changed(values=np.array([gain])).linear[0]).all() == is_too_fast


def batches(count, own=False, effect=False, intensity=0):
    m = amle.Model()
    k = m.parameter("k", 0.5, lower=0, per_experiment=own, prior=amle.Normal(0.5, 0.3) if own else None)
    A = m.state("A", initial=m.parameter("A0", 1.0, per_experiment=own))
    B = m.state("B", initial=amle.Normal(0.1, 0.05) if own else 0)
    rate = k * A * (amle.exp(m.random_effect("eta", variance=amle.Unknown(0.04))) if effect else 1)
    m.ode(A, -rate, intensity=intensity)
    m.ode(B, rate - m.parameter("k2", 0.2, lower=0) * B, intensity=0)
    m.measure("B", B, variance=amle.Unknown(1e-4))
    m.measure("A", A, variance=amle.Unknown(4e-4))
    return m, amle.simulate(m, [{"time": np.linspace(0, 8, 9)}] * count, seed=1)


@np.errstate(all="ignore")
def test_the_errors_of_each_experiments_own_parameters_are_those_of_the_whole_hessian():
    fit = amle.fit(*batches(5, own=True), "laplace")
    point = fit._solution.point
    likelihood = Laplace()
    stderr = np.array([fit.stderr[name] for name in point.problem.names])
    slopes = [
        [likelihood.gradient(likelihood.at(point.values + s * e, point)) for s in (1, -1)]
        for e in np.diag(1e-3 * stderr)
    ]
    hessian = np.array([below - above for above, below in slopes]) / (2e-3 * stderr[:, None])
    expected = np.linalg.inv(hessian) / stderr / stderr[:, None]
    np.testing.assert_allclose(
        fit._solution.covariance[: len(stderr), : len(stderr)] / stderr / stderr[:, None], expected, atol=5e-3
    )


@pytest.mark.parametrize("features", [{"own": True}, {"effect": True}, {"own": True, "intensity": amle.Unknown(1e-3)}])
def test_averaging_over_many_variances_at_once_is_averaging_one_by_one(features, monkeypatch):
    fit = amle.fit(*batches(3, **features), "laplace", subdivide=3)
    together = fit.intervals()[["lower", "upper"]]
    fit._solution.calibration = None
    monkeypatch.setattr(whitening, "MOST_KEPT", -1)
    np.testing.assert_allclose(together, fit.intervals()[["lower", "upper"]], rtol=1e-6)


def test_a_search_among_a_sample_of_the_experiments_ends_where_the_whole_search_does(monkeypatch):
    m, data = batches(16, effect=True)
    whole = amle.fit(m, data)
    monkeypatch.setattr(pilot, "SAMPLED", 4)
    monkeypatch.setattr(pilot, "FEWEST_MEASUREMENTS", 10)
    assert len(pilot.pilot_of(whole._solution.problem).runs) == 4
    sampled = amle.fit(m, data)
    assert sampled.converged and sampled.history.iloc[0]["k"] != whole.history.iloc[0]["k"]
    for name, value in whole.estimates.items():
        assert abs(sampled.estimates[name] - value) < 0.01 * whole.stderr[name]


def test_giving_up_old_linearisations_changes_nothing(monkeypatch):
    m, data = batches(2, intensity=amle.Unknown(1e-3))
    usual = amle.fit(m, data, "laplace")
    monkeypatch.setattr(linearised, "HUGE", 0)
    assert usual.converged and amle.fit(m, data, "laplace").estimates == usual.estimates


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_step_meets_the_conditions_of_a_minimum(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(14, 12)) * np.logspace(0, -rng.uniform(0, 4), 12) @ rng.normal(size=(12, 12))
    hessian, gradient = root.T @ root, root.T @ rng.normal(size=14)
    lower, upper = -rng.exponential(size=12) * (rng.random(12) < 0.8), rng.exponential(size=12)
    step = box_step(hessian, gradient, lower, upper)
    slope = gradient + hessian @ step
    assert np.all((step >= lower) & (step <= upper))
    assert (
        np.abs(np.where(step == lower, slope.clip(max=0), np.where(step == upper, slope.clip(0), slope))).max() < 1e-7
    )


def test_a_sample_of_the_experiments_passes_on_a_rival_optimum(monkeypatch):
    """With only B measured and its gain free, the two rate constants can be swapped."""
    m = amle.Model()
    k1, k2, gain = (m.parameter(name, guess, lower=0) for name, guess in (("k1", 1.0), ("k2", 0.2), ("gain", 1.0)))
    A, B = m.state("A", initial=1), m.state("B", initial=0)
    m.ode(A, -k1 * A, intensity=0)
    m.ode(B, k1 * A - k2 * B, intensity=0)
    m.measure("B", gain * B, variance=1e-5)
    data = amle.simulate(m, [{"time": np.linspace(0.5, 12, 9)}] * 16, seed=0)
    monkeypatch.setattr(pilot, "SAMPLED", 4)
    monkeypatch.setattr(pilot, "FEWEST_MEASUREMENTS", 10)
    monkeypatch.setattr(search._Search, "_climbs_wanted", lambda self: 8)
    assert "rival_optimum" in [found.code for found in amle.fit(m, data, "laplace").findings]
