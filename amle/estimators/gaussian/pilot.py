"""Among very many experiments, a sample shows where the optimum lies, at a fraction of the cost."""

import numpy as np

from amle.problem.problem import Problem

SAMPLED = 24  # experiments
FEWEST_MEASUREMENTS = 400  # among those; on fewer, the likelihood may have modes that the whole data do not
WORTHWHILE = 4  # times the sample


def pilot_of(problem: Problem) -> Problem | None:
    """The problem for a sample of the experiments; None if they are too few, or have parameters of their own."""
    count = len(problem.runs)
    if count < WORTHWHILE * SAMPLED or np.any(problem.owners >= 0):
        return None
    size = max(SAMPLED, int(np.ceil(FEWEST_MEASUREMENTS * count / problem.n_observations)))
    if count < WORTHWHILE * size:
        return None
    # Evenly spaced ones might all have the same setting of a factorial design.
    pilot = problem.of_runs(np.sort(np.random.default_rng(0).choice(count, size, replace=False)))
    return pilot if len(pilot.measured_outputs()) == len(problem.measured_outputs()) else None
