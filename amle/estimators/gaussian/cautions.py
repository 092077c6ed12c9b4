"""Signs, cheap enough to look for in every fit, that its intervals do not mean what they say."""

import numpy as np
from scipy.special import chdtr, chdtrc, stdtr

from amle.arrays import Mask
from amle.estimators.gaussian.batches import disagreement
from amle.estimators.gaussian.misfit import lack_of_fit
from amle.estimators.uncertainty import Uncertainty
from amle.findings import Caution, Finding, finding
from amle.splines.iterate import BOUND_SLACK, Iterate
from amle.splines.kinks import negative_roots, state_switches

# How improbable a sum of squares must be before the stated variance is doubted. Intervals that are too narrow
# mislead more than ones that are too wide.
TOO_LARGE = 1e-3
TOO_SMALL = 1e-6
WILD = 1e-4  # how improbable the largest residual must be, when it also outweighs all the others
FEWEST_TO_JUDGE = 6  # measurements of an output, for one to stand out from the rest


def cautions(point: Iterate, uncertainty: Uncertainty) -> list[Finding]:
    parameters = int(uncertainty.root[point.problem.indices("parameter")].any(axis=1).sum())
    return [
        *_held_states(point),
        *_misstated_variances(point, parameters),
        *negative_roots(point),
        *state_switches(point),
        *disagreement(point),
        *lack_of_fit(point),
        *_wild_points(point),
        *_heavy_tails(point),
    ]


def _with_sites(point: Iterate) -> Mask:
    """The outputs whose residuals are not plainly Gaussian."""
    return np.any([run.observation.has_sites for run in point.problem.runs], axis=0)


def _held_states(point: Iterate) -> list[Finding]:
    held = point.touching() & (point.clearance() > -BOUND_SLACK)
    return [finding(Caution.STATE_HELD, [name]) for name in np.array(point.problem.system.state_names)[held]]


def _misstated_variances(point: Iterate, parameters: int) -> list[Finding]:
    """Test each stated Gaussian variance: the residuals' sum of squares is about chi-squared."""
    problem = point.problem
    stated = ~problem.estimated_noise(point.settings[0]) & ~_with_sites(point)
    if problem.correlated_errors or not stated.any():
        return []
    squares = np.sum([linear.by_output(linear.squares) for linear in point.linear], axis=0)
    freedom = np.sum([linear.by_output(linear.freedom) for linear in point.linear], axis=0)
    freedom = freedom * max(0.0, 1 - parameters / freedom.sum())  # each output gives up its share to the parameters
    found = []
    for j in np.flatnonzero(stated & (freedom >= 1)):
        names = [problem.system.output_names[j]]
        if chdtrc(freedom[j], squares[j]) < TOO_LARGE:
            found.append(finding(Caution.VARIANCE_TOO_SMALL, names, ratio=squares[j] / freedom[j]))
        elif chdtr(freedom[j], squares[j]) < TOO_SMALL:
            found.append(finding(Caution.VARIANCE_TOO_LARGE, names, ratio=squares[j] / freedom[j]))
    return found


def _wild_points(point: Iterate) -> list[Finding]:
    """One mistyped value can carry a whole fit, and hide behind the variance that it inflates."""
    runs = point.problem.runs
    chains = [linear.chain for linear in point.linear]
    # Each measurement's squared miss, in standard deviations, when it is left out of the path.
    squares = np.concatenate([x.smoothed.u**2 / np.where(x.slack > 0, x.slack, np.inf) for x in chains])
    outputs = np.concatenate([run.observation.output for run in runs])
    firsts = np.cumsum([0, *(len(run.observation) for run in runs)])
    found = []
    for j in np.flatnonzero(~_with_sites(point)):
        own = np.flatnonzero(outputs == j)
        if len(own) < FEWEST_TO_JUDGE:
            continue
        worst = own[squares[own].argmax()]
        others = np.sort(squares[own])[:-1]
        ratio = np.sqrt(squares[worst] / others.mean())
        chance = 2 * len(own) * stdtr(len(others), -ratio)
        if squares[worst] > max(others.sum(), 4) and chance < WILD:
            k = np.searchsorted(firsts, worst, side="right") - 1
            i = worst - firsts[k]
            place = runs[k].table.where(runs[k].observation.row[i])
            name = point.problem.system.output_names[j]
            found.append(finding(Caution.WILD_POINT, [name], place=place, value=runs[k].observation.y[i], ratio=ratio))
    return found


def _heavy_tails(point: Iterate) -> list[Finding]:
    """With a stated scale, tails so heavy that they have no variance also take up what the disturbances should."""
    problem = point.problem
    system = problem.system
    settings = point.settings[0]
    if not len(problem.indices("Q")):
        return []
    stated = np.flatnonzero(~problem.estimated_noise(settings))
    heavy = [system.output_names[j] for j in stated if not system.laws[j].has_variance(settings.shape[j])]
    return [finding(Caution.HEAVY_TAILS, [name]) for name in heavy]
