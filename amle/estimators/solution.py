"""What every estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from amle.arrays import Floats
from amle.findings import Finding
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity
from amle.splines.iterate import Iterate

Row = dict[str, Any]


@dataclass(frozen=True)
class Controls:
    """The options that every method takes. `report` is told of each row of the history as it is made."""

    max_iterations: int | None = None
    seed: int = 0
    report: Callable[[Row], None] = lambda row: None


class History(list[Row]):
    """One row for each outer iteration."""

    def __init__(self, problem: Problem, controls: Controls) -> None:
        super().__init__()
        self.problem, self.controls = problem, controls
        self.convert: Callable[[Floats], Floats] = lambda values: values  # from the optimiser's coordinates

    def record(self, values: Floats, **measures: float) -> None:
        values = self.convert(values)
        row = {self.problem.names[i]: float(values[i]) for i in self.problem.free}
        self.append({**row, "iteration": len(self), **{name: float(x) for name, x in measures.items()}})
        self.controls.report(self[-1])


class StatePath(NamedTuple):
    """The smoothed states of one experiment, at its run's times."""

    times: Floats
    mean: Floats  # (times, n)
    sd: Floats  # (times, n); infinite where the data say nothing


@dataclass(eq=False)
class Solution:
    """`names`, `estimates` and `covariance` cover the free values, and then the estimated initial states.

    Where a standard error does not exist, its row and column are NaN and `notes` gives the reason in brief.
    For an estimate on a bound, `edges` has the slope and the curvature with which the log-likelihood falls
    away from it. `options` are those needed to fit in the same way again, as plain JSON values.
    """

    problem: Problem
    method: str
    values: Floats
    converged: bool
    names: list[str]
    estimates: Floats
    covariance: Floats
    loglik: float
    states: list[StatePath]
    weights: list[Floats]  # of each run's measurements; below 1 where Student-t noise discounts them
    findings: list[Finding] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    edges: dict[str, tuple[float, float]] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)
    reason: str = ""  # why this method ran
    options: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    optima: list[Row] = field(default_factory=list)  # of a multi-start
    versions: dict[str, str] = field(default_factory=dict)  # of the software, if the fit was loaded
    point: Iterate | None = None  # the inner solution, which can be worked out again if it is not at hand

    @property
    def warnings(self) -> list[str]:
        return [found.text for found in self.findings]

    @property
    def quantities(self) -> list[Quantity]:
        """The record of each name."""
        every = {item.name: item for item in (*self.problem.quantities, *self.problem.initials)}
        return [every[name] for name in self.names]
