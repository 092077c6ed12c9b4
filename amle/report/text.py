"""A fit in words and plain columns."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from amle.estimators.solution import Solution
from amle.inference.intervals import intervals
from amle.inference.tables import information_criteria

WIDTH = 80


def figure(value: float, digits: int = 5) -> str:
    """A number for people; a dash where there is none."""
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def verdict(solution: Solution) -> str:
    """The line that every report begins with."""
    name, steps = solution.problem.system.parts.name, max(len(solution.history) - 1, 0)
    if not solution.converged:
        return f"NOT CONVERGED: the fit of {name} by {solution.method} did not converge. Do not use its estimates."
    tally = f", with {len(solution.warnings)} warning{'s' * (len(solution.warnings) > 1)}" * bool(solution.warnings)
    return f"Fit of {name} by {solution.method}: converged" + f" in {steps} iterations" * (steps > 1) + f"{tally}."


def facts(solution: Solution) -> list[str]:
    """Sentences on how the fit was made."""
    problem, (aic, bic) = solution.problem, information_criteria(solution)
    lines = [f"The method is {solution.method} because {solution.reason}."] * bool(solution.reason)
    runs = f" in {len(problem.runs)} experiments" * (len(problem.runs) > 1)
    scores = f"; log-likelihood {solution.loglik:.3f}, AIC {aic:.2f}, BIC {bic:.2f}" * bool(np.isfinite(aic))
    lines.append(f"{problem.n_observations} measurements{runs}{scores}.")
    if solution.optima:
        found = [row for row in solution.optima if row["converged"]]
        starts, best = sum(row["starts"] for row in solution.optima), found[0]["starts"] if found else 0
        lines.append(f"Of {starts} starts, {best} reached this optimum; distinct optima found: {len(found)}.")
    held = [
        f"{x.name} = {x.guess:g}" for x in (*problem.quantities, *problem.initials) if x.fixed and not np.isnan(x.guess)
    ]
    return lines + [f"Held fixed: {', '.join(held)}."] * bool(held and solution.method != "rbf-em")


def interval_title(table: pd.DataFrame) -> str:
    kind = table.attrs["kind"]
    return f"{100 * table.attrs['level']:g}% {'Wald' if kind == 'wald' else kind} intervals"


def interval_cells(table: pd.DataFrame) -> list[list[str]]:
    """Name, estimate, standard error, ends, unit and note, with the digits that the error justifies."""
    rows = []
    for name, (estimate, stderr, lower, upper, unit, note) in zip(table.index, table.itertuples(index=False)):
        digits = int(np.clip(np.log10(abs(estimate) / stderr) + 3, 4, 12)) if stderr > 0 and estimate else 5
        ends = [figure(x, digits) for x in (lower, upper)]
        rows.append([name, figure(estimate, digits), figure(stderr, 3), *ends, unit, note])
    return rows


def columns(header: Sequence[str], rows: Sequence[Sequence[str]], numbers: Sequence[int]) -> list[str]:
    """Aligned lines. Text after the numbers that would pass the margin moves below its row."""
    rows, last = [[" ".join(cell.split()) for cell in row] for row in (header, *rows)], max(numbers) + 1
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = []
    for row in rows:
        cells = [cell.rjust(w) if k in numbers else cell.ljust(w) for k, (cell, w) in enumerate(zip(row, widths))]
        head, tight = "  ".join(cells[:last]), "  ".join(filter(None, row[last:]))
        fitting = [x for x in ("  ".join(cells).rstrip(), f"{head}  {tight}".rstrip()) if len(x) <= WIDTH]
        lines += fitting[:1] or [head.rstrip(), *wrapped(tight, "    ")]
    return lines


def wrapped(sentence: str, first: str = "") -> list[str]:
    return textwrap.wrap(
        sentence, WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )


def summary(solution: Solution, level: float = 0.95, table: pd.DataFrame | None = None) -> str:
    table = intervals(solution, level) if table is None else table
    lines = [line for sentence in (verdict(solution), *facts(solution)) for line in wrapped(sentence)]
    if len(table):
        header = ["", "estimate", "stderr", "lower", "upper", "unit" * any(table["unit"]), ""]
        lines += ["", interval_title(table), *columns(header, interval_cells(table), range(1, 5))]
    if solution.warnings:
        lines += ["", "Warnings", *(line for sentence in solution.warnings for line in wrapped(sentence, "- "))]
    return "\n".join(lines)
