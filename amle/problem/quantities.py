"""The named numbers of a problem: which there are, their bounds and their guesses."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

from amle.errors import ModelError, suggest
from amle.symbolic.parts import Declaration
from amle.symbolic.quantities import Normal, Unknown, bounds, number

# A shape belongs to a measurement law, as Student's degrees of freedom do.
Kind = Literal["parameter", "Q", "R", "Omega", "shape", "x0"]


@dataclass(frozen=True)
class Quantity:
    """`place` indexes the model's parameters, states or outputs; an entry of Q or R has two indices."""

    name: str
    kind: Kind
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
        return self.kind == "Omega" or (self.kind in ("Q", "R") and self.place[0] == self.place[1])

    @property
    def is_covariance(self) -> bool:
        return self.kind in ("Q", "R") and not self.is_variance

    @property
    def is_declared_known(self) -> bool:
        """Whether this is an initial state that the model itself states, so that no option can change it."""
        return self.kind == "x0" and self.fixed and math.isnan(self.guess)

    def answers_to(self, name: str, run_names: Sequence[str]) -> bool:
        """Whether `name` means this one: `k` means every experiment's k, and `k@run1` only one."""
        if self.run is None:
            return name == self.name
        plain = self.name.removesuffix(f"@{run_names[self.run]}")
        return name in (plain, f"{plain}@{run_names[self.run]}")


def list_quantities(parts: Declaration, run_names: Sequence[str]) -> list[Quantity]:
    """Parameters, then the Unknown intensities and variances, then the shapes of the measurement laws."""
    return [*_parameters(parts, run_names), *_variances(parts), *_shapes(parts)]


def _parameters(parts: Declaration, run_names: Sequence[str]) -> list[Quantity]:
    found = []
    for i, x in enumerate(parts.parameters):
        runs: Sequence[int | None] = range(len(run_names)) if x.per_experiment else [None]
        for run in runs:
            name = _label(x.name, run_names, run)
            found.append(Quantity(name, "parameter", (i,), x.guess, x.lower, x.upper, x.prior, x.unit, run, x.fixed))
    return found


def _variances(parts: Declaration) -> list[Quantity]:
    found = []
    for i, state in enumerate(parts.states):
        if isinstance(state.noise, Unknown):
            unit = _unit_product(state.unit, state.unit, _per(parts))
            found.append(_unknown(f"Q[{state.name}]", "Q", (i, i), state.noise, unit))
    for j, output in enumerate(parts.outputs):
        if isinstance(output.variance, Unknown):
            unit = _unit_product(output.unit, output.unit, None)
            found.append(_unknown(f"R[{output.name}]", "R", (j, j), output.variance, unit))
    for i, state in enumerate(parts.states):
        if isinstance(state.between, Unknown):
            found.append(_unknown(f"Omega[{state.name}]", "Omega", (i,), state.between, ""))
    return found


def _shapes(parts: Declaration) -> list[Quantity]:
    found = []
    for j, output in enumerate(parts.outputs):
        if not output.law.shape_name:
            continue
        name = f"{output.law.shape_name}[{output.name}]"
        shape = output.law.declared_shape()
        if isinstance(shape, Unknown):
            found.append(_unknown(name, "shape", (j,), shape, ""))
        else:
            found.append(Quantity(name, "shape", (j,), shape, lower=0.0, fixed=True))
    return found


def list_covariances(parts: Declaration, variances: Sequence[Quantity]) -> list[Quantity]:
    """The off-diagonal terms among the given variances, starting from zero."""
    found = []
    for a, b in combinations(variances, 2):
        if a.kind == b.kind != "Omega":
            members = parts.states if a.kind == "Q" else parts.outputs
            first = members[a.place[0]]
            second = members[b.place[0]]
            unit = _unit_product(first.unit, second.unit, _per(parts) if a.kind == "Q" else None)
            name = f"{a.kind}[{first.name},{second.name}]"
            found.append(Quantity(name, a.kind, (a.place[0], b.place[0]), 0.0, unit=unit))
    return found


def list_initials(parts: Declaration, run_names: Sequence[str]) -> list[Quantity]:
    """Every initial state of every experiment, run by run. Those that are known or tied are `fixed`."""
    found = []
    for run in range(len(run_names)):
        for i, state in enumerate(parts.states):
            name = _label(f"x0[{state.name}]", run_names, run)
            if isinstance(state.initial, Unknown):
                item = _unknown(name, "x0", (i,), state.initial, state.unit)
            else:
                prior = state.initial if isinstance(state.initial, Normal) else None
                item = Quantity(
                    name, "x0", (i,), math.nan, state.lower, state.upper, prior, state.unit, fixed=prior is None
                )
            found.append(replace(item, run=run))
    return found


def overridden(
    items: Sequence[Quantity], run_names: Sequence[str], given: Mapping[str, float] | None, *, fix: bool
) -> list[Quantity]:
    """`items`, with the values that the user gave by guess= or by fix=."""
    items = list(items)
    if given is None:
        return items
    if not hasattr(given, "items"):
        raise ModelError(f"{'fix' if fix else 'guess'}= must be a dict of names and values, such as {{'k': 0.5}}.")
    # A name for one experiment is the longer, so it goes last and wins over a name for all.
    for name, stated in sorted(dict(given).items(), key=lambda pair: len(str(pair[0]))):
        places = [i for i, x in enumerate(items) if x.answers_to(name, run_names) and not x.is_declared_known]
        if not places:
            known = [item.name for item in items if item.kind == "parameter" or not item.fixed]
            raise ModelError(
                f"{name!r} is not a parameter or an unknown of this model. {suggest(name, known)} "
                "What the model declares as known can be changed only there."
            )
        value = number(stated, f"The value given for {name}")
        for i in places:
            if items[i].is_variance and value < 0:
                raise ModelError(f"A variance cannot be negative, but {name} is {value:g}. Give zero or more.")
            bounds(items[i].lower, items[i].upper, name, value)
            if fix or not items[i].fixed:
                items[i] = replace(items[i], guess=value, fixed=fix)
    return items


def _unknown(name: str, kind: Kind, place: tuple[int, ...], given: Unknown, unit: str) -> Quantity:
    lower = -math.inf if given.lower is None else given.lower
    upper = math.inf if given.upper is None else given.upper
    guess = math.nan if given.guess is None else given.guess
    return Quantity(name, kind, place, guess, lower, upper, given.prior, unit)


def _unit_product(first: str, second: str, per: str | None) -> str:
    """The unit of a covariance, such as "K^2/min"; nothing unless both units are known."""
    if not (first and second):
        return ""
    product = f"{_grouped(first)}^2" if first == second else f"{_grouped(first)} {_grouped(second)}"
    return f"{product}/{per}" if per else product


def _grouped(unit: str) -> str:
    return unit if unit.isalpha() else f"({unit})"


def _per(parts: Declaration) -> str | None:
    """An intensity is a variance per unit of time. A discrete model's is per step, which has no unit."""
    return None if parts.dt is not None else parts.time_unit or "time"


def _label(name: str, run_names: Sequence[str], run: int | None) -> str:
    return name if run is None or len(run_names) == 1 else f"{name}@{run_names[run]}"
