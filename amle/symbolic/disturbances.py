"""The equations of a model whose noises are shared or vary in size:  dx/dt = f + g w,  in Ito's sense.

Splines and simulated steps make w smooth, and smooth noise converges to Stratonovich's integral instead. So the
equations that they solve have the drift  f - sum(Q (dg/dx) g) / 2,  summed over the noises.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from amle.symbolic.domains import with_depletion
from amle.symbolic.graphs import column
from amle.symbolic.implicit import Roots
from amle.symbolic.parts import Declaration, State, own_noise_name


class Disturbances:
    """`corrected` lists the states that are noises with such a term, and `intensities` are symbols for their Q."""

    def __init__(self, parts: Declaration, roots: Roots) -> None:
        self._parts = parts
        self._roots = roots
        self._x = column(state.symbol for state in parts.states)
        self._spendable = ca.vertcat(self._x, roots.symbols)
        self._noises = [i for i, state in enumerate(parts.states) if state.is_noise]
        self._w = column(parts.states[i].symbol for i in self._noises)
        self._corrections = {} if parts.dt is not None or not self._noises else self._ito_corrections()
        self.corrected = np.array(list(self._corrections), dtype=np.int64)
        self.intensities = ca.SX.sym("Q", len(self.corrected))

    @cached_property
    def _as_declared(self) -> ca.SX:
        return with_depletion(column(self._with_own_noise(state) for state in self._parts.states), self._spendable)

    def _with_own_noise(self, state: State) -> ca.SX:
        if not self._parts.varies(state.noise):
            return state.equation
        [own] = [other for other in self._parts.states if other.name == own_noise_name(state.name)]
        return state.equation + ca.sqrt(state.noise) * own.symbol

    @cached_property
    def drift(self) -> ca.SX:
        """f."""
        if not self._noises:
            return self._as_declared
        declared = with_depletion(column(state.equation for state in self._parts.states), self._spendable)
        return ca.substitute(declared, self._w, ca.SX.zeros(len(self._noises)))

    @cached_property
    def factors(self) -> ca.SX:
        """g (n, noises)."""
        return ca.jacobian(self._as_declared, self._w)

    def _ito_corrections(self) -> dict[int, ca.SX]:
        found = {}
        for k, i in enumerate(self._noises):
            g = self.factors[:, k]
            correction = ca.densify(self._roots.jacobian(g, self._x) @ g / 2)
            if not correction.is_zero():
                found[i] = correction
        return found

    @cached_property
    def equations(self) -> ca.SX:
        """The right-hand sides. With `intensities` at zero they give the motion of the mean, as a filter needs."""
        total = self._as_declared
        for k, correction in enumerate(self._corrections.values()):
            total = total - self.intensities[k] * correction
        return total
