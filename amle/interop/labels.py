"""The suffixes with which a parmest experiment labels its model."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from amle.errors import ModelError
from amle.interop import arguments
from amle.interop.clock import Series


class Sample(NamedTuple):
    """The replicates of one output at one time. A sample that is only planned has NaN for its value."""

    series: Series
    time: float | None
    values: list[float]
    sd: float | None


class Labels:
    """`parameters` and `estimated_starts` are unknown. `inputs` and `chosen_starts` are the experimenter's choice."""

    def __init__(self, block: Any) -> None:
        self.dae = arguments.read_block(block)
        self.parameters: list[Series] = []
        self.estimated_starts: list[Series] = []
        self.inputs: set[Series] = set()
        self.chosen_starts: set[Series] = set()
        self._read_parameters()
        self._read_inputs()
        self.samples = list(self._samples())

    def _entries(self, name: str, *, required: bool = False) -> Iterator[tuple[Any, Any]]:
        """The members in a suffix, each with its value. A whole component stands for all its members."""
        suffix = self.dae.block.component(name)
        if not isinstance(suffix, pyo.Suffix):
            if required:
                raise ModelError(f"The model has no Suffix {name}. Label it as for parmest, or use amle.from_pyomo.")
            return
        for key, value in suffix.items():
            if not isinstance(key, ComponentBase) or key.model() is not self.dae.block.model():
                raise ModelError(f"{key} in {name} is not a component of the model.")
            for member in key.values() if key.is_indexed() else [key]:
                if not isinstance(member, ComponentBase):
                    raise ModelError(f"{key.name} in {name} is not mutable. Declare it with mutable=True.")
                yield member, value

    def _read_parameters(self) -> None:
        dae = self.dae
        times_of: dict[Series, set[Any]] = {}
        for member, _ in self._entries("unknown_parameters", required=True):
            arguments.listed(dae, member, "unknown_parameters")  # it must be a Var or a mutable Param
            series, time = dae.locate(member)
            times_of.setdefault(series, set()).add(time)
        for series, times in times_of.items():
            if series in dae.state_of.values() and times == {dae.start}:
                self.estimated_starts.append(series)
            elif series.varies:
                raise ModelError(
                    f"{dae.name(series)} in unknown_parameters is indexed by time. Only constants and initial values "
                    "can be estimated, so write it in terms of those."
                )
            else:
                self.parameters.append(series)

    def _read_inputs(self) -> None:
        """Pyomo.DoE fixes the inputs itself, so a model may leave them free."""
        dae = self.dae
        for member, value in self._entries("experiment_inputs"):
            series, time = dae.locate(member)
            is_start = series in dae.state_of.values() and time == dae.start
            if series in self.parameters or (is_start and series in self.estimated_starts):
                raise ModelError(f"{member.name} is in both unknown_parameters and experiment_inputs. Keep it in one.")
            (self.chosen_starts if is_start else self.inputs).add(series)
            if member.is_variable_type() and not member.fixed:
                held = value if member.value is None else member.value
                if held is None:
                    raise ModelError(f"{member.name} in experiment_inputs has no value. Give it one.")
                dae.pinned[id(member)] = _numbers(held, member, "experiment_inputs")[0]

    def _samples(self) -> Iterator[Sample]:
        errors = {id(member): sd for member, sd in self._entries("measurement_error")}
        owners: dict[int, Any] = {}  # of each list of replicates, by its id
        for member, measured in self._entries("experiment_outputs", required=True):
            sd = errors.get(id(member))
            if sd is not None:
                sd, *more = _numbers(sd, member, "measurement_error")
                if more or not 0 < sd < math.inf:
                    raise ModelError(f"{member.name} in measurement_error must be one positive number, or None.")
            values = _numbers(measured, member, "experiment_outputs")
            # A Suffix gives each member of a component the whole of the component's value.
            if len(values) > 1 and owners.setdefault(id(measured), member) is not member:
                raise ModelError(
                    f"{owners[id(measured)].name} and {member.name} share one list in experiment_outputs, which "
                    "would make it the replicates of both. Give each member its own measurement."
                )
            yield Sample(*self.dae.locate(member), values, sd)


def _numbers(given: Any, member: Any, suffix: str) -> list[float]:
    if type(given) is float:
        return [given]
    if hasattr(given, "is_expression_type"):
        given = pyo.value(given, exception=False)
    try:
        return np.array(given, dtype=float).ravel().tolist() or [math.nan]
    except (TypeError, ValueError):
        raise ModelError(
            f"{member.name} in {suffix} has the value {given!r}, which is not a number or a list of numbers."
        ) from None
