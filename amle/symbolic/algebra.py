"""A model's algebraic equations: whether they determine its algebraic variables, and what to say if they do not."""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError
from amle.symbolic import printing
from amle.symbolic.domains import with_depletion
from amle.symbolic.graphs import column
from amle.symbolic.implicit import Roots, Variable, incidence
from amle.symbolic.parts import Declaration

SINGULAR = 1e12  # a condition number that leaves a solution under four digits
LONGEST_QUOTED = 60  # characters of an equation in a message
INDEX_REMEDY = (
    "amle takes systems of index 1. Differentiate the constraint until an algebraic variable appears in it, or use it "
    "to replace a state."
)


def algebraic_roots(parts: Declaration) -> Roots:
    """The algebraic variables as functions of everything else. Raises ModelError if they cannot be."""
    variables = [Variable.guessed(x.symbol, x.guess, x.lower, x.upper) for x in parts.algebraics]
    spendable = column(part.symbol for part in parts.unknown_paths)
    roots = Roots(variables, with_depletion(column(parts.equations), spendable))
    if parts.algebraics or parts.equations:
        _check_structure(parts, slope_pattern(roots.residuals, roots.symbols))
    return roots


def slope_pattern(residuals: ca.SX, symbols: ca.SX) -> Mask:
    """A variable that only decides a switch cannot be solved for, though it is written in the equation."""
    pattern = incidence(residuals, symbols)
    for row, place in np.argwhere(pattern):
        pattern[row, place] = not ca.jacobian(residuals[row], symbols[place]).is_zero()
    return pattern


def unmatched(pattern: Mask) -> Ints:
    """The rows that may be left over when each is paired with a column of its own (Dulmage and Mendelsohn)."""
    if not pattern.any():
        return np.arange(len(pattern))
    row_of = maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    spare = ~np.isin(np.arange(len(pattern)), row_of)
    for _ in pattern:  # a spare row could take any of its columns, whose own row would then be spare
        spare[row_of[pattern[spare].any(axis=0)]] = True
    return np.flatnonzero(spare)


def is_singular(matrix: Floats) -> bool:
    """By Bauer's condition number, which no scaling of the rows or of the columns changes."""
    try:
        growth = np.abs(np.linalg.inv(matrix)) @ np.abs(matrix)
        return bool(np.abs(np.linalg.eigvals(growth)).max() > SINGULAR)
    except np.linalg.LinAlgError:
        return True


def quoted_equations(parts: Declaration, numbers: Iterable[int]) -> str:
    """Such as "equation 2 (H*A - K*HA = 0)". They count from 1, in the order of their declaration."""
    found = []
    for k in numbers:
        text = printing.as_python(parts.equations[k])
        shown = text if len(text) <= LONGEST_QUOTED else text[: LONGEST_QUOTED - 3] + "..."
        found.append(f"{k + 1} ({shown} = 0)")
    return f"equation{'s' * (len(found) > 1)} {', '.join(found)}"


def quoted(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _check_structure(parts: Declaration, pattern: Mask) -> None:
    equations, variables = pattern.shape
    undetermined = quoted([parts.algebraics[k].name for k in unmatched(pattern.T)])
    spare = quoted_equations(parts, unmatched(pattern))
    counts = f"Model {parts.name!r} has {variables} algebraic variable(s) and {equations} equation(s)"
    if equations < variables:
        raise ModelError(f"{counts}: too few equations to determine {undetermined}. Add one with equation().")
    if equations > variables:
        raise ModelError(f"{counts}: too many among {spare}. Remove one, or declare its unknown with algebraic().")
    if undetermined:
        cause = f"{undetermined} cannot be solved for, and too few algebraic variables are in {spare}"
        if parts.shown_states:
            raise ModelError(f"The index of model {parts.name!r} is above 1: {cause}. {INDEX_REMEDY}")
        raise ModelError(f"In model {parts.name!r}, {cause}. Give each variable an equation that holds it.")
