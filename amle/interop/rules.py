"""What a Constraint or an Expression over time says at a general time.

Its rule is called with the `Clock`. Some rules need real members, and the components of a Block indexed by time
have no rule over time at all. For those, one stored member stands for all, with its own time taken as "now".
Either way, `agreement` then holds the result against every member.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from amle.errors import ModelError
from amle.interop.clock import DaeModel, Mention, Series, has_rule
from amle.interop.profiles import param_varies

REMEDY = (
    "A rule may use t as an index, in arithmetic, in Pyomo's functions and in Expr_if, and may test "
    "for the first time. Put anything else that varies in time in a Param over time."
)


class _OnlyAnIndex:
    """Finds the members at `time`, but is no number. A rule that runs on it makes no other use of t."""

    def __init__(self, time: float) -> None:
        self._time = time

    def __hash__(self) -> int:
        return hash(self._time)

    def __eq__(self, other: object) -> bool:
        return self._time == other

    def __float__(self) -> NoReturn:
        raise TypeError("t is used as a number")


@contextmanager
def pyomo_silenced() -> Iterator[None]:
    """Pyomo logs a paragraph for each rule that fails, and we try rules that may."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def general(dae: DaeModel, series: Series) -> Any:
    if series not in dae.general_forms:
        dae.general_forms[series] = _general(dae, series)
    return dae.general_forms[series]


def takes_clock(dae: DaeModel, series: Series) -> bool:
    """Whether the rule itself can be read at a general time."""
    try:
        dae.general_forms[series] = _at(series, dae.clock)
    except Exception:  # the user's own code, which may raise anything
        return False
    return True


def _at(series: Series, time: Any) -> Any:
    if series.holder or not has_rule(series.component):
        raise LookupError("it has no rule over time")
    return series.component._rule(series.component.parent_block(), series.index_at(time))


def _general(dae: DaeModel, series: Series) -> Any:
    try:
        return _at(series, dae.clock)
    except Exception as error:
        time = next((time for time in dae.later_times if series.stored(time) is not None), None)
        # A discretised model has members at all the times that count, so nothing can hide between them.
        if time is not None and (dae.scheme or _is_same_between_times(dae, series, time)):
            return _with_mentions(dae, series.stored(time).expr, time)
        if series.holder:
            raise ModelError(
                f"The block {dae.name(series.holder)} may use the time as a number, or a Param that changes with "
                "it. Move that equation out of the block, or make the Param mutable."
            ) from error
        if not has_rule(series.component):
            raise ModelError(f"{dae.name(series)} is given only at some times. Give it a rule.") from None
        said = str(error).strip().splitlines() or [""]
        raise ModelError(
            f"The rule of {dae.name(series)} cannot be read at a general time "
            f"({type(error).__name__}: {said[0]}). {REMEDY}"
        ) from error


def _is_same_between_times(dae: DaeModel, series: Series, time: float) -> bool:
    """Whether the members that a discretisation would add must look like the one at `time`."""
    if len(dae.grid) < len(dae.times):  # the rule may single out a point that has no member yet
        return False
    # Pyomo puts the number of an immutable Param in a member, where its changes cannot be seen.
    for param in dae.block.component_objects(pyo.Param):
        if not param.mutable and any(each.varies and param_varies(dae, each) for each in dae.all_series(param)):
            return False
    try:
        if series.holder is None:
            _at(series, _OnlyAnIndex(time))
        elif (blocks := series.holder.component)._rule is not None:
            scratch = BlockData(blocks)  # it can reach the model, but the model does not hold it
            scratch._index = series.holder.index_at(time)
            blocks._rule(scratch, series.holder.index_at(_OnlyAnIndex(time)))
    except Exception:
        return False
    return True


def _with_mentions(dae: DaeModel, node: Any, time: float) -> Any:
    """An expression in which each member at `time` has become a mention of its series."""
    if not hasattr(node, "is_expression_type"):
        return node
    if hasattr(node, "parent_component"):
        series, its_time = dae.locate(node)
        return Mention(series) if its_time == time else node
    if not node.is_expression_type():
        return node
    return node.create_node_with_local_data(tuple(_with_mentions(dae, part, time) for part in node.args))
