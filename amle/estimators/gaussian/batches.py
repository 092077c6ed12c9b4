"""Differences between experiments: whether the data show some, and whether a random effect can be estimated."""

import numpy as np
from scipy.special import fdtrc

from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.estimators.gaussian import starts
from amle.estimators.gaussian.likelihood import Laplace
from amle.findings import Caution, Finding, finding, wording
from amle.problem.problem import Problem
from amle.splines.iterate import Iterate
from amle.splines.linearised import Linearised
from amle.splines.start import begin
from amle.statespace.settings import Settings

FALSE_ALARMS = 2e-3  # of pooled fits whose experiments do agree
ABSORBED = 1e-5  # what is left of an effect's influence, once other unknowns have imitated it


def disagreement(point: Iterate) -> list[Finding]:
    """An F test for each shared parameter: how much better would the experiments fit with a value each?"""
    problem = point.problem
    parameters = np.setdiff1d(problem.indices("parameter"), problem.noise_parameters())
    shared = np.array([problem.quantities[i].run is None for i in parameters], dtype=bool)
    if len(problem.runs) < 2 or not shared.any():
        return []
    point = point.with_plain_weights()
    scores, informations = np.zeros((2, len(problem.runs), len(parameters)))
    for run, (own, columns) in enumerate(point.columns(parameters, variances=False)):
        scores[run, own] = point.linear[run].chain.white @ columns
        informations[run, own] = (columns**2).sum(axis=0)
    is_seen = informations > 1e-9 * informations.max(axis=0)
    explained = np.where(is_seen, scores**2 / informations, 0).sum(axis=0) - scores.sum(0) ** 2 / informations.sum(0)
    added = is_seen.sum(axis=0) - 1
    total = sum(linear.chain.white @ linear.chain.white for linear in point.linear)
    left = sum(np.sum(x.observation.side == 0) - len(x.chain.flat) for x in point.linear) - len(parameters) - added
    ratios = (explained / added) / (np.maximum(total - explained, 0) / left)
    chances = np.where(shared & (added > 0) & (left > 2), np.nan_to_num(fdtrc(added, left, ratios), nan=1.0), 1.0)
    if chances.min() > FALSE_ALARMS / shared.sum():
        return []
    best = np.lexsort([-np.nan_to_num(explained), chances])[0]
    return [finding(Caution.EXPERIMENTS_DISAGREE, [problem.names[parameters[best]]], ratio=ratios[best])]


def require_estimable_effects(problem: Problem) -> None:
    """Refuse an effect whose variance the experiments cannot show."""
    variances = problem.indices("Omega")
    if not len(variances):
        return
    if len(problem.runs) == 1:
        name = problem.names[variances[0]]
        raise ModelError(
            f"{name} is the variance between experiments, so one experiment cannot show it. Give several, as a list "
            "of tables, or state it with variance= or fix=."
        )
    own = np.array([i for i in problem.indices("parameter") if problem.quantities[i].run is not None], dtype=np.int64)
    if not len(own) and not any(run.initial.flat.any() for run in problem.runs):
        return
    # Whether one unknown can imitate another shows only on a path that obeys the equations.
    beginning = begin(problem)
    values = beginning.point.values.copy()
    values[problem.indices("Q")] = problem.lower[problem.indices("Q")]
    point = starts.as_guessed(Laplace(), beginning._replace(point=beginning.point.changed(values=values)))
    if point.failure:
        return
    for i in variances:
        place = problem.quantities[i].place[0]
        imitators = [_imitators(point, run, place, own) for run in range(len(problem.runs))]
        if all(imitators):
            raise ModelError(
                f"The effect {problem.system.state_names[place]!r} cannot be told from "
                f"{wording.listing(imitators[0])}, which each experiment already has for itself. Make that shared, "
                "or drop the effect."
            )


def _imitators(point: Iterate, run: int, effect: int, own: Ints) -> list[str]:
    """The run's own unknowns, if together they can do all that the effect does."""
    problem = point.problem
    linear = point.linear[run]
    acting = own[[problem.quantities[i].run == run for i in own]]
    flat = np.flatnonzero(linear.start.flat)
    of_parameters = problem.slopes(linear.settings, run, acting)
    columns = np.hstack([_influence(linear, of_parameters), _influence(linear, _of_starts(linear, [*flat, effect]))])
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(sizes > 0, sizes, np.inf)
    shares = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    if not sizes[-1] or np.linalg.norm(columns[:, :-1] @ shares - columns[:, -1]) > ABSORBED:
        return []
    names = [problem.names[i] for i in acting] + [problem.initials_of(run)[k].name for k in flat]
    return [name.partition("@")[0] for name, share in zip(names, shares) if abs(share) > 1e-3]


def _of_starts(linear: Linearised, states: list[int]) -> Settings:
    nothing = Settings(*(np.zeros((*part.shape, len(states))) for part in linear.settings))
    return nothing._replace(mean=np.eye(linear.n)[:, states])


def _influence(linear: Linearised, slopes: Settings) -> Floats:
    """On the outputs (M, q), with every initial state held."""
    known = linear.start._replace(flat=np.zeros(linear.n, dtype=bool))
    settings = linear.settings._replace(variance=np.zeros(linear.n), mean=known.origin)
    held = Linearised(linear.mesh, settings, linear.path, linear.scale, known, linear.weights)
    return held.columns(slopes, variances=False)


def variation(linear: Linearised) -> Floats:
    """(3, M): each measurement's variance before any data, from the effects, the disturbances and its own noise."""
    settings = linear.settings
    is_effect = np.isin(np.arange(linear.n), linear.system.effects)
    quiet = settings._replace(Q=0 * settings.Q, variance=0 * settings.variance, stationary=0 * settings.stationary)
    deaf = np.full(len(linear.weights), 1e-100)

    def spread(own: Settings) -> Floats:
        noisy = own._replace(R=np.eye(len(own.R)))
        own_errors = 1.0 if linear.error_states else 0.0  # correlated errors are states, so they are predicted too
        return linear.reweighed(noisy, deaf).chain.predicted_outputs() - own_errors

    between = spread(quiet._replace(variance=is_effect * settings.variance))
    within = spread(quiet._replace(Q=settings.Q, stationary=settings.stationary))
    noise = linear.observation.variances_at(linear.points, settings)
    noise = noise * np.where(linear.observation.is_logarithmic, linear.predicted**2, 1.0)
    return np.vstack([np.array([between, within]) - spread(quiet), noise]).clip(0)
