"""States that a balance ties to others, as when one noise on a rate moves both A and B.

The noises then move the states only within a subspace, and a step has no density in all of them. Outside that
subspace lie the *totals*  c = x[dependent] - M x[independent],  such as A + B, which no noise reaches. A density over
the independent states alone is the right one if every particle has the same totals, and EM knows how they move with
the unknowns. That is so in two cases:

- No unknown moves the totals. The particles then simply carry them.
- The totals keep their first values, as in a batch. The densities then rebuild each dependent state from the others,
  so an unknown yield or charge has its due effect.

Anything else is refused. Smoothing in the noises instead would always have a density, but no backward step: its paths
share their ancestors, which leaves too few of them to measure the information.

The subspace is spanned by the columns of g, and by df/dx times any vector in it. It is found at many trial points.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.estimators.particles.steps import Motion, motion_of
from amle.problem.problem import Problem
from amle.statespace.settings import Settings

ROUNDING = 1e-9  # of the terms that a sum is made of
SHAKEN_BY = 0.3  # of each unknown, since a guess of zero may hide a term
SPREAD = 1.0  # of the logarithms of the trial states: enough to reach the other branches of a rate law


class Direction(NamedTuple):
    """A vector of the subspace: at `point`, a column of g, or else df/dx times an earlier direction."""

    point: tuple[float, ...]
    column: int | None
    earlier: int | None


class Balances(NamedTuple):
    dependent: tuple[int, ...] = ()
    directions: tuple[Direction, ...] = ()  # they give M
    are_rebuilt: bool = False  # if not, the particles carry the totals

    def rebuilt(self, motion: Motion, x: ca.SX, start: ca.SX) -> ca.SX:
        """The states `x` as the densities take them. Rebuilt ones have the totals that they had at the `start`."""
        if not self.are_rebuilt:
            return x
        dependent = list(self.dependent)
        found = ca.SX(x)
        found[dependent] = (start + self.spread(motion) @ (x - start))[dependent]
        return found

    def spread(self, motion: Motion) -> ca.SX:
        """(n, n): the change in every state, for a unit change in each independent one."""
        vectors: list[ca.SX] = []
        for point, column, earlier in self.directions:
            if earlier is None:
                vector = motion.g.expressions[column :: motion.g.size // motion.n]
            else:
                vector = ca.jtimes(motion.f.expressions, motion.f.states, vectors[earlier])
            vectors.append(ca.substitute(vector, motion.f.point, ca.SX(ca.DM(point))))
        basis = ca.horzcat(*vectors)
        dependent = list(self.dependent)
        independent = [i for i in range(motion.n) if i not in dependent]
        found = ca.densify(ca.SX.eye(motion.n))
        found[dependent, dependent] = 0
        found[dependent, independent] = ca.solve(basis[independent, :].T, basis[dependent, :].T).T
        return found


class _Totals(NamedTuple):
    """One run's, at some values of the unknowns."""

    balances: Balances
    weights: Floats  # (dependent, n): the totals are weights @ x
    start: Floats  # (n,) the mean of the first state
    changes: Floats  # (points, n) the states' rates, or their changes over a step


def balances_of(problem: Problem, values: Floats, points: list[Floats], scale: Floats) -> Balances:
    """From `points` along each run's rough path, whose states have this `scale`."""
    system = problem.system
    if not system.noises:
        return Balances()
    rng = np.random.default_rng(0)  # not the fit's own, since the verdict should not depend on its seed
    n = system.n - system.noises
    trials = [np.vstack([own, _scattered(own, scale[:n], rng)]) for own in points]
    shaken = [_shaken(problem, values, rng) for _ in range(2)]
    order = _by_preference(problem, values, points)
    runs = [[_totals(problem, own, k, trial, scale[:n], order) for own in shaken] for k, trial in enumerate(trials)]
    every = [totals for pair in runs for totals in pair]
    widest = max(every, key=lambda totals: len(totals.weights))
    balances = widest.balances
    if not balances.dependent:
        return Balances()

    involved = np.flatnonzero(widest.weights.any(axis=0))
    if any(totals.balances.dependent != balances.dependent for totals in every):
        raise _refusal(problem, involved, "that is so in only some of the experiments")
    for k, run in enumerate(problem.runs):
        if (run.initial.flat | (problem.settings(shaken[0], k).variance > 0))[involved].any():
            remedy = "State their initial values, as numbers or as parameters; give"
            raise _refusal(problem, involved, "its first value is uncertain", remedy)
    if all(_are_alike(*pair) for pair in runs):
        return balances
    if all(_cancel(totals.changes, totals.weights) for totals in every):
        return balances._replace(are_rebuilt=True)
    raise _refusal(problem, involved, "it changes with time in a way that depends on the unknowns")


def _refusal(problem: Problem, involved: Ints, fault: str, remedy: str = "Give") -> ModelError:
    names = ", ".join(repr(problem.system.state_names[i]) for i in involved)
    return ModelError(
        f"The noises leave a balance of {names} exact, and a particle smoother cannot follow it, since {fault}. "
        f"{remedy} those states disturbances of their own; or use method='laplace'."
    )


