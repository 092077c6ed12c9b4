"""The ways in: files read into experiments, and whatever a user passes as data."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from amle.data.decoding import load
from amle.data.delimited import read_text
from amle.data.experiment import Experiment
from amle.data.frames import from_memory
from amle.data.options import Missing, Options, Start, checked_conditions, option
from amle.data.source import Source
from amle.data.workbook import read_workbook
from amle.errors import DataError

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Experiment


def read(
    path: Readable | Sequence[Readable],
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | Sequence[str] | None = None,
    start: Start | None = None,
    time_unit: str | None = None,
    *,
    name: str | None = None,
    conditions: Mapping[str, float] | None = None,
    missing: Missing | None = None,
    dt: float | None = None,
    run: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
) -> Any:
    """Read a CSV, text or xlsx file into an `Experiment`, or a list of them for `run` or several sheets.

    path: a file or a DataFrame. A list of these, or of experiments already read, is merged into one
        experiment on a common clock.
    time: the time column. By default, one named like time, else the first.
    columns: {model name: header in the file}, where the two differ.
    sheet: a workbook's sheet, or a list of sheets. By default, each that holds a table.
    start: when the experiment began, written as the time column is. By default, at the first row.
    time_unit: the unit of the file's times, of `dt` and of `start`, if it is not the model's.
    name: the experiment's name in results. By default, the file's, the sheet's or the run's.
    conditions: {model name: number} for inputs that are constant and have no column.
    missing: further texts or numbers that mean "not measured", such as -999.
    dt: the time between rows, for a file with no time column.
    run: the column whose labels split the rows into experiments.
    day_first: whether 01/02/2024 is in February, if the column does not show it.
    timezone: the zone of local dates, such as "Europe/Berlin", so that daylight saving is allowed for.
    decimal, separator, encoding, header_row: how the file is written, where that cannot be detected.
    """
    options = Options(
        time=time,
        columns={} if columns is None else columns,
        start=start,
        time_unit=time_unit,
        missing=missing,
        dt=dt,
        run=run,
        day_first=day_first,
        timezone=timezone,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        header_row=header_row,
    )
    sheets = _sheet_names(sheet)
    merging = isinstance(path, list | tuple)
    items: Any = path if merging else [path]
    _check_applicable(items, options)
    found = _merged(items, sheets, options) if merging else _experiments(path, sheets, options)
    several = run is not None or len(found) > 1 or (isinstance(sheet, list | tuple) and not merging)
    for experiment in found:
        experiment._conditions = experiment._conditions | checked_conditions(conditions)
        if name is not None:
            experiment.name = f"{name}-{experiment.name}" if several else str(name)
    return found if several else found[0]


def as_experiments(data: Any) -> list[Experiment]:
    """A path, DataFrame, dict or Experiment, or a list of these, as experiments with distinct names."""
    found: list[Experiment] = []
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, list | tuple):
            if not item or not all(isinstance(inner, Experiment) for inner in item):
                raise DataError("A list of data cannot hold a list. To merge files, use amle.read([...]).")
            found += map(copy.copy, item)
        else:
            found += [copy.copy(item)] if isinstance(item, Experiment) else _experiments(item, None, Options())
    if not found:
        raise DataError("The list of data is empty. Give at least one file or table.")
    names = [experiment.name or f"run{position}" for position, experiment in enumerate(found, 1)]
    reserved, seen = set(names), set()
    for experiment, name in zip(found, names):
        unique, count = name, 1
        while unique in seen or (count > 1 and unique in reserved):
            count += 1
            unique = f"{name}-{count}"
        experiment.name = unique
        seen.add(unique)
    return found


def _sheet_names(sheet: Any) -> list[str] | None:
    names = list(sheet) if isinstance(sheet, list | tuple) else [sheet]
    if sheet is not None and not (names and all(isinstance(name, str) for name in names)):
        raise DataError(f"{option('sheet')} must be a sheet's name or a list of names, not {sheet!r}.")
    return None if sheet is None else names


def _check_applicable(items: Sequence[Any], options: Options) -> None:
    """Refuse an option that would do nothing because the data have already been read."""
    done = [isinstance(item, Experiment) for item in items]
    for name in (field.name for field in fields(options) if field.name not in ("start", "columns")):
        if getattr(options, name) not in (None, ()) and any(done) and (all(done) or name == "run"):
            raise DataError(f"{option(name)} cannot change an Experiment. Give it when that is first read.")


def _experiments(item: Any, sheets: list[str] | None, options: Options) -> list[Experiment]:
    """What one file or table holds: an experiment for each sheet and each run."""
    if isinstance(item, Experiment):
        return [_adjusted(item, options)]
    sources = _sources(item, sheets, options)
    if options.run is None:
        return [Experiment._of([source], name, {}) for name, source in sources.items()]
    return [
        Experiment._of([part], f"{name}-{label}" if len(sources) > 1 else label, {})
        for name, source in sources.items()
        for label, part in source.split().items()
    ]


def _sources(item: Any, sheets: list[str] | None, options: Options) -> dict[str | None, Source]:
    if isinstance(item, pd.DataFrame | pd.Series | Mapping) or hasattr(item, "dtype"):
        return {None: Source(from_memory(item), options)}
    if not isinstance(item, str | os.PathLike):
        raise DataError(f"Data must be a path, a DataFrame, a dict or an Experiment, not {type(item).__name__}.")
    path = os.fsdecode(item)
    raw, stem = load(path), Path(path).stem
    if not raw.startswith(b"PK\x03\x04"):
        return {stem: Source(read_text(raw, path, options), options)}
    pages = read_workbook(raw, path, sheets, options)
    return {title if sheets or len(pages) > 1 else stem: Source(page, options) for title, page in pages.items()}


def _adjusted(experiment: Experiment, options: Options) -> Experiment:
    """An experiment already read keeps its options, but takes a start and further renamings."""
    sources = []
    for source in experiment._sources:
        own = source.options
        start = own.start if options.start is None else options.start
        sources.append(replace(source, options=replace(own, start=start, columns={**own.columns, **options.columns})))
    return Experiment._of(sources, experiment.name, experiment._conditions)


def _merged(items: Sequence[Any], sheets: list[str] | None, options: Options) -> list[Experiment]:
    """One experiment from all the items; with a run column, one for each label."""
    if not items:
        raise DataError("The list of files to merge is empty. Give at least one.")
    groups: dict[str | None, list[Experiment]] = {}
    for item in items:
        for experiment in _experiments(item, sheets, options):
            groups.setdefault(experiment.name if options.run else None, []).append(experiment)
    return [_joined(group) for group in groups.values()]


def _joined(group: list[Experiment]) -> Experiment:
    conditions: dict[str, float] = {}
    for experiment in group:
        for name, value in experiment._conditions.items():
            if conditions.setdefault(name, value) != value:
                raise DataError(f"The experiments to merge give different values for {name!r}. Keep one.")
    sources = [source for experiment in group for source in experiment._sources]
    return Experiment._of(sources, group[0].name, conditions)
