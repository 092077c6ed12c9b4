"""Labels of a long table that were skipped, though they look like slips for one of the model's names."""

from collections.abc import Iterator

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data.long import sheet_labels
from amle.data.names import fold
from amle.data.sheet import Sheet
from amle.data.units import bare_name

# Shorter names, such as CA and CB or NADH and NAD, often differ by one letter on purpose.
_SHORTEST = 5


def skipped_label_notes(sheet: Sheet, rows: Ints, times: Floats | None, wanted: dict[str, int | None]) -> Iterator[str]:
    """A warning for each such label in these rows.

    `wanted` has the column of each header that is sought among the labels, or None if there is no such label.
    """
    all_codes, labels = sheet_labels(sheet, sheet.long_columns[0])
    codes = all_codes[rows]
    read_as = {header: header if column is None else sheet.headers[column] for header, column in wanted.items()}
    present, firsts = np.unique(codes, return_index=True)
    for code, first in zip(present, firsts):
        if code < 0 or labels[code] in read_as.values():
            continue
        forms = {_letters(labels[code]), _letters(bare_name(labels[code]))}
        for header, label in read_as.items():
            name = _letters(header)
            is_slip = name in forms
            if not is_slip and any(_is_one_slip_from(name, form) for form in forms):
                is_slip = not (label in labels and _stand_together(times, codes == code, codes == labels.index(label)))
            if is_slip:
                yield (
                    f"{sheet.source}: the rows labelled {labels[code]!r} were not read as {label!r}. "
                    f"If they are the same quantity, spell them alike. The first is row {sheet.rows[rows[first]]}."
                )
                break


def _letters(label: str) -> str:
    """A label without the case, spacing and punctuation in which people who type it differ."""
    return "".join(filter(str.isalnum, fold(label)))


def _is_one_slip_from(name: str, typed: str) -> bool:
    """Whether one letter was dropped, added or changed, or two neighbours were swapped. Digits number things."""
    if len(name) < _SHORTEST or _digits(name) != _digits(typed):
        return False
    same = next((k for k, (a, b) in enumerate(zip(name, typed)) if a != b), min(len(name), len(typed)))
    right, wrong = name[same:], typed[same:]
    swapped = right[:2][::-1] + right[2:]
    return wrong in (right[1:], swapped) or wrong[1:] in (right, right[1:])


def _digits(label: str) -> str:
    return "".join(filter(str.isdigit, label))


def _stand_together(times: Floats | None, skipped: Mask, read: Mask) -> bool:
    """Whether several samples have both labels, as with ethanol and methanol. One may be a mistyped replicate."""
    return times is not None and np.intersect1d(times[skipped], times[read]).size > 1
