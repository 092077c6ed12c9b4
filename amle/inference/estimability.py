"""Which parameters the data can tell apart, by the orthogonalisation of Yao, Shaw, Kou, McAuley and Bacon.

Each parameter has a column of sensitivities: how the standardised innovations move when it changes by its
own size. The longest column ranks first. Its direction is removed from the others, the longest remainder
ranks next, and so on. A remainder of length L means a relative standard error of 1 / L.
"""

import numpy as np
import pandas as pd

from amle.arrays import Floats, Ints
from amle.estimators.solution import Solution
from amle.estimators.uncertainty import SINGULAR
from amle.inference.resuming import point_of

MENTION = 0.02  # the least change in another parameter, for a unit change in this one, that is worth naming


@np.errstate(all="ignore")
def estimability(solution: Solution) -> pd.DataFrame:
    problem, free = solution.problem, solution.problem.indices("parameter")
    information = point_of(solution, "estimability").information(free, variances=False)[0]
    size = np.maximum(np.abs(solution.values[free]), np.abs(problem.guess[free]))
    # A guess of zero gives no size to be relative to, so such a parameter only has to be distinguishable.
    sizeless = problem.guess[free] == 0
    size = np.where(
        sizeless, np.fmax(size, np.where(information.diagonal() > 0, information.diagonal(), 1) ** -0.5), size
    )
    gram, names = information * size * size[:, None], [problem.names[i] for i in free]
    left, waiting = gram.copy(), list(range(len(free)))
    chosen: list[int] = []
    rows: dict[str, dict] = {}
    while waiting:
        k = max(waiting, key=lambda k: left[k, k])
        waiting.remove(k)
        distinct = left[k, k] > 100 * SINGULAR * gram[k, k]
        estimable = bool(distinct and (left[k, k] >= 1 or sizeless[k]))
        rivals = "" if estimable else _offset(gram, np.array(chosen, dtype=int), k, names)
        rows[names[k]] = {
            "rank": len(rows) + 1,
            "sensitivity": np.sqrt(gram[k, k]),
            "independent": np.sqrt(left[k, k]) if distinct else 0.0,
            "estimable": estimable,
            "advice": "" if estimable else f"Fix {names[k]}: {rivals or 'it has almost no effect on the data'}.",
        }
        if estimable:
            chosen.append(k)
            left = left - np.outer(left[k], left[k]) / left[k, k]
    columns = ["rank", "sensitivity", "independent", "estimable", "advice"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)


def _offset(gram: Floats, chosen: Ints, k: int, names: list[str]) -> str:
    """The change in the higher-ranked parameters that hides a change in parameter k."""
    if gram[k, k] < 1 or not len(chosen):
        return ""
    changes = -np.linalg.solve(gram[chosen[:, None], chosen], gram[chosen, k])
    named = [f"{names[i]} by {x:+.2g}%" for i, x in zip(chosen, changes) if abs(x) > MENTION * np.abs(changes).max()]
    return f"the data cannot see a change of +1% in it if that goes with {' and '.join(named)}"
