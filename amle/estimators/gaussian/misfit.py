"""Signs that a fitted model does not follow its data, as when a climb has ended on the wrong optimum."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from amle.arrays import Floats, Mask
from amle.findings import Caution, Finding, finding
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised

# How improbable a pattern in the prediction errors must be: to search on, and to warn.
SUSPECT = 1e-2
GROSS = 1e-4
SMOOTH = 0.4  # a serial correlation below this is too slight to matter, however certain it is
UNEXPLAINED = 0.2  # the share of an output's variation that a good ODE fit seldom leaves


class _Errors(NamedTuple):
    """One output's prediction errors, each over its standard deviation, in all experiments."""

    size: int
    squares: float
    correlation: float  # of each with the next, from von Neumann's ratio
    chance: float  # of so high a correlation among independent errors


def is_suspect(point: Iterate) -> bool:
    """Whether a better optimum is worth looking for."""
    for errors in _errors_by_output(point).values():
        too_large = errors.squares > 2 * errors.size and chdtrc(errors.size, errors.squares) < SUSPECT
        if too_large or (errors.chance < SUSPECT and errors.correlation > SMOOTH):
            return True
    return bool(np.any(_unexplained(point) > UNEXPLAINED))


def is_patterned(point: Iterate) -> bool:
    """Whether any output's errors follow each other by more than chance would have it, however slightly."""
    return any(errors.chance < SUSPECT for errors in _errors_by_output(point).values())


def lack_of_fit(point: Iterate) -> list[Finding]:
    """A finding for each output whose errors keep their sign for too long."""
    names = point.problem.system.output_names
    return [
        finding(Caution.LACK_OF_FIT, [names[j]], correlation=errors.correlation)
        for j, errors in _errors_by_output(point).items()
        if errors.chance < GROSS and errors.correlation > SMOOTH
    ]


def _errors_by_output(point: Iterate) -> dict[int, _Errors]:
    point = point.with_plain_weights()
    found = {}
    for j in point.problem.measured_outputs():
        series = [x.chain.white[_counts(x, j)] for x in point.linear]
        errors = np.concatenate(series)
        steps = np.concatenate([np.diff(one) for one in series])
        if len(steps) > 2:
            correlation = 1 - np.mean(steps**2) / np.mean(errors**2) / 2
            chance = ndtr(-correlation * np.sqrt(len(steps) + 3))
            found[int(j)] = _Errors(len(errors), float(errors @ errors), float(correlation), float(chance))
    return found


def _counts(linear: Linearised, output: int) -> Mask:
    observation = linear.observation
    return (observation.output == output) & (observation.side == 0) & (linear.chain.white != 0)


def _unexplained(point: Iterate) -> Floats:
    """For each output of an undisturbed model, the residuals' share of its variation."""
    if any(settings.Q.any() for settings in point.settings):
        return np.zeros(0)
    runs = point.problem.runs
    errors = np.concatenate([point.errors(k) for k in range(len(runs))])
    y = np.concatenate([run.observation.y for run in runs])
    outputs = np.concatenate([run.observation.output for run in runs])
    return np.array([np.mean(errors[outputs == j] ** 2) / np.var(y[outputs == j]) for j in np.unique(outputs)])
