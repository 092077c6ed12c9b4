"""One run of the process, kept as it was given until a model says which columns matter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from amle.data import description, merging
from amle.data.frames import from_memory
from amle.data.names import absent, lookup, require
from amle.data.options import Missing, Options, Start, checked_conditions, option
from amle.data.source import Part, Source
from amle.data.table import Table
from amle.data.timeline import align
from amle.errors import suggest


class Experiment:
    """One run of the process: inputs and measurements against time.

    `frame` is a DataFrame or a dict of columns, in which a single number is a constant. It is copied.
    An index of dates or durations, or one named like time, is the time column unless `time` names another.
    The other arguments are those of `read`.
    """

    name: str | None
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
            day_first=day_first,
            timezone=timezone,
            decimal=decimal,
        )
        self._fill([Source(from_memory(frame), options)], name, checked_conditions(conditions))

    @classmethod
    def _of(cls, sources: list[Source], name: str | None, conditions: dict[str, float]) -> Self:
        experiment = cls.__new__(cls)
        experiment._fill(sources, name, conditions)
        return experiment

    def _fill(self, sources: list[Source], name: str | None, conditions: dict[str, float]) -> None:
        self.name = None if name is None else str(name)
        self._sources, self._conditions = sources, conditions
        for source in sources:
            if source.options.time is not None:
                require(source.sheet, source.options.time, "time")

    def __repr__(self) -> str:
        sources = " + ".join(source.sheet.source for source in self._sources)
        return f"<Experiment {self.name or 'unnamed'} from {sources}: {', '.join(self.headers)}>"

    @property
    def headers(self) -> list[str]:
        """The column names as they were written, and the names of the conditions."""
        written = [header for source in self._sources for header in source.sheet.headers if header]
        return list(dict.fromkeys([*written, *self._conditions]))

    def table(self, names: Sequence[str], time_unit: str | None) -> Table:
        """The columns with these names as numbers, in order of time. Names with no column are left out."""
        names = list(dict.fromkeys(names))
        parts = self._parts(names)
        table = merging.join(self.name or "run1", parts, align(parts, time_unit), names, self._conditions)
        renamed = {name for source in self._sources for name in source.options.columns} - {"time"}
        for given, argument in ((renamed, "columns"), (set(self._conditions), "conditions")):
            for name in sorted(given - set(names)):
                table.notes.append(f"{name!r} in {option(argument)} is not used by the model. {suggest(name, names)}")
        units = {name: part.sheet.units[column] for part in parts for name, column in part.columns.items()}
        return replace(
            table,
            units={name: unit for name, unit in units.items() if unit},
            start_given=any(source.options.start is not None for source in self._sources),
        )

    def describe(self, names: Sequence[str], time_unit: str | None) -> list[str]:
        """Lines that say how each file was read and which column feeds each name."""
        names = list(dict.fromkeys(names))
        parts = self._parts(names)
        return description.describe(parts, align(parts, time_unit), names, self._conditions)

    def to_frame(self, names: Sequence[str] | None = None, time_unit: str | None = None) -> pd.DataFrame:
        """What was read, indexed by time: the named columns, or else all that are wholly numbers.

        Without `time_unit`, numbers keep the file's unit and dates become seconds from the start.
        """
        chosen = [names] if isinstance(names, str) else names
        if chosen is None:
            chosen = [name for source in self._sources for name in source.numeric_names()]
            chosen += self._conditions
        chosen = list(dict.fromkeys(chosen))
        parts = self._parts(chosen)
        if not any(part.clock.unit for part in parts) and any(part.clock.kind != "number" for part in parts):
            time_unit = time_unit or "s"
        timeline = align(parts, time_unit)
        table = merging.join("", parts, timeline, chosen, self._conditions)
        for name in chosen:
            if name not in table.columns:
                raise absent([part.sheet for part in parts], name, "the frame")
        label = f"time [{timeline.unit}]" if timeline.unit else "time"
        return pd.DataFrame(table.columns, index=pd.Index(table.time, name=label))

    def _parts(self, names: Sequence[str]) -> list[Part]:
        """Each source read. Files are merged on their dates if all of them have dates."""
        self._check_renaming(names)
        if len(self._sources) == 1:
            return [self._sources[0].read(names)]
        parts = [source.read(names, merging=True, prefer_dates=True) for source in self._sources]
        if all(part.clock.kind == "date" for part in parts):
            return parts
        return [source.read(names, merging=True) for source in self._sources]

    def _check_renaming(self, names: Sequence[str]) -> None:
        for name in names:
            asked = [(s.sheet, s.options.columns[name]) for s in self._sources if name in s.options.columns]
            if asked and all(lookup(sheet, header) is None for sheet, header in asked):
                raise absent([sheet for sheet, _ in asked], asked[0][1], repr(name))
