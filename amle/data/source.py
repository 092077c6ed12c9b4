"""One file's share of an experiment: its rows, its clock, and the columns that a model uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import clock, timecolumn
from amle.data.cells import MISSING
from amle.data.clock import Clock
from amle.data.names import assigned_columns, match_exactly, match_loosely, run_column, timelike
from amle.data.numerals import numbers, without_sentinels
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct, filled_down, first_true
from amle.data.stamps import as_text
from amle.data.timecolumn import TimeColumns
from amle.data.units import bare_name
from amle.errors import DataError


@dataclass(frozen=True)
class Part:
    """A source read for one model. `rows` are indices in the sheet, and every array follows them.

    `values` and `columns` give the numbers and the sheet's column for each of the model's names that was found.
    """

    sheet: Sheet
    rows: Ints
    clock: Clock
    values: dict[str, Floats]
    columns: dict[str, int]
    notes: list[str]

    @property
    def row_numbers(self) -> Ints:
        """The rows' numbers in the file."""
        return self.sheet.rows[self.rows]

    def where(self, index: int) -> str:
        """The place of one of this part's rows, for a message."""
        return self.sheet.where(self.rows[index])


@dataclass(frozen=True)
class Source:
    """A sheet with the user's options. For one run in it, `selection` has the indices of that run's rows."""

    sheet: Sheet
    options: Options
    selection: Ints | None = None

    def split(self) -> dict[str, "Source"]:
        """A source for each label in the run column, in order of appearance."""
        sheet = self.sheet
        column = run_column(sheet, self.options)
        assert column is not None
        runs, labels = _run_labels(sheet.cells[column])
        unlabelled = runs < 0
        if unlabelled[0]:
            raise sheet.error(0, column, "the run has no label. Fill it in.")
        if unlabelled.any():
            row = sheet.rows[first_true(unlabelled)]
            sheet.notes.append(f"{sheet.source}: rows with no run label, such as row {row}, joined the run above.")
            runs = filled_down(runs, unlabelled)
        # One sort serves all the runs, where a search for each would be slow in a file of thousands.
        by_run = np.argsort(runs, kind="stable")
        ends = np.cumsum(np.bincount(runs))
        return {label: replace(self, selection=rows) for label, rows in zip(labels, np.split(by_run, ends[:-1]))}

    def numeric_names(self) -> list[str]:
        """The names, after renaming, of the columns that are wholly numbers and are not the time."""
        sheet = self.sheet
        options = self._options_for(names=())
        assigned = assigned_columns(sheet, options.columns)
        taken = set(assigned.values())
        if options.dt is None:
            taken.update(timecolumn.choose(sheet, options, taken, prefer_dates=False).used)
        runs = run_column(sheet, options)

        names = list(assigned)
        bare_names = [bare_name(header) for header in sheet.headers]
        for column, header in enumerate(sheet.headers):
            if not header or column in taken or column == runs or sheet.headers.count(header) > 1:
                continue
            # `T [K]` and `T [C]` keep their units, which alone tell them apart.
            name = header if bare_names.count(bare_names[column]) > 1 else bare_names[column]
            if name not in options.columns and timelike(header) is None and self._is_numeric(column):
                names.append(name)
        return names

    def read(self, names: Sequence[str], merging: bool = False, prefer_dates: bool = False) -> Part:
        """The columns for these names, and the time.

        `merging` says that other files will share the clock, and `prefer_dates` is for `timecolumn.choose`.
        """
        sheet = self.sheet
        options = self._options_for(names)
        columns, time = _assign_columns(sheet, names, options, prefer_dates)
        rows = np.arange(len(sheet.rows)) if self.selection is None else self.selection
        values = {}
        notes = list(sheet.notes)
        for name, column in columns.items():
            values[name] = without_sentinels(numbers(sheet, column, options).values[rows], options)
            notes += self._column_notes(name, column, values[name], options)
        if time is None:
            return Part(sheet, rows, clock.counted(sheet, len(rows), options), values, columns, notes)

        # The very date matters only if it is compared with another file's, a zone's rules or a start.
        spans_only = not (merging or options.timezone or options.start)
        stamps = timecolumn.parse(sheet, time, options, spans_only)
        untimed = np.isnan(stamps.values[rows])
        if untimed.any():
            _check_nothing_lost(sheet, rows, untimed, values, time)
            rows = rows[~untimed]
            values = {name: measured[~untimed] for name, measured in values.items()}
        notes += [sheet.column_notes[column] for column in time.used if column in sheet.column_notes]
        if stamps.kind == "number" and (note := numbers(sheet, time.main, options).note):
            notes.append(note)
        return Part(sheet, rows, clock.from_column(sheet, rows, time, stamps, options), values, columns, notes)

    def _options_for(self, names: Sequence[str]) -> Options:
        """Renaming a column to "time" is another way to name the time column, unless the model has that name."""
        options = self.options
        if "time" not in options.columns or "time" in names or options.dt:
            return options
        columns = dict(options.columns)
        header = columns.pop("time")
        return replace(options, columns=columns, time=options.time or header)

    def _is_numeric(self, column: int) -> bool:
        try:
            return not np.isnan(numbers(self.sheet, column, self.options).values).all()
        except DataError:
            return False

    def _column_notes(self, name: str, column: int, values: Floats, options: Options) -> list[str]:
        """The warnings about a column that the model uses."""
        sheet = self.sheet
        notes = [note for note in (numbers(sheet, column, options).note, sheet.column_notes.get(column)) if note]
        # One run of several may well lack a measurement.
        if self.selection is None and np.isnan(values).all():
            notes.append(f"{sheet.source}: {sheet.label(column)} has no values.")
        t_for_temperature = sheet.headers[column] == "t" and name == "T" and name not in options.columns
        if t_for_temperature and len(values) > 2 and (np.diff(values) > 0).all():
            notes.append(f"{sheet.source}: column 't' was read as 'T', but it rises like a time.")
        return notes


