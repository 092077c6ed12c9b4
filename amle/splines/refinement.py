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
from amle.findings import Caution, Finding, Status, finding
from amle.splines.iterate import Iterate, scale_of
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh, halves, most_knots
from amle.statespace.step_control import Tolerance, halve_until_accurate, step_error
from amle.statespace.transition import Intervals, LinearSteps

SEEN = 2e-4  # for the root sum of squares over a hundred measurements, in standard deviations
# Collocation is far more accurate at an interval's end than in its middle, where no measurement lies.
END_TOLERANCE = Tolerance(of_scale=1e-6, of_sd=1e-2)
MIDDLE_TOLERANCE = Tolerance(of_scale=1e-3, of_sd=1e-1)
VARIANCE_TOLERANCE = Tolerance(of_scale=1e-2, of_sd=0.0)
LOOSE = 100.0  # times those tolerances: enough to move the values on, and to compare one optimum with another
LOOSEST_OWN = 1e3  # however poor a fit is, its paths must stay those of the equations
MERGED = 200.0  # one interval in place of two has up to about this many times their error
WIDEST_SD = 0.05  # of a state's scale: a vague start is no excuse for a poor integration
MATERIAL = 0.05  # an error, in standard deviations, that is worth a warning
FASTEST_GROWTH = 5.0  # a rate times an interval's length
ROUNDS = 40  # enough halvings to span twelve orders of magnitude
STALLS = 4  # rounds in a row whose solve is unfinished, after which the error estimates mean nothing
GROWTH = 60  # the most knots for each row of data, beyond the first few thousand


class Errors(NamedTuple):
    """For each interval: the error that the data see, and the states' own error over what is allowed."""

    seen: Floats
    own: Floats


class _Disagreement(NamedTuple):
    """For each interval: what its two halves give, less what it gives whole."""

    middle: Floats  # (K, n) the state
    end: Floats
    A: Floats  # (K, n, n)
    W: Floats


def estimate_errors(linear: Linearised, smoothing: bool, held: bool = False) -> Errors:
    """Errors of the smoothed path or, without `smoothing`, of a filter's path. `held` is `Iterate.is_held`."""
    key = ("errors", smoothing, held)
    if key not in linear.memo:
        linear.memo[key] = _judged(linear, _compare_with_halves(linear, smoothing, held))
    return linear.memo[key]


def _compare_with_halves(linear: Linearised, smoothing: bool, held: bool) -> _Disagreement:
    mesh = linear.mesh
    n = linear.n
    path = linear.path + linear.correction.path if smoothing and not held else linear.path
    knots = np.empty(2 * mesh.K + 1)
    knots[::2] = mesh.knots
    knots[1::2] = mesh.knots[:-1] + mesh.h / 2
    fine = LinearSteps(Intervals(mesh.run.transition, knots), linear.settings.theta, halves(path), linear.scale)
    W = fine.noise(linear.settings.Q)
    second_A = np.ascontiguousarray(fine.A[1::2])
    # A smoothed path carries the disturbances that its multipliers call for. A filter's has none.
    r = linear.chain.smoothed.r[1:, :n] if smoothing else np.zeros((mesh.K, n))
    middle = fine.b[::2] + apply(W[::2], apply_transposed(second_A, r))
    end = apply(second_A, middle) + fine.b[1::2] + apply(W[1::2], r)
    if smoothing and held:  # a path that bounds hold is not the smoother's, so the whole interval steps from it too
        noise = linear.disturbance(linear.correction.multipliers).reshape(mesh.K, -1)
        whole = apply(linear.steps.inverse, noise - linear.steps.defects).reshape(mesh.K, mesh.d, n)
        middle = middle - bernstein(mesh.d, np.array(0.5))[1:] @ whole
        end = end - whole[:, -1]
    A = product(second_A, fine.A[::2])
    added = outer(product(second_A, W[::2]), second_A) + W[1::2]
    return _Disagreement(middle, end, A - linear.steps.A, added - linear.W)


