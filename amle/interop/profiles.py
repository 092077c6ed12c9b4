"""The values that a model holds for its Params and fixed Vars: one number, or a profile over time.

A discretised model gives a profile at its points only. Between them it means what the scheme makes it mean:

    backward differences    a value holds back to the point before
    forward differences     a value holds on to the next point
    central differences     a value holds halfway to each neighbour
    collocation             a value holds for its point's share of the element, which is its quadrature weight

So a value that is common to an element's Radau points holds back to the end of the element before. One that only
the last of four has counts for a sixteenth of the element, though the point before is a fifth of it away.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from amle.errors import ModelError
from amle.interop.clock import DaeModel, Series, has_rule, is_built_alike

# A Param's rule may differ between the times of the set, so it is tried at this many others.
TRIAL_TIMES = 257
# Of the whole span: how long a point's own value lasts where it is needed. Pyomo rounds its times to 1e-6.
INSTANT = 1e-7


class Profile(NamedTuple):
    """`steps` has the value from each time on. `points` has the model's own values at the times of its set."""

    steps: dict[float, float]
    points: dict[float, float]

    def held(self, time: float) -> float:
        return self.steps[max((when for when in self.steps if when <= time), default=min(self.steps))]

    def at(self, time: float) -> float:
        return self.points[time] if time in self.points else self.held(time)

    def exact_at(self, times: Iterable[float]) -> "Profile":
        """With each point's own value at these times, for what is measured there and follows the profile at once."""
        steps = dict(self.steps)
        for time in times:
            if self.at(time) != self.held(time):
                steps[time + INSTANT * (max(self.points) - min(self.points))] = self.held(time)
                steps[time] = self.at(time)
        return Profile(_changes(sorted(steps.items())), self.points)

    def expression(self, time: ca.SX) -> ca.SX:
        *earlier, (end, last) = self.steps.items()
        value = ca.SX(last)
        for begin, held in reversed(earlier):
            value = ca.if_else(time < end, held, value)
            end = begin
        return value


def known_value(dae: DaeModel, series: Series) -> float | Profile | None:
    """What the model holds for a quantity, or None if that is for its equations to give."""
    is_param = isinstance(series.component, pyo.Param)
    if not series.varies:
        if is_param:
            return _number(dae, series, param_value(series, None))
        member = series.stored(None)
        return _number(dae, series, dae.value(member)) if dae.is_fixed(member) else None
    if is_param:
        values = {time: param_value(series, time) for time in dae.times}
        values = {time: value for time, value in values.items() if value is not None}
    else:
        values = {time: dae.value(member) for time, member in dae.members(series).items() if dae.is_fixed(member)}
    is_complete = bool(values) and all(time in values for time in _times_that_count(dae))
    simulated = _simulator_profile(dae, series)
    if simulated and not (dae.scheme and is_complete):
        return simulated
    if not is_complete:
        return _number(dae, series, None) if is_param else None
    if series in dae.state_of.values() and not is_param and len(set(values.values())) > 1:
        return None
    values = {time: _number(dae, series, value) for time, value in values.items()}
    if simulated and any(values[time] != simulated.held(time) for time in values if time not in simulated.steps):
        raise ModelError(
            f"{dae.name(series)} has one profile in the discretised model, and another for the Simulator. "
            "Make them agree, or delete the Simulator's suffix."
        )
    if len(set(values.values())) == 1 and (dae.scheme or not _may_vary_between(dae, series, values)):
        return next(iter(values.values()))
    if not dae.scheme:
        raise ModelError(
            f"{dae.name(series)} changes with time. List it in inputs=, and give it a column in the data; or "
            "discretise the model, which settles what it is between the times of the set."
        )
    return Profile(_changes(_steps(dae, values)), values)


def _may_vary_between(dae: DaeModel, series: Series, values: dict[float, float]) -> bool:
    """Whether a discretisation might add other values to these, which are all the same."""
    if series.holder:
        return not is_built_alike(series.holder, dae.grid[-1])
    if isinstance(series.component, pyo.Param):
        return param_varies(dae, series)
    initialize = series.component._rule_init
    if initialize is None or initialize.constant() or initialize.contains_indices():
        return False
    block = series.component.parent_block()
    if any(pyo.value(initialize(block, series.index_at(time))) != value for time, value in values.items()):
        return False  # it was fixed at other values than the rule's
    for time in _between(dae):
        with suppress(LookupError):  # the rule reads a table of other times
            if pyo.value(initialize(block, series.index_at(time))) != values[dae.start]:
                return True
    return False


