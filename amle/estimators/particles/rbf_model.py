"""A model with Learned parts, as an ordinary one whose networks are fixed parameters and then plain numbers.

With the networks as parameters, one set of tapes serves every iteration.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.errors import DataError, ModelError
from amle.estimators.particles import rbf_network as rbf
from amle.problem.problem import Problem
from amle.statespace.run import Run
from amle.splines.start import begin
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Declaration, Parameter
from amle.symbolic.system import System

ROWS_A_WEIGHT = 2  # with fewer, the network would only thread the noise


class Slot(NamedTuple):
    """One Learned part: of state or output `place`, whose network is at `numbers` among the values."""

    is_state: bool
    place: int
    name: str
    bases: int
    numbers: Ints


def _filled(parts: Declaration, slots: list[Slot], expressions: list[Any]) -> Declaration:
    states, outputs = list(parts.states), list(parts.outputs)
    for slot, expression in zip(slots, expressions):
        if slot.is_state:
            states[slot.place] = replace(states[slot.place], equation=expression, learned=True)
        else:
            outputs[slot.place] = replace(outputs[slot.place], expression=expression, learned=True)
    return replace(parts, states=tuple(states), outputs=tuple(outputs))


class Blueprint:
    """`working` is the user's `problem` with more parameters; its values at `own` are the user's values."""

    def __init__(self, problem: Problem) -> None:
        self.problem, parts, n = problem, problem.system.parts, problem.system.n
        if not parts.unlearned:
            raise ModelError(
                "Method 'rbf-em' learns what is declared amle.Learned(), and this model declares nothing so. "
                "Write m.step(x, amle.Learned()) or m.measure(name, amle.Learned()), or use 'particle-em'."
            )
        declared = [(True, i, x.name, x.equation) for i, x in enumerate(parts.states)]
        declared += [(False, j, x.name, x.expression) for j, x in enumerate(parts.outputs)]
        self.slots: list[Slot] = []
        start = end = sum(item.kind == "parameter" for item in problem.quantities)
        for is_state, index, name, form in declared:
            if isinstance(form, Learned):
                places = end + np.arange(rbf.size(form.bases, n, len(parts.inputs)))
                self.slots.append(Slot(is_state, index, name, form.bases, places))
                self._require_data(self.slots[-1])
                end += len(places)
        symbols = np.empty(end, dtype=object)
        for k in range(start, end):
            symbols[k] = ca.SX.sym(f"network {k}")
        added = [Parameter(x.name(), x, 1.0, -np.inf, np.inf, "", True, None, False) for x in symbols[start:]]
        system = System(replace(self._written(symbols), parameters=(*parts.parameters, *added)))
        given = [item for item in (*problem.quantities, *problem.initials) if not np.isnan(item.guess)]
        guess, fix = ({x.name: x.guess for x in given if x.fixed == fixed} for fixed in (False, True))
        self.working = Problem(system, [run.table for run in problem.runs], guess, fix)
        self.own = np.delete(np.arange(len(self.working.names)), np.arange(start, end))

    def network(self, values: Any, slot: Slot) -> rbf.Network:
        return rbf.shaped(values[slot.numbers], slot.bases, self.problem.system.n)

    def written_out(self, values: Floats) -> Problem:
        """The user's problem, with the networks of the working `values` in its equations."""
        return self.problem.with_system(System(self._written(values)))

    def first_states(self) -> tuple[Floats, list[tuple[Floats, Floats]], Floats]:
        """Working values, rough paths and their scales, from stand-ins for the Learned parts.

        An unknown step stands still. An unknown output is a state with no other output, scaled to the data.
        """
        parts, n, stand_ins = self.problem.system.parts, self.problem.system.n, []
        known = [x.expression for x in parts.outputs if not isinstance(x.expression, Learned)]
        unseen = [i for i, x in enumerate(parts.states) if not any(ca.depends_on(h, x.symbol) for h in known)]
        unseen = [i for i in unseen if isinstance(parts.states[i].equation, Learned)]
        spare = list(unseen)
        for slot in self.slots:
            if slot.is_state:
                stand_ins.append(parts.states[slot.place].symbol)
                continue
            y = np.concatenate([run.observation.y[run.observation.output == slot.place] for run in self.problem.runs])
            stand_ins.append(y.mean() + y.std() * (parts.states[spare.pop(0)].symbol if spare else ca.SX(0)))
        splines = begin(self.problem.with_system(System(_filled(parts, self.slots, stand_ins)))).splines
        values, starts = self.working.guess.copy(), []
        values[self.own] = splines.values
        for run, mesh, path in zip(self.problem.runs, splines.meshes, splines.paths):
            x = np.concatenate([path[:, 0], path[-1:, -1]])
            for lag, i in enumerate(spare, 1):  # further hidden states start as the delayed measurements
                x[:, i] = _standardised(run, mesh.knots[np.maximum(np.arange(len(x)) - lag, 0)])
            starts.append((mesh.knots, x))
        return values, starts, np.where(np.isin(np.arange(n), unseen), 1.0, splines.scale)

    def _written(self, values: Any) -> Declaration:
        parts = self.problem.system.parts
        states, inputs = ([x.symbol for x in group] for group in (parts.states, parts.inputs))
        return _filled(parts, self.slots, [rbf.expression(self.network(values, x), states, inputs) for x in self.slots])

    def _require_data(self, slot: Slot) -> None:
        problem = self.problem
        weights = slot.bases + problem.system.n + len(problem.system.input_names) + 1
        rows = sum(len(np.unique(run.observation.node[slot.is_state | (run.observation.output == slot.place)])) for run in problem.runs)
        if rows < ROWS_A_WEIGHT * weights:
            raise DataError(
                f"The network for {slot.name!r} has {weights} weights, and {rows} measured rows cannot "
                f"determine them. Give at least {ROWS_A_WEIGHT * weights} rows, or use fewer bases."
            )


def _standardised(run: Run, times: Floats) -> Floats:
    own = run.observation.output == run.observation.output[0]
    y = run.observation.y[own]
    return np.interp(times, run.timeline.times[run.observation.node[own]], (y - y.mean()) / (y.std() or 1.0))
