"""Which parameters the data can tell apart, by the orthogonalisation of Yao, Shaw, Kou, McAuley and Bacon.

Each parameter has a column of sensitivities: how the standardised innovations move when it changes by its
own size. The longest column ranks first. Its direction is removed from the others, the longest remainder
ranks next, and so on. A remainder of length L means a relative standard error of 1 / L.

Only the columns' inner products are needed, and that Gram matrix is the scaled information.
"""

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.estimators.solution import Solution
from amle.estimators.uncertainty import SINGULAR

MENTION = 0.02  # the least change in another parameter, for a unit change in this one, that is worth naming
COLUMNS = ["rank", "sensitivity", "independent", "estimable", "advice"]


@np.errstate(all="ignore")
def estimability(solution: Solution) -> pd.DataFrame:
    # One that only sizes some noise moves no prediction, and yet may be well known.
    parameters = np.setdiff1d(solution.problem.indices("parameter"), solution.problem.noise_parameters())
    names = [solution.problem.names[i] for i in parameters]
    # A guess of zero gives no size to be relative to, so such a parameter only has to be distinguishable.
    sizeless = solution.problem.guess[parameters] == 0
    gram = _scaled_information(solution, parameters)
    remainder = gram.copy()
    waiting = list(range(len(parameters)))
    chosen: list[int] = []
    rows: dict[str, list] = {}
    while waiting:
        k = waiting.pop(int(np.argmax(remainder.diagonal()[waiting])))
        is_distinct = remainder[k, k] > 100 * SINGULAR * gram[k, k]
        is_estimable = bool(is_distinct and (remainder[k, k] >= 1 or sizeless[k]))
        independent = np.sqrt(remainder[k, k]) if is_distinct else 0.0
        advice = "" if is_estimable else f"Fix {names[k]}: {_why_unseen(gram, chosen, k, names)}."
        rows[names[k]] = [len(rows) + 1, np.sqrt(gram[k, k]), independent, is_estimable, advice]
        if is_estimable:
            chosen.append(k)
            remainder = remainder - np.outer(remainder[k], remainder[k]) / remainder[k, k]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), COLUMNS)


def _scaled_information(solution: Solution, parameters: Ints) -> Floats:
    """For changes by each parameter's own size. One that was guessed at zero changes by at least a standard error."""
    information = solution.engine.parameter_information(parameters)
    guess = solution.problem.guess[parameters]
    size = np.maximum(np.abs(solution.values[parameters]), np.abs(guess))
    own_error = np.where(information.diagonal() > 0, information.diagonal(), 1) ** -0.5
    size = np.where(guess == 0, np.fmax(size, own_error), size)
    return information * size * size[:, None]


def _why_unseen(gram: Floats, chosen: list[int], k: int, names: list[str]) -> str:
    """The change in the higher-ranked parameters that hides a change in parameter k, if it has an effect to hide."""
    if gram[k, k] < 1 or not chosen:
        return "it has almost no effect on the data"
    changes = -np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, k])
    least = MENTION * np.abs(changes).max()
    named = [f"{names[i]} by {change:+.2g}%" for i, change in zip(chosen, changes) if abs(change) > least]
    return f"the data cannot see a change of +1% in it if that goes with {' and '.join(named)}"
