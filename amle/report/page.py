"""One self-contained HTML page that says whether to trust a fit. It has no script and fetches nothing."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape

import pandas as pd

from amle.errors import AmleError
from amle.estimators.solution import Solution
from amle.inference.estimability import estimability
from amle.inference.intervals import intervals
from amle.inference.residuals import residual_tests
from amle.report import archive
from amle.report.exports import HEADER
from amle.report.text import facts, figure, interval_cells, interval_title, verdict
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
img { width: 100%; height: auto; }
@media (max-width: 40rem) {
  table, pre { font-size: .78rem; } th, td { padding: .2rem .3rem; } pre { white-space: pre-wrap; }
  .prose { min-width: 9rem; }
}
"""
LONG_CELL = 30


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: Sequence[int] = ()) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        kinds = ["number" if k in numbers else "prose" * (len(x) > LONG_CELL) for k, x in enumerate(cells)]
        opening = [f'<{tag} class="{kind}">' if kind else f"<{tag}>" for kind in kinds]
        return "<tr>" + "".join(f"{start}{escape(x)}</{tag}>" for start, x in zip(opening, cells)) + "</tr>"

    return f'<div class="wide"><table>{line(header, "th")}{"".join(line(row, "td") for row in rows)}</table></div>'


def _paragraphs(*sentences: str) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def _list(sentences: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(x)}</li>" for x in sentences) + "</ul>" if sentences else ""


def _picture(solution: Solution, kind: str, caption: str) -> str:
    from amle.report.plots import plot

    buffer, drawn = io.BytesIO(), plot(solution, kind)
    drawn.savefig(buffer, format="png", dpi=150)
    source, widest = (base64.b64encode(buffer.getvalue()).decode(), f"max-width: {drawn.get_figwidth() * 7:.0f}rem")
    image = f'<img alt="Plot of the {kind}" style="{widest}" src="data:image/png;base64,{source}">'
    return f'{_paragraphs(caption)}<div class="wide">{image}</div>'


def _intervals(table: pd.DataFrame) -> str:
    return _paragraphs(f"{interval_title(table)}.") + _table(HEADER, interval_cells(table), range(1, 5))


def _verdict(solution: Solution, tests: pd.DataFrame | None) -> str:
    failed = [] if tests is None else tests.loc[~tests["passed"], "verdict"].tolist()
    doubts = [*solution.warnings, *failed]
    if not solution.converged:
        kind, headline = "failed", "Do not use this fit: it did not converge"
    elif doubts:
        kind, headline = "doubtful", "Use this fit with care"
    elif tests is None or tests["p_value"].isna().any():
        kind, headline = "doubtful", "This fit converged, but not all of its residuals could be tested"
    else:
        kind, headline = "sound", "This fit passed its checks"
    body = _paragraphs(" ".join([verdict(solution), *facts(solution)])) + _list(doubts)
    return f'<section class="verdict {kind}"><h2>{headline}</h2>{body}</section>'


def _residuals(solution: Solution, tests: pd.DataFrame | None) -> str:
    caption = "Errors of one-step predictions. If the model is right, they are independent and standard normal."
    picture = _picture(solution, "residuals", caption)
    rows = (
        []
        if tests is None
        else [[x.test, figure(x.p_value, 2), "" if x.passed else "failed", x.verdict] for x in tests.itertuples()]
    )
    return picture + _table(["test", "p-value", "", "finding"], rows, [1])


def _estimability(solution: Solution) -> str:
    rows = [
        [x.Index, figure(x.independent, 3), "yes" if x.estimable else "no", x.advice]
        for x in estimability(solution).itertuples()
    ]
    caption = "Best determined first. The effect is what remains after the parameters above; it should exceed 1."
    return _paragraphs(caption) + _table(["parameter", "effect", "estimable", ""], rows, [1])


def _repeating(solution: Solution) -> str:
    rows = [["data", ", ".join(archive.source_of(run.table) for run in solution.problem.runs)]]
    rows += [["SHA-256 of the numbers", archive.checksum(solution.problem)], ["method", solution.method]]
    rows += [["seed", str(solution.seed)]]
    rows += [[f"option {name}", str(value)] for name, value in solution.options.items()]
    rows += [["guesses", ", ".join(f"{x.name} = {x.guess:g}" for x in solution.quantities if x.guess == x.guess)]]
    return _table(["", ""], [*rows, *(solution.versions or archive.versions()).items()])


def page(solution: Solution, table: pd.DataFrame) -> str:
    try:
        tests = residual_tests(solution)
    except AmleError:
        tests = None
    sections: dict[str, Callable[[], str]] = {
        "Equations": lambda: f"<pre>{escape(describe(solution.problem.system.parts))}</pre>",
        "Intervals": lambda: _intervals(table),
        "States": lambda: _picture(solution, "states", "The smoothed states, their bands and the data."),
        "Disturbances": lambda: _picture(
            solution, "disturbances", "What each balance needed beyond its equation. A long excursion marks a fault."
        ),
        "Residuals": lambda: _residuals(solution, tests),
        "Correlation": lambda: _picture(solution, "correlation", "Near 1 or -1, two estimates trade off."),
        "Estimability": lambda: _estimability(solution),
        "Convergence": lambda: _picture(solution, "history", "The outer iterations."),
        "To repeat this fit": lambda: _repeating(solution),
    }
    if solution.method == "rbf-em" or not len(solution.problem.indices("parameter")):
        del sections["Estimability"]
    if len(solution.history) < 2:
        sections["Convergence"] = lambda: _paragraphs("This fit made no outer iteration.")
    title, body = escape(f"Fit of {solution.problem.system.parts.name}"), [_verdict(solution, tests)]
    for heading, content in sections.items():
        try:
            shown = content()
        except AmleError as error:
            shown = _paragraphs(str(error))
        body.append(f"<section><h2>{heading}</h2>{shown}</section>")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{STYLE}</style>'
    )
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body><h1>{title}</h1>\n'
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def fragment(solution: Solution) -> str:
    """For a notebook: the verdict, the intervals and the warnings. The classes keep MathJax off users' text."""
    body = f"<p><strong>{escape(verdict(solution))}</strong> {escape(' '.join(facts(solution)))}</p>"
    body += _intervals(intervals(solution)) + _list(solution.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
