"""Tables as CSV and Excel files. Users' text is never a formula in them."""

import io
from typing import Any

import numpy as np
import pandas as pd

from amle.estimators.solution import Solution
from amle.inference import tables
from amle.report.text import facts, interval_title, verdict

SHEET_ROWS = 1_048_575  # Excel's limit, less the header
FORMULA_SIGNS = ("=", "+", "-", "@")


def to_csv(solution: Solution, table: pd.DataFrame) -> str:
    return frame_to_csv(table.reset_index())


def to_xlsx(solution: Solution, table: pd.DataFrame) -> bytes:
    about = [verdict(solution), *facts(solution), f"{interval_title(table)}.", *solution.warnings]
    sheets = {
        "intervals": table.reset_index(),
        "summary": pd.DataFrame({"summary": about}),
        "correlation": tables.correlation(solution).rename_axis("name").reset_index(allow_duplicates=True),
    }
    states = tables.state_table(solution.problem, solution.states)
    if len(states) <= SHEET_ROWS:
        sheets["states"] = states.reset_index(allow_duplicates=True)
    return frames_to_xlsx(sheets)


def frame_to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=_inert)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(_inert)
    text = safe.to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel guesses a legacy code page


def _inert(cell: Any) -> Any:
    """A CSV cell that a spreadsheet will not run: the usual apostrophe goes before a formula's first sign."""
    if isinstance(cell, str) and cell != "-" and cell.lstrip().startswith(FORMULA_SIGNS):
        return f"'{cell}"
    return cell


def frames_to_xlsx(sheets: dict[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        for k, name in enumerate(frame.columns):
            sheet.column_dimensions[get_column_letter(k + 1)].width = _column_width([name, *frame.iloc[:200, k]])
        for row in [frame.columns, *frame.itertuples(index=False)]:
            sheet.append([_excel_cell(sheet, value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _column_width(cells: list[Any]) -> int:
    """In characters: room for a number or for the longest text, but no wider than a screen."""
    longest = max((len(cell) for cell in cells if isinstance(cell, str)), default=0)
    return min(max(longest + 2, 13), 120)


def _excel_cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not np.isfinite(value):
        value = None if np.isnan(value) else str(value)
    if not isinstance(value, str):
        return value
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
    cell.data_type = "s"  # or openpyxl would store a leading = as a formula
    return cell
