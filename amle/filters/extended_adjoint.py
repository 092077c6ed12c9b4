"""The exact gradient of the extended Kalman filter's likelihood, in reverse mode.

The kernel walks back through the filter's steps, undoing each measurement update and each time update. A name that
ends in _bar is the gradient in what it names. The filter carries C columns: its own mean, and its response to each
flat initial state (see `chain`). Only the first moves the path about which the model is linearised.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.compiling import kernel
from amle.filters.collocation import read_weight, spread_adjoint
from amle.filters.extended import Dynamics, Readings
from amle.filters.kalman import congruence, fetch, store
from amle.symbolic.tape import run


class Filtered(NamedTuple):
    """What the forward pass left, in the notation of `collocation` and `chain`."""

    inverse: Floats
    carry: Floats
    A: Floats
    H: Floats
    gain: Floats
    F: Floats
    V: Floats
    means: Floats
    covariances: Floats


@kernel
def filter_adjoint(
    dynamics: Dynamics, readings: Readings, m: int, filtered: Filtered, omega: Floats
) -> tuple[Floats, ...]:
    """The gradient of  -sum(log F + V omega V' / F) / 2.  Both tapes are the fields' adjoint tapes.

    There are m outputs. Returns it in theta, in Q, in each measurement's variance, in the covariance of correlated
    errors, and in the initial mean and covariance.
    """
    scheme, rates, theta, h, stages, Q = dynamics
    outputs, measured, first, output, _ = readings
    inverse, carry, A, H, gain, F, V, means, covariances = filtered
    K, d, n, size, C = h.shape[0], scheme.value.shape[0], Q.shape[0], A.shape[1], means.shape[2]
    width, p = stages.shape[1], theta.shape[0]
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
    A_bar = np.empty((1, n, n))
    W_bar = np.empty((1, size, size))
    F_bar = np.empty((d, n * n))
    c_bar = np.empty((d + 1) * n)
    spare = np.empty((3, d * n, n))
    seeds = np.zeros((d, width + n + n * n))
    through_rates = np.zeros((d, n + p))
    registers = np.empty((rates.registers, d))
    # For the measurement update.
    v_bar = np.empty(C)
    x_bar = np.empty(n)
    seed = np.zeros((1, width + m + m * n))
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
            congruence(P_bar, A, k, work)
            for a in range(n):
                for b in range(n):
                    total = 0.0
                    for e in range(n):
                        total += 2 * work[a, e] * P[e, b]
                    for c in range(1, C):
                        total += M_bar[a, c] * M[b, c]
                    A_bar[0, a, b] = total
            # A and W come from df/dx at the stages, which depends on the path's coefficients c.
            spread_adjoint(
                scheme, h[k : k + 1], inverse[k : k + 1], carry[k : k + 1], Q, A_bar, W_bar, F_bar, Q_bar, spare
            )
            for j in range(d):
                for a in range(width + n):
                    seeds[j, a] = stages[k * d + j, a] if a < width else 0.0
                for a in range(n * n):
                    seeds[j, width + n + a] = F_bar[j, a]
            run(rates, seeds, theta, through_rates, registers)
            for i in range(d + 1):
                for a in range(n):
                    c_bar[i * n + a] = M_bar[a, 0] if i == d else 0.0
                    for j in range(d):
                        weight = read_weight(scheme, j, i, a >= n - scheme.noises, h[k])
                        c_bar[i * n + a] += weight * through_rates[j, a]
            # The coefficients solve the collocation equations, and so depend on f and on the state before.
            for j in range(d):
                for a in range(n):
                    total = 0.0
                    for row in range(d * n):
                        total += inverse[k, row, j * n + a] * c_bar[n + row]
                    seeds[j, width + a] = abs(h[k]) * total
            run(rates, seeds, theta, through_rates, registers)
            for j in range(d):
                for a in range(p):
                    theta_bar[a] += through_rates[j, n + a]
            for a in range(n):
                M_bar[a, 0] = c_bar[a]
                for row in range(d * n):
                    M_bar[a, 0] += carry[k, row, a] * c_bar[n + row]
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
                if a < n:
                    seed[0, width + m + j * n + a] = H_bar
            run(outputs, seed, theta, through_output, register)
            for a in range(n):
                x_bar[a] += through_output[0, a] + v_bar[0] * H[i, a]
            for a in range(p):
                theta_bar[a] += through_output[0, n + a]
        for a in range(n):
            M_bar[a, 0] += x_bar[a]
    return theta_bar, Q_bar, R_bar, errors_bar, M_bar, P_bar
