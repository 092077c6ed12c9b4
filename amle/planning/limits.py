"""Limits on states, algebraic variables and outputs, which hold along the predicted course."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError, suggest
from amle.planning.course import Course, NoCourse
from amle.planning.decisions import both_ends
from amle.symbolic.quantities import number
from amle.symbolic.system import System

PLACES = 9  # in each interval of the mesh, at which a variable is looked at
SLACK = 1e-5  # of a limit's size: how far it may be passed, since the path is no more accurate


class Limit(NamedTuple):
    name: str
    value: float
    sign: int  # 1 for a highest value, -1 for a lowest


class Limits:
    """The course must stay inside each by `margin` times the sd with which a real run scatters about it."""

    def __init__(self, system: System, given: Any, margin: Any) -> None:
        if not isinstance(given, Mapping | None):
            raise ModelError("limits= must be a dict of names and ranges, such as {'T': (None, 360)}.")
        self.items = [limit for name, ends in (given or {}).items() for limit in _checked(system, name, ends)]
        self.margin = number(margin, "margin")
        if self.margin < 0:
            raise ModelError(f"margin= counts standard deviations, so it cannot be negative, but it is {margin:g}.")
        if self.margin and not self.items:
            raise ModelError("margin= keeps the path away from its limits, but there are none. Give limits= too.")

    def room(self, course: Course) -> Floats:
        """(limits, rows): how far inside each limit the course stays, on its way from the row before to each row.

        One number for the whole course would have a kink wherever two peaks are level, as they are in a good plan.
        """
        mesh = course.mesh
        rows = mesh.rows[mesh.run.timeline.row_node]
        if not self.items:
            return np.zeros((0, len(rows)))
        variables = course.traced(PLACES)[1]
        room = np.array([sign * (value - variables[name]) for name, value, sign in self.items])
        if self.margin:
            scatter = course.scatter()
            sd = np.array([scatter[limit.name] for limit in self.items])[..., None]
            room -= self.margin * (sd[:, :-1] + np.diff(sd, axis=1) * np.linspace(0, 1, PLACES))
        if not np.isfinite(room).all():
            raise NoCourse
        if mesh.system.has_independent_rows:
            return np.hstack([room[:, :, 0], room[:, -1:, -1]])[:, rows]
        # Column k is for the way to knot k, and the first for the start itself.
        least = np.hstack([room[:, :1, 0], room.min(axis=2)])
        return np.minimum.reduceat(least, np.minimum(np.append(0, rows[:-1] + 1), rows), axis=1)

    def sizes(self, course: Course) -> Floats:
        """What each limit's room is measured against."""
        variables = course.traced(2)[1] if self.items else {}
        return np.array([max(abs(value), np.abs(variables[name]).max()) or 1.0 for name, value, _ in self.items])

    def breaches(self, room: Floats, sizes: Floats) -> list[str]:
        """A clause for each limit that is passed, from the least `room` (limits,) that it has."""
        allowance = f" with its margin of {self.margin:g} sd" if self.margin else ""
        return [
            f"{name}{allowance} {'rises' if sign > 0 else 'falls'} to {value - sign * left:.6g}, "
            f"past its limit of {value:g}"
            for (name, value, sign), left, size in zip(self.items, room, sizes)
            if left < -SLACK * size
        ]


def _checked(system: System, name: str, given: Any) -> list[Limit]:
    known = list(dict.fromkeys([*system.shown_names, *system.algebraic_names, *system.output_names]))
    if name in system.input_names:
        raise ModelError(f"{name!r} is an input, so its range belongs in vary=, not in limits=.")
    if name not in known:
        raise ModelError(
            f"{name!r} is no state, algebraic variable or output, so it has no limit. {suggest(name, known)}"
        )
    ends = zip(both_ends(given, f"The limits of {name!r}"), (-1, 1))
    found = [Limit(name, number(x, f"A limit of {name!r}"), sign) for x, sign in ends if x not in (None, sign * np.inf)]
    if len(found) == 2 and found[0].value >= found[1].value:
        raise ModelError(
            f"The lower limit of {name!r} ({found[0].value:g}) is not below its upper ({found[1].value:g})."
        )
    return found
