"""A fit in words: what every report says, and the plain summary."""

import numpy as np
import pandas as pd

from amle.estimators import abilities
from amle.estimators.solution import Row, Solution
from amle.inference import calibrated
from amle.inference.intervals import intervals
from amle.inference.tables import information_criteria
from amle.inference.wald import kind_in_words
from amle.report.terminal import columns, figure, wrapped

HEADER = ["name", "estimate", "stderr", "lower", "upper", "unit", "note"]  # of `interval_cells`
NUMBERS = range(1, 5)  # which of those cells hold numbers
PRELIMINARY_TITLE = "The amle method's estimates, and their correction by the full likelihood"
PRELIMINARY_HEADER = ["name", "amle", "laplace", "moved, in stderrs"]
PRELIMINARY_NUMBERS = range(1, 4)


def verdict(solution: Solution) -> str:
    """The line that every report begins with."""
    name = solution.problem.system.parts.name
    if not solution.converged:
        return f"NOT CONVERGED: the fit of {name} by {solution.method} did not converge. Do not use its estimates."
    line = f"Fit of {name} by {solution.method}: converged"
    iterations = len(solution.history) - 1  # its first row is the start
    if iterations > 1:
        line += f" in {iterations} iterations"
    if len(solution.findings) == 1:
        line += ", with 1 warning"
    elif solution.findings:
        line += f", with {len(solution.findings)} warnings"
    return f"{line}."


def facts(solution: Solution) -> list[str]:
    """Sentences on how the fit was made."""
    lines = []
    if solution.reason:
        lines.append(f"The method is {solution.method} because {solution.reason}.")
    lines.append(_data_and_scores(solution))
    if solution.optima:
        lines.append(_starts(solution.optima))
    every = (*solution.problem.quantities, *solution.problem.initials)
    held = [f"{item.name} = {item.guess:g}" for item in every if item.fixed and not np.isnan(item.guess)]
    if held and solution.can_give(abilities.PARAMETERS):
        lines.append(f"Held fixed: {', '.join(held)}.")
    return lines


def _data_and_scores(solution: Solution) -> str:
    problem = solution.problem
    line = f"{problem.n_observations} measurements"
    if len(problem.runs) > 1:
        line += f" in {len(problem.runs)} experiments"
    aic, bic = information_criteria(solution)
    if np.isfinite(aic):
        line += f"; log-likelihood {solution.loglik:.3f}, AIC {aic:.2f}, BIC {bic:.2f}"
    return f"{line}."


def _starts(optima: list[Row]) -> str:
    found = [row for row in optima if row["converged"]]
    starts = sum(row["starts"] for row in optima)
    at_best = found[0]["starts"] if found else 0
    return f"Of {starts} starts, {at_best} reached this optimum; distinct optima found: {len(found)}."


def interval_title(table: pd.DataFrame) -> str:
    return f"{100 * table.attrs['level']:g}% {kind_in_words(table.attrs['kind'])} intervals"


def interval_cells(table: pd.DataFrame) -> list[list[str]]:
    """The rows of a table of intervals as text, under HEADER."""
    rows = []
    for name, estimate, stderr, lower, upper, unit, note in table.itertuples():
        digits = _justified_digits(estimate, stderr)
        numbers = [figure(estimate, digits), figure(stderr, 3), figure(lower, digits), figure(upper, digits)]
        rows.append([name, *numbers, unit, note])
    return rows


def _justified_digits(estimate: float, stderr: float) -> int:
    """Enough to reach the second digit of the standard error, and at least four."""
    if stderr > 0 and estimate != 0:
        return int(np.clip(np.log10(abs(estimate) / stderr) + 3, 4, 12))
    return 5


def preliminary_cells(solution: Solution) -> list[list[str]]:
    """Under PRELIMINARY_HEADER: the amle fit that `auto` went on from, beside the final one. It is empty if none."""
    if solution.preliminary is None:
        return []
    rows = []
    errors = calibrated.stderr(solution)
    for name, first in zip(solution.preliminary.names, solution.preliminary.estimates):
        k = solution.place_of(name)
        final = solution.estimates[k]
        digits = _justified_digits(final, errors[k])
        move = f"{(final - first) / errors[k]:+z.2f}" if errors[k] > 0 else "-"
        rows.append([name, figure(first, digits), figure(final, digits), move])
    return rows


def summary(solution: Solution, level: float = 0.95, table: pd.DataFrame | None = None) -> str:
    """`table` gives intervals that are already at hand."""
    if table is None:
        table = intervals(solution, level)
    lines = []
    for sentence in (verdict(solution), *facts(solution)):
        lines += wrapped(sentence)
    if len(table):
        header = ["", "estimate", "stderr", "lower", "upper", "unit" if any(table["unit"]) else "", ""]
        lines += ["", interval_title(table), *columns(header, interval_cells(table), NUMBERS)]
    if both := preliminary_cells(solution):
        lines += ["", PRELIMINARY_TITLE, *columns(["", *PRELIMINARY_HEADER[1:]], both, PRELIMINARY_NUMBERS)]
    if solution.warnings:
        lines += ["", "Warnings"]
    for sentence in solution.warnings:
        lines += wrapped(sentence, "- ")
    return "\n".join(lines)


def noted(table: pd.DataFrame, *openings: str) -> list[str]:
    """The names in a table of intervals that have a remark which begins in one of these ways."""
    return [str(name) for name, note in table["note"].items() if any(x.startswith(openings) for x in note.split("; "))]
