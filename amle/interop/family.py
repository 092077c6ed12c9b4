"""The models of several experiments as one set of equations, with inputs for all that differs between them.

Each model is read with a symbol for every number. The first one's equations are then replaced by the merged ones.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from amle.errors import ModelError
from amle.interop import merging
from amle.interop.clock import DaeModel, Series
from amle.interop.constraints import Constraints, within
from amle.interop.elimination import Equation
from amle.interop.labels import Labels
from amle.interop.merging import Form, Number
from amle.interop.outputs import read_series
from amle.interop.profiles import Profile
from amle.interop.symbols import Symbols

KINDS = ("always", "static", "initial")  # of equations, as `Constraints` names them


class _OpenSymbols(Symbols):
    """Keeps the model's numbers as symbols, until it is `settled` which of them all experiments share."""

    def __init__(self, labels: Labels) -> None:
        super().__init__(labels.dae, labels.parameters, labels.estimated_starts)
        self.literals: list[tuple[ca.SX, Number]] = []
        self.is_settled = False

    def literal(self, value: float, name: str = "") -> ca.SX:
        self.literals.append((ca.SX.sym("number"), Number((float(value),), name)))
        return self.literals[-1][0]

    def current(self, series: Series) -> ca.SX:
        return super().current(series) if self.is_settled else self.symbol(series)

    def in_numbers(self, expression: ca.SX) -> ca.SX:
        pairs = [(symbol, number.values[0]) for symbol, number in self.literals]
        pairs += [(self.of[x], known) for x in self.used(expression) if isinstance(known := self.known(x), float)]
        old, new = zip(*pairs)
        return ca.substitute(expression, ca.vertcat(*old), ca.SX(ca.vertcat(*new)))

    def settle(self, inputs: Iterable[Series]) -> None:
        for series in inputs:
            self.listed.add(series)
            self._known[series] = None
        self.is_settled = True

    def by_name(self) -> dict[str, ca.SX]:
        named = {self.dae.name(series): symbol for series, symbol in self.of.items()}
        return {**named, **{symbol.name(): symbol for symbol in self.at_start.values()}, "the time": self.time}


class _Reading:
    """One experiment's model. `forms` has its equations and outputs, by kind and name."""

    def __init__(self, labels: Labels, columns: dict[str, tuple[Series, DaeModel]]) -> None:
        dae = labels.dae
        self.symbols = symbols = _OpenSymbols(labels)
        self.constraints = constraints = Constraints(symbols)
        expressions = {("start", "time"): constraints.start}
        for column, (series, source) in columns.items():
            own = dae.counterpart(series, source)
            if own is None or (not own.varies and own.stored(None) is None):
                raise ModelError(f"It has no {column}, which another experiment measures.")
            with within(f"the output {column}"):
                expressions["output", column] = read_series(constraints, own)
        constraints.add_fixed_starts()
        for kind in KINDS:
            expressions |= {(kind, name): residual for name, residual in getattr(constraints, kind)}
        leaves: dict[int, Form] = {symbol.element_hash(): name for name, symbol in symbols.by_name().items()}
        leaves |= {symbol.element_hash(): number for symbol, number in symbols.literals}
        self.forms = {key: merging.form_of(expression, leaves) for key, expression in expressions.items()}
        self.known = {dae.name(x): known for x in symbols.of if (known := symbols.known(x)) is not None}
        self.structure = {
            "unknown parameters": {dae.name(series) for series in [*labels.parameters, *labels.estimated_starts]},
            "equations and initial conditions": {name for _, name in self.forms},
            "kinds of equation": {f"{name} ({kind})" for kind, name in self.forms},
            "equations that skip the first time": constraints.skipped_at_start,
        }


