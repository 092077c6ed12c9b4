"""The exact gradient of the extended Kalman filter's likelihood, in reverse mode.

The kernel walks back through the filter's steps, undoing each measurement update and each time update. A name that
ends in _bar is the gradient in what it names. The filter carries C columns: its own mean, and its response to each
flat initial state (see `chain`). Only the first moves the path about which the model is linearised.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.compiling import kernel
from amle.filters.advancing import Spread, undo_step
from amle.filters.collocation import Stages, couple, one_interval, read_weight
from amle.filters.elimination import solve
from amle.filters.extended import Readings
from amle.filters.kalman import congruence, fetch, store
from amle.symbolic.tape import Tape, run


class Filtered(NamedTuple):
    """What the forward pass left, in the notation of `collocation` and `chain`."""

    stages: Stages
    points: Floats  # (K d, .) at the stages
    theta: Floats
    Q: Floats
    A: Floats
    H: Floats
    gain: Floats
    F: Floats
    V: Floats
    means: Floats
    covariances: Floats


@kernel
def filter_adjoint(
    rates: Tape, readings: Readings, m: int, filtered: Filtered, omega: Floats, spread: Spread
) -> tuple[Floats, ...]:
    """The gradient of  -sum(log F + V omega V' / F) / 2.  Both tapes are the fields' adjoint tapes.

    There are m outputs. Returns it in theta, in Q, in each measurement's variance, in the covariance of correlated
    errors, and in the initial mean and covariance.
    """
    outputs, entries, measured, first, output, _ = readings
    stages, points, theta, Q, A, H, gain, F, V, means, covariances = filtered
    scheme, pattern, h, _, _ = stages
    E = len(pattern.entries)
    K, d, n, size, C = h.shape[0], scheme.value.shape[0], Q.shape[0], A.shape[1], means.shape[2]
    width, p = points.shape[1], theta.shape[0]
    # The results.
    theta_bar = np.zeros(p)
    Q_bar = np.zeros((n, n))
    R_bar = np.zeros(F.shape[0])
    errors_bar = np.zeros((size, size))
    # The filter's columns M and covariance P, as they stood at the step that is being undone.
    M = np.empty((size, C))
    M_bar = np.zeros((size, C))
    P = np.empty((size, size))
    P_bar = np.zeros((size, size))
    work = np.empty((size, size))
    column = np.empty(size)
    # For the time update. A seed is a point, followed by gradients in the values and in the slopes there.
    A_bar = np.empty((n, n))
    W_bar = np.empty((1, size, size))
    F_bar = np.empty((d, E))
    c_bar = np.empty((1, d + 1, n, 1))
    start_bar = c_bar[0, :1]
    later_bar = c_bar[0, 1:].reshape(1, d, n, 1)
    seeds = np.zeros((d, width + n + E))
    through_rates = np.zeros((d, n + p))
    registers = np.empty((rates.registers, d))
    # For the measurement update.
    v_bar = np.empty(C)
    x_bar = np.empty(n)
    slope_bar = np.empty(size)
    seed = np.zeros((1, width + m + len(entries)))
    through_output = np.zeros((1, n + p))
    register = np.empty((outputs.registers, 1))
    for k in range(K, -1, -1):
        fetch(means, k, M)
        fetch(covariances, k, P)
        if k < K:
            # Undo  P = A P A' + W  and, for the responses,  M = A M.
            store(P_bar, W_bar, 0)
            for a in range(n, size):
                for b in range(n, size):
                    errors_bar[a, b] += P_bar[a, b]
            congruence(P_bar, A[k], work, None)
            for a in range(n):
                for b in range(n):
                    total = 0.0
                    for e in range(n):
                        total += 2 * work[a, e] * P[e, b]
                    for c in range(1, C):
                        total += M_bar[a, c] * M[b, c]
                    A_bar[a, b] = total
            # A and W come from df/dx at the stages, which depends on the path's coefficients c.
            interval = one_interval(stages, k)
            undo_step(interval, Q, spread, A_bar, W_bar[0], F_bar, Q_bar)
            for j in range(d):
                for a in range(width + n):
                    seeds[j, a] = points[k * d + j, a] if a < width else 0.0
                for a in range(E):
                    seeds[j, width + n + a] = F_bar[j, a]
            run(rates, seeds, theta, through_rates, registers)
            for i in range(d + 1):
                for a in range(n):
                    c_bar[0, i, a, 0] = M_bar[a, 0] if i == d else 0.0
                    for j in range(d):
                        weight = read_weight(scheme, j, i, a >= n - scheme.noises, h[k])
                        c_bar[0, i, a, 0] += weight * through_rates[j, a]
            # The coefficients solve the collocation equations, and so depend on f and on the state before.
            solve(pattern.sweep, interval.LU, later_bar, True)
            couple(interval, start_bar, later_bar, True)
            for j in range(d):
                for a in range(n):
                    seeds[j, width + a] = abs(h[k]) * later_bar[0, j, a, 0]
            run(rates, seeds, theta, through_rates, registers)
            for j in range(d):
                for a in range(p):
                    theta_bar[a] += through_rates[j, n + a]
            for a in range(n):
                M_bar[a, 0] = start_bar[0, a, 0]
            for c in range(1, C):
                for a in range(n):
                    column[a] = 0.0
                    for row in range(n):
                        column[a] += A[k, row, a] * M_bar[row, c]
                for a in range(n):
                    M_bar[a, c] = column[a]
            for a in range(n, size):  # correlated errors do not outlast their knot
                for c in range(C):
                    M_bar[a, c] = 0.0
        for a in range(n):
            x_bar[a] = 0.0
        for i in range(first[k + 1] - 1, first[k] - 1, -1):
            if F[i] == 0:
                continue
            # The likelihood's own term.
            variance_bar = -0.5 / F[i]
            for c in range(C):
                weighted = 0.0
                for e in range(C):
                    weighted += omega[c, e] * V[i, e] / F[i]
                variance_bar += 0.5 * weighted * V[i, c] / F[i]
                v_bar[c] = -weighted
            # Undo  M += gain V  and  P -= gain gain' F.  `column` becomes the gradient in P H'.
            for a in range(size):
                through_mean = through_P = 0.0
                for c in range(C):
                    v_bar[c] += gain[i, a] * M_bar[a, c]
                    through_mean += M_bar[a, c] * V[i, c] / F[i]
                    M[a, c] -= gain[i, a] * V[i, c]
                for b in range(size):
                    through_P += P_bar[a, b] * gain[i, b]
                    P[a, b] += gain[i, a] * gain[i, b] * F[i]
                column[a] = through_mean - 2 * through_P
                variance_bar += gain[i, a] * (through_P - through_mean)
            # F = H P H' + R,  and the innovations are what H M leaves of the data.
            R_bar[i] = variance_bar
            j = output[i]
            for a in range(size):
                column[a] += variance_bar * H[i, a]
            for a in range(seed.shape[1]):
                seed[0, a] = measured[i, a] if a < width else 0.0
            seed[0, width + j] = -v_bar[0]
            for a in range(size):
                H_bar = variance_bar * gain[i, a] * F[i]
                for b in range(size):
                    H_bar += P[a, b] * column[b]
                    P_bar[a, b] += 0.5 * (column[a] * H[i, b] + column[b] * H[i, a])
                for c in range(C):
                    H_bar -= v_bar[c] * M[a, c]
                    M_bar[a, c] -= v_bar[c] * H[i, a]
                slope_bar[a] = H_bar
            for e in range(len(entries)):
                if entries[e, 0] == j:
                    seed[0, width + m + e] = slope_bar[entries[e, 1]]
            run(outputs, seed, theta, through_output, register)
            for a in range(n):
                x_bar[a] += through_output[0, a] + v_bar[0] * H[i, a]
            for a in range(p):
                theta_bar[a] += through_output[0, n + a]
        for a in range(n):
            M_bar[a, 0] += x_bar[a]
    return theta_bar, Q_bar, R_bar, errors_bar, M_bar, P_bar
