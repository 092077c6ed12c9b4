"""Simulated experiments."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.data import Table
from amle.errors import ModelError
from amle.inference.sampling import Sample, draw
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import Normal, count


@dataclass(frozen=True, eq=False)
class Study:
    """A planned experiment: a model, its design and the true values, as `simulate` takes them.

    `design` may also be a function that makes a design from a NumPy Generator. `guesses` are where fits of
    the simulated data start: a number, or a Normal to draw from, again if the draw is out of bounds.
    """

    model: Model
    design: Any
    truth: Mapping[str, float] = field(default_factory=dict)
    guesses: Mapping[str, float | Normal] = field(default_factory=dict)


def simulate(
    model: Model | Study,
    design: Any = None,
    truth: Mapping[str, float] | None = None,
    *,
    seed: int | None = None,
    states: bool = False,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Data as the model would give them: a DataFrame, or a list of them for a list of designs.

    `design` is a list of times, or a table of times and inputs in any form that `fit` takes. An output is
    measured where its column has a value, or on every row if it has no column. `truth` overrides the model's
    guesses. With `states`, the true states come too, as columns such as `CA_true`.
    """
    study = as_study(model, design, truth)
    problem, samples = realise(study, np.random.SeedSequence(None if seed is None else count(seed, "seed", 0)))
    frames = [_frame(problem, k, sample, states) for k, sample in enumerate(samples)]
    several = isinstance(study.design, list | tuple) and not _is_times(study.design)
    return frames if several or len(frames) > 1 else frames[0]


def as_study(model: Model | Study, design: Any, truth: Mapping[str, float] | None) -> Study:
    study = model if isinstance(model, Study) else Study(model, None)
    study = replace(study, design=study.design if design is None else design, truth={**study.truth, **(truth or {})})
    if study.design is None:
        raise ModelError("A simulation needs a design: times, or a table of times and inputs (--design FILE).")
    return study


def realise(study: Study, seed: np.random.SeedSequence) -> tuple[Problem, list[Sample]]:
    """The study's problem, with the truth as its guesses, and one sample of each of its experiments."""
    planning, noise = seed.spawn(2)
    problem, starts = plan(study, planning)
    return problem, draw(problem, problem.guess, starts, noise)


def plan(study: Study, seed: np.random.SeedSequence) -> tuple[Problem, list[Floats]]:
    """The problem and the initial states to simulate. Whatever is wrong with the study itself is raised here."""
    system = system_of(study.model)
    design = study.design(np.random.default_rng(seed)) if callable(study.design) else study.design
    tables = read_tables(system, {"time": design} if _is_times(design) else design, measured=False)
    tables = [_with_every_output(table, system.output_names) for table in tables]
    problem = Problem(system, tables, fix=study.truth)
    starts = [_start(problem, run) for run in range(len(tables))]
    for i in np.flatnonzero(np.isnan(problem.guess))[:1]:
        raise _no_truth(problem.names[i])
    return problem, starts


def _is_times(design: Any) -> bool:
    sequence = isinstance(design, np.ndarray | pd.Series | pd.Index | range | list | tuple)
    return sequence and all(isinstance(item, int | float | np.number) for item in list(design)[:1])


def _with_every_output(table: Table, names: list[str]) -> Table:
    return replace(table, columns={**dict.fromkeys(names, np.zeros(len(table.time))), **table.columns})


def _start(problem: Problem, run: int) -> Floats:
    start = np.full(problem.system.n, np.nan)
    for i in np.flatnonzero(problem.runs[run].initial.flat):
        item, guess = problem.initials_of(run)[i], problem.system.parts.states[i].guess
        if np.isnan(item.guess) and guess is None:
            raise _no_truth(item.name)
        start[i] = guess if np.isnan(item.guess) else item.guess
    return start


def _no_truth(name: str) -> ModelError:
    return ModelError(
        f"A simulation needs a value for {name}. Give it as truth={{{name!r}: ...}} (on the command line, "
        f"--truth '{name}=...'), or as a guess in the model."
    )


def _frame(problem: Problem, k: int, sample: Sample, states: bool) -> pd.DataFrame:
    system, run, table = problem.system, problem.runs[k], sample.table
    columns = {"time": table.time, **{name: table.columns[name] for name in system.input_names + system.output_names}}
    if states:
        columns |= {f"{name}_true": x for name, x in zip(system.state_names, sample.states[run.timeline.row_node].T)}
    frame = pd.DataFrame(columns)
    if table.start < table.time[0]:  # a row without measurements keeps the start
        first = dict(zip([*system.input_names, "time"], run.timeline.first_point[0, system.n :]))
        first |= {f"{name}_true": x for name, x in zip(system.state_names, sample.states[0]) if states}
        frame = pd.concat([pd.DataFrame([first]), frame], ignore_index=True)[list(columns)]
    return frame
