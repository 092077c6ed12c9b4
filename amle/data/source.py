"""One file's share of an experiment: its rows, its clock, and the columns that a model uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import clock, timecolumn
from amle.data.cells import MISSING
from amle.data.clock import Clock
from amle.data.names import lookup, match_loosely, match_surely, require, time_header
from amle.data.numerals import numbers, without_sentinels
from amle.data.options import Options, option
from amle.data.sheet import Sheet, distinct
from amle.data.stamps import as_text
from amle.data.timecolumn import TimeColumns
from amle.data.units import split_unit
from amle.errors import DataError


@dataclass(frozen=True)
class Part:
    """A source read for one model. `rows` are places in the sheet, and every array follows them."""

    sheet: Sheet
    rows: Ints
    clock: Clock
    values: dict[str, Floats]
    columns: dict[str, int]
    notes: list[str]


@dataclass(frozen=True)
class Source:
    """A sheet, or the rows of one run in it, with the user's options."""

    sheet: Sheet
    options: Options
    selection: Ints | None = None

    def split(self) -> dict[str, "Source"]:
        """A source for each label in the run column, in order of appearance."""
        sheet = self.sheet
        assert self.options.run is not None
        column = require(sheet, self.options.run, "the runs")
        places, found = distinct(sheet.cells[column])
        texts = [as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in found]
        cells = np.array([None if text.lower() in MISSING else text for text in [*texts, ""]], object)
        places, labels = distinct(cells[places])
        if places[0] < 0:
            raise sheet.error(0, column, "the run has no label. Fill it in.")
        if (places < 0).any():
            row = sheet.rows[(places < 0).argmax()]
            sheet.notes.append(f"{sheet.source}: rows with no run label, such as row {row}, joined the run above.")
            places = places[np.maximum.accumulate(np.where(places < 0, 0, np.arange(len(places))))]
        groups = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1])
        return {label: replace(self, selection=rows) for label, rows in zip(labels, groups)}

    def numeric_names(self) -> list[str]:
        """The names, after renaming, of the columns that are wholly numbers and are not the time."""
        sheet, options = self.sheet, self._options(())
        renamed = {name: lookup(sheet, header) for name, header in options.columns.items()}
        taken = {column for column in renamed.values() if column is not None}
        time = [] if options.dt else timecolumn.choose(sheet, options, taken, False).used
        skipped = taken | set(time) | self._run_column()
        bare = [split_unit(header)[0] for header in sheet.headers]
        names = [name for name, column in renamed.items() if column is not None]
        for column, header in enumerate(sheet.headers):
            if header and column not in skipped and sheet.headers.count(header) == 1:
                name = bare[column] if bare.count(bare[column]) == 1 else header
                if name not in renamed and time_header(header)[0] is None and self._is_numeric(column):
                    names.append(name)
        return names

    def read(self, names: Sequence[str], merging: bool = False, prefer_dates: bool = False) -> Part:
        """The columns for these names, and the time."""
        sheet, options = self.sheet, self._options(names)
        columns, time = self._assign(names, options, prefer_dates)
        rows = np.arange(len(sheet.rows)) if self.selection is None else self.selection
        notes, values = list(sheet.notes), {}
        for name, column in columns.items():
            parsed = numbers(sheet, column, options)
            values[name] = without_sentinels(parsed.values[rows], options)
            notes += filter(None, (parsed.note, sheet.column_notes.get(column)))
            if self.selection is None and np.isnan(values[name]).all():
                notes.append(f"{sheet.source}: {sheet.label(column)} has no values.")
            by_case = sheet.headers[column] == "t" and name == "T" and name not in options.columns
            if by_case and len(rows) > 2 and (np.diff(values[name]) > 0).all():
                notes.append(f"{sheet.source}: column 't' was read as 'T', but it rises like a time.")
        if time is None:
            return Part(sheet, rows, clock.counted(sheet, len(rows), options), values, columns, notes)

        spans_only = not (merging or options.timezone or options.start)
        stamps = timecolumn.parse(sheet, time, options, spans_only)
        untimed = np.isnan(stamps.values[rows])
        if untimed.any():
            lost = untimed & np.any([~np.isnan(v) for v in values.values()] or [untimed], axis=0)
            if untimed.all() or (values and lost.any()):
                problem = "the row has no time. Fill it in or delete the row."
                raise sheet.error(rows[lost.argmax()], time.main, problem)
            rows, values = rows[~untimed], {name: v[~untimed] for name, v in values.items()}
        notes += filter(None, map(sheet.column_notes.get, time.used))
        if stamps.kind == "number":
            notes += filter(None, [numbers(sheet, time.main, options).note])
        return Part(sheet, rows, clock.from_column(sheet, rows, time, stamps, options), values, columns, notes)

    def _options(self, names: Sequence[str]) -> Options:
        """Renaming a column to "time" is another way to name the time column."""
        options = self.options
        if "time" not in options.columns or "time" in names or options.dt:
            return options
        columns = dict(options.columns)
        header = columns.pop("time")
        return replace(options, columns=columns, time=options.time or header)

    def _run_column(self) -> set[int]:
        return set() if self.options.run is None else {require(self.sheet, self.options.run, "the runs")}

    def _is_numeric(self, column: int) -> bool:
        try:
            return not np.isnan(numbers(self.sheet, column, self.options).values).all()
        except DataError:
            return False

    def _assign(
        self, names: Sequence[str], options: Options, prefer_dates: bool
    ) -> tuple[dict[str, int], TimeColumns | None]:
        """Exact names choose first, then time, then the names that differ in case: `t` is time before `T`."""
        sheet = self.sheet
        columns = match_surely(sheet, names, options.columns)
        time = None
        if options.dt is None:
            time = timecolumn.choose(sheet, options, {*columns.values(), *self._run_column()}, prefer_dates)
            if time.by_default and time.main in self._run_column() and time.main + 1 < len(sheet.headers):
                time = replace(time, main=time.main + 1)
        rest = [name for name in names if name not in columns and name not in options.columns]
        reserved = [] if time is None or time.by_default else time.used
        loose = match_loosely(sheet, rest, {*columns.values(), *reserved}) if rest else {}
        columns = {name: (columns | loose)[name] for name in names if name in columns or name in loose}
        for name, column in columns.items():
            deliberate = options.time is not None and name in options.columns
            if time is not None and column in time.used and not deliberate:
                why = "comes first and no column is named like time" if time.by_default else "was named as the time"
                raise DataError(
                    f"{sheet.source}: {sheet.label(column)} {why}, but it is the model's {name!r}. "
                    f"Name the time column with {option('time')}, or give a step with {option('dt')}."
                )
        return columns, time
