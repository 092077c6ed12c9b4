"""Whether a steady start and the algebraic variables have the values that the model's author meant.

A tape finds each root from the guesses, and follows it a little way beyond its bounds (see `symbolic.newton`). So
whatever is reported must be checked: that it is within its bounds, and that it has not changed to another root.
"""

import numpy as np

from amle.arrays import Floats, Mask
from amle.errors import ModelError
from amle.findings import Caution, Finding, finding
from amle.statespace.run import Run
from amle.statespace.settings import Settings
from amle.symbolic.algebra import INDEX_REMEDY, is_singular, quoted, quoted_equations
from amle.symbolic.system import System

BOUND_SLACK = 1e-5  # of a variable's largest value, which is the accuracy of a path
ROUNDING = 1e-12  # of its guess
SAME_ROOT = 1e-6
WALK = 50  # steps in which a root is followed from one row to the next, where one step leaves a doubt


def require_start(run: Run, settings: Settings, when: str) -> None:
    """Refuse what can be seen to have no solution before any path is known. `when` begins the message."""
    system = run.system
    if system.steady is not None:
        system.steady.require(run.timeline.first_point, settings.theta, when)
    if not system.algebraic_names:
        return
    points = run.timeline.points(run.timeline.breaks)
    points[:, : system.n] = settings.mean
    uses_state = system.algebraic.state_pattern
    _require_independent_equations(system, points[0], settings.theta)
    require_roots(run, points[:1], settings.theta, when, ~(uses_state @ ~run.initial.known))
    require_roots(run, points, settings.theta, when, uses_state.sum(axis=1) == 0)


def require_roots(run: Run, points: Floats, theta: Floats, when: str, which: Mask | bool = True) -> None:
    """Refuse `points` at which the algebraic variables, or those `which`, have no root within their bounds."""
    system = run.system
    if not system.algebraic_names:
        return
    z = system.algebraic(points, theta)
    faulty = (np.isnan(z) | _is_outside(system, z)) & which
    if not faulty.any():
        return
    row = int(faulty.any(axis=1).argmax())
    block = next(block for block in system.roots.blocks if faulty[row, block.variables].any())
    names = [system.algebraic_names[k] for k in block.variables]
    outside = [f"{name} = {z[row, k]:.4g}" for name, k in zip(names, block.variables) if faulty[row, k]]
    nearest = "" if np.isnan(z[row, block.variables]).any() else f" There is one outside them, with {outside[0]}."
    given = ", ".join(f"{name} = {x:.4g}" for name, x in named(system, points[row]))
    raise ModelError(
        f"{when}, no root of {quoted_equations(system.parts, block.equations)} was found within the bounds of "
        f"{quoted(names)}, {place_of(run, points[row, -1])}{f', where {given}' if given else ''}.{nearest} Check the "
        "equations and the parameters, and the variables' guess=, lower= and upper=."
    )


def require_path(run: Run, states: Floats, theta: Floats) -> None:
    """Refuse a simulated path, whose `states` are at the timeline's times, that has any fault of `path_findings`."""
    if run.system.algebraic_names:
        require_roots(run, _points(run, states), theta, "In the simulation")
    for found in path_findings(run, states, theta):
        raise ModelError(found.text)


def path_findings(run: Run, states: Floats, theta: Floats) -> list[Finding]:
    """What is wrong with the algebraic variables along `states`, which are at the timeline's times."""
    system = run.system
    if not system.algebraic_names:
        return []
    points = _points(run, states)
    z = system.algebraic(points, theta)
    found = []
    for name, faulty in zip(system.algebraic_names, (np.isnan(z) | _is_outside(system, z)).T):
        if faulty.any():
            found.append(finding(Caution.ROOT_OUT_OF_BOUNDS, [name], place=place_of(run, points[faulty.argmax(), -1])))
    return found if found or system.has_independent_rows else _changes_of_root(system, points, z, theta)


def _changes_of_root(system: System, points: Floats, z: Floats, theta: Floats) -> list[Finding]:
    """Each row's root should be the one that the row before leads to."""
    tolerance = SAME_ROOT * np.abs(z) + _slack(system, z)
    is_doubtful = np.abs(system.roots_from(points[1:], theta, z[:-1]) - z[1:]) > tolerance[1:]
    rows = np.flatnonzero(is_doubtful.any(axis=1))
    followed = z[rows]
    for share in np.linspace(0, 1, WALK + 1)[1:] if len(rows) else ():
        followed = system.roots_from(points[rows] + share * (points[rows + 1] - points[rows]), theta, followed)
    differs = np.abs(followed - z[rows + 1]) > tolerance[rows + 1]
    if not differs.any():
        return []
    first = differs.any(axis=1).argmax()
    names = [name for name, has_changed in zip(system.algebraic_names, differs[first]) if has_changed]
    return [finding(Caution.ROOT_CHANGES, names, time=points[rows[first] + 1, -1])]


def _require_independent_equations(system: System, point: Floats, theta: Floats) -> None:
    """A Jacobian that is singular at one point may be chance. One that is so at several scattered points is not."""
    rng = np.random.default_rng(0)
    typical = np.array([variable.typical for variable in system.roots.variables])
    points = np.tile(point, (3, 1))
    points[:, : system.n] += rng.uniform(0.01, 0.1, (3, system.n)) * (np.abs(points[:, : system.n]) + 0.01)
    jacobians = system.equation_slopes(points, theta, typical * rng.uniform(0.8, 1.2, (3, len(typical))))
    for block in system.roots.blocks:
        own = jacobians[:, block.equations][:, :, block.variables]
        # A row of zeros is more likely an underflow, or an input that is zero, and the search for a root will tell.
        if np.isfinite(own).all() and own.any(axis=2).all() and all(map(is_singular, own)):
            names = quoted([system.algebraic_names[k] for k in block.variables])
            remedy = f"So the index is above 1. {INDEX_REMEDY}" if system.shown_names else "Replace one of them."
            raise ModelError(
                f"In {quoted_equations(system.parts, block.equations)}, the variables {names} appear only in "
                f"combinations that do not determine them. {remedy}"
            )


def _points(run: Run, states: Floats) -> Floats:
    points = run.timeline.points(run.timeline.times)
    points[:, : run.system.n] = states
    return points


def _slack(system: System, z: Floats) -> Floats:
    typical = np.array([variable.typical for variable in system.roots.variables])
    return BOUND_SLACK * np.abs(np.nan_to_num(z)).max(axis=0) + ROUNDING * typical


def _is_outside(system: System, z: Floats) -> Mask:
    lower, upper = np.array([(variable.lower, variable.upper) for variable in system.roots.variables]).T
    slack = _slack(system, z)
    return (z < lower - slack) | (z > upper + slack)


def place_of(run: Run, time: float, preposition: str = "at") -> str:
    """For a message: a time, or the row that it stands for."""
    if run.system.has_independent_rows:
        return f"at {run.table.where(min(round(time), len(run.table.time) - 1))}"
    return f"{preposition} time {time:.6g}"


def named(system: System, point: Floats) -> list[tuple[str, float]]:
    """For a message: the states and the inputs at a point."""
    return [*zip(system.shown_names, point), *zip(system.input_names, point[system.n :])]
