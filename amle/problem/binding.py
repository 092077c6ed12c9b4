"""The user's data as tables that suit a model, with a note wherever the two seem to disagree."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amle.data import Experiment, Table, as_experiments
from amle.errors import DataError, suggest
from amle.statespace.run import Run
from amle.symbolic.system import System


def read_tables(system: System, data: object, *, measured: bool = True) -> list[Table]:
    """The user's data as tables that hold every input and, if `measured`, every output somewhere."""
    experiments = as_experiments(data)
    names = [*system.input_names, *system.output_names]
    tables = [experiment.table(names, system.parts.time_unit) for experiment in experiments]
    for experiment, table in zip(experiments, tables):
        for name in system.input_names:
            if name not in table.columns:
                raise _no_column("input", name, [experiment], [table])
    for name in system.output_names if measured else ():
        if not any(name in table.columns for table in tables):
            raise _no_column("output", name, experiments, tables)
    for experiment, table in zip(experiments, tables):
        table.notes.extend(
            _unit_doubts(system, table) + _absence_doubts(system, experiment, table, experiments, tables)
        )
    tables = [_from_declared_start(table, system.parts.span) for table in tables]
    return [_without_restated_start(system, table) for table in tables] if measured else tables


def _without_restated_start(system: System, table: Table) -> Table:
    """Drop a cell that only repeats a known initial state, if that output's variance is to be estimated.

    Its residual is exactly zero, which would make the likelihood infinite at a variance of zero.
    """
    first = table.time == table.start
    stated = [
        (j, name) for j, name in enumerate(system.output_names) if system.starts_known(j) and name in table.columns
    ]
    if not (stated and first.any()):
        return table
    point, theta = Run(system, table).first_point, np.array([x.guess for x in system.parts.parameters], dtype=float)
    point[0, : system.n] = system.setup(point, theta)[0, system.n + system.m :][: system.n]
    outputs, columns = system.output(point, theta)[0], dict(table.columns)
    for j, name in stated:
        columns[name] = np.where(first & np.isclose(columns[name], outputs[j], 1e-12, 0), np.nan, columns[name])
    return replace(table, columns=columns)


def _from_declared_start(table: Table, span: tuple[float, float] | None) -> Table:
    """A model that states when its initial conditions hold starts there, unless the data say otherwise."""
    if span is None or table.start_given or table.start == span[0]:
        return table
    if span[0] < table.start <= span[1]:
        return replace(table, start=span[0])
    note = (
        f"The model's initial conditions hold at time {span[0]:g}, but {table.source} begins outside the "
        f"model's time span, at {table.start:g}, and they were applied there. Use start={span[0]:g} if that is wrong."
    )
    return replace(table, notes=[*table.notes, note])


def _no_column(role: str, name: str, experiments: Sequence[Experiment], tables: Sequence[Table]) -> DataError:
    headers = list(dict.fromkeys(header for experiment in experiments for header in experiment.headers))
    spare = [header for header in headers if all(header not in table.columns for table in tables)]
    sources = ", ".join(dict.fromkeys(table.source for table in tables))
    return DataError(
        f"There is no column for the model's {role} {name!r} in {sources}. {suggest(name, spare or headers)} "
        f"Rename the column, or map it: amle.read(path, columns={{{name!r}: ...}}), or --column {name}=..."
    )


def _spelling(unit: str) -> str:
    return re.sub(r"[\s^*·°]|deg", "", unicodedata.normalize("NFKC", unit).casefold())


def _unit_doubts(system: System, table: Table) -> list[str]:
    declared = {x.name: x.unit for x in system.parts.inputs} | {x.name: x.unit for x in system.parts.outputs}
    return [
        f"{table.source} gives {name} in {unit}, but the model has it in {declared[name]}. Nothing is converted, so "
        "make sure that these are the same unit."
        for name, unit in table.units.items()
        if declared[name] and _spelling(unit) != _spelling(declared[name])
    ]


def _absence_doubts(
    system: System, experiment: Experiment, table: Table, experiments: Sequence[Experiment], tables: Sequence[Table]
) -> list[str]:
    """An output may be missing from a run; but if that run has a column that the others lack, it may be misnamed."""
    found = []
    for name in (name for name in system.output_names if name not in table.columns):
        usual = {header for other, own in zip(experiments, tables) if name in own.columns for header in other.headers}
        odd = [header for header in experiment.headers if header not in usual and header not in table.columns]
        if usual and odd:
            found.append(f"{table.source} has no column {name!r}, so it is not measured there. Is it {odd[0]!r}?")
    return found
