"""One experiment's variables and constraints in the Pyomo model of the inner problem.

The parts of `statespace` do their arithmetic on arrays, which may hold Pyomo's expressions as well as numbers. So
they are given `Settings` made of Params, and answer with each residual's variance as an expression of those.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from amle.arrays import Floats
from amle.interop.roots import RootVariables
from amle.interop.writing import Writer
from amle.splines.iterate import Iterate
from amle.splines.mesh import knot_states
from amle.splines.nlp import InnerNLP
from amle.statespace.settings import Settings
from amle.symbolic.system import System


class Writers:
    """The model's expressions, ready to be written at any point. All the experiments share them."""

    def __init__(self, system: System, lift: Callable[[Any], Any]) -> None:
        self.lift = lift
        self.rates = Writer(system.dynamics, range(system.n), lift)
        self.outputs = [Writer(system.output, [j], lift) for j in range(system.m)]
        self.initial_means = [Writer(system.setup, [row], lift) for row in system.setup_rows.mean.tolist()]


class ExperimentBlock:
    """Puts the components of experiment number `index` on `block`. `theta` has its parameters' variables.

    `coefficients`, `rows` (the constraints) and `noise` (their normal variables) are in the order of the InnerNLP.
    """

    def __init__(self, block: Any, nlp: InnerNLP, index: int, theta: list[Any], writers: Writers) -> None:
        self.block = block
        self.model = block.model()
        self.index = index
        self.theta = theta
        self.writers = writers
        self.mesh = nlp.meshes[index]
        self.basis = nlp.bases[index]
        self.run = nlp.point.problem.runs[index]
        self.names = self.run.system.state_names
        self.n = self.run.system.n
        self.times = self.mesh.knots.tolist()
        if self.times[-1] == self.times[0]:  # an experiment of one instant still has two knots
            self.times[-1] = math.nextafter(self.times[0], math.inf)
        block.time = ordered_set(self.times)
        self.noise: list[Any] = []
        self.rows: list[Any] = []
        steady = nlp.point.problem.stationary_states.tolist()
        self._coupled = [(i, j) for i in steady for j in steady if j < i]

        settings = self._add_variances(nlp.point.settings[index])
        block.intervals = ordered_set(self.times[:-1])
        if len(self.basis.knots):
            self._add_path_with_kinks()
        else:
            self._add_smooth_path()
        self._add_balances(settings)
        self._add_measurements(settings)
        self._add_initial_conditions(settings)

    def set_variances(self, point: Iterate) -> None:
        block = self.block
        settings = point.settings[self.index]
        block.intensity.store_values(dict(zip(self.names, settings.Q.diagonal().tolist())))
        block.variance.store_values(dict(zip(self.model.outputs, settings.R.diagonal().tolist())))
        block.weight.store_values(dict(zip(block.readings, point.weights[self.index].tolist())))
        values = self.run.observation.y + point.shifts_of(self.index)
        block.data.store_values(dict(zip(block.readings, values.tolist())))
        variances = point.variances(self.index).initial
        for name in block.stated:
            block.initial_variance[name] = float(variances[self.names.index(name)])
        coupling = point.initial_coupling(self.index)
        for i, j in self._coupled:
            block.initial_coupling[self.names[i], self.names[j]] = 0.0 if coupling is None else float(coupling[i, j])

    def begin_roots(self, point: Iterate) -> bool:
        """Start the algebraic variables and the steady states. Returns False if they are not all finite."""
        path = point.paths[self.index]
        theta = point.settings[self.index].theta
        scaling = self.model.scaling_factor
        at_samples = self.mesh.measured_points(knot_states(path))[self._samples]
        return (
            self._at_stages.begin(self.mesh.stage_points(path), theta, scaling)
            and self._at_samples.begin(at_samples, theta, scaling)
            and self._at_rest.begin(self.run.timeline.first_point, theta, scaling)
        )

    def _add_variances(self, numbers: Settings) -> Settings:
        """Returns the settings with Params in place of Q and R."""
        block = self.block
        block.intensity = _variance_param(self.model.states)
        block.variance = _variance_param(self.model.outputs)
        Q = np.diag(_array_of(block.intensity.values()))
        R = np.diag(_array_of(block.variance.values()))
        return numbers._replace(Q=Q, R=R)

    def _add_path_with_kinks(self) -> None:
        """Where knots have full multiplicity, the coefficient at a knot is the state itself."""
        block = self.block
        inner = range(1, self.mesh.d)
        block.state = pyo.Var(self.model.states, block.time)
        block.coefficient = pyo.Var(self.model.states, block.intervals, inner)
        self.coefficients = []
        for t in block.intervals:
            self.coefficients += self._states_at(t)
            self.coefficients += [block.coefficient[name, t, i] for i in inner for name in self.names]
        self.coefficients += self._states_at(self.times[-1])

    def _add_smooth_path(self) -> None:
        """In a smooth basis, the state at a knot is a combination of coefficients."""
        block = self.block
        basis = self.basis
        block.coefficient = pyo.Var(self.model.states, range(basis.size))
        self.coefficients = [block.coefficient[name, i] for i in range(basis.size) for name in self.names]
        at_knots = [self._combined(basis.local[0, 0], 0)]
        at_knots += [self._combined(basis.local[k, -1], k) for k in range(self.mesh.K)]
        states = {(name, t): x for t, at_knot in zip(self.times, at_knots) for name, x in zip(self.names, at_knot)}
        block.state = pyo.Expression(self.model.states, block.time, initialize=states)

    def _states_at(self, time: float) -> list[Any]:
        return [self.block.state[name, time] for name in self.names]

    def _combined(self, weights: Floats, interval: int) -> list[Any]:
        """For each state, the weighted sum of its coefficients on an interval."""
        active = self.basis.active[interval].tolist()
        terms = [(weight, k * self.n) for weight, k in zip(weights.tolist(), active) if weight]
        return [sum(weight * self.coefficients[first + i] for weight, first in terms) for i in range(self.n)]

    def _add_balances(self, settings: Settings) -> None:
        """The transition's defects. They are written term by term, since a product of arrays would keep its zeros."""
        block = self.block
        mesh = self.mesh
        block.stages = ordered_set(range(1, mesh.d + 1))
        block.disturbance = pyo.Var(self.model.states, block.intervals, block.stages)
        block.balance = pyo.Constraint(self.model.states, block.intervals, block.stages)
        value_weights = mesh.state_weights @ self.basis.local
        slope_weights = mesh.scheme.slope @ self.basis.local
        inputs_and_time = mesh.points[:, self.n :].tolist()
        variances = mesh.defect_variances(settings.Q)
        stages = [(t, j) for t in block.intervals for j in block.stages]
        self._at_stages = RootVariables(block, "algebraic", self.run.system.dynamics, stages, self.writers.lift)
        for k, (t, h) in enumerate(zip(self.times, mesh.factor.tolist())):
            for j in range(mesh.d):
                states = self._combined(value_weights[k, j], k)
                changes = self._combined(slope_weights[k, j], k)
                for i in range(self.n - mesh.scheme.noises, self.n):  # a noise is the rate of its integral
                    states[i] = changes[i] / h if mesh.h[k] else 0.0
                point = [*states, *inputs_and_time[k * mesh.d + j]]
                rates = self.writers.rates(point, self.theta, self._at_stages.at(k * mesh.d + j, point, self.theta))
                for name, change, rate, variance in zip(self.names, changes, rates, variances[k, j]):
                    self._equate(block.balance, (name, t, j + 1), change - h * rate, variance, block.disturbance)

    def _add_measurements(self, settings: Settings) -> None:
        """A law that is not Gaussian enters through each measurement's `weight`, which divides its variance."""
        block = self.block
        observation = self.run.observation
        readings = self._readings()
        block.readings = ordered_set(readings, 3)
        block.data = pyo.Param(block.readings, mutable=True, initialize=dict(zip(readings, observation.y.tolist())))
        block.weight = pyo.Param(block.readings, mutable=True, initialize=1.0)
        block.error = pyo.Var(block.readings)
        block.measurement = pyo.Constraint(block.readings)
        inputs_and_time = observation.points[:, self.n :].tolist()
        variances = observation.variances(settings)
        _, self._samples, sample_of = np.unique(observation.row, return_index=True, return_inverse=True)
        self._at_samples = RootVariables(block, "sampled", self.run.system.output, self._rows(), self.writers.lift)
        points = [[*self._states_at(readings[i][1]), *inputs_and_time[i]] for i in self._samples]
        roots = [self._at_samples.at(k, point, self.theta) for k, point in enumerate(points)]
        for i, (reading, sample) in enumerate(zip(readings, sample_of)):
            write_output = self.writers.outputs[observation.output[i]]
            (predicted,) = write_output(points[sample], self.theta, roots[sample])
            variance = variances[i] / block.weight[reading]
            self._equate(block.measurement, reading, predicted - block.data[reading], variance, block.error)

    def _rows(self) -> list[tuple[float, int]]:
        """Each measured row's time, and its number among the rows at that time, counted from 1."""
        knots = self.mesh.node[self._samples]
        numbers = np.arange(len(knots)) - np.searchsorted(knots, knots) + 1
        return [(self.times[knot], number) for knot, number in zip(knots, numbers.tolist())]

    def _readings(self) -> list[tuple[str, float, int]]:
        """Each measurement's column, time and replicate, counted from 1."""
        seen: Counter[tuple[str, float]] = Counter()
        readings = []
        for j, knot in zip(self.run.observation.output, self.mesh.node):
            key = (self.run.system.output_names[j], self.times[knot])
            seen[key] += 1
            readings.append((*key, seen[key]))
        return readings

    def _add_initial_conditions(self, settings: Settings) -> None:
        block = self.block
        initial = self.run.initial
        block.stated = ordered_set(name for name, is_flat in zip(self.names, initial.flat) if not is_flat)
        block.initial_variance = _variance_param(block.stated)
        block.initial_error = pyo.Var(block.stated)
        block.initial = pyo.Constraint(block.stated)
        first_point = self.run.timeline.first_point[0].tolist()
        self._at_rest = RootVariables(block, "steady", self.run.system.setup, [()], self.writers.lift)
        roots = self._at_rest.at(0, first_point, self.theta)
        means = _array_of(self._initial_mean(i, first_point, roots) for i in range(self.n))
        residuals = initial.residuals(settings._replace(mean=means), _array_of(self._states_at(self.times[0])))
        if self._coupled:
            pairs = [(self.names[i], self.names[j]) for i, j in self._coupled]
            block.initial_coupling = pyo.Param(pairs, mutable=True, initialize=0.0)
            for (i, _), (name, other) in zip(self._coupled, pairs):
                shared = pyo.sqrt(block.initial_variance[other]) * block.initial_error[other]
                residuals[i] -= block.initial_coupling[name, other] * shared
        for name, residual in zip(self.names, residuals):
            if name in block.stated:
                self._equate(block.initial, name, residual, block.initial_variance[name], block.initial_error)
            else:  # the InnerNLP keeps a row even for a flat state
                self.rows.append(None)
                self.noise.append(None)

    def _initial_mean(self, i: int, first_point: list[float], roots: list[Any]) -> Any:
        initial = self.run.initial
        if initial.is_held[i]:
            return float(initial.held[i])
        return self.writers.initial_means[i](first_point, self.theta, roots)[0]

    def _equate(self, constraint: Any, index: Any, residual: Any, variance: Any, noise: Any) -> None:
        """Make a residual equal its standard deviation times a standard normal variable."""
        constraint[index] = residual - pyo.sqrt(variance) * noise[index] == 0
        self.rows.append(constraint[index])
        self.noise.append(noise[index])


def ordered_set(members: Iterable[Any], width: int = 1) -> Any:
    return pyo.Set(initialize=list(members), dimen=width)


def _variance_param(over: Any) -> Any:
    return pyo.Param(over, mutable=True, initialize=0.0, within=pyo.NonNegativeReals)


def _array_of(expressions: Iterable[Any]) -> NDArray[Any]:
    return np.fromiter(expressions, dtype=object)
