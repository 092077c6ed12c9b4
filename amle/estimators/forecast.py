"""What a filter says about one experiment, whichever filter it is."""

from typing import NamedTuple

from amle.arrays import Floats


class Prior(NamedTuple):
    """Independent normal laws for the initial states; a variance may be zero."""

    mean: Floats
    variance: Floats


class Forecast(NamedTuple):
    """Moments at each of a run's times, from the measurements up to some number of times earlier."""

    states: Floats  # (times, n)
    state_variances: Floats
    outputs: Floats  # (times, m)
    output_variances: Floats  # without the measurement noise
