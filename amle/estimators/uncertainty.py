"""From curvature to a covariance, with a reason wherever a standard error does not exist."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.problem.problem import Problem

# Of the information scaled to a unit diagonal. Exact singularity leaves about 1e-15.
SINGULAR = 1e-11
INVOLVED = 1e-4  # the least share of a singular direction that implicates a parameter
ASIDE = 0.2  # how far, relatively, the values are moved for a second look at a singularity
# Of the observed curvature over the information's. Differences resolve about a tenth of this.
FLAT = 5e-3
STEPS = (1e-3, 0.3)  # in standard errors: the usual step, and one that averages over a rough likelihood
LOPSIDED = 0.03  # asymmetry of the differenced Hessian beyond which the likelihood counts as rough


@dataclass
class Uncertainty:
    """`root` (values, r) is a factor of the covariance; `blind` (values, .) spans what cannot be seen."""

    root: Floats
    blind: Floats
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    edges: dict[str, tuple[float, float]] = field(default_factory=dict)
    distance: float = 0.0  # to the maximum in standard errors, by the observed curvature; infinite at a saddle

    def withhold(self, names: list[str], note: str, warning: str) -> None:
        self.notes.update(dict.fromkeys(names, note))
        self.warnings.append(warning)


def listing(names: list[str]) -> str:
    return ", ".join(names[:-1]) + " and " * (len(names) > 1) + names[-1]


def on_bounds(problem: Problem, values: Floats, free: Ints) -> Mask:
    return (values[free] <= problem.lower[free]) | (values[free] >= problem.upper[free])


def assess(
    problem: Problem,
    values: Floats,
    free: Ints,
    information: Floats,
    gradient: Floats,
    gradient_at: Callable[[Floats], Floats] | None = None,
    information_at: Callable[[Floats], Floats] | None = None,
) -> Uncertainty:
    """The uncertainty of the values at `free`, given the information and the gradient in those.

    With `gradient_at`, which gives the gradient in all the values, the Hessian is differenced from it in
    coordinates that whiten the information. Without, the information stands for the Hessian. `information_at`
    gives the information at other values, which shows all the values that a singularity involves.
    """
    result = Uncertainty(np.zeros((len(values), 0)), np.zeros((len(values), 0)))
    bounded, idle = on_bounds(problem, values, free), ~(information.diagonal() > 0)
    for i in free[idle]:
        _report_idle(problem, i, result)
    inner = np.flatnonzero(~bounded & ~idle)
    size, curvatures, axes = _spectrum(information, inner)
    seen = curvatures > SINGULAR
    directions = np.zeros((len(values), len(inner)))
    directions[free[inner]] = axes / size[:, None] / np.sqrt(np.where(seen, curvatures, 1.0))
    result.root, result.blind = directions[:, seen], directions[:, ~seen]
    involved = np.zeros(len(values), dtype=bool)
    involved[free[inner]] = np.linalg.norm(axes[:, ~seen], axis=1) > INVOLVED
    # A curve of equally good values can turn or level off where the fit ends, and there one of them looks
    # determined. So look again nearby, and about the guesses.
    guesses = np.where([x.kind == "parameter" and x.guess != 0 for x in problem.quantities], problem.guess, values)
    for centre in () if seen.all() else (values, guesses):
        moved = values.copy()
        moved[free[inner]] = centre[free[inner]] * (1 + ASIDE * np.cos(1 + 2 * np.arange(len(inner))))
        elsewhere = information if information_at is None else information_at(moved.clip(problem.lower, problem.upper))
        if np.isfinite(elsewhere).all() and elsewhere.diagonal()[inner].all():
            _, curvatures, axes = _spectrum(elsewhere, inner)
            if np.sum(curvatures <= SINGULAR) == np.sum(~seen):
                involved[free[inner]] |= np.linalg.norm(axes[:, curvatures <= SINGULAR], axis=1) > INVOLVED
    for k in np.flatnonzero(bounded & ~idle):
        left = information[k, k] - np.sum((information[k] @ result.root[free]) ** 2)
        _report_bound(problem, values, free[k], gradient[k], max(left, 0.0), result)
    if gradient_at is not None and seen.any():
        involved |= _observe(problem, values, free, gradient, gradient_at, result)
    if involved.any():
        _report_singular(problem, free[inner], np.flatnonzero(involved), result)
    return result


def _spectrum(information: Floats, inner: Ints) -> tuple[Floats, Floats, Floats]:
    size = np.sqrt(information.diagonal()[inner])
    return size, *np.linalg.eigh(information[inner[:, None], inner] / size / size[:, None])


def _observe(
    problem: Problem,
    values: Floats,
    free: Ints,
    gradient: Floats,
    gradient_at: Callable[[Floats], Floats],
    result: Uncertainty,
) -> Mask:
    """Correct `result` by the observed curvature. Returns which values lie along its flat directions."""
    root = result.root
    room = np.minimum(values - problem.lower, problem.upper - values)
    # Far along a direction that is hardly seen, the likelihood is no longer quadratic.
    room = np.minimum(
        room, np.where(values != 0, np.maximum(np.abs(values), 1e-2 * np.linalg.norm(root, axis=1)), np.inf)
    )
    longest = np.min(np.where(root != 0, room[:, None] / np.abs(root), np.inf), axis=0)
    here = gradient @ root[free]

    def slope(k: int, step: float) -> Floats:
        return gradient_at(values + step * root[:, k]) @ root

    for size in STEPS:
        steps = np.minimum(size, longest * min(0.5, 10 * size))
        if size == STEPS[0]:
            hessian = np.array([(here - slope(k, step)) / step for k, step in enumerate(steps)])
        else:
            hessian = np.array([(slope(k, -step) - slope(k, step)) / (2 * step) for k, step in enumerate(steps)])
        if not np.isfinite(hessian).all():
            continue
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        curvatures /= 2
        allowed = LOPSIDED * (
            10 if problem.system.is_robust or problem.has_state_bounds else 1
        )  # its gradient is only nearly one
        if np.abs(hessian - hessian.T).max() < allowed * max(1.0, curvatures[-1]) and curvatures[0] > -FLAT:
            break
    else:
        result.warnings.append(
            "The likelihood is not smooth near the estimate, so the standard errors are rough. Check them "
            "with intervals(kind='profile'), and smooth any sharp switch or root in the equations."
        )
        if not np.isfinite(hessian).all():
            return np.zeros(len(values), dtype=bool)
    flat, turned = curvatures < FLAT, root @ axes
    result.root, result.blind = (
        turned[:, ~flat] / np.sqrt(curvatures[~flat]),
        np.hstack([result.blind, turned[:, flat]]),
    )
    result.distance = np.inf if curvatures[0] < -0.1 else float(np.linalg.norm(gradient @ result.root[free]))
    return (turned[:, flat] ** 2).sum(axis=1) > FLAT * (result.root**2).sum(axis=1)


def _report_singular(problem: Problem, estimated: Ints, involved: Ints, result: Uncertainty) -> None:
    parameters, lost = np.intersect1d(estimated, problem.indices("parameter")), result.blind.shape[1]
    among, noun = (parameters, "parameters") if set(involved) <= set(parameters) else (estimated, "unknowns")
    names, left = [problem.names[i] for i in involved], len(among) - lost
    result.withhold(
        names,
        "not identifiable",
        f"The information matrix is singular: of these {len(among)} {noun}, only "
        f"{_in_words(left)} combination{' is' if left == 1 else 's are'} identifiable. The data cannot "
        f"separate {listing(names)}, so they have no standard errors and their values are arbitrary. "
        f"Fix {_in_words(lost)} of them with fix=, or measure more.",
    )


def _in_words(number: int) -> str:
    words = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    return words[number] if 0 <= number < len(words) else str(number)


def _report_idle(problem: Problem, i: int, result: Uncertainty) -> None:
    item, system = problem.quantities[i], problem.system
    fields = system.dynamics, system.output, system.setup
    if item.kind == "parameter" and not any(field.theta_pattern[:, item.place[0]].any() for field in fields):
        note, cause = "in no equation", "enters no equation"
    else:
        note, cause = "no effect", "has no effect on the measurements, here and with these inputs"
    sentence = f"{item.name} {cause}, so it cannot be estimated and has no standard error. Fix it or remove it."
    result.withhold([item.name], note, sentence)


def _report_bound(
    problem: Problem, values: Floats, i: int, slope: float, curvature: float, result: Uncertainty
) -> None:
    item, low = problem.quantities[i], values[i] <= problem.lower[i]
    result.edges[item.name] = (float(-slope if low else slope), float(curvature))
    ending = "It has no standard error, and its interval is one-sided."
    if item.is_variance and values[i] == 0:
        need = "disturbance on this state" if item.kind == "Q" else "measurement noise on this output"
        result.withhold([item.name], "at zero", f"{item.name} is at zero: the data need no {need}. {ending}")
    else:
        side = "lower" if low else "upper"
        meaning = "this noise looks Gaussian" if item.kind == "shape" and not low else "widen it if it is not physical"
        sentence = f"{item.name} is on its {side} bound, {values[i]:g}; {meaning}. {ending}"
        result.withhold([item.name], f"at {side} bound", sentence)
