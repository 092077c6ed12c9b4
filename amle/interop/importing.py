"""`from_pyomo`: a Pyomo.DAE model as a Model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from amle.errors import FitWarning, ModelError
from amle.interop import arguments, units
from amle.interop.clock import Series
from amle.interop.constraints import Constraints, within
from amle.interop.outputs import read_output
from amle.interop.reduction import Reduction
from amle.interop.symbols import Symbols, param_value
from amle.symbolic.model import Model, model_of
from amle.symbolic.quantities import Unknown


def from_pyomo(
    block: Any,
    *,
    parameters: Sequence[Any] = (),
    measured: Mapping[str, Any] | None = None,
    inputs: Sequence[Any] = (),
    variance: Mapping[str, Any] | None = None,
    intensity: Mapping[str, Any] | None = None,
) -> Model:
    """The Model of an undiscretised Pyomo.DAE model, which is left unchanged.

    `parameters` lists the components to estimate, and `inputs` those that are columns of the data. `measured`
    maps a column to a variable or an expression. `variance` is keyed by column and `intensity` by state; what
    they leave out is estimated. What cannot be converted raises a ModelError that names it.
    """
    line, derivatives = arguments.timeline_of(block)
    estimated, driven = (arguments.listed(line, parameters, "parameters"), arguments.listed(line, inputs, "inputs"))
    for series in set(estimated) & set(driven):
        raise ModelError(f"{line.name(series)} is in both parameters= and inputs=. Keep it in one.")
    if measured is not None and not isinstance(measured, Mapping):
        raise ModelError("measured= must be a dict from columns to variables, such as {'CA': m.CA}.")
    symbols = Symbols(line, [*estimated, *driven])
    constraints = Constraints(symbols)
    outputs = {column: read_output(constraints, column, item) for column, item in (measured or {}).items()}
    time_unit = units.time_unit(line, constraints.written, derivatives)
    reduction = Reduction(symbols, constraints, derivatives)
    states = {line.name(state): line.base_name(state) for state in reduction.rates}

    builder = _Builder(Model(_title(block), time_unit), constraints, reduction)
    builder.declare(estimated, driven)
    builder.equate(arguments.by_name(intensity, "intensity", states))
    builder.measure(outputs, arguments.by_name(variance, "variance", {name: name for name in outputs}))
    builder.check_used([*estimated, *driven])
    for sentence in _left_out(block, reduction, builder):
        warnings.warn(sentence, FitWarning, stacklevel=2)
    span = (float(line.start), float(line.times.last())) if reduction.initials else None
    return model_of(replace(builder.model._parts, span=span))


def _title(block: Any) -> str:
    return "model" if block.local_name == "unknown" else block.local_name.strip("'")


class _Builder:
    """Declares the reduced model, and puts the Model's own symbols in its expressions."""

    def __init__(self, model: Model, constraints: Constraints, reduction: Reduction) -> None:
        self.model, self.constraints, self.reduction = model, constraints, reduction
        self.symbols, self.line = constraints.symbols, constraints.line
        self.declared: dict[Series, ca.SX] = {}
        self.used: set[Series] = set()

    def declare(self, estimated: list[Series], driven: list[Series]) -> None:
        model, name, start = self.model, self.line.name, self.line.start
        for constraint, series, _, _ in self.constraints.bounds:
            if series not in estimated and series not in self.reduction.rates:
                raise ModelError(
                    f"The constraint {constraint} bounds {name(series)}, which is neither a state nor a "
                    "parameter. Deactivate it, or add it to the model that amle.to_pyomo returns."
                )
        for series in driven:
            self.declared[series] = model.input(name(series), unit=units.label(series))
        for series in estimated:
            lower, upper = self.bounds(series)
            self.declared[series] = model.parameter(
                name(series), self._guess(series), lower=lower, upper=upper, unit=units.label(series)
            )
        for state in self.reduction.rates:
            (lower, upper), member = self.bounds(state), state.stored(start)
            stated = self.reduction.initials.get(state)
            value = None if member is None or stated is not None else member.value
            self.declared[state] = model.state(
                name(state),
                initial=self._unknown_start(state) if stated is None else self._own(stated),
                guess=None if value is None else min(max(value, lower), upper),
                lower=lower,
                upper=upper,
                unit=units.label(state),
            )

    def equate(self, intensities: dict[str, Any]) -> None:
        for state, rate in self.reduction.rates.items():
            name = self.line.name(state)
            noise = self._noise(intensities[name], f"the intensity of {name!r}")
            self.model.ode(self.declared[state], self._own(rate), intensity=noise)

    def measure(self, outputs: dict[str, ca.SX], variances: dict[str, Any]) -> None:
        for column, output in outputs.items():
            noise = self._noise(variances[column], f"the variance of {column!r}")
            self.model.measure(column, self._own(output), variance=noise)

    def check_used(self, listed: list[Series]) -> None:
        if idle := [self.line.name(series) for series in listed if series not in self.used]:
            raise ModelError(
                f"No balance, initial condition or measurement depends on {', '.join(idle)}. Leave it out of "
                "parameters= and inputs=, or check that the equations use it and not its value()."
            )

    def bounds(self, series: Series) -> tuple[float, float]:
        """The bounds that hold at all times, from the variable, its domain and any constraints."""
        later = list(self.line.times)[1:]
        found = {self._bounds_at(series, time) for time in later}
        if len(found) > 1:
            raise ModelError(f"The bounds of {self.line.name(series)} change with time. Give it one pair.")
        pairs = [*found, *(bound[2:] for bound in self.constraints.bounds if bound[1] == series)]
        return max(lower for lower, _ in pairs), min(upper for _, upper in pairs)

    def _bounds_at(self, series: Series, time: float) -> tuple[float, float]:
        component, member, name = series.component, series.stored(time), self.line.name(series)
        if isinstance(component, pyo.Param):
            lower, upper, step = component.domain.get_interval() if component.domain.dimen == 1 else (None,) * 3
        elif member is None:
            lower = upper = step = None
        else:
            (lower, upper), step = member.bounds, not member.is_continuous()
            for limit in (member.lower, member.upper):
                parts = [*identify_mutable_parameters(limit), *identify_variables(limit)]
                if any(self.line.locate(part)[0] in self.symbols.listed for part in parts):
                    raise ModelError(f"A bound of {name} depends on a parameter or an input. Make it a number.")
        if step:
            raise ModelError(f"{name} takes whole numbers only, which amle cannot estimate. Make it real.")
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _unknown_start(self, state: Series) -> Unknown:
        (lower, upper), first = self.bounds(state), self._bounds_at(state, self.line.start)
        if first[0] == first[1]:
            raise ModelError(f"The bounds of {self.line.name(state)} meet at the first time. Fix it instead.")
        return Unknown(None, max(lower, first[0]), min(upper, first[1]))

    def _guess(self, series: Series) -> float:
        if isinstance(series.component, pyo.Param):
            values = {param_value(series, time) for time in self.line.times}
        else:
            values = {getattr(series.stored(time), "value", None) for time in self.line.times}
        if len(values) > 1 or None in values:
            raise ModelError(
                f"The parameter {self.line.name(series)} needs one value to start from. Initialise it, or "
                "list it in inputs= if it changes with time."
            )
        return values.pop()

    def _noise(self, given: Any, what: str) -> Any:
        """An expression of Pyomo parameters is translated; anything else is for the Model to judge."""
        if not hasattr(given, "is_expression_type"):
            return given
        with within(what):
            return self._own(self.constraints.read(given))

    def _own(self, expression: ca.SX) -> ca.SX:
        expression = self.reduction.resolved(expression)
        used = self.symbols.used(expression)
        self.used.update(used)
        old = ca.vertcat(self.symbols.time, *(self.symbols.of[series] for series in used))
        new = ca.vertcat(self.model.time, *(self.declared[series] for series in used))
        return ca.substitute(expression, old, new)


def _left_out(block: Any, reduction: Reduction, builder: _Builder) -> list[str]:
    """What the Model does not carry, though its equations are right."""
    line, sentences = builder.line, []
    members = {x: [x.stored(time) for time in line.times] for x in reduction.eliminated}
    bounded = [x for x, own in members.items() if any(y is not None and y.bounds != (None, None) for y in own)]
    if bounded:
        sentences.append(
            f"The bounds on {', '.join(map(line.name, bounded))} are not enforced, since amle computes these "
            "from the states. Bound the states and the parameters that they depend on."
        )
    if goals := [goal.name for goal in block.component_objects(pyo.Objective, active=True)]:
        sentences.append(f"The objective {', '.join(goals)} is not used, since amle fits by likelihood. Deactivate it.")
    return sentences
