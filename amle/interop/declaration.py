"""A reduced Pyomo.DAE model declared as a Model: its guesses, bounds, balances and outputs."""

import math
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from amle.errors import ModelError
from amle.interop import units
from amle.interop.clock import Series
from amle.interop.constraints import Constraints, within
from amle.interop.reduction import Reduction
from amle.interop.symbols import param_value
from amle.symbolic.model import Model
from amle.symbolic.quantities import Unknown


class Declaration:
    """Fills `model`, and puts the Model's own symbols in the expressions that were read from Pyomo."""

    def __init__(self, model: Model, constraints: Constraints, reduction: Reduction) -> None:
        self.model = model
        self.constraints = constraints
        self.reduction = reduction
        self.symbols = constraints.symbols
        self.dae = constraints.dae
        self.declared: dict[Series, ca.SX] = {}
        self.used: set[Series] = set()

    def add_quantities(self, parameters: list[Series], inputs: list[Series]) -> None:
        """Declare the inputs, the parameters and the states, whose initial values may use the first two."""
        for bound in self.constraints.bounds:
            if bound.series not in parameters and bound.series not in self.reduction.rates:
                raise ModelError(
                    f"The constraint {bound.constraint} bounds {self.dae.name(bound.series)}, which is neither a "
                    "state nor a parameter. Deactivate it, or add it to the model that amle.to_pyomo returns."
                )
        for series in inputs:
            self.declared[series] = self.model.input(self.dae.name(series), unit=units.label(series))
        for series in parameters:
            lower, upper = self._bounds(series)
            self.declared[series] = self.model.parameter(
                self.dae.name(series), self._parameter_guess(series), lower=lower, upper=upper, unit=units.label(series)
            )
        for state in self.reduction.rates:
            self._add_state(state)

    def add_balances(self, intensities: dict[str, Any]) -> None:
        for state, rate in self.reduction.rates.items():
            name = self.dae.name(state)
            intensity = self._noise(intensities[name], f"the intensity of {name!r}")
            self.model.ode(self.declared[state], self._in_model_symbols(rate), intensity=intensity)

    def add_outputs(self, outputs: dict[str, ca.SX], variances: dict[str, Any]) -> None:
        for column, output in outputs.items():
            variance = self._noise(variances[column], f"the variance of {column!r}")
            self.model.measure(column, self._in_model_symbols(output), variance=variance)

    def check_used(self, listed: list[Series]) -> None:
        if unused := [series for series in listed if series not in self.used]:
            raise ModelError(
                f"No balance, initial condition or measurement depends on {self.dae.names(unused)}. Leave it out of "
                "parameters= and inputs=, or check that the equations use it and not its value()."
            )

    def _add_state(self, state: Series) -> None:
        lower, upper = self._bounds(state)
        guess = None
        if state in self.reduction.initials:
            initial = self._in_model_symbols(self.reduction.initials[state])
        else:
            initial = self._unknown_initial(state, lower, upper)
            member = state.stored(self.dae.start)
            if member is not None and member.value is not None:
                guess = min(max(member.value, lower), upper)  # Pyomo lets a value lie outside its bounds
        self.declared[state] = self.model.state(
            self.dae.name(state), initial=initial, guess=guess, lower=lower, upper=upper, unit=units.label(state)
        )

    def _unknown_initial(self, state: Series, lower: float, upper: float) -> Unknown:
        """An initial value within the state's bounds, and within those that its first member has of its own."""
        first_lower, first_upper = self._bounds_at(state, self.dae.start)
        if first_lower == first_upper:
            raise ModelError(f"The bounds of {self.dae.name(state)} meet at the first time. Fix it instead.")
        return Unknown(None, max(lower, first_lower), min(upper, first_upper))

    def _bounds(self, series: Series) -> tuple[float, float]:
        """The bounds that hold at all times, from the variable, its domain and any constraints."""
        pairs = {self._bounds_at(series, time) for time in self.dae.later_times}
        if len(pairs) > 1:
            raise ModelError(f"The bounds of {self.dae.name(series)} change with time. Give it one pair.")
        lower, upper = pairs.pop()
        for bound in self.constraints.bounds:
            if bound.series == series:
                lower = max(lower, bound.lower)
                upper = min(upper, bound.upper)
        return lower, upper

    def _bounds_at(self, series: Series, time: float) -> tuple[float, float]:
        component = series.component
        member = series.stored(time)
        if isinstance(component, pyo.Param):
            if component.domain.dimen != 1:  # as for the default domain, Any
                return -math.inf, math.inf
            lower, upper, step = component.domain.get_interval()
            is_integer = bool(step)
        elif member is None:
            return -math.inf, math.inf
        else:
            lower, upper = member.bounds
            is_integer = not member.is_continuous()
            self._check_constant_bounds(series, member)
        if is_integer:
            name = self.dae.name(series)
            raise ModelError(f"{name} takes whole numbers only, which amle cannot estimate. Make it real.")
        if lower is None:
            lower = -math.inf
        if upper is None:
            upper = math.inf
        return lower, upper

    def _check_constant_bounds(self, series: Series, member: Any) -> None:
        for limit in (member.lower, member.upper):
            parts = [*identify_mutable_parameters(limit), *identify_variables(limit)]
            if any(self.dae.series_of(part) in self.symbols.listed for part in parts):
                name = self.dae.name(series)
                raise ModelError(f"A bound of {name} depends on a parameter or an input. Make it a number.")

    def _parameter_guess(self, series: Series) -> float:
        if isinstance(series.component, pyo.Param):
            values = {param_value(series, time) for time in self.dae.times}
        else:
            values = {getattr(series.stored(time), "value", None) for time in self.dae.times}
        if len(values) > 1 or None in values:
            raise ModelError(
                f"The parameter {self.dae.name(series)} needs one value to start from. Initialise it, or "
                "list it in inputs= if it changes with time."
            )
        return values.pop()

    def _noise(self, given: Any, what: str) -> Any:
        """An expression of Pyomo parameters is translated; anything else is for the Model to judge."""
        if not hasattr(given, "is_expression_type"):
            return given
        with within(what):
            return self._in_model_symbols(self.constraints.read(given))

    def _in_model_symbols(self, expression: ca.SX) -> ca.SX:
        expression = self.reduction.resolved(expression)
        used = self.symbols.used(expression)
        self.used.update(used)
        old = ca.vertcat(self.symbols.time, *(self.symbols.of[series] for series in used))
        new = ca.vertcat(self.model.time, *(self.declared[series] for series in used))
        return ca.substitute(expression, old, new)
