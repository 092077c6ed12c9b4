"""The inner problem as a sparse nonlinear program, with exact first and second derivatives.

Each residual r, of variance w, gets a standard normal variable z:

    minimise  |z|**2 / 2  (and the priors)    subject to    r(coefficients, parameters) = sqrt(w) z.

A zero variance then needs no other form, and the sparsity pattern holds for every Q. Variables are in the
order [coefficients run by run, parameters, z]; they are shifted and scaled so that units do not matter.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from amle.arrays import Floats, Ints
from amle.findings import Finding
from amle.splines.basis import Basis, basis_of
from amle.splines.iterate import Iterate, Residuals
from amle.splines.mesh import Mesh
from amle.splines.sparsity import Derivatives

STATE_UNIT = 1e-2  # of a state's scale: about the size of its posterior sd
TIGHTEST = 1e-4  # of the scale: a residual is never magnified more than this, or rounding would show
ON_BOUND = 1e-4  # in units of x: IPOPT's barrier keeps a parameter this far from a bound that holds it


class InnerNLP:
    """Built once for a mesh; `begin` then sets the variances and the start of each solve.

    All `constraint_count` constraints equal zero. The Hessian is given by its upper triangle.
    """

    def __init__(self, point: Iterate, free: Ints) -> None:
        self.meshes = list(point.meshes)
        self.smooth = point.smooth
        self.free = free
        self.bases = [basis_of(x, None if self.smooth is None else self.smooth[k]) for k, x in enumerate(self.meshes)]
        n = point.problem.system.n
        self.columns = np.cumsum([0, *(basis.size * n for basis in self.bases)])
        self.rows = np.cumsum([0, *(mesh.K * mesh.d * n + len(mesh.node) + n for mesh in self.meshes)])
        self.constraint_count = int(self.rows[-1])
        self._coefficients = slice(0, int(self.columns[-1]))
        self._parameters = slice(self._coefficients.stop, self._coefficients.stop + len(free))
        self._z = slice(self._parameters.stop, self._parameters.stop + self.constraint_count)
        self.size = self._z.stop
        self._derivatives = Derivatives(point, free, self.bases, self.rows, self.columns)
        self.jacobian_rows, self.jacobian_columns, _ = self._derivatives.jacobian_pattern
        self.hessian_rows, self.hessian_columns, _ = self._derivatives.hessian_pattern
        self.begin(point)

    def fits(self, point: Iterate, free: Ints) -> bool:
        """Whether this program can serve for `point` without being built again."""
        same_basis = list(point.meshes) == self.meshes and point.smooth is self.smooth
        return same_basis and np.array_equal(free, self.free) and point.problem is self.point.problem

    def begin(self, point: Iterate) -> None:
        """Set `start`, `lower`, `upper` and `multipliers`, a guess at those of the constraints.

        In the model's own units, x stands for `origin + unit * x` and lies within `bounds`, and a constraint
        is `row_unit` times larger.
        """
        self.point = point
        self._unpacked: tuple[Floats, Iterate] | None = None
        self.variance = _stacked(point.variances(run) for run in range(len(self.meshes)))
        self.sd = np.sqrt(self.variance)
        self._coupled_sd = self._derivatives.couplings(point) * self.sd[self._derivatives.coupled_with]
        coefficients = [basis.coefficients(path).ravel() for basis, path in zip(self.bases, point.paths)]
        self.origin = np.concatenate([*coefficients, point.values[self.free], np.zeros(self.constraint_count)])

        typical = np.fmax(np.abs(point.values), 0.1 * np.abs(point.problem.guess))[self.free]
        self.unit = np.ones(self.size)
        self.unit[self._coefficients] = np.resize(STATE_UNIT * point.scale, self.columns[-1])
        self.unit[self._parameters] = STATE_UNIT * np.where(typical > 0, typical, 1.0)
        sizes = _stacked(_residual_sizes(mesh, point.scale) for mesh in self.meshes)
        self.row_unit = np.maximum(self.sd, TIGHTEST * sizes)
        self._entry_unit = self.unit[self.jacobian_columns] / self.row_unit[self.jacobian_rows]

        self.bounds = self._bounds(point)
        self.lower = (self.bounds[0] - self.origin) / self.unit
        self.upper = (self.bounds[1] - self.origin) / self.unit
        # Each z starts where its constraint holds, and at the optimum it is also that constraint's multiplier.
        self.start = np.zeros(self.size)
        self.start[self._z] = np.nan_to_num(self.constraints(self.start) * (self.sd > 0), posinf=0, neginf=0)
        coupled = self._z.start + self._derivatives.coupled_rows
        for _ in point.problem.stationary_states[1:]:  # each pass settles one more row of the triangle
            misses = np.nan_to_num(self.constraints(self.start) * (self.sd > 0), posinf=0, neginf=0)
            self.start[coupled] += misses[self._derivatives.coupled_rows]
        self.multipliers = self.start[self._z].copy()

    def unpack(self, x: Floats) -> Iterate:
        """The paths and values that `x` stands for. IPOPT asks several things at one x, so the last is kept."""
        if self._unpacked is None or not np.array_equal(x, self._unpacked[0]):
            natural = self.origin + self.unit * x
            values = self.point.values.copy()
            values[self.free] = natural[self._parameters]
            n = len(self.point.scale)
            pieces = zip(self.bases, self.columns, self.columns[1:])
            paths = [basis.path(natural[first:last].reshape(-1, n)) for basis, first, last in pieces]
            self._unpacked = (x.copy(), self.point.changed(paths=paths, values=values))
        return self._unpacked[1]

    def solution(self, x: Floats, failure: Finding | None, iterations: int) -> Iterate:
        """What a back end returns. A parameter that ends within rounding of a bound is put on it.

        It stays short of one on which the model is undefined, as a denominator's is at zero.
        """
        problem = self.point.problem
        found = self.unpack(x)
        values = found.values.copy()
        for scaled, natural in ((self.lower, problem.lower), (self.upper, problem.upper)):
            touching = self.free[np.abs(x - scaled)[self._parameters] < ON_BOUND]
            values[touching] = natural[touching]
        on_bounds = found.changed(values=values)
        if np.any(values != found.values) and not _is_defined(on_bounds):
            values = found.values
        return found.changed(values=values.clip(problem.lower, problem.upper), failure=failure, iterations=iterations)

    def objective(self, x: Floats) -> float:
        z = x[self._z]
        return 0.5 * float(z @ z) - self.point.problem.log_prior(self.unpack(x).values)[0]

    def gradient(self, x: Floats) -> Floats:
        of_prior = self.point.problem.log_prior(self.unpack(x).values)[1][self.free]
        return np.concatenate([np.zeros(self.columns[-1]), -of_prior, x[self._z]]) * self.unit

    def constraints(self, x: Floats) -> Floats:
        point = self.unpack(x)
        residuals = _stacked(point.residuals(run) for run in range(len(self.meshes)))
        z = x[self._z]
        np.subtract.at(residuals, self._derivatives.coupled_rows, self._coupled_sd * z[self._derivatives.coupled_with])
        return (residuals - self.sd * z) / self.row_unit

    def jacobian(self, x: Floats) -> Floats:
        """The entries at `jacobian_rows` and `jacobian_columns`."""
        return self._derivatives.jacobian(self.unpack(x), self.sd, self._coupled_sd) * self._entry_unit

    def residual_jacobian(self, point: Iterate) -> sparse.csr_array:
        """The residuals' derivatives in the coefficients and parameters, unscaled."""
        entries = (
            self._derivatives.jacobian(point, self.sd, self._coupled_sd),
            (self.jacobian_rows, self.jacobian_columns),
        )
        return sparse.csr_array(entries, shape=(self.constraint_count, self.size))[:, : self._z.start]

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        """The Lagrangian's entries at `hessian_rows` and `hessian_columns`; `factor` is the objective's."""
        natural = self._derivatives.hessian(self.unpack(x), multipliers / self.row_unit, factor)
        return natural * self.unit[self.hessian_rows] * self.unit[self.hessian_columns]

    def _bounds(self, point: Iterate) -> tuple[Floats, Floats]:
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        for run, basis in enumerate(self.bases):
            own = slice(self.columns[run], self.columns[run + 1])
            lowest, highest = point.state_bounds(run)
            _bound_coefficients(lower[own], basis, lowest)
            _bound_coefficients(upper[own], basis, highest)
        lower[self._parameters] = point.problem.lower[self.free]
        upper[self._parameters] = point.problem.upper[self.free]
        return lower, upper


def _bound_coefficients(bounds: Floats, basis: Basis, at_knots: Floats) -> None:
    """States are bounded at the knots; a smooth basis has all its coefficients bounded instead."""
    bounds = bounds.reshape(basis.size, -1)
    if len(basis.knots):
        bounds[basis.knots] = at_knots
    else:
        bounds[0] = at_knots[0]
        bounds[1:] = at_knots[1]


def _residual_sizes(mesh: Mesh, scale: Floats) -> Residuals:
    """How large each residual could be: a state's scale, or an output's range."""
    observation = mesh.run.observation
    errors = np.where(observation.y != 0, np.abs(observation.y), 1.0)
    for j in np.unique(observation.output):
        own = observation.output == j
        extent = np.ptp(observation.y[own])
        if extent > 0:
            errors[own] = extent
    return Residuals(np.tile(scale, mesh.K * mesh.d), errors, scale)


def _is_defined(point: Iterate) -> bool:
    return bool(np.isfinite(_stacked(point.residuals(run) for run in range(len(point.meshes)))).all())


def _stacked(runs: Iterable[Residuals]) -> Floats:
    return np.concatenate([part.ravel() for run in runs for part in run])
