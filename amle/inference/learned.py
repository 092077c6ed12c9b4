"""The functions that rbf-em learned, to call with numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.estimators.solution import Solution
from amle.symbolic.field import Field


class Part(NamedTuple):
    """A learned step or output: element `place` of `field`."""

    name: str
    is_step: bool
    field: Field
    place: int
    unit: str

    def at(self, points: Floats, theta: Floats) -> Floats:
        return self.field(points, theta)[:, self.place]


def learned_parts(solution: Solution) -> list[Part]:
    system = solution.problem.system
    found = []
    for i, state in enumerate(system.parts.states):
        if state.learned:
            found.append(Part(state.name, True, system.equations, i, state.unit))
    for j, output in enumerate(system.parts.outputs):
        if output.learned:
            found.append(Part(output.name, False, system.output, j, output.unit))
    if not found:
        raise ModelError("Nothing in this fit was learned. Declare amle.Learned(), and use method='rbf-em'.")
    return found


def learned(solution: Solution, name: str) -> Callable[..., Any]:
    """A state's next value, or an output."""
    part = _part_named(learned_parts(solution), name)
    system = solution.problem.system
    arguments = [*system.state_names, *system.input_names]
    theta = solution.problem.settings(solution.values, 0).theta

    def function(*unnamed: Any, **given: Any) -> Any:
        if unnamed or set(given) != set(arguments):
            example = ", ".join(f"{argument}=..." for argument in arguments)
            raise ModelError(f"The function learned for {name!r} takes every state and input by name: {example}.")
        time = 0.0  # a point has one, though a network does not use it
        columns = np.broadcast_arrays(*(np.asarray(given[key], dtype=float) for key in arguments), time)
        points = np.stack(columns, axis=-1).reshape(-1, len(columns))
        return part.at(points, theta).reshape(columns[0].shape)[()]  # [()] gives a number for numbers

    function.__doc__ = f"The function learned for {name}, of {', '.join(arguments)}: numbers or arrays, by name."
    return function


def _part_named(parts: list[Part], name: str) -> Part:
    """Where a state and an output have one name, that means the state's step, and "y[k]" means the output."""
    for part in parts:
        indexed = f"{part.name}[k+1]" if part.is_step else f"{part.name}[k]"
        if isinstance(name, str) and name in (part.name, indexed):
            return part
    raise ModelError(f"Nothing named {name!r} was learned. {suggest(name, [part.name for part in parts])}")
