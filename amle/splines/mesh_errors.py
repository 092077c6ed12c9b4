"""The error of each interval, from comparing it with its two halves.

The halves give the mean, the transition A and the added variance W of the interval again. Their errors are
judged twice: against the state's own scale and variance, and by how much the later measurements would notice,
which is the error's norm under the chain's N. The second is in standard deviations and bounds the error of
the likelihood.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.filters.batched import apply, apply_transposed, outer, product, transposed_product
from amle.filters.collocation import bernstein
from amle.filters.undisturbed_chain import UndisturbedChain
from amle.splines.linearised import Linearised
from amle.splines.mesh import halves
from amle.statespace.step_control import Tolerance, step_error
from amle.statespace.steps import LinearSteps
from amle.statespace.transition import Intervals

# Collocation is far more accurate at an interval's end than in its middle, where no measurement lies.
END_TOLERANCE = Tolerance(of_scale=1e-6, of_sd=1e-2)
MIDDLE_TOLERANCE = Tolerance(of_scale=1e-3, of_sd=1e-1)
VARIANCE_TOLERANCE = Tolerance(of_scale=1e-2, of_sd=0.0)
WIDEST_SD = 0.05  # of a state's scale: a vague start is no excuse for a poor integration
FASTEST_GROWTH = 5.0  # a rate times an interval's length
AT_ONCE = 500_000  # numbers in each matrix of the intervals that are compared together; it bounds the memory


class Errors(NamedTuple):
    """For each interval: the error that the data see, and the states' own error over what is allowed."""

    seen: Floats
    own: Floats


class _Disagreement(NamedTuple):
    """For each interval: what its two halves give, less what it gives whole."""

    middle: Floats  # (K, n) the state
    end: Floats
    variance: Floats  # (K, n) at the end
    whole_variance: Floats  # which that is a change in
    seen_square: Floats  # (K,) the norm under N of the errors at the end, in the mean and in the covariance


def estimate_errors(linear: Linearised, smoothing: bool, held: bool = False) -> Errors:
    """Errors of the smoothed path or, without `smoothing`, of a filter's path. `held` is `Iterate.is_held`."""
    key = ("errors", smoothing, held)
    if key not in linear.memo:
        linear.memo[key] = _judged(linear, _compare_with_halves(linear, smoothing, held))
    return linear.memo[key]


