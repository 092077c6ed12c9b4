"""From an information matrix to standard errors, and to the one number by which plans are compared."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.errors import ModelError, suggest
from amle.estimators.uncertainty import INVOLVED
from amle.inference.derived import as_function, evaluated
from amle.problem.problem import Problem

# Of the information scaled to a unit diagonal. Less is what differences leave of an exact singularity.
SINGULAR = 1e-10
HOPELESS = 1e6  # a relative error that only rounding keeps finite
STEP = 1e-6  # of each unknown's size, for the slope of a derived quantity

# Each is the logarithm of a variance, from the covariance of the relative errors.
MEASURES: dict[str, Callable[[Floats], float]] = {
    "D": lambda covariance: np.linalg.slogdet(covariance)[1] / len(covariance),
    "A": lambda covariance: np.log(np.trace(covariance) / len(covariance)),
    "E": lambda covariance: np.log(np.linalg.eigvalsh(covariance)[-1]),
}


class Spectrum:
    """Of the information about unknowns of these typical `sizes`, scaled to a unit diagonal."""

    def __init__(self, information: Floats, sizes: Floats) -> None:
        diagonal = information.diagonal()
        has_effect = diagonal * (HOPELESS * sizes) ** 2 > 1
        self._unit = np.where(has_effect, diagonal, (HOPELESS * sizes) ** -2) ** -0.5
        scaled = information * np.outer(self._unit * has_effect, self._unit * has_effect)
        self._curvatures, self._axes = np.linalg.eigh(scaled)

    def covariance(self, functions: Floats) -> Floats:
        """Of the linear `functions` (., unknowns). What cannot be seen is vast but finite, so a search can leave it."""
        along = functions * self._unit @ self._axes
        return along / np.maximum(self._curvatures, SINGULAR) @ along.T

    def is_unseen(self, functions: Floats) -> Mask:
        along = functions * self._unit @ self._axes
        blind = np.linalg.norm(along[:, self._curvatures <= SINGULAR], axis=1)
        return blind > INVOLVED * np.linalg.norm(along, axis=1)

    def stderr(self, functions: Floats) -> Floats:
        return np.where(self.is_unseen(functions), np.inf, np.sqrt(self.covariance(functions).diagonal()))


def marginal(information: Floats, kept: Ints) -> Floats:
    """The information about the unknowns `kept`, when the others must be estimated too: the Schur complement."""
    others = np.setdiff1d(np.arange(len(information)), kept)
    others = others[information.diagonal()[others] > 0]
    unit = information.diagonal()[others] ** -0.5
    among_others = information[np.ix_(others, others)] * np.outer(unit, unit)
    shared = information[np.ix_(kept, others)] * unit
    return information[np.ix_(kept, kept)] - shared @ np.linalg.pinv(among_others, SINGULAR, hermitian=True) @ shared.T


class Criterion:
    """`functions` (., free) are what is to be made precise, and `labels` their names.

    `shown` are the places, among the free unknowns, of those that the result reports.
    """

    def __init__(self, given: Any, names: Any, problem: Problem, values: Floats, sizes: Floats) -> None:
        self._sizes = sizes
        unknowns = [problem.names[i] for i in problem.free]
        parameters = np.flatnonzero(np.isin(problem.free, problem.indices("parameter")))
        self.is_derived = not isinstance(given, str)
        if self.is_derived:
            if names is not None:
                raise ModelError("names= goes with the criteria D, A and E. A derived quantity names its own.")
            self.name = "variance"
            self.labels = ["derived"]
            self.value, slopes = _linearised(given, problem, values, sizes)
            self.functions = slopes[None]
            self.shown = np.union1d(parameters, np.flatnonzero(slopes))
            return
        self.name = given.upper()
        if self.name not in MEASURES:
            raise ModelError(f"The criterion is 'D', 'A', 'E' or a derived quantity, not {given!r}.")
        chosen = parameters if names is None else _places(names, problem)
        if not len(chosen):
            raise ModelError("There is no parameter to plan for. Declare one, or name a variance in names=.")
        self.labels = [unknowns[i] for i in chosen]
        is_zero = values[problem.free[chosen]] == 0
        if self.name != "D" and is_zero.any():  # D ranks plans alike on any scale
            raise ModelError(
                f"{self.labels[is_zero.argmax()]} is zero, so it has no relative error for the criterion {self.name}. "
                "Give it a typical size in values=, leave it out of names=, or use 'D'."
            )
        self.functions = np.diag(1 / sizes)[chosen]
        self.shown = np.union1d(parameters, chosen)

    def loss(self, information: Floats) -> float:
        """The logarithm of a variance."""
        covariance = Spectrum(information, self._sizes).covariance(self.functions)
        return float(MEASURES["A" if self.is_derived else self.name](covariance))

    def unseen(self, information: Floats) -> list[str]:
        is_unseen = Spectrum(information, self._sizes).is_unseen(self.functions)
        return [label for label, lacking in zip(self.labels, is_unseen) if lacking]


def _places(names: Any, problem: Problem) -> Ints:
    free = [problem.quantities[i] for i in problem.free]
    found = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        own = [i for i, item in enumerate(free) if item.answers_to(name, problem.run_names)]
        if not own:
            raise ModelError(f"{name!r} is not an unknown to plan for. {suggest(name, [item.name for item in free])}")
        found += own
    return np.unique(np.array(found, dtype=np.int64))


class _Values(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise ModelError(f"The criterion uses {name!r}, which is no parameter or variance. {suggest(name, self)}")


def _linearised(expression: Any, problem: Problem, values: Floats, sizes: Floats) -> tuple[float, Floats]:
    """A derived quantity's value, and its slopes in the free unknowns."""
    try:
        function: Callable[[Mapping[str, float]], float] = as_function(expression)
    except ModelError:
        raise ModelError(f"The criterion is 'D', 'A', 'E' or a derived quantity, not {expression!r}.") from None

    def at(point: Floats) -> float:
        return evaluated(function, _Values(zip(problem.names, point)))

    steps = np.eye(len(values))[problem.free] * STEP * sizes[:, None]
    slopes = np.array([(at(values + step) - at(values - step)) / (2 * step.sum()) for step in steps])
    if not np.isfinite([at(values), *slopes]).all():
        raise ModelError("The derived quantity, or its slope, is not finite at these values.")
    if not slopes.any():
        raise ModelError("The derived quantity depends on no unknown, so no experiment can make it more precise.")
    return at(values), slopes
