"""What every estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import AmleError, ModelError, suggest
from amle.estimators.abilities import Ability
from amle.estimators.calibration import Calibration
from amle.findings import Finding
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity
from amle.splines.iterate import Iterate, scale_of
from amle.statespace.settings import root_of
from amle.symbolic.system import System

if TYPE_CHECKING:
    from amle.estimators.engine import Engine

Row = dict[str, Any]


@dataclass(frozen=True)
class Controls:
    """The options that every method takes. `report` is told of each row of the history as it is made."""

    max_iterations: int | None = None
    seed: int = 0
    report: Callable[[Row], None] = lambda row: None


class History(list[Row]):
    """One row for each outer iteration."""

    def __init__(self, problem: Problem, controls: Controls | None = None) -> None:
        super().__init__()
        self.problem = problem
        self.controls = controls or Controls()
        self.convert: Callable[[Floats], Floats] = lambda values: values  # from the optimiser's coordinates

    def record(self, values: Floats, **measures: float) -> None:
        values = self.convert(values)
        row: Row = {self.problem.names[i]: float(values[i]) for i in self.problem.free}
        row["iteration"] = len(self)
        row |= {name: float(measure) for name, measure in measures.items()}
        self.append(row)
        self.controls.report(row)


class StatePath(NamedTuple):
    """The smoothed states of one experiment, at its run's times."""

    times: Floats
    mean: Floats  # (times, n)
    sd: Floats  # (times, n); infinite where the data say nothing
    algebraic: Floats | None = None  # (times, .), if the model has algebraic variables
    algebraic_sd: Floats | None = None

    def picked(self, rows: Ints | slice, times: Floats | None = None) -> "StatePath":
        """Only these rows, which may be given other `times`."""
        moments: list[Any] = [part if part is None else part[rows] for part in self[1:]]
        return StatePath(self.times[rows] if times is None else times, *moments)

    def without_errors(self) -> "StatePath":
        unknown = None if self.algebraic is None else np.full(self.algebraic.shape, np.nan)
        return self._replace(sd=np.full(self.sd.shape, np.nan), algebraic_sd=unknown)

    def shown(self, system: System) -> tuple[list[str], Floats, Floats]:
        """The names, means and sds of the states that the user declared, and then of the algebraic variables."""
        count = len(system.shown_names)
        if self.algebraic is None or self.algebraic_sd is None:
            return system.shown_names, self.mean[:, :count], self.sd[:, :count]
        mean = np.hstack([self.mean[:, :count], self.algebraic])
        return system.shown_names + system.algebraic_names, mean, np.hstack([self.sd[:, :count], self.algebraic_sd])


class Preliminary(NamedTuple):
    """The amle fit that `auto` went on to correct. Its estimates include the intensities."""

    names: list[str]
    estimates: Floats
    stderr: Floats
    history: list[Row]  # its outer iterations

    @classmethod
    def of(cls, solution: "Solution") -> "Preliminary":
        return cls(solution.names, solution.estimates, solution.stderr, solution.history)


@dataclass(eq=False)
class Solution:
    """`names`, `estimates` and `covariance` cover the free values, and then the estimated initial states.

    `covariance` is Wald's, from the curvature alone. What users see is in `inference.calibrated`.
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
    weights: list[Floats]  # of each run's measurements; below 1 where a heavy-tailed law discounts them
    findings: list[Finding] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    edges: dict[str, tuple[float, float]] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)
    reason: str = ""  # why this method ran
    options: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    optima: list[Row] = field(default_factory=list)  # of a multi-start
    versions: dict[str, str] = field(default_factory=dict)  # of the software, if the fit was loaded
    preliminary: Preliminary | None = None
    calibration: Calibration | None = None  # see `inference.calibrated`, which works it out on first use
    default_kind: str = "calibrated"  # of interval; "wald" for a fit that was saved when there was no other
    point: Iterate | None = None  # the inner solution, which the engine works out again if it is not at hand
    engine_class: "type[Engine]" = field(init=False, repr=False)  # set by `methods.attach_engine`

    @property
    def engine(self) -> "Engine":
        """What computes further with this solution.

        It is made afresh each time. A kept one would close a cycle of references, and a study of many fits would
        then hold all their paths until the garbage collector came round.
        """
        return self.engine_class(self)

    def can_give(self, ability: Ability) -> bool:
        return self.method in ability.methods

    def require_convergence(self, wanted: str) -> None:
        if not self.converged:
            raise AmleError(f"The fit did not converge, so it can give no {wanted}. Its warnings say what to try.")

    @property
    def warnings(self) -> list[str]:
        return [found.text for found in self.findings]

    @property
    def quantities(self) -> list[Quantity]:
        """The record of each name."""
        every = {item.name: item for item in (*self.problem.quantities, *self.problem.initials)}
        return [every[name] for name in self.names]

    def place_of(self, name: str) -> int:
        """Where a name that the user gave stands in `names`."""
        if name not in self.names:
            raise ModelError(f"{name!r} was not estimated in this fit. {suggest(name, self.names)}")
        return self.names.index(name)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def value_root(self) -> Floats:
        """A factor (values, free) of the covariance of the values, with zeros where there is none."""
        free = self.problem.free
        root = np.zeros((len(self.values), len(free)))
        root[free] = root_of(np.nan_to_num(self.covariance[: len(free), : len(free)]))
        return root

    def state_scale(self) -> Floats:
        """How far each fitted state moves (n,)."""
        straight_paths = [np.stack([path.mean[:-1], path.mean[1:]], axis=1) for path in self.states]
        return scale_of(straight_paths, np.ones(self.problem.system.n))

    def problem_at_estimates(self) -> Problem:
        """The problem with the estimates as its guesses."""
        pairs = zip(self.quantities, self.estimates)
        return self.problem.changed(guess={item.name: np.clip(value, item.lower, item.upper) for item, value in pairs})