def _compare_with_halves(linear: Linearised, smoothing: bool, held: bool) -> _Disagreement:
    mesh = linear.mesh
    path = linear.path + linear.correction.path if smoothing and not held else linear.path
    whole = np.zeros((mesh.K, 2, linear.n))  # how far each interval's own middle and end are from the path's
    if smoothing and held:  # a path that bounds hold is not the smoother's, so the whole interval steps from it too
        noise = linear.disturbance(linear.correction.multipliers).reshape(mesh.K, -1)
        whole = bernstein(mesh.d, np.array([0.5, 1.0]))[:, 1:] @ linear.steps.inside(noise - linear.steps.defects)
    if isinstance(linear.chain, UndisturbedChain):
        return _without_disturbances(linear.chain, _halved(linear, path, slice(0, mesh.K)), whole)
    count = max(1, AT_ONCE // (mesh.d * linear.n) ** 2)
    parts = [slice(first, min(first + count, mesh.K)) for first in range(0, mesh.K, count)]
    found = [_with_covariances(linear, _halved(linear, path, part), part, whole[part], smoothing) for part in parts]
    return found[0] if len(found) == 1 else _Disagreement(*map(np.concatenate, zip(*found)))


def _halved(linear: Linearised, path: Floats, part: slice) -> LinearSteps:
    mesh = linear.mesh
    knots = np.empty(2 * (part.stop - part.start) + 1)
    knots[::2] = mesh.knots[part.start : part.stop + 1]
    knots[1::2] = mesh.knots[part] + mesh.h[part] / 2
    return LinearSteps(Intervals(mesh.run.transition, knots), linear.settings.theta, halves(path[part]))


def _with_covariances(
    linear: Linearised, fine: LinearSteps, part: slice, whole: Floats, smoothing: bool
) -> _Disagreement:
    n = linear.n
    chain = linear.kalman
    ends = slice(part.start + 1, part.stop + 1)
    dense = fine.dense(linear.settings.Q)
    W = dense.W(linear.settings.Q)
    second_A = np.ascontiguousarray(dense.A[1::2])
    # A smoothed path carries the disturbances that its multipliers call for. A filter's has none.
    r = chain.smoothed.r[ends, :n] if smoothing else np.zeros((len(second_A), n))
    middle = fine.b[::2] + apply(W[::2], apply_transposed(second_A, r))
    end = apply(second_A, middle) + fine.b[1::2] + apply(W[1::2], r) - whole[:, 1]

    A = chain.A[part, :n, :n]
    dA = product(second_A, dense.A[::2]) - A
    dW = outer(product(second_A, W[::2]), second_A) + W[1::2] - chain.W[part, :n, :n]
    N = chain.N[ends, :n, :n]
    P_dA = outer(chain.filtered[part, :n, :n], dA)
    N_dW = product(N, dW)
    seen = np.abs(np.einsum("ka,ka->k", end, apply(N, end))) + _trace(product(N, dA), P_dA) + _trace(N_dW, N_dW)
    variance = np.einsum("kaa->ka", dW) + np.einsum("kab,kba->ka", dA + 2 * A, P_dA)
    return _Disagreement(middle - whole[:, 0], end, variance, np.einsum("kaa->ka", chain.predicted[ends, :n, :n]), seen)


def _without_disturbances(chain: UndisturbedChain, fine: LinearSteps, whole: Floats) -> _Disagreement:
    """The same, where A acts only on the few columns Phi, and where N is known through its probes."""
    Phi = chain.Phi
    K, n, q = Phi[1:].shape
    starts = np.zeros((2 * K, n, 1 + q))
    starts[::2, :, 1:] = Phi[:-1]
    if q:
        starts[1::2] = fine.carried(starts)[::2]
    middle = starts[1::2, :, 0] = fine.b[::2]
    ends = fine.carried(starts)[1::2]
    end = ends[:, :, 0] + fine.b[1::2] - whole[:, 1]

    dPhi = ends[:, :, 1:] - Phi[1:]
    P = chain.filtered_z[:-1]
    probes = chain.probes()[1:]
    probed = transposed_product(probes, dPhi)
    seen = (apply_transposed(probes, end) ** 2).sum(axis=1) + np.abs((product(probed, P) * probed).sum(axis=(1, 2)))
    variance = (product(dPhi, P) * (dPhi + 2 * Phi[1:])).sum(axis=2)
    return _Disagreement(middle - whole[:, 0], end, variance, (product(Phi[1:], P) * Phi[1:]).sum(axis=2), seen)


def _judged(linear: Linearised, error: _Disagreement) -> Errors:
    n = linear.n
    r = linear.chain.smoothed.r[1:, :n]
    seen = np.sqrt(error.seen_square + np.einsum("ka,ka->k", r, error.end) ** 2)
    variance = np.abs(error.whole_variance)
    negligible_variance = (MIDDLE_TOLERANCE.of_scale * linear.scale) ** 2
    sd = np.minimum(np.sqrt(variance), WIDEST_SD * linear.scale)
    own = np.maximum.reduce([
        step_error(error.end, linear.scale, sd, END_TOLERANCE),
        step_error(error.middle, linear.scale, sd, MIDDLE_TOLERANCE),
        step_error(error.variance, variance + negligible_variance, 0.0, VARIANCE_TOLERANCE),
    ])[:, : n - linear.system.noises].max(axis=1)  # fmt: skip
    own[outruns_the_mesh(linear)] = np.inf
    errors = np.minimum([seen, own], np.finfo(float).max)
    errors[np.isnan(errors)] = np.inf
    errors[:, linear.mesh.is_jump] = 0.0
    return Errors(*errors)


def outruns_the_mesh(linear: Linearised) -> Mask:
    """The intervals within which some mode grows too fast.

    Collocation makes a mode that explodes look like one that dies out, and an interval's two halves agree in that.
    """
    rows, columns = linear.system.dynamics.entries
    growth = linear.steps.growth * (linear.scale[columns] / linear.scale[rows])
    if not np.abs(growth).sum(axis=1).max() < FASTEST_GROWTH:
        return _has_fast_mode(growth, rows, columns, linear.system.dynamics.feedback_loops)
    return np.zeros(len(growth), dtype=bool)


def _has_fast_mode(growth: Floats, rows: Ints, columns: Ints, loop: Ints) -> Mask:
    """For matrices whose entries at `rows` and `columns` are `growth` (K, E), one feedback `loop` at a time."""
    is_own = rows == columns
    found = np.any(growth[:, is_own & (np.bincount(loop)[loop[rows]] == 1)] > FASTEST_GROWTH, axis=1)
    is_finite = np.isfinite(growth.sum(axis=1))
    for label in np.flatnonzero(np.bincount(loop) > 1):
        members = np.flatnonzero(loop == label)
        inside = (loop[rows] == label) & (loop[columns] == label)
        places = [np.searchsorted(members, each[inside]) for each in (rows, columns)]
        # Gershgorin's circles clear most intervals cheaply.
        reach = np.where(is_own[inside], growth[:, inside], np.abs(growth[:, inside]))
        bounds = [(reach @ np.eye(len(members))[each]).max(axis=1) for each in places]
        doubtful = np.flatnonzero((np.minimum(*bounds) > FASTEST_GROWTH) & is_finite & ~found)
        matrices = np.zeros((len(doubtful), len(members), len(members)))
        matrices[:, *places] = growth[doubtful][:, inside]
        found[doubtful] = np.linalg.eigvals(matrices).real.max(axis=1, initial=0.0) > FASTEST_GROWTH
    return found & is_finite


def _trace(X: Floats, Y: Floats) -> Floats:
    return np.abs(np.einsum("kab,kba->k", X, Y))
