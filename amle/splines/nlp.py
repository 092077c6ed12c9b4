"""The inner problem as a sparse nonlinear program, with exact first and second derivatives.

Each residual r, of variance w, gets a standard normal variable z:

    minimise  |z|**2 / 2  (and the priors)    subject to    r(coefficients, parameters) = sqrt(w) z.

A zero variance then needs no other form, and the sparsity pattern holds for every Q. Variables are in the
order [coefficients run by run, parameters, z]; they are shifted and scaled so that units do not matter.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from amle.arrays import Floats, Ints
from amle.splines.basis import Basis, basis_of
from amle.splines.mesh import knot_states
from amle.splines.iterate import Iterate, residuals, variances
from amle.symbolic.field import Field

STATE_UNIT = 1e-2  # of a state's scale: about the size of its posterior sd
TIGHTEST = 1e-4  # of the scale: a residual is never magnified more than this, or rounding would show
ON_BOUND = 1e-4  # in units of x: IPOPT's barrier keeps a parameter this far from a bound that holds it


class _Sites(NamedTuple):
    """Points at which a field enters the residuals: residual `row[s, a]` gains `factor[s] * g[a]`.

    Variable b of [x, theta] at site s is sum(weight[s, b] * variables[column[s, b]]).
    """

    field: Field
    row: Ints  # (sites, size); -1 where an element is not used
    factor: Floats
    column: Ints  # (sites, n + p, d + 1)
    weight: Floats

    @property
    def pattern(self) -> tuple[Ints, ...]:
        return np.nonzero(np.hstack([self.field.state_pattern, self.field.theta_pattern]))


class _Assembly:
    """Sums weighted entries into the nonzeros of a sparse matrix, which it keeps in column order."""

    def __init__(self, height: int) -> None:
        self.height, self.count = height, 0
        self._parts: list[list[Floats]] = []

    def add(self, rows: Ints, columns: Ints, weights: Floats, shape: tuple[int, ...]) -> None:
        """Take the next entries, of this `shape`; the arrays have more axes where one has several targets."""
        source = self.count + np.arange(np.prod(shape)).reshape(shape + (1,) * (weights.ndim - len(shape)))
        self.count += int(np.prod(shape))
        rows, columns, source, weights = np.broadcast_arrays(rows, columns, source, weights)
        used = (weights != 0) & (rows >= 0)
        self._parts.append([columns[used] * self.height + rows[used], source[used], weights[used]])

    def finish(self) -> tuple[Ints, Ints, sparse.csr_array]:
        keys, source, weights = (np.concatenate(part) for part in zip(*self._parts))
        self._parts.clear()
        keys, target = np.unique(keys, return_inverse=True)
        matrix = sparse.csr_array((weights, (target, source)), shape=(len(keys), self.count))
        return keys % self.height, keys // self.height, matrix


class InnerNLP:
    """Built once for a mesh; `begin` then sets the variances and the start of each solve.

    All `constraint_count` constraints equal zero. The Hessian is given by its upper triangle.
    """

    def __init__(self, splines: Iterate, free: Ints) -> None:
        self.meshes, self.smooth, self.free = list(splines.meshes), splines.smooth, free
        self.bases = [basis_of(x, None if self.smooth is None else self.smooth[k]) for k, x in enumerate(self.meshes)]
        n = splines.problem.system.n
        self.columns = np.cumsum([0, *(basis.size * n for basis in self.bases)])
        self.rows = np.cumsum([0, *(x.K * x.d * n + len(x.node) + n for x in self.meshes)])
        self.noise = int(self.columns[-1]) + len(free)  # where z begins
        self.constraint_count = int(self.rows[-1])
        self.size = self.noise + self.constraint_count
        jacobian, hessian = _Assembly(self.constraint_count), _Assembly(self.size)
        self._sites = [self._find_sites(splines, run, basis) for run, basis in enumerate(self.bases)]
        for sites in (sites for run in self._sites for sites in run):
            a, b = sites.pattern
            weights = sites.factor[:, None, None] * sites.weight[:, b]
            jacobian.add(sites.row[:, a, None], sites.column[:, b], weights, weights.shape[:2])
            a, b = sites.field.curvature_pattern
            left, right = sites.column[:, a, :, None], sites.column[:, b, None, :]
            weights = sites.weight[:, a, :, None] * sites.weight[:, b, None, :]
            weights = weights * ((a != b)[:, None, None] | (left <= right))
            hessian.add(np.minimum(left, right), np.maximum(left, right), weights, weights.shape[:2])
        every = np.arange(self.constraint_count)
        jacobian.add(every, self.noise + every, np.ones(len(every)), every.shape)
        for run, (mesh, basis) in enumerate(zip(self.meshes, self.bases)):
            columns = self.columns[run] + basis.active[:, None, None, :] * n + np.arange(n)[:, None]
            jacobian.add(
                self._sites[run][0].row.reshape(mesh.K, mesh.d, n, 1),
                columns,
                (mesh.scheme.slope @ basis.local)[:, :, None],
                (),
            )
            jacobian.add(
                self.rows[run + 1] - n + np.arange(n),
                self.columns[run] + np.arange(n),
                1.0 * ~splines.problem.runs[run].initial.flat,
                (),
            )
        diagonal = np.arange(self.columns[-1], self.size)
        hessian.add(diagonal, diagonal, np.ones(len(diagonal)), diagonal.shape)
        self.jacobian_rows, self.jacobian_columns, self._jacobian = jacobian.finish()
        self.hessian_rows, self.hessian_columns, self._hessian = hessian.finish()
        self.begin(splines)

    def fits(self, splines: Iterate, free: Ints) -> bool:
        """Whether this program can serve for `splines` without being built again."""
        same = list(splines.meshes) == self.meshes and splines.smooth is self.smooth
        return same and np.array_equal(free, self.free) and splines.problem is self.splines.problem

    def begin(self, splines: Iterate) -> None:
        """Set `start`, `lower`, `upper` and `multipliers`, a guess at those of the constraints.

        In the model's own units, x stands for `origin + unit * x` and lies within `bounds`, and a constraint
        is `row_unit` times larger.
        """
        problem, free, runs = splines.problem, self.free, range(len(self.meshes))
        self.splines, self.variance = splines, _stacked([variances(splines, run) for run in runs])
        coefficients = [basis.coefficients(path) for basis, path in zip(self.bases, splines.paths)]
        self.origin = np.concatenate([*(c.ravel() for c in coefficients), splines.values[free], 0 * self.variance])
        typical = np.fmax(np.abs(splines.values), 0.1 * np.abs(problem.guess))[free]
        self.unit = np.ones(self.size)
        self.unit[: self.columns[-1]] = np.resize(STATE_UNIT * splines.scale, self.columns[-1])
        self.unit[self.columns[-1] : self.noise] = STATE_UNIT * np.where(typical > 0, typical, 1.0)
        floor = _stacked([self._row_scales(splines, run) for run in runs])
        self.sd = np.sqrt(self.variance)
        self.row_unit = np.maximum(self.sd, TIGHTEST * floor)
        self._entry_unit = self.unit[self.jacobian_columns] / self.row_unit[self.jacobian_rows]
        self._last: tuple[Floats, Iterate] | None = None
        self.bounds = self._bounds(splines)
        self.lower, self.upper = ((bound - self.origin) / self.unit for bound in self.bounds)
        self.start = np.zeros(self.size)
        self.start[self.noise :] = np.nan_to_num(self.constraints(self.start) * (self.sd > 0), posinf=0, neginf=0)
        self.multipliers = self.start[self.noise :].copy()

    def unpack(self, x: Floats) -> Iterate:
        """The paths and values that `x` stands for."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            natural, values, n = (self.origin + self.unit * x, self.splines.values.copy(), len(self.splines.scale))
            values[self.free] = natural[self.columns[-1] : self.noise]
            pieces = zip(self.bases, self.columns, self.columns[1:])
            paths = [basis.path(natural[first:last].reshape(-1, n)) for basis, first, last in pieces]
            self._last = x.copy(), self.splines.changed(paths=paths, values=values)
        return self._last[1]

    def solution(self, x: Floats, failure: str, iterations: int) -> Iterate:
        """What a back end returns. A parameter that ends within rounding of a bound is put on it."""
        found, problem, own = self.unpack(x), self.splines.problem, slice(self.columns[-1], self.noise)
        values = found.values.copy()
        for bound, limit in ((self.lower, problem.lower), (self.upper, problem.upper)):
            touching = self.free[np.abs(x - bound)[own] < ON_BOUND]
            values[touching] = limit[touching]
        return found.changed(values=values.clip(problem.lower, problem.upper), failure=failure, iterations=iterations)

    def objective(self, x: Floats) -> float:
        z = x[self.noise :]
        return 0.5 * float(z @ z) - self.splines.problem.log_prior(self.unpack(x).values)[0]

    def gradient(self, x: Floats) -> Floats:
        pull = self.splines.problem.log_prior(self.unpack(x).values)[1][self.free]
        return np.concatenate([np.zeros(self.columns[-1]), -pull, x[self.noise :]]) * self.unit

    def constraints(self, x: Floats) -> Floats:
        found = _stacked([residuals(self.unpack(x), run) for run in range(len(self.meshes))])
        return (found - self.sd * x[self.noise :]) / self.row_unit

    def jacobian(self, x: Floats) -> Floats:
        """The entries at `jacobian_rows` and `jacobian_columns`."""
        return self._natural_jacobian(self.unpack(x)) * self._entry_unit

    def residual_jacobian(self, splines: Iterate) -> sparse.csr_array:
        """The residuals' derivatives in the coefficients and parameters, unscaled."""
        entries = self._natural_jacobian(splines), (self.jacobian_rows, self.jacobian_columns)
        return sparse.csr_array(entries, shape=(self.constraint_count, self.size))[:, : self.noise]

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        """The Lagrangian's entries at `hessian_rows` and `hessian_columns`; `factor` is the objective's."""
        natural = np.append(multipliers / self.row_unit, 0.0)  # row -1 picks the zero
        entries = [
            sites.field.curvature(points, theta, sites.factor[:, None] * natural[sites.row]).ravel()
            for sites, points, theta in self._located(self.unpack(x))
        ]
        entries += [factor * self.splines.problem.prior_precision[self.free], np.full(len(multipliers), factor)]
        return self._hessian @ np.concatenate(entries) * self.unit[self.hessian_rows] * self.unit[self.hessian_columns]

    def _natural_jacobian(self, splines: Iterate) -> Floats:
        entries = []
        for sites, points, theta in self._located(splines):
            both = np.concatenate([sites.field.slopes(points, theta)[1], sites.field.sensitivities(points, theta)], 2)
            a, b = sites.pattern
            entries.append(both[:, a, b].ravel())
        return self._jacobian @ np.concatenate([*entries, -self.sd, np.ones(2 * len(self.meshes))])

    def _located(self, splines: Iterate) -> list[tuple[_Sites, Floats, Floats]]:
        found = []
        for sites, mesh, path, settings in zip(self._sites, self.meshes, splines.paths, splines.settings):
            points = mesh.stage_points(path), mesh.measured_points(knot_states(path)), mesh.run.timeline.first_point
            found += [(each, where, settings.theta) for each, where in zip(sites, points)]
        return found

    def _find_sites(self, splines: Iterate, run: int, basis: Basis) -> list[_Sites]:
        """The equations at the stage points, the outputs at the measurements, and the initial means."""
        problem, system, mesh = splines.problem, splines.problem.system, self.meshes[run]
        n, M, stages = system.n, len(mesh.node), mesh.K * mesh.d
        copies = problem.slopes(splines.settings[run], run).theta[:, self.free]

        def sites(field: Field, row: Ints, factor: Floats, interval: Ints, weights: Floats) -> _Sites:
            index = np.zeros((len(row), n + system.p, mesh.d + 1), dtype=np.int64)
            weight = np.zeros(index.shape)
            index[:, :n] = self.columns[run] + basis.active[interval, None] * n + np.arange(n)[:, None]
            weight[:, :n] = weights[:, None]
            for parameter, place in np.argwhere(copies):
                index[:, n + parameter, 0], weight[:, n + parameter, 0] = self.columns[-1] + place, 1.0
            return _Sites(field, row, factor, index, weight)

        equations = self.rows[run] + np.arange(stages * n).reshape(stages, n)
        outputs, initials = np.full((M, system.m), -1), np.full((1, system.setup.size), -1)
        outputs[np.arange(M), mesh.run.observation.output] = self.rows[run] + stages * n + np.arange(M)
        for i in set(np.flatnonzero(~problem.runs[run].initial.flat)) - set(problem.held[run]):
            initials[0, n + system.m + i] = self.rows[run + 1] - n + i
        before, at_stages = (np.maximum(mesh.node - 1, 0), (mesh.scheme.value @ basis.local).reshape(stages, -1))
        return [
            sites(system.dynamics, equations, -mesh.h.repeat(mesh.d), np.arange(stages) // mesh.d, at_stages),
            sites(system.output, outputs, np.ones(M), before, basis.local[before, np.where(mesh.node, -1, 0)]),
            sites(system.setup, initials, -np.ones(1), np.zeros(1, dtype=np.int64), basis.local[0, :1]),
        ]

    def _row_scales(self, splines: Iterate, run: int) -> tuple[Floats, ...]:
        mesh, y = self.meshes[run], self.meshes[run].run
        sizes = np.array([np.ptp(y.y[y.output == j]) if j in y.output else 0 for j in range(y.system.m)])
        outputs = np.where(sizes[y.output] > 0, sizes[y.output], np.where(y.y != 0, np.abs(y.y), 1.0))
        return np.tile(splines.scale, mesh.K * mesh.d), outputs, splines.scale

    def _bounds(self, splines: Iterate) -> list[Floats]:
        """States are bounded at the knots; a smooth basis has all its coefficients bounded instead."""
        problem, found = splines.problem, []
        for side, (limit, beyond) in enumerate(((problem.lower, -np.inf), (problem.upper, np.inf))):
            pieces = []
            for run, basis in enumerate(self.bases):
                at_knots = splines.state_bounds(run)[side]
                pieces.append(np.full((basis.size, problem.system.n), beyond))
                if len(basis.knots):
                    pieces[-1][basis.knots] = at_knots
                else:
                    pieces[-1][0], pieces[-1][1:] = at_knots[0], at_knots[1]
            noise = np.full(self.constraint_count, beyond)
            found.append(np.concatenate([*(piece.ravel() for piece in pieces), limit[self.free], noise]))
        return found


def _stacked(runs: list) -> Floats:
    return np.concatenate([part.ravel() for run in runs for part in run])
