"""Whether a saved fit is still what was saved.

A file carries a checksum of all that decides the fit, so a field that is added later is covered unasked. The
earliest files have a checksum of their data alone. For their sake a loaded fit is also held against the types that
its records declare, and against the results at the top of its file.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np

from amle.errors import DataError
from amle.estimators.solution import Solution
from amle.report.provenance import checksum
from amle.symbolic import storing

# The other keys at the top only restate the fit for other programs, which may add to them.
_DECISIVE = ("method", "converged", "warnings", "fit")


def content_checksum(stored: Mapping[str, Any]) -> str:
    """SHA-256 of what a file says. Another program may lay the JSON out anew, sort its keys or write 1.0 as 1."""
    text = json.dumps([stored[key] for key in _DECISIVE])
    content = json.loads(text, parse_int=_unsigned_zero, parse_float=_unsigned_zero)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _unsigned_zero(number: str) -> float:
    return float(number) + 0.0


def check_content(stored: Mapping[str, Any]) -> None:
    """To be called before anything is built from the file."""
    if "fit_sha256" in stored:
        _require(stored["fit_sha256"] == content_checksum(stored), "its data or results no longer match their checksum")


def check_solution(solution: Solution, stored: Mapping[str, Any]) -> None:
    """Raise a DataError, whose message is a clause, unless the parts of a loaded fit belong together."""
    problem = solution.problem
    _require(stored["data_sha256"] == checksum(problem), "its data no longer match their checksum")
    _require(isinstance(solution.seed, int) and solution.seed >= 0, "its seed is not a whole number")
    _require(stored["warnings"] == solution.warnings, "its warnings and its findings differ")
    for record in (solution, problem.system.parts, *(run.table for run in problem.runs)):
        _check_types(record)
    declared = _symbols(storing.encode(problem.system.parts))
    _require(_symbols(stored["fit"]["model"]) <= declared, "its equations use a name that its model does not declare")
    _check_shapes(solution)
    _check_restated(solution, stored)


def _symbols(model: Mapping[str, Any]) -> set[str]:
    return {node[1] for node in model["nodes"] if isinstance(node, list) and node[0] == "symbol"}


def _check_types(record: Any) -> None:
    for member in fields(record):
        is_right = _is_of_type(getattr(record, member.name), member.type)
        _require(is_right, f"its entry {member.name!r} has a value of the wrong kind")


def _is_of_type(value: Any, hint: Any) -> bool:
    """By an annotation. One that cannot be tested, such as Any, admits everything."""
    kind = get_origin(hint) or hint
    if kind is UnionType:
        return any(_is_of_type(value, choice) for choice in get_args(hint))
    if kind in (int, float, bool):  # users write 1 for 1.0 and for True
        return isinstance(value, Real | np.bool_)
    if kind is Any or not isinstance(kind, type):
        return True
    if not isinstance(value, kind):
        return False
    if is_dataclass(value):
        _check_types(value)
    return _holds_types(value, kind, get_args(hint))


def _holds_types(value: Any, kind: type, arguments: tuple[Any, ...]) -> bool:
    """Whether a container's items are what its annotation says."""
    if kind is dict and arguments:
        return _are_of_type(value.values(), arguments[1])
    if kind is tuple and arguments and Ellipsis not in arguments:
        return len(value) == len(arguments) and all(map(_is_of_type, value, arguments))
    if kind in (list, tuple) and arguments:
        return _are_of_type(value, arguments[0])
    return True


def _are_of_type(values: Iterable[Any], hint: Any) -> bool:
    return all(_is_of_type(value, hint) for value in values)


def _check_shapes(solution: Solution) -> None:
    problem = solution.problem
    _require(len(solution.states) == len(problem.runs), "it lacks the states of an experiment")
    _require(len(solution.weights) == len(problem.runs), "it lacks the weights of an experiment")
    for run, path, weights in zip(problem.runs, solution.states, solution.weights):
        shape = (len(path.times), len(problem.system.state_names))
        _require(path.mean.shape == path.sd.shape == shape, "its states do not suit its model")
        _require(np.isin(run.timeline.times, path.times).all(), "its states are not at the times of its data")
        _require(weights.shape == (len(run.observation),), "its weights do not suit its data")
        _require(not np.isnan(weights).any(), "a weight is missing")


def _check_restated(solution: Solution, stored: Mapping[str, Any]) -> None:
    """The estimates stand three times in a file, and the log-likelihood twice."""
    _require(sorted(stored["estimates"]) == sorted(solution.names), "its two lists of estimates differ")
    at_top = [stored["estimates"][name]["value"] for name in solution.names]
    _require(_agree(at_top, solution.estimates), "its two lists of estimates differ")
    free = solution.values[solution.problem.free]
    _require(_agree(free, solution.estimates[: len(free)]), "its values and its estimates differ")
    _require(_agree([stored["loglik"]], [solution.loglik]), "its two log-likelihoods differ")


def _agree(one: Any, other: Any) -> bool:
    """At the top of a file, whatever is not finite is null."""
    one, other = (np.nan_to_num(np.array(side, dtype=float), posinf=0.0, neginf=0.0) for side in (one, other))
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0)


def _require(holds: bool | np.bool_, otherwise: str) -> None:
    if not holds:
        raise DataError(otherwise)
