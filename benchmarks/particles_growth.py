"""The growth model: the state RMSE on 2,000 fresh rows, after training on 500.

python benchmarks/particles_growth.py [number of data sets]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from amle.models import growth

import amle
from amle.estimators.forecast import Prior
from amle.estimators.particles.forecast import forecast
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.symbolic.model import system_of

FITS = {f"10 bases, {size} particles": (10, size) for size in (100, 500, 1000)} | {"linear": (0, 500)}


def by_the_true_model(data: pd.DataFrame) -> np.ndarray:
    system = system_of(growth.model())
    problem = Problem(system, read_tables(system, data), fix=growth.TRUTH)
    return forecast(problem, problem.guess, 0, Prior(np.zeros(1), np.ones(1)), 0, {}).states[:, 0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    table = {}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2):
        training = amle.simulate(growth.study(), seed=2 * seed)
        fresh = amle.simulate(growth.study(2000), seed=2 * seed + 1, states=True)
        states = {"true model": by_the_true_model(fresh)}
        for label, (bases, particles) in FITS.items():
            fit = amle.fit(growth.model(bases), training, "rbf-em", particles=particles, seed=seed)
            states[label] = fit.filter(fresh)["x"].to_numpy()
        table[f"data set {seed}"] = (pd.DataFrame(states).sub(fresh["x_true"], axis=0) ** 2).mean() ** 0.5
    print(pd.DataFrame(table).round(3).to_string())
