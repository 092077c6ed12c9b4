"""Reading a Pyomo.DAE model at a general time, without changing it.

An undiscretised model holds its equations at a few times only, and in them `t` is already a number. So each
rule is called again with a `Clock` for `t`, and `m.C["A", t]` then comes back as a mention of the `Series`
C[A] rather than as one of its members.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import GetItemExpression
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


@dataclass(frozen=True)
class Series:
    """One quantity: a component with all its indices but time, which goes at `position` if it has one."""

    identity: int  # the component's id, since == on Pyomo's components builds an equation
    index: tuple[Any, ...]
    position: int | None
    component: Any = field(compare=False)

    @property
    def varies(self) -> bool:
        return self.position is not None

    def index_at(self, time: Any) -> Any:
        """The member's index as Pyomo writes it: None, one key, or a tuple of several."""
        index = self.index
        if self.position is not None:
            index = (*index[: self.position], time, *index[self.position :])
        if not index:
            return None
        return index[0] if len(index) == 1 else index

    def stored(self, time: Any) -> Any:
        """The member at `time`, or None. Indexing the component would create a member that is missing."""
        return self.component._data.get(self.index_at(time))


class DaeModel:
    """A Pyomo block with its ContinuousSet `times`, and its quantities as series over that set."""

    def __init__(self, block: Any, times: Any) -> None:
        self.block = block
        self.times = times
        self.clock = Clock(times)
        self.start = times.first()
        self.later_times = list(times)[1:]

    def position(self, component: Any) -> int | None:
        """Where time is among a component's indices."""
        if not component.is_indexed():
            return None
        sets = list(component.index_set().subsets())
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
        if position is None:
            return Series(id(component), index, None, component), None
        rest = (*index[:position], *index[position + 1 :])
        return Series(id(component), rest, position, component), index[position]

    def locate(self, node: Any) -> tuple[Series, Any]:
        """The series and the time of a member, or of a mention such as `m.C["A", clock]`."""
        if not isinstance(node, GetItemExpression):
            return self.split(node.parent_component(), node.index())
        component, *index = node.args
        if isinstance(component, pyo.Component):
            series, time = self.split(component, tuple(index))
            has_variable_index = any(hasattr(key, "is_expression_type") for key in series.index)
            if time is self.clock and not has_variable_index:
                if component.is_reference():  # another name for a series that is declared elsewhere
                    series = self.series_of(component[series.index_at(self.start)])
                return series, time
        raise ModelError(f"{node} is not a component of {self.times.name} at the current time.")

    def series_of(self, node: Any) -> Series:
        return self.locate(node)[0]

    def all_series(self, component: Any) -> list[Series]:
        # A Param with a default stores only the members that were set.
        indices = component.index_set() if component.ctype is pyo.Param else component.keys()
        if component.is_reference():
            found = [self.series_of(component[index]) for index in indices]
        else:
            found = [self.split(component, index)[0] for index in indices]
        return list(dict.fromkeys(found))

    def name(self, series: Series) -> str:
        """As in `tank.C[A]`: from the block down, and without time."""
        if not series.index:
            return self.base_name(series)
        return f"{self.base_name(series)}[{','.join(map(str, series.index))}]"

    def names(self, many: Iterable[Series]) -> str:
        return ", ".join(map(self.name, many))

    def base_name(self, series: Series) -> str:
        name = series.component.name
        return name if self.block.parent_block() is None else name.removeprefix(f"{self.block.name}.")

    def general(self, series: Series) -> Any:
        """What the rule of a Constraint or an Expression gives at the clock."""
        component = series.component
        remedy = (
            "A rule may use t as an index, in arithmetic, in Pyomo's functions and in Expr_if, and may test "
            "for the first time. Make anything else that varies in time an input."
        )
        if not has_rule(component):
            raise ModelError(f"{self.name(series)} is given only at some times. Give it a rule.")
        try:
            return component._rule(component.parent_block(), series.index_at(self.clock))
        except Exception as error:  # the user's own code, which may raise anything
            said = str(error).strip().splitlines() or [""]
            raise ModelError(
                f"The rule of {self.name(series)} cannot be read at a general time "
                f"({type(error).__name__}: {said[0]}). {remedy}"
            ) from error


def has_rule(component: Any) -> bool:
    """Whether a component can be asked for any index, rather than being a table of some."""
    return component._rule is not None and not component._rule.contains_indices()
