"""The result of every method. It only hands its Solution to `inference` and `report`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from amle.estimators.solution import Solution
from amle.inference import tables
from amle.symbolic.model import Model, model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Estimates and their uncertainty. Made by `amle.fit` and `amle.load`.

    With several experiments, tables over time are indexed by experiment and time.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.method: str = solution.method
        self.reason: str = solution.reason
        self.converged: bool = solution.converged
        self.warnings: list[str] = list(solution.warnings)
        self.loglik: float = solution.loglik
        self.aic, self.bic = tables.information_criteria(solution)
        self.n_observations: int = solution.problem.n_observations
        self.estimates: dict[str, float] = dict(zip(solution.names, solution.estimates.tolist()))
        self.stderr: dict[str, float] = dict(zip(solution.names, tables.stderr(solution).tolist()))

    @property
    def model(self) -> Model:
        """The model as it was fitted, with its original guesses."""
        return model_of(self._solution.problem.system.parts)

    @property
    def covariance(self) -> pd.DataFrame:
        return tables.labelled(self._solution.covariance, self._solution.names)

    @property
    def correlation(self) -> pd.DataFrame:
        return tables.correlation(self._solution)

    @property
    def Q(self) -> pd.DataFrame:
        """The disturbances' intensity matrix, or their covariance over one step of a discrete model."""
        return tables.noise(self._solution, "Q")

    @property
    def R(self) -> pd.DataFrame:
        """The covariance matrix of the measurement noise."""
        return tables.noise(self._solution, "R")

    @property
    def history(self) -> pd.DataFrame:
        """A row for the start, and one for each outer iteration."""
        return tables.history(self._solution)

    @property
    def optima(self) -> pd.DataFrame:
        """After `starts=`: the distinct optima, best first, with the number of starts that reached each."""
        return pd.DataFrame(self._solution.optima)

    def intervals(
        self,
        level: float = 0.95,
        kind: str = "wald",
        *,
        names: Sequence[str] | None = None,
        runs: int = 500,
        seed: int = 0,
        jobs: int = -1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals: "wald", "profile" or "bootstrap". `runs`, `seed` and `jobs` are the last's."""
        from amle.inference.intervals import intervals

        return intervals(self._solution, level, kind, names, runs=runs, seed=seed, jobs=jobs, progress=progress)

    def derived(
        self, expression: Any | Callable[[Mapping[str, float]], float], level: float = 0.95, *, log: bool = False
    ) -> pd.Series:
        """A value with its delta-method interval, for an expression of the parameters' symbols or a function
        of the dict of values. With `log`, the interval is symmetric in the logarithm."""
        from amle.inference.derived import derived

        return derived(self._solution, expression, level, log)

    def region(self, first: str, second: str, level: float = 0.95, kind: str = "wald") -> pd.DataFrame:
        """The outline of a joint confidence region for two unknowns: "wald" or "profile"."""
        from amle.inference.regions import region

        return region(self._solution, first, second, level, kind)

    def estimability(self) -> pd.DataFrame:
        """The parameters from most to least estimable, with what each is confused with and what to do."""
        from amle.inference.estimability import estimability

        return estimability(self._solution)

    def states(self, times: Any = None) -> pd.DataFrame:
        """The smoothed states and their standard deviations, at the data's times or at `times`."""
        from amle.inference.states import states

        return states(self._solution, times)

    def disturbances(self) -> pd.DataFrame:
        """What each balance needed beyond its equation, from each time to the next, and its z-score."""
        from amle.inference.states import disturbances

        return disturbances(self._solution)

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step innovations: a column for each output, and a row for each row measured."""
        from amle.inference.residuals import residuals

        return residuals(self._solution)

    def residual_tests(self) -> pd.DataFrame:
        """Tests of the residuals' whiteness, spread and normality, each with its verdict in words."""
        from amle.inference.residuals import residual_tests

        return residual_tests(self._solution)

    def weights(self) -> pd.DataFrame:
        """Every measurement with its Student-t weight, and whether that makes it an outlier."""
        return tables.weights(self._solution)

    def outliers(self) -> pd.DataFrame:
        """The rows of `weights` that are outliers."""
        weights = self.weights()
        return weights[weights["outlier"]].drop(columns="outlier")

    def filter(self, data: Any, *, initial: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """A soft sensor: the states at each time of `data`, from the measurements up to that time.

        `initial` gives states a number or a Normal to start from.
        """
        from amle.inference.prediction import filtered

        return filtered(self._solution, data, initial)

    def predict(
        self, data: Any, steps: int | None = None, *, level: float = 0.95, initial: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The outputs, with bands for new measurements: `steps` rows ahead, or a free run from the first."""
        from amle.inference.prediction import predicted

        return predicted(self._solution, data, steps, level, initial)

    def learned(self, name: str) -> Callable[..., Any]:
        """The function that rbf-em learned for a state or an output. It takes its arguments by name."""
        from amle.inference.learned import learned

        return learned(self._solution, name)

    def summary(self, level: float = 0.95) -> str:
        """The verdict, the intervals and the warnings, in 80 columns."""
        from amle.report.text import summary

        return summary(self._solution, level)

    def plot(self, kind: str = "states", **options: Any) -> "Figure":
        """A figure: states, disturbances, residuals, correlation, history, profile, region or learned."""
        from amle.report.plots import plot

        return plot(self._solution, kind, **options)

    def save(self, path: str | os.PathLike[str], *, level: float = 0.95, kind: str = "wald") -> None:
        """Write the format that the suffix names. Only .json can be read back, by `amle.load`."""
        from amle.report.saving import save

        save(self._solution, path, level, kind)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from amle.report.page import fragment

        return fragment(self._solution)

    def __reduce__(self) -> tuple[Any, ...]:
        from amle.report.archive import encode

        return _restore, (encode(self._solution),)


def _restore(stored: dict[str, Any]) -> Fit:
    from amle.report.archive import decode

    return Fit(decode(stored))


@np.errstate(all="ignore")
def load(path: str | os.PathLike[str]) -> Fit:
    """Read back a fit that was saved as .json, with its model and data."""
    from amle.report.archive import read

    return Fit(read(path))
