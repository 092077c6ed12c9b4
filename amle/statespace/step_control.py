"""Step-size control by step doubling, for every method that steps through time.

A step is taken whole, and again as two halves. Their disagreement estimates the error of the whole step, and is
judged against the state's own size and against the noise in it. A step that fails is halved or, where the steps are
chosen one at a time, shortened as the order of the scheme suggests.
"""

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from amle import watch
from amle.compiling import also_in_kernels

Steps = TypeVar("Steps")
Marks = TypeVar("Marks")

_SMALLEST = float(np.finfo(float).tiny)


class Tolerance(NamedTuple):
    """The error that is allowed: this share of a typical size, plus this share of a standard deviation."""

    of_scale: float
    of_sd: float


@also_in_kernels
def step_error(disagreement: Any, scale: Any, sd: Any, tolerance: Tolerance) -> Any:
    """The disagreement over what is allowed, so 1 is the limit. No disagreement passes even if none is allowed."""
    allowed = tolerance.of_scale * scale + tolerance.of_sd * sd
    return np.abs(disagreement) / np.maximum(allowed, _SMALLEST)


@also_in_kernels
def next_length(length: float, error: float) -> float:
    """The length that should bring a fifth-order step's `step_error` just under 1. It never changes abruptly."""
    return length * min(5.0, max(0.1, 0.8 * error**-0.2))


def halve_until_accurate(
    steps: Steps,
    too_long: Callable[[Steps], Marks | None],
    halved: Callable[[Steps, Marks], Steps | None],
    rounds: int | None = None,
) -> Steps:
    """Halve the steps that are too long, until none is, or none can be, or the `rounds` run out.

    `too_long` marks the steps, or gives None if all are accurate. `halved` gives None if it can do no more.
    """
    for _ in count() if rounds is None else range(rounds):
        marks = None if watch.time_is_up() else too_long(steps)
        finer = None if marks is None else halved(steps, marks)
        if finer is None:
            break
        steps = finer
    return steps
