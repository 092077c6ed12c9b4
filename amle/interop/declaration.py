"""A reduced Pyomo.DAE model declared as a Model: its guesses, bounds, balances and outputs."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from amle.errors import ModelError
from amle.interop import arguments, bounds, units
from amle.interop.clock import Series
from amle.interop.constraints import Constraints, within
from amle.interop.profiles import param_value
from amle.interop.reduction import Reduction
from amle.symbolic.model import Model
from amle.symbolic.quantities import Unknown


class Declaration:
    """Fills `model`, and puts the Model's own symbols in the expressions that were read from Pyomo.

    `others` are the models of further experiments, which have a say in the bounds.
    """

    def __init__(
        self, model: Model, constraints: Constraints, reduction: Reduction, others: Sequence[Constraints] = ()
    ) -> None:
        self.others = others
        self.model = model
        self.constraints = constraints
        self.reduction = reduction
        self.symbols = constraints.symbols
        self.dae = constraints.dae
        self.declared: dict[Series, ca.SX] = {}
        self.replaced: list[tuple[ca.SX, ca.SX]] = [(self.symbols.time, model.time)]  # symbols that are no series
        self.used: set[Series] = set()

    def add_quantities(self, parameters: list[Series], inputs: list[Series]) -> None:
        """Declare the inputs, the parameters and the states, whose initial values may use the first two."""
        for bound in self.constraints.bounds:
            if bound.series not in [*parameters, *self.reduction.rates, *self.reduction.implicit]:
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
        for state in self.reduction.free_starts:
            self._add_free_start(state)
        for state in self.reduction.rates:
            self._add_state(state)
        for series in self.reduction.implicit:
            lower, upper = self._bounds(series)
            guess = _guess(series, self.dae.later_times[0], lower, upper)
            self.declared[series] = self.model.algebraic(
                self.dae.name(series), guess, lower=lower, upper=upper, unit=units.label(series)
            )

    def add_balances(self, intensity: Any) -> None:
        families = {self.dae.name(state): self.dae.base_name(state) for state in self.reduction.rates}
        if not families and (isinstance(intensity, Unknown) or (isinstance(intensity, Real) and intensity != 0)):
            raise ModelError("intensity= disturbs the states, but this model has no derivative. Leave it out.")
        intensities = arguments.by_name(intensity, "intensity", families)
        for residual in self.reduction.residuals:
            self.model.equation(self._in_model_symbols(residual))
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

    def _add_free_start(self, state: Series) -> None:
        lower, upper = self._initial_bounds(state, *self._bounds(state))
        guess = _guess(state, self.dae.start, lower, upper)
        index = state.index_at(f"{self.dae.start:g}")
        parameter = self.model.parameter(
            f"{self.dae.base_name(state)}[{','.join(map(str, index)) if isinstance(index, tuple) else index}]",
            min(max(1.0, lower), upper) if guess is None else guess,
            lower=lower,
            upper=upper,
            unit=units.label(state),
            per_experiment=state not in self.symbols.estimated_starts,
        )
        self.replaced.append((self.symbols.at_start[state], parameter))

    def _add_state(self, state: Series) -> None:
        lower, upper = self._bounds(state)
        guess = None
        if state in self.reduction.initials:
            initial = self._in_model_symbols(self.reduction.initials[state])
        else:
            initial = Unknown(None, *self._initial_bounds(state, lower, upper))
            guess = _guess(state, self.dae.start, lower, upper)
        self.declared[state] = self.model.state(
            self.dae.name(state), initial=initial, guess=guess, lower=lower, upper=upper, unit=units.label(state)
        )

    def _initial_bounds(self, state: Series, lower: float, upper: float) -> tuple[float, float]:
        """The state's bounds, narrowed by those that its first member has of its own."""
        first_lower, first_upper = bounds.at(self.symbols, state, self.dae.start)
        if first_lower == first_upper:
            raise ModelError(f"The bounds of {self.dae.name(state)} meet at the first time. Fix it instead.")
        return max(lower, first_lower), min(upper, first_upper)

    def _bounds(self, series: Series) -> tuple[float, float]:
        """A parameter must suit every experiment, and a variable may go wherever any of them allows."""
        pairs = [bounds.throughout(self.constraints, series)]
        for other in self.others:
            if counterpart := other.dae.counterpart(series, self.dae):
                pairs.append(bounds.throughout(other, counterpart))
        lowers, uppers = zip(*pairs)
        return (max(lowers), min(uppers)) if series in self.symbols.listed else (min(lowers), max(uppers))

    def _parameter_guess(self, series: Series) -> float:
        times = self.dae.grid if series.varies else [None]
        if isinstance(series.component, pyo.Param):
            values = {param_value(series, time) for time in times}
        else:
            values = {getattr(series.stored(time), "value", None) for time in times}
        if len(values) > 1 or None in values:
            raise ModelError(
                f"The parameter {self.dae.name(series)} needs one value to start from. Initialise it, or "
                "list it in inputs= if it changes with time."
            )
        return values.pop()

    def _noise(self, given: Any, what: str) -> Any:
        """An expression of Pyomo parameters is translated; anything else is for the Model to judge."""
        if isinstance(given, ca.SX) or not hasattr(given, "is_expression_type"):
            return given
        with within(what):
            return self._in_model_symbols(self.symbols.in_numbers(self.constraints.read(given)))

    def _in_model_symbols(self, expression: ca.SX) -> ca.SX:
        expression = self.reduction.resolved(expression)
        used = self.symbols.used(expression)
        self.used.update(used)
        old, new = zip(*self.replaced, *((self.symbols.of[series], self.declared[series]) for series in used))
        return ca.substitute(expression, ca.vertcat(*old), ca.vertcat(*new))


def _guess(series: Series, time: Any, lower: float, upper: float) -> float | None:
    member = series.stored(time)
    if member is None or member.value is None:
        return None
    return min(max(member.value, lower), upper)  # Pyomo lets a value lie outside its bounds
