"""The functions that rbf-em learned, to call with numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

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


def learned_parts(solution: Solution) -> list[Part]:
    system = solution.problem.system
    states, outputs = enumerate(system.parts.states), enumerate(system.parts.outputs)
    found = [Part(x.name, True, system.equations, i, x.unit) for i, x in states if x.learned]
    found += [Part(x.name, False, system.output, j, x.unit) for j, x in outputs if x.learned]
    if not found:
        raise ModelError("Nothing in this fit was learned. Declare amle.Learned(), and use method='rbf-em'.")
    return found


def learned(solution: Solution, name: str) -> Callable[..., Any]:
    """A state's next value, or an output. Where both have one name, "y[k]" means the output."""
    parts, system = learned_parts(solution), solution.problem.system
    named = {f"{x.name}[k+1]" if x.is_step else f"{x.name}[k]": x for x in parts}
    named |= {x.name: x for x in reversed(parts)}
    if not isinstance(name, str) or name not in named:
        raise ModelError(f"Nothing named {name!r} was learned. {suggest(name, [x.name for x in parts])}")
    part, arguments = named[name], [*system.state_names, *system.input_names]
    theta = solution.problem.settings(solution.values, 0).theta

    def function(*unnamed: Any, **given: Any) -> Any:
        if unnamed or set(given) != set(arguments):
            example = ", ".join(f"{argument}=..." for argument in arguments)
            raise ModelError(f"The function learned for {name!r} takes every state and input by name: {example}.")
        columns = np.broadcast_arrays(*(np.asarray(given[key], dtype=float) for key in arguments), 0.0)
        points = np.stack(columns, axis=-1).reshape(-1, len(columns))
        return part.field(points, theta)[:, part.place].reshape(columns[0].shape)[()]

    function.__doc__ = f"The function learned for {name}, of {', '.join(arguments)}: numbers or arrays, by name."
    return function
