"""What a filter starts from and what it says about one experiment, whichever filter it is."""

from collections.abc import Callable
from typing import NamedTuple

from amle.arrays import Floats
from amle.problem.problem import Problem


class Prior(NamedTuple):
    """Independent normal laws for the initial states, whose variances may be zero; and what a steady start adds."""

    mean: Floats
    variance: Floats
    stationary: Floats | float = 0.0


class Forecast(NamedTuple):
    """Moments at each of a run's times, from the measurements up to some number of times earlier."""

    states: Floats  # (times, n)
    state_variances: Floats
    outputs: Floats  # (times, m)
    output_variances: Floats  # without the measurement noise
    algebraic: Floats | None = None  # (times, .), if the model has algebraic variables
    algebraic_variances: Floats | None = None


class NewData(NamedTuple):
    """A fitted model, bound to other data."""

    problem: Problem
    values: Floats  # the fit's, in this problem's order
    priors: Callable[[Floats], list[Prior]]  # of each run, at any values, since an initial state may be tied to them
