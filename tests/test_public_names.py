"""The public names are the promised ones, and `help()` explains each."""

import inspect
import re
from functools import cached_property
from typing import get_type_hints

import pytest

import amle
from amle.symbolic.laws import Law

RELEASED = (
    "AmleError DataError Experiment Fit FitWarning Learned Model ModelError Normal StudentT Study Unknown compare cos "
    "exp fit fmax fmin from_pyomo likelihood_ratio load log montecarlo read simulate sin sqrt sweep tanh to_pyomo where"
)
ADDED = ["LogNormal", "design", "from_parmest"]

# Users are handed these and never build them, so their constructors are not public.
RESULTS = [amle.Fit, *(get_type_hints(study)["return"] for study in (amle.compare, amle.sweep, amle.montecarlo))]
RESULTS.append(get_type_hints(amle.design)["return"])


def public_objects():
    """Every public function, class, method and property, by name."""
    found = {name: getattr(amle, name) for name in amle.__all__}
    found |= {result.__name__: result for result in RESULTS}
    # A law's methods are for the estimators. Users only build one.
    for owner in [item for item in found.values() if inspect.isclass(item) and not issubclass(item, Law)]:
        for name, member in inspect.getmembers(owner):
            is_property = isinstance(member, property | cached_property)
            if not name.startswith("_") and (is_property or inspect.isfunction(member) or inspect.ismethod(member)):
                found[f"{owner.__name__}.{name}"] = member
    found["solvers.solve_pyomo"] = amle.solvers.solve_pyomo
    for name in amle.models.MODULES:
        found[f"models.{name}.model"] = amle.models.load(name).model
        found[f"models.{name}.study"] = amle.models.load(name).study
    return found


PUBLIC = public_objects()


def arguments_of(item):
    if not callable(item) or item in RESULTS or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    return [name for name in inspect.signature(item).parameters if name != "self"]


def is_named(argument, docstring):
    """Whether it is in backticks or heads an entry, as "lower, upper" does. A word of the prose does not count."""
    entry = rf"^ *(\w+, )*\**{argument}(, \w+)*( :.*)?$"
    return re.search(rf"`\**{argument}\b|{entry}", docstring, re.MULTILINE) is not None


def test_the_public_names_are_the_promised_ones():
    assert sorted(amle.__all__) == sorted([*RELEASED.split(), *ADDED])
    assert set(dir(amle)) == {*amle.__all__, "models", "solvers"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_each_argument(name):
    item = PUBLIC[name]
    docstring = inspect.getdoc(item)
    assert docstring
    assert not docstring.startswith(f"{name}("), "This is the signature that a dataclass gives itself."
    assert [argument for argument in arguments_of(item) if not is_named(argument, docstring)] == []
