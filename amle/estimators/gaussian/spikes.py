"""Measurements on which the likelihood is unbounded.

If an initial value is a parameter, it can match the first measurement exactly. That one's variance can then shrink
without end, while the disturbances take over the scatter of all the others. The likelihood has a spike there, which
says nothing of the data. An initial state that is declared unknown is integrated out instead, and makes no spike.
"""

from dataclasses import replace

import numpy as np

from amle.arrays import Mask
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate

CERTAIN = 0.999  # the share of an innovation's variance that is measurement noise, where the state is known
COLLAPSED = 1e-3  # that variance, over the usual one of its output
MATCHED = 0.1  # the mean square of such innovations, over their variance; at a true maximum it is about 1


def spiking(point: Iterate) -> list[Mask] | None:
    """For each run, the measurements whose spike `point` is climbing; None if there are none."""
    problem = point.problem
    if not problem.is_disturbed:
        return None
    chains = [linear.chain for linear in point.linear]
    variances = np.concatenate([chain.F for chain in chains])
    is_certain = np.concatenate([chain.R for chain in chains]) > CERTAIN * variances
    if not is_certain.any():
        return None
    outputs = np.concatenate([run.observation.output for run in problem.runs])
    is_certain &= np.concatenate([run.observation.side == 0 for run in problem.runs])
    squares = np.concatenate([chain.white for chain in chains]) ** 2
    found = np.zeros(len(outputs), dtype=bool)
    for j in np.unique(outputs[is_certain]):
        own = is_certain & (outputs == j)
        others = variances[~is_certain & (outputs == j)]
        if len(others) and variances[own].max() < COLLAPSED * np.median(others) and squares[own].mean() < MATCHED:
            is_estimated = problem.estimated_noise(point.settings[0])[j]
            found |= own & (is_estimated and not problem.system.starts_known(j))
    return np.split(found, np.cumsum([len(chain.F) for chain in chains])[:-1]) if found.any() else None


def outputs_of(problem: Problem, cells: list[Mask]) -> list[str]:
    outputs = np.concatenate([run.observation.output[own] for run, own in zip(problem.runs, cells)])
    return [problem.system.output_names[j] for j in np.unique(outputs)]


def without(problem: Problem, cells: list[Mask]) -> Problem:
    """The same problem, with these measurements left out."""
    tables = []
    for run, own in zip(problem.runs, cells):
        columns = {name: column.copy() for name, column in run.table.columns.items()}
        for row, j in zip(run.observation.row[own], run.observation.output[own]):
            columns[problem.system.output_names[j]][row] = np.nan
        tables.append(replace(run.table, columns=columns))
    return problem.with_tables(tables)
