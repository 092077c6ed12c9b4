"""One run of the process, kept as it was given until a model says which columns matter."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from amle.data import censoring, description, merging, stopwatch
from amle.data.alignment import align
from amle.data.frames import from_memory
from amle.data.names import lookup, no_column, require
from amle.data.options import Limits, Missing, Options, Start, checked_conditions, option
from amle.data.part import Part
from amle.data.selection import sections_for
from amle.data.source import Source
from amle.data.table import Table
from amle.errors import FitWarning, suggest


class Experiment:
    """One run of the process: inputs and measurements against time.

    This makes one from a table in memory, and `amle.read` makes one from a file. The cells are interpreted only
    when a model names its columns, so those that it does not use may hold anything.

    Parameters
    ----------
    frame : DataFrame or dict
        The columns, which are copied. In a dict, a single number is a constant. An empty cell or NaN means "not
        measured".
    time : str, optional
        The time column. By default, an index of dates or durations or one named like time, else a column named
        like time, else the first.
    start : number, str, date, time or timedelta, optional
        When the experiment began, written as the time column is. By default, at the first row.
    name : str, optional
        The experiment's name in results. By default, "run1", "run2" and so on, by its place in a fit's data.
    columns : dict, optional
        {model's name: column's name}, where the two differ.
    conditions : dict, optional
        {model's name: number} for inputs that are constant and have no column.
    time_unit : str, optional
        The unit of the table's times, of `dt` and of `start`, such as "s", "min", "h" or "d". By default, the one
        in the time column's name, else the model's.
    dt : float, optional
        The time between rows, for a table with no time column.
    missing : str, number or list of these, optional
        Further marks that mean "not measured", such as -999.
    limits : dict, optional
        {model's name: number} gives cells such as "<LOQ", "BLQ" and "n.d." their limit. A pair (lower, upper) also
        gives ">ULOQ" one. A cell such as "<0.01" needs none.
    long : (str, str), optional
        For a table with one row for each quantity: the column that names the quantity, and that of the values. By
        default, such a table is recognised if a column's labels are the model's names.
    day_first : bool, optional
        Whether the text 01/02/2024 is in February, if the column does not show it.
    timezone : str, optional
        The zone of local dates, such as "Europe/Berlin", so that daylight saving is allowed for.
    decimal : {".", ","}, optional
        The decimal mark of numbers held as text, if the column does not show it.

    Attributes
    ----------
    name : str or None
        The name in results. It may be changed.
    headers : list of str
        The names of the columns and of the conditions.

    Raises
    ------
    DataError
        If an option is invalid, `time` names no column, or `frame` is not a table, is empty, has columns of
        unequal length or is over a limit of size. A bad cell is reported later, when its column is used.

    Examples
    --------
    >>> import amle
    >>> hot = amle.Experiment({"time": [0, 5], "CA": [2.0, 0.9]}, conditions={"T": 360}, name="hot")
    >>> hot.headers
    ['time', 'CA', 'T']
    """

    name: str | None
    _is_plan = False  # whether the outputs' cells only mark where samples are to be taken
    _sources: list[Source]
    _conditions: dict[str, float]

    def __init__(
        self,
        frame: pd.DataFrame | Mapping[str, Any],
        time: str | None = None,
        start: Start | None = None,
        name: str | None = None,
        *,
        columns: Mapping[str, str] | None = None,
        conditions: Mapping[str, float] | None = None,
        time_unit: str | None = None,
        dt: float | None = None,
        missing: Missing | None = None,
        limits: Limits | None = None,
        long: tuple[str, str] | None = None,
        day_first: bool | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
    ) -> None:
        options = Options(
            time=time,
            columns={} if columns is None else columns,
            start=start,
            time_unit=time_unit,
            dt=dt,
            missing=missing,
            limits=limits,
            long=long,
            day_first=day_first,
            timezone=timezone,
            decimal=decimal,
        )
        self._set_up([Source(from_memory(frame), options)], name, checked_conditions(conditions))

    @classmethod
    def _from_sources(cls, sources: list[Source], name: str | None, conditions: dict[str, float]) -> Self:
        """The constructor for `read`, which has made the sources itself."""
        experiment = cls.__new__(cls)
        experiment._set_up(sources, name, conditions)
        return experiment

    def _set_up(self, sources: list[Source], name: str | None, conditions: dict[str, float]) -> None:
        self.name = None if name is None else str(name)
        self._sources = sources
        self._conditions = conditions
        # A wrong `time` or `long` needs no model to be seen, so it is reported at the line that gave it.
        for source in sources:
            if source.options.time is not None:
                require(source.sheet, source.options.time, "time")
            source.labels()

    def __repr__(self) -> str:
        sources = " + ".join(source.sheet.source for source in self._sources)
        return f"<Experiment {self.name or 'unnamed'} from {sources}: {', '.join(self.headers)}>"

    @property
    def headers(self) -> list[str]:
        """The column names as they were written, and the names of the conditions.

        Returns
        -------
        list of str
            Each name once, in the order of the files and their columns, with the conditions last.
        """
        written = [header for source in self._sources for header in source.sheet.headers + source.labels() if header]
        return _once_each([*written, *self._conditions])

    def table(self, names: Sequence[str], time_unit: str | None) -> Table:
        """The columns with these names as numbers, in order of time: what a fit is given.

        Parameters
        ----------
        names : list of str
            The model's names for its inputs and measurements. Those with no column are left out.
        time_unit : str or None
            The model's unit, to which times are converted. With None, numbers keep the file's unit.

        Returns
        -------
        Table
            Its `time`, `start` and `columns` are the numbers, and its `notes` are the warnings from reading.

        Raises
        ------
        DataError
            If a cell of a used column is not a number, a name matches two columns, a header given in `columns` is
            absent, or the times are ambiguous or cannot be converted. The message names the place and the remedy.

        Examples
        --------
        >>> import amle
        >>> table = amle.Experiment({"time [s]": [90, 0], "CA": [0.9, 2.0]}).table(["CA"], "min")
        >>> table.time.tolist(), table.columns["CA"].tolist()
        ([0.0, 1.5], [2.0, 0.9])
        """
        names = _once_each(names)
        parts = self._parts(names)
        table = merging.join(self.name or "run1", parts, align(parts, time_unit), names, self._conditions)
        units = {name: part.sheet.units[column] for part in parts for name, column in part.columns.items()}
        return replace(
            table,
            notes=table.notes + self._unused_option_notes(names),
            units={name: unit for name, unit in units.items() if unit},
            start_given=any(source.options.start is not None for source in self._sources),
        )

    def describe(self, names: Sequence[str], time_unit: str | None) -> list[str]:
        """Say how each file was read and which column feeds each name, as `amle check` does.

        Parameters
        ----------
        names : list of str
            The model's names for its inputs and measurements.
        time_unit : str or None
            The model's unit, to which times are converted. With None, numbers keep the file's unit.

        Returns
        -------
        list of str
            Lines to print: each file's form, time and columns, the names with no column, the start, and the
            warnings from reading.

        Raises
        ------
        DataError
            If the columns or the times cannot be read, as for `table`.

        Examples
        --------
        >>> import amle
        >>> run = amle.Experiment({"time": [0, 5], "CA": [2.0, 0.9]})
        >>> print(*run.describe(["CA", "T"], "min"), sep="\\n")
        the table: 2 rows; in memory
          time <- column 'time', numbers, taken to be in min: 0 to 5 min
          CA <- column 'CA': 2 values, 0.9 to 2, longest gap 5 min after 0
        T: no column
        starts at 0 min
        """
        names = _once_each(names)
        parts = self._parts(names)
        alignment = align(parts, time_unit)
        notes = merging.notes(parts, alignment) + self._unused_option_notes(names)
        return description.describe(parts, alignment, names, self._conditions) + [f"Warning: {note}" for note in notes]

    def to_frame(self, names: str | Sequence[str] | None = None, time_unit: str | None = None) -> pd.DataFrame:
        """What was read, as a DataFrame indexed by time.

        Parameters
        ----------
        names : str or list of str, optional
            The columns wanted. By default, the conditions and every column that is wholly numbers. Name a column
            to learn why it is left out.
        time_unit : str, optional
            The unit of the index. By default, numbers keep the file's unit and dates become seconds from the start.

        Returns
        -------
        DataFrame
            A column of floats for each name, with NaN where nothing was measured, in order of time. Censored cells
            stay text, such as "<0.01".

        Raises
        ------
        DataError
            If a name has no column, or the columns or the times cannot be read, as for `table`.

        Warns
        -----
        FitWarning
            For each doubt about how the data were read, as a fit does.

        Examples
        --------
        >>> import amle
        >>> run = amle.Experiment({"time [s]": [0, 90], "CA": ["2,5", "n/a"], "remark": ["ok", "spilt"]})
        >>> run.to_frame(time_unit="min").to_dict()
        {'CA': {0.0: 2.5, 1.5: nan}}
        """
        has_every_column = names is None
        if names is None:
            names = [name for source in self._sources for name in source.numeric_names()] + list(self._conditions)
        elif isinstance(names, str):
            names = [names]
        names = _once_each(names)
        parts = self._parts(names, any_may_label=has_every_column)
        clocks = [part.clock for part in parts]
        if not any(clock.unit for clock in clocks) and any(clock.kind != "number" for clock in clocks):
            time_unit = time_unit or "s"
        alignment = align(parts, time_unit)
        table = merging.join("", parts, alignment, names, self._conditions)
        for name in names:
            if name not in table.columns:
                raise no_column([part.sheet for part in parts], name, "the frame")
        for note in table.notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        label = f"time [{alignment.unit}]" if alignment.unit else "time"
        censored = {name: censoring.as_cells(table.columns[name], sides) for name, sides in table.censoring.items()}
        return pd.DataFrame(table.columns | censored, index=pd.Index(table.time, name=label))

    def _parts(self, names: Sequence[str], any_may_label: bool = False) -> list[Part]:
        """Each table that holds some of the names, read. `any_may_label` is for `Source.finished`."""
        sought = [name for name in names if name not in self._conditions]
        sources = [section for source in self._sources for section in sections_for(source, sought)]
        held = set(self._conditions)
        if len(sources) > 1:
            held.update(*(source.names_in_header(names) for source in sources))
        sources = [source.spread(names, held) for source in sources]
        _check_renaming(sources, names)
        parts = stopwatch.settled(_read_together(sources, names))
        return [source.finished(part, any_may_label) for source, part in zip(sources, parts)]

    def _unused_option_notes(self, names: Sequence[str]) -> list[str]:
        """A name in `columns`, `conditions` or `limits` that the model lacks is probably misspelt."""
        renamed = {name for source in self._sources for name in source.options.columns} - {"time"}
        limited = {name for source in self._sources for name in source.options.limits or ()}
        return [
            f"{name!r} in {option(argument)} is not used by the model. {suggest(name, names)}"
            for argument, given in (("columns", renamed), ("conditions", set(self._conditions)), ("limits", limited))
            for name in sorted(given - set(names))
        ]


def counted(experiment: Experiment) -> Experiment:
    """The same with its rows counted in place of a time, unless a time was named or must join several files."""
    source, *others = experiment._sources
    options = source.options
    if others or options.time is not None or "time" in options.columns:
        return experiment
    return Experiment._from_sources([source.counted()], experiment.name, experiment._conditions)


def _read_together(sources: Sequence[Source], names: Sequence[str]) -> list[Part]:
    """Files are merged on their dates if all of them have dates."""
    if len(sources) == 1:
        return [sources[0].read(names)]
    # Each file's elapsed time may have a zero of its own, whereas dates are common to all.
    parts = [source.read(names, merging=True, prefer_dates=True) for source in sources]
    if all(part.clock.kind == "date" for part in parts):
        return parts
    return [source.read(names, merging=True) for source in sources]


def _check_renaming(sources: Sequence[Source], names: Sequence[str]) -> None:
    """A header that the user gave for one of these names must be in at least one of the files."""
    for name in names:
        renaming = [source for source in sources if name in source.options.columns]
        if renaming and all(lookup(source.sheet, source.options.columns[name]) is None for source in renaming):
            raise no_column([source.sheet for source in renaming], renaming[0].options.columns[name], repr(name))


def _once_each(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
