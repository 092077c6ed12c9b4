"""Choosing knots: an interval is cut in two where `mesh_errors` finds it too long.

Repeated cutting grades the mesh towards wherever a fast mode is excited or seen.
"""

from collections.abc import Callable

import numpy as np

from amle.arrays import Floats, Mask
from amle.findings import Caution, Finding, Status, finding
from amle.splines.iterate import Iterate, scale_of
from amle.splines.linearised import Linearised
from amle.splines.mesh import Mesh, most_knots
from amle.splines.mesh_errors import Errors, estimate_errors, outruns_the_mesh
from amle.statespace.step_control import halve_until_accurate

SEEN = 2e-4  # for the root sum of squares over a hundred measurements, in standard deviations
LOOSE = 100.0  # times the usual tolerances: enough to move the values on, and to compare one optimum with another
LOOSEST_OWN = 1e3  # however poor a fit is, its paths must stay those of the equations
MERGED = 200.0  # one interval in place of two has up to about this many times their error
MATERIAL = 0.05  # an error, in standard deviations, that is worth a warning
ROUNDS = 40  # enough halvings to span twelve orders of magnitude
STALLS = 4  # rounds in a row whose solve is unfinished, after which the error estimates mean nothing
GROWTH = 60  # the most knots for each row of data, beyond the first few thousand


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
