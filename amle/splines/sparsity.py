"""The sparse Jacobian and Hessian of the inner problem's program (see `nlp`).

Their patterns are worked out once for a mesh, with a matrix that sums the model's own derivatives into their nonzeros.
An evaluation is then a run of the tapes and one sparse product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from amle.arrays import Floats, Ints
from amle.splines.basis import Basis
from amle.splines.iterate import Iterate
from amle.splines.mesh import knot_states
from amle.symbolic.field import Field


class _Uses(NamedTuple):
    """The points at which a field g enters the residuals: at point s, residual `row[s, a]` gains `factor[s] * g[a]`.

    Variable b of [x, theta] at point s is sum(weight[s, b] * variables[column[s, b]]).
    """

    field: Field
    row: Ints  # (points, size); -1 where an element is not used
    factor: Floats
    column: Ints  # (points, n + p, d + 1)
    weight: Floats

    @property
    def pattern(self) -> tuple[Ints, ...]:
        return np.nonzero(np.hstack([self.field.state_pattern, self.field.theta_pattern]))


class Pattern(NamedTuple):
    """The nonzeros of a sparse matrix, in column order. `gather` takes a vector of entries to them."""

    rows: Ints
    columns: Ints
    gather: sparse.csr_array


class _Assembly:
    """Collects where each entry goes, and with which weight."""

    def __init__(self, height: int) -> None:
        self._height = height
        self._count = 0
        self._keys: list[Ints] = []
        self._sources: list[Ints] = []
        self._weights: list[Floats] = []

    def add(self, rows: Ints, columns: Ints, weights: Floats, shape: tuple[int, ...]) -> None:
        """Take the next entries, of this `shape`; the arrays have more axes where one has several targets."""
        count = int(np.prod(shape))
        source = self._count + np.arange(count).reshape(shape + (1,) * (weights.ndim - len(shape)))
        self._count += count
        rows, columns, source, weights = np.broadcast_arrays(rows, columns, source, weights)
        used = (weights != 0) & (rows >= 0)
        self._keys.append(columns[used] * self._height + rows[used])
        self._sources.append(source[used])
        self._weights.append(weights[used])

    def finish(self) -> Pattern:
        keys, target = np.unique(_joined(self._keys), return_inverse=True)
        entries = _joined(self._weights), (target, _joined(self._sources))
        gather = sparse.csr_array(entries, shape=(len(keys), self._count))
        return Pattern(keys % self._height, keys // self._height, gather)


def _joined(pieces: list[Floats]) -> Floats:
    """Concatenate, and free the pieces, which would otherwise set a large fit's peak memory."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