def _judged(linear: Linearised, error: _Disagreement) -> Errors:
    n = linear.n
    chain = linear.chain
    r = chain.smoothed.r[1:, :n]
    N = chain.N[1:, :n, :n]
    P_dA = outer(chain.filtered[:-1, :n, :n], error.A)
    N_dW = product(N, error.W)
    from_mean = np.abs(np.einsum("ka,ka->k", error.end, apply(N, error.end))) + np.einsum("ka,ka->k", r, error.end) ** 2
    seen = np.sqrt(from_mean + _trace(product(N, error.A), P_dA) + _trace(N_dW, N_dW))

    variance = np.abs(np.einsum("kaa->ka", chain.predicted[1:, :n, :n]))
    variance_error = np.einsum("kaa->ka", error.W) + np.einsum("kab,kba->ka", error.A + 2 * linear.steps.A, P_dA)
    negligible_variance = (MIDDLE_TOLERANCE.of_scale * linear.scale) ** 2
    sd = np.minimum(np.sqrt(variance), WIDEST_SD * linear.scale)
    own = np.maximum.reduce([
        step_error(error.end, linear.scale, sd, END_TOLERANCE),
        step_error(error.middle, linear.scale, sd, MIDDLE_TOLERANCE),
        step_error(variance_error, variance + negligible_variance, 0.0, VARIANCE_TOLERANCE),
    ])[:, : n - linear.system.noises].max(axis=1)  # fmt: skip
    own[outruns_the_mesh(linear)] = np.inf
    return Errors(*(np.where(linear.mesh.is_jump, 0.0, np.nan_to_num(x, nan=np.inf)) for x in (seen, own)))


def outruns_the_mesh(linear: Linearised) -> Mask:
    """The intervals within which some mode grows too fast.

    Collocation makes a mode that explodes look like one that dies out, and an interval's two halves agree in that.
    """
    growth = linear.steps.growth
    found = np.zeros(len(growth), dtype=bool)
    # Gershgorin's circles clear most intervals cheaply.
    scaled = growth * linear.scale / linear.scale[:, None]
    diagonal = np.einsum("kaa->ka", scaled)
    bounds = [(np.abs(scaled).sum(axis=axis) - np.abs(diagonal) + diagonal).max(axis=1) for axis in (1, 2)]
    doubtful = np.flatnonzero((np.minimum(*bounds) > FASTEST_GROWTH) & np.isfinite(bounds[0]))
    found[doubtful] = np.linalg.eigvals(scaled[doubtful]).real.max(axis=1, initial=0.0) > FASTEST_GROWTH
    return found


def _trace(X: Floats, Y: Floats) -> Floats:
    return np.abs(np.einsum("kab,kba->k", X, Y))


def _allowed(mesh: Mesh, looseness: float) -> float:
    """The error that the data may see, over all of a mesh."""
    return looseness * SEEN * np.sqrt(max(1.0, len(mesh.node) / 100))


def _too_coarse(errors: Errors, mesh: Mesh, looseness: float) -> Mask:
    allowed = _allowed(mesh, looseness)
    coarse = errors.own > min(looseness, LOOSEST_OWN)
    if np.linalg.norm(errors.seen) > allowed:
        # Keep the best intervals while they use up half of what is allowed, and cut the rest.
        order = np.argsort(errors.seen)
        coarse[order[np.cumsum(errors.seen[order] ** 2) > allowed**2 / 4]] = True
    return coarse


def halved(point: Iterate, marks: list[Mask]) -> Iterate | None:
    """The same paths with the marked intervals halved; None if rounding and the limits allow no more."""
    added = []
    for mesh, mark in zip(point.meshes, marks):
        divisible = mark & (mesh.h > 1e3 * np.spacing(np.abs(mesh.knots[1:])))
        room = min(most_knots(mesh.run), 5000 + GROWTH * len(mesh.run.timeline.times)) - mesh.K
        middles = (mesh.knots[:-1] + mesh.h / 2)[divisible]
        added.append(middles if len(middles) <= room else middles[:0])
    return with_knots(point, added) if any(len(knots) for knots in added) else None