class Family:
    """`constraints` and `outputs` hold for every experiment, given its own inputs.

    `inputs` has the Params and fixed Vars that became inputs, and `numbers` the bare numbers that did, each with its
    symbol. Both give the value in each experiment.
    """

    def __init__(self, experiments: Sequence[Labels], columns: dict[str, tuple[Series, DaeModel]]) -> None:
        self._experiments = experiments
        readings = []
        for place, labels in enumerate(experiments, 1):
            with within(f"experiment {place}"):
                readings.append(_Reading(labels, columns))
        first = readings[0]
        forms = _merged_forms(readings)
        self.constraints = first.constraints
        self.others = [reading.constraints for reading in readings[1:]]
        self.inputs: dict[Series, list[float | Profile]] = {}
        self.numbers: dict[str, tuple[ca.SX, tuple[float, ...]]] = {}
        dae = experiments[0].dae
        for series in first.symbols.of:
            if dae.name(series) in first.known:
                values = [reading.known[dae.name(series)] for reading in readings]
                is_shared = all(isinstance(value, float) and value == values[0] for value in values)
                if series in experiments[0].inputs or not is_shared:
                    self.inputs[series] = values
        first.symbols.settle(self.inputs)
        self._chosen = {dae.start_name(state) for state in experiments[0].chosen_starts}
        self._symbols = first.symbols.by_name() | {dae.name(x): first.symbols.current(x) for x in first.symbols.of}
        written = {key: self._expression(form, key[1]) for key, form in forms.items()}
        for kind in KINDS:
            equations = [Equation(name, written[kind, name]) for name, _ in getattr(self.constraints, kind)]
            setattr(self.constraints, kind, equations)
        self.constraints.start = written["start", "time"]
        self.outputs = {column: written["output", column] for column in columns}

    def _expression(self, form: Form, source: str) -> ca.SX:
        def leaf(part: Number | str) -> ca.SX:
            return self._symbols[part] if isinstance(part, str) else self._number(part, source)

        return merging.expression_of(form, leaf)

    def _number(self, number: Number, source: str) -> ca.SX:
        """An input if it differs, named after the Param that it came from, or else after its equation."""
        if len(set(number.values)) == 1 and number.name not in self._chosen:
            return ca.SX(number.values[0])
        if number.name:
            return self._input(number.name, number.values)
        for sign, power in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            with np.errstate(divide="ignore"):
                origin = sign * np.array(number.values) ** power
            names = [name for name, values in self._params.items() if np.allclose(values, origin, rtol=1e-14, atol=0)]
            if len(names) == 1:
                return sign * self._input(names[0], self._params[names[0]]) ** power
        count = sum(name.startswith(f"{source}_number") for name in self.numbers)
        return self._input(f"{source}_number{count + 1}", number.values)

    def _input(self, name: str, values: tuple[float, ...]) -> ca.SX:
        while name in self._symbols or self.numbers.get(name, (None, values))[1] != values:
            name += "_"
        return self.numbers.setdefault(name, (ca.SX.sym(name), values))[0]

    @cached_property
    def _params(self) -> dict[str, tuple[float, ...]]:
        """The single immutable Params, whose numbers Pyomo has put in the equations."""
        found = [_immutable_params(labels.dae) for labels in self._experiments]
        return {name: tuple(each[name] for each in found) for name in found[0] if all(name in each for each in found)}


def _immutable_params(dae: DaeModel) -> dict[str, Any]:
    params = [param for param in dae.block.component_objects(pyo.Param) if not (param.mutable or param.is_indexed())]
    values = {dae.name(dae.series_of(param)): param(exception=False) for param in params}
    return {name: float(value) for name, value in values.items() if isinstance(value, int | float | np.number)}


def _merged_forms(readings: list[_Reading]) -> dict[tuple[str, str], Form]:
    first = readings[0]
    forms = dict(first.forms)
    for count, reading in enumerate(readings[1:], 1):
        for what, names in reading.structure.items():
            if odd := names ^ first.structure[what]:
                raise _differs(count, f"only one has {', '.join(sorted(odd))} among its {what}")
        for key, form in reading.forms.items():
            both = merging.merged(forms[key], form, count)
            if both is None:
                raise _differs(count, f"{key[1]} differs in more than its numbers")
            forms[key] = both
        if odd := set(reading.known) ^ set(first.known):
            raise _differs(count, f"only one has fixed {', '.join(sorted(odd))}")
    return forms


def _differs(count: int, how: str) -> ModelError:
    return ModelError(
        f"Experiments 1 and {count + 1} differ in structure: {how}. Write one model for all, with a mutable Param "
        "for what differs, or convert them separately."
    )
