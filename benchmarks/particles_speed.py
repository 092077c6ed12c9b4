"""The CPU time of 100 EM iterations of the cosine study, and the memory of 1,000 particles on 1,000 rows.

OPENBLAS_NUM_THREADS=1 python benchmarks/particles_speed.py
"""

import resource
import sys
import time
import warnings
from itertools import islice

import numpy as np
from amle.models import coolant_cstr, cosine

import amle
from amle.estimators.particle_em import starting_point
from amle.estimators.particles.relaxation import iterates
from amle.estimators.solution import Controls, History
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.splines.start import begin
from amle.symbolic.model import system_of


@np.errstate(all="ignore")
def seconds_for(iterations: int, smoother: str) -> float:
    """A fit stops sooner than this, so the iteration is driven directly."""
    began = time.process_time()
    system = system_of(cosine.model())
    problem = Problem(system, read_tables(system, amle.simulate(cosine.study(), seed=0)))
    sampler, values = starting_point(begin(problem), 150, 0, History(problem, Controls()))
    assert sum(1 for _ in islice(iterates(sampler, values, smoother, True), iterations + 1)) > iterations
    return time.process_time() - began


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    for smoother in ("pairwise", "backward"):
        seconds_for(1, smoother)  # loads the kernels
        print(f"100 iterations, {smoother}: {min(seconds_for(100, smoother) for _ in range(3)):.2f} s", flush=True)
    for study, options in (
        (cosine.study(1000), {}),
        (coolant_cstr.study(1000), {}),
        (cosine.study(1000), {"smoother": "pairwise", "max_iterations": 2}),
    ):
        amle.fit(study.model, amle.simulate(study, seed=0), "particle-em", particles=1000, **options)
        print(f"Peak of this process after {study.model.name} {options or ''}: {peak_megabytes():.0f} MB", flush=True)
