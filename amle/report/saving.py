"""Writing a fit in the format that a file's suffix names."""

import io
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from amle.errors import AmleError
from amle.estimators.solution import Solution
from amle.files import write_atomically
from amle.hints import FilePath
from amle.inference.intervals import intervals
from amle.report import archive, manuscripts, spreadsheets, text

PICTURES = (".png", ".pdf", ".svg")
SPREADSHEETS = (".csv", ".xlsx")


def _to_html(solution: Solution, table: pd.DataFrame) -> str:
    from amle.report.page import page  # it imports Matplotlib, which takes longer than most fits

    return page(solution, table)


WRITERS: dict[str, Callable[[Solution, pd.DataFrame], str | bytes]] = {
    ".csv": spreadsheets.to_csv,
    ".xlsx": spreadsheets.to_xlsx,
    ".md": manuscripts.to_markdown,
    ".tex": manuscripts.to_latex,
    ".txt": lambda solution, table: text.summary(solution, table=table) + "\n",
    ".json": archive.to_json,
    ".html": _to_html,
}
FIT_SUFFIXES = (*WRITERS, *PICTURES)


def suffix_of(path: FilePath, known: Collection[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise AmleError(f"Cannot tell the format of {path} from its suffix. Use one of: {', '.join(known)}.")
    return suffix


def save_figure(figure: Any, path: FilePath) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix_of(path, PICTURES).removeprefix("."))
    write_atomically(path, buffer.getvalue())


def save_frame(frame: pd.DataFrame, path: FilePath) -> None:
    if suffix_of(path, SPREADSHEETS) == ".xlsx":
        write_atomically(path, spreadsheets.frames_to_xlsx({"data": frame}))
    else:
        write_atomically(path, spreadsheets.frame_to_csv(frame))


def save(
    solution: Solution, path: FilePath, level: float = 0.95, kind: str | None = None, table: pd.DataFrame | None = None
) -> None:
    """`table` gives intervals that are already at hand."""
    suffix = suffix_of(path, FIT_SUFFIXES)
    if suffix in PICTURES:
        from amle.report.plots import plot

        save_figure(plot(solution, "states"), path)
        return
    if table is None:
        table = intervals(solution, level, kind)
    write_atomically(path, WRITERS[suffix](solution, table))
