"""What a column of `from_pyomo`'s `measured` stands for."""

from numbers import Real
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from amle.errors import ModelError
from amle.interop import arguments
from amle.interop.clock import DaeModel, Mention, Series
from amle.interop.constraints import Constraints, within
from amle.interop.symbols import Reader


class _OverTime(Reader):
    """Takes the members in an expression such as `m.CA[0] + m.CB[0]` to stand for their whole series."""

    def __init__(self, constraints: Constraints) -> None:
        super().__init__(constraints.dae, self._meaning, constraints.symbols.time)
        self.constraints = constraints
        self.times: set[float] = set()

    def _meaning(self, series: Series, time: Any) -> ca.SX:
        if series.varies:
            self.times.add(time)
        return self.constraints.symbols.current(series)

    def named(self, node: Any) -> ca.SX:
        if isinstance(node.parent_component(), pyo.Expression):
            series, time = self.dae.locate(node)
            if series.varies:
                self.times.add(time)
                return read_series(self.constraints, series)
        return super().named(node)


def read_output(constraints: Constraints, column: str, item: Any) -> ca.SX:
    """`item` is a component, a slice over time, or an expression of members at one time."""
    dae = constraints.dae
    with within(f"what {column!r} measures"):
        if isinstance(item, Real | str):
            raise ModelError(f"Give a variable or an expression of the model, not {item!r}.")
        if isinstance(item, IndexedComponent_slice) or hasattr(item, "parent_component"):
            series = _only_series(dae, item)
            if series.varies:
                return read_series(constraints, series)
            item = series.component[series.index_at(None)]
        read = _OverTime(constraints)
        output = read(item)
        if len(read.times) > 1:
            raise ModelError("It mixes different times. Write it as an Expression with a rule over time.")
    constraints.written.append((f"What {column!r} measures", item))
    return output


def _only_series(dae: DaeModel, item: Any) -> Series:
    found = arguments.members(dae, item)
    if len(found) != 1:
        raise ModelError(f"It is {len(found)} quantities. Give each its own column, with a slice like m.C['A', :].")
    return found[0]


def read_series(constraints: Constraints, series: Series) -> ca.SX:
    """A Var, a Param or an Expression at a general time."""
    dae = constraints.dae
    general = Mention(series) if series.varies else series.component[series.index_at(None)]
    constraints.written.append((dae.name(series), general))
    if series.varies and series.component.ctype is pyo.Expression:
        stored = {time: [member] for time, member in dae.members(series).items()}
        if times := constraints.trial.disagreeing([general], stored, any_order=False):
            raise ModelError(
                f"At time {times[0]:g}, {dae.name(series)} is not what its rule gives at a general time. Write "
                "it so that one formula holds throughout."
            )
    return constraints.read(general)
