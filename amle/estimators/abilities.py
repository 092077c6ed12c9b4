"""The table of methods: where each is, which features of a model it takes, and what its results can give.

A `Feature` or an `Ability` names the methods that have it. So a new one is a single entry here, and a method has
nothing that it is not listed for. A test holds the manual's table to this one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

from amle.errors import ModelError, suggest
from amle.problem.problem import Problem
from amle.symbolic.graphs import mentions
from amle.symbolic.laws import Gaussian


class Method(NamedTuple):
    """Two names within `amle.estimators`. They are imported on first use, since each brings its own kernels."""

    estimator: str  # a function (problem, controls, *, options...) -> Solution
    engine: str | None  # the class that computes further with that Solution; None if another method makes it


METHODS = {
    "auto": Method("auto.estimate", None),
    "amle": Method("amle.estimate", "gaussian.engine.AmleEngine"),
    "laplace": Method("laplace.estimate", "gaussian.engine.LaplaceEngine"),
    "ekf": Method("ekf.estimate", "gaussian.engine.KalmanEngine"),
    "extended-em": Method("extended_em.estimate", "gaussian.engine.KalmanEngine"),
    "particle-em": Method("particle_em.estimate", "particles.engine.ParticleEngine"),
    "rbf-em": Method("rbf_em.estimate", "particles.engine.ParticleEngine"),
}
# Those that do their own fitting, rather than choose another.
ESTIMATORS = tuple(name for name, method in METHODS.items() if method.engine)


@dataclass(frozen=True)
class Feature:
    """Something in a model that only some methods can fit."""

    label: str  # in the manual's table
    find: Callable[[Problem], str | None]  # what a refusal calls it in this problem; None if it is not there
    methods: tuple[str, ...]  # in the order in which a refusal offers them
    remedy: str  # how to do without it
    needed_by: tuple[str, ...] = ()  # methods that fit no model without it


def _other_laws(problem: Problem) -> str | None:
    labels = sorted({law.label for law in problem.system.laws if not isinstance(law, Gaussian)})
    return f"{' or '.join(labels)} noise" if labels else None


def _log_normal_noise(problem: Problem) -> str | None:
    return "log-normal noise" if any(law.is_logarithmic for law in problem.system.laws) else None


def _censoring(problem: Problem) -> str | None:
    for run in problem.runs:
        if run.observation.side.any():
            return f"a censored measurement ({run.observation.where(int(run.observation.side.nonzero()[0][0]))})"
    return None


def _moving_variances(problem: Problem) -> str | None:
    system = problem.system
    names = [repr(name) for name, moves in zip(system.output_names, system.moving_variances) if moves]
    return f"the variance of {', '.join(names)}, which moves with the states or the parameters" if names else None


def _variances_by_row(problem: Problem) -> str | None:
    parts = problem.system.parts
    names = [repr(output.name) for output in parts.outputs if parts.varies(output.variance)]
    return f"the variance of {', '.join(names)}, which differs between rows" if names else None


def _noises(problem: Problem) -> str | None:
    return "a named noise, or an intensity that varies" if problem.system.noises else None


def _state_dependent_disturbances(problem: Problem) -> str | None:
    system = problem.system
    is_there = system.noises and not system.parts.unlearned and system.noise_factors.state_pattern.any()
    return "a disturbance whose size depends on the states" if is_there else None


def _jumps_or_delays(problem: Problem) -> str | None:
    parts = problem.system.parts
    return "a jump" if parts.jumps else "a delay" if parts.delays else None


def _unknown_sizes(problem: Problem) -> str | None:
    parts = problem.system.parts
    free = [parts.parameters[k] for k in problem.places(problem.indices("parameter"))]
    names = [item.name for item in free if any(mentions(jump.value, item.symbol) for jump in parts.jumps)]
    return f"a jump whose size moves with {', '.join(dict.fromkeys(names))}" if names else None


def _unknown_times(problem: Problem) -> str | None:
    names = ", ".join(problem.names[i] for i in problem.timing_parameters())
    return f"a time or a lag that moves with {names}" if names else None


def _algebraic_equations(problem: Problem) -> str | None:
    names = ", ".join(map(repr, problem.system.algebraic_names))
    return f"the algebraic equations for {names}" if names else None


def _steady_start(problem: Problem) -> str | None:
    return None if problem.system.steady is None else "a steady start"


def _stationary_start(problem: Problem) -> str | None:
    names = ", ".join(repr(problem.system.state_names[i]) for i in problem.stationary_states)
    return f"the disturbed steady start of {names}, whose covariance moves with the unknowns" if names else None


def _random_effects(problem: Problem) -> str | None:
    names = ", ".join(map(repr, problem.system.effect_names))
    return f"the random effect {names}" if names else None


def _no_states(problem: Problem) -> str | None:
    return None if problem.system.shown_names else "a model without states"


def _learned_equations(problem: Problem) -> str | None:
    names = ", ".join(map(repr, problem.system.parts.unlearned))
    return f"the equation of {names}, which is declared Learned" if names else None


_BY_GAUSSIAN_LIKELIHOOD = ("auto", "laplace", "ekf")
_BY_LIKELIHOOD = (*_BY_GAUSSIAN_LIKELIHOOD, "particle-em")
_BY_ONE_CHAIN = ("auto", "laplace", "ekf", "amle", "extended-em")
FEATURES = (
    Feature(
        "Heavy-tailed noise",
        _other_laws,
        methods=("auto", "laplace", "amle", "particle-em", "rbf-em"),
        remedy="leave noise= out of the model",
    ),
    Feature("Log-normal noise", _log_normal_noise, _BY_LIKELIHOOD, remedy="leave noise= out of the model"),
    Feature("Censored measurements", _censoring, _BY_LIKELIHOOD, remedy="declare such cells with missing="),
    Feature("Variances that move", _moving_variances, _BY_LIKELIHOOD, remedy="make it constant"),
    Feature("A known sd for each row", _variances_by_row, (*_BY_LIKELIHOOD, "amle"), remedy="make it constant"),
    Feature(
        "State-dependent disturbances",
        _state_dependent_disturbances,
        _BY_LIKELIHOOD,
        remedy="give each state a constant intensity",
    ),
    Feature(
        "Named noises; varying intensities",
        _noises,
        (*_BY_LIKELIHOOD, "amle"),
        remedy="give each state a constant intensity",
    ),
    Feature("Jumps and delays", _jumps_or_delays, (*_BY_ONE_CHAIN, "particle-em"), remedy="write it as an input"),
    Feature("Jumps of unknown size", _unknown_sizes, _BY_ONE_CHAIN, remedy="hold that with fix="),
    Feature("Times and lags to estimate", _unknown_times, _BY_ONE_CHAIN, remedy="hold that with fix="),
    Feature("Random effects", _random_effects, _BY_GAUSSIAN_LIKELIHOOD, remedy="use a parameter per_experiment"),
    Feature(
        "Algebraic equations", _algebraic_equations, (*_BY_GAUSSIAN_LIKELIHOOD, "amle"), remedy="solve them by hand"
    ),
    Feature(
        "Disturbed steady starts", _stationary_start, _BY_GAUSSIAN_LIKELIHOOD, remedy="give initial= another value"
    ),
    Feature("Steady starts", _steady_start, (*_BY_GAUSSIAN_LIKELIHOOD, "amle"), remedy="give initial= another value"),
    Feature("Models without states", _no_states, (*_BY_GAUSSIAN_LIKELIHOOD, "amle"), remedy="declare a state"),
    Feature(
        "Learned equations",
        _learned_equations,
        methods=("rbf-em",),
        remedy="write the equation out",
        needed_by=("rbf-em",),
    ),
)


class Ability(NamedTuple):
    """Something that only some methods' results can give."""

    label: str  # in the manual's table
    methods: tuple[str, ...]