def _run_labels(cells: Any) -> tuple[Ints, list[str]]:
    """Each row's run as an index among the labels, or -1 if it has none, and the labels."""
    codes, uniques = distinct(cells)
    labels = np.array([*map(_run_label, uniques), None], object)
    # Cells that differ may give one label, as 1 and "1" do.
    return distinct(labels[codes])


def _run_label(cell: Any) -> str | None:
    # A gap in a column of whole numbers makes pandas store them as floats, but run 1 is not called 1.0.
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = as_text(cell)
    return None if text.lower() in MISSING else text


def _assign_columns(
    sheet: Sheet, names: Sequence[str], options: Options, prefer_dates: bool
) -> tuple[dict[str, int], TimeColumns | None]:
    """The column of each name that has one, and the time's, which is None if rows are counted.

    Exact names choose first, then time, then the names that differ in case: `t` is time before it is `T`.
    """
    matched = match_exactly(sheet, names, options.columns)
    taken = set(matched.values())
    time = _time_columns(sheet, options, taken, prefer_dates) if options.dt is None else None
    # A column that is time only by coming first stays open to the names, so that a clash is found and reported.
    if time is not None and not time.by_default:
        taken.update(time.used)
    unmatched = [name for name in names if name not in matched and name not in options.columns]
    matched |= match_loosely(sheet, unmatched, taken)
    columns = {name: matched[name] for name in names if name in matched}
    if time is not None:
        _check_time_is_apart(sheet, columns, time, options)
    return columns, time


def _time_columns(sheet: Sheet, options: Options, taken: set[int], prefer_dates: bool) -> TimeColumns:
    """The time's columns. If the labels of the runs come first, the default is the column after them."""
    runs = run_column(sheet, options)
    time = timecolumn.choose(sheet, options, taken if runs is None else taken | {runs}, prefer_dates)
    if time.by_default and time.main == runs and time.main + 1 < len(sheet.headers):
        return replace(time, main=time.main + 1)
    return time


def _check_time_is_apart(sheet: Sheet, columns: dict[str, int], time: TimeColumns, options: Options) -> None:
    """Refuse a column that is both the time and one of the model's, unless the user asked for both."""
    for name, column in columns.items():
        deliberate = options.time is not None and name in options.columns
        if column in time.used and not deliberate:
            why = "comes first and no column is named like time" if time.by_default else "was named as the time"
            raise DataError(
                f"{sheet.source}: {sheet.label(column)} {why}, but it is the model's {name!r}. "
                f"Name the time column with {option('time')}, or give a step with {option('dt')}."
            )


def _check_nothing_lost(sheet: Sheet, rows: Ints, untimed: Mask, values: dict[str, Floats], time: TimeColumns) -> None:
    """Rows with no time may be dropped only if they hold none of the model's values, and other rows remain."""
    has_value = np.zeros(len(rows), bool)
    for measured in values.values():
        has_value |= ~np.isnan(measured)
    lost = untimed & has_value
    if lost.any() or untimed.all():
        raise sheet.error(rows[first_true(lost)], time.main, "the row has no time. Fill it in or delete the row.")
