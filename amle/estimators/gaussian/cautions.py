"""Signs, cheap enough to look for in every fit, that its intervals do not mean what they say."""

import numpy as np
from scipy.special import chdtr, chdtrc, stdtr, stdtrit

from amle.arrays import Floats
from amle.estimators.uncertainty import Uncertainty, listing
from amle.splines.iterate import BOUND_SLACK, Iterate

# How improbable a sum of squares must be before the stated variance is doubted.
TOO_LARGE, TOO_SMALL = 1e-3, 1e-6
WILD = 1e-4  # how improbable the largest residual must be, when it also outweighs all the others
NARROW = 1.15  # a factor that is worth a warning, between Student's interval and the normal one
HEAVIEST = 2.0  # with fewer degrees of freedom, Student-t noise has no variance


def cautions(point: Iterate, uncertainty: Uncertainty) -> list[str]:
    found = _bound_warnings(point) + _misfit_warnings(point, uncertainty.root)
    return found + _wild_points(point) + _few_points(point, uncertainty) + _heavy_tails(point)


def _bound_warnings(point: Iterate) -> list[str]:
    names, clearance = np.array(point.problem.system.state_names), point.clearance()
    held = point.touching() & (clearance > -BOUND_SLACK)
    return [
        f"State {name} is held by its bounds for part of the time. Standard errors and the likelihood take "
        "no account of that, so they are approximate."
        for name in names[held]
    ]


def _misfit_warnings(point: Iterate, root: Floats) -> list[str]:
    """Test each stated variance: the residuals' sum of squares is about chi-squared."""
    problem = point.problem
    found: list[str] = []
    tied = problem.estimated_noise(point.settings[0]) | (point.settings[0].dof > 0)
    if point.linear[0].extra or tied.all():
        return found
    squares = np.sum([x.by_output(x.R * x.chain.smoothed.u**2) for x in point.linear], axis=0)
    freedom = np.sum([x.by_output(x.R * x.chain.slack) for x in point.linear], axis=0)
    freedom = freedom * max(0.0, 1 - root[problem.indices("parameter")].any(axis=1).sum() / freedom.sum())
    for j in np.flatnonzero(~tied & (freedom >= 1)):
        name, ratio = problem.system.output_names[j], squares[j] / freedom[j]
        if chdtrc(freedom[j], squares[j]) < TOO_LARGE:
            found.append(
                f"The residuals of {name} are larger than its stated variance allows: their sum of squares is "
                f"{ratio:.3g} times what is expected, so the intervals are too narrow. Let the variance or an "
                "intensity be estimated, or mend the model."
            )
        elif chdtr(freedom[j], squares[j]) < TOO_SMALL:
            found.append(
                f"The stated variance of {name} is too large for its residuals, whose sum of squares is "
                f"{ratio:.3g} times what is expected, so the intervals are too wide. Let it be estimated."
            )
    return found


def _wild_points(point: Iterate) -> list[str]:
    """One mistyped value can carry a whole fit, and hide behind the variance that it inflates."""
    problem, found = point.problem, []
    chains = [linear.chain for linear in point.linear]
    squares = np.concatenate([x.smoothed.u**2 / np.where(x.slack > 0, x.slack, np.inf) for x in chains])
    places = [(run, i) for run in problem.runs for i in range(len(run.observation.y))] if len(squares) < 10_000 else []
    outputs = np.concatenate([run.observation.output for run in problem.runs])
    for j in np.flatnonzero(point.settings[0].dof == 0) if places else ():
        own = np.flatnonzero(outputs == j)
        if len(own) < 6:
            continue
        worst, others = own[squares[own].argmax()], np.sort(squares[own])[:-1]
        ratio = np.sqrt(squares[worst] / others.mean())
        if squares[worst] > max(others.sum(), 4) and 2 * len(own) * stdtr(len(others), -ratio) < WILD:
            run, i = places[worst]
            found.append(
                f"In {run.table.where(run.observation.row[i])}: {problem.system.output_names[j]} = {run.observation.y[i]:g} misses the fit by "
                f"{ratio:.0f} times as much as the other values do. Check it, or use noise=amle.StudentT()."
            )
    return found


def _few_points(point: Iterate, uncertainty: Uncertainty) -> list[str]:
    """A variance estimated from few measurements is both uncertain and too small."""
    problem = point.problem
    count = np.sum([np.bincount(run.observation.output, minlength=problem.system.m) for run in problem.runs], axis=0)
    parameters = uncertainty.root[problem.indices("parameter")].any(axis=1).sum()
    freedom = np.maximum(count * (1 - parameters / count.sum()), 1)
    factors = stdtrit(freedom, 0.975) / 1.96 * np.sqrt(count / freedom)
    items = [problem.quantities[i] for i in problem.indices("R") if problem.names[i] not in uncertainty.notes]
    few = {x.name: factors[x.place[0]] for x in items if x.is_variance and factors[x.place[0]] > NARROW}
    if not (few and parameters):
        return []
    return [
        f"Few measurements lie behind {listing(list(few))}, so the parameters' Wald and profile intervals may be "
        f"too narrow, by a factor of up to {max(few.values()):.2f}. State the variances if you know them."
    ]


def _heavy_tails(point: Iterate) -> list[str]:
    problem, dof = point.problem, point.settings[0].dof
    free = problem.estimated_noise(point.settings[0])
    return [
        f"The noise of {problem.system.output_names[j]} has very heavy tails. With its variance fixed, that makes "
        "the intensities, and so the intervals, too small. Let the variance be estimated."
        for j in np.flatnonzero((dof > 0) & (dof < HEAVIEST) & ~free)
        if len(problem.indices("Q"))
    ]
