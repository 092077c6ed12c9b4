"""What the user has said about one file or table, checked once."""

import codecs
import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from amle.errors import DataError

Start = float | str | datetime.date | datetime.time | datetime.timedelta | np.datetime64
Missing = str | float | Iterable[str | float]

_FLAGS = {"columns": "--column", "conditions": "--condition"}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def option(name: str, value: str | None = None) -> str:
    """An option as a message offers it, spelt for both Python and the command line."""
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    return f"{name}= ({flag})" if value is None else f"{name}={value!r} ({flag} {value})"


def is_number(value: Any) -> bool:
    """Whether this is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@dataclass
class Options:
    """The arguments of `read` that concern a single file. `read` documents them."""

    time: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    start: Any = None
    time_unit: str | None = None
    missing: Any = None
    dt: float | None = None
    run: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        _require(isinstance(self.columns, Mapping), "columns", "a dict {model name: file name}", self.columns)
        self.columns = {str(name): str(header) for name, header in self.columns.items()}
        self.time = None if self.time is None else str(self.time)
        self.run = None if self.run is None else str(self.run)
        self._check_time()
        self._check_dialect()

    def _check_time(self) -> None:
        _require(self.dt is None or (is_number(self.dt) and self.dt > 0), "dt", "a positive number", self.dt)
        if self.dt is not None and self.time is not None:
            raise DataError(f"Give either {option('time')} or {option('dt')}, not both.")
        moment = str | datetime.date | datetime.time | datetime.timedelta | np.datetime64 | None
        valid = is_number(self.start) or isinstance(self.start, moment)
        _require(valid, "start", "a finite number, a date or a clock time", self.start)
        _require(isinstance(self.time_unit, str | None), "time_unit", "text such as 'min'", self.time_unit)
        _require(self.day_first in (None, True, False), "day_first", "True or False", self.day_first)
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, TypeError, OSError):
                _require(False, "timezone", "a name such as 'Europe/Berlin' or 'UTC'", self.timezone)

    def _check_dialect(self) -> None:
        given = () if self.missing is None else self.missing
        self.missing = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        _require(all(isinstance(m, str | Real) for m in self.missing), "missing", "texts or numbers", given)
        _require(self.decimal in (None, ".", ","), "decimal", "'.' or ','", self.decimal)
        if self.separator is not None:
            mark = self.separator = _SEPARATORS.get(str(self.separator), str(self.separator))
            valid = len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '".\r\n\0'
            _require(valid, "separator", "one punctuation mark, 'tab' or 'space'", mark)
        row = self.header_row
        _require(row is None or (isinstance(row, Integral) and row > 0), "header_row", "1 or more", row)
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(self.encoding).name
                "".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                _require(False, "encoding", "a name such as 'utf-8' or 'cp1251'", self.encoding)


def checked_conditions(conditions: Mapping[str, float] | None) -> dict[str, float]:
    """Constant inputs as plain floats."""
    if conditions is None:
        return {}
    valid = isinstance(conditions, Mapping) and all(map(is_number, conditions.values()))
    _require(valid, "conditions", "a dict of finite numbers", conditions)
    return {str(name): float(value) for name, value in conditions.items()}


def _require(valid: bool, name: str, expected: str, value: Any) -> None:
    if not valid:
        raise DataError(f"{option(name)} must be {expected}, not {value!r}.")
