"""Algebraic variables and steady states in a Pyomo model: real variables, with their equations as constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from amle.arrays import Floats
from amle.interop.writing import Writer
from amle.splines.nlp import STATE_UNIT
from amle.symbolic.field import Field

SMALL = 1e-6  # of a variable's largest value: its scale where it is nearer to zero


class RootVariables:
    """One copy, at each of `places`, of the roots that a `field` needs.

    They are the components `name` and `name_equation` of `block`. A variable is indexed by its name and then its
    place, and an equation by its number and then its place.
    """

    def __init__(self, block: Any, name: str, field: Field, places: Sequence[tuple], lift: Callable) -> None:
        self._field = field
        self._places = places
        roots = field.roots
        blocks = roots.needed_by(field.expressions)
        self._variables = sorted(k for own in blocks for k in own.variables)
        self._equations = sorted(k for own in blocks for k in own.equations)
        if not blocks:
            return
        self._names = [variable.symbol.name() for variable in roots.variables]
        self._write = Writer(field.of(roots.residuals), self._equations, lift)
        self._values_and_sizes = field.of(ca.vertcat(roots.symbols, roots.sizes()))
        self._var = pyo.Var([(self._names[k], *place) for k in self._variables for place in places])
        self._constraint = pyo.Constraint([(k + 1, *place) for k in self._equations for place in places])
        block.add_component(name, self._var)
        block.add_component(f"{name}_equation", self._constraint)

    def at(self, index: int, point: Sequence[Any], theta: Sequence[Any]) -> list[Any]:
        """The variables at place number `index`, whose equations this writes. One that is not needed is None."""
        z: list[Any] = [None] * len(self._field.roots.variables)
        if not self._variables:
            return z
        place = self._places[index]
        for k in self._variables:
            z[k] = self._var[self._names[k], *place]
        for k, residual in zip(self._equations, self._write(point, theta, z)):
            self._constraint[k + 1, *place] = residual == 0
        return z

    def begin(self, points: Floats, theta: Floats, scaling: Any) -> bool:
        """Start each variable at its root, and scale it by its own size. False if some root is missing."""
        if not self._variables:
            return True
        values, sizes = np.split(self._values_and_sizes(points, theta), 2, axis=1)
        if not np.isfinite(values[:, self._variables]).all():
            return False
        for k in self._variables:
            declared = self._field.roots.variables[k]
            for place, value, unit in zip(self._places, values[:, k].tolist(), _units(values[:, k]).tolist()):
                variable = self._var[self._names[k], *place]
                variable.set_value(value, skip_validation=True)
                # A root that is on its bound or beyond it must be free to stay there, as it is in a fit.
                has_room = declared.lower + SMALL * unit < value < declared.upper - SMALL * unit
                variable.bounds = (declared.lower, declared.upper) if has_room else (None, None)
                scaling[variable] = 1 / (STATE_UNIT * unit)
        for k in self._equations:
            for place, unit in zip(self._places, _units(sizes[:, k]).tolist()):
                scaling[self._constraint[k + 1, *place]] = 1 / (STATE_UNIT * unit)
        return True


def _units(values: Floats) -> Floats:
    sizes = np.abs(values)
    return np.maximum(sizes, SMALL * sizes.max()) if sizes.any() else np.ones(len(sizes))
