"""Simulated experiments."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from amle import interrupts
from amle.arrays import Floats, Ints
from amle.data import Table, as_experiments, read
from amle.errors import ModelError, memory_explained
from amle.hints import Count, Data, OneTable
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.sampling import Sample, draw
from amle.statespace.run import Run
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import Normal, count
from amle.symbolic.system import System

Design = Data | Callable[[np.random.Generator], Any]
RUN_COLUMN = "planned_run"  # tells the experiments apart in a file that `amle.design` saved


@dataclass(frozen=True, eq=False)
class Study:
    """A planned experiment, for `amle.simulate` and `amle.montecarlo`. Those check it, and raise what is wrong.

    Parameters
    ----------
    model : Model
        The equations, and what is measured.
    design : list of times, table or callable
        As `amle.simulate` takes it.
    truth : dict, optional
        The true values by name, instead of the model's guesses.
    guesses : dict, optional
        Where fits of the simulated data start: for each name, a number, or a `Normal` to draw from. A draw that is
        out of bounds or changes sign is made again.

    Examples
    --------
    >>> study = amle.Study(model, np.linspace(0, 10, 21), truth={"k": 0.4, "R[y]": 1e-3})
    >>> data = amle.simulate(study, seed=0)
    """

    model: Model
    design: Any
    truth: Mapping[str, float] = field(default_factory=dict)
    guesses: Mapping[str, float | Normal] = field(default_factory=dict)


@overload
def simulate(
    model: Model | Study,
    design: OneTable | Sequence[float],
    truth: Mapping[str, float] | None = None,
    *,
    seed: Count | None = None,
    states: bool = False,
) -> pd.DataFrame: ...


@overload
def simulate(
    model: Model | Study,
    design: Sequence[OneTable],
    truth: Mapping[str, float] | None = None,
    *,
    seed: Count | None = None,
    states: bool = False,
) -> list[pd.DataFrame]: ...


# A Study or a callable may hold either kind of design. To name both would make a checker refuse simulate(...)["y"].
@overload
def simulate(
    model: Model | Study,
    design: Design | None = None,
    truth: Mapping[str, float] | None = None,
    *,
    seed: Count | None = None,
    states: bool = False,
) -> pd.DataFrame | Any: ...


def simulate(
    model: Model | Study,
    design: Design | None = None,
    truth: Mapping[str, float] | None = None,
    *,
    seed: Count | None = None,
    states: bool = False,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Data as the model would give them, with its disturbances and its measurement noise.

    Parameters
    ----------
    model : Model or Study
        A Study brings its own design and truth, which the next two arguments override.
    design : list of times, table or callable, optional
        A table has times and inputs, in any form that `amle.fit` takes, and a list of tables gives several
        experiments. An output is measured where its column has a value, or on every row if it has no column.
        A cell such as "<0.01" gives its output a limit, beyond which simulated values are censored.
        A callable makes the design from a NumPy Generator.
    truth : dict, optional
        The true values by name, instead of the model's guesses. It must give each unknown variance and initial state
        that has no guess.
    seed : int, optional
        Of the random numbers. If omitted, each call gives new data.
    states : bool, default False
        Add the true states and algebraic variables, as columns such as ``CA_true``.

    Returns
    -------
    pandas.DataFrame, or a list of them for several experiments
        With ``time``, the inputs and the outputs, ready for `amle.fit`.

    Raises
    ------
    ModelError
        If the design or a true value is missing or wrong, or the simulation becomes NaN or infinite.
    DataError
        If the design cannot be read, or lacks an input.

    Examples
    --------
    >>> data = amle.simulate(model, np.linspace(0, 10, 21), {"k": 0.4, "R[y]": 1e-3}, seed=0)
    """
    study = as_study(model, design, truth)
    entropy = None if seed is None else count(seed, "seed", least=0)
    with interrupts.honoured(), memory_explained():
        problem, samples = realise(study, np.random.SeedSequence(entropy))
    frames = [
        _frame(run, sample, _true_values(run, sample, problem.settings(problem.guess, k).theta) if states else {})
        for k, (run, sample) in enumerate(zip(problem.runs, samples))
    ]
    is_list_of_designs = isinstance(study.design, list | tuple) and not _is_times(study.design)
    return frames if is_list_of_designs or len(frames) > 1 else frames[0]


def as_study(model: Model | Study, design: Design | None, truth: Mapping[str, float] | None) -> Study:
    study = model if isinstance(model, Study) else Study(model, None)
    if design is None:
        design = study.design
    if design is None:
        raise ModelError("A simulation needs a design: times, or a table of times and inputs (--design FILE).")
    return replace(study, design=design, truth={**study.truth, **(truth or {})})


