"""What is known before the planned experiments: the values to plan at, and the information that is already in hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from amle.arrays import Floats, Ints
from amle.data import Table
from amle.errors import ModelError
from amle.estimators.solution import Solution
from amle.inference import calibrated
from amle.planning.course import NoCourse, Scenario, Trial
from amle.planning.criteria import Spectrum, marginal
from amle.planning.information import information
from amle.problem.problem import Problem
from amle.problem.quantities import Quantity
from amle.statespace.observation import Observation
from amle.statespace.settings import root_of
from amle.symbolic.system import System


@dataclass(frozen=True, eq=False)
class Knowledge:
    """`information` is about the problem's free values, and `sizes` are their typical sizes.

    `earlier` has the measurements that a fit was made from.
    """

    problem: Problem
    nominal: Scenario
    information: Floats
    earlier: Sequence[Observation] = ()

    @property
    def sizes(self) -> Floats:
        return _sizes(self.nominal.values[self.problem.free])

    def drawn(self, count: int, rng: np.random.Generator) -> list[Scenario]:
        """Other values that the parameters may well have, in pairs on opposite sides of the nominal ones."""
        problem = self.problem
        own = np.flatnonzero(np.isin(problem.free, problem.indices("parameter")))
        spectrum = Spectrum(self.information, self.sizes)
        functions = np.eye(len(problem.free))[own]
        if (is_unseen := spectrum.is_unseen(functions)).any():
            names = ", ".join(problem.names[i] for i in problem.free[own[is_unseen]])
            raise ModelError(
                f"average= draws from the uncertainty of the parameters, but nothing is known of that for {names}. "
                "Plan from a Fit that determines them, or give them a prior=."
            )
        normal = rng.standard_normal(((count + 1) // 2, len(own)))
        errors = np.vstack([normal, -normal])[:count] @ root_of(spectrum.covariance(functions)).T
        return [self._moved(problem.free[own], error) for error in errors]

    def _moved(self, places: Ints, error: Floats) -> Scenario:
        """A parameter moves by a factor from a bound that it has, so that a rate constant stays positive."""
        values = self.nominal.values.copy()
        lower = self.problem.lower[places]
        room = values[places] - lower
        by_factors = np.isfinite(room) & (room > 0)
        shifted = np.where(by_factors, lower + room * np.exp(error / room), values[places] + error)
        values[places] = shifted.clip(lower, self.problem.upper[places])
        return self.nominal._replace(values=values)


def from_model(system: System, tables: Sequence[Table], values: Mapping[str, float]) -> Knowledge:
    problem = _at(Problem(system, tables), values)
    return Knowledge(problem, _scenario(problem), np.diag(problem.prior_precision[problem.free]))


def from_fit(solution: Solution, tables: Sequence[Table], values: Mapping[str, float]) -> Knowledge:
    """What belongs to one experiment starts from its mean over the earlier ones, but must be estimated anew."""
    solution.require_convergence("plan")
    earlier = solution.problem
    if earlier.has_covariances:
        raise ModelError(
            "This fit estimated covariances between its noises, which a plan cannot allow for. "
            "Fit with method='laplace', or plan from the model with values=."
        )
    estimates = dict(zip(earlier.names, solution.values)) | dict(zip(solution.names, solution.estimates))
    problem = Problem(earlier.system, tables)
    items = [*earlier.quantities, *(item for item in earlier.initials if not item.is_declared_known)]
    by_name: dict[str, list[Quantity]] = {}
    for item in items:
        if item.fixed or item.kind != "x0" or item.prior is None:  # a start with a prior is drawn from that again
            by_name.setdefault(_plain_name(item, earlier), []).append(item)
    means = {name: float(np.mean([estimates.get(x.name, x.guess) for x in own])) for name, own in by_name.items()}
    held = {name: means[name] for name, own in by_name.items() if all(_is_held(item, solution) for item in own)}
    problem = _at(problem.changed(guess=means, fix=held), values)
    known = np.diag(problem.prior_precision[problem.free])
    shared = [i for i, k in enumerate(problem.free) if problem.quantities[k].run is None]
    known[np.ix_(shared, shared)] = _information_of(solution, [problem.names[k] for k in problem.free[shared]])
    return Knowledge(problem, _scenario(problem), known, [run.observation for run in earlier.runs])


def _plain_name(item: Quantity, problem: Problem) -> str:
    return item.name if item.run is None else item.name.removesuffix(f"@{problem.run_names[item.run]}")


def _is_held(item: Quantity, solution: Solution) -> bool:
    """A variance without a standard error, such as one that ended at zero, is taken as it is."""
    if item.fixed or item.kind == "shape":
        return True
    return item.kind not in ("parameter", "x0") and bool(np.isnan(solution.stderr[solution.place_of(item.name)]))


def _information_of(solution: Solution, names: list[str]) -> Floats:
    places = [solution.place_of(name) for name in names]
    covariance = calibrated.covariance(solution)[np.ix_(places, places)]
    if np.isfinite(covariance).all():
        sd = np.sqrt(covariance.diagonal())
        return np.linalg.pinv(covariance / sd / sd[:, None], hermitian=True) / sd / sd[:, None]
    # The data may still fix some combination of the parameters that have no standard error, such as a product.
    problem = solution.problem
    starts = [np.where(run.initial.flat, path.mean[0], np.nan) for run, path in zip(problem.runs, solution.states)]
    fitted = Scenario(solution.values, starts)
    sizes = _sizes(solution.values[problem.free])
    total = np.diag(problem.prior_precision[problem.free])
    try:
        for k, run in enumerate(problem.runs):
            total += information(Trial(problem, k, run.table, fitted).course().refined(), sizes)
    except NoCourse:
        raise ModelError(
            "Some estimates of this fit have no standard error, and its equations cannot be followed without "
            "disturbances, so what it knows cannot be carried on. Plan from the model with values=."
        ) from None
    return marginal(total, np.array(places, dtype=np.int64))


def _at(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The values say where to plan, not what is known. So what was unknown stays so, but for the laws' shapes."""
    problem = problem.changed(guess=values)
    fixed = [item for item in (*problem.quantities, *problem.initials) if item.fixed]
    held = {name: x for name, x in values.items() if any(item.answers_to(name, problem.run_names) for item in fixed)}
    shapes = {problem.names[i]: problem.guess[i] for i in problem.indices("shape")}
    return problem.changed(fix=held | shapes)


def _scenario(problem: Problem) -> Scenario:
    starts = []
    lacking = [name for name, value in zip(problem.names, problem.guess) if np.isnan(value)]
    for k, run in enumerate(problem.runs):
        start = run.initial.guess.copy()
        for i in np.flatnonzero(run.initial.flat & np.isnan(start)):
            guess = problem.system.parts.states[i].guess
            start[i] = np.nan if guess is None else guess
            lacking += [_plain_name(problem.initials_of(k)[i], problem)] if guess is None else []
        starts.append(start)
    if lacking:
        raise ModelError(
            f"A plan needs a value for {', '.join(dict.fromkeys(lacking))}. Give it as values={{{lacking[0]!r}: ...}} "
            f"(on the command line, --value '{lacking[0]}=...'), or plan from a Fit."
        )
    return Scenario(problem.guess, starts)


def _sizes(values: Floats) -> Floats:
    return np.where(values != 0, np.abs(values), 1.0)
