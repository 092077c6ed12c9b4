"""The inner problem as a Pyomo model, in the model's own units.

This is the program of `splines.nlp`, variable for variable: each residual equals its standard deviation times
a standard normal variable, and the objective is half the sum of their squares. The scales that `InnerNLP`
chooses go into the `scaling_factor` suffix. Components of one experiment are on the model itself, or in
`experiment[name]` if there are several.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from amle.arrays import Floats, Ints
from amle.findings import Finding
from amle.interop.writing import Writer
from amle.splines.iterate import Iterate
from amle.splines.nlp import STATE_UNIT, InnerNLP


class Program:
    """Built once for a mesh; `begin` then sets the variances, the bounds and the start of each solve."""

    def __init__(self, splines: Iterate, free: Ints) -> None:
        problem = splines.problem
        self.nlp = InnerNLP(splines, free)
        m = self.model = pyo.ConcreteModel(name=problem.system.parts.name)
        self._places = [i for i, item in enumerate(problem.quantities) if item.kind == "parameter"]
        m.parameters = _set(problem.names[i] for i in self._places)
        m.states, m.outputs = _set(problem.system.state_names), _set(problem.system.output_names)
        m.parameter = pyo.Var(m.parameters)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self._terms: list[tuple[Any, Any, Any]] = []
        blocks = [m]
        if len(problem.runs) > 1:
            m.experiment = pyo.Block(problem.run_names)
            blocks = list(m.experiment.values())
        writers = _Writers(splines, self._lift)
        self._runs = [_Experiment(m, block, self.nlp, run, writers) for run, block in enumerate(blocks)]
        # These two lists are in the order of the InnerNLP, with None for a flat initial state's residual.
        noise = [z for run in self._runs for z in run.noise]
        self._variables = [
            *(variable for run in self._runs for variable in run.coefficients),
            *(m.parameter[problem.names[i]] for i in free),
            *noise,
        ]
        self._rows = [row for run in self._runs for row in run.rows]
        priors = [
            float(problem.prior_precision[i]) * (m.parameter[problem.names[i]] - float(problem.prior_mean[i])) ** 2
            for i in free
            if problem.prior_precision[i]
        ]
        m.objective = pyo.Objective(expr=0.5 * sum([*(z**2 for z in noise if z is not None), *priors]))

    def begin(self, splines: Iterate) -> bool:
        """Set the numbers of the next solve. Returns False if they are not all finite."""
        nlp, m, problem = self.nlp, self.model, splines.problem
        nlp.begin(splines)
        start = nlp.origin + nlp.unit * nlp.start
        if not (np.isfinite(start).all() and np.isfinite(nlp.sd).all()):
            return False
        for i in self._places:
            m.parameter[problem.names[i]].set_value(float(splines.values[i]), skip_validation=True)
            m.parameter[problem.names[i]].fixed = bool(i not in nlp.free)
        for run in self._runs:
            run.set_variances(splines)
        numbers = np.stack([start, *nlp.bounds, 1 / nlp.unit], axis=1).tolist()
        for variable, (value, lower, upper, factor) in zip(self._variables, numbers):
            if variable is not None:
                variable.set_value(value, skip_validation=True)
                variable.bounds = _finite(lower), _finite(upper)
                m.scaling_factor[variable] = factor
        for row, unit in zip(self._rows, nlp.row_unit.tolist()):
            if row is not None:
                m.scaling_factor[row] = 1 / unit
        return self._begin_terms()

    def solution(self, failure: Finding | None, iterations: int) -> Iterate:
        """What the variables now hold."""
        natural = np.array([0.0 if variable is None else variable.value for variable in self._variables])
        return self.nlp.solution((natural - self.nlp.origin) / self.nlp.unit, failure, iterations)

    def _lift(self, expression: Any) -> Any:
        m = self.model
        if not self._terms:
            m.term, m.definition = pyo.VarList(), pyo.ConstraintList()
        term = m.term.add()
        self._terms.append((term, m.definition.add(term - expression == 0), expression))
        return term

    def _begin_terms(self) -> bool:
        for term, row, expression in self._terms:
            try:
                value = float(pyo.value(expression, exception=False))
            except (ArithmeticError, TypeError, ValueError):
                return False
            if not math.isfinite(value):
                return False
            term.set_value(value)
            self.model.scaling_factor[term] = self.model.scaling_factor[row] = 1 / (STATE_UNIT * (abs(value) or 1.0))
        return True


class _Writers:
    def __init__(self, splines: Iterate, lift: Any) -> None:
        system = splines.problem.system
        self.rates = Writer(system.dynamics, range(system.n), lift)
        self.outputs = [Writer(system.output, [j], lift) for j in range(system.m)]
        self.means = [Writer(system.setup, [system.n + system.m + i], lift) for i in range(system.n)]


class _Experiment:
    """One experiment's components, which are put on the block `b`."""

    def __init__(self, m: Any, b: Any, nlp: InnerNLP, run: int, writers: _Writers) -> None:
        self.m, self.b, self.run, self.writers = m, b, run, writers
        self.problem, self.mesh, self.basis = nlp.point.problem, nlp.meshes[run], nlp.bases[run]
        self.names, self.n = self.problem.system.state_names, self.problem.system.n
        own = [x for x in self.problem.quantities if x.kind == "parameter" and x.run in (None, run)]
        self.theta = [m.parameter[item.name] for item in own]
        self.times = self.mesh.knots.tolist()
        if self.times[-1] == self.times[0]:  # an experiment of one instant still has two knots
            self.times[-1] = math.nextafter(self.times[0], math.inf)
        b.time = _set(self.times)
        b.intensity = pyo.Param(m.states, mutable=True, initialize=0.0, within=pyo.NonNegativeReals)
        b.variance = pyo.Param(m.outputs, mutable=True, initialize=0.0, within=pyo.NonNegativeReals)
        self.noise: list[Any] = []
        self.rows: list[Any] = []
        self._add_path()
        self._add_balances()
        self._add_measurements()
        self._add_initials()

    def set_variances(self, splines: Iterate) -> None:
        b, settings = self.b, splines.settings[self.run]
        b.intensity.store_values(dict(zip(self.names, settings.Q.diagonal().tolist())))
        b.variance.store_values(dict(zip(self.m.outputs, settings.R.diagonal().tolist())))
        b.weight.store_values(dict(zip(b.readings, splines.weights[self.run].tolist())))
        for name in b.stated:
            b.initial_variance[name] = float(settings.variance[self.names.index(name)])

    def _add_path(self) -> None:
        """Where knots have full multiplicity, the coefficient at a knot is the state itself."""
        m, b, mesh, basis = self.m, self.b, self.mesh, self.basis
        b.intervals = _set(self.times[:-1])
        if len(basis.knots):
            b.state = pyo.Var(m.states, b.time)
            b.coefficient = pyo.Var(m.states, b.intervals, range(1, mesh.d))
            places = [(t, i) for t in self.times[:-1] for i in range(mesh.d)] + [(self.times[-1], 0)]
            self.coefficients = [
                b.coefficient[name, t, i] if i else b.state[name, t] for t, i in places for name in self.names
            ]
        else:
            b.coefficient = pyo.Var(m.states, range(basis.size))
            self.coefficients = [b.coefficient[name, i] for i in range(basis.size) for name in self.names]
            ends = [self._combined(basis.local[0, 0], 0)]
            ends += [self._combined(basis.local[k, -1], k) for k in range(mesh.K)]
            states = {(name, t): x for t, end in zip(self.times, ends) for name, x in zip(self.names, end)}
            b.state = pyo.Expression(m.states, b.time, initialize=states)

    def _combined(self, weights: Floats, interval: int) -> list[Any]:
        """For each state, the weighted sum of its coefficients on an interval."""
        terms = [(w, k * self.n) for w, k in zip(weights.tolist(), self.basis.active[interval].tolist()) if w]
        return [sum(w * self.coefficients[first + i] for w, first in terms) for i in range(self.n)]

    def _add_balances(self) -> None:
        m, b, mesh = self.m, self.b, self.mesh
        b.stages = _set(range(1, mesh.d + 1))
        b.disturbance = pyo.Var(m.states, b.intervals, b.stages)
        b.balance = pyo.Constraint(m.states, b.intervals, b.stages)
        values, slopes = mesh.scheme.value @ self.basis.local, mesh.scheme.slope @ self.basis.local
        given = mesh.points[:, self.n :].tolist()
        for k, (t, h) in enumerate(zip(self.times, mesh.h.tolist())):
            for j, share in enumerate(mesh.share[k].tolist()):
                point = [*self._combined(values[k, j], k), *given[k * mesh.d + j]]
                changes, rates = self._combined(slopes[k, j], k), self.writers.rates(point, self.theta)
                for name, change, rate in zip(self.names, changes, rates):
                    index = name, t, j + 1
                    sd = pyo.sqrt(share * b.intensity[name])
                    self._equate(b.balance, index, change - h * rate, sd, b.disturbance)

    def _add_measurements(self) -> None:
        b, mesh, data = self.b, self.mesh, self.mesh.run.observation
        seen: Counter[tuple[str, float]] = Counter()
        readings = []
        for j, node in zip(data.output, mesh.node):
            key = self.problem.system.output_names[j], self.times[node]
            seen[key] += 1
            readings.append((*key, seen[key]))
        b.readings = _set(readings, 3)
        b.data = pyo.Param(b.readings, mutable=True, initialize=dict(zip(readings, data.y.tolist())))
        b.weight = pyo.Param(b.readings, mutable=True, initialize=1.0)
        b.error = pyo.Var(b.readings)
        b.measurement = pyo.Constraint(b.readings)
        for index, j, given in zip(readings, data.output, data.points[:, self.n :].tolist()):
            point = [*(b.state[name, index[1]] for name in self.names), *given]
            (output,) = self.writers.outputs[j](point, self.theta)
            sd = pyo.sqrt(b.variance[index[0]] / b.weight[index])
            self._equate(b.measurement, index, output - b.data[index], sd, b.error)

    def _add_initials(self) -> None:
        b, flat, held = self.b, self.problem.runs[self.run].initial.flat, self.mesh.run.initial.held
        b.stated = _set(name for name, unknown in zip(self.names, flat) if not unknown)
        b.initial_variance = pyo.Param(b.stated, mutable=True, initialize=0.0, within=pyo.NonNegativeReals)
        b.initial_error = pyo.Var(b.stated)
        b.initial = pyo.Constraint(b.stated)
        point = self.mesh.run.timeline.first_point[0].tolist()
        for i, name in enumerate(self.names):
            if flat[i]:
                self.noise.append(None)
                self.rows.append(None)
                continue
            mean = self.writers.means[i](point, self.theta)[0] if math.isnan(held[i]) else float(held[i])
            sd = pyo.sqrt(b.initial_variance[name])
            self._equate(b.initial, name, b.state[name, self.times[0]] - mean, sd, b.initial_error)

    def _equate(self, constraint: Any, index: Any, residual: Any, sd: Any, noise: Any) -> None:
        constraint[index] = residual - sd * noise[index] == 0
        self.rows.append(constraint[index])
        self.noise.append(noise[index])


def _set(members: Iterable[Any], width: int = 1) -> Any:
    return pyo.Set(initialize=list(members), dimen=width)


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
