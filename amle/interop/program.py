"""The inner problem as a Pyomo model, in the model's own units.

This is the program of `splines.nlp`, variable for variable: each residual equals its standard deviation times
a standard normal variable, and the objective is half the sum of their squares. The scales that `InnerNLP`
chooses go into the `scaling_factor` suffix. Components of one experiment are on the model itself, or in
`experiment[name]` if there are several.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from amle.arrays import Ints
from amle.findings import Finding
from amle.interop.experiment_block import ExperimentBlock, Writers, ordered_set
from amle.splines.iterate import Iterate
from amle.splines.nlp import STATE_UNIT, InnerNLP


class _Term(NamedTuple):
    """A long repeated expression, for which a variable stands."""

    variable: Any
    definition: Any  # the constraint that makes the two equal
    expression: Any


class Program:
    """Built once for a mesh; `begin` then sets the variances, the bounds and the start of each solve."""

    def __init__(self, point: Iterate, free: Ints) -> None:
        problem = point.problem
        self.nlp = InnerNLP(point, free)
        self.model = pyo.ConcreteModel(name=problem.system.parts.name)
        self._terms: list[_Term] = []
        self._parameters = self._add_shared_components()
        self._experiments = self._add_experiments()
        # These lists are in the order of the InnerNLP, with None for a flat initial state's residual.
        coefficients = [variable for experiment in self._experiments for variable in experiment.coefficients]
        noise = [z for experiment in self._experiments for z in experiment.noise]
        self._variables = [*coefficients, *(self._parameters[i] for i in free), *noise]
        self._rows = [row for experiment in self._experiments for row in experiment.rows]
        self._add_objective(noise)

    def begin(self, point: Iterate) -> bool:
        """Set the numbers of the next solve. Returns False if they are not all finite."""
        nlp = self.nlp
        scaling = self.model.scaling_factor
        nlp.begin(point)
        start = nlp.origin + nlp.unit * nlp.start
        if not (np.isfinite(start).all() and np.isfinite(nlp.sd).all()):
            return False
        for i, parameter in self._parameters.items():
            parameter.set_value(float(point.values[i]), skip_validation=True)
            parameter.fixed = i not in nlp.free
        for experiment in self._experiments:
            experiment.set_variances(point)
        numbers = np.stack([start, *nlp.bounds, 1 / nlp.unit], axis=1).tolist()
        for variable, (value, lower, upper, factor) in zip(self._variables, numbers):
            if variable is not None:
                variable.set_value(value, skip_validation=True)
                variable.bounds = (_finite(lower), _finite(upper))
                scaling[variable] = factor
        for row, unit in zip(self._rows, nlp.row_unit.tolist()):
            if row is not None:
                scaling[row] = 1 / unit
        return all(experiment.begin_roots(point) for experiment in self._experiments) and self._begin_terms()

    def solution(self, failure: Finding | None, iterations: int) -> Iterate:
        """What the variables now hold."""
        natural = np.array([0.0 if variable is None else variable.value for variable in self._variables])
        return self.nlp.solution((natural - self.nlp.origin) / self.nlp.unit, failure, iterations)

    def _add_shared_components(self) -> dict[int, Any]:
        """Returns the parameters' variables, by their places among the problem's quantities."""
        model = self.model
        problem = self.nlp.point.problem
        names = {i: item.name for i, item in enumerate(problem.quantities) if item.kind == "parameter"}
        model.parameters = ordered_set(names.values())
        model.states = ordered_set(problem.system.state_names)
        model.outputs = ordered_set(problem.system.output_names)
        model.parameter = pyo.Var(model.parameters)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        return {i: model.parameter[name] for i, name in names.items()}

    def _add_experiments(self) -> list[ExperimentBlock]:
        problem = self.nlp.point.problem
        blocks = [self.model]
        if len(problem.runs) > 1:
            self.model.experiment = pyo.Block(problem.run_names)
            blocks = list(self.model.experiment.values())
        writers = Writers(problem.system, self._lift)
        experiments = []
        for run, block in enumerate(blocks):
            theta = [variable for i, variable in self._parameters.items() if problem.quantities[i].run in (None, run)]
            experiments.append(ExperimentBlock(block, self.nlp, run, theta, writers))
        return experiments

    def _add_objective(self, noise: list[Any]) -> None:
        problem = self.nlp.point.problem
        squares = [z**2 for z in noise if z is not None]
        for i in self.nlp.free:
            if precision := float(problem.prior_precision[i]):
                squares.append(precision * (self._parameters[i] - float(problem.prior_mean[i])) ** 2)
        self.model.objective = pyo.Objective(expr=0.5 * sum(squares))

    def _lift(self, expression: Any) -> Any:
        """A new variable that equals `expression`."""
        model = self.model
        if not self._terms:
            model.term = pyo.VarList()
            model.definition = pyo.ConstraintList()
        variable = model.term.add()
        definition = model.definition.add(variable - expression == 0)
        self._terms.append(_Term(variable, definition, expression))
        return variable

    def _begin_terms(self) -> bool:
        """Start each term at its expression's value. They go in order, since later ones use the earlier."""
        for term in self._terms:
            try:
                value = float(pyo.value(term.expression, exception=False))
            except (ArithmeticError, TypeError, ValueError):
                return False
            if not math.isfinite(value):
                return False
            term.variable.set_value(value)
            factor = 1 / (STATE_UNIT * (abs(value) or 1.0))
            self.model.scaling_factor[term.variable] = factor
            self.model.scaling_factor[term.definition] = factor
        return True


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