def _scattered(points: Floats, scale: Floats, rng: np.random.Generator) -> Floats:
    n = len(scale)
    found = points.repeat(4, axis=0)
    found[:, :n] = (found[:, :n] + scale * rng.random((len(found), n))) * rng.lognormal(0, SPREAD, (len(found), n))
    return found


def _shaken(problem: Problem, values: Floats, rng: np.random.Generator) -> Floats:
    found = values.copy()
    for i in problem.indices("parameter"):
        room_above = problem.upper[i] - values[i]
        room = room_above if room_above > 0 else problem.lower[i] - values[i]
        found[i] += np.sign(room) * min(SHAKEN_BY * (abs(values[i]) or 1.0), abs(room) / 2) * rng.uniform(0.1, 1)
    return found


def _by_preference(problem: Problem, values: Floats, points: list[Floats]) -> Ints:
    """The states, from the smallest beside its own noise. Those are best taken as independent.

    EM holds the independent states still while it moves the unknowns. If it held the biomass and rebuilt a substrate
    that has run out, and its noise with it, then no other yield would be possible.
    """
    motion = motion_of(problem.system)
    variances = []
    for k, own in enumerate(points):
        settings = problem.settings(values, k)
        variances.append(motion.g(own, settings.theta).reshape(len(own), motion.n, -1) ** 2 @ settings.Q.diagonal())
    variance = np.nan_to_num(np.vstack(variances))
    variance += ROUNDING * variance.max(axis=0)
    return np.argsort(np.sum(np.vstack(points)[:, : motion.n] ** 2 / variance, axis=0), kind="stable")


def _totals(problem: Problem, values: Floats, run: int, points: Floats, scale: Floats, order: Ints) -> _Totals:
    motion = motion_of(problem.system)
    settings = problem.settings(values, run)
    n = motion.n
    directions, basis = _subspace(motion, settings, points, scale)
    independent: list[int] = []
    for i in order.tolist():
        if len(basis) and np.linalg.matrix_rank(basis[:, [*independent, i]], ROUNDING) > len(independent):
            independent.append(i)
    dependent = [i for i in range(n) if i not in independent]
    weights = np.eye(n)[dependent]
    weights[:, independent] = -np.linalg.solve(basis[:, independent], basis[:, dependent]).T
    weights[np.abs(weights) < ROUNDING] = 0.0
    weights *= scale[dependent, None] / scale
    changes = motion.f(points, settings.theta) - points[:, :n] * problem.system.discrete
    return _Totals(Balances(tuple(dependent), directions), weights, settings.mean[:n], changes)


def _subspace(
    motion: Motion, settings: Settings, points: Floats, scale: Floats
) -> tuple[tuple[Direction, ...], Floats]:
    """Directions that span it, and an orthonormal basis (directions, n) of it in the states over their `scale`."""
    n = motion.n
    J = motion.f.slopes(points, settings.theta)[1] * scale / scale[:, None]
    g = motion.g(points, settings.theta).reshape(len(points), n, -1) / scale[:, None]
    # Candidates come in lots (points, n), each over the size of its terms, so that mere rounding stays small.
    columns = np.flatnonzero(settings.Q.diagonal() > 0).tolist()
    sources: list[tuple[int | None, int | None]] = [(column, None) for column in columns]
    lots = [_over_size(g[..., column], g[..., column]) for column in columns]
    directions: list[Direction] = []
    basis = np.zeros((0, n))
    while lots and len(basis) < n:
        candidates = np.array(lots)
        for _ in range(2):  # the second pass takes out the first one's rounding
            candidates = candidates - candidates @ basis.T @ basis
        lengths = np.linalg.norm(candidates, axis=2)
        lot, place = np.unravel_index(lengths.argmax(), lengths.shape)
        if lengths[lot, place] < ROUNDING:
            break
        vector = lots[lot][place]
        basis = np.vstack([basis, candidates[lot, place] / lengths[lot, place]])
        sources.append((None, len(directions)))
        lots.append(_over_size(J @ vector, np.abs(J) @ np.abs(vector)))
        directions.append(Direction(tuple(points[place].tolist()), *sources[lot]))
    return tuple(directions), basis


def _over_size(vectors: Floats, sizes: Floats) -> Floats:
    """Zero where that is not finite."""
    found = vectors / np.linalg.norm(sizes, axis=1, keepdims=True)
    return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, 0.0)


def _cancel(terms: Floats, weights: Floats) -> bool:
    """Whether each sum of `terms` (., n) by `weights` (., n) is zero. Where the model is NaN, no particle goes."""
    return not np.any(np.abs(terms @ weights.T) > ROUNDING * (np.abs(terms) @ np.abs(weights.T)))


def _are_alike(one: _Totals, other: _Totals) -> bool:
    """Whether the totals are made up, start and change in the same way."""
    terms = np.hstack([np.vstack([np.eye(len(own.start)), own.start, own.changes]) for own in (one, other)])
    return _cancel(terms, np.hstack([one.weights, -other.weights]))
