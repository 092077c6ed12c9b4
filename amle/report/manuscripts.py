"""The intervals as Markdown and LaTeX. Users' text is never markup in them."""

import re

import pandas as pd

from amle.estimators.solution import Solution
from amle.report.text import HEADER, NUMBERS, facts, interval_cells, interval_title, verdict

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
# pdfLaTeX stops at a Greek letter in text, and engineers' names are full of them.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΔΩΣΦΘΓ"
_GREEK_COMMANDS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Delta Omega Sigma Phi Theta Gamma"
)
_LATEX |= {letter: f"$\\{command}$" for letter, command in zip(_GREEK, _GREEK_COMMANDS.split(), strict=True)}


def to_markdown(solution: Solution, table: pd.DataFrame) -> str:
    lines = [f"**{_markdown(verdict(solution))}**", ""]
    lines += [_markdown(sentence) for sentence in facts(solution)]
    lines += [f"{interval_title(table)}.", ""]
    alignment = ["--:" if k in NUMBERS else ":--" for k in range(len(HEADER))]
    body = [[_markdown(cell) for cell in row] for row in interval_cells(table)]
    lines += [f"| {' | '.join(row)} |" for row in (HEADER, alignment, *body)]
    if solution.warnings:
        lines += ["", *(f"- Warning: {_markdown(sentence)}" for sentence in solution.warnings)]
    return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def to_latex(solution: Solution, table: pd.DataFrame) -> str:
    """A table that needs no package."""
    caption = " ".join([verdict(solution), f"{interval_title(table)}.", *solution.warnings])
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{_latex(caption)}}}", r"\begin{tabular}{lrrrrll}"]
    lines += [r"\hline", " & ".join(HEADER) + r" \\", r"\hline"]
    for row in interval_cells(table):
        cells = [_latex_number(cell) if k in NUMBERS else _latex(cell) for k, cell in enumerate(row)]
        lines.append(" & ".join(cells) + r" \\")
    lines += [r"\hline", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    with_power = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + with_power.replace("inf", r"\infty") + "$"
