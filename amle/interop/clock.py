"""Reading a Pyomo.DAE model at a general time, without changing it.

An undiscretised model holds its equations at a few times only, and in them `t` is already a number. So each
rule is called again with a `Clock` for `t`, and `m.C["A", t]` then comes back as a mention of the `Series`
C[A] rather than as one of its members.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import GetAttrExpression, GetItemExpression
from pyomo.core.expr.template_expr import IndexTemplate

from amle.errors import ModelError


class Clock(IndexTemplate):
    """A time after the start. It answers the tests by which rules treat the ends apart, as in `t == 0`."""

    __slots__ = ()

    def _is_start(self, other: Any) -> bool:
        return isinstance(other, Real) and other == self._set.first()

    def _is_end(self, other: Any) -> bool:
        return self._is_start(other) or (isinstance(other, Real) and other == self._set.last())

    def __eq__(self, other: Any) -> Any:
        return False if self._is_end(other) else super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        return True if self._is_end(other) else super().__ne__(other)

    def __gt__(self, other: Any) -> Any:
        return True if self._is_start(other) else super().__gt__(other)

    def __ge__(self, other: Any) -> Any:
        return True if self._is_start(other) else super().__ge__(other)

    def __lt__(self, other: Any) -> Any:
        return False if self._is_start(other) else super().__lt__(other)

    def __le__(self, other: Any) -> Any:
        return False if self._is_start(other) else super().__le__(other)


class OnlyAnIndex:
    """Finds the members at `time`, but is no number. A rule that runs on it makes no other use of t."""

    def __init__(self, time: float) -> None:
        self._time = time

    def __hash__(self) -> int:
        return hash(self._time)

    def __eq__(self, other: object) -> bool:
        return self._time == other

    def __float__(self) -> NoReturn:
        raise TypeError("t is used as a number")


@dataclass(frozen=True)
class Series:
    """One quantity: a component with all its indices but time, which goes at `position` if it has one.

    In a Block indexed by time, each time has a component of its own. `holder` is then that block, `path` leads
    from it to the component, and `component` is any one of them.
    """

    identity: int  # the component's id, since == on Pyomo's components builds an equation
    index: tuple[Any, ...]
    position: int | None
    component: Any = field(compare=False)
    holder: "Series | None" = None
    path: str = ""

    @property
    def varies(self) -> bool:
        return self.position is not None or self.holder is not None

    def index_at(self, time: Any) -> Any:
        """The member's index as Pyomo writes it: None, one key, or a tuple of several."""
        index = self.index
        if self.position is not None:
            index = (*index[: self.position], time, *index[self.position :])
        if not index:
            return None
        return index[0] if len(index) == 1 else index

    def component_at(self, time: Any) -> Any:
        if self.holder is None:
            return self.component
        block = self.holder.stored(time)
        if block is None or not block.active:
            return None
        return block.find_component(self.path) if "." in self.path else block.component(self.path)

    def stored(self, time: Any) -> Any:
        """The member at `time`, or None. Indexing the component would create a member that is missing."""
        component = self.component_at(time)
        return None if component is None else component._data.get(self.index_at(time))

    def all_stored(self, times: Iterable[Any]) -> dict[Any, Any]:
        is_over_time_alone = self.position is not None and not self.index
        stored = self.component._data.get if is_over_time_alone else self.stored
        return {time: member for time in times if (member := stored(time)) is not None}


class Mention(IndexTemplate):
    """A series at the current time, as a leaf of a Pyomo expression."""

    __slots__ = ("series",)

    def __init__(self, series: Series) -> None:
        super().__init__(None)
        self.series = series


MENTIONS = (Mention, GetItemExpression, GetAttrExpression)  # the nodes that stand for a series at the clock


