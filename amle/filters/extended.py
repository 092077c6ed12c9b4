"""The extended Kalman filter, and its exact gradient in reverse mode.

Between measurements the mean follows the equations, by collocation, which is implicit and so safe for stiff
models; the covariance follows their linearisation along that path. The forward kernel only finds the path.
A `Chain` about it then repeats the linear algebra, and adds the flat initial states and the smoother.

Covariances may have more rows than the n states: those are measurement errors that are correlated.
"""

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import kernel
from amle.filters.collocation import Scheme, Scratch, advance, gather_noise, spread_adjoint
from amle.filters.kalman import absorb, congruence, fetch, propagate, store
from amle.symbolic.tape import Tape, run

REWEIGHTINGS = 20


@kernel
def follow(
    scheme: Scheme, dynamics: Tape, outputs: Tape, theta: Floats, h: Floats, stages: Floats, measured: Floats,
    first: Ints, output: Ints, y: Floats, R: Floats, dof: Floats, weights: Floats, Q: Floats, x0: Floats,
    P0: Floats, scale: Floats, earlier: Floats, s: Scratch,
) -> tuple[Floats, Mask]:  # fmt: skip
    """The filter's path (K, d+1, n), and the intervals (K,) that it could not cross.

    `stages` (K d, .) and `measured` (M, .) hold inputs and times. R, `dof` and `weights` are (M,); where `dof`
    is positive, the weight is chosen here. `earlier` is a path whose shape starts Newton's method, and which
    stands in on an interval that fails, so that one pass finds all of those.
    """
    K, d, n, size = h.shape[0], scheme.value.shape[0], x0.shape[0], P0.shape[0]
    m = outputs.width // (n + 1)
    path, failed = np.empty((K, d + 1, n)), np.zeros(K, dtype=np.bool_)
    x, shift, P, work = x0.copy(), np.zeros(size), P0.copy(), np.empty((size, size))
    A, W, H, gain = (
        np.zeros((1, size, size)),
        P0.copy().reshape(1, size, size),
        np.zeros((1, size)),
        np.zeros((1, size)),
    )
    c, inverse, carry, quiet = (
        np.empty((d + 1, n)),
        np.empty((1, d * n, d * n)),
        np.empty((1, d * n, n)),
        np.zeros(d * n),
    )
    point, points, length = np.empty((1, stages.shape[1])), np.empty((d, stages.shape[1])), np.empty(1)
    found, registers = np.zeros((1, outputs.width)), np.empty((outputs.registers, 1))
    for k in range(K + 1):
        for a in range(size):
            shift[a] = 0.0
        for i in range(first[k], first[k + 1]):
            j = output[i]
            for a in range(point.shape[1]):
                point[0, a] = x[a] if a < n else measured[i, a]
            run(outputs, point, theta, found, registers)
            v, spread = y[i] - found[0, j], 0.0
            for a in range(size):
                H[0, a] = found[0, m + j * n + a] if a < n else 1.0 * (a == n + j)
                v -= H[0, a] * shift[a]
            if dof[i] > 0 and R[i] > 0:
                for a in range(n):
                    for b in range(n):
                        spread += H[0, a] * P[a, b] * H[0, b]
                weights[i] = (dof[i] + 1) / (dof[i] + v * v / (spread + R[i]))
                for _ in range(REWEIGHTINGS):
                    kept = R[i] / (weights[i] * spread + R[i])  # the share of v that is left as noise
                    weights[i] = (dof[i] + 1) / (dof[i] + ((kept * v) ** 2 + kept * spread) / R[i])
            if absorb(P, H, 0, R[i] / weights[i], gain, work) != 0:
                for a in range(size):
                    shift[a] += gain[0, a] * v
        if k == K:
            break
        length[0], crossed = h[k], False
        for j in range(d):
            for a in range(points.shape[1]):
                points[j, a] = stages[k * d + j, a]
        for shaped in (1.0, 0.0):
            if not crossed:
                for i in range(d + 1):
                    for a in range(n):
                        c[i, a] = x[a] + shift[a] + shaped * (earlier[k, i, a] - earlier[k, 0, a])
                crossed = advance(scheme, dynamics, theta, length, points, quiet, scale, c, inverse, carry, s)
        if crossed:
            gather_noise(scheme, length, inverse, Q, W, s.residual)
            for a in range(n):
                for b in range(n):
                    A[0, a, b] = carry[0, (d - 1) * n + a, b]
            propagate(P, A, W, 0, work)
        else:
            failed[k] = True
            fetch(earlier, k, c)
        store(c, path, k)
        for a in range(n):
            x[a] = c[d, a]
    return path, failed


