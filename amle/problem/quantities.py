"""The named numbers of a problem: which there are, their bounds and their guesses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from amle.symbolic.parts import Declaration
from amle.symbolic.quantities import Normal, Unknown

# Below 1 the noise has no mean; beyond 200 it cannot be told from Gaussian.
DOF_GUESS, DOF_LOWEST, DOF_HIGHEST = 4.0, 0.5, 200.0


@dataclass(frozen=True)
class Quantity:
    """`kind` is "parameter", "Q", "R", "shape" or "x0". `place` indexes the parameters, states or outputs."""

    name: str
    kind: str
    place: tuple[int, ...]
    guess: float = math.nan  # NaN leaves it to the data
    lower: float = -math.inf
    upper: float = math.inf
    prior: Normal | None = None
    unit: str = ""
    run: int | None = None  # None: shared by all experiments
    fixed: bool = False

    @property
    def is_variance(self) -> bool:
        return self.kind in ("Q", "R") and self.place[0] == self.place[1]

    @property
    def is_covariance(self) -> bool:
        return self.kind in ("Q", "R") and not self.is_variance

    def answers_to(self, name: str, run_names: Sequence[str]) -> bool:
        """Whether `name` means this one: `k` means every experiment's k, and `k@run1` only one."""
        if self.run is None:
            return name == self.name
        plain = self.name.removesuffix(f"@{run_names[self.run]}")
        return name in (plain, f"{plain}@{run_names[self.run]}")


def _unknown(name: str, kind: str, place: tuple[int, ...], given: Unknown, unit: str) -> Quantity:
    lower = -math.inf if given.lower is None else given.lower
    upper = math.inf if given.upper is None else given.upper
    guess = math.nan if given.guess is None else given.guess
    return Quantity(name, kind, place, guess, lower, upper, given.prior, unit)


def _product(first: str, second: str, per: str | None) -> str:
    if not (first and second):
        return ""
    first, second = (unit if unit.isalpha() else f"({unit})" for unit in (first, second))
    return (f"{first}^2" if first == second else f"{first} {second}") + (f"/{per}" if per else "")


def _label(name: str, run_names: Sequence[str], run: int | None) -> str:
    return name if run is None or len(run_names) == 1 else f"{name}@{run_names[run]}"


def list_quantities(parts: Declaration, run_names: Sequence[str]) -> list[Quantity]:
    """Parameters, then the Unknown intensities, variances and degrees of freedom."""
    found = []
    for i, x in enumerate(parts.parameters):
        runs: Sequence[int | None] = range(len(run_names)) if x.per_experiment else [None]
        for run in runs:
            name = _label(x.name, run_names, run)
            found.append(Quantity(name, "parameter", (i,), x.guess, x.lower, x.upper, x.prior, x.unit, run, x.fixed))
    for i, state in enumerate(parts.states):
        if isinstance(state.noise, Unknown):
            unit = _product(state.unit, state.unit, _per(parts))
            found.append(_unknown(f"Q[{state.name}]", "Q", (i, i), state.noise, unit))
    for j, output in enumerate(parts.outputs):
        if isinstance(output.variance, Unknown):
            unit = _product(output.unit, output.unit, None)
            found.append(_unknown(f"R[{output.name}]", "R", (j, j), output.variance, unit))
    for j, output in enumerate(parts.outputs):
        if output.noise is not None:
            dof, name = output.noise.dof, f"nu[{output.name}]"
            if dof is None or isinstance(dof, Unknown):
                dof = dof or Unknown()
                lower, upper = dof.lower or DOF_LOWEST, dof.upper or DOF_HIGHEST
                guess = min(max(dof.guess or DOF_GUESS, lower), upper)
                found.append(Quantity(name, "shape", (j,), guess, lower, upper, dof.prior))
            else:
                found.append(Quantity(name, "shape", (j,), dof, 0.0, fixed=True))
    return found


def _per(parts: Declaration) -> str | None:
    return None if parts.dt is not None else parts.time_unit or "time"


def list_covariances(parts: Declaration, variances: Sequence[Quantity]) -> list[Quantity]:
    """The off-diagonal terms among the given variances, starting from zero."""
    found = []
    for a, b in combinations(variances, 2):
        if a.kind == b.kind:
            members = parts.states if a.kind == "Q" else parts.outputs
            first, second = members[a.place[0]], members[b.place[0]]
            unit = _product(first.unit, second.unit, _per(parts) if a.kind == "Q" else None)
            name = f"{a.kind}[{first.name},{second.name}]"
            found.append(Quantity(name, a.kind, (a.place[0], b.place[0]), 0.0, unit=unit))
    return found


def list_initials(parts: Declaration, run_names: Sequence[str]) -> list[Quantity]:
    """Every initial state of every experiment, run by run. Those that are known or tied are `fixed`."""
    found = []
    for run in range(len(run_names)):
        for i, state in enumerate(parts.states):
            name, given = _label(f"x0[{state.name}]", run_names, run), state.initial
            if isinstance(given, Unknown):
                item = _unknown(name, "x0", (i,), given, state.unit)
                guess, lower, upper, prior = item.guess, item.lower, item.upper, item.prior
            else:
                guess, lower, upper = math.nan, state.lower, state.upper
                prior = given if isinstance(given, Normal) else None
            fixed = not isinstance(given, Unknown | Normal)
            found.append(Quantity(name, "x0", (i,), guess, lower, upper, prior, state.unit, run, fixed))
    return found
