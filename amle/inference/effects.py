"""What a fit says of each experiment's random effects, and of where the variation comes from."""

import numpy as np
import pandas as pd

from amle.errors import AmleError
from amle.estimators.solution import Solution
from amle.inference.tables import paired_columns

SOURCES = ("between experiments", "disturbances", "measurement noise")


def effects(solution: Solution) -> pd.DataFrame:
    """Columns `eta` and `eta_sd` for each effect."""
    system = solution.problem.system
    if not len(system.effects):
        raise AmleError("This model has no random effect. Declare one with random_effect().")
    mean = np.array([path.mean[0, system.effects] for path in solution.states])
    sd = np.array([path.sd[0, system.effects] for path in solution.states])
    index = pd.Index(solution.problem.run_names, name="experiment")
    return pd.DataFrame(paired_columns(system.effect_names, mean, sd, "_sd"), index)


@np.errstate(all="ignore")
def variation(solution: Solution) -> pd.DataFrame:
    """For each output: the share of its variance about the typical experiment that each source gives."""
    problem = solution.problem
    totals = np.zeros((len(SOURCES), problem.system.m))
    for run, parts in zip(problem.runs, solution.engine.variation()):
        totals += [run.observation.by_output(part) for part in parts]
    return pd.DataFrame((totals / totals.sum(axis=0)).T, problem.system.output_names, SOURCES)