@kernel
def reverse(
    scheme: Scheme, dynamics: Tape, outputs: Tape, theta: Floats, h: Floats, stages: Floats, measured: Floats,
    first: Ints, output: Ints, m: int, Q: Floats, inverse: Floats, carry: Floats, A: Floats, H: Floats, gain: Floats,
    F: Floats, V: Floats, means: Floats, filtered: Floats, omega: Floats,
) -> tuple[Floats, ...]:  # fmt: skip
    """The gradient of  -sum(log F + V omega V' / F) / 2,  from a chain's arrays and the fields' pull tapes.

    There are m outputs. Returns it in theta, in Q, in each measurement's variance, in the covariance of correlated
    errors, and in the initial mean and covariance. A name that ends in _bar is the gradient in what it names.
    """
    K, d, n, size, C = h.shape[0], scheme.value.shape[0], Q.shape[0], A.shape[1], means.shape[2]
    width, p = stages.shape[1], theta.shape[0]
    theta_bar, Q_bar, R_bar, errors_bar = (np.zeros(p), np.zeros((n, n)), np.zeros(F.shape[0]), np.zeros((size, size)))
    M, M_bar, v_bar, x_bar = np.empty((size, C)), np.zeros((size, C)), np.empty(C), np.empty(n)
    P, P_bar, work, p_bar = (np.empty((size, size)), np.zeros((size, size)), np.empty((size, size)), np.empty(size))
    A_bar, W_bar, F_bar = np.empty((1, n, n)), np.empty((1, size, size)), np.empty((d, n * n))
    spare, c_bar = np.empty((3, d * n, n)), np.empty((d + 1) * n)
    seeds, pulled, registers = (
        np.zeros((d, width + n + n * n)),
        np.zeros((d, n + p)),
        np.empty((dynamics.registers, d)),
    )
    seed, one, register = (np.zeros((1, width + m + m * n)), np.zeros((1, n + p)), np.empty((outputs.registers, 1)))
    for k in range(K, -1, -1):
        fetch(means, k, M)
        fetch(filtered, k, P)
        if k < K:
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
            spread_adjoint(
                scheme, h[k : k + 1], inverse[k : k + 1], carry[k : k + 1], Q, A_bar, W_bar, F_bar, Q_bar, spare
            )
            for j in range(d):
                for a in range(width + n):
                    seeds[j, a] = stages[k * d + j, a] if a < width else 0.0
                for a in range(n * n):
                    seeds[j, width + n + a] = F_bar[j, a]
            run(dynamics, seeds, theta, pulled, registers)
            for i in range(d + 1):
                for a in range(n):
                    c_bar[i * n + a] = M_bar[a, 0] if i == d else 0.0
                    for j in range(d):
                        c_bar[i * n + a] += scheme.value[j, i] * pulled[j, a]
            for j in range(d):
                for a in range(n):
                    total = 0.0
                    for row in range(d * n):
                        total += inverse[k, row, j * n + a] * c_bar[n + row]
                    seeds[j, width + a] = h[k] * total
            run(dynamics, seeds, theta, pulled, registers)
            for j in range(d):
                for a in range(p):
                    theta_bar[a] += pulled[j, n + a]
            for c in range(C):
                for a in range(size):
                    p_bar[a] = c_bar[a] if c == 0 and a < n else 0.0
                    for row in range(0 if a >= n else d * n if c == 0 else n):
                        p_bar[a] += carry[k, row, a] * c_bar[n + row] if c == 0 else A[k, row, a] * M_bar[row, c]
                for a in range(size):
                    M_bar[a, c] = p_bar[a]
        for a in range(n):
            x_bar[a] = 0.0
        for i in range(first[k + 1] - 1, first[k] - 1, -1):
            if F[i] == 0:
                continue
            variance_bar = -0.5 / F[i]
            for c in range(C):
                weighted = 0.0
                for e in range(C):
                    weighted += omega[c, e] * V[i, e] / F[i]
                variance_bar += 0.5 * weighted * V[i, c] / F[i]
                v_bar[c] = -weighted
            for a in range(size):
                through_mean = through_P = 0.0
                for c in range(C):
                    v_bar[c] += gain[i, a] * M_bar[a, c]
                    through_mean += M_bar[a, c] * V[i, c] / F[i]
                    M[a, c] -= gain[i, a] * V[i, c]
                for b in range(size):
                    through_P += P_bar[a, b] * gain[i, b]
                    P[a, b] += gain[i, a] * gain[i, b] * F[i]
                p_bar[a] = through_mean - 2 * through_P  # for p = P H'
                variance_bar += gain[i, a] * (through_P - through_mean)
            R_bar[i], j = variance_bar, output[i]
            for a in range(size):
                p_bar[a] += variance_bar * H[i, a]
            for a in range(seed.shape[1]):
                seed[0, a] = measured[i, a] if a < width else 0.0
            seed[0, width + j] = -v_bar[0]
            for a in range(size):
                H_bar = variance_bar * gain[i, a] * F[i]
                for b in range(size):
                    H_bar += P[a, b] * p_bar[b]
                    P_bar[a, b] += 0.5 * (p_bar[a] * H[i, b] + p_bar[b] * H[i, a])
                for c in range(C):
                    H_bar -= v_bar[c] * M[a, c]
                    M_bar[a, c] -= v_bar[c] * H[i, a]
                if a < n:
                    seed[0, width + m + j * n + a] = H_bar
            run(outputs, seed, theta, one, register)
            for a in range(n):
                x_bar[a] += one[0, a] + v_bar[0] * H[i, a]
            for a in range(p):
                theta_bar[a] += one[0, n + a]
        for a in range(n):
            M_bar[a, 0] += x_bar[a]
    return theta_bar, Q_bar, R_bar, errors_bar, M_bar, P_bar


