"""Exact answers for linear models, which share no code with the package."""

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import minimize


def transition(F, Q, h):
    """A and W of dx = F x dt + dW over a time h. F is stable, or zero."""
    if not F.any():
        return np.eye(len(F)), Q * h
    A, stationary = expm(F * h), solve_continuous_lyapunov(F, -Q)
    return A, stationary - A @ stationary @ A.T


def kalman_loglik(F, B, Q, H, R, mean, P, times, u, y):
    """The textbook filter. `u` is held between rows, and NaN in `y` is not measured."""
    total = 0.0
    for k, row in enumerate(y):
        if k and times[k] > times[k - 1]:
            A, W = transition(F, Q, times[k] - times[k - 1])
            mean = A @ mean + np.linalg.solve(F, (A - np.eye(len(F))) @ B) * u[k - 1]
            P = A @ P @ A.T + W
        seen = ~np.isnan(row)
        if seen.any():
            S, error = H[seen] @ P @ H[seen].T + R[seen][:, seen], row[seen] - H[seen] @ mean
            total -= 0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + error @ np.linalg.solve(S, error))
            gain = P @ H[seen].T @ np.linalg.inv(S)
            mean, P = mean + gain @ error, P - gain @ S @ gain.T
    return total


def scalar_loglik(rate, Q, R, times, y):
    """dx = -rate x dt + dW, measured directly, with a flat prior on x at the first measurement."""
    mean, P, total = y[0], R, 0.0
    for h, value in zip(np.diff(times), y[1:]):
        A = np.exp(-rate * h)
        mean, P = A * mean, A * A * P + (Q * (1 - A * A) / (2 * rate) if rate else Q * h)
        total -= 0.5 * (np.log(2 * np.pi * (P + R)) + (value - mean) ** 2 / (P + R))
        mean, P = mean + P / (P + R) * (value - mean), P * R / (P + R)
    return total


def joint_prior(A, b, W, m0, P0):
    """The mean and covariance of all the states of a chain, stacked."""
    K, n = len(A), len(m0)
    mean, mixing = [m0], np.eye((K + 1) * n)
    noise = np.zeros(mixing.shape)
    noise[:n, :n] = P0
    for k in range(K):
        now, following = slice(k * n, (k + 1) * n), slice((k + 1) * n, (k + 2) * n)
        mean.append(A[k] @ mean[-1] + b[k])
        mixing[following] += A[k] @ mixing[now]
        noise[following, following] = W[k]
    return np.concatenate(mean), mixing @ noise @ mixing.T, mixing[:, :n]


def condition(mean, covariance, H, R, y):
    """The posterior mean and covariance given y = H x + N(0, R), and the log-likelihood."""
    S, error = H @ covariance @ H.T + R, y - H @ mean
    gain = np.linalg.solve(S, H @ covariance).T
    loglik = -0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + error @ np.linalg.solve(S, error))
    return mean + gain @ error, covariance - gain @ S @ gain.T, loglik


def maximum(loglik, start):
    """Of a likelihood in positive values: where it is, the standard errors, and its height."""
    found = minimize(lambda logs: -loglik(np.exp(logs)), np.log(start), method="Nelder-Mead", options={"xatol": 1e-3})
    best = np.exp(found.x)
    steps = np.diag(1e-3 * best)
    corners = [(s, t) for s in (1, -1) for t in (1, -1)]
    bends = [[sum(s * t * loglik(best + s * i + t * j) for s, t in corners) for i in steps] for j in steps]
    return best, best * np.sqrt(np.linalg.inv(-np.array(bends) / 2e-3**2).diagonal()), -found.fun
