"""Choosing knots: each interval is compared with its two halves, and cut where they disagree.

The halves give the mean, the transition A and the added variance W of the interval again. Their errors are
judged twice: against the state's own scale and variance, and by how much the later measurements would notice,
which is the error's norm under the chain's N. The second is in standard deviations and bounds the error of
the likelihood. Repeated cutting grades the mesh towards wherever a fast mode is excited or seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.filters.batched import apply, apply_transposed, outer, product
from amle.filters.collocation import bernstein
from amle.splines.linearised import Linearised, Transitions
from amle.splines.mesh import Mesh, halves, most_knots
from amle.splines.iterate import Iterate, scale_of

SEEN = 2e-4  # for the root sum of squares over a hundred measurements, in standard deviations
END_STATE, MID_STATE = 1e-6, 1e-3  # shares of a state's scale, at the end and the middle of an interval
OF_SD = 1e4  # a state's error may also be this many times those shares of its predicted sd ...
OF_VARIANCE = 1e-2  # ... and its variance may be off by this share
WIDEST_SD = 0.05  # of a state's scale: a vague start is no excuse for a poor integration
MATERIAL = 0.05  # an error, in standard deviations, that is worth a warning
ROUNDS = 40  # enough halvings to span twelve orders of magnitude
STALLS = 4  # rounds in a row whose solve is unfinished, after which the error estimates mean nothing
GROWTH = 60  # the most knots for each row of data, beyond the first few thousand


class Errors(NamedTuple):
    """For each interval: the error that the data see, and the states' own error over what is allowed."""

    seen: Floats
    own: Floats


def _trace(X: Floats, Y: Floats) -> Floats:
    return np.abs(np.einsum("kab,kba->k", X, Y))


def estimate_errors(linear: Linearised, smoothing: bool, held: bool = False) -> Errors:
    """Errors of the smoothed path or, without `smoothing`, of a filter's path.

    A path that is `held` by bounds is not the smoother's, so both meshes take a free step from it.
    """
    if (key := ("errors", smoothing, held)) not in linear.memo:
        linear.memo[key] = _compare_with_halves(linear, smoothing, held)
    return linear.memo[key]


def _compare_with_halves(linear: Linearised, smoothing: bool, held: bool) -> Errors:
    mesh, n, chain, settings = linear.mesh, linear.n, linear.chain, linear.settings
    path = linear.path + linear.correction.path if smoothing and not held else linear.path
    fine = Transitions(_halved(mesh), settings.theta, halves(path), linear.scale)
    r, N, P = chain.smoothed.r[1:, :n], chain.N[1:, :n, :n], chain.filtered[:-1, :n, :n]
    W, second = fine.noise(settings.Q), np.ascontiguousarray(fine.A[1::2])
    pull = r * smoothing
    middle = fine.b[::2] + apply(W[::2], apply_transposed(second, pull))
    end = apply(second, middle) + fine.b[1::2] + apply(W[1::2], pull)
    if smoothing and held:
        noise = linear.disturbance(linear.correction.multipliers).reshape(mesh.K, -1)
        free = apply(linear.steps.inverse, noise - linear.steps.defects).reshape(mesh.K, mesh.d, n)
        middle, end = middle - bernstein(mesh.d, np.array(0.5))[1:] @ free, end - free[:, -1]
    A = product(second, fine.A[::2])
    dA, dW = A - linear.steps.A, outer(product(second, W[::2]), second) + W[1::2] - linear.W
    NdW, PdA = product(N, dW), outer(P, dA)
    squares = np.abs(np.einsum("ka,ka->k", end, apply(N, end))) + _trace(product(N, dA), PdA) + _trace(NdW, NdW)
    seen = np.sqrt(squares + np.einsum("ka,ka->k", r, end) ** 2)
    variance = np.einsum("kaa->ka", chain.predicted[1:, :n, :n])
    change = np.einsum("kaa->ka", dW) + np.einsum("kab,kba->ka", A + linear.steps.A, PdA)
    sd, floor = np.minimum(np.sqrt(np.abs(variance)), WIDEST_SD * linear.scale), (MID_STATE * linear.scale) ** 2
    own = np.maximum.reduce([
        np.abs(end) / (END_STATE * (linear.scale + OF_SD * sd)),
        np.abs(middle) / (MID_STATE * linear.scale + 10 * END_STATE * OF_SD * sd),
        np.abs(change) / (OF_VARIANCE * (np.abs(variance) + floor)),
    ]).max(axis=1)  # fmt: skip
    return Errors(np.nan_to_num(seen, nan=np.inf), np.nan_to_num(own, nan=np.inf))


