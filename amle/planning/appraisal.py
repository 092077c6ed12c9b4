"""How good one choice of the decisions is, and how that changes with each."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.planning.course import Course, NoCourse, Scenario, Trial
from amle.planning.criteria import Criterion
from amle.planning.decisions import Decisions
from amle.planning.information import information
from amle.planning.knowledge import Knowledge
from amle.planning.limits import Limits

# A difference steps this far, times the share itself, so that it also resolves an early sample in a long span.
STEP = 2e-5
LEAST_SHARE = 1e-3


class Task(NamedTuple):
    """The criterion is averaged over the `scenarios`. The limits hold in each."""

    knowledge: Knowledge
    scenarios: Sequence[Scenario]
    decisions: Decisions
    criterion: Criterion
    limits: Limits
    tick: Callable[[], None]  # is called before each course, to show progress and to heed Ctrl-C


class Forecast:
    """One experiment's course in each scenario."""

    def __init__(self, task: Task, courses: list[Course]) -> None:
        self.courses = courses
        self.information = np.array([information(course, task.knowledge.sizes) for course in courses])
        self.room = np.min([task.limits.room(course) for course in courses], axis=0)

    @classmethod
    def of(cls, task: Task, run: int, shares: Floats, like: "Forecast | None") -> "Forecast":
        task.tick()
        table = task.decisions.table(run, shares)
        trials = [Trial(task.knowledge.problem, run, table, scenario) for scenario in task.scenarios]
        if like is None:
            return cls(task, [trial.course() for trial in trials])
        return cls(task, [trial.course(course) for trial, course in zip(trials, like.courses)])


class Appraisal:
    """The plan that these `shares` give, with a forecast for each of its experiments."""

    def __init__(self, task: Task, shares: Floats, forecasts: list[Forecast]) -> None:
        self.task = task
        self.shares = shares
        self.forecasts = forecasts
        self.information = task.knowledge.information + sum(forecast.information for forecast in forecasts)
        self.loss = float(np.mean([task.criterion.loss(own) for own in self.information]))
        self.room = np.hstack([forecast.room for forecast in forecasts])
        if not np.isfinite(self.loss):
            raise NoCourse

    @classmethod
    def of(cls, task: Task, shares: Floats) -> "Appraisal":
        """On the integrator's own knots, which give two or three digits."""
        runs = range(len(task.decisions.tables))
        return cls(task, shares, [Forecast.of(task, run, shares, None) for run in runs])

    def at(self, shares: Floats) -> "Appraisal":
        """Another plan, on the same knots. Experiments that do not change are not worked out again."""
        forecasts = list(self.forecasts)
        for run in np.unique(self.task.decisions.run[shares != self.shares]):
            forecasts[run] = Forecast.of(self.task, run, shares, forecasts[run])
        return Appraisal(self.task, shares.copy(), forecasts)

    def on_other_knots(self, change: Callable[[Course], Course]) -> "Appraisal":
        self.task.tick()
        forecasts = [Forecast(self.task, [change(course) for course in own.courses]) for own in self.forecasts]
        return Appraisal(self.task, self.shares, forecasts)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """Of the loss (decisions,) and of the room (limits, rows, decisions)."""
        in_loss = np.zeros(len(self.shares))
        in_room = np.zeros((*self.room.shape, len(self.shares)))
        for j, share in enumerate(self.shares):
            step = STEP * max(share, LEAST_SHARE)
            shares = self.shares.copy()
            shares[j] += step if share + step <= 1 else -step
            try:
                near = self.at(shares)
            except NoCourse:
                continue
            in_loss[j] = (near.loss - self.loss) / (shares[j] - share)
            in_room[..., j] = (near.room - self.room) / (shares[j] - share)
        return in_loss, in_room
