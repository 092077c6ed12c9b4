"""The intervals for spreadsheets and manuscripts. Users' text is never a formula or markup in them."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from amle.estimators.solution import Solution
from amle.inference import tables
from amle.report.text import facts, interval_cells, interval_title, verdict

HEADER = ["name", "estimate", "stderr", "lower", "upper", "unit", "note"]
SHEET_ROWS = 1_048_575  # Excel's limit, less the header

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - sigma tau upsilon phi chi "
    "psi omega"
)
# pdfLaTeX stops at a Greek letter in text, and engineers' names are full of them.
_LATEX |= {chr(0x3B1 + k): f"$\\{name}$" for k, name in enumerate(_GREEK.split()) if name != "-"}
_LATEX |= {"Δ": r"$\Delta$", "Ω": r"$\Omega$", "Σ": r"$\Sigma$", "Φ": r"$\Phi$", "Θ": r"$\Theta$", "Γ": r"$\Gamma$"}


def inert(text: Any) -> Any:
    """A CSV cell that a spreadsheet will not run: the usual apostrophe goes before a formula's first sign."""
    return "'" + text if isinstance(text, str) and text.lstrip()[:1] in tuple("=+-@") and text != "-" else text


def frame_to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(inert)
    text = safe.to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel guesses a legacy code page


def frames_to_xlsx(sheets: dict[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        for k, name in enumerate(frame.columns, 1):
            longest = max((len(x) for x in [name, *frame.iloc[:200, k - 1]] if isinstance(x, str)), default=0)
            sheet.column_dimensions[get_column_letter(k)].width = min(max(longest + 2, 13), 120)

        def cell(value: Any, sheet: Any = sheet) -> Any:
            if isinstance(value, float) and not np.isfinite(value):
                value = None if np.isnan(value) else str(value)
            if not isinstance(value, str):
                return value
            made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
            made.data_type = "s"
            return made

        for row in [frame.columns, *frame.itertuples(index=False)]:
            sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def to_csv(solution: Solution, table: pd.DataFrame) -> str:
    return frame_to_csv(table.reset_index())


def to_xlsx(solution: Solution, table: pd.DataFrame) -> bytes:
    problem = solution.problem
    about = [verdict(solution), *facts(solution), f"{interval_title(table)}.", *solution.warnings]
    states = tables.state_table(problem.run_names, problem.system.state_names, solution.states)
    sheets = {"intervals": table.reset_index(), "summary": pd.DataFrame({"summary": about})}
    sheets["correlation"] = tables.correlation(solution).rename_axis("name").reset_index(allow_duplicates=True)
    if len(states) <= SHEET_ROWS:
        sheets["states"] = states.reset_index(allow_duplicates=True)
    return frames_to_xlsx(sheets)


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def to_markdown(solution: Solution, table: pd.DataFrame) -> str:
    rows = [HEADER, [":--", "--:", "--:", "--:", "--:", ":--", ":--"]]
    rows += [[_markdown(cell) for cell in row] for row in interval_cells(table)]
    lines = [
        f"**{_markdown(verdict(solution))}**",
        "",
        *map(_markdown, facts(solution)),
        f"{interval_title(table)}.",
        "",
    ]
    lines += [f"| {' | '.join(row)} |" for row in rows]
    lines += [""] * bool(solution.warnings) + [f"- Warning: {_markdown(text)}" for text in solution.warnings]
    return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty") + "$"


def to_latex(solution: Solution, table: pd.DataFrame) -> str:
    """A table that needs no package."""
    caption = " ".join([verdict(solution), f"{interval_title(table)}.", *solution.warnings])
    rows = [[_latex(row[0]), *map(_latex_number, row[1:5]), *map(_latex, row[5:])] for row in interval_cells(table)]
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{_latex(caption)}}}", r"\begin{tabular}{lrrrrll}", r"\hline"]
    lines += [" & ".join(HEADER) + r" \\", r"\hline", *(" & ".join(row) + r" \\" for row in rows)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])
