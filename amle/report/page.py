"""One self-contained HTML page that says whether to trust a fit. It has no script and fetches nothing."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from html import escape

import pandas as pd

from amle.errors import AmleError
from amle.estimators import abilities
from amle.estimators.solution import Solution
from amle.findings.wording import listing
from amle.inference.effects import variation
from amle.inference.estimability import estimability
from amle.inference.intervals import intervals
from amle.inference.residuals import residual_tests
from amle.report import mathml, method, provenance
from amle.report.terminal import figure
from amle.report.text import (
    HEADER,
    NUMBERS,
    PRELIMINARY_HEADER,
    PRELIMINARY_NUMBERS,
    PRELIMINARY_TITLE,
    facts,
    interval_cells,
    interval_title,
    noted,
    preliminary_cells,
    verdict,
)
from amle.report.time_plots import MOST_EXPERIMENTS
from amle.symbolic.printing import describe

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 60rem;
       margin: 0 auto; padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc; }
.verdict { border-left: .5rem solid; padding: .1rem 1rem; }
.verdict h2 { border: 0; margin: .6rem 0; } .verdict ul { padding-left: 1.1rem; }
.sound { border-color: #0072B2; background: #eaf4fa; } .doubtful { border-color: #E69F00; background: #fdf5e3; }
.failed { border-color: #D55E00; background: #fbece2; }
.wide, pre { overflow-x: auto; } pre { background: #f5f5f5; padding: .7rem; font-size: .85rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: left; white-space: nowrap; }
.number { text-align: right; } .prose { white-space: normal; min-width: 16rem; overflow-wrap: anywhere; }
math[display] { margin: .7rem 0; width: max-content; }
img { width: 100%; height: auto; }
@media (max-width: 40rem) {
  table, pre { font-size: .78rem; } th, td { padding: .2rem .3rem; } pre { white-space: pre-wrap; }
  .prose { min-width: 9rem; }
}
"""
LONG_CELL = 30  # characters, beyond which a cell's text may wrap


def page(solution: Solution, table: pd.DataFrame) -> str:
    try:
        tests = residual_tests(solution)
    except AmleError:
        tests = None
    body = [_verdict(solution, table, tests)]
    for heading, content in _sections(solution, table, tests).items():
        try:
            shown = content()
        except AmleError as error:  # such as a fit that did not converge, and so has no residuals
            shown = _paragraph(str(error))
        body.append(f"<section><h2>{heading}</h2>{shown}</section>")
    title = escape(f"Fit of {solution.problem.system.parts.name}")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{STYLE}</style>'
    )
    opening = f'<html lang="en"><head>{head}</head><body><h1>{title}</h1>'
    return "\n".join(["<!DOCTYPE html>", opening, *body, "</body></html>", ""])


