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

_Moment = str | datetime.date | datetime.time | datetime.timedelta | np.datetime64
Start = float | _Moment
Missing = str | float | Iterable[str | float]
Limits = Mapping[str, float | tuple[float | None, float | None]]

# The flags that are not spelt as their arguments are.
_FLAGS = {"columns": "--column", "conditions": "--condition", "limits": "--limit"}
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def option(name: str, value: str | int | None = None) -> str:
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
    start: Any = None  # a `Start` or None
    time_unit: str | None = None
    missing: Any = None  # given as `Missing` or None, and kept as a tuple
    limits: Any = None  # given as `Limits` or None, and kept as {name: (lower, upper)} or None
    long: tuple[str, str] | None = None
    dt: float | None = None
    run: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        self._check_names()
        self._check_time()
        self._check_missing()
        self._check_limits()
        self._check_dialect()

    def _check_names(self) -> None:
        """Headers are kept as text, though a DataFrame's columns may be labelled by numbers."""
        if not isinstance(self.columns, Mapping):
            raise _wrong("columns", "a dict {model name: file name}", self.columns)
        self.columns = {str(name): str(header) for name, header in self.columns.items()}
        if self.time is not None:
            self.time = str(self.time)
        if self.run is not None:
            self.run = str(self.run)
        if self.long is not None:
            if not (isinstance(self.long, tuple | list) and len(self.long) == 2 and self.long[0] != self.long[1]):
                raise _wrong("long", "two headers, that of the labels and that of the values", self.long)
            self.long = (str(self.long[0]), str(self.long[1]))

    def _check_time(self) -> None:
        if self.dt is not None:
            if not (is_number(self.dt) and self.dt > 0):
                raise _wrong("dt", "a positive number", self.dt)
            if self.time is not None:
                raise DataError(f"Give either {option('time')} or {option('dt')}, not both.")
        if not (self.start is None or is_number(self.start) or isinstance(self.start, _Moment)):
            raise _wrong("start", "a finite number, a date or a clock time", self.start)
        if not isinstance(self.time_unit, str | None):
            raise _wrong("time_unit", "text such as 'min'", self.time_unit)
        if self.day_first not in (None, True, False):
            raise _wrong("day_first", "True or False", self.day_first)
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, TypeError, OSError):
                raise _wrong("timezone", "a name such as 'Europe/Berlin' or 'UTC'", self.timezone) from None

    def _check_missing(self) -> None:
        given = () if self.missing is None else self.missing
        several = isinstance(given, Iterable) and not isinstance(given, str)
        self.missing = tuple(given) if several else (given,)
        if not all(isinstance(marker, str | Real) for marker in self.missing):
            raise _wrong("missing", "texts or numbers", given)

    def _check_limits(self) -> None:
        if self.limits is None:
            return
        expected = "a dict that gives each name a finite number, or a pair (lower, upper)"
        if not isinstance(self.limits, Mapping):
            raise _wrong("limits", expected, self.limits)
        pairs = {
            str(name): tuple(limit) if isinstance(limit, tuple | list) else (limit, None)
            for name, limit in self.limits.items()
        }
        for pair in pairs.values():
            given = [limit for limit in pair if limit is not None]
            if not (len(pair) == 2 and given and all(map(is_number, given)) and given == sorted(set(given))):
                raise _wrong("limits", expected, self.limits)
        self.limits = pairs or None

    def _check_dialect(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise _wrong("decimal", "'.' or ','", self.decimal)
        if self.separator is not None:
            self.separator = _NAMED_SEPARATORS.get(str(self.separator), str(self.separator))
            if not _can_separate(self.separator):
                raise _wrong("separator", "one punctuation mark, 'tab' or 'space'", self.separator)
        if self.header_row is not None and not (isinstance(self.header_row, Integral) and self.header_row > 0):
            raise _wrong("header_row", "1 or more", self.header_row)
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(self.encoding).name
                "".encode(self.encoding)  # This refuses codecs that are not for text, such as "hex".
            except (LookupError, TypeError, ValueError):
                raise _wrong("encoding", "a name such as 'utf-8' or 'cp1251'", self.encoding) from None


def checked_conditions(conditions: Mapping[str, float] | None) -> dict[str, float]:
    """Constant inputs as plain floats."""
    if conditions is None:
        return {}
    if not (isinstance(conditions, Mapping) and all(map(is_number, conditions.values()))):
        raise _wrong("conditions", "a dict of finite numbers", conditions)
    return {str(name): float(value) for name, value in conditions.items()}


def _can_separate(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '".\r\n\0'


def _wrong(name: str, expected: str, value: Any) -> DataError:
    return DataError(f"{option(name)} must be {expected}, not {value!r}.")
