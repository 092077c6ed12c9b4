"""The arguments of `from_pyomo`, checked and turned into series."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from amle.errors import ModelError, suggest
from amle.interop.clock import Series, Timeline
from amle.interop.translation import check_kinds


def timeline_of(block: Any) -> tuple[Timeline, dict[Series, Series]]:
    """The block's time, and the state that each derivative is of."""
    if not isinstance(block, BlockData):
        raise ModelError(f"from_pyomo takes a Pyomo ConcreteModel or Block, not {type(block).__name__}.")
    if not block.parent_component().is_constructed():
        raise ModelError(f"{block.name} is abstract. Pass the result of its create_instance().")
    check_kinds(block)
    # A discretisation reclassifies each DerivativeVar as a Var.
    found = [x for x in block.component_objects((DerivativeVar, pyo.Var)) if isinstance(x, DerivativeVar)]
    if not found:
        raise ModelError(f"{block.name} has no DerivativeVar. from_pyomo takes a Pyomo.DAE model.")
    times = found[0].get_continuousset_list()[0]
    for rate in found:
        over = rate.get_continuousset_list()
        if len(over) > 1:
            raise ModelError(f"{rate.name} is a higher derivative. Write it as first-order equations.")
        if over[0] is not times:
            raise ModelError(
                f"{rate.name} is a derivative over {over[0].name}, but {found[0].name} is over {times.name}. "
                "Only one ContinuousSet can be converted; write the other as an ordinary Set of compartments."
            )
    if "scheme" in times.get_discretization_info():
        raise ModelError(
            f"{times.name} is already discretised. Pass the model as it was before the transformation, "
            "since amle chooses its own knots."
        )
    line = Timeline(block, times)
    for inner in block.component_objects(pyo.Block, active=True):
        if line.position(inner) is not None:
            raise ModelError(
                f"The block {inner.name} is indexed by time, which cannot be converted. Index its variables "
                "and constraints by time instead."
            )
    return line, {
        series: line.locate(rate.get_state_var()[series.index_at(line.start)])[0]
        for rate in found
        for series in line.all_series(rate)
    }


def members(line: Timeline, item: Any) -> list[Series]:
    """The series in a component, a slice such as `m.C["A", :]`, or one member."""
    if isinstance(item, IndexedComponent_slice):
        return list(dict.fromkeys(series for member in item for series in members(line, member)))
    if not isinstance(item, ComponentBase) or item.parent_component() is None:
        raise ModelError(
            f"{item!r} is not a component of the model. Pass the component itself, such as m.k; a Param must "
            "be declared with mutable=True."
        )
    if item.model() is not line.block.model():
        raise ModelError(f"{item.name} belongs to another model. Pass the components of {line.block.name}.")
    return line.all_series(item) if item.is_indexed() else [line.locate(item)[0]]


def listed(line: Timeline, items: Any, option: str) -> list[Series]:
    """The Vars and Params that `option` lists."""
    single = isinstance(items, ComponentBase | IndexedComponent_slice | str) or not isinstance(items, Iterable)
    found = [series for item in ([items] if single else items) for series in members(line, item)]
    for series in found:
        component, name = series.component, line.name(series)
        if not isinstance(component, pyo.Var | pyo.Param):
            raise ModelError(f"{name} in {option}= is neither a Var nor a Param.")
        if isinstance(component, pyo.Param) and not component.mutable and not series.varies:
            raise ModelError(
                f"{name} in {option}= is not mutable, so Pyomo has put its number in the equations. "
                "Declare it with mutable=True."
            )
    return list(dict.fromkeys(found))


def by_name(given: Any, option: str, names: Mapping[str, str]) -> dict[str, Any]:
    """`given` for each name. `names` maps each to its family's name, which stands for all the members."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{option}= must be a dict with keys from: {', '.join(names)}.")
    for key in given or {}:
        if not isinstance(key, str) or key not in (*names, *names.values()):
            raise ModelError(f"{option}= has the unknown name {str(key)!r}. {suggest(key, names)}")
    given = given or {}
    return {name: given.get(name, given.get(family)) for name, family in names.items()}
