"""Writing a fit in the format that a file's suffix names."""

import io
import json
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from amle.errors import AmleError
from amle.estimators.solution import Solution
from amle.files import write_atomically
from amle.inference.intervals import intervals
from amle.report import archive, exports, text

PICTURES = (".png", ".pdf", ".svg")


def to_json(solution: Solution, table: pd.DataFrame) -> str:
    """Readable at the top, and compact in the long arrays below."""
    stored = archive.encode(solution, table)
    whole = json.dumps(stored.pop("fit"), allow_nan=False)
    return json.dumps(stored, indent=2, allow_nan=False).removesuffix("\n}") + f',\n  "fit": {whole}\n}}\n'


def _to_html(solution: Solution, table: pd.DataFrame) -> str:
    from amle.report.page import page

    return page(solution, table)


WRITERS: dict[str, Callable[[Solution, pd.DataFrame], str | bytes]] = {
    ".csv": exports.to_csv,
    ".xlsx": exports.to_xlsx,
    ".md": exports.to_markdown,
    ".tex": exports.to_latex,
    ".txt": lambda solution, table: text.summary(solution, table=table) + "\n",
    ".json": to_json,
    ".html": _to_html,
}


def suffix_of(path: str | os.PathLike[str], known: Collection[str] = (*WRITERS, *PICTURES)) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise AmleError(f"Cannot tell the format of {path} from its suffix. Use one of: {', '.join(known)}.")
    return suffix


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix_of(path, PICTURES)[1:])
    write_atomically(path, buffer.getvalue())


def save_frame(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    workbook = suffix_of(path, (".csv", ".xlsx")) == ".xlsx"
    write_atomically(path, exports.frames_to_xlsx({"data": frame}) if workbook else exports.frame_to_csv(frame))


def save(
    solution: Solution,
    path: str | os.PathLike[str],
    level: float = 0.95,
    kind: str = "wald",
    table: pd.DataFrame | None = None,
) -> None:
    """`table` gives intervals that are already at hand."""
    if (suffix := suffix_of(path)) in PICTURES:
        from amle.report.plots import plot

        save_figure(plot(solution, "states"), path)
    else:
        table = intervals(solution, level, kind) if table is None else table
        write_atomically(path, WRITERS[suffix](solution, table))
