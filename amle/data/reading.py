"""The ways in: files read into experiments, and whatever a user passes as data."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack, overload

import pandas as pd

from amle.data.decoding import load
from amle.data.delimited import read_text
from amle.data.experiment import Experiment
from amle.data.frames import from_memory
from amle.data.options import Limits, Missing, Options, Start, checked_conditions, option
from amle.data.selection import source_of
from amle.data.source import Source
from amle.data.workbook import is_workbook, read_workbook
from amle.errors import DataError

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Experiment


class _Keywords(TypedDict, total=False):
    """The keywords of `read` that have no bearing on the type of its result, said once for its overloads."""

    name: str | None
    conditions: Mapping[str, float] | None
    missing: Missing | None
    limits: Limits | None
    long: tuple[str, str] | None
    dt: float | None
    day_first: bool | None
    timezone: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    header_row: int | None


@overload
def read(
    path: Readable | Sequence[Readable],
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | Sequence[str] | None = None,
    start: Start | None = None,
    time_unit: str | None = None,
    *,
    run: str,
    **keywords: Unpack[_Keywords],
) -> list[Experiment]: ...


@overload
def read(
    path: str | os.PathLike[str],
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    *,
    sheet: list[str] | tuple[str, ...],
    start: Start | None = None,
    time_unit: str | None = None,
    run: None = None,
    **keywords: Unpack[_Keywords],
) -> list[Experiment]: ...


# `Any` stands for the list that a workbook of several tables gives. No type can tell such a file from others, and
# naming the list would make a type checker refuse `read("run.csv").to_frame()`.
@overload
def read(
    path: Readable | Sequence[Readable],
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | Sequence[str] | None = None,
    start: Start | None = None,
    time_unit: str | None = None,
    *,
    run: None = None,
    **keywords: Unpack[_Keywords],
) -> Experiment | Any: ...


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
    limits: Limits | None = None,
    long: tuple[str, str] | None = None,
    dt: float | None = None,
    run: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
) -> Experiment | list[Experiment]:
    """Read a CSV, text or xlsx file into an `Experiment`.

    The separator, decimal mark, encoding, header and time column are detected, so most files need no option.
    `Experiment.describe` says what was found.

    Parameters
    ----------
    path : path, DataFrame, dict, Experiment, or a list of these
        The data. A list is merged into one experiment on a common clock. An experiment that is already read takes
        only `start`, `columns`, `conditions` and `name`.
    time : str, optional
        The time column. By default, one named like time, else the first.
    columns : dict, optional
        {model's name: header in the file}, where the two differ.
    sheet : str or list of str, optional
        A workbook's sheet or sheets. By default, each visible one that holds a table.
    start : number, str, date, time or timedelta, optional
        When the experiment began, written as the time column is. By default, at the first row. A date ties a file
        of elapsed times to the calendar.
    time_unit : str, optional
        The unit of the file's times, of `dt` and of `start`, such as "s", "min", "h" or "d". By default, the one
        that the file states, else the model's. With "mm:ss", 12:30 is minutes and seconds.
    name : str, optional
        The experiment's name in results, or a prefix for the names of several. By default, the file's, the sheet's
        or the run's.
    conditions : dict, optional
        {model's name: number} for inputs that are constant and have no column.
    missing : str, number or list of these, optional
        Further marks that mean "not measured", such as -999.
    limits : dict, optional
        {model's name: number} gives cells such as "<LOQ", "BLQ" and "n.d." their limit. A pair (lower, upper) also
        gives ">ULOQ" one. A cell such as "<0.01" needs none.
    long : (str, str), optional
        For a table with one row for each quantity: the column that names the quantity, and that of the values. By
        default, such a table is recognised if a column's labels are the model's names.
    dt : float, optional
        The time between rows, for a file with no time column.
    run : str, optional
        The column whose labels split the rows into experiments.
    day_first : bool, optional
        Whether 01/02/2024 is in February, if the column does not show it.
    timezone : str, optional
        The zone of local dates, such as "Europe/Berlin", so that daylight saving is allowed for.
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show it.
    separator : str, optional
        The mark between the fields of a text file, or "tab" or "space".
    encoding : str, optional
        The encoding of a text file, such as "cp1251". By default, Unicode, else Windows-1252.
    header_row : int, optional
        The number of the row that holds the column names, counting from 1.

    Returns
    -------
    Experiment or list of Experiment
        A list if `run` is given. Also a list, unless `path` is one, if `sheet` is a list or the workbook has several
        tables.

    Raises
    ------
    DataError
        If an option is invalid, a sheet or the `time` or `run` column is absent, or a file cannot be opened, is
        damaged, holds no table or is over a limit of size. A bad cell is reported later, when its column is used.

    Examples
    --------
    >>> import amle
    >>> logger = amle.read("logger.csv", columns={"T": "Temp"}, missing=-999)  # doctest: +SKIP
    >>> batch = amle.read([logger, "lab.xlsx"], name="batch 7")  # doctest: +SKIP
    >>> runs = amle.read({"batch": ["A", "A", "B"], "time": [0, 5, 0], "CA": [2.0, 1.4, 1.0]}, run="batch")
    >>> [run.name for run in runs]
    ['A', 'B']
    """
    options = Options(
        time=time,
        columns={} if columns is None else columns,
        start=start,
        time_unit=time_unit,
        missing=missing,
        limits=limits,
        long=long,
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
    _check_applicable(_as_list(path), options)
    if isinstance(path, list | tuple):
        experiments = _merged(path, sheets, options)
        several = run is not None
    else:
        experiments = _experiments(path, sheets, options)
        several = run is not None or isinstance(sheet, list | tuple) or len(experiments) > 1
    for experiment in experiments:
        experiment._conditions = experiment._conditions | checked_conditions(conditions)
        if name is not None:
            experiment.name = f"{name}-{experiment.name}" if several else str(name)
    return experiments if several else experiments[0]


def as_experiments(data: Any) -> list[Experiment]:
    """A path, DataFrame, dict or Experiment, or a list of these, as experiments with distinct names."""
    experiments: list[Experiment] = []
    for item in _as_list(data):
        # The user's own experiments are copied, since they may be renamed below.
        if isinstance(item, Experiment):
            experiments.append(copy.copy(item))
        elif isinstance(item, list | tuple):  # `read` gives such a list for the runs or sheets of one file.
            if not item or not all(isinstance(inner, Experiment) for inner in item):
                raise DataError("A list of data cannot hold a list. To merge files, use amle.read([...]).")
            experiments += map(copy.copy, item)
        else:
            experiments += _experiments(item, None, Options())
    if not experiments:
        raise DataError("The list of data is empty. Give at least one file or table.")
    _name_distinctly(experiments)
    return experiments


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _name_distinctly(experiments: list[Experiment]) -> None:
    """Name the unnamed by their positions, and number any repeat: batch, batch-2."""
    names = [experiment.name or f"run{position}" for position, experiment in enumerate(experiments, 1)]
    # A numbered name must not be one that a later experiment has of its own.
    reserved = set(names)
    given = set()
    for experiment, name in zip(experiments, names):
        unique = name
        count = 1
        while unique in given or (count > 1 and unique in reserved):
            count += 1
            unique = f"{name}-{count}"
        experiment.name = unique
        given.add(unique)


def _sheet_names(sheet: Any) -> list[str] | None:
    if sheet is None:
        return None
    names = _as_list(sheet)
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option('sheet')} must be a sheet's name or a list of names, not {sheet!r}.")
    return names


def _check_applicable(items: Sequence[Any], options: Options) -> None:
    """Refuse an option that would do nothing because the data have already been read."""
    already_read = [isinstance(item, Experiment) for item in items]
    if not any(already_read):
        return
    names = [field.name for field in fields(options) if field.name not in ("start", "columns")]
    for name in names:
        # An option may be meant for the other items, but `run` must split every one of them.
        if getattr(options, name) not in (None, ()) and (all(already_read) or name == "run"):
            raise DataError(f"{option(name)} cannot change an Experiment. Give it when that is first read.")


def _experiments(item: Any, sheets: list[str] | None, options: Options) -> list[Experiment]:
    """What one file or table holds: an experiment for each sheet and each run."""
    if isinstance(item, Experiment):
        return [_adjusted(item, options)]
    sources = _sources(item, sheets, options)
    if options.run is None:
        return [Experiment._from_sources([source], name, {}) for name, source in sources.items()]
    experiments = []
    for sheet_name, source in sources.items():
        for label, run in source.split().items():
            name = f"{sheet_name}-{label}" if len(sources) > 1 else label
            experiments.append(Experiment._from_sources([run], name, {}))
    return experiments


def _sources(item: Any, sheets: list[str] | None, options: Options) -> dict[str | None, Source]:
    """The tables in one item, each under its default name: the file's, the sheet's, or None in memory."""
    if isinstance(item, pd.DataFrame | pd.Series | Mapping) or hasattr(item, "dtype"):
        return {None: Source(from_memory(item), options)}
    if not isinstance(item, str | os.PathLike):
        raise DataError(f"Data must be a path, a DataFrame, a dict or an Experiment, not {type(item).__name__}.")
    path = os.fsdecode(item)
    raw = load(path)
    file_name = Path(path).stem
    if not is_workbook(raw):
        return {file_name: source_of(read_text(raw, path, options), options)}
    pages = read_workbook(raw, path, sheets, options)
    # A workbook's only table is usually called Sheet1, which says less than the file's name.
    by_title = sheets is not None or len(pages) > 1
    return {title if by_title else file_name: source_of(page, options) for title, page in pages.items()}


def _adjusted(experiment: Experiment, options: Options) -> Experiment:
    """An experiment already read keeps its options, but takes a start and further renamings."""
    sources = [source.adjusted(options.start, options.columns) for source in experiment._sources]
    return Experiment._from_sources(sources, experiment.name, experiment._conditions)


def _merged(items: Sequence[Any], sheets: list[str] | None, options: Options) -> list[Experiment]:
    """One experiment from all the items; with a run column, one for each label."""
    if not items:
        raise DataError("The list of files to merge is empty. Give at least one.")
    experiments = [experiment for item in items for experiment in _experiments(item, sheets, options)]
    return merge(experiments, by_name=bool(options.run))


def merge(experiments: Sequence[Experiment], by_name: bool) -> list[Experiment]:
    """The experiments joined into one or, `by_name`, into one for each of their names."""
    groups: dict[str | None, list[Experiment]] = {}
    for experiment in experiments:
        groups.setdefault(experiment.name if by_name else None, []).append(experiment)
    return [_joined(group) for group in groups.values()]


def _joined(group: list[Experiment]) -> Experiment:
    """One experiment with the sources and conditions of all, and the name of the first."""
    conditions: dict[str, float] = {}
    for experiment in group:
        for name, value in experiment._conditions.items():
            if conditions.setdefault(name, value) != value:
                raise DataError(f"The experiments to merge give different values for {name!r}. Keep one.")
    sources = [source for experiment in group for source in experiment._sources]
    return Experiment._from_sources(sources, group[0].name, conditions)
