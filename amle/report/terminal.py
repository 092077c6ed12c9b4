"""Numbers, columns and paragraphs for a terminal of 80 columns."""

import textwrap
from collections.abc import Sequence

import numpy as np

WIDTH = 80


def figure(value: float, digits: int = 5) -> str:
    """A number for people; a dash where there is none."""
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def columns(header: Sequence[str], rows: Sequence[Sequence[str]], numbers: Sequence[int]) -> list[str]:
    """Aligned lines, in which the columns of `numbers` are flush right.

    Text after the numbers that would pass the margin loses its alignment, or if need be moves below its row.
    """
    rows = [[" ".join(cell.split()) for cell in row] for row in (header, *rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    text_from = max(numbers) + 1
    lines = []
    for row in rows:
        cells = [cell.rjust(widths[k]) if k in numbers else cell.ljust(widths[k]) for k, cell in enumerate(row)]
        aligned = "  ".join(cells).rstrip()
        head = "  ".join(cells[:text_from])
        text = "  ".join(cell for cell in row[text_from:] if cell)
        tight = f"{head}  {text}".rstrip()
        if len(aligned) <= WIDTH:
            lines.append(aligned)
        elif len(tight) <= WIDTH:
            lines.append(tight)
        else:
            lines += [head.rstrip(), *wrapped(text, "    ")]
    return lines


def wrapped(sentence: str, first: str = "") -> list[str]:
    """Lines that hang from the prefix `first`."""
    return textwrap.wrap(
        sentence, WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )
