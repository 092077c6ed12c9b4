"""An input's value at any time, from the rows in which it was recorded."""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats


class Series(NamedTuple):
    """`values` at the times `when`, and `before` until the first of those. It is interpolated, or else held."""

    when: Floats
    values: Floats
    before: float
    is_interpolated: bool

    def at(self, times: Floats, *, stepped: bool = True) -> Floats:
        """At the time of a step, the value after it if `stepped`."""
        latest = np.searchsorted(self.when, times, side="right" if stepped else "left") - 1
        found = np.interp(times, self.when, self.values) if self.is_interpolated else self.values[latest]
        return np.where(latest < 0, self.before, found)

    def slope(self, times: Floats) -> Floats:
        """Of one that is interpolated."""
        gaps = np.diff(self.when)
        slopes = np.pad(np.diff(self.values) / np.where(gaps > 0, gaps, np.inf), 1)
        return slopes[np.searchsorted(self.when, times, side="right")]

    def delayed(self, start: float, lag: float, before: float | None) -> "Series":
        """What arrives `lag` later. Only the times at which it steps or bends are kept."""
        when = np.append(start, self.when) + lag
        values = np.append(self.values[0], self.values)
        first = values[0] if before is None else before
        kept = np.diff(values, prepend=first) != 0
        kept[0] = True
        kept |= self.is_interpolated
        return Series(when[kept], values[kept], first, self.is_interpolated)

    @property
    def steps(self) -> Floats:
        """The times at which it is not continuous."""
        is_step = np.diff(self.values, prepend=self.before) != 0
        if self.is_interpolated:
            is_step[1:] &= np.diff(self.when) == 0
        return self.when[is_step]
