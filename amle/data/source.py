"""One file's share of an experiment: its rows, its clock, and the columns that a model uses."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import censoring, clock, gathering, long, timecolumn
from amle.data.clock import Clock
from amle.data.labels import RunRows, runs_in
from amle.data.misspelling import skipped_label_notes
from amle.data.names import assigned_columns, fold, match_exactly, match_loosely, run_column, spellings, timelike
from amle.data.numerals import numbers
from amle.data.options import Options, Start, option
from amle.data.part import Part
from amle.data.pooling import pooling_note
from amle.data.sheet import Sheet, first_true
from amle.data.stamps import Stamps
from amle.data.timecolumn import TimeColumns
from amle.data.units import bare_name
from amle.errors import DataError


@dataclass(frozen=True)
class Source:
    """A sheet with the user's options, and the `others` that its file holds. `run` is given for one run in it."""

    sheet: Sheet
    options: Options
    run: RunRows | None = None
    others: tuple["Source", ...] = ()

    def split(self) -> dict[str, "Source"]:
        """A source for each label in the run column, in order of appearance."""
        sections: dict[str, list[Source]] = {}
        for section in (self, *self.others):
            if section.sheet.fault:
                raise DataError(section.sheet.fault)
            column = run_column(section.sheet, self.options)
            assert column is not None
            for label, run in runs_in(section.sheet, column).items():
                sections.setdefault(label, []).append(Source(section.sheet, self.options, run))
        return {label: replace(first, others=tuple(others)) for label, (first, *others) in sections.items()}

    def adjusted(self, start: Start | None, columns: Mapping[str, str]) -> "Source":
        """The same with another start, if one is given, and with further renamings."""
        own = self.options
        options = replace(own, start=own.start if start is None else start, columns={**own.columns, **columns})
        return replace(self, options=options, others=tuple(other.adjusted(start, columns) for other in self.others))

    def counted(self) -> "Source":
        """The same with its rows counted, so that no column is taken for the time."""
        options = replace(self.options, dt=1.0, start=None, time_unit=None)
        return replace(self, options=options, others=tuple(other.counted() for other in self.others))

    def names_in_header(self, names: Sequence[str]) -> dict[str, list[int]]:
        """The names that may have a column, each with its candidates. Unlike `read`, this refuses nothing."""
        columns: dict[str, list[int]] = {}
        for column, header in enumerate(self.sheet.headers):
            for form in spellings(header):
                columns.setdefault(form, []).append(column)
        forms = {name: fold(self.options.columns.get(name, name)) for name in names}
        return {name: columns[form] for name, form in forms.items() if form in columns}

    def names_held(self, names: Sequence[str]) -> set[str]:
        """The names that have a column, or rows of their own in a long table."""
        with suppress(DataError):  # It is raised again if this source is read.
            return set(self.spread(names, held_elsewhere=()).names_in_header(names))
        return set(names)

    def spread(self, names: Sequence[str], held_elsewhere: Collection[str]) -> "Source":
        """If this is a long table, the same with a column for each of the names that is among its labels."""
        if self.sheet.fault:
            return self
        held = self.names_in_header(names)
        wanted = {name: self.options.columns.get(name, name) for name in names}
        lacking = [wanted[name] for name in names if name not in held and name not in held_elsewhere]
        taken = {column for columns in held.values() for column in columns}
        columns = long.find_columns(self.sheet, self.options, lacking, taken)
        if columns is None:
            return self
        headers = list(wanted.values()) if self.options.long else lacking
        return replace(self, sheet=long.spread(self.sheet, columns, headers))

    def labels(self) -> list[str]:
        """The quantities of a table that the user has declared long."""
        columns = long.find_columns(self.sheet, self.options, lacking=(), taken=())
        return [] if columns is None else long.sheet_labels(self.sheet, columns[0])[1]

    def numeric_names(self) -> list[str]:
        """The names, after renaming, of the columns that are wholly numbers and are not the time."""
        if self.options.long and not self.sheet.long_columns:
            return self.spread(self.labels(), held_elsewhere=()).numeric_names()
        sheet = self.sheet
        options = self._options_for(names=())
        assigned = assigned_columns(sheet, options.columns)
        taken = {*assigned.values(), *sheet.long_columns}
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
            if name not in options.columns and timelike(header) is None and self._is_numeric(name, column):
                names.append(name)
        return names

    def read(self, names: Sequence[str], merging: bool = False, prefer_dates: bool = False) -> Part:
        """The columns for these names, and the time.

        `merging` says that other files will share the clock, and `prefer_dates` is for `timecolumn.choose`.
        """
        sheet = self.sheet
        options = self._options_for(names)
        columns, time = _assign_columns(sheet, names, options, prefer_dates)
        # The very date matters only if it is compared with another file's, a zone's rules or a start.
        spans_only = not (merging or options.timezone or options.start)
        rows = np.arange(len(sheet.rows)) if self.run is None else self.run.rows
        cells = {name: censoring.measured(sheet, column, rows, name, options) for name, column in columns.items()}
        values = {name: measured for name, (measured, _) in cells.items()}
        stamps = None if time is None else timecolumn.parse(sheet, time, options, spans_only)

        notes = list(sheet.notes)
        for name, column in columns.items():
            notes += self._column_notes(name, column, values[name], options)
        if sheet.long_columns:
            times = None if stamps is None else stamps.values[rows]
            notes += skipped_label_notes(sheet, rows, times, _sought_as_labels(sheet, names, columns, options))
        kept, remarks = self._samples(rows, values, time, stamps)
        rows = rows[kept]
        values = {name: measured[kept] for name, measured in values.items()}
        sides = {name: sides[kept] for name, (_, sides) in cells.items() if sides is not None}
        flags = (censoring.flag_note(sheet, column, rows, values[name]) for name, column in columns.items())
        remarks += filter(None, flags)
        if time and stamps:
            remarks += [sheet.column_notes[column] for column in time.used if column in sheet.column_notes]
            if stamps.kind == "number" and (note := numbers(sheet, time.main, options).note):
                remarks.append(note)
        return Part(sheet, rows, _clock(sheet, rows, time, stamps, options), values, columns, notes + remarks, sides)

    def finished(self, part: Part, any_may_label: bool) -> Part:
        """The part that `read` gave, with a warning if it pools several series, and a long table's rows gathered.

        With `any_may_label`, the labels of those series are also sought among the columns that were read.
        """
        sheet = part.sheet
        used = {*part.clock.columns, *sheet.long_columns, run_column(sheet, self.options)}
        if not any_may_label:
            used.update(part.columns.values())
        spare = [column for column in range(sheet.first_spread or len(sheet.headers)) if column not in used]
        by_column = {part.columns[name]: values for name, values in part.values.items()}
        if note := pooling_note(sheet, part.rows, part.clock.values, by_column, spare):
            part = replace(part, notes=[*part.notes, note])
        return gathering.gathered(part) if sheet.long_columns else part

    def _samples(
        self, rows: Ints, values: dict[str, Floats], time: TimeColumns | None, stamps: Stamps | None
    ) -> tuple[Mask | slice, list[str]]:
        """Which rows to keep, and any warning. One with no time or no run may go if it has none of the values."""
        sheet = self.sheet
        untimed = np.zeros(len(rows), bool) if stamps is None else np.isnan(stamps.values[rows])
        has_unlabelled = self.run is not None and self.run.unlabelled.size > 0
        if not (untimed.any() or has_unlabelled):
            return slice(None), []
        has_value = np.zeros(len(rows), bool)
        for measured in values.values():
            has_value |= ~np.isnan(measured)
        kept = ~untimed
        notes: list[str] = []
        if self.run and (column := run_column(sheet, self.options)) is not None:
            # A plan has no values at all, so none of its rows shows itself to be a comment.
            in_run, notes = self.run.without_comments(sheet, column, has_value | (not values))
            kept &= in_run
        lost = untimed & has_value
        if time and (lost.any() or not kept.any()):
            raise sheet.error(rows[first_true(lost)], time.main, "the row has no time. Fill it in or delete the row.")
        return kept, notes

    def _options_for(self, names: Sequence[str]) -> Options:
        """Renaming a column to "time" is another way to name the time column, unless the model has that name."""
        options = self.options
        if "time" not in options.columns or "time" in names or options.dt:
            return options
        columns = dict(options.columns)
        header = columns.pop("time")
        return replace(options, columns=columns, time=options.time or header)

    def _is_numeric(self, name: str, column: int) -> bool:
        try:
            parsed = numbers(self.sheet, column, self.options)
            if parsed.censoring is not None:  # This raises unless every limit is known.
                censoring.measured(self.sheet, column, np.arange(len(parsed.values)), name, self.options)
        except DataError:
            return False
        return parsed.censoring is not None or not np.isnan(parsed.values).all()

    def _column_notes(self, name: str, column: int, values: Floats, options: Options) -> list[str]:
        """The warnings about a column that the model uses."""
        sheet = self.sheet
        notes = [note for note in (numbers(sheet, column, options).note, sheet.column_notes.get(column)) if note]
        # One run of several may well lack a measurement.
        if self.run is None and np.isnan(values).all():
            notes.append(f"{sheet.source}: {sheet.label(column)} has no values.")
        t_for_temperature = sheet.headers[column] == "t" and name == "T" and name not in options.columns
        if t_for_temperature and len(values) > 2 and (np.diff(values) > 0).all():
            notes.append(f"{sheet.source}: column 't' was read as 'T', but it rises like a time.")
        return notes


def _sought_as_labels(
    sheet: Sheet, names: Sequence[str], columns: dict[str, int], options: Options
) -> dict[str, int | None]:
    """The headers of the names that have no ordinary column in a long table, each with its label's column, if any."""
    ordinary = {name for name, column in columns.items() if column < (sheet.first_spread or 0)}
    return {options.columns.get(name, name): columns.get(name) for name in names if name not in ordinary}


def _clock(sheet: Sheet, rows: Ints, time: TimeColumns | None, stamps: Stamps | None, options: Options) -> Clock:
    def clock_of(rows: Ints) -> Clock:
        if time and stamps:
            return clock.from_column(sheet, rows, time, stamps, options)
        return clock.counted(sheet, len(rows), options)

    if sheet.long_columns:
        return gathering.clock_by_label(sheet, rows, clock_of, counted=time is None)
    return clock_of(rows)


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