_GAUSSIAN = ("amle", "laplace", "ekf", "extended-em")
# A network's weights are trained and then held, so they count neither as estimates nor as the user's fixed values.
_PARAMETRIC = (*_GAUSSIAN, "particle-em")

PARAMETERS = Ability("Standard errors", _PARAMETRIC)
AVERAGING = Ability("Intervals averaged over the variances", _GAUSSIAN)
BOOTSTRAP = Ability("Bootstrap", _PARAMETRIC)
SCORES = Ability("AIC, BIC and a score in `compare`", _PARAMETRIC)
PROFILES = Ability("Profiles", _GAUSSIAN)
LIKELIHOOD_RATIOS = Ability("Likelihood ratios", _GAUSSIAN)
STATES_BETWEEN_ROWS = Ability("States between the rows", _GAUSSIAN)
PARAMETER_BANDS = Ability("Parameters' uncertainty in predictions", _GAUSSIAN)
ABILITIES = (
    PARAMETERS,
    AVERAGING,
    BOOTSTRAP,
    SCORES,
    PROFILES,
    LIKELIHOOD_RATIOS,
    STATES_BETWEEN_ROWS,
    PARAMETER_BANDS,
)


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ModelError(f"There is no method {name!r}. {suggest(name, METHODS)}")
    return METHODS[name]


def imported(path: str) -> Any:
    """What a field of a `Method` names."""
    module, _, member = path.rpartition(".")
    return getattr(import_module(f"amle.estimators.{module}"), member)


def check_features(method: str, problem: Problem) -> None:
    """Refuse a problem that has a feature which this method cannot take."""
    for feature in FEATURES:
        found = feature.find(problem)
        if found is None or method in feature.methods:
            continue
        able = [repr(name) for name in feature.methods if name in ESTIMATORS and _suits(name, problem)]
        if not able:
            raise ModelError(f"No method can honour {found} along with the rest of this model, so {feature.remedy}.")
        choices = f"method={able[0]}" if len(able) == 1 else f"{', '.join(able[:-1])} or {able[-1]}"
        raise ModelError(f"method={method!r} cannot honour {found}. Use {choices}, or {feature.remedy}.")


def unmet_feature(method: str, problem: Problem) -> str | None:
    """What a refusal would call the first feature that this method cannot take."""
    found = (feature.find(problem) for feature in FEATURES if method not in feature.methods)
    return next((name for name in found if name), None)


def _suits(method: str, problem: Problem) -> bool:
    for feature in FEATURES:
        is_present = feature.find(problem) is not None
        if is_present and method not in feature.methods:
            return False
        if not is_present and method in feature.needed_by:
            return False
    return True
