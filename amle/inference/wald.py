"""Wald intervals, which take the log-likelihood to be a parabola."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from amle.estimators.calibration import NORMAL_FREEDOM
from amle.estimators.solution import Solution
from amle.inference.levels import half_width
from amle.problem.quantities import Quantity


class Interval(NamedTuple):
    """One row of a table of intervals."""

    item: Quantity
    estimate: float
    stderr: float
    lower: float
    upper: float
    lack: str = ""  # why the fit gave no standard error, if it gave none
    remarks: tuple[str, ...] = ()  # on the ends

    @property
    def note(self) -> str:
        return "; ".join(str(part) for part in (self.lack, *self.remarks) if part)

    def kept_as(self, kind: str) -> "Interval":
        """This row, which is of that `kind`, in a table of another."""
        return self._replace(remarks=(*self.remarks, f"{kind_in_words(kind)} interval"))


def kind_in_words(kind: str) -> str:
    return "Wald" if kind == "wald" else kind


def wald_intervals(solution: Solution, names: list[str], level: float) -> list[Interval]:
    items = solution.quantities
    errors = solution.stderr
    rows = []
    for name in names:
        k = solution.place_of(name)
        row = Interval(items[k], solution.estimates[k], errors[k], np.nan, np.nan, solution.notes.get(name, ""))
        if name in solution.edges and solution.converged:
            rows.append(one_sided(row, *solution.edges[name], level))
        else:
            rows.append(two_sided(row, level))
    return rows


def ends_about(value: float, reach: float, offset: float, *, in_logarithm: bool) -> tuple[float, float]:
    """`reach` to either side of `value + offset`, though never so as to leave out `value`."""
    down = np.maximum(reach - offset, 0.0)
    up = np.maximum(reach + offset, 0.0)
    if in_logarithm:
        return value * np.exp(-down / value), value * np.exp(up / value)
    return value - down, value + up


def two_sided(row: Interval, level: float, freedom: float = NORMAL_FREEDOM, offset: float = 0.0) -> Interval:
    item = row.item
    # The likelihood of a variance, or of a law's shape, is nearer a parabola in its logarithm.
    in_logarithm = item.is_variance or item.kind == "shape"
    reach = half_width(level, freedom) * row.stderr
    lower, upper = ends_about(row.estimate, reach, offset, in_logarithm=in_logarithm)
    if lower < item.lower or upper > item.upper:
        return row._replace(lower=max(lower, item.lower), upper=min(upper, item.upper), remarks=("cut at a bound",))
    return row._replace(lower=lower, upper=upper)


def one_sided(row: Interval, slope: float, curvature: float, level: float) -> Interval:
    """From a bound, to where the parabola of this `slope` and `curvature` has fallen by half the quantile squared."""
    z = max(ndtri(level), 0.0)
    reach = z**2 / (slope + np.sqrt(slope**2 + curvature * z**2))
    row = row._replace(remarks=("one-sided",))
    if row.estimate <= row.item.lower:
        return row._replace(lower=row.estimate, upper=min(row.estimate + reach, row.item.upper))
    return row._replace(lower=max(row.estimate - reach, row.item.lower), upper=row.estimate)
