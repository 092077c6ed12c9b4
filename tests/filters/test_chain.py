import exact
import numpy as np
import pytest

from amle.filters.chain import Measured
from amle.filters.kalman_chain import KalmanChain

K, N = 9, 3


def problem(seed):
    """Some nodes have no measurement and some have two; one state has no noise, nor has one measurement."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(K, N, N)) * np.array([1, 1, 0])[:, None]
    node = np.repeat(np.arange(K + 1), [1, 2, 0, 1, 0, 0, 2, 1, 2, 0])
    parts = {
        "A": 0.6 * rng.normal(size=(K, N, N)),
        "b": rng.normal(size=(K, N)),
        "W": root @ root.transpose(0, 2, 1),
        "m0": rng.normal(size=N),
        "P0": np.diag(rng.uniform(0.5, 2, N)),
    }
    H, e = rng.normal(size=(len(node), N)), rng.normal(size=len(node))
    R = rng.uniform(0.1, 1, len(node)) * (np.arange(len(node)) != 3)
    wide = np.zeros((len(node), K + 1, N))
    wide[np.arange(len(node)), node] = H
    more = {"first": np.searchsorted(node, np.arange(K + 2)), "node": node, "H": H, "e": e, "R": R, "scale": np.ones(N)}
    return parts, more, wide.reshape(len(node), -1), node


def blocks(covariance, lag):
    square = covariance.reshape(K + 1, N, K + 1, N)
    return np.array([square[k + lag, :, k] for k in range(K + 1 - lag)])


@pytest.mark.parametrize("seed", range(4))
def test_filter_smoother_and_lag_one_match_a_dense_gaussian(seed):
    parts, more, H, node = problem(seed)
    chain, prior = KalmanChain(Measured(**more, flat=np.zeros(0, dtype=int)), **parts), exact.joint_prior(**parts)[:2]
    mean, covariance, loglik = exact.condition(*prior, H, np.diag(more["R"]), -more["e"])
    assert chain.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(chain.smoothed.x.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(chain.covariance(), blocks(covariance, 0), atol=1e-8)
    np.testing.assert_allclose(chain.lag_one(), blocks(covariance, 1), atol=1e-8)
    for k in range(K + 1):
        past = node <= k
        mean, covariance, _ = exact.condition(*prior, H[past], np.diag(more["R"][past]), -more["e"][past])
        np.testing.assert_allclose(chain.means[k, :, 0], mean.reshape(-1, N)[k], atol=1e-8)
        np.testing.assert_allclose(chain.filtered[k], blocks(covariance, 0)[k], atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_prior_is_generalised_least_squares(seed):
    parts, more, H, _ = problem(seed)
    chain = KalmanChain(Measured(**more, flat=np.array([0, 2])), **parts)
    parts["P0"] = parts["P0"] * [0, 1, 0]  # what the chain adds to a flat state must not matter
    mean, prior, response = exact.joint_prior(**parts)
    R, y, response = np.diag(more["R"]), -more["e"], response[:, [0, 2]]
    X, precision = H @ response, np.linalg.inv(H @ prior @ H.T + R)
    information = X.T @ precision @ X
    shift = np.linalg.solve(information, X.T @ precision @ (y - H @ mean))
    best, covariance, loglik = exact.condition(mean + response @ shift, prior, H, R, y)
    left = response - prior @ H.T @ precision @ X
    covariance += left @ np.linalg.solve(information, left.T)
    assert chain.loglik == pytest.approx(loglik - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1], abs=1e-8)
    np.testing.assert_allclose(chain.smoothed.x.ravel(), best, atol=1e-8)
    np.testing.assert_allclose(chain.covariance(), blocks(covariance, 0), atol=1e-8)
    np.testing.assert_allclose(chain.lag_one(), blocks(covariance, 1), atol=1e-8)
    assert np.isnan(chain.innovations()).sum() == 2
    assert np.nansum(chain.innovations() ** 2) == pytest.approx(chain.white @ chain.white, rel=1e-5)