def realise(study: Study, seed: np.random.SeedSequence) -> tuple[Problem, list[Sample]]:
    """The study's problem, with the truth as its guesses, and one sample of each of its experiments."""
    design_seed, noise_seed = seed.spawn(2)
    problem, starts = plan(study, design_seed)
    return problem, draw(problem, problem.guess, starts, noise_seed)


def plan(study: Study, seed: np.random.SeedSequence) -> tuple[Problem, list[Floats]]:
    """The problem and the initial states to simulate. Whatever is wrong with the study itself is raised here."""
    system = system_of(study.model)
    design = study.design(np.random.default_rng(seed)) if callable(study.design) else study.design
    tables = planned_tables(system, design)
    problem = Problem(system, tables, fix=study.truth)
    starts = [_true_start(problem, run) for run in range(len(tables))]
    for name, value in zip(problem.names, problem.guess):
        if np.isnan(value):
            raise _no_truth(name)
    return problem, starts


def planned_tables(system: System, design: Any) -> list[Table]:
    """A design's experiments, each with a column for every output."""
    experiments = as_experiments({"time": design} if _is_times(design) else design)
    if isinstance(design, str | os.PathLike) and RUN_COLUMN in experiments[0].headers:
        experiments = read(design, run=RUN_COLUMN)
    tables = read_tables(system, experiments, measured=False)
    return [_with_every_output(table, system.output_names) for table in tables]


def _is_times(design: Any) -> bool:
    """Whether it is a plain run of numbers, rather than a table or a list of tables."""
    if not isinstance(design, np.ndarray | pd.Series | pd.Index | range | list | tuple):
        return False
    return len(design) == 0 or isinstance(next(iter(design)), int | float | np.number)


def _with_every_output(table: Table, outputs: list[str]) -> Table:
    """An output without a column is measured on every row. Any number marks a cell as measured."""
    everywhere = dict.fromkeys(outputs, np.zeros(len(table.time)))
    return replace(table, columns={**everywhere, **table.columns})


def _true_start(problem: Problem, run: int) -> Floats:
    """A flat prior cannot be drawn from, so each such state needs a value. The others are left as NaN."""
    start = np.full(problem.system.n, np.nan)
    for i in np.flatnonzero(problem.runs[run].initial.flat):
        item = problem.initials_of(run)[i]
        value = problem.system.parts.states[i].guess if np.isnan(item.guess) else item.guess
        if value is None:
            raise _no_truth(item.name)
        start[i] = value
    return start


def _no_truth(name: str) -> ModelError:
    return ModelError(
        f"A simulation needs a value for {name}. Give it as truth={{{name!r}: ...}} (on the command line, "
        f"--truth '{name}=...'), or as a guess in the model."
    )


def _with_limits(values: Floats, sides: Ints) -> np.ndarray:
    """A censored cell is written as a laboratory would, such as "<0.01"."""
    signs = {-1: "<", 1: ">"}
    return np.array([f"{signs[side]}{x!r}" if side else x for x, side in zip(values.tolist(), sides)], dtype=object)


def _true_values(run: Run, sample: Sample, theta: Floats) -> dict[str, Floats]:
    """Of the states and the algebraic variables, at the timeline's times."""
    system = run.system
    points = run.timeline.points(run.timeline.times)
    points[:, : system.n] = sample.states
    pairs = [
        *zip(system.shown_names + system.effect_names, sample.states.T),
        *zip(system.algebraic_names, system.algebraic(points, theta).T),
    ]
    return {f"{name}_true": values for name, values in pairs}


def _frame(run: Run, sample: Sample, true: dict[str, Floats]) -> pd.DataFrame:
    system = run.system
    table = sample.table
    columns = {} if system.has_independent_rows else {"time": table.time}
    columns |= {name: table.columns[name] for name in system.input_names + system.output_names}
    columns |= {name: _with_limits(table.columns[name], sides) for name, sides in table.censoring.items()}
    columns |= {name: values[run.timeline.row_node] for name, values in true.items()}
    frame = pd.DataFrame(columns)
    if table.start >= table.time[0]:
        return frame
    # A row without measurements keeps the start, so that a fit of the frame begins where the simulation did.
    first_row = dict(zip(system.input_names, run.timeline.first_point[0, system.n :]), time=table.start)
    first_row |= {name: values[0] for name, values in true.items()}
    return pd.concat([pd.DataFrame([first_row]), frame], ignore_index=True)[list(columns)]
