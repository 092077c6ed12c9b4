"""The expected information of one planned experiment.

About its predicted course the measurements are jointly normal, with a mean and a covariance that both depend on the
unknowns. The mean's derivatives are exact. The covariance's are differences of the chain's matrices, since those move
with the path as well. Initial states with a flat prior are nuisances, which the chain removes from the mean's part.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.filters.fisher import covariance_information
from amle.planning.course import Course, NoCourse
from amle.planning.criteria import HOPELESS
from amle.planning.noise import stand_in_variances, worths
from amle.problem.placement import in_columns
from amle.splines.mesh import knot_states
from amle.statespace.settings import Settings
from amle.statespace.steps import LinearSteps

# Of each unknown's size. The search differences the result again, so rounding matters more than truncation.
STEP = 1e-5
SETTLED = 2e-5  # the change in the information, scaled to a unit diagonal, when every interval is halved
HALVINGS = 6


class _Spread(NamedTuple):
    """All that the measurements' covariance depends on, in `Chain`'s notation and on each law's own scale."""

    A: Floats
    W: Floats
    P0: Floats
    H: Floats
    R: Floats


def information(course: Course, sizes: Floats) -> Floats:
    """(free, free), for unknowns whose typical `sizes` set the steps of the differences."""
    trial = course.trial
    slopes = in_columns(trial.placement.slopes(trial.settings), trial.placement.acting, trial.free)
    columns = course.linear.columns(slopes, variances=False)
    found = columns.T @ columns
    own = _acting_on_spread(course, slopes)
    if len(own):
        nominal = _spread(course, trial.settings, course.path, course.linear.steps)
        moves = course.path_slopes(slopes)
        changes = [_spread_slopes(course, nominal, trial.free[i], STEP * sizes[i], moves[..., i]) for i in own]
        A, W, P0, H, R = (np.stack(parts) for parts in zip(nominal, *changes))
        found[np.ix_(own, own)] += covariance_information(A, W, P0, H, R, course.mesh.first)
    if not np.isfinite(found).all():
        raise NoCourse
    return found


def settled(course: Course, sizes: Floats) -> Course:
    """The course on so many knots that more would not change the information.

    A fit's own test of the knots is not enough: a path that stays at rest passes it, however its sensitivities move.
    """
    coarse = information(course, sizes)
    for _ in range(HALVINGS):
        finer = course.halved()
        fine = information(finer, sizes)
        if largest_change(coarse, fine, sizes) < SETTLED:
            break
        course = finer
        coarse = fine
    return course


def largest_change(coarse: Floats, fine: Floats, sizes: Floats) -> float:
    """Between two values of the information, scaled to a unit diagonal."""
    unit = np.sqrt(np.maximum(fine.diagonal(), (HOPELESS * sizes) ** -2))
    return float(np.abs((fine - coarse) / unit / unit[:, None]).max())


def _acting_on_spread(course: Course, slopes: Settings) -> Ints:
    """Which of the free unknowns can move the covariance."""
    count = slopes.theta.shape[-1]
    in_noise = [part for name, part in slopes._asdict().items() if name not in ("theta", "mean", "shape")]
    follows_the_path = course.is_random or course.mesh.system.moving_variances.any()
    parts = [*in_noise, slopes.theta, slopes.mean] if follows_the_path else in_noise
    return np.flatnonzero(np.vstack([part.reshape(-1, count) for part in parts]).any(axis=0))


def _spread(course: Course, settings: Settings, path: Floats, steps: LinearSteps) -> _Spread:
    mesh = course.mesh
    observation = mesh.run.observation
    points = mesh.measured_points(knot_states(path))
    predicted, H = observation.linearised(points, settings.theta)
    if observation.is_logarithmic.any():
        H = H / np.where(observation.is_logarithmic, np.where(predicted > 0, predicted, np.inf), 1.0)[:, None]
    P0 = course.start_covariance(settings)
    dense = steps.dense(settings.Q)
    return _Spread(dense.A, dense.W(settings.Q), P0, H, stand_in_variances(observation, points, settings))


def _spread_slopes(course: Course, nominal: _Spread, index: int, step: float, path_slope: Floats) -> _Spread:
    """In value number `index`, which moves the path by `path_slope`."""
    trial = course.trial
    values = trial.values.copy()
    values[index] += step
    settings = trial.placement.settings(values)
    path = course.path + step * path_slope
    steps = course.linear.steps
    if path_slope.any() or not np.array_equal(settings.theta, trial.settings.theta):
        steps = LinearSteps(course.mesh, settings.theta, path)
    slopes = _Spread(*((there - here) / step for there, here in zip(_spread(course, settings, path, steps), nominal)))
    observation = trial.run.observation
    if observation.heavy_tailed.any():
        return slopes._replace(R=slopes.R * np.sqrt(worths(observation, settings)[1]))
    return slopes
