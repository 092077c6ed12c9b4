"""The arguments of `from_pyomo`, checked and turned into series."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet, DerivativeVar

from amle.errors import ModelError, suggest
from amle.interop.clock import DaeModel, Series
from amle.interop.translation import check_kinds
from amle.symbolic.quantities import Unknown


def read_block(block: Any) -> DaeModel:
    """The block with its time and its derivatives."""
    if not isinstance(block, BlockData):
        raise ModelError(f"from_pyomo takes a Pyomo ConcreteModel or Block, not {type(block).__name__}.")
    if not block.parent_component().is_constructed():
        raise ModelError(f"{block.name} is abstract. Pass the result of its create_instance().")
    check_kinds(block)
    # A discretisation reclassifies each DerivativeVar as a Var.
    rates = [x for x in block.component_objects((DerivativeVar, pyo.Var)) if isinstance(x, DerivativeVar)]
    sets = list(block.component_objects(ContinuousSet))
    dae = DaeModel(block, _time_set(rates) if rates else sets[0] if len(sets) == 1 else None)
    for rate in rates:
        for series in dae.all_series(rate):
            first_member = rate.get_state_var()[series.index_at(dae.start)]
            dae.state_of[series] = dae.series_of(first_member)
    return dae


def _time_set(rates: list[DerivativeVar]) -> ContinuousSet:
    """The one set over which all the derivatives are taken."""
    times = rates[0].get_continuousset_list()[0]
    for rate in rates:
        over = rate.get_continuousset_list()
        if len(over) > 1:
            raise ModelError(f"{rate.name} is a higher derivative. Write it as first-order equations.")
        if over[0] is not times:
            raise ModelError(
                f"{rate.name} is a derivative over {over[0].name}, but {rates[0].name} is over {times.name}. "
                "Only one ContinuousSet can be converted; write the other as an ordinary Set of compartments."
            )
    return times


def members(dae: DaeModel, item: Any) -> list[Series]:
    """The series in a component, a slice such as `m.C["A", :]`, or one member."""
    if isinstance(item, IndexedComponent_slice):
        return _distinct_members(dae, item)
    if not isinstance(item, ComponentBase) or item.parent_component() is None:
        raise ModelError(
            f"{item!r} is not a component of the model. Pass the component itself, such as m.k; a Param must "
            "be declared with mutable=True."
        )
    if item.model() is not dae.block.model():
        raise ModelError(f"{item.name} belongs to another model. Pass the components of {dae.block.name}.")
    return dae.all_series(item) if item.is_indexed() else [dae.series_of(item)]


def _distinct_members(dae: DaeModel, items: Iterable[Any]) -> list[Series]:
    return list(dict.fromkeys(series for item in items for series in members(dae, item)))


def listed(dae: DaeModel, items: Any, option: str) -> list[Series]:
    """The Vars and Params that `option` lists."""
    if isinstance(items, pyo.Suffix):
        items = list(items.keys())
    # A component can be iterated over too, but it yields its indices.
    if isinstance(items, ComponentBase | IndexedComponent_slice | str) or not isinstance(items, Iterable):
        items = [items]
    found = _distinct_members(dae, items)
    for series in found:
        component = series.component
        if not isinstance(component, pyo.Var | pyo.Param):
            raise ModelError(f"{dae.name(series)} in {option}= is neither a Var nor a Param.")
        if isinstance(component, pyo.Param) and not component.mutable and not series.varies:
            raise ModelError(
                f"{dae.name(series)} in {option}= is not mutable, so Pyomo has put its number in the equations. "
                "Declare it with mutable=True."
            )
    return found


def by_name(given: Any, option: str, families: Mapping[str, str]) -> dict[str, Any]:
    """What `given` holds for each name. `families` maps `C[A]` to `C`, a key that stands for all its members."""
    if given is None:
        given = {}
    if isinstance(given, Real | Unknown) or hasattr(given, "is_expression_type"):
        return dict.fromkeys(families, given)
    if not isinstance(given, Mapping):
        raise ModelError(f"{option}= must be one value for all, or a dict with keys from: {', '.join(families)}.")
    for key in given:
        if not isinstance(key, str) or key not in (*families, *families.values()):
            raise ModelError(f"{option}= has the unknown name {str(key)!r}. {suggest(key, families)}")
    return {name: given.get(name, given.get(family)) for name, family in families.items()}
