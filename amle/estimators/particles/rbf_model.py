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
from amle.estimators.particles.grid import Path
from amle.problem.problem import Problem
from amle.splines.mesh import knot_states
from amle.splines.start import begin
from amle.statespace.run import Run
from amle.symbolic.learned import Learned
from amle.symbolic.parts import Declaration, Parameter
from amle.symbolic.system import System

ROWS_A_WEIGHT = 2  # with fewer, the network would only thread the noise


class Equation(NamedTuple):
    """The step of state number `place`, or the output of that number."""

    is_step: bool
    place: int


class LearnedPart(NamedTuple):
    equation: Equation
    name: str
    bases: int
    numbers: Ints  # where its network is among the working values


class NetworkModel:
    """`working` is the user's `problem` with more parameters; its values at `own` are the user's values."""

    def __init__(self, problem: Problem) -> None:
        if not problem.system.parts.unlearned:
            raise ModelError(
                "Method 'rbf-em' learns what is declared amle.Learned(), and this model declares nothing so. "
                "Write m.step(x, amle.Learned()) or m.measure(name, amle.Learned()), or use 'particle-em'."
            )
        self.problem = problem
        self.learned = _learned_parts(problem)
        for part in self.learned:
            _require_data(problem, part)
        numbers = np.concatenate([part.numbers for part in self.learned])
        self.working = self._with_networks_as_parameters(numbers)
        self.own = np.delete(np.arange(len(self.working.names)), numbers)

    @property
    def has_own_coordinates(self) -> bool:
        """With a step and every output learned, nothing says what the states stand for."""
        steps = sum(part.equation.is_step for part in self.learned)
        outputs = len(self.learned) - steps
        return steps > 0 and outputs == self.problem.system.m

    def network(self, values: Any, part: LearnedPart) -> rbf.Network:
        return rbf.shaped(values[part.numbers], part.bases, self.problem.system.n)

    def written_out(self, values: Floats) -> Problem:
        """The user's problem, with the networks of the working `values` in its equations."""
        return self.problem.with_system(System(self._declaration(values)))

    def first_states(self) -> tuple[Floats, list[Path], Floats]:
        """Working values, rough paths and their scales, from stand-ins for the Learned parts."""
        hidden = self._hidden_states()
        stand_ins, still_hidden = self._stand_ins(hidden)
        point = begin(self.problem.with_system(System(self._filled(stand_ins)))).point
        values = self.working.guess.copy()
        values[self.own] = point.values
        rough = []
        for run, mesh, path in zip(self.problem.runs, point.meshes, point.paths):
            x = knot_states(path).copy()
            # Delayed measurements are coordinates for any state that the outputs reveal, so those start as these.
            for lag, i in enumerate(still_hidden, start=1):
                earlier = np.maximum(np.arange(len(x)) - lag, 0)
                x[:, i] = _standardised_output(run, mesh.knots[earlier])
            rough.append(Path(mesh.knots, x))
        scale = point.scale.copy()
        scale[hidden] = 1.0  # they start as standardised measurements
        return values, rough, scale

    def _hidden_states(self) -> list[int]:
        """Those whose step is Learned and that no known output reads."""
        parts = self.problem.system.parts
        known = [output.expression for output in parts.outputs if not isinstance(output.expression, Learned)]
        return [
            i
            for i, state in enumerate(parts.states)
            if isinstance(state.equation, Learned) and not any(ca.depends_on(h, state.symbol) for h in known)
        ]

    def _stand_ins(self, hidden: list[int]) -> tuple[list[ca.SX], list[int]]:
        """An expression for each Learned part, and the states that are hidden even then.

        An unknown step stands still. An unknown output reads a hidden state, scaled to the data, while there is one.
        """
        states = self.problem.system.parts.states
        observations = [run.observation for run in self.problem.runs]
        unread = list(hidden)
        stand_ins = []
        for part in self.learned:
            is_step, place = part.equation
            if is_step:
                stand_ins.append(states[place].symbol)
            else:
                y = np.concatenate([observation.y[observation.output == place] for observation in observations])
                reading = states[unread.pop(0)].symbol if unread else ca.SX(0)
                stand_ins.append(y.mean() + y.std() * reading)
        return stand_ins, unread

    def _with_networks_as_parameters(self, numbers: Ints) -> Problem:
        problem = self.problem
        symbols = np.empty(numbers[-1] + 1, dtype=object)  # laid out as the working values are
        added = []
        for k in numbers:
            name = f"network {k}"
            symbols[k] = ca.SX.sym(name)
            added.append(
                Parameter(name, symbols[k], 1.0, -np.inf, np.inf, unit="", fixed=True, prior=None, per_experiment=False)
            )
        system = System(replace(self._declaration(symbols), parameters=(*problem.system.parts.parameters, *added)))
        given = [item for item in (*problem.quantities, *problem.initials) if not np.isnan(item.guess)]
        guess = {item.name: item.guess for item in given if not item.fixed}
        fix = {item.name: item.guess for item in given if item.fixed}
        return Problem(system, [run.table for run in problem.runs], guess, fix)

    def _declaration(self, values: Any) -> Declaration:
        """The user's model with the networks of these working `values`, which may be symbols."""
        parts = self.problem.system.parts
        states = [state.symbol for state in parts.states]
        inputs = [item.symbol for item in parts.inputs]
        return self._filled([rbf.expression(self.network(values, part), states, inputs) for part in self.learned])

    def _filled(self, expressions: list[ca.SX]) -> Declaration:
        """The user's model with one of these `expressions` for each Learned part."""
        parts = self.problem.system.parts
        states = list(parts.states)
        outputs = list(parts.outputs)
        for part, expression in zip(self.learned, expressions):
            is_step, place = part.equation
            if is_step:
                states[place] = replace(states[place], equation=expression, learned=True)
            else:
                outputs[place] = replace(outputs[place], expression=expression, learned=True)
        return replace(parts, states=tuple(states), outputs=tuple(outputs))


def _learned_parts(problem: Problem) -> list[LearnedPart]:
    """Their networks follow the user's parameters among the values."""
    parts = problem.system.parts
    declared = [(Equation(True, i), state.name, state.equation) for i, state in enumerate(parts.states)]
    declared += [(Equation(False, j), output.name, output.expression) for j, output in enumerate(parts.outputs)]
    found = []
    start = sum(item.kind == "parameter" for item in problem.quantities)
    for equation, name, form in declared:
        if isinstance(form, Learned):
            size = rbf.size(form.bases, problem.system.n, len(parts.inputs))
            found.append(LearnedPart(equation, name, form.bases, start + np.arange(size)))
            start += size
    return found


def _require_data(problem: Problem, part: LearnedPart) -> None:
    weights = rbf.weight_count(part.bases, problem.system.n, len(problem.system.input_names))
    rows = 0
    for run in problem.runs:
        nodes = run.observation.node
        if not part.equation.is_step:
            nodes = nodes[run.observation.output == part.equation.place]
        rows += len(np.unique(nodes))
    if rows < ROWS_A_WEIGHT * weights:
        raise DataError(
            f"The network for {part.name!r} has {weights} weights, and {rows} measured rows cannot "
            f"determine them. Give at least {ROWS_A_WEIGHT * weights} rows, or use fewer bases."
        )


def _standardised_output(run: Run, times: Floats) -> Floats:
    """The output that was measured first, at `times`, with mean 0 and sd 1."""
    observation = run.observation
    own = observation.output == observation.output[0]
    y = observation.y[own]
    return np.interp(times, observation.times[own], (y - y.mean()) / (y.std() or 1.0))
