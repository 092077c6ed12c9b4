"""A fit as strict JSON, with its model and data, and back.

The top-level results are for other programs to read. `fit` holds what `amle.load` needs. Every format that has
been released must stay readable. A new key that earlier releases can ignore keeps the format; for any other change
of layout, raise FORMAT and migrate older files in `decode`.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from amle.data import Table
from amle.errors import DataError
from amle.estimators.methods import attach_engine
from amle.estimators.solution import Solution, StatePath
from amle.findings import Caution, Finding, Status, finding
from amle.hints import FilePath
from amle.inference.intervals import intervals
from amle.inference.tables import information_criteria
from amle.problem.problem import Problem
from amle.report import allowances, integrity
from amle.report.provenance import checksum, source_of, versions
from amle.report.strict_json import floats, plain, restored_row
from amle.symbolic import storing
from amle.symbolic.system import System

FORMAT = 2  # 1 had no calibration, and its fits keep their Wald intervals

Stored = dict[str, Any]

_CODES = {code.value: code for code in (*Status, *Caution)}


def results(solution: Solution, table: pd.DataFrame | None = None) -> Stored:
    """What `amle fit --json` prints. `table` gives the intervals, if they are not the usual ones."""
    if table is None:
        table = intervals(solution)
    aic, bic = information_criteria(solution)
    found = {
        "format": FORMAT,
        "converged": bool(solution.converged),
        "model": solution.problem.system.parts.name,
        "method": solution.method,
        "reason": solution.reason,
        "loglik": solution.loglik,
        "aic": aic,
        "bic": bic,
        "n_observations": solution.problem.n_observations,
        "warnings": solution.warnings,
        "findings": encode_findings(solution.findings),
        "intervals": table.attrs,
        "estimates": table.rename(columns={"estimate": "value"}).to_dict("index"),
        "data_sha256": checksum(solution.problem),
        "versions": versions(solution),
    }
    return plain(found, infinite=False)


def encode_findings(findings: list[Finding]) -> list[Stored]:
    return [{"code": str(found.code), "names": list(found.names), "text": found.text} for found in findings]


def _decode_findings(stored: Stored) -> list[Finding]:
    """A file without codes has only sentences. A code from a later release stays the string that it is."""
    if "findings" not in stored:
        return [finding(Caution.UNCODED, remark=sentence) for sentence in stored["warnings"]]
    return [
        Finding(_CODES.get(entry["code"], entry["code"]), tuple(entry["names"]), entry["text"])
        for entry in stored["findings"]
    ]


def encode(solution: Solution, table: pd.DataFrame | None = None) -> Stored:
    top = results(solution, table)  # first, since its intervals may add profiles to the calibration
    whole = {
        **_encode_problem(solution.problem),
        "seed": solution.seed,
        "values": dict(zip(solution.problem.names, solution.values)),
        "states": [{key: x for key, x in path._asdict().items() if x is not None} for path in solution.states],
        "names": solution.names,
        "estimates": solution.estimates,
        "covariance": solution.covariance,
        "loglik": solution.loglik,
        "weights": solution.weights,
        "notes": solution.notes,
        "edges": solution.edges,
        "history": solution.history,
        "options": solution.options,
        "optima": solution.optima,
        **allowances.encode(solution),
    }
    return {**top, "fit": plain(whole)}


def decode(stored: Stored) -> Solution:
    whole = stored["fit"]
    problem = _decode_problem(whole)
    values = floats([whole["values"][name] for name in problem.names])
    size = len(whole["names"])
    solution = Solution(
        problem=problem.placed(values),
        method=stored["method"],
        values=values,
        converged=stored["converged"],
        names=whole["names"],
        estimates=floats(whole["estimates"]),
        covariance=floats(whole["covariance"]).reshape(size, size),
        loglik=float(floats(whole["loglik"])),
        states=[StatePath(**{key: floats(x) for key, x in path.items()}) for path in whole["states"]],
        weights=[floats(weights) for weights in whole["weights"]],
        findings=_decode_findings(stored),
        notes=whole["notes"],
        edges={name: tuple(floats(edge)) for name, edge in whole["edges"].items()},
        history=[restored_row(row) for row in whole["history"]],
        reason=stored["reason"],
        options=whole["options"],
        seed=whole["seed"],
        optima=[restored_row(row) for row in whole["optima"]],
        versions=stored["versions"],
    )
    if stored["format"] > 1:
        allowances.restore(solution, whole)
    else:
        solution.default_kind = "wald"
    attach_engine(solution)
    return solution


def _encode_problem(problem: Problem) -> Stored:
    every = (*problem.quantities, *problem.initials)
    given = [item for item in every if not np.isnan(item.guess) and not item.is_covariance]
    return {
        "model": storing.encode(problem.system.parts),
        "data": [_encode_table(run.table) for run in problem.runs],
        "guess": {item.name: item.guess for item in given if not item.fixed},
        "fix": {item.name: item.guess for item in given if item.fixed},
        "correlated": problem.has_covariances,
    }


def _decode_problem(whole: Stored) -> Problem:
    tables = [_decode_table(table) for table in whole["data"]]
    problem = Problem(System(storing.decode(whole["model"])), tables, whole["guess"], whole["fix"])
    return problem.correlated() if whole["correlated"] else problem


def _encode_table(table: Table) -> Stored:
    return {
        "name": table.name,
        "source": source_of(table),
        "start": table.start,
        "time": table.time,
        "columns": table.columns,
        "censoring": table.censoring,
    }


def _decode_table(stored: Stored) -> Table:
    columns = {name: floats(column) for name, column in stored["columns"].items()}
    censoring = {name: np.array(sides, dtype=np.int8) for name, sides in stored.get("censoring", {}).items()}
    return Table(
        stored["name"], floats(stored["time"]), stored["start"], columns, stored["source"], censoring=censoring
    )


def to_json(solution: Solution, table: pd.DataFrame) -> str:
    """Readable at the top, and compact in the long arrays below."""
    stored = encode(solution, table)
    stored["fit_sha256"] = integrity.content_checksum(stored)
    compact = json.dumps(stored.pop("fit"), allow_nan=False)
    readable = json.dumps(stored, indent=2, allow_nan=False)
    return readable.removesuffix("\n}") + f',\n  "fit": {compact}\n}}\n'


def read(path: FilePath) -> Solution:
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON, or is cut short. Only a fit saved as .json can be loaded.") from error
    if not isinstance(stored, dict) or type(stored.get("format")) is not int or stored["format"] < 1:
        raise DataError(f"{path} is not a fit that amle saved.")
    if stored["format"] > FORMAT:
        raise DataError(f"{path} is in format {stored['format']}, from a later amle than this. Upgrade amle.")
    try:
        integrity.check_content(stored)
        solution = decode(stored)
        integrity.check_solution(solution, stored)
        intervals(solution, kind="wald")  # fails now, and not at some later use, if the parts do not fit together
    except Exception as error:  # anything may stand anywhere in a damaged file, so any error may come of it
        cause = str(error).rstrip(".") if isinstance(error, DataError) else repr(error)
        raise DataError(f"{path} is damaged or incomplete: {cause}. Restore it, or save the fit again.") from error
    return solution