def _between(dae: DaeModel) -> list[float]:
    return np.linspace(dae.start, dae.grid[-1], TRIAL_TIMES)[1:-1].tolist()


def _number(dae: DaeModel, series: Series, value: Any) -> float:
    if not isinstance(value, float | int | np.number) or math.isnan(value):
        raise ModelError(f"{dae.name(series)} has no value. Give it one, or list it in inputs=.")
    return float(value)


def _times_that_count(dae: DaeModel) -> list[float]:
    """The times at which a value enters the balances."""
    if "LEGENDRE" in dae.scheme:
        ends = set(dae.times.get_finite_elements())
        return [time for time in dae.grid if time not in ends]
    if "FORWARD" in dae.scheme:
        return dae.grid[:-1]
    if "CENTRAL" in dae.scheme:
        return dae.grid[1:-1]
    return dae.grid[1:] if dae.scheme else dae.grid


def _steps(dae: DaeModel, values: dict[float, float]) -> list[tuple[float, float]]:
    """When each value that counts begins to hold."""
    times = _times_that_count(dae)
    if "FORWARD" in dae.scheme:
        begins = times
    elif "CENTRAL" in dae.scheme:
        begins = [dae.start, *((before + time) / 2 for before, time in pairwise(times))]
    elif "BACKWARD" in dae.scheme:
        begins = dae.grid[:-1]
    else:
        begins = []
        for first, last in pairwise(dae.times.get_finite_elements()):
            points = times[bisect_right(times, first) : bisect_right(times, last)]
            # The shares matter only where the value changes within the element.
            is_level = len({values[time] for time in points}) == 1
            begins += [first] * len(points) if is_level else _shares(first, last, points)
    return [(float(begin), values[time]) for begin, time in zip(begins, times, strict=True)]


def _shares(first: float, last: float, points: list[float]) -> list[float]:
    """Where each point's share of an element begins, if the shares are the weights of the quadrature."""
    powers = np.vander((np.array(points) - first) / (last - first), increasing=True).T
    weights = np.linalg.solve(powers, 1 / np.arange(1, len(points) + 1))
    return [first, *(first + (last - first) * np.cumsum(weights[:-1])).tolist()]


def _changes(steps: list[tuple[float, float]]) -> dict[float, float]:
    return dict([steps[0], *(step for before, step in pairwise(steps) if step[1] != before[1])])


def _simulator_profile(dae: DaeModel, series: Series) -> Profile | None:
    """The steps in a suffix such as `var_input`. Each holds from its time on."""
    for suffix in dae.suffixes:
        steps = suffix.get(series.component, suffix.get(series.stored(dae.start)))
        if isinstance(steps, Mapping) and steps:
            if min(steps) > dae.start:
                raise ModelError(f"{suffix.name} gives {dae.name(series)} no value at the first time. Add one.")
            return Profile(_changes([(float(time), _number(dae, series, steps[time])) for time in sorted(steps)]), {})
    return None


def param_value(series: Series, time: Any) -> Any:
    """What a Param holds or would hold at `time`, or None, found without storing anything in it."""
    value = series.stored(time)
    if type(value) is float:
        return value
    if value is None and series.holder is None:
        try:
            value = _by_rule(series.component, series.index_at(time))
        except LookupError:  # the rule reads a table of other times
            return None
    elif value is None and (param := series.component_at(time)) is not None:
        value = _by_rule(param, series.index_at(time))
    if value is None or value is pyo.Param.NoValue:
        return None
    number = pyo.value(value, exception=False)
    return None if number is pyo.Param.NoValue else number


def _by_rule(param: Any, index: Any) -> Any:
    """What a Param's `initialize=` gives at an index, or else its `default=`."""
    if has_rule(param):
        return param._rule(param.parent_block(), index)
    default = param.default()
    if isinstance(default, dict):
        return default.get(index)
    # NoValue and Pyomo's expressions can be called too, but are not rules.
    if callable(default) and default is not pyo.Param.NoValue and not hasattr(default, "is_expression_type"):
        keys = index if isinstance(index, tuple) else (index,)
        return default(param.parent_block(), *keys)
    return default


def param_varies(dae: DaeModel, series: Series) -> bool:
    """Whether a Param has several values, at the set's times or at those that a discretisation might add."""
    return len({param_value(series, time) for time in [*dae.times, *_between(dae)]} - {None}) > 1