class Derivatives:
    """In the model's own units. Run k has the variables from `columns[k]` and the residuals from `rows[k]`."""

    def __init__(self, point: Iterate, free: Ints, bases: list[Basis], rows: Ints, columns: Ints) -> None:
        self._free = free
        self._bases = bases
        self._rows = rows
        self._columns = columns
        self._first_z = int(columns[-1]) + len(free)
        # Pairs of steady states: the residual of the first also holds the normal variable of the second.
        steady = point.problem.stationary_states
        self._pairs = tuple(steady[k] for k in np.tril_indices(len(steady), -1))
        n = len(point.scale)
        self.coupled_rows, self.coupled_with = ((rows[1:, None] - n + k).ravel() for k in self._pairs)
        self._uses = [self._find_uses(point, run) for run in range(len(bases))]
        self.jacobian_pattern = self._lay_out_jacobian(point)
        self.hessian_pattern = self._lay_out_hessian()

    def couplings(self, point: Iterate) -> Floats:
        """The share of each residual in `coupled_with` that the one in `coupled_rows` has."""
        none = np.eye(len(point.scale))
        triangles = (point.initial_coupling(run) for run in range(len(self._bases)))
        return np.concatenate([(none if triangle is None else triangle)[self._pairs] for triangle in triangles])

    def jacobian(self, point: Iterate, sd: Floats, coupled_sd: Floats) -> Floats:
        """The nonzeros of the constraints' Jacobian, for residuals of these standard deviations."""
        entries = []
        for uses, points, theta in self._located(point):
            slopes = np.concatenate([uses.field.slopes(points, theta)[1], uses.field.sensitivities(points, theta)], 2)
            element, variable = uses.pattern
            entries.append(slopes[:, element, variable].ravel())
        constants = np.ones(2 * len(self._bases))  # each run's splines enter its defects and its initial errors
        return self.jacobian_pattern.gather @ np.concatenate([*entries, -sd, -coupled_sd, constants])

    def hessian(self, point: Iterate, multipliers: Floats, factor: float) -> Floats:
        """The nonzeros of the Lagrangian's upper triangle; `factor` is the objective's."""
        padded = np.append(multipliers, 0.0)  # row -1 picks the zero
        entries = [
            uses.field.curvature(points, theta, uses.factor[:, None] * padded[uses.row]).ravel()
            for uses, points, theta in self._located(point)
        ]
        objective = [factor * point.problem.prior_precision[self._free], np.full(len(multipliers), factor)]
        return self.hessian_pattern.gather @ np.concatenate([*entries, *objective])

    def _located(self, point: Iterate) -> list[tuple[_Uses, Floats, Floats]]:
        """Each use, with its points and parameters."""
        found = []
        for uses, mesh, path, settings in zip(self._uses, point.meshes, point.paths, point.settings):
            places = [mesh.stage_points(path), mesh.measured_points(knot_states(path)), mesh.run.timeline.first_point]
            found += [(use, points, settings.theta) for use, points in zip(uses, places)]
        return found

    def _lay_out_jacobian(self, point: Iterate) -> Pattern:
        n = len(point.scale)
        residuals = np.arange(self._rows[-1])
        assembly = _Assembly(len(residuals))
        for of_run in self._uses:
            for uses in of_run:
                element, variable = uses.pattern
                weights = uses.factor[:, None, None] * uses.weight[:, variable]
                assembly.add(uses.row[:, element, None], uses.column[:, variable], weights, weights.shape[:2])
        assembly.add(residuals, self._first_z + residuals, np.ones(len(residuals)), residuals.shape)
        coupled = self.coupled_rows
        assembly.add(coupled, self._first_z + self.coupled_with, np.ones(len(coupled)), coupled.shape)
        for run, (mesh, basis) in enumerate(zip(point.meshes, self._bases)):
            defects = self._uses[run][0].row.reshape(mesh.K, mesh.d, n, 1)
            coefficients = self._columns[run] + basis.active[:, None, None, :] * n + np.arange(n)[:, None]
            assembly.add(defects, coefficients, (mesh.scheme.slope @ basis.local)[:, :, None], ())
            initial_errors = self._rows[run + 1] - n + np.arange(n)
            assembly.add(initial_errors, self._columns[run] + np.arange(n), 1.0 * ~mesh.run.initial.flat, ())
        return assembly.finish()

    def _lay_out_hessian(self) -> Pattern:
        size = self._first_z + int(self._rows[-1])
        assembly = _Assembly(size)
        for of_run in self._uses:
            for uses in of_run:
                a, b = uses.field.curvature_pattern
                left = uses.column[:, a, :, None]
                right = uses.column[:, b, None, :]
                # A diagonal entry of the model's Hessian must reach each pair of coefficients only once.
                once = (a != b)[:, None, None] | (left <= right)
                weights = uses.weight[:, a, :, None] * uses.weight[:, b, None, :] * once
                assembly.add(np.minimum(left, right), np.maximum(left, right), weights, weights.shape[:2])
        diagonal = np.arange(self._columns[-1], size)
        assembly.add(diagonal, diagonal, np.ones(len(diagonal)), diagonal.shape)
        return assembly.finish()

    def _find_uses(self, point: Iterate, run: int) -> list[_Uses]:
        """The equations at the stage points, the outputs at the measurements, and the initial means."""
        system = point.problem.system
        mesh = point.meshes[run]
        basis = self._bases[run]
        n = system.n
        stages = mesh.K * mesh.d
        measurements = len(mesh.node)
        copies = point.problem.slopes(point.settings[run], run).theta[:, self._free]

        def uses(field: Field, row: Ints, factor: Floats, interval: Ints, spline_weights: Floats) -> _Uses:
            column = np.zeros((len(row), n + system.p, mesh.d + 1), dtype=np.int64)
            weight = np.zeros(column.shape)
            column[:, :n] = self._columns[run] + basis.active[interval, None] * n + np.arange(n)[:, None]
            weight[:, :n] = spline_weights[:, None]
            for parameter, place in np.argwhere(copies):
                column[:, n + parameter, 0] = self._columns[-1] + place
                weight[:, n + parameter, 0] = 1.0
            return _Uses(field, row, factor, column, weight)

        defects = self._rows[run] + np.arange(stages * n).reshape(stages, n)
        at_stages = (mesh.state_weights @ basis.local).reshape(stages, -1)
        equations = uses(system.dynamics, defects, -mesh.factor.repeat(mesh.d), np.arange(stages) // mesh.d, at_stages)
        if system.noises:
            equations.weight[:, n - system.noises : n] = (mesh.noise_weights @ basis.local).reshape(stages, 1, -1)

        errors = np.full((measurements, system.m), -1)
        errors[mesh.run.observation.own] = self._rows[run] + stages * n + np.arange(measurements)
        # A knot is the end of the interval before it; only the first is the start of its own.
        before = np.maximum(mesh.node - 1, 0)
        at_knots = basis.local[before, np.where(mesh.node > 0, -1, 0)]
        outputs = uses(system.output, errors, np.ones(measurements), before, at_knots)

        stated = np.flatnonzero(~mesh.run.initial.flat & ~mesh.run.initial.is_held)
        initial_errors = np.full((1, system.setup.size), -1)
        initial_errors[0, system.setup_rows.mean[stated]] = self._rows[run + 1] - n + stated
        means = uses(system.setup, initial_errors, -np.ones(1), np.zeros(1, dtype=np.int64), basis.local[0, :1])
        return [equations, outputs, means]