class DaeModel:
    """A Pyomo block with its ContinuousSet `times`, and its quantities as series over that set.

    A steady-state model has no such set. Its one time is None.
    """

    def __init__(self, block: Any, times: Any) -> None:
        self.block = block
        self.is_steady = times is None
        self.times: Any = [None] if times is None else times
        self.clock = Clock(times)
        self.start = next(iter(self.times))
        self.scheme: str = "" if times is None else times.get_discretization_info().get("scheme", "")
        self.state_of: dict[Series, Series] = {}  # the state that each derivative is of
        self.pinned: dict[int, float] = {}  # by their ids, the values of variables that are as good as fixed
        self.general_forms: dict[Series, Any] = {}
        self._members: dict[Series, dict[Any, Any]] = {}
        self._names: dict[int, str] = {}
        self._positions: dict[int, int | None] = {}

    @cached_property
    def grid(self) -> list[Any]:
        """The times at which the model is built. Points added to the set later wait for a discretisation."""
        if self.is_steady or self.scheme:
            return list(self.times)
        constraints = self.block.component_data_objects(pyo.Constraint)
        built = {self.start, self.times.last(), *(self.locate(member)[1] for member in constraints)}
        return [time for time in self.times if time in built]

    @cached_property
    def later_times(self) -> list[Any]:
        return self.grid[1:] or self.grid

    @cached_property
    def suffixes(self) -> list[Any]:
        return list(self.block.model().component_objects(pyo.Suffix))

    def is_fixed(self, member: Any) -> bool:
        return member is not None and (member.fixed or id(member) in self.pinned)

    def value(self, member: Any) -> float | None:
        return self.pinned.get(id(member), member.value)

    def members(self, series: Series) -> dict[Any, Any]:
        """The stored members by their times, or by None for a quantity that has no time."""
        if series not in self._members:
            self._members[series] = series.all_stored(self.times if series.varies else [None])
        return self._members[series]

    def active_members(self, constraint: Series) -> dict[Any, Any]:
        return {time: member for time, member in self.members(constraint).items() if member.active}

    def position(self, component: Any) -> int | None:
        """Where time is among a component's indices."""
        if id(component) not in self._positions:
            self._positions[id(component)] = self._position(component)
        return self._positions[id(component)]

    def _position(self, component: Any) -> int | None:
        if self.is_steady or not component.is_indexed():
            return None
        sets = list(component.index_set().subsets(expand_all_set_operators=False))
        places = [k for k, each in enumerate(sets) if each is self.times]
        if not places:
            return None
        # A set of pairs takes up two places in an index.
        widths = [each.dimen for each in sets[: places[0]]]
        if len(places) > 1 or not all(isinstance(width, int) for width in widths):
            raise ModelError(f"{component.name} must be indexed by {self.times.name} once, and by plain sets.")
        return sum(widths)

    def split(self, component: Any, index: Any) -> tuple[Series, Any]:
        """The series that an index falls in, and its time; None for a quantity that has no time."""
        if index is None:
            index = ()
        elif not isinstance(index, tuple):
            index = (index,)
        position = self.position(component)
        block = component.parent_block()
        while block is not None and self.position(block.parent_component()) is None:
            block = block.parent_block()
        if block is not None:
            if position is not None:
                raise ModelError(f"{component.name} is indexed by {self.times.name} twice: by itself and by its block.")
            holder, time = self.split(block.parent_component(), block.index())
            path = component.getname(fully_qualified=True, relative_to=block)
            return Series(holder.identity, index, None, component, holder, path), time
        if position is None:
            return Series(id(component), index, None, component), None
        rest = (*index[:position], *index[position + 1 :])
        return Series(id(component), rest, position, component), index[position]

    def locate(self, node: Any) -> tuple[Series, Any]:
        """The series and the time of a member, or of a mention such as `m.C["A", clock]`."""
        if isinstance(node, Mention):
            return node.series, self.clock
        if not isinstance(node, GetItemExpression | GetAttrExpression):
            return self.split(node.parent_component(), node.index())
        component, *index = node.args
        if isinstance(component, pyo.Component):
            series, time = self.split(component, tuple(index))
            has_variable_index = any(hasattr(key, "is_expression_type") for key in series.index)
            if time is self.clock and not has_variable_index:
                if component.is_reference():  # another name for a series that is declared elsewhere
                    series = self.series_of(component[series.index_at(self.start)])
                return series, time
        else:  # it goes through a block, as m.properties[clock].density does
            parent, key = self._resolved(component), self._resolved(tuple(index))
            if isinstance(node, GetAttrExpression):
                parent, key = getattr(parent, key[0]), None
            if isinstance(parent, pyo.Component):
                series, time = self.locate(parent[key]) if parent.is_reference() else self.split(parent, key)
                return series, self.clock if time == self.grid[-1] else time
        raise ModelError(f"{node} is not a component of {self.times.name} at the current time.")

    def _resolved(self, node: Any) -> Any:
        """What a chain of indices and attributes leads to, with the last time for the clock."""
        if isinstance(node, tuple):
            return tuple(map(self._resolved, node))
        if isinstance(node, GetItemExpression | GetAttrExpression):
            parent, *key = self._resolved(tuple(node.args))
            return getattr(parent, key[0]) if isinstance(node, GetAttrExpression) else parent[tuple(key)]
        return self.grid[-1] if node is self.clock else node

    def counterpart(self, series: Series, other: "DaeModel") -> Series | None:
        """This model's series of the same name as a `series` of the `other`."""
        if series.holder:
            holder = self.counterpart(series.holder, other)
            if holder is None:
                return None
            found = replace(series, identity=holder.identity, holder=holder)
            component = found.component_at(self.grid[-1])
            return None if component is None else replace(found, component=component)
        component = self.block.component(other.base_name(series))
        if component is None:
            component = self.block.find_component(other.base_name(series))
        return None if component is None else replace(series, identity=id(component), component=component)

    def series_of(self, node: Any) -> Series:
        return self.locate(node)[0]

    def all_series(self, component: Any) -> list[Series]:
        # A Param with a default stores only the members that were set.
        indices = component.index_set() if component.ctype is pyo.Param else component.keys()
        if component.is_reference():
            found = [self.series_of(component[index]) for index in indices]
        else:
            if (position := self.position(component)) is not None:  # one member of each series is enough
                tuples = (index if isinstance(index, tuple) else (index,) for index in indices)
                indices = {index[:position] + index[position + 1 :]: index for index in tuples}.values()
            found = [self.split(component, index)[0] for index in indices]
        return list(dict.fromkeys(found))

    def name(self, series: Series) -> str:
        """As in `tank.C[A]`: from the block down, and without time."""
        if not series.index:
            return self.base_name(series)
        return f"{self.base_name(series)}[{','.join(map(str, series.index))}]"

    def start_name(self, series: Series) -> str:
        """That of the input which holds an initial value."""
        return f"{self.name(series)}_initial"

    def names(self, many: Iterable[Series]) -> str:
        return ", ".join(map(self.name, many))

    def base_name(self, series: Series) -> str:
        if series.holder:
            return f"{self.name(series.holder)}.{series.path}"
        if series.identity not in self._names:  # Pyomo works a name out anew each time
            prefix = "" if self.block.parent_block() is None else f"{self.block.name}."
            self._names[series.identity] = series.component.name.removeprefix(prefix)
        return self._names[series.identity]


def is_built_alike(blocks: Series, time: float) -> bool:
    """Whether the rule of a Block indexed by time, if it has one, uses the time only as an index."""
    if blocks.component._rule is None:
        return True
    scratch = BlockData(blocks.component)  # it can reach the model, but the model does not hold it
    scratch._index = blocks.index_at(time)
    try:
        blocks.component._rule(scratch, blocks.index_at(OnlyAnIndex(time)))
    except Exception:  # the user's own code, which may raise anything
        return False
    return True


def has_rule(component: Any) -> bool:
    """Whether a component can be asked for any index, rather than being a table of some."""
    return component._rule is not None and not component._rule.contains_indices()