@kernel
def ahead(
    scheme: Scheme, dynamics: Tape, theta: Floats, h: Floats, stages: Floats, Q: Floats, scale: Floats,
    path: Floats, x: Floats, P: Floats, begin: Ints, end: Ints, s: Scratch,
) -> None:  # fmt: skip
    """Carry each x[i] and P[i], in place and without measurements, from knot begin[i] to knot end[i]."""
    d, n = scheme.value.shape[0], x.shape[1]
    c, quiet, work = np.empty((d + 1, n)), np.zeros(d * n), np.empty((n, n))
    inverse, carry, W = np.empty((1, d * n, d * n)), np.empty((1, d * n, n)), np.empty((1, n, n))
    for i in range(x.shape[0]):
        for k in range(begin[i], end[i]):
            for j in range(d + 1):
                for a in range(n):
                    c[j, a] = x[i, a] + path[k, j, a] - path[k, 0, a]
            points = stages[k * d : (k + 1) * d].copy()
            crossed = advance(scheme, dynamics, theta, h[k : k + 1], points, quiet, scale, c, inverse, carry, s)
            gather_noise(scheme, h[k : k + 1], inverse, Q, W, s.residual)
            propagate(P[i], carry[:, (d - 1) * n :], W, 0, work)
            for a in range(n):
                x[i, a] = c[d, a] if crossed else np.nan
