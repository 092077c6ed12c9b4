"""One experiment as a state-space model."""

import copy

import numpy as np

from amle import watch
from amle.arrays import Floats
from amle.data import Table
from amle.findings import Caution, Finding, finding
from amle.statespace.initial import InitialState
from amle.statespace.observation import Observation
from amle.statespace.timeline import Timeline
from amle.statespace.transition import Transition
from amle.symbolic.system import System

COST_OF_PLACING = 1e-3  # nominal seconds


class Run:
    """A model and one table, as the four parts that every method asks."""

    def __init__(self, system: System, table: Table, initial: InitialState, disturbed: bool) -> None:
        self.system = system
        self.table = table
        self.name = table.name
        self.timeline = Timeline(system, table, system.guessed_theta)
        self.initial = initial
        self.transition = Transition(system, self.timeline, disturbed)
        self.observation = Observation(system, table, self.timeline)
        self.observation.check_rows()

    def restated(self, initial: InitialState, disturbed: bool) -> "Run":
        """The same experiment, after the user has fixed initial states or intensities."""
        other = copy.copy(self)
        other.initial = initial
        other.transition = Transition(self.system, self.timeline, disturbed)
        return other

    def placed(self, theta: Floats, *, thoroughly: bool = True) -> "Run":
        """The same experiment, with the times that depend on parameters where `theta` puts them.

        Unless `thoroughly`, a forcing is taken to gain no sharp feature, and to keep those that it still shows.
        """
        events = self.system.events
        changed = theta[: len(events.timing)] != self.timeline.theta
        reshaped = bool(np.any(changed & events.shaping))
        if reshaped and not thoroughly:
            reshaped = self.timeline.is_sharp and self.timeline.is_reshaped_by(theta)
        if not (reshaped or np.any(changed & events.timing)):
            return self
        watch.spend(COST_OF_PLACING)
        other = copy.copy(self)
        other.timeline = Timeline(self.system, self.table, theta)
        other.transition = Transition(self.system, other.timeline, self.transition.is_disturbed)
        other.observation = Observation(self.system, self.table, other.timeline)
        return other

    @property
    def findings(self) -> list[Finding]:
        """What is in doubt about the data. The reader of a file words its own remarks, since it needs no model."""
        remarks = [finding(Caution.DATA_READING, remark=note) for note in self.table.notes]
        return remarks + self.table.findings + self.timeline.findings
