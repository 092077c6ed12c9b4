"""How to compute further with a solution: smooth again, find residuals, forecast and profile.

Each family of methods has its own engine. `inference`, `report` and `studies` ask `solution.engine`, and so need not
know which method ran. An engine keeps nothing of its own, so a loaded fit has all that a fresh one has.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import AmleError, DataError
from amle.estimators import abilities
from amle.estimators.forecast import Forecast, NewData, Prior
from amle.estimators.solution import Solution, StatePath
from amle.problem.problem import Problem
from amle.statespace.run import Run
from amle.statespace.timeline import OFF_GRID

if TYPE_CHECKING:
    from amle.estimators.gaussian.profiles import Profiler
    from amle.estimators.gaussian.regression import Regression

# On new data, the sd of an unknown initial state over its range in the fit: wide, but not so wide as to upset a
# nonlinear filter.
START_SPREAD = 0.5
NO_PROFILES = "A particle likelihood or a full covariance cannot be profiled. Use kind='bootstrap'."


class Disturbances(NamedTuple):
    """For each interval between a run's times, and each state."""

    rate: Floats  # the mean disturbance; over one step, if the model is discrete
    z: Floats  # tests for a sudden change in that state alone, at the end of the interval


class Engine(ABC):
    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    @abstractmethod
    def innovations(self) -> list[Floats]:
        """Each run's standardised one-step errors (M,); NaN for those that only serve to find initial states."""

    @abstractmethod
    def disturbances(self) -> list[Disturbances]:
        """What each run's balances needed beyond their equations."""

    @abstractmethod
    def parameter_information(self, parameters: Ints) -> Floats:
        """The information matrix of these values, with the variances taken as known."""

    @abstractmethod
    def forecasts(self, new: NewData, steps: int | None, directions: Floats) -> list[Forecast]:
        """For each run, from the measurements up to `steps` times earlier; with None, from the first time's only.

        The outputs' variances take in a change of the values by each row of `directions`. There are none unless the
        method gives `abilities.PARAMETER_BANDS`.
        """

    def profiler(self, initial_state: str | None = None) -> "Profiler":
        """For the free values, and for an unknown `initial_state` if one is named."""
        raise AmleError(NO_PROFILES)

    def regression(self, parameters: Ints, pressure: Floats) -> "Regression":
        """The model linearised about the fit, if the method gives `abilities.AVERAGING`."""
        raise NotImplementedError

    def variation(self) -> list[Floats]:
        """Each run's `gaussian.batches.variation`, if the method takes random effects."""
        raise NotImplementedError

    def is_parabolic_along(self, direction: Floats) -> bool:
        """Whether the log-likelihood is known to fall as a parabola over this change of one standard error."""
        return False

    @property
    def integrates_initial_states(self) -> bool:
        """Whether the likelihood integrates over flat initial states, rather than taking their best values."""
        return True

    def highest_loglik(self) -> float:
        """The maximum of the likelihood that the fit reports."""
        return self.solution.loglik

    @property
    def approximation(self) -> Hashable:
        """Two fits' likelihoods can be compared only if this is equal."""
        return type(self)

    def refit_options(self) -> dict[str, Any]:
        """The options with which to fit many other samples as this one was."""
        return {name: value for name, value in self.solution.options.items() if name != "seed"}

    @property
    def has_states_between_rows(self) -> bool:
        solution = self.solution
        is_able = solution.can_give(abilities.STATES_BETWEEN_ROWS)
        system = solution.problem.system
        return is_able and solution.converged and not (system.discrete or system.has_independent_rows)

    def states_at(self, times: list[Floats]) -> list[StatePath]:
        """The smoothed states of each run at its own `times`. Here they are looked up among those of the fit."""
        dt = self.solution.problem.system.parts.dt
        return [_looked_up(path, wanted, dt) for path, wanted in zip(self.solution.states, times)]

    def prior(self, problem: Problem, values: Floats, run: int) -> Prior:
        """Where a filter starts. That is what the model declares, but a causal filter cannot take a flat prior, so
        such a state starts about where it did in the fit."""
        paths = self.solution.states
        starts = np.array([path.mean[0] for path in paths])
        centre = starts.mean(axis=0)
        fitted_sd = np.nan_to_num([path.sd[0] for path in paths], posinf=0).max(axis=0)
        sd = np.maximum(self._start_spread(problem.runs[run], centre) * self.solution.state_scale(), fitted_sd)
        # What fix= held at one value in every experiment is known on new data too.
        always_held = np.all([fitted.initial.is_held for fitted in self.solution.problem.runs], axis=0)
        sd[always_held & (np.ptp(starts, axis=0) == 0)] = 0.0
        flat = problem.runs[run].initial.flat
        settings = problem.settings(values, run)
        return Prior(
            np.where(flat, centre, settings.mean), np.where(flat, sd**2, settings.variance), settings.stationary
        )

    def _start_spread(self, run: Run, centre: Floats) -> Floats:
        """Each state's sd over its range in the fit. Its bounds stay two sds away from `centre`."""
        room = np.array([min(x - state.lower, state.upper - x) for state, x in zip(run.system.parts.states, centre)])
        return np.minimum(START_SPREAD, room / 2 / self.solution.state_scale())


def _looked_up(path: StatePath, times: Floats, dt: float | None) -> StatePath:
    place = nearest(path.times, times)
    slack = OFF_GRID * (dt or 1e-6 * np.ptp(path.times))
    missed = times[np.abs(times - path.times[place]) > slack]
    if len(missed):
        raise DataError(f"This fit has states only at the times of states(), and {missed[0]:g} is not one of them.")
    return path.picked(place, times)


def nearest(grid: Floats, times: Floats) -> Ints:
    """The place in the sorted `grid` that is nearest to each of `times`."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
