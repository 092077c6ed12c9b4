"""The constraints of a discretised model that are no part of its continuous equations.

Some were added by the transformation. Others only spell out an input's profile, as `T[t] == T[t_control]` does.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.repn import generate_standard_repn

from amle.interop import rules
from amle.interop.clock import DaeModel, Series
from amle.interop.transformation import added_constraints
from amle.interop.translation import is_unit


def continuous_constraints(dae: DaeModel, listed: Collection[Series]) -> list[Series]:
    """The model's other constraints. The variables that a profile's constraints settle are pinned in `dae`."""
    added = added_constraints(dae) if dae.scheme else set()
    found = {
        series: None
        for component in dae.block.component_objects(pyo.Constraint, active=True)
        if not component.is_reference() and id(component) not in added  # a reference is met under its own name too
        for series in dae.all_series(component)
    }
    if not dae.scheme:
        return list(found)
    spelling = defaultdict(list)
    for series in found:
        if not (series.varies and rules.takes_clock(dae, series)) and (subject := _subject(dae, series, listed)):
            spelling[subject].append(series)
    for subject, constraints in spelling.items():
        members = [member for series in constraints for member in dae.active_members(series).values()]
        if subject in listed or _pin(dae, members):
            for series in constraints:
                del found[series]
    return list(found)


def _subject(dae: DaeModel, constraint: Series, listed: Collection[Series]) -> Series | None:
    """The one variable over time that a constraint holds beside known numbers, unless that is a state."""
    subjects = set()
    times = set()
    for member in dae.active_members(constraint).values():
        for part in (*identify_variables(member.expr), *identify_mutable_parameters(member.expr)):
            if is_unit(part):
                continue
            series, time = dae.locate(part)
            if series in listed or (part.is_variable_type() and (series.varies or not dae.is_fixed(part))):
                subjects.add(series)
                times.add(time)
        if len(subjects) > 1 or not member.equality:
            return None
    if times <= {None, dae.start}:  # an initial condition, or a relation among constants
        return None
    (subject,) = subjects
    return None if subject in dae.state_of or subject in dae.state_of.values() else subject


def _pin(dae: DaeModel, constraints: list[Any]) -> bool:
    """Solve linear constraints one after another. Returns whether each of them settled one variable."""
    waiting = [(generate_standard_repn(each.body, quadratic=False), each.ub) for each in constraints]
    if not all(terms.is_linear() for terms, _ in waiting):
        return False
    pinned = dict(dae.pinned)
    while waiting:
        left = []
        for terms, total in waiting:
            pairs = list(zip(terms.linear_vars, terms.linear_coefs))
            free = [(variable, factor) for variable, factor in pairs if id(variable) not in pinned]
            if len(free) != 1:
                left.append((terms, total))
                continue
            rest = terms.constant + sum(factor * pinned.get(id(variable), 0) for variable, factor in pairs)
            variable, factor = free[0]
            pinned[id(variable)] = (total - rest) / factor
        if len(left) == len(waiting):
            return False
        waiting = left
    dae.pinned = pinned
    return True