def _halved(mesh: Mesh) -> Mesh:
    knots = np.empty(2 * mesh.K + 1)
    knots[::2], knots[1::2] = mesh.knots, mesh.knots[:-1] + mesh.h / 2
    return Mesh(mesh.run, knots, checked=False)


def _too_coarse(errors: Errors, mesh: Mesh, looseness: float) -> Mask:
    allowed = looseness * SEEN * np.sqrt(max(1.0, len(mesh.node) / 100))
    coarse = errors.own > looseness
    if np.linalg.norm(errors.seen) > allowed:
        # Keep the best intervals while they use up half of what is allowed, and cut the rest.
        order = np.argsort(errors.seen)
        coarse[order[np.cumsum(errors.seen[order] ** 2) > allowed**2 / 4]] = True
    return coarse


def cut(splines: Iterate, marks: list[Mask]) -> Iterate:
    """The same paths with the marked intervals halved, as far as rounding and the limits allow."""
    added = []
    for mesh, mark in zip(splines.meshes, marks):
        mark = mark & (mesh.h > 1e3 * np.spacing(np.abs(mesh.knots[1:])))
        room = min(most_knots(mesh.run), 5000 + GROWTH * len(mesh.run.timeline.times)) - mesh.K
        added.append((mesh.knots[:-1] + mesh.h / 2)[mark & (mark.sum() <= room)])
    return with_knots(splines, added) if any(len(knots) for knots in added) else splines


def with_knots(splines: Iterate, added: list[Floats]) -> Iterate:
    """The same paths on meshes that also hold the `added` knots."""
    meshes, paths = [], []
    for mesh, path, knots in zip(splines.meshes, splines.paths, added):
        merged = np.union1d(mesh.knots, knots)
        new = len(merged) > len(np.unique(mesh.knots))
        meshes.append(Mesh(mesh.run, merged) if new else mesh)
        paths.append(mesh.carry_over(path, meshes[-1]) if new else path)
    return splines.changed(meshes=meshes, paths=paths)


def subdivided(splines: Iterate, parts: int) -> Iterate:
    """The same paths with every interval cut into equal parts."""
    along = np.arange(1, parts) / parts
    return with_knots(splines, [(x.knots[:-1, None] + x.h[:, None] * along).ravel() for x in splines.meshes])


def refine(
    splines: Iterate,
    solve: Callable[[Iterate], Iterate],
    *,
    looseness: float = 1.0,
    smoothing: bool = True,
    most: float = np.inf,
) -> Iterate:
    """Cut and solve again until the errors are small. Returns `splines` itself if they already are.

    `most` limits the intervals of all experiments together.
    """
    if splines.problem.system.discrete:
        return splines
    current, best, stalls = splines, splines, 0
    for _ in range(ROUNDS):
        errors = [estimate_errors(linear, smoothing, current.is_held) for linear in current.linear]
        finer = cut(current, [_too_coarse(*pair, looseness) for pair in zip(errors, current.meshes)])
        if finer is current or sum(mesh.K for mesh in finer.meshes) > most:
            break
        current = solve(finer.changed(scale=scale_of(finer.paths, finer.scale)))
        stalls = stalls + 1 if current.shortfall > 1e-4 or current.failure else 0
        if stalls > STALLS or (current.failure and not best.failure):
            break
        best = current
    return best


def mesh_warnings(splines: Iterate, smoothing: bool = True) -> list[str]:
    """A sentence for each experiment whose knots could not be made fine enough to be harmless."""
    found = []
    for run, linear in enumerate([] if splines.problem.system.discrete else splines.linear):
        seen = estimate_errors(linear, smoothing, splines.is_held).seen
        if np.linalg.norm(seen) > MATERIAL:
            sentence = (
                f"The knots could not be made fine enough near time {linear.mesh.knots[np.argmax(seen)]:.6g}: "
                f"the spline's error may be {min(np.linalg.norm(seen), 10):.2g} standard deviations or more. "
                "Smooth any sharp switch or root in the equations."
            )
            found.append(splines.problem.label(sentence, run))
    return found
