"""`from_pyomo`: a Pyomo.DAE model as a Model.

    arguments -> constraints and outputs -> units -> reduction -> declaration

The rules are read at a general time (`clock`), the algebraic variables and the derivatives are solved for
(`reduction`), and what remains is declared as a user would declare it (`declaration`).
"""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from amle.errors import FitWarning, ModelError
from amle.interop import arguments, rules, units
from amle.interop.clock import DaeModel
from amle.interop.constraints import Constraints
from amle.interop.declaration import Declaration
from amle.interop.outputs import read_output
from amle.interop.profiles import Profile
from amle.interop.reduction import Reduction
from amle.interop.symbols import Symbols
from amle.symbolic.model import Model, model_of
from amle.symbolic.quantities import Unknown

# A whole component, one of its members, or a slice such as `m.C["A", :]`.
Component: TypeAlias = ComponentBase | IndexedComponent_slice
Noise: TypeAlias = float | Unknown | NumericValue | None


@rules.pyomo_silenced()
def from_pyomo(
    block: BlockData,
    *,
    parameters: Iterable[Component] = (),
    measured: Mapping[str, Component | NumericValue] | None = None,
    inputs: Iterable[Component] = (),
    variance: Mapping[str, Noise] | Noise = None,
    intensity: Mapping[str, Noise] | Noise = None,
) -> Model:
    """Convert a Pyomo model, which is left unchanged.

    Parameters
    ----------
    block
        A ConcreteModel or a Block with one ContinuousSet, discretised or not; or with none, for a steady state.
    parameters
        The Vars and mutable Params to estimate, whole, as single members or as the keys of a Suffix. Their values
        become the guesses, and their bounds and domains the bounds.
    measured
        For each column of the data, what it measures: a Var or an Expression over time, a slice such as
        `m.C["A", :]`, or an expression of members at one time, which then stands for all times.
    inputs
        The Vars, Params or slices that are read from the data, each from the column of its name.
    variance
        Measurement variances by column: a number, an `Unknown`, or a Pyomo expression of the parameters.
        Those left out are estimated.
    intensity
        Disturbance intensities by state, given likewise. The key "C" covers every `C[...]`. One value
        in place of the dict holds for all.

    Returns
    -------
    Model
        Its names are Pyomo's without the time index, so `m.tank.C["A", t]` is `tank.C[A]`.

    Raises
    ------
    ModelError
        If an argument is wrong, or a part of the model cannot be converted. The message names the part.

    Warns
    -----
    FitWarning
        If the model has an active Objective, or bounds on algebraic variables. Neither is carried over.

    Examples
    --------
    >>> import amle, pyomo.dae as dae, pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.t = dae.ContinuousSet(bounds=(0, 10))
    >>> m.k = pyo.Var(initialize=0.5, bounds=(0, None))
    >>> m.C = pyo.Var(m.t)
    >>> m.dC = dae.DerivativeVar(m.C)
    >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == -m.k * m.C[t])
    >>> model = amle.from_pyomo(m, parameters=[m.k], measured={"CA": m.C}, variance={"CA": 4e-4})
    """
    dae = arguments.read_block(block)
    estimated = arguments.listed(dae, parameters, "parameters")
    driven = arguments.listed(dae, inputs, "inputs")
    if both := [series for series in estimated if series in driven]:
        raise ModelError(f"{dae.name(both[0])} is in both parameters= and inputs=. Keep it in one.")
    if measured is not None and not isinstance(measured, Mapping):
        raise ModelError("measured= must be a dict from columns to variables, such as {'CA': m.CA}.")

    constraints = Constraints(Symbols(dae, [*estimated, *driven]))
    outputs = {column: read_output(constraints, column, item) for column, item in (measured or {}).items()}
    constraints.add_fixed_starts()
    time_unit = units.time_unit(dae, constraints.written)
    reduction = Reduction(constraints)

    declaration = Declaration(Model(title(block), time_unit), constraints, reduction)
    for series in constraints.symbols.of:
        if isinstance(profile := constraints.symbols.known(series), Profile):
            if reduction.follows_at_once(series, outputs.values()):
                profile = profile.exact_at(dae.grid)
            declaration.declared[series] = profile.expression(declaration.model.time)
    declaration.add_quantities(estimated, driven)
    declaration.add_balances(intensity)
    declaration.add_outputs(outputs, arguments.by_name(variance, "variance", {name: name for name in outputs}))
    declaration.check_used([*estimated, *driven])

    for sentence in _left_out(dae, reduction):
        warnings.warn(sentence, FitWarning, stacklevel=3)
    # Stated initial values belong to the set's first time, which may be earlier than the data's first row.
    span = None if dae.is_steady else (float(dae.start), float(dae.times.last()))
    return model_of(replace(declaration.model._parts, span=span))


def title(block: BlockData) -> str:
    """Pyomo calls a nameless model "unknown", and quotes a name that has spaces."""
    return "model" if block.local_name == "unknown" else block.local_name.strip("'")


def unenforced_bounds(reduction: Reduction, harmless: Collection[tuple] = ((None, None),)) -> list[str]:
    """A sentence on the computed variables that have other bounds than the `harmless` ones, if any has."""
    dae = reduction.dae
    members = {series: [series.stored(time) for time in dae.grid] for series in reduction.eliminated}
    bounded = [x for x in members if any(each is not None and each.bounds not in harmless for each in members[x])]
    if not bounded:
        return []
    return [
        f"The bounds on {dae.names(bounded)} are not enforced, since amle computes these "
        "from the states. Bound the states and the parameters that they depend on."
    ]


def _left_out(dae: DaeModel, reduction: Reduction) -> list[str]:
    """What the Model does not carry, though its equations are right."""
    sentences = unenforced_bounds(reduction)
    if goals := [goal.name for goal in dae.block.component_objects(pyo.Objective, active=True)]:
        sentences.append(f"The objective {', '.join(goals)} is not used, since amle fits by likelihood. Deactivate it.")
    return sentences
