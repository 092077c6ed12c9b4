"""What a Constraint or an Expression over time says at a general time.

Its rule is called with the `Clock`. Some rules need real members, and the components of a Block indexed by time
have no rule over time at all. For those, one stored member stands for all, with its own time taken as "now".
Either way, `agreement` then holds the result against every member.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from amle.errors import ModelError
from amle.interop.clock import DaeModel, Mention, OnlyAnIndex, Series, has_rule, is_built_alike
from amle.interop.profiles import param_varies
from amle.interop.translation import is_integral

REMEDY = (
    "A rule may use t as an index, in arithmetic, in Pyomo's functions and in Expr_if, and may test "
    "for the first time. Put anything else that varies in time in a Param over time."
)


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


def as_stored(dae: DaeModel, series: Series) -> Any:
    """The general form that a member gives, with no rule called, not even that of an Expression in it."""
    time = _standing_for_all(dae, series)
    return _with_mentions(dae, series.stored(time).expr, time, opens_expressions=True)


def _standing_for_all(dae: DaeModel, series: Series) -> Any:
    """The time of the last member, since a rule that looks one step back would find the start from the first."""
    return next((time for time in reversed(dae.later_times) if series.stored(time) is not None), None)


def _at(series: Series, time: Any) -> Any:
    if series.holder or not has_rule(series.component):
        raise LookupError("it has no rule over time")
    return series.component._rule(series.component.parent_block(), series.index_at(time))


def _general(dae: DaeModel, series: Series) -> Any:
    try:
        return _at(series, dae.clock)
    except Exception as error:
        time = _standing_for_all(dae, series)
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
    if len(dae.later_times) == 1 and _uses_the_start(dae, series.stored(time).expr):  # or is it the time before?
        return False
    if series.holder:
        return is_built_alike(series.holder, time)
    try:
        _at(series, OnlyAnIndex(time))
    except Exception:
        return False
    return True


def _uses_the_start(dae: DaeModel, expression: Any) -> bool:
    return any(dae.locate(variable)[1] == dae.start for variable in identify_variables(expression))


def _with_mentions(dae: DaeModel, node: Any, time: float, *, opens_expressions: bool = False) -> Any:
    """An expression in which each member at `time` has become a mention of its series."""
    if not hasattr(node, "is_expression_type"):
        return node
    if opens_expressions and node.is_named_expression_type() and not is_integral(node):
        return _with_mentions(dae, node.expr, time, opens_expressions=True)
    if hasattr(node, "parent_component"):
        series, its_time = dae.locate(node)
        return Mention(series) if its_time == time else node
    if not node.is_expression_type():
        return node
    parts = (_with_mentions(dae, part, time, opens_expressions=opens_expressions) for part in node.args)
    return node.create_node_with_local_data(tuple(parts))