def fragment(solution: Solution) -> str:
    """For a notebook: the verdict, the intervals and the warnings. The classes keep MathJax off users' text."""
    body = f"<p><strong>{escape(verdict(solution))}</strong> {escape(' '.join(facts(solution)))}</p>"
    body += _intervals(intervals(solution)) + _preliminary(solution) + _list(solution.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _sections(solution: Solution, table: pd.DataFrame, tests: pd.DataFrame | None) -> dict[str, Callable[[], str]]:
    sections: dict[str, Callable[[], str]] = {
        "Equations": lambda: _equations(solution),
        "Intervals": lambda: _intervals(table) + _preliminary(solution),
        **_fitted_sections(solution),
        **_batch_sections(solution),
        "Residuals": lambda: _residuals(solution, tests),
        "Correlation": lambda: _picture(solution, "correlation", "Near 1 or -1, two estimates trade off."),
    }
    if solution.can_give(abilities.PARAMETERS) and len(solution.problem.indices("parameter")):
        sections["Estimability"] = lambda: _estimability(solution)
    sections["Convergence"] = lambda: _convergence(solution)
    if solution.converged:
        sections["The method, to adapt for a paper"] = lambda: _paragraph(method.paragraph(solution, table))
    sections["To repeat this fit"] = lambda: _repeating(solution)
    return sections


def _equations(solution: Solution) -> str:
    parts = solution.problem.system.parts
    declared = f"<pre>{escape(describe(parts))}</pre>"
    typeset = mathml.equations(parts)
    return f'<div class="wide">{typeset}</div>{declared}' if typeset else declared


def _batch_sections(solution: Solution) -> dict[str, Callable[[], str]]:
    problem = solution.problem
    has_effects = len(problem.system.effects) > 0
    sections: dict[str, Callable[[], str]] = {}
    if problem.system.shown_names and (has_effects or len(problem.runs) > MOST_EXPERIMENTS):
        sections["Each experiment"] = lambda: _picture(solution, "experiments", "The fitted outputs and the data.")
    if has_effects:
        sections["Variation between experiments"] = lambda: _variation(solution)
    return sections


def _variation(solution: Solution) -> str:
    shares = variation(solution)
    rows = [[name, *(f"{share:.0%}" for share in row)] for name, row in shares.iterrows()]
    caption = "Each output's variance about the typical experiment, by its source, over all the measured rows."
    table = _table(["output", *shares.columns], rows, [1, 2, 3])
    return _picture(solution, "effects", "Each experiment's random effects.") + _paragraph(caption) + table


def _fitted_sections(solution: Solution) -> dict[str, Callable[[], str]]:
    if not solution.problem.system.shown_names:
        return {
            "Against the inputs": lambda: _picture(solution, "inputs", "The fitted model and the data."),
            "Parity": lambda: _picture(solution, "parity", "If the model is right, points scatter about the line."),
        }
    disturbances = (
        "What each balance needed beyond its equation. A long excursion marks a fault. A balance with no disturbance "
        "shows a z-score for a sudden change instead. That wanders even if the model is right, so look only for "
        "peaks well past 3."
    )
    return {
        "States": lambda: _picture(solution, "states", "The smoothed states, their bands and the data."),
        "Disturbances": lambda: _picture(solution, "disturbances", disturbances),
    }


def _verdict(solution: Solution, table: pd.DataFrame, tests: pd.DataFrame | None) -> str:
    failed = [] if tests is None else tests.loc[~tests["passed"], "verdict"].tolist()
    doubts = list(dict.fromkeys([*solution.warnings, *failed]))
    if unfinished := noted(table, "rough", "no end found"):
        doubts.append(f"The intervals of {listing(unfinished)} are not fit to publish as they stand. See their notes.")
    body = _paragraph(" ".join([verdict(solution), *facts(solution)])) + _list(doubts)

    def box(style: str, headline: str) -> str:
        return f'<section class="verdict {style}"><h2>{headline}</h2>{body}</section>'

    if not solution.converged:
        return box("failed", "Do not use this fit: it did not converge")
    if doubts:
        return box("doubtful", "Use this fit with care")
    if tests is None or tests["p_value"].isna().any():
        return box("doubtful", "This fit converged, but not all of its residuals could be tested")
    return box("sound", "This fit passed its checks")


def _intervals(table: pd.DataFrame) -> str:
    return _paragraph(f"{interval_title(table)}.") + _table(HEADER, interval_cells(table), NUMBERS)


def _preliminary(solution: Solution) -> str:
    both = preliminary_cells(solution)
    if not both:
        return ""
    return _paragraph(f"{PRELIMINARY_TITLE}.") + _table(PRELIMINARY_HEADER, both, PRELIMINARY_NUMBERS)


def _residuals(solution: Solution, tests: pd.DataFrame | None) -> str:
    errors = (
        "Errors of one-step predictions" if solution.problem.system.shown_names else "Each miss over its noise's sd"
    )
    caption = f"{errors}. If the model is right, they are independent and standard normal."
    rows = []
    if tests is not None:
        for row in tests.itertuples():
            rows.append([row.test, figure(row.p_value, 2), "" if row.passed else "failed", row.verdict])
    return _picture(solution, "residuals", caption) + _table(["test", "p-value", "", "finding"], rows, [1])


def _estimability(solution: Solution) -> str:
    rows = [
        [row.Index, figure(row.independent, 3), "yes" if row.estimable else "no", row.advice]
        for row in estimability(solution).itertuples()
    ]
    caption = "Best determined first. The effect is what remains after the parameters above; it should exceed 1."
    return _paragraph(caption) + _table(["parameter", "effect", "estimable", ""], rows, [1])


def _convergence(solution: Solution) -> str:
    if len(solution.history) < 2:
        return _paragraph("This fit made no outer iteration.")
    return _picture(solution, "history", "The outer iterations.")


def _repeating(solution: Solution) -> str:
    guesses = [f"{item.name} = {item.guess:g}" for item in solution.quantities if not math.isnan(item.guess)]
    rows = {
        "data": ", ".join(dict.fromkeys(provenance.source_of(run.table) for run in solution.problem.runs)),
        "SHA-256 of the numbers": provenance.checksum(solution.problem),
        "method": solution.method,
        "seed": str(solution.seed),
        **{f"option {name}": str(value) for name, value in solution.options.items()},
        "guesses": ", ".join(guesses),
        **provenance.versions(solution),
    }
    return _table(["", ""], rows.items())


def _picture(solution: Solution, kind: str, caption: str) -> str:
    from amle.report.plots import plot

    drawn = plot(solution, kind)
    buffer = io.BytesIO()
    drawn.savefig(buffer, format="png", dpi=150)
    source = base64.b64encode(buffer.getvalue()).decode()
    widest = f"max-width: {drawn.get_figwidth() * 7:.0f}rem"  # so that a small figure's text is not blown up
    image = f'<img alt="Plot of the {kind}" style="{widest}" src="data:image/png;base64,{source}">'
    return f'{_paragraph(caption)}<div class="wide">{image}</div>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: Sequence[int] = ()) -> str:
    def line(tag: str, texts: Sequence[str]) -> str:
        return "<tr>" + "".join(_cell(tag, text, k in numbers) for k, text in enumerate(texts)) + "</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows)]
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


def _cell(tag: str, text: str, is_number: bool) -> str:
    opening = tag
    if is_number:
        opening += ' class="number"'
    elif len(text) > LONG_CELL:
        opening += ' class="prose"'
    return f"<{opening}>{escape(text)}</{tag}>"


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(sentences: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""
