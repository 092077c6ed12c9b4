"""The user's data as tables that suit a model, with a finding wherever the two seem to disagree."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Floats
from amle.data import Experiment, Table, as_experiments
from amle.data.experiment import counted
from amle.errors import DataError, suggest
from amle.findings import Caution, Finding, finding
from amle.problem.first_row import start_doubts
from amle.problem.rows import as_rows
from amle.statespace.timeline import Timeline
from amle.symbolic.parts import Declaration
from amle.symbolic.quantities import Unknown
from amle.symbolic.system import System

# Even in scaled time, a run may last somewhat longer than the nominal one.
FAR_BEYOND_ONE = 2.0


def read_tables(system: System, data: object, *, measured: bool = True) -> list[Table]:
    """The user's data as tables that hold every input and, if `measured`, every output somewhere."""
    experiments = experiments_for(system, data)
    if measured and any(experiment._is_plan for experiment in experiments):
        raise DataError("These experiments are only planned: experiment_outputs has no values. Simulate them first.")
    names = [*system.input_names, *system.output_names]
    tables = [experiment.table(names, system.parts.time_unit) for experiment in experiments]
    tables = _with_empty_events(system, tables)
    _require_inputs(system, experiments, tables)
    _refuse_censored_inputs(system, tables)
    if system.has_independent_rows:
        tables = [as_rows(system, table) for table in tables]
    if measured:
        _require_outputs(system, experiments, tables)
    bound = []
    for experiment, table in zip(experiments, tables):
        doubts = _unit_doubts(system, table) + _absence_doubts(system, experiment, table, experiments, tables)
        doubts += _scaled_time_doubts(table, system.parts.span)
        table = _from_declared_start(_with_findings(table, doubts), system.parts)
        bound.append(_with_findings(table, start_doubts(system, table)) if measured else table)
    return _without_restated_starts(system, bound) if measured and system.shown_names else bound


def experiments_for(system: System, data: object) -> list[Experiment]:
    experiments = as_experiments(data)
    return [counted(experiment) for experiment in experiments] if system.has_independent_rows else experiments


def _with_findings(table: Table, findings: list[Finding]) -> Table:
    return replace(table, findings=[*table.findings, *findings])


def _with_empty_events(system: System, tables: list[Table]) -> list[Table]:
    """An experiment without doses needs no column for them, if another has one."""
    for item in system.parts.inputs:
        if item.hold == "event" and any(item.name in table.columns for table in tables):
            tables = [replace(x, columns={item.name: np.full(len(x.time), np.nan), **x.columns}) for x in tables]
    return tables


def _require_inputs(system: System, experiments: Sequence[Experiment], tables: Sequence[Table]) -> None:
    for experiment, table in zip(experiments, tables):
        for name in system.input_names:
            if name not in table.columns:
                raise _no_column("input", name, [experiment], [table])


def _require_outputs(system: System, experiments: Sequence[Experiment], tables: Sequence[Table]) -> None:
    for name in system.output_names:
        if not any(name in table.columns for table in tables):
            raise _no_column("output", name, experiments, tables)


def _refuse_censored_inputs(system: System, tables: Sequence[Table]) -> None:
    for table in tables:
        for name in system.input_names:
            if name in table.censoring:
                row = int(np.flatnonzero(table.censoring[name])[0])
                raise DataError(
                    f"{table.where(row)}: {name!r} is censored (given only as a limit), but an input must be a "
                    "number. Write the value that it had."
                )


def _no_column(role: str, name: str, experiments: Sequence[Experiment], tables: Sequence[Table]) -> DataError:
    headers = list(dict.fromkeys(header for experiment in experiments for header in experiment.headers))
    spare = [header for header in headers if all(header not in table.columns for table in tables)]
    sources = ", ".join(dict.fromkeys(table.source for table in tables))
    return DataError(
        f"There is no column for the model's {role} {name!r} in {sources}. {suggest(name, spare or headers)} "
        f"Rename the column, or map it: amle.read(path, columns={{{name!r}: ...}}), or --column {name}=..."
    )


def _without_restated_starts(system: System, tables: list[Table]) -> list[Table]:
    """Drop an output's first cells if they only repeat known initial states, and its variance is to be estimated.

    Their residuals are exactly zero, which would make the likelihood infinite at a variance of zero. If any of them
    differs, they are real measurements, and all stay.
    """
    stated = [j for j in range(system.m) if system.starts_known(j)]
    if not stated:
        return tables
    outputs = [_first_outputs(system, table) for table in tables]
    for j in stated:
        name = system.output_names[j]
        cells = [table.columns.get(name, np.full(len(table.time), np.nan)) for table in tables]
        firsts = [
            (x.time == x.start) & ~np.isnan(own) & (x.censoring.get(name, 0) == 0) for x, own in zip(tables, cells)
        ]
        if all(np.allclose(own[first], h[j], rtol=1e-12, atol=0) for own, first, h in zip(cells, firsts, outputs)):
            tables = [
                replace(table, columns={**table.columns, name: np.where(first, np.nan, own)}) if first.any() else table
                for table, own, first in zip(tables, cells, firsts)
            ]
    return tables


def _first_outputs(system: System, table: Table) -> Floats:
    theta = system.guessed_theta
    point = Timeline(system, table, theta).first_point
    point[0, : system.n] = system.setup(point, theta)[0, system.setup_rows.mean]
    return system.output(point, theta)[0]


def _scaled_time_doubts(table: Table, span: tuple[float, float] | None) -> list[Finding]:
    """A span from 0 to 1 is often a fraction of the batch time. Any other is only as far as its author simulated."""
    if span != (0, 1) or table.time[-1] <= FAR_BEYOND_ONE:
        return []
    return [finding(Caution.TIME_MAY_BE_SCALED, source=table.source, end=table.time[-1])]


def _from_declared_start(table: Table, parts: Declaration) -> Table:
    """A model that states when its initial conditions hold starts there, unless the data say otherwise."""
    span = parts.span
    states_none = all(isinstance(state.initial, Unknown) for state in parts.shown_states)
    if span is None or states_none or table.start_given or table.start == span[0]:
        return table
    if span[0] < table.start <= span[1]:
        return replace(table, start=span[0])
    outside = finding(Caution.START_OUTSIDE_SPAN, declared=span[0], source=table.source, start=table.start)
    return _with_findings(table, [outside])


def _spelling(unit: str) -> str:
    """A unit without the marks that people write in several ways, so that "deg C" equals "°C"."""
    return re.sub(r"[\s^*·°]|deg", "", unicodedata.normalize("NFKC", unit).casefold())


def _unit_doubts(system: System, table: Table) -> list[Finding]:
    declared = {item.name: item.unit for item in system.parts.inputs}
    declared |= {item.name: item.unit for item in system.parts.outputs}
    return [
        finding(Caution.UNITS_DIFFER, [name], source=table.source, given=unit, declared=declared[name])
        for name, unit in table.units.items()
        if declared[name] and _spelling(unit) != _spelling(declared[name])
    ]


def _absence_doubts(
    system: System, experiment: Experiment, table: Table, experiments: Sequence[Experiment], tables: Sequence[Table]
) -> list[Finding]:
    """An output may be missing from a run; but if that run has a column that the others lack, it may be misnamed."""
    found = []
    for name in system.output_names:
        if name in table.columns:
            continue
        usual = {header for other, own in zip(experiments, tables) if name in own.columns for header in other.headers}
        odd = [header for header in experiment.headers if header not in usual and header not in table.columns]
        if usual and odd:
            found.append(finding(Caution.COLUMN_MISSING, [name], source=table.source, candidate=odd[0]))
    return found