def with_knots(point: Iterate, added: list[Floats]) -> Iterate:
    """The same paths on meshes that also hold the `added` knots."""
    meshes = list(point.meshes)
    paths = list(point.paths)
    for run, (mesh, knots) in enumerate(zip(point.meshes, added)):
        merged = np.union1d(mesh.knots, knots)
        if len(merged) > len(np.unique(mesh.knots)):
            meshes[run] = Mesh(mesh.run, merged)
            paths[run] = mesh.carry_over(paths[run], meshes[run])
    return point.changed(meshes=meshes, paths=paths)


def subdivided(point: Iterate, parts: int) -> Iterate:
    """The same paths with every interval cut into equal parts."""
    along = np.arange(1, parts) / parts
    return with_knots(point, [(mesh.knots[:-1, None] + mesh.h[:, None] * along).ravel() for mesh in point.meshes])


def refine(
    point: Iterate,
    solve: Callable[[Iterate], Iterate],
    *,
    looseness: float = 1.0,
    smoothing: bool = True,
    most: float = np.inf,
) -> Iterate:
    """Cut and solve again until the errors are small. Returns `point` itself if they already are.

    `most` limits the intervals of all experiments together.
    """
    if point.problem.system.discrete:
        return point
    stalls = 0

    def too_coarse(current: Iterate) -> list[Mask]:
        held = current.is_held
        return [_too_coarse(estimate_errors(x, smoothing, held), x.mesh, looseness) for x in current.linear]

    def halved_and_solved(current: Iterate, marks: list[Mask]) -> Iterate | None:
        nonlocal stalls
        finer = halved(current, marks)
        if finer is None or sum(mesh.K for mesh in finer.meshes) > most:
            return None
        solved = solve(finer.changed(scale=scale_of(finer.paths, finer.scale)))
        stalls = stalls + 1 if solved.shortfall > 1e-4 or solved.failure else 0
        spoilt = solved.failure and not current.failure
        return None if spoilt or stalls > STALLS else solved

    finest = halve_until_accurate(point, too_coarse, halved_and_solved, ROUNDS)
    if not finest.failure and any(_is_exploding(x, smoothing) for x in finest.linear):
        return finest.changed(failure=finding(Status.NOT_FINITE))
    return finest


def _is_exploding(linear: Linearised, smoothing: bool) -> bool:
    """Whether an undisturbed path is false, because the true one would overflow."""
    if linear.settings.Q.any() or np.isfinite(estimate_errors(linear, smoothing).own).all():
        return False
    return bool(outruns_the_mesh(linear).any())


def thinned(point: Iterate, looseness: float, smoothing: bool = True) -> Iterate:
    """The same paths without the knots that other values once needed; `point` itself if few would go."""
    if point.problem.system.discrete or point.smooth is not None:
        return point
    meshes = list(point.meshes)
    paths = list(point.paths)
    for run, (mesh, linear) in enumerate(zip(point.meshes, point.linear)):
        errors = estimate_errors(linear, smoothing, point.is_held)
        seen = errors.seen * np.sqrt(mesh.K) / _allowed(mesh, looseness)
        is_slight = MERGED * np.maximum(errors.own / min(looseness, LOOSEST_OWN), seen) < 1
        spare = np.zeros(mesh.K + 1, dtype=bool)
        spare[1:-1] = is_slight[:-1] & is_slight[1:]
        spare &= ~np.isin(mesh.knots, mesh.run.timeline.breaks)
        spare[::2] = False  # no two neighbours go together
        if spare.sum() > 10 + mesh.K / 5:
            meshes[run], paths[run] = mesh.thinned(paths[run], ~spare)
    return point if meshes == list(point.meshes) else point.changed(meshes=meshes, paths=paths)


def mesh_findings(point: Iterate, smoothing: bool = True) -> list[Finding]:
    """One for each experiment whose knots could not be made fine enough to be harmless."""
    if point.problem.system.discrete:
        return []
    found = []
    for run, linear in enumerate(point.linear):
        seen = estimate_errors(linear, smoothing, point.is_held).seen
        total = np.linalg.norm(seen)
        if total > MATERIAL:
            worst = linear.mesh.knots[np.argmax(seen)]
            found.append(point.problem.locate(finding(Caution.MESH_TOO_COARSE, time=worst, error=min(total, 10)), run))
    return found
