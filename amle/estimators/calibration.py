"""What a fit's uncertainty becomes once it allows for the variances having been estimated.

`inference.averaging` works it out. It is plain numbers, so a saved fit keeps it.
"""

from dataclasses import dataclass, field

import numpy as np

from amle.arrays import Floats

NORMAL_FREEDOM = 1e12  # with so many degrees of freedom, Student's law is the normal one
SCORES = np.linspace(-5, 5, 101)  # the normal scores at which a variance's quantiles are kept


@dataclass(eq=False)
class Calibration:
    """Each unknown has Student's law with its own `freedom`, about its estimate plus its `offset`.

    The first four arrays follow `Solution.names`. A parameter on a bound has its row in `covariance`, although no
    standard error is shown for it, because the errors of the others are tied to its own.
    """

    covariance: Floats
    offset: Floats  # other variances weigh the data otherwise, and so move the estimate
    freedom: Floats
    stretch: Floats  # of a profile's deviance; see `inference.levels.profile_depth`
    typical_values: Floats  # the fit's values, with the variances at which bands are drawn
    output_freedom: Floats  # (m,) of the bands
    quantiles: dict[str, Floats] = field(default_factory=dict)  # of each variance that was averaged over, at SCORES
    is_averaged: bool = True  # if not, only the parameters were counted against the measurements
    # By name and level: the ends, and the remarks on them, of intervals that had to follow the likelihood.
    profiled: dict[tuple[str, float], tuple[float, float, tuple[str, ...]]] = field(default_factory=dict)

    @classmethod
    def plain(cls, covariance: Floats, values: Floats, outputs: int) -> "Calibration":
        """No allowance: the variances are taken as known."""
        size = len(covariance)
        freedom = np.full(size, NORMAL_FREEDOM)
        return cls(covariance, np.zeros(size), freedom, np.ones(size), values, np.full(outputs, NORMAL_FREEDOM))
