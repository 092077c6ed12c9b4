"""From curvature to a covariance, with a reason wherever a standard error does not exist."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from amle.arrays import Floats, Ints, Mask
from amle.findings import Caution, Finding, Note, finding
from amle.problem.problem import Problem

# Of the information scaled to a unit diagonal. Exact singularity leaves about 1e-15.
SINGULAR = 1e-11
INVOLVED = 1e-4  # the least share of a singular direction that implicates a parameter
ASIDE = 0.2  # how far, relatively, the values are moved for a second look at a singularity
# Of the observed curvature over the information's. Differences resolve about a tenth of this.
FLAT = 5e-3
# In standard errors: the usual step of a difference, and one that averages over a rough likelihood.
FINE_STEP = 1e-3
COARSE_STEP = 0.3
LOPSIDED = 0.03  # asymmetry of the differenced Hessian beyond which the likelihood counts as rough
TOUCHING = 1e-3  # conditional standard errors from a bound

AtValues = Callable[[Floats], Floats]


@dataclass
class Uncertainty:
    """`root` (values, r) is a factor of the covariance; `blind` (values, .) spans what cannot be seen.

    For an estimate on a bound, `edges` has the slope and the curvature with which the log-likelihood falls from it.
    """

    root: Floats
    blind: Floats
    notes: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    edges: dict[str, tuple[float, float]] = field(default_factory=dict)
    distance: float = 0.0  # to the maximum in standard errors, by the observed curvature; infinite at a saddle

    def withhold(self, note: Note, reason: Finding) -> None:
        """Give no standard error to the unknowns that `reason` names."""
        self.notes.update(dict.fromkeys(reason.names, note))
        self.findings.append(reason)

    def include(self, other: "Uncertainty") -> None:
        """Take in the uncertainty of other values, which are taken to be independent of these."""
        self.root = np.hstack([self.root, other.root])
        self.notes |= other.notes
        self.edges |= other.edges
        self.findings += other.findings


class _Spectrum(NamedTuple):
    """Of part of the information, scaled to a unit diagonal by `size`."""

    size: Floats
    curvatures: Floats
    axes: Floats

    @property
    def seen(self) -> Mask:
        return self.curvatures > SINGULAR

    @property
    def involved(self) -> Mask:
        """Which values take part in a direction that is not seen."""
        return np.linalg.norm(self.axes[:, ~self.seen], axis=1) > INVOLVED


def on_bounds(problem: Problem, values: Floats, free: Ints) -> Mask:
    return (values[free] <= problem.lower[free]) | (values[free] >= problem.upper[free])


def assess(
    problem: Problem,
    values: Floats,
    free: Ints,
    information: Floats,
    gradient: Floats,
    gradient_at: AtValues | None = None,
    information_at: AtValues | None = None,
) -> Uncertainty:
    """The uncertainty of the values at `free`, given the information and the gradient in those.

    With `gradient_at`, which gives the gradient in all the values, the Hessian is differenced from it in
    coordinates that whiten the information. Without, the information stands for the Hessian. `information_at`
    gives the information at other values, which shows all the values that a singularity involves.
    """
    bounded = on_bounds(problem, values, free)
    if information_at is not None:
        bounded |= _touching(problem, values, free, information, information_at)
    idle = ~(information.diagonal() > 0)
    interior = np.flatnonzero(~bounded & ~idle)
    spectrum = _spectrum(information, interior)
    seen = spectrum.seen
    directions = np.zeros((len(values), len(interior)))
    lengths = np.sqrt(np.where(seen, spectrum.curvatures, 1.0))
    directions[free[interior]] = spectrum.axes / spectrum.size[:, None] / lengths
    owners = np.full(np.sum(seen), -1)
    if seen.all() and len(set(problem.owners[free[interior]])) > 3:
        directions[free[interior]], owners = _by_experiment(problem.owners[free[interior]], information, interior)
    result = Uncertainty(directions[:, seen], directions[:, ~seen])

    for i in free[idle]:
        _report_idle(problem, i, result)
    for k in np.flatnonzero(bounded & ~idle):
        # What is left of its curvature once the interior values have adjusted.
        remainder = information[k, k] - np.sum((information[k] @ result.root[free]) ** 2)
        _report_bound(problem, values, free[k], gradient[k], max(remainder, 0.0), result)

    involved = np.zeros(len(values), dtype=bool)
    involved[free[interior]] = spectrum.involved
    if information_at is not None and not seen.all():
        involved[free[interior]] |= _involved_elsewhere(problem, values, free, interior, information_at, np.sum(~seen))
    if gradient_at is not None and seen.any():
        involved |= _observe(problem, values, free, gradient, gradient_at, owners, result)
    if involved.any():
        _report_singular(problem, free[interior], np.flatnonzero(involved), result)
    return result


def _by_experiment(owners: Ints, information: Floats, part: Ints) -> tuple[Floats, Ints]:
    """Directions that whiten `part` of the information, and the experiment that each is confined to, or -1.

    Two experiments' own values meet only through the shared ones. So with those last, Cholesky's factor keeps
    them apart.
    """
    order = np.argsort(owners < 0, kind="stable")
    size = np.sqrt(information.diagonal()[part[order]])
    factor = cholesky(information[np.ix_(part[order], part[order])] / size / size[:, None])
    directions = np.empty(factor.shape)
    directions[order] = solve_triangular(factor, np.eye(len(order))) / size[:, None]
    return directions, owners[order]


def nearest_bounds(problem: Problem, values: Floats) -> Floats:
    return np.where(values - problem.lower <= problem.upper - values, problem.lower, problem.upper)


def _touching(problem: Problem, values: Floats, free: Ints, information: Floats, information_at: AtValues) -> Mask:
    """Which values are negligibly short of a bound, where an interior-point solver leaves them.

    A value that the data hardly see is within a standard error of everything. So the information must also be the
    same on the bound as it is here.
    """
    bounds = nearest_bounds(problem, values)
    gap = np.abs(values - bounds)[free] * np.sqrt(information.diagonal())
    touching = (gap > 0) & (gap < TOUCHING)
    for k in np.flatnonzero(touching):
        moved = values.copy()
        moved[free[k]] = bounds[free[k]]
        touching[k] = abs(information_at(moved)[k, k] / information[k, k] - 1) < 0.1
    return touching


def _spectrum(information: Floats, part: Ints) -> _Spectrum:
    size = np.sqrt(information.diagonal()[part])
    return _Spectrum(size, *np.linalg.eigh(information[part[:, None], part] / size / size[:, None]))


def _involved_elsewhere(
    problem: Problem, values: Floats, free: Ints, interior: Ints, information_at: AtValues, lost: int
) -> Mask:
    """A curve of equally good values can turn or level off where the fit ends, so that one of them looks determined.

    So look again nearby, and about the guesses, and believe those places that have as many `lost` directions.
    """
    has_guess = [item.kind == "parameter" and item.guess != 0 for item in problem.quantities]
    involved = np.zeros(len(interior), dtype=bool)
    for centre in (values, np.where(has_guess, problem.guess, values)):
        moved = values.copy()
        # The cosine moves each value by another share, so that no ratio between them is kept.
        moved[free[interior]] = centre[free[interior]] * (1 + ASIDE * np.cos(1 + 2 * np.arange(len(interior))))
        information = information_at(moved.clip(problem.lower, problem.upper))
        if np.isfinite(information).all() and information.diagonal()[interior].all():
            spectrum = _spectrum(information, interior)
            if np.sum(~spectrum.seen) == lost:
                involved |= spectrum.involved
    return involved


def _observe(
    problem: Problem,
    values: Floats,
    free: Ints,
    gradient: Floats,
    gradient_at: AtValues,
    owners: Ints,
    result: Uncertainty,
) -> Mask:
    """Correct `result` by the observed curvature. Returns which values lie along its flat directions.

    `owners` has the experiment that each column of its root is confined to, or -1.
    """
    root = result.root
    hessian, is_smooth = _differenced_hessian(problem, values, root, gradient @ root[free], gradient_at, owners)
    if not is_smooth:
        result.findings.append(finding(Caution.NOT_SMOOTH))
    if hessian is None:
        return np.zeros(len(values), dtype=bool)
    curvatures, axes = np.linalg.eigh(hessian)
    flat = curvatures < FLAT
    turned = root @ axes
    result.root = turned[:, ~flat] / np.sqrt(curvatures[~flat])
    result.blind = np.hstack([result.blind, turned[:, flat]])
    result.distance = np.inf if curvatures[0] < -0.1 else float(np.linalg.norm(gradient @ result.root[free]))
    return (turned[:, flat] ** 2).sum(axis=1) > FLAT * (result.root**2).sum(axis=1)


def _differenced_hessian(
    problem: Problem, values: Floats, root: Floats, slope_here: Floats, gradient_at: AtValues, owners: Ints
) -> tuple[Floats | None, bool]:
    """Minus the Hessian along the columns of `root`, or None if it is not finite; and whether it can be trusted."""
    # A step stays within the bounds, and within each value's own size: further along a direction that is hardly
    # seen, the likelihood is no longer quadratic.
    size = np.where(values != 0, np.maximum(np.abs(values), 1e-2 * np.linalg.norm(root, axis=1)), np.inf)
    room = np.minimum.reduce([values - problem.lower, problem.upper - values, size])
    longest = np.min(np.where(root != 0, room[:, None] / np.abs(root), np.inf), axis=0)

    is_own = owners >= 0
    # Experiments do not feel each other's own values, so one evaluation serves a direction in each of them.
    turn = np.tril(owners == owners[:, None], -1).sum(axis=1)
    turn[~is_own] += turn[is_own].max(initial=-1) + 1

    def slopes(steps: Floats) -> Floats:
        """Row k has the slopes after a step along column k."""
        moves = (root @ np.where(turn == each, steps, 0.0) for each in range(turn.max() + 1))
        return np.array([gradient_at(values + move) @ root for move in moves])[turn]

    def without_crosstalk(hessian: Floats) -> Floats:
        hessian[is_own[:, None] & (owners != owners[:, None])] = 0.0
        hessian[np.ix_(is_own, ~is_own)] = hessian[np.ix_(~is_own, is_own)].T
        return hessian

    # With sites, or along a state's bound, the gradient is only nearly that of the likelihood.
    is_exact = problem.has_gaussian_noise and not problem.has_state_bounds
    lopsided = LOPSIDED if is_exact else 10 * LOPSIDED
    steps = np.minimum(FINE_STEP, 0.01 * longest)
    hessian = without_crosstalk((slope_here - slopes(steps)) / steps[:, None])
    # A narrow valley that bends needs central differences. A rough likelihood needs long steps as well.
    for central_steps in (steps, np.minimum(COARSE_STEP, 0.5 * longest)):
        if _is_plausible(hessian, lopsided):
            break
        hessian = without_crosstalk((slopes(-central_steps) - slopes(central_steps)) / (2 * central_steps[:, None]))
    symmetric = (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else None
    return symmetric, _is_plausible(hessian, lopsided)


def _is_plausible(hessian: Floats, lopsided: float) -> bool:
    """Whether differences gave what a smooth maximum would: a symmetric matrix without a negative curvature."""
    if not np.isfinite(hessian).all():
        return False
    curvatures = np.linalg.eigvalsh(hessian + hessian.T) / 2
    return np.abs(hessian - hessian.T).max() < lopsided * max(1.0, curvatures[-1]) and curvatures[0] > -FLAT


def _report_singular(problem: Problem, estimated: Ints, involved: Ints, result: Uncertainty) -> None:
    parameters = np.intersect1d(estimated, problem.indices("parameter"))
    only_parameters = set(involved) <= set(parameters)
    reason = finding(
        Caution.NOT_IDENTIFIABLE,
        [problem.names[i] for i in involved],
        among=len(parameters if only_parameters else estimated),
        lost=result.blind.shape[1],
        only_parameters=only_parameters,
    )
    result.withhold(Note.NOT_IDENTIFIABLE, reason)


def _report_idle(problem: Problem, i: int, result: Uncertainty) -> None:
    item = problem.quantities[i]
    fields = [problem.system.dynamics, problem.system.output, problem.system.setup, problem.system.variance_factors]
    if item.kind == "parameter" and not any(field.theta_pattern[:, item.place[0]].any() for field in fields):
        result.withhold(Note.IN_NO_EQUATION, finding(Caution.IN_NO_EQUATION, [item.name]))
    else:
        result.withhold(Note.NO_EFFECT, finding(Caution.NO_EFFECT, [item.name]))


def _report_bound(
    problem: Problem, values: Floats, i: int, slope: float, curvature: float, result: Uncertainty
) -> None:
    item = problem.quantities[i]
    bound = nearest_bounds(problem, values)[i]
    is_low = bound == item.lower
    result.edges[item.name] = (float(-slope if is_low else slope), float(curvature))
    if item.is_variance and bound == 0:
        result.withhold(Note.AT_ZERO, finding(Caution.AT_ZERO, [item.name], kind=item.kind))
        return
    side = "lower" if is_low else "upper"
    reason = finding(Caution.ON_BOUND, [item.name], side=side, bound=bound, is_shape=item.kind == "shape")
    result.withhold(Note.AT_LOWER_BOUND if is_low else Note.AT_UPPER_BOUND, reason)
