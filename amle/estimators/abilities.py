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
from amle.symbolic.laws import GAUSSIAN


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
    labels = sorted({law.label for law in problem.system.laws if law is not GAUSSIAN})
    return f"{' or '.join(labels)} noise" if labels else None


def _learned_equations(problem: Problem) -> str | None:
    names = ", ".join(map(repr, problem.system.parts.unlearned))
    return f"the equation of {names}, which is declared Learned" if names else None


FEATURES = (
    Feature(
        "Non-Gaussian noise",
        _other_laws,
        methods=("auto", "laplace", "amle", "particle-em", "rbf-em"),
        remedy="leave noise= out of the model",
    ),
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


def _suits(method: str, problem: Problem) -> bool:
    for feature in FEATURES:
        is_present = feature.find(problem) is not None
        if is_present and method not in feature.methods:
            return False
        if not is_present and method in feature.needed_by:
            return False
    return True
