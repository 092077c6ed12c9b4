"""The constraints that a discretisation added, which must still say only that a derivative is its state's slope.

Every scheme is exact for a straight line. A dose that was written into one of them shows on a level line, and a
state that was scaled apart from its derivative shows on a rising one.
"""

import math
from itertools import pairwise
from typing import Any

from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables, native_types

from amle.errors import ModelError
from amle.interop.clock import DaeModel

# The residuals that rounding can leave, for steps of one. Pyomo rounds its times to 1e-6.
LEVEL_ROUNDING = 1e-9
RISING_ROUNDING = 1e-5


def added_constraints(dae: DaeModel) -> set[int]:
    """The ids of the components."""
    added = set()
    for rate in {id(rate.component): rate.component for rate in dae.state_of}.values():
        state = rate.get_state_var()
        differences = rate.parent_block().component(f"{rate.local_name}_disc_eq")
        continuity = state.parent_block().component(f"{state.local_name}_{dae.times.local_name}_cont_eq")
        for component in (differences, continuity):
            if component is not None:
                _check_intact(dae, component, state, rate)
                added.add(id(component))
    return added


def _check_intact(dae: DaeModel, component: Any, state: Any, rate: Any) -> None:
    members = list(component.values())
    if not any(member.active for member in members):
        return
    if not all(member.active for member in members):
        raise ModelError(
            f"{component.name} is deactivated at some times, so {state.name} is not continuous. Activate "
            "it, and declare the sudden change with jump() on the converted model."
        )
    steepness = max(1, 1 / min(later - time for time, later in pairwise(dae.grid)))
    level = dict.fromkeys(map(id, state.values()), 1.0) | dict.fromkeys(map(id, rate.values()), 0.0)
    if not all(abs(_residual(member, level)) <= LEVEL_ROUNDING * steepness for member in members):
        raise ModelError(
            f"{component.name} was changed at some time, so {state.name} is not continuous. Leave it as it was, "
            "and declare the sudden change with jump() on the converted model."
        )
    for series in dae.all_series(component):
        member = next(iter(dae.members(series).values()))
        variables = identify_variables(member.expr)
        rising = {id(x): dae.locate(x)[1] - dae.start if level[id(x)] else 1.0 for x in variables}
        if abs(_residual(member, rising)) > RISING_ROUNDING * steepness:
            raise ModelError(
                f"{component.name} was changed, so that {rate.name} is not the slope of {state.name}. Convert the "
                "model before it is scaled."
            )


def _residual(equation: Any, values: dict[int, float]) -> float:
    left, right = equation.expr.args[:2]
    return _value(left, values) - _value(right, values)


def _value(node: Any, values: dict[int, float]) -> float:
    """`values` has those of the variables, by their ids. Any other variable or Param makes it NaN."""
    if type(node) in native_types:
        return node
    if not node.is_expression_type():
        return values.get(id(node), math.nan)
    if type(node) is not LinearExpression:
        return node._apply_operation([_value(operand, values) for operand in node.args])
    total = 0.0
    for term in node.args:  # collocation writes thousands of these terms, so they are not given a call each
        factor, x = term.args if type(term) is MonomialTermExpression else (None, None)
        total += factor * values.get(id(x), math.nan) if type(factor) is float else _value(term, values)
    return total
